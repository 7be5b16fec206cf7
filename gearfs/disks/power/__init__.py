"""Power drivers: the ways to stop and start a drive."""
