"""A small process that freezes and thaws the filesystem of a descriptor that it is given.

For over a minute after a sync, XFS goes on writing to mark its log as clean. A freeze does that at
once. It is done here, so that a daemon which is killed in between leaves no member frozen.
"""

import fcntl
import signal
import sys

_FREEZE, _THAW = 0xC0045877, 0xC0045878


def main(fd: int) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        fcntl.ioctl(fd, _FREEZE, 0)
    except OSError:
        return 1
    fcntl.ioctl(fd, _THAW, 0)
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
