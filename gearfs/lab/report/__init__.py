"""Draws a run as one HTML page, or as one SVG picture."""
