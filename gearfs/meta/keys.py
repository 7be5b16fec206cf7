"""The keys of the one ordered key space. The first byte names the table; numbers are big-endian."""

import struct

TIP = b"!"
CONFIG = b"c"
EPOCH = b"e"
MARK = b"h"
RECOVERED = b"r"
NEXT_INODE = b"n"
TOTALS = b"u"
LEDGER = b"w"

CODE = b"k"
INODE = b"i"
NAME = b"d"
LINK = b"l"
XATTRS = b"a"
OWNERS = b"o"
STRIPE = b"s"
LOGGED = b"b"

# Tables in capitals are scanned in order while they change.
ENTRY = b"E"
EXTENTS = b"X"
SCATTERED = b"F"
ORPHAN = b"O"
PIN = b"P"
RESERVED = b"R"
VOID = b"V"
DIRTY = b"D"
TRASH = b"T"
LOOSE = b"L"
KIND = b"K"

_ONE = struct.Struct(">cQ")
_TWO = struct.Struct(">cQQ")
one = _ONE.pack
two = _TWO.pack


def name(directory: int, entry_name: bytes) -> bytes:
    return _ONE.pack(NAME, directory) + entry_name


def last_number(key: bytes) -> int:
    return int.from_bytes(key[-8:])


def first_number(key: bytes) -> int:
    return int.from_bytes(key[1:9])


def is_scanned(key: bytes) -> bool:
    return key < b"a"
