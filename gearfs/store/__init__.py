"""Stripes and shards: placement, writing, reading, mending and space."""
