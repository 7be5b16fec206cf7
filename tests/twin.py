"""The fault-injecting twin of a member directory, held in memory.

It knows what has been synced. A power cut keeps that, and any part of the rest, torn or whole.
"""

import errno
import itertools
import os
import time

from gearfs.disks.media import Space
from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.machine import IoCount

SECTOR_BYTES = 512
_filesystems = itertools.count(1)


class Hang(Exception):
    """The call never returns. `tests.simulated` turns this into an endless wait."""


def _error(code):
    return OSError(code, os.strerror(code))


def _pages(size):
    return -(-size // 4096) * 4096


def _spliced(content, offset, data):
    return content[:offset].ljust(offset, b"\0") + data + content[offset + len(data) :]


class File:
    moved_at = time.time()

    def __init__(self, content=b""):
        self.content = self.synced = content
        self.unsynced = []
        """(offset, bytes) writes. None in place of the bytes empties the file."""

    def sync(self):
        self.synced, self.unsynced = self.content, []

    def after_cut(self, random):
        content = self.synced
        for offset, data in random.sample(self.unsynced, random.randint(0, len(self.unsynced))):
            if data is None:
                content = b""
                continue
            if random.random() < 0.5:
                data = data[: random.randint(0, len(data))]
            if random.random() < 0.3:
                at = random.randrange(0, len(data) + 1, SECTOR_BYTES)
                data = _spliced(data, at, bytes(len(data[at : at + SECTOR_BYTES])))
            content = _spliced(content, offset, data)
        return File(content)


class Folder:
    def __init__(self, entries=None):
        self.entries = entries or {}
        self.synced = dict(self.entries)
        self.unsynced = []
        """Each change maps names to their new nodes, or to None. A rename is one change."""

    def change(self, change):
        self.entries = {name: node for name, node in (self.entries | change).items() if node}
        self.unsynced.append(change)

    def sync(self):
        self.synced, self.unsynced = dict(self.entries), []

    def after_cut(self, random):
        entries = dict(self.synced)
        for change in self.unsynced:
            entries |= change if random.random() < 0.5 else {}
        return Folder({name: node.after_cut(random) for name, node in entries.items() if node})

    def walk(self, prefix=""):
        for name, node in self.entries.items():
            yield prefix + name, node
            if isinstance(node, Folder):
                yield from node.walk(f"{prefix}{name}/")


class Disk:
    owed_seconds = 0
    """How long the call under way should have taken."""

    def __init__(self, total_bytes, home=None):
        self.total_bytes = total_bytes
        self.home = home
        self.counted_bytes = None
        self.fault = None
        """None, 'errors', 'read-only', 'hung' or 'gone'."""
        self.asleep = False
        self.touched_asleep = 0
        self.spin_ups = 0
        self.reads = 0
        self.write_seconds = 0
        self.resets = 0
        self.before_change = lambda what: None
        self.filesystem = next(_filesystems)

    def files(self, prefix=""):
        nodes = self.home.walk() if self.home else ()
        return {name: n for name, n in nodes if isinstance(n, File) and name.startswith(prefix)}

    def used_bytes(self):
        if self.counted_bytes is None:
            self.counted_bytes = sum(_pages(len(file.content)) for file in self.files().values())
        return self.counted_bytes

    def after_cut(self, random):
        return Disk(self.total_bytes, self.home and self.home.after_cut(random))

    def reset(self, random=None):
        """What is open on it fails from now on. With `random`, it has lost its power too."""
        self.home = (self.after_cut(random) if random else self.copy()).home
        self.resets, self.counted_bytes, self.asleep = self.resets + 1, None, False

    def copy(self):
        def copied(node):
            if isinstance(node, File):
                return File(node.content)
            return Folder({name: copied(child) for name, child in node.entries.items()})

        return Disk(self.total_bytes, self.home and copied(self.home))


class TwinMedia:
    def __init__(self, disks, path):
        self._disks, self._path = disks, path
        self._disk, self._resets = None, 0
        self._folders = set()

    def _enter(self, change=None):
        disk = self._disk
        if disk.resets != self._resets:
            raise _error(errno.EIO)
        disk.touched_asleep += disk.asleep
        if disk.fault == "hung":
            raise Hang
        if disk.fault in ("errors", "gone") or (change and disk.fault == "read-only"):
            codes = {"errors": errno.EIO, "gone": errno.ENOENT, "read-only": errno.EROFS}
            raise _error(codes[disk.fault])
        if change:
            disk.before_change(change)

    def _find(self, name):
        node = self._disk.home
        for part in name.split("/") if name not in (".", "") else ():
            node = node.entries.get(part) if isinstance(node, Folder) else None
        if node is None:
            raise _error(errno.ENOENT)
        return node

    def _parent(self, name):
        folder, _, leaf = name.rpartition("/")
        return self._find(folder), leaf

    def open(self, create=False):
        self._disk = self._disks.get(self._path)
        if self._disk is None:
            raise _error(errno.ENOENT)
        self._resets = self._disk.resets
        self._enter()
        if create and not self._disk.home:
            self._disk.home = Folder()
        self._find(".")

    def lock(self):
        pass

    def close(self):
        pass

    def verify(self):
        self._enter()
        if self._disks.get(self._path) is not self._disk:
            raise _error(errno.ENOENT)

    def space(self):
        if (disk := self._disk) is None:
            raise _error(errno.ENOENT)
        self._enter()
        return Space(
            max(0, disk.total_bytes - disk.used_bytes()), disk.total_bytes, disk.filesystem
        )

    def names(self, folder):
        self._enter()
        try:
            node = self._find(folder)
        except FileNotFoundError:
            return []
        if isinstance(node, File):
            raise _error(errno.ENOTDIR)
        return list(node.entries)

    def size(self, name):
        self._enter()
        return len(self._find(name).content)

    def moved_at(self, name):
        self._enter()
        return self._find(name).moved_at

    def read(self, name, offset, length):
        self._enter()
        self._disk.reads += name.startswith("shards")
        return self._find(name).content[offset : offset + length]

    def read_cached(self, name, offset, length):
        self._disk.touched_asleep += self._disk.asleep and self._disk.resets == self._resets

    def advise(self, name, offset, length, wanted):
        self._enter()

    def write(self, name, offset, buffers):
        self._enter(f"write {name}")
        Disk.owed_seconds += self._disk.write_seconds
        data, (folder, leaf) = b"".join(buffers), self._parent(name)
        if self._disk.used_bytes() + len(data) > self._disk.total_bytes:
            raise _error(errno.ENOSPC)
        if leaf in folder.entries:
            self._disk.counted_bytes -= _pages(len(folder.entries[leaf].content))
        if not offset and leaf in folder.entries:
            folder.entries[leaf].content = b""
            folder.entries[leaf].unsynced.append((0, None))
        elif not offset:
            folder.change({leaf: File()})
        file = self._find(name)
        file.content = _spliced(file.content, offset, data)
        file.unsynced.append((offset, data))
        self._disk.counted_bytes += _pages(len(file.content))

    def overwrite(self, name, offset, data):
        self.write(name, offset, [data])
        self.sync(name)

    def push(self, name):
        self._enter()

    def sync(self, name):
        self._enter(f"sync {name}")
        self._find(name).sync()

    def make_folder(self, name):
        if name in self._folders:
            return False
        self._enter(f"mkdir {name}")
        folder, leaf = self._parent(name)
        if leaf not in folder.entries:
            folder.change({leaf: Folder()})
        self._folders.add(name)
        return True

    def rename(self, old, new):
        self._enter(f"rename {new}")
        (folder, leaf), (same, new_leaf) = self._parent(old), self._parent(new)
        node, self._disk.counted_bytes = self._find(old), None
        node.moved_at = time.time()
        if folder is same:
            folder.change({leaf: None, new_leaf: node})
        else:
            # A move is atomic, so no cut may leave the file under neither name.
            same.entries, same.synced = (e | {new_leaf: node} for e in (same.entries, same.synced))
            folder.change({leaf: None})

    def remove(self, name):
        self._enter(f"remove {name}")
        self._folders.discard(name)
        self._disk.counted_bytes = None
        try:
            folder, leaf = self._parent(name)
        except FileNotFoundError:
            return
        folder.change({leaf: None})

    def flush(self):
        self._enter("flush")
        for node in self._disk.home, *(node for _, node in self._disk.home.walk()):
            node.sync()

    def quiet(self):
        self._enter()
        return not getattr(self._disk, "restless", False)


class TwinDriver:
    name, saves, refusal = "twin", True, None

    def __init__(self, disks, path):
        self._disks, self._path = disks, path

    @property
    def drives(self):
        return getattr(self._disks.get(self._path), "drives", frozenset())

    def standby(self):
        disk = self._disks.get(self._path)
        if disk is None or disk.fault or getattr(disk, "stubborn", False):
            raise PowerError("the bridge refuses")
        assert not any(file.unsynced for file in disk.files().values()), "standby before a flush"
        disk.asleep = not getattr(disk, "lying", False)

    def wake(self):
        if (disk := self._disks.get(self._path)) and disk.asleep:
            disk.asleep = False
            disk.spin_ups += 1

    def spinning(self):
        return self._path not in self._disks or not self._disks[self._path].asleep

    def io_count(self):
        disk = self._disks.get(self._path)
        return IoCount(getattr(disk, "outside_io", 0), getattr(disk, "outside_flushes", 0))
