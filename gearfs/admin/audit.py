"""Checks that the metadata agrees with itself."""

import stat
from collections import Counter
from collections.abc import Iterator

from gearfs.files.extents import SEGMENT_BITS, unpack_segment
from gearfs.files.inodes import ROOT, Inode, unpack_inode
from gearfs.files.ranges import total, unpack_ranges
from gearfs.files.reservations import unpack_reservation
from gearfs.files.xattrs import PIN
from gearfs.meta import keys
from gearfs.meta.database import Changes
from gearfs.pool.core import Core
from gearfs.store.stripe import unpack_stripe
from gearfs.store.table import index_keys
from gearfs.store.totals import Totals


class Audit:
    """`repairs` holds the right values of the records that can be derived from the others."""

    def __init__(self, core: Core) -> None:
        self.repairs: Changes = {}
        self._core = core
        self._tables = core.tables
        self._live: Counter[int] = Counter()

    def _records(self, table: bytes) -> Iterator[tuple[bytes, bytes]]:
        return self._tables.scan(table, page_records=1024)

    def _expect(self, key: bytes, value: bytes | None, what: str) -> Iterator[str]:
        if self._tables.get(key) != value:
            self.repairs[key] = value
            yield what

    def problems(self) -> Iterator[str]:
        yield from self._check_inodes()
        yield from self._check_stripes()
        for table in (
            keys.EXTENTS,
            keys.ENTRY,
            keys.NAME,
            keys.LINK,
            keys.XATTRS,
            keys.ORPHAN,
            keys.PIN,
            keys.RESERVED,
            keys.VOID,
            keys.LOGGED,
        ):
            for key, _ in self._records(table):
                if self._tables.get(keys.one(keys.INODE, number := keys.first_number(key))) is None:
                    yield from self._expect(key, None, f"inode {number} is gone, but has records")

    def _check_inodes(self) -> Iterator[str]:
        files = self._core.files
        names = Counter(int.from_bytes(raw[:8], "little") for _, raw in self._records(keys.ENTRY))
        if (listed := names.total()) != (named := sum(1 for _ in self._records(keys.NAME))):
            yield f"{listed} names are listed, but {named} can be looked up"
        count = reserved_bytes = 0
        for key, raw in self._records(keys.INODE):
            inode, count = unpack_inode(keys.last_number(key), raw), count + 1
            inode.nlink = names.pop(inode.number, 0) + (inode.number == ROOT)
            if stat.S_ISDIR(inode.mode):
                yield from self._check_directory(inode)
            yield from self._check_extents(inode)
            yield from self._check_reservations(inode)
            reserved_bytes += inode.reserved_bytes
            yield from self._expect(key, inode.pack(), f"inode {inode.number} has wrong counts")
            expected = {
                keys.ORPHAN: None if inode.nlink else b"",
                keys.PIN: files.xattrs.all(inode).get(PIN),
            }
            for table, value in expected.items():
                what = f"inode {inode.number} is wrongly indexed"
                yield from self._expect(keys.one(table, inode.number), value, what)
            if stat.S_ISLNK(inode.mode) and not self._tables.get(keys.one(keys.LINK, inode.number)):
                yield f"the symbolic link {inode.number} has no target"
            files.inodes.trim()
        yield from (f"a name leads to inode {number}, which is gone" for number in names)
        if count != files.inodes.count:
            yield f"there are {count} inodes, but {files.inodes.count} are counted"
        if reserved_bytes != files.inodes.reserved_bytes:
            counters = (self._tables.get(keys.NEXT_INODE) or b"")[:16]
            counters += reserved_bytes.to_bytes(8, "little")
            yield from self._expect(keys.NEXT_INODE, counters, "the reserved total is wrong")

    def _check_directory(self, directory: Inode) -> Iterator[str]:
        files, number = self._core.files, directory.number
        if directory.nlink > 1:
            yield f"directory {number} has several names"
        if directory.nlink and files.tree.path(number) is None:
            yield f"directory {number} cannot be reached from the root"
        directory.nlink *= 2
        directory.size = 0
        for entry in files.tree.entries(number):
            child = files.inodes.find(entry.number)
            directory.size += 1
            directory.nlink += bool(child and stat.S_ISDIR(child.mode))
            if (
                files.tree.entry(number, entry.name) != entry
                or entry.cookie >= directory.next_cookie
            ):
                yield f"directory {number} lists {entry.name!r} wrongly"

    def _check_extents(self, inode: Inode) -> Iterator[str]:
        table, end, inode.stored_bytes = self._core.store.table, 0, 0
        void = unpack_ranges(self._tables.get(keys.one(keys.VOID, inode.number)) or b"")
        for key, raw in self._records(keys.one(keys.EXTENTS, inode.number)):
            index = keys.last_number(key)
            for at, size, stripe_id, place in unpack_segment(index, raw):
                stripe = table.find(stripe_id)
                past_end = max(at, inode.size), at + size
                stray = past_end[0] < past_end[1] and void.within(*past_end) != [past_end]
                if at < end or stray or at + size > (index + 1) << SEGMENT_BITS:
                    yield f"inode {inode.number} has a misplaced extent at {at}"
                if stripe is None or place + size > stripe.length:
                    yield f"inode {inode.number} points outside stripe {stripe_id:x}"
                elif not table.is_owner(stripe_id, (inode.number, index)):
                    yield f"stripe {stripe_id:x} does not know that inode {inode.number} uses it"
                end = at + size
                inode.stored_bytes += size
                self._live[stripe_id] += size

    def _check_reservations(self, inode: Inode) -> Iterator[str]:
        records = self._records(keys.one(keys.RESERVED, inode.number))
        runs = [unpack_reservation(*record) for record in records]
        inode.reserved_bytes = total(runs)
        bounds = [at for run in runs for at in run]
        if bounds != sorted(bounds):
            yield f"inode {inode.number} has overlapping reservations"

    def _check_stripes(self) -> Iterator[str]:
        core, totals, indexed = self._core, Totals(), set[bytes]()
        for key, raw in self._records(keys.STRIPE):
            stripe = unpack_stripe(keys.last_number(key), raw, core.store.table.code)
            stripe = stripe._replace(live_bytes=self._live[stripe.id])
            yield from self._expect(
                key, stripe.pack(), f"stripe {stripe.id:x} has a wrong live count"
            )
            if not stripe.geometry.is_whole(stripe.present):
                yield f"stripe {stripe.id:x} was committed without enough shards"
            if not core.config.members.keys() >= set(stripe.disks):
                yield f"stripe {stripe.id:x} lies on a disk that has left the pool"
            totals.add(stripe, 1)
            for index_key in index_keys(stripe):
                indexed.add(index_key)
                yield from self._expect(
                    index_key, b"", f"stripe {stripe.id:x} is missing from an index"
                )
        for table in keys.DIRTY, keys.LOOSE, keys.KIND:
            for key in [key for key, _ in self._records(table) if key not in indexed]:
                yield from self._expect(
                    key, None, f"stripe {keys.last_number(key):x} is wrongly indexed"
                )
        for key, raw in self._records(keys.TRASH):
            totals.disks[keys.first_number(key)].trash_bytes += int.from_bytes(raw, "little")
        if totals.pack() != Totals(self._tables.get(keys.TOTALS)).pack():
            yield from self._expect(keys.TOTALS, totals.pack(), "the totals are wrong")
