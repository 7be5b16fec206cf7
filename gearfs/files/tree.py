"""Directories and the names in them. The kernel has already checked permissions."""

import errno
import stat
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from gearfs.errors import fail
from gearfs.files.flags import IMMUTABLE, INHERITED, refuse
from gearfs.files.inodes import ROOT, Inode, Inodes
from gearfs.files.xattrs import Xattrs
from gearfs.meta import keys
from gearfs.meta.tables import Tables

MAX_NAME_BYTES = 255
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4

_MAX_LINKS = (1 << 31) - 1
_NAMED = struct.Struct("<QQ")
_NUMBER = struct.Struct("<Q")


class Caller(Protocol):
    @property
    def uid(self) -> int: ...
    @property
    def gid(self) -> int: ...
    @property
    def umask(self) -> int: ...


class Entry(NamedTuple):
    cookie: int
    """Rises with each new name and never changes, so a listing can resume anywhere."""
    name: bytes
    number: int


class Tree:
    def __init__(self, tables: Tables, inodes: Inodes, xattrs: Xattrs) -> None:
        self._tables = tables
        self._inodes = inodes
        self._xattrs = xattrs

    def make_root(self, uid: int, gid: int) -> None:
        root = self._inodes.new(stat.S_IFDIR | 0o755, uid, gid, time.time_ns())
        root.nlink, root.parent = 2, ROOT

    def entry(self, parent: int, name: bytes) -> Entry | None:
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG)
        if (raw := self._tables.get(keys.name(parent, name))) is None:
            return None
        number, cookie = _NAMED.unpack(raw)
        return Entry(cookie, name, number)

    def lookup(self, parent: int, name: bytes) -> Inode | None:
        if name == b".":
            return self._inodes.get(parent)
        if name == b"..":
            return self._inodes.get(self._inodes.get(parent).parent)
        entry = self.entry(parent, name)
        return self._inodes.get(entry.number) if entry else None

    def entries(self, parent: int, after: int = 0, page_records: int = 256) -> Iterator[Entry]:
        prefix, start = keys.one(keys.ENTRY, parent), keys.two(keys.ENTRY, parent, after + 1)
        for key, raw in self._tables.scan(prefix, start, page_records):
            yield Entry(keys.last_number(key), raw[8:], _NUMBER.unpack_from(raw)[0])

    def path(self, number: int) -> bytes | None:
        """A path to an inode, unless the name that it was last given is gone."""
        names: list[bytes] = []
        while number != ROOT:
            inode = self._inodes.find(number)
            raw = inode and self._tables.get(keys.two(keys.ENTRY, inode.parent, inode.cookie))
            if not inode or not raw or _NUMBER.unpack_from(raw)[0] != number:
                return None
            names.append(raw[8:])
            number = inode.parent
        return b"/" + b"/".join(reversed(names))

    def walk(self, top: int = ROOT) -> Iterator[tuple[bytes, Inode]]:
        """Every name below a directory, parents first, as a path from it."""
        stack = [(b"", self.entries(top))]
        while stack:
            prefix, entries = stack[-1]
            if (entry := next(entries, None)) is None:
                stack.pop()
            elif inode := self._inodes.find(entry.number):
                yield prefix + b"/" + entry.name, inode
                if stat.S_ISDIR(inode.mode):
                    stack.append((prefix + b"/" + entry.name, self.entries(inode.number)))

    def _directory(self, number: int) -> Inode:
        """A directory that is about to change."""
        directory = self._inodes.get(number)
        if not stat.S_ISDIR(directory.mode):
            raise fail(errno.ENOTDIR)
        if not directory.nlink:
            raise fail(errno.ENOENT)
        refuse(directory, IMMUTABLE)
        return directory

    def _existing(self, parent: int, name: bytes) -> tuple[Entry, Inode]:
        if (entry := self.entry(parent, name)) is None:
            raise fail(errno.ENOENT)
        return entry, self._inodes.get(entry.number)

    def _add(
        self, directory: Inode, name: bytes, inode: Inode, now_ns: int, cookie: int = 0
    ) -> None:
        """Gives an inode a name that is free. `cookie` reuses a place in the listing."""
        if not cookie:
            cookie, directory.next_cookie = directory.next_cookie, directory.next_cookie + 1
        parent, number = directory.number, inode.number
        self._tables.put(keys.name(parent, name), _NAMED.pack(number, cookie), fresh=True)
        listed = _NUMBER.pack(number) + name
        self._tables.put(keys.two(keys.ENTRY, parent, cookie), listed, fresh=True)
        inode.parent, inode.cookie = parent, cookie
        self._count(directory, inode, 1, now_ns)

    def _remove(self, directory: Inode, entry: Entry, inode: Inode, now_ns: int) -> None:
        self._tables.delete(keys.name(directory.number, entry.name))
        self._tables.delete(keys.two(keys.ENTRY, directory.number, entry.cookie))
        self._count(directory, inode, -1, now_ns)

    def _count(self, directory: Inode, inode: Inode, change: int, now_ns: int) -> None:
        if stat.S_ISDIR(inode.mode):
            # A directory's one name brings its `.` and its `..` with it.
            inode.nlink += change
            directory.nlink += change
        inode.nlink += change
        directory.size += change
        inode.ctime_ns = directory.mtime_ns = directory.ctime_ns = now_ns
        self._inodes.touch(inode)
        self._inodes.touch(directory)

    def _vacancy(self, parent: int, name: bytes) -> Inode:
        directory = self._directory(parent)
        if self.entry(parent, name):
            raise fail(errno.EEXIST)
        return directory

    def _new(self, directory: Inode, mode: int, caller: Caller) -> Inode:
        gid = caller.gid
        if directory.mode & stat.S_ISGID:
            gid = directory.gid
            mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
        inode = self._inodes.new(mode, caller.uid, gid, time.time_ns())
        inode.flags = directory.flags & INHERITED
        if not stat.S_ISLNK(mode):
            self._xattrs.inherit(inode, directory, caller.umask)
        return inode

    def make(self, parent: int, name: bytes, mode: int, caller: Caller, rdev: int = 0) -> Inode:
        inode = self._new(directory := self._vacancy(parent, name), mode, caller)
        inode.rdev = rdev
        self._add(directory, name, inode, inode.birth_ns)
        return inode

    def make_nameless(self, parent: int, mode: int, caller: Caller) -> Inode:
        return self._new(self._directory(parent), mode, caller)

    def symlink(self, parent: int, name: bytes, target: bytes, caller: Caller) -> Inode:
        inode = self.make(parent, name, stat.S_IFLNK | 0o777, caller)
        self.point(inode, target)
        return inode

    def point(self, link: Inode, target: bytes) -> None:
        """Gives a new symbolic link its target."""
        link.size = len(target)
        self._tables.put(keys.one(keys.LINK, link.number), target, fresh=True)

    def readlink(self, number: int) -> bytes:
        if (target := self._tables.get(keys.one(keys.LINK, number))) is None:
            raise fail(errno.EINVAL)
        return target

    def link(self, number: int, parent: int, name: bytes) -> Inode:
        directory, inode = self._vacancy(parent, name), self._inodes.get(number)
        if stat.S_ISDIR(inode.mode):
            raise fail(errno.EPERM)
        refuse(inode)
        if inode.nlink >= _MAX_LINKS:
            raise fail(errno.EMLINK)
        self._add(directory, name, inode, time.time_ns())
        return inode

    def unlink(self, parent: int, name: bytes, *, is_directory: bool = False) -> Inode:
        entry, inode = self._existing(parent, name)
        refuse(directory := self._inodes.get(parent))
        refuse(inode)
        _check_removable(inode, is_directory)
        self._remove(directory, entry, inode, time.time_ns())
        return inode

    def _check_not_inside(self, inode: Inode, directory: Inode) -> None:
        number = directory.number if stat.S_ISDIR(inode.mode) else ROOT
        while number != ROOT:
            if number == inode.number:
                raise fail(errno.EINVAL)
            number = self._inodes.get(number).parent

    def rename(
        self, old: tuple[int, bytes], new: tuple[int, bytes], flags: int, caller: Caller
    ) -> Inode | None:
        """Moves a (directory, name). Returns the inode that lost its name, if one did."""
        if flags & ~(NOREPLACE | EXCHANGE | WHITEOUT) or (flags & EXCHANGE and flags != EXCHANGE):
            raise fail(errno.EINVAL)
        source, target = self._directory(old[0]), self._directory(new[0])
        entry, inode = self._existing(*old)
        other_entry = self._existing(*new)[0] if flags & EXCHANGE else self.entry(*new)
        other = self._inodes.get(other_entry.number) if other_entry else None
        if other and flags & NOREPLACE:
            raise fail(errno.EEXIST)
        if other is inode:
            return None
        for losing in (source, inode, target, other) if other else (source, inode):
            refuse(losing)
        self._check_not_inside(inode, target)
        if other and flags & EXCHANGE:
            self._check_not_inside(other, source)
        elif other:
            _check_removable(other, stat.S_ISDIR(inode.mode))
        now_ns = time.time_ns()
        self._remove(source, entry, inode, now_ns)
        # A name keeps its place in the listing, so a listing under way neither skips nor repeats.
        cookie = entry.cookie if source is target else 0
        if other and other_entry:
            self._remove(target, other_entry, other, now_ns)
            cookie = other_entry.cookie
        self._add(target, new[1], inode, now_ns, cookie)
        if other and flags & EXCHANGE:
            self._add(source, old[1], other, now_ns, entry.cookie)
            return None
        if flags & WHITEOUT:
            self.make(*old, stat.S_IFCHR, caller)
        return other


def _check_removable(inode: Inode, as_directory: bool) -> None:
    if stat.S_ISDIR(inode.mode) != as_directory:
        raise fail(errno.ENOTDIR if as_directory else errno.EISDIR)
    if as_directory and inode.size:
        raise fail(errno.ENOTEMPTY)
