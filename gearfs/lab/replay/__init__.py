"""Plays a trace against a web server or a directory, in real time."""
