"""Copies a tree into a mounted pool.

A file is written under a draft name, committed, and read back from the disks. Only then does it get
its own name. So a run that is killed leaves no half-made file, and the next needs no record of it.
"""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import xxhash

from gearfs.admin.attributes import Attributes, outline, permissions, read_attributes
from gearfs.admin.copying import copy_bytes, has_same_bytes, names_in
from gearfs.disks.label import COPIES
from gearfs.disks.media import HOME
from gearfs.errors import GearfsError, describe
from gearfs.files import acl
from gearfs.text.units import MIB

_BATCH_BYTES = 256 * MIB
_BATCH_ENTRIES = 2000
_DRAFT = re.compile(rb"\.gearfs-import-[0-9a-f]{32}")
# Marks a directory that an import made, and has yet to give its owner, mode and times.
_UNFINISHED = b"user.gearfs.importing"
_FATAL = {
    errno.ENOSPC: "the pool is full; make room",
    errno.ENOTCONN: "a mount's daemon has gone; mount it",
    errno.ECONNABORTED: "a mount's daemon has gone; mount it",
}


@dataclass
class Imported:
    files: int = 0
    copied_bytes: int = 0
    present: int = 0
    """Files that were there already, and proved to be the same."""
    failures: int = 0


class _Entry(NamedTuple):
    source: bytes
    target: bytes
    status: os.stat_result

    @property
    def draft(self) -> bytes:
        folder, name = os.path.split(self.target)
        return folder + b"/.gearfs-import-" + xxhash.xxh3_128_hexdigest(name).encode()

    @property
    def identity(self) -> tuple[int, int]:
        return self.status.st_dev, self.status.st_ino


class _NotImportedError(Exception):
    pass


def _lstat(path: bytes) -> os.stat_result | None:
    with suppress(FileNotFoundError):
        return os.lstat(path)
    return None


def _work_bytes(status: os.stat_result) -> int:
    return min(status.st_size, status.st_blocks * 512) if stat.S_ISREG(status.st_mode) else 0


def _set_attributes(path: bytes, attributes: Attributes) -> None:
    # What it inherited from a default ACL would grant rights that the original does not.
    for name in map(os.fsencode, os.listxattr(path, follow_symlinks=False)):
        if name in (acl.ACCESS, acl.DEFAULT):
            os.removexattr(path, name, follow_symlinks=False)
    attributes.apply(path)


@dataclass
class Import:
    source: Path
    point: Path
    pool_folder: Path
    uncache: Callable[[Sequence[int]], object]
    """Runs the daemon's command of that name."""
    tell: Callable[[str, bytes, str], None]
    """Takes a label, a path and the reason."""
    advance: Callable[[int], None]
    """Takes the bytes just done, out of `total_bytes`."""
    result: Imported = field(default_factory=Imported)
    _first_names: dict[tuple[int, int], bytes] = field(default_factory=dict)
    _batch: list[tuple[_Entry, bool]] = field(default_factory=list)
    """Files that wait to be read back, each with whether it is a draft."""
    _batch_bytes: int = 0
    _batch_identities: set[tuple[int, int]] = field(default_factory=set)
    _links: list[_Entry] = field(default_factory=list)
    _folders: list[tuple[_Entry, os.stat_result | None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._device = self.point.stat().st_dev
        self._pool_status = self.pool_folder.stat()

    def _reason_to_skip(self, path: bytes, status: os.stat_result) -> str | None:
        if not stat.S_ISDIR(status.st_mode):
            return None
        if status.st_dev == self._device or os.path.samestat(status, self._pool_status):
            return "it is the pool itself"
        name = os.fsdecode(os.path.basename(path))
        if name == HOME and any(os.path.lexists(path + b"/" + c.encode()) for c in COPIES):
            return "it holds a pool's shards"
        if name == "lost+found" and os.path.ismount(os.path.dirname(path)):
            with suppress(OSError):
                return None if names_in(path) else "it is empty, and belongs to the filesystem"
        return None

    def total_bytes(self) -> int:
        """Counts each byte twice: once to copy it, and once to read it back."""
        total, folders = 0, [bytes(self.source)]
        while folders:
            folder = folders.pop()
            with suppress(OSError):
                for name in names_in(folder):
                    status = os.lstat(path := os.path.join(folder, name))
                    total += 2 * _work_bytes(status) // max(status.st_nlink, 1)
                    if stat.S_ISDIR(status.st_mode) and not self._reason_to_skip(path, status):
                        folders.append(path)
        return total

    @contextmanager
    def _trying(self, source: bytes) -> Iterator[None]:
        try:
            yield
        except (OSError, _NotImportedError) as error:
            if isinstance(error, OSError) and error.errno in _FATAL:
                raise GearfsError(f"{_FATAL[error.errno]}, and run the import again") from None
            self.result.failures += 1
            self.tell("Not imported", source, describe(error))

    def run(self) -> Imported:
        top = _Entry(bytes(self.source), bytes(self.point), self.source.stat())
        if not names_in(top.target):
            os.setxattr(top.target, _UNFINISHED, b"")
        try:
            self._walk(top)
            self._finish_batch()
        finally:
            for entry, _ in self._batch:
                with suppress(OSError):
                    os.unlink(entry.draft)
        self.uncache([])
        return self.result

    def _walk(self, top: _Entry) -> None:
        stack = [(top, *self._enter(top))]
        while stack:
            folder, before, names = stack[-1]
            if (name := next(names, None)) is None:
                self._folders.append((folder, before))
                stack.pop()
                continue
            source = os.path.join(folder.source, name)
            with self._trying(source):
                entry = _Entry(source, os.path.join(folder.target, name), os.lstat(source))
                if reason := self._reason_to_skip(source, entry.status):
                    self.tell("Skipped", source, reason)
                elif stat.S_ISDIR(entry.status.st_mode):
                    stack.append((entry, *self._enter(entry)))
                else:
                    self._take(entry)
            waiting = len(self._batch) + len(self._links) + len(self._folders)
            if self._batch_bytes >= _BATCH_BYTES or waiting >= _BATCH_ENTRIES:
                self._finish_batch()

    def _enter(self, entry: _Entry) -> tuple[os.stat_result | None, Iterator[bytes]]:
        """Gives the directory as it was, unless an import made it, and the names to copy."""
        names, before = names_in(entry.source), _lstat(entry.target)
        if before is None:
            os.mkdir(entry.draft, 0o700)
            os.setxattr(entry.draft, _UNFINISHED, b"")
            os.rename(entry.draft, entry.target)
            return None, iter(names)
        if not stat.S_ISDIR(before.st_mode):
            raise _NotImportedError("the pool has a file of that name")
        if before.st_dev != self._device:
            raise _NotImportedError("another filesystem is mounted at that name in the pool")
        for name in set(filter(_DRAFT.fullmatch, names_in(entry.target))).difference(names):
            left = os.path.join(entry.target, name)
            (os.rmdir if stat.S_ISDIR(os.lstat(left).st_mode) else os.unlink)(left)
        is_ours = os.fsdecode(_UNFINISHED) in os.listxattr(entry.target)
        return None if is_ours else before, iter(names)

    def _leave(self, entry: _Entry, before: os.stat_result | None) -> None:
        if before is None:
            attributes = read_attributes(entry.source, entry.status)
            _set_attributes(entry.target, attributes._replace(mode=attributes.mode | stat.S_IWUSR))
            os.removexattr(entry.target, _UNFINISHED)
            # Without the right to write, its owner could not have taken the mark off.
            if not attributes.mode & stat.S_IWUSR:
                os.chmod(entry.target, stat.S_IMODE(attributes.mode))
            return
        mtime_ns = max(before.st_mtime_ns, entry.status.st_mtime_ns)
        with suppress(PermissionError):
            os.utime(entry.target, ns=(before.st_atime_ns, mtime_ns))
        if permissions(entry.source, entry.status) != permissions(entry.target, before):
            self.tell("Merged", entry.source, "the pool's directory keeps its own permissions")

    def _take(self, entry: _Entry) -> None:
        if entry.identity in self._batch_identities:
            self._links.append(entry)
            return
        status, there = entry.status, _lstat(entry.target)
        if first := self._first_names.get(entry.identity):
            if there is None:
                os.link(first, entry.target, follow_symlinks=False)
                self.result.files += 1
                return
            if os.path.samestat(there, os.lstat(first)):
                self.result.present += 1
                return
        if there is not None:
            self._compare_outside(entry, there)
        self._batch.append((entry, there is None))
        try:
            if there is not None:
                self.advance(_work_bytes(status))
            elif stat.S_ISREG(status.st_mode):
                copy_bytes(entry.source, entry.draft, self.advance)
            elif stat.S_ISLNK(status.st_mode):
                os.symlink(os.readlink(entry.source), entry.draft)
            else:
                os.mknod(entry.draft, stat.S_IFMT(status.st_mode) | 0o600, status.st_rdev)
        except BaseException:
            self._batch.pop()
            with suppress(OSError):
                os.unlink(entry.draft)
            raise
        self._batch_bytes += _work_bytes(status)
        if status.st_nlink > 1:
            self._batch_identities.add(entry.identity)

    def _compare_outside(self, entry: _Entry, there: os.stat_result) -> None:
        if outline(entry.source, entry.status) != outline(entry.target, there):
            raise _NotImportedError("the pool has a different file of that name")
        if permissions(entry.source, entry.status) != permissions(entry.target, there):
            raise _NotImportedError("the pool's file of that name has another owner, mode or xattr")

    def _finish_batch(self) -> None:
        while self._batch or self._links:
            paths = (entry.draft if is_draft else entry.target for entry, is_draft in self._batch)
            found = list(map(_lstat, paths))
            self.uncache([status.st_ino for status in found if status])
            for (entry, is_draft), status in zip(self._batch, found, strict=True):
                with self._trying(entry.source):
                    if status is None:
                        raise _NotImportedError("its copy was deleted meanwhile")
                    self._finish(entry, is_draft)
            links, self._links, self._batch, self._batch_bytes = self._links, [], [], 0
            self._batch_identities.clear()
            for entry in links:
                with self._trying(entry.source):
                    self._take(entry)
        # Children come first: filling a directory changes its times, and its mode may forbid it.
        for entry, before in self._folders:
            with self._trying(entry.source):
                self._leave(entry, before)
        self._folders.clear()

    def _finish(self, entry: _Entry, is_draft: bool) -> None:
        status, copy = entry.status, entry.draft if is_draft else entry.target
        is_regular = stat.S_ISREG(status.st_mode)
        try:
            same = not is_regular or has_same_bytes(entry.source, copy, self.advance)
            now = os.lstat(entry.source)
            if (now.st_size, now.st_mtime_ns) != (status.st_size, status.st_mtime_ns):
                raise _NotImportedError("it changed while it was being copied")
            if not same and is_draft:
                raise _NotImportedError("its copy read back wrong; check the source and the memory")
            if not same:
                raise _NotImportedError("the pool has a different file of that name")
            if is_draft:
                _set_attributes(copy, read_attributes(entry.source, status))
                # Unlike a rename, this fails if someone has taken the name meanwhile.
                os.link(copy, entry.target, follow_symlinks=False)
        finally:
            if is_draft:
                os.unlink(copy)
        self.result.files += is_draft
        self.result.present += not is_draft
        self.result.copied_bytes += status.st_size if is_draft and is_regular else 0
        if status.st_nlink > 1:
            self._first_names.setdefault(entry.identity, entry.target)
