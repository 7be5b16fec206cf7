"""Capture, replay, simulate, report and advise."""
