"""Member directories: labels, the I/O gate, power drivers and drive profiles."""
