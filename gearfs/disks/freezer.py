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


def note_of(fd: int) -> str:
    """It lies where a reboot, which ends any freeze, removes it.

    Ask before the freeze: an XFS that has shut down since can be thawed, but refuses `fstat`.
    """
    return f"/run/gearfs-freezing-{os.fstat(fd).st_dev}"


def _thaw(fd: int, note: str) -> None:
    with suppress(OSError):
        fcntl.ioctl(fd, _THAW, 0)
    with suppress(OSError):
        os.unlink(note)


def thaw_if_left(fd: int, note: str) -> None:
    """Finishes the work of a freezer that was killed. Another program's freeze is left alone."""
    if os.path.exists(note):
        _thaw(fd, note)


def main(fd: int, note: str) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        os.close(os.open(note, os.O_WRONLY | os.O_CREAT, 0o600))
        fcntl.ioctl(fd, _FREEZE, 0)
    except OSError:
        with suppress(OSError):
            os.unlink(note)
        return 1
    _thaw(fd, note)
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2]))
