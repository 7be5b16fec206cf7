"""The parts of the filesystem together, and the life of an inode that has lost its last name."""

import stat
from collections import Counter

import trio

from gearfs.files.allocation import Allocation
from gearfs.files.contents import Contents
from gearfs.files.extents import Extents
from gearfs.files.inodes import Inode, Inodes
from gearfs.files.logged import Logged
from gearfs.files.mappings import Mappings
from gearfs.files.reservations import Reservations
from gearfs.files.tree import Tree
from gearfs.files.xattrs import Xattrs
from gearfs.meta import keys
from gearfs.meta.tables import Tables
from gearfs.store.store import Store


class Files:
    def __init__(self, tables: Tables, store: Store) -> None:
        self.store = store
        self.inodes = inodes = Inodes(tables)
        self.extents = extents = Extents(tables, inodes, store.table)
        self.mappings = mappings = Mappings()
        reservations = Reservations(tables, inodes)
        self.contents = Contents(inodes, extents, reservations, mappings, Logged(tables), store)
        self.allocation = Allocation(inodes, extents, self.contents, reservations, mappings)
        self.xattrs = Xattrs(tables, inodes)
        self.tree = Tree(tables, inodes, self.xattrs)
        self.dying: dict[int, None] = {}
        """Inodes that nothing can reach, and that are too large to be deleted in one step."""
        self._tables = tables
        self._opens: Counter[int] = Counter()
        self._nameless: dict[int, bool] = {}
        """Inodes without a name, and whether their users have let go of them."""

    def used_bytes(self) -> int:
        """What files hold, and what is reserved for them."""
        stored = self.store.table.totals.live_bytes
        return stored + self.contents.pending_bytes + self.inodes.reserved_bytes

    def opened(self, number: int) -> None:
        self._opens[number] += 1

    def is_open(self, number: int) -> bool:
        return number in self._opens

    def is_nameless(self, number: int) -> bool:
        return number in self._nameless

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

    def link(self, number: int, parent: int, name: bytes) -> Inode:
        """The kernel lets a file without a name have one only if O_TMPFILE made it."""
        inode = self.tree.link(number, parent, name)
        if self._nameless.pop(number, None) is not None:
            self.inodes.unlist_orphan(inode)
        return inode

    def forget(self, number: int) -> bool:
        """The kernel has dropped an inode. If it has no name, nothing can reach it again.

        Counting lookups would take memory for every file that the kernel has cached. It is not
        needed, because numbers are never reused and open files are counted. Returns whether
        the inode is deleted, or left to `reap`.
        """
        if number in self._nameless:
            self._nameless[number] = True
            if number not in self._opens:
                del self._nameless[number]
                self._delete_some(number)
                return True
        return False

    async def reap(self) -> None:
        """Finishes deleting large files, while other requests are served."""
        while self.dying:
            self._delete_some(next(iter(self.dying)))
            await trio.lowlevel.checkpoint()

    def reap_orphans(self) -> None:
        """Finishes the deletions and truncations that an unmount or a crash left behind."""
        recorded = [keys.last_number(key) for key, _ in self._tables.scan(keys.ORPHAN)]
        self.dying |= dict.fromkeys([*recorded, *self._nameless])
        self._nameless = {}
        while self.dying:
            self._delete_some(next(iter(self.dying)))
        while self.extents.voids:
            self.extents.clear_some(self.inodes.get(next(iter(self.extents.voids))))

    def _delete_some(self, number: int) -> None:
        self.dying.pop(number, None)
        self.mappings.forget(number)
        inode = self.inodes.get(number)
        if stat.S_ISREG(inode.mode):
            self.contents.truncate(inode, 0)
            if self.allocation.release_some(inode):
                self.dying[number] = None
                return
        elif stat.S_ISLNK(inode.mode):
            self._tables.delete(keys.one(keys.LINK, number))
        if inode.has_xattrs:
            self.xattrs.replace_all(inode, {})
        self.inodes.delete(inode)

    def flush(self, *, may_log: bool = False) -> bool:
        """Puts every change so far into the open batch, with no wait in between.

        Returns whether the pending bytes were logged, and so are still to be sealed.
        """
        if not (is_logged := may_log and self.contents.log()):
            self.contents.seal_down_to(0)
        self.extents.flush()
        self.inodes.flush()
        return is_logged
