"""What goes into the read cache, so that disks can sleep."""
