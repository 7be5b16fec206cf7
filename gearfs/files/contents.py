"""Reading, writing and truncating files, and packing the written bytes into stripes."""

import errno
import stat
import time
from collections.abc import Callable

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.errors import fail
from gearfs.files import flags
from gearfs.files.extents import Extent, Extents, segments_of
from gearfs.files.inodes import Inode, Inodes
from gearfs.files.logged import MAX_COMMIT_BYTES, Logged
from gearfs.files.mappings import Mappings
from gearfs.files.pending import Pending
from gearfs.files.reservations import Reservations
from gearfs.store.payload import Payload, joined
from gearfs.store.store import Address, Store
from gearfs.text.units import MIB

MAX_FILE_BYTES = (1 << 63) - 1

# A file with this share of a stripe waiting gets a stripe to itself, which its deletion frees.
_OWN_STRIPE_SHARE = 8
_MIN_OWN_BYTES = MIB
# Sealing holds the loop while it maps each scattered write.
_MAX_JUMPS = 1024

Run = tuple[int, int, bytes]
"""An inode's number, an offset in it, and the bytes there."""


class Contents:
    def __init__(
        self,
        inodes: Inodes,
        extents: Extents,
        reservations: Reservations,
        mappings: Mappings,
        logged: Logged,
        store: Store,
    ) -> None:
        self.pending = logged.replay()
        self.pending_bytes = sum(pending.size for pending in self.pending.values())
        self.stripe_bytes = store.space.hot_stripe_bytes
        self.last_writer = Cause("a write", user=True)
        """Who to name if writing the next stripe wakes a disk."""
        self.on_seal: Callable[[Payload, list[tuple[int, Extent]]], None] = lambda *_: None
        """Told of each new stripe's bytes, and of the inode that each of its extents belongs to."""
        self._inodes = inodes
        self._extents = extents
        self._reservations = reservations
        self._mappings = mappings
        self._logged = logged
        self._store = store

    def _hole(self, number: int, start: int, end: int) -> bytes:
        self._mappings.note_hole(number, start, end)
        return bytes(end - start)

    async def read(self, number: int, offset: int, length: int, cause: Cause) -> Bytes:
        inode = self._inodes.get(number)
        end = min(offset + length, inode.size)
        if end <= offset:
            return b""
        # All is looked up before the first wait, so the read sees one state of the file.
        plan: list[Bytes | None] = []
        addresses: list[Address] = []
        pending = self.pending.get(number)
        for start, run in [*(pending.find(offset, end) if pending else ()), (end, b"")]:
            stored = self._extents.find(inode, offset, start - offset) if start > offset else ()
            for at, size, stripe, place in stored:
                plan += (self._hole(number, offset, at), None) if at > offset else (None,)
                addresses.append((stripe, place, size))
                offset = at + size
            if start > offset:
                plan.append(self._hole(number, offset, start))
            if run:
                plan.append(run)
            offset = start + len(run)
        fetched = iter(await self._store.read(addresses, cause) if addresses else ())
        parts: list[Bytes] = []
        for item in plan:
            parts += next(fetched) if item is None else (item,)
        return joined(parts)

    def write(self, number: int, offset: int, data: bytes) -> None:
        inode, end = self._inodes.get(number), offset + len(data)
        if end > MAX_FILE_BYTES:
            raise fail(errno.EFBIG)
        if not data:
            return
        if inode.flags:
            flags.check_write(inode, offset)
        if inode.reserved_bytes:
            self._reservations.release(inode, offset, end)
        if number in self._mappings.cached_holes:
            self._mappings.note_write(number, offset, end)
        pending = self.pending.get(number)
        if pending is None:
            pending = self.pending[number] = Pending()
        self.pending_bytes -= pending.size
        pending.write(offset, data)
        self.pending_bytes += pending.size
        if number in self._logged.files:
            self._logged.note(number, (offset, end, data))
        inode.size = max(inode.size, end)
        inode.mtime_ns = inode.ctime_ns = time.time_ns()
        self._inodes.touch(inode)
        while pending.size >= self.stripe_bytes or pending.jumps >= _MAX_JUMPS:
            self._seal(self._take(number, self.stripe_bytes))

    def erase(self, inode: Inode, start: int, end: int) -> None:
        """Makes a range a hole."""
        if pending := self.pending.get(inode.number):
            self.pending_bytes -= pending.size
            if not start and end >= inode.size:
                pending.size = 0
            else:
                pending.remove(start, end)
            self.pending_bytes += pending.size
            if not pending.size:
                del self.pending[inode.number]
                self._logged.forget(inode.number)
            elif inode.number in self._logged.files:
                self._logged.note(inode.number, (start, end, b""))
            self._inodes.touch(inode)
        self._extents.unmap(inode, start, min(end, inode.size))

    def truncate(self, inode: Inode, size: int) -> None:
        if not stat.S_ISREG(inode.mode):
            raise fail(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
        if size < inode.size:
            self.erase(inode, size, inode.size)
        inode.size = size
        self._inodes.touch(inode)

    def _take(self, number: int, limit: int) -> list[Run]:
        pending = self.pending[number]
        self._logged.forget(number)
        runs = [(number, offset, run) for offset, run in pending.take(limit)]
        self.pending_bytes -= sum(len(run) for _, _, run in runs)
        if not pending.size:
            del self.pending[number]
        return runs

    def _seal(self, runs: list[Run]) -> None:
        writer = self._store.writer
        stripe_id, place = writer.take_id(), 0
        mapped: list[tuple[int, Extent]] = []
        for number, offset, run in runs:
            last_number, (at, size, _, last_place) = mapped[-1] if mapped else (0, (0, 0, 0, 0))
            if (last_number, at + size) == (number, offset):
                mapped[-1] = number, (at, size + len(run), stripe_id, last_place)
            else:
                mapped.append((number, (offset, len(run), stripe_id, place)))
            place += len(run)
        owners = [(n, index) for n, (at, size, _, _) in mapped for index in segments_of(at, size)]
        cause = self.last_writer._replace(reason="a write")
        writer.seal(stripe_id, payload := Payload([run for _, _, run in runs]), owners, cause)
        self.on_seal(payload, mapped)
        for number, extent in mapped:
            inode = self._inodes.get(number)
            if extent[0] != inode.stored_bytes:
                self._extents.note_scattered(inode)
            self._extents.put(inode, extent)
            self._inodes.touch(inode)

    def seal_down_to(self, limit: int) -> None:
        """Seals the files that have waited longest, until at most `limit` bytes are pending."""
        runs: list[Run] = []
        room = self.stripe_bytes
        own_bytes = min(max(room // _OWN_STRIPE_SHARE, _MIN_OWN_BYTES), room)
        for number, pending in list(self.pending.items()):
            if self.pending_bytes <= limit and not runs:
                break
            while pending.size >= own_bytes:
                self._seal(self._take(number, self.stripe_bytes))
            while pending.size:
                size = min(pending.size, room)
                runs += self._take(number, size)
                if not (room := room - size):
                    self._seal(runs)
                    runs, room = [], self.stripe_bytes
                    if self.pending_bytes <= limit:
                        return
        if runs:
            self._seal(runs)

    @property
    def is_logging(self) -> bool:
        return bool(self._logged.files)

    def log(self) -> bool:
        """Puts what is pending into records, unless there is too much of it for that."""
        pending = self.pending
        changed = {number: pending[number] for number in self._inodes.changed if number in pending}
        if self._logged.cost_bytes(changed) > MAX_COMMIT_BYTES:
            return False
        self._logged.record(changed)
        return True
