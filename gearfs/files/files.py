"""The parts of the filesystem together, and the life of an inode that has lost its last name."""

import stat
from collections import Counter

from gearfs.files.contents import Contents
from gearfs.files.extents import Extents
from gearfs.files.inodes import Inode, Inodes
from gearfs.files.tree import Tree
from gearfs.files.xattrs import Xattrs
from gearfs.meta import keys
from gearfs.meta.tables import Tables
from gearfs.store.store import Store


class Files:
    def __init__(self, tables: Tables, store: Store) -> None:
        self.store = store
        self.inodes = Inodes(tables)
        self.extents = Extents(tables, store.table)
        self.contents = Contents(self.inodes, self.extents, store)
        self.xattrs = Xattrs(tables, self.inodes)
        self.tree = Tree(tables, self.inodes, self.xattrs)
        self._tables = tables
        self._opens: Counter[int] = Counter()
        self._nameless: dict[int, bool] = {}
        """Inodes without a name, and whether their users have let go of them."""

    def opened(self, number: int) -> None:
        self._opens[number] += 1

    def open_inodes(self) -> list[int]:
        return list(self._opens)

    def closed(self, number: int) -> None:
        if (left := self._opens.pop(number) - 1) > 0:
            self._opens[number] = left
        elif self._nameless.get(number):
            self.forget(number)

    def unlinked(self, inode: Inode | None) -> None:
        if inode is not None and not inode.nlink:
            self._nameless[inode.number] = False

    def forget(self, number: int) -> bool:
        """The kernel has dropped an inode. If it has no name, nothing can reach it again.

        Counting lookups would take memory for every file that the kernel has cached. It is not
        needed, because numbers are never reused and open files are counted. Returns whether
        the inode is deleted.
        """
        if number in self._nameless:
            self._nameless[number] = True
            if number not in self._opens:
                del self._nameless[number]
                self._reap(self.inodes.get(number))
                return True
        return False

    def reap_orphans(self) -> None:
        """Deletes the nameless inodes that an unmount or a crash left behind."""
        recorded = [keys.last_number(key) for key, _ in self._tables.scan(keys.ORPHAN)]
        for number in {*recorded, *self._nameless}:
            self._reap(self.inodes.get(number))
        self._nameless = {}

    def _reap(self, inode: Inode) -> None:
        if stat.S_ISREG(inode.mode):
            self.contents.truncate(inode, 0)
        elif stat.S_ISLNK(inode.mode):
            self._tables.delete(keys.one(keys.LINK, inode.number))
        if inode.has_xattrs:
            self.xattrs.replace_all(inode, {})
        self.inodes.delete(inode)

    def flush(self) -> None:
        """Puts every change so far into the open batch, with no wait in between."""
        self.contents.seal_down_to(0)
        self.extents.flush()
        self.inodes.flush()
