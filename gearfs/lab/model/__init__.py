"""The simulator: the daemon's decisions, applied to modelled disks in virtual time."""
