"""The layouts of `linux/fuse.h`, for the requests that the hook passes on."""

import enum
import os
import struct
from typing import NamedTuple

from pyfuse3 import EntryAttributes

from gearfs.files.mappings import PAGE_BYTES
from gearfs.text.units import MIB


class Opcode(enum.IntEnum):
    OPEN = 14
    WRITE = 16
    INIT = 26
    OPENDIR = 27
    CREATE = 35
    DESTROY = 38
    IOCTL = 39
    FALLOCATE = 43
    LSEEK = 46
    SYNCFS = 50
    TMPFILE = 51
    STATX = 52


class Offer(enum.IntFlag):
    """What the kernel offers in INIT."""

    ASYNC_READ = 1 << 0
    EXPORT_SUPPORT = 1 << 4
    BIG_WRITES = 1 << 5
    HAS_IOCTL_DIR = 1 << 11
    DO_READDIRPLUS = 1 << 13
    ASYNC_DIO = 1 << 15
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    HANDLE_KILLPRIV_V2 = 1 << 28
    INIT_EXT = 1 << 30


class Caller(NamedTuple):
    uid: int
    gid: int
    pid: int
    umask: int = 0


KEEP_CACHE, CACHE_DIR, NO_FLUSH = 1 << 1, 1 << 3, 1 << 5
WRITE_CACHE = 1 << 0

# Each request's format skips the header, and the fields that gearfs has no use for.
HEADER = struct.Struct("=4xIQQ")
CALLER = struct.Struct("=24xIII")
INIT_IN = struct.Struct("=44xIII")
OPEN_IN = struct.Struct("=40xI")
CREATE_IN = struct.Struct("=40xIII4x")
WRITE_IN = struct.Struct("=40xQQ4xI")
FALLOCATE_IN = struct.Struct("=48xQQI")
LSEEK_IN = struct.Struct("=48xqI")
IOCTL_IN = struct.Struct("=52xI12xI")

OPEN_OUT = struct.Struct("=QI4x")
WRITE_OUT = struct.Struct("=I4x")
LSEEK_OUT = struct.Struct("=Q")
IOCTL_DONE = bytes(16)

_PROTOCOL = 7, 38
# The hook's buffer is this large.
_MAX_WRITE_BYTES = MIB
_INIT_OUT = struct.Struct("=IIIIHHIIHHI28x")
_ENTRY_OUT = struct.Struct("=QQQQ8xQQQqqqIIIIIIIII4x")
_STATX_OUT = struct.Struct("=Q24xII8xIIIH2xQQQ8xqI4xqI4xqI4xqI4xII120x")
_STATX_BASIC, _STATX_BIRTH = 0x7FF, 0x800
_NANOSECONDS = 10**9


def init_reply(request: bytes, wanted: int, background_requests: int) -> bytes:
    minor, read_ahead_bytes, flags = INIT_IN.unpack_from(request)
    if flags & Offer.INIT_EXT:
        flags |= struct.unpack_from("=I", request, INIT_IN.size)[0] << 32
    later_flags, flags = divmod(flags & (wanted | Offer.INIT_EXT), 1 << 32)
    return _INIT_OUT.pack(
        *(_PROTOCOL[0], min(minor, _PROTOCOL[1]), read_ahead_bytes, flags),
        *(background_requests, background_requests, _MAX_WRITE_BYTES, 1),
        *(_MAX_WRITE_BYTES // PAGE_BYTES, 0, later_flags),
    )


def entry_reply(entry: EntryAttributes) -> bytes:
    """Of a regular file."""
    atime, atime_ns = divmod(entry.st_atime_ns, _NANOSECONDS)
    mtime, mtime_ns = divmod(entry.st_mtime_ns, _NANOSECONDS)
    ctime, ctime_ns = divmod(entry.st_ctime_ns, _NANOSECONDS)
    return _ENTRY_OUT.pack(
        *(entry.st_ino, entry.generation, int(entry.entry_timeout), int(entry.attr_timeout)),
        *(entry.st_ino, entry.st_size, entry.st_blocks),
        *(atime, mtime, ctime, atime_ns, mtime_ns, ctime_ns),
        *(entry.st_mode, entry.st_nlink, entry.st_uid, entry.st_gid, 0, entry.st_blksize),
    )


def statx_reply(entry: EntryAttributes, birth_ns: int) -> bytes:
    times = entry.st_atime_ns, birth_ns, entry.st_ctime_ns, entry.st_mtime_ns
    return _STATX_OUT.pack(
        *(int(entry.attr_timeout), _STATX_BASIC | _STATX_BIRTH * bool(birth_ns), entry.st_blksize),
        *(entry.st_nlink, entry.st_uid, entry.st_gid, entry.st_mode),
        *(entry.st_ino, entry.st_size, entry.st_blocks),
        *(part for time_ns in times for part in divmod(time_ns, _NANOSECONDS)),
        *(os.major(entry.st_rdev), os.minor(entry.st_rdev)),
    )
