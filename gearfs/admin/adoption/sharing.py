"""Finds the part of a file whose room its deletion may not free."""

import fcntl
import struct
from contextlib import suppress

from gearfs.admin.copying import reading

_FIEMAP = 0xC020660B
_HEAD, _EXTENT = struct.Struct("=QQIIII"), struct.Struct("=QQQ16xI12x")
_LAST, _COMPRESSED, _SHARED = 0x1, 0x8, 0x2000
_EXTENTS_AT_ONCE = 256


def doubtful_bytes(path: bytes) -> int:
    """Those that a snapshot or a reflink shares, and those that are compressed."""
    total = start = 0
    with suppress(OSError), reading(path) as fd:
        while True:
            buffer = bytearray(_HEAD.size + _EXTENTS_AT_ONCE * _EXTENT.size)
            _HEAD.pack_into(buffer, 0, start, 1 << 62, 0, 0, _EXTENTS_AT_ONCE, 0)
            fcntl.ioctl(fd, _FIEMAP, buffer)
            found = buffer[_HEAD.size :][: _HEAD.unpack_from(buffer)[3] * _EXTENT.size]
            flags = _LAST
            for offset, _, length, flags in _EXTENT.iter_unpack(found):
                total += length * bool(flags & (_COMPRESSED | _SHARED))
                start = offset + length
            if flags & _LAST:
                break
    return total
