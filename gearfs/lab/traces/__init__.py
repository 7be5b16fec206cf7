"""Reads logs, block traces and rate curves, or generates load, as requests in time order."""
