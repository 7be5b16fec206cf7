#!/usr/bin/env python3
"""The mount helper: `mount_gearfs.py POOL MOUNTPOINT [-f] [-o OPTIONS]`."""

import sys

from gearfs import cli


def main() -> int:
    return cli.main(["mount", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
