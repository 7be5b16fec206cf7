"""Each file's map from its bytes to places in stripes, kept in segments of 8 MiB of the file."""

import bisect
import struct
from collections.abc import Iterator

from gearfs.files.inodes import Inode
from gearfs.meta import keys
from gearfs.meta.tables import Tables
from gearfs.store.table import StripeTable

SEGMENT_BITS = 23
SEGMENT_BYTES = 1 << SEGMENT_BITS

Extent = tuple[int, int, int, int]
"""An offset in the file, a length, a stripe's id, and an offset in that stripe."""

_EXTENT = struct.Struct("<IIQI")
_MAX_CACHED_EXTENTS = 150_000


def unpack_segment(index: int, raw: bytes) -> list[Extent]:
    base = index << SEGMENT_BITS
    return [
        (base + at, size, stripe, place) for at, size, stripe, place in _EXTENT.iter_unpack(raw)
    ]


def segments_of(offset: int, length: int) -> range:
    return range(offset >> SEGMENT_BITS, ((offset + length - 1) >> SEGMENT_BITS) + 1)


def _overlap(extents: list[Extent], offset: int, end: int) -> tuple[int, int]:
    first = bisect.bisect_left(extents, (offset,))
    if first and extents[first - 1][0] + extents[first - 1][1] > offset:
        first -= 1
    # A small read ends in the extent where it began, and a second search would cost as much again.
    if first + 1 < len(extents) and extents[first][0] < end <= extents[first + 1][0]:
        return first, first + 1
    return first, bisect.bisect_left(extents, (end,), first)


class Extents:
    """It keeps the stripes' live counts, and each inode's `stored_bytes`, in step with the maps."""

    def __init__(self, tables: Tables, stripes: StripeTable) -> None:
        self._tables = tables
        self._stripes = stripes
        self._changed: dict[int, dict[int, list[Extent]]] = {}
        self._cache: dict[tuple[int, int], list[Extent]] = {}
        self._cached_extents = 0

    def segment(self, inode: Inode, index: int) -> list[Extent]:
        number = inode.number
        if (changed := self._changed.get(number)) and index in changed:
            return changed[index]
        extents = self._cache.get((number, index))
        if extents is None:
            raw = self._tables.get(keys.two(keys.EXTENTS, number, index)) if inode.recorded else b""
            extents = unpack_segment(index, raw) if raw else []
            self._remember(number, index, extents)
        return extents

    def _remember(self, number: int, index: int, extents: list[Extent]) -> None:
        self._cached_extents += len(extents) + 2
        if self._cached_extents > _MAX_CACHED_EXTENTS:
            self._cache, self._cached_extents = {}, 0
        self._cache[number, index] = extents

    def find(self, inode: Inode, offset: int, length: int) -> list[Extent]:
        """The extents within a range, cut to fit it."""
        found, end = [], offset + length
        for index in segments_of(offset, length) if inode.stored_bytes else ():
            extents = self.segment(inode, index)
            first, last = _overlap(extents, offset, end)
            for at, size, stripe, place in extents[first:last]:
                low = max(at, offset)
                found.append((low, min(at + size, end) - low, stripe, place + low - at))
        return found

    def indexes(self, inode: Inode, start: int = 0) -> list[int]:
        """The segments, from `start` on, that may hold extents."""
        if inode.size <= SEGMENT_BYTES:
            return [] if start else [0]
        prefix = keys.one(keys.EXTENTS, inode.number)
        records = self._tables.scan(prefix, keys.two(keys.EXTENTS, inode.number, start))
        changed = (index for index in self._changed.get(inode.number, ()) if index >= start)
        return sorted({*(keys.last_number(key) for key, _ in records), *changed})

    def everything(self, inode: Inode) -> Iterator[Extent]:
        for index in self.indexes(inode):
            yield from self.segment(inode, index).copy()

    def _splice(self, inode: Inode, index: int, offset: int, end: int, new: Extent | None) -> None:
        extents = self.segment(inode, index)
        first, last = _overlap(extents, offset, end)
        if first == last and new is None:
            return
        self._changed.setdefault(inode.number, {})[index] = extents
        self._cache.pop((inode.number, index), None)
        before: list[Extent] = []
        after: list[Extent] = []
        for at, size, stripe, place in extents[first:last]:
            gone = min(at + size, end) - max(at, offset)
            self._stripes.add_live(stripe, -gone)
            inode.stored_bytes -= gone
            if at < offset:
                before.append((at, offset - at, stripe, place))
            if at + size > end:
                after.append((end, at + size - end, stripe, place + end - at))
        if new is not None:
            inode.stored_bytes += new[1]
            if first and not before:
                at, size, stripe, place = extents[first - 1]
                if (at + size, stripe, place + size) == (offset, new[2], new[3]):
                    first, new = first - 1, (at, size + new[1], stripe, place)
            before.append(new)
        extents[first:last] = before + after

    def put(self, inode: Inode, extent: Extent) -> None:
        """Maps a range. The caller has already counted it as live in its stripe."""
        offset, length, stripe, place = extent
        for index in segments_of(offset, length):
            low = max(offset, index << SEGMENT_BITS)
            high = min(offset + length, (index + 1) << SEGMENT_BITS)
            self._splice(inode, index, low, high, (low, high - low, stripe, place + low - offset))

    def cut_off(self, inode: Inode, size: int) -> None:
        """Unmaps all from `size` on. Call it before the inode's size changes."""
        for index in self.indexes(inode, size >> SEGMENT_BITS) if inode.stored_bytes else ():
            self._splice(inode, index, size, (index + 1) << SEGMENT_BITS, None)

    def flush(self) -> None:
        for number, segments in self._changed.items():
            for index, extents in segments.items():
                key, base = keys.two(keys.EXTENTS, number, index), index << SEGMENT_BITS
                if extents:
                    packed = (_EXTENT.pack(at - base, *rest) for at, *rest in extents)
                    self._tables.put(key, b"".join(packed))
                    self._remember(number, index, extents)
                else:
                    self._tables.delete(key)
        self._changed = {}
