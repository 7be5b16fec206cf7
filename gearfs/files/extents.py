"""Each file's map from its bytes to places in stripes, kept in segments of 8 MiB of the file.

A segment stays packed in memory, so that loading and saving it cost a copy, however scattered it
is. A range that is cut out of a file becomes *void* at once, and its extents go in steps.
"""

import bisect
import struct
import sys
from collections.abc import Iterator, Sequence

from gearfs.files.inodes import Inode, Inodes
from gearfs.files.ranges import Ranges, unpack_ranges
from gearfs.meta import keys
from gearfs.meta.tables import Tables
from gearfs.store.table import StripeTable
from gearfs.text.units import MIB

SEGMENT_BITS = 23
SEGMENT_BYTES = 1 << SEGMENT_BITS

Extent = tuple[int, int, int, int]
"""An offset in the file, a length, a stripe's id, and an offset in that stripe."""

_EXTENT = struct.Struct("<IIQI")
_SIZE = _EXTENT.size
_ID, _ID_PLACE = struct.Struct("<Q"), 8
_MAX_CACHED_BYTES = 24 * MIB
_CACHE_ENTRY_BYTES = 256
# A step's work is counted in extents. Each may have a stripe of its own to load.
_STEP_EXTENTS = 128
_SEGMENT_COST = 4


def unpack_segment(index: int, raw: bytes | bytearray) -> list[Extent]:
    base = index << SEGMENT_BITS
    return [
        (base + at, size, stripe, place) for at, size, stripe, place in _EXTENT.iter_unpack(raw)
    ]


def segments_of(offset: int, length: int) -> range:
    return range(offset >> SEGMENT_BITS, ((offset + length - 1) >> SEGMENT_BITS) + 1)


def _overlap(raw: bytearray, offset: int, end: int) -> tuple[int, int]:
    """Where the extents that reach into a range of the segment lie in its record."""
    if not raw:
        return 0, 0
    starts: Sequence[int] = memoryview(raw).cast("I")[:: _SIZE // 4]
    if sys.byteorder == "big":
        starts = [extent[0] for extent in _EXTENT.iter_unpack(raw)]
    first = bisect.bisect_left(starts, offset)
    last = bisect.bisect_left(starts, end, first)
    if first and sum(_EXTENT.unpack_from(raw, (first - 1) * _SIZE)[:2]) > offset:
        first -= 1
    return first * _SIZE, last * _SIZE


def _within(raw: bytearray, index: int, offset: int, end: int, limit: int) -> list[Extent]:
    base, found = index << SEGMENT_BITS, []
    first, last = _overlap(raw, offset - base, end - base)
    for at, size, stripe, place in unpack_segment(
        index, raw[first : min(last, first + limit * _SIZE)]
    ):
        low = max(at, offset)
        found.append((low, min(at + size, end) - low, stripe, place + low - at))
    return found


class Extents:
    """It keeps the stripes' live counts, and each inode's `stored_bytes`, in step with the maps."""

    def __init__(self, tables: Tables, inodes: Inodes, stripes: StripeTable) -> None:
        self.voids = {keys.last_number(k): unpack_ranges(raw) for k, raw in tables.scan(keys.VOID)}
        """By inode, the ranges whose extents are no longer the file's."""
        self._recorded_voids = set(self.voids)
        self._tables = tables
        self._inodes = inodes
        self._stripes = stripes
        self._changed: dict[tuple[int, int], bytearray] = {}
        self._cache: dict[tuple[int, int], bytearray] = {}
        self._cached_bytes = 0

    def _record(self, inode: Inode, index: int) -> bytearray:
        """A segment as it is stored, with any void extents."""
        if (raw := self._changed.get(name := (inode.number, index))) is not None:
            return raw
        if (raw := self._cache.get(name)) is None:
            stored = self._tables.get(keys.two(keys.EXTENTS, *name)) if inode.recorded else None
            self._remember(name, raw := bytearray(stored or b""))
        return raw

    def _remember(self, name: tuple[int, int], raw: bytearray) -> None:
        self._cached_bytes += len(raw) + _CACHE_ENTRY_BYTES
        if self._cached_bytes > _MAX_CACHED_BYTES:
            self._cache, self._cached_bytes = {}, 0
        self._cache[name] = raw

    def _current(self, inode: Inode, index: int, start: int, end: int) -> bytearray:
        """A segment with no void extent in the given part of it."""
        if void := self.voids.get(inode.number):
            for low, high in void.within(start, end):
                self._splice(inode, index, low, high, None)
            self._unvoid(inode, start, end)
        return self._record(inode, index)

    def _unvoid(self, inode: Inode, start: int, end: int) -> None:
        (void := self.voids[inode.number]).remove(start, end)
        if not void:
            del self.voids[inode.number]

    def in_stripe(self, inode: Inode, index: int, stripe_id: int) -> list[Extent]:
        """Those of a segment's extents that lie in one stripe.

        Void ones are among them, as they are in its live count. Freeing them here would have a
        caller who gathers a stripe's worth free a whole file without a pause.
        """
        raw, wanted, place, found = self._record(inode, index), _ID.pack(stripe_id), -1, []
        while (place := raw.find(wanted, place + 1)) >= 0:
            if place % _SIZE == _ID_PLACE:
                found += unpack_segment(index, raw[place - _ID_PLACE : place - _ID_PLACE + _SIZE])
        return found

    def is_dense(self, inode: Inode) -> bool:
        return inode.stored_bytes == inode.size and inode.number not in self.voids

    def find(self, inode: Inode, offset: int, length: int) -> list[Extent]:
        """The extents within a short range, cut to fit it."""
        found, end = [], offset + length
        for index in segments_of(offset, length) if inode.stored_bytes else ():
            base = index << SEGMENT_BITS
            raw = self._current(inode, index, max(offset, base), min(end, base + SEGMENT_BYTES))
            found += _within(raw, index, offset, end, length)
        return found

    def _next_index(self, inode: Inode, index: int) -> int | None:
        """No segment between `index` and the result holds an extent. None if no later one does."""
        prefix = keys.one(keys.EXTENTS, inode.number)
        records, more = self._tables.page(
            prefix, keys.two(keys.EXTENTS, inode.number, index + 1), 1
        )
        if records:
            return keys.last_number(records[0][0])
        return keys.last_number(more[:-1]) if more else None

    def survey(
        self, inode: Inode, offset: int, end: int, limit: int, *, voided: bool = False
    ) -> tuple[list[Extent], int]:
        """Like `find` for any range, in a bounded step. It also returns how far it got.

        With `voided`, it leaves void extents in place and finds them too.
        """
        found: list[Extent] = []
        while offset < end and inode.stored_bytes:
            if limit <= 0:
                return found, offset
            index = offset >> SEGMENT_BITS
            stop = min(end, (index + 1) << SEGMENT_BITS)
            raw = (
                self._record(inode, index) if voided else self._current(inode, index, offset, stop)
            )
            found += (some := _within(raw, index, offset, stop, limit))
            if len(some) == limit:
                return found, some[-1][0] + some[-1][1]
            limit -= len(some) + _SEGMENT_COST
            following = index + 1 if raw or stop == end else self._next_index(inode, index)
            offset = end if following is None else following << SEGMENT_BITS
        return found, end

    def everything(self, inode: Inode) -> Iterator[Extent]:
        """It is safe to wait between extents."""
        offset = 0
        while (now := self._inodes.find(inode.number)) and offset < now.size:
            extents, offset = self.survey(now, offset, now.size, _STEP_EXTENTS)
            yield from extents

    def _splice(self, inode: Inode, index: int, offset: int, end: int, new: Extent | None) -> None:
        raw, base = self._record(inode, index), index << SEGMENT_BITS
        offset, end = offset - base, end - base
        first, last = _overlap(raw, offset, end)
        if first == last and new is None:
            return
        if index and not raw:
            # A scan of the records must find the segment. `flush` gives the record its value.
            self._tables.put(keys.two(keys.EXTENTS, inode.number, index), b"")
        self._changed[inode.number, index] = raw
        self._cache.pop((inode.number, index), None)
        if new is None:
            self._inodes.touch(inode)
        before = after = b""
        if first < last:
            gone: dict[int, int] = {}
            for at, size, stripe, place in _EXTENT.iter_unpack(raw[first:last]):
                gone[stripe] = gone.get(stripe, 0) + min(at + size, end) - max(at, offset)
                if at < offset:
                    before = _EXTENT.pack(at, offset - at, stripe, place)
                if at + size > end:
                    after = _EXTENT.pack(end, at + size - end, stripe, place + end - at)
            for stripe, size in gone.items():
                self._stripes.add_live(stripe, -size)
                inode.stored_bytes -= size
        if new is not None:
            _, length, new_stripe, new_place = new
            inode.stored_bytes += length
            if first and not before:
                at, size, stripe, place = _EXTENT.unpack_from(raw, first - _SIZE)
                if (at + size, stripe, place + size) == (offset, new_stripe, new_place):
                    first, offset, length, new_place = first - _SIZE, at, size + length, place
            before += _EXTENT.pack(offset, length, new_stripe, new_place)
        raw[first:last] = before + after

    def put(self, inode: Inode, extent: Extent) -> None:
        """Maps a range. The caller has already counted it as live in its stripe."""
        offset, length, stripe, place = extent
        if inode.number in self.voids:
            self._unvoid(inode, offset, offset + length)
        for index in segments_of(offset, length):
            low = max(offset, index << SEGMENT_BITS)
            high = min(offset + length, (index + 1) << SEGMENT_BITS)
            self._splice(inode, index, low, high, (low, high - low, stripe, place + low - offset))

    def unmap(self, inode: Inode, start: int, end: int) -> None:
        """Makes a range a hole. If that is more than a step's work, `clear_some` does the rest."""
        if not inode.stored_bytes or start >= end:
            return
        # Most files that are freed are short, and a void would make that three times as slow.
        is_short = end <= SEGMENT_BYTES and len(self._record(inode, 0)) <= _STEP_EXTENTS * _SIZE
        if is_short and inode.number not in self.voids:
            self._splice(inode, 0, start, end, None)
        else:
            self.voids.setdefault(inode.number, Ranges()).add(start, end)
            self._inodes.touch(inode)
            self.clear_some(inode)

    def clear_some(self, inode: Inode) -> bool:
        """Frees a step's worth of void extents. Returns whether any may be left."""
        if void := self.voids.get(inode.number):
            start, end = void.first()
            extents, end = self.survey(inode, start, end, _STEP_EXTENTS, voided=True)
            for index in dict.fromkeys(extent[0] >> SEGMENT_BITS for extent in extents):
                self._splice(inode, index, start, end, None)
            self._unvoid(inode, *((start, end) if inode.stored_bytes else (0, 1 << 63)))
        return inode.number in self.voids

    def note_scattered(self, inode: Inode) -> None:
        """Lists a large file that has been written anywhere but at its end."""
        key = keys.one(keys.SCATTERED, inode.number)
        if inode.size >= SEGMENT_BYTES and self._tables.get(key) is None:
            self._tables.put(key, b"")

    def flush(self) -> None:
        for name, raw in self._changed.items():
            if raw:
                self._tables.put(keys.two(keys.EXTENTS, *name), bytes(raw))
                self._remember(name, raw)
            else:
                self._tables.delete(keys.two(keys.EXTENTS, *name))
        self._changed = {}
        for number in self._recorded_voids - self.voids.keys():
            self._tables.delete(keys.one(keys.VOID, number))
        for number, void in self.voids.items():
            if self._tables.get(key := keys.one(keys.VOID, number)) != (packed := void.pack()):
                self._tables.put(key, packed)
        self._recorded_voids = set(self.voids)
