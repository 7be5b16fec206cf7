"""The FUSE handlers, control xattrs, request loop and the daemon's life cycle."""
