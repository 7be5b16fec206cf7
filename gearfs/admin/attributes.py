"""What a copy of a file must carry besides its bytes."""

import errno
import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

# btrfs shows its properties as xattrs, and XFS a second form of each ACL.
_FILESYSTEMS_OWN = "btrfs.", "trusted.SGI_ACL_"


class Attributes(NamedTuple):
    mode: int
    uid: int
    gid: int
    xattrs: Mapping[bytes, bytes]
    """ACLs are among them."""
    times_ns: tuple[int, int]

    def apply(self, path: bytes) -> None:
        # Only root may give files away. A change of owner clears setuid, so it comes first.
        with suppress(PermissionError):
            os.chown(path, self.uid, self.gid, follow_symlinks=False)
        try:
            # An ACL comes last, since it can take away the right to set the others.
            for name in sorted(self.xattrs, key=lambda name: name.startswith(b"system.")):
                os.setxattr(path, name, self.xattrs[name], follow_symlinks=False)
        finally:
            if not stat.S_ISLNK(self.mode):
                os.chmod(path, stat.S_IMODE(self.mode))
            os.utime(path, ns=self.times_ns, follow_symlinks=False)


def read_attributes(path: bytes, status: os.stat_result) -> Attributes:
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        names = []
    names = [name for name in names if not name.startswith(_FILESYSTEMS_OWN)]
    xattrs = {os.fsencode(name): os.getxattr(path, name, follow_symlinks=False) for name in names}
    times_ns = status.st_atime_ns, status.st_mtime_ns
    return Attributes(status.st_mode, status.st_uid, status.st_gid, xattrs, times_ns)


def permissions(path: bytes, status: os.stat_result) -> object:
    # A copy that a user makes is always that user's own.
    owner = None if os.geteuid() else (status.st_uid, status.st_gid)
    return status.st_mode, owner, read_attributes(path, status).xattrs


def outline(path: bytes, status: os.stat_result) -> object:
    """All of a file's content that can be told without reading it."""
    size = status.st_size if stat.S_ISREG(status.st_mode) else None
    link = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
    return stat.S_IFMT(status.st_mode), size, link, status.st_rdev
