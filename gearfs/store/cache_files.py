"""The read cache's files. Each is a range of one stripe, with a checksum after each block.

Stripes never change and their ids are never used again, so a file is either right or unsound.
Nothing is synced. All these calls block, and fail with OSError.
"""

import enum
import errno
import os
import re
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from gearfs.coding.field import Bytes
from gearfs.errors import fail
from gearfs.store.geometry import BLOCK_BYTES, SUM_BYTES, framed_bytes
from gearfs.store.payload import Payload
from gearfs.store.shard import unframe
from gearfs.text.units import GIB, KIB

_VERSION = 1
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{1,8})-([0-9a-f]{1,8})\.(end|recent|ahead)")
# Backup programs pass over a folder that holds this file.
_TAG = "CACHEDIR.TAG", b"Signature: 8a477f597d28d172789f06886806bc55\n"
_PAGE_BYTES = 4 * KIB
_SPARED_SHARE = 8
_MOST_SPARED_BYTES = 16 * GIB


class Kind(enum.StrEnum):
    END = "end"
    """The head or the tail of a file."""
    RECENT = "recent"
    """Small files that were read or written."""
    AHEAD = "ahead"
    """What a slow reader has yet to come to, or has passed."""


class Entry(NamedTuple):
    stripe: int
    offset: int
    length: int
    kind: Kind

    @property
    def name(self) -> str:
        return f"{self.stripe:016x}-{self.offset:x}-{self.length:x}.{self.kind}"

    @property
    def stored_bytes(self) -> int:
        return -(-framed_bytes(self.length) // _PAGE_BYTES) * _PAGE_BYTES


class CacheFiles:
    def __init__(self, parent: Path, pool_id: bytes) -> None:
        self.folder = parent / f"gearfs-cache-{pool_id[:8].hex()}"
        self._pool_id = pool_id

    def _salt(self, entry: Entry) -> int:
        return xxh3_64_intdigest(self._pool_id + entry.name.encode(), _VERSION)

    def _open_folder(self) -> int:
        """Another user could have made one of that name first, in a place that all may write to."""
        fd = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        status = os.fstat(fd)
        if status.st_uid != os.geteuid() or stat.S_IMODE(status.st_mode) != 0o700:
            os.close(fd)
            raise PermissionError(f"{self.folder} must be this user's own, with mode 700")
        return fd

    def _open(self, name: str, flags: int) -> int:
        folder = self._open_folder()
        try:
            return os.open(name, flags | os.O_NOFOLLOW, 0o600, dir_fd=folder)
        finally:
            os.close(folder)

    def prepare(self) -> list[Entry]:
        """Makes the folder if need be, and lists what it holds, oldest stripes first."""
        self.folder.mkdir(0o700, exist_ok=True)
        with open(self._open(_TAG[0], os.O_WRONLY | os.O_CREAT), "wb") as tag:
            tag.write(_TAG[1])
        return self.entries()

    def entries(self) -> list[Entry]:
        matches = filter(None, map(_NAME.fullmatch, os.listdir(self.folder)))
        return sorted(
            Entry(int(m[1], 16), int(m[2], 16), int(m[3], 16), Kind(m[4])) for m in matches
        )

    def spare_bytes(self) -> int:
        """What the filesystem can give the cache, or, if negative, needs back from it."""
        status = os.statvfs(self.folder)
        spared = min(status.f_blocks * status.f_frsize // _SPARED_SHARE, _MOST_SPARED_BYTES)
        if status.f_files and status.f_favail < status.f_files // _SPARED_SHARE:
            return -spared // _SPARED_SHARE
        return status.f_bavail * status.f_frsize - spared

    def write(self, entry: Entry, parts: Sequence[Bytes]) -> None:
        payload, seed = Payload(parts), self._salt(entry)
        try:
            with open(self._open(entry.name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), "wb") as file:
                for low in range(0, entry.length, BLOCK_BYTES):
                    block = payload.view(low, BLOCK_BYTES)
                    file.writelines((block, xxh3_64_digest(block, seed ^ framed_bytes(low))))
        except OSError:
            self.remove([entry])
            raise

    def read(self, entry: Entry, offset: int, length: int) -> list[Bytes]:
        first, skip = divmod(offset - entry.offset, BLOCK_BYTES)
        end = min(entry.length, -(-(offset - entry.offset + length) // BLOCK_BYTES) * BLOCK_BYTES)
        at = first * (BLOCK_BYTES + SUM_BYTES)
        fd = self._open(entry.name, os.O_RDONLY)
        try:
            raw = os.pread(fd, framed_bytes(end) - at, at)
        finally:
            os.close(fd)
        is_whole = len(raw) == framed_bytes(end) - at
        if not is_whole or not (blocks := unframe(raw, self._salt(entry), at)):
            raise fail(errno.EBADMSG)
        return Payload(blocks).parts(skip, length)

    def remove(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            with suppress(FileNotFoundError):
                (self.folder / entry.name).unlink()

    def remove_all(self) -> None:
        with suppress(OSError):
            os.close(self._open_folder())
            self.remove(self.entries())
            (self.folder / _TAG[0]).unlink(missing_ok=True)
            self.folder.rmdir()
