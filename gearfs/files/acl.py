"""POSIX ACLs. The kernel enforces them; we keep them and the mode bits in step."""

import errno
import struct

from gearfs.errors import fail

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_VERSION = (2).to_bytes(4, "little")
_ENTRY = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHER = 0x01, 0x04, 0x10, 0x20


def _entries(acl: bytes) -> list[tuple[int, int, int]]:
    if acl[:4] != _VERSION or (len(acl) - 4) % _ENTRY.size:
        raise fail(errno.EINVAL)
    return list(_ENTRY.iter_unpack(acl[4:]))


def _shifts(entries: list[tuple[int, int, int]]) -> dict[int, int]:
    """The three entries that mirror the mode. The mask, if there is one, stands for the group."""
    group = _MASK if any(tag == _MASK for tag, _, _ in entries) else _GROUP
    return {_OWNER: 6, group: 3, _OTHER: 0}


def is_trivial(acl: bytes) -> bool:
    """Whether the mode bits alone say it all."""
    return len(_entries(acl)) <= 3


def mode_bits(acl: bytes) -> int:
    entries = _entries(acl)
    shifts = _shifts(entries)
    return sum((bits & 7) << shifts[tag] for tag, bits, _ in entries if tag in shifts)


def with_mode(acl: bytes, mode: int) -> bytes:
    entries = _entries(acl)
    shifts = _shifts(entries)
    changed = ((t, mode >> shifts[t] & 7 if t in shifts else bits, who) for t, bits, who in entries)
    return _VERSION + b"".join(_ENTRY.pack(*entry) for entry in changed)
