"""Turns disks that hold plain files into a pool, where they stand."""
