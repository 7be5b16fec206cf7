"""Inodes, directories, extents and the write buffer: POSIX, without FUSE."""
