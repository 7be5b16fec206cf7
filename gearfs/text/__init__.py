"""What people type and read: units, settings and text files."""
