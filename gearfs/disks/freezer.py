"""A small process that freezes and thaws the filesystem of a descriptor that it is given.

For over a minute after a sync, XFS goes on writing to mark its log as clean. A freeze does that at
once. It is done here, so that a daemon which is killed in between leaves no member frozen.
"""

import fcntl
import os
import signal
import sys
from contextlib import suppress

_FREEZE, _THAW = 0xC0045877, 0xC0045878


def _note(fd: int) -> str:
    """It lies where a reboot, which ends any freeze, removes it."""
    return f"/run/gearfs-freezing-{os.fstat(fd).st_dev}"


def thaw_if_left(fd: int) -> None:
    """Finishes the work of a freezer that was killed. Another program's freeze is left alone."""
    if os.path.exists(_note(fd)):
        with suppress(OSError):
            fcntl.ioctl(fd, _THAW, 0)
        with suppress(OSError):
            os.unlink(_note(fd))


def main(fd: int) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        os.close(os.open(_note(fd), os.O_WRONLY | os.O_CREAT, 0o600))
        fcntl.ioctl(fd, _FREEZE, 0)
    except OSError:
        with suppress(OSError):
            os.unlink(_note(fd))
        return 1
    thaw_if_left(fd)
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
