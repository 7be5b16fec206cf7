"""Keeps the heads and tails of files in the cache. It reads them while their disks spin anyway.

A film then starts while its disk wakes, and a scan of a library's headers wakes nothing.
"""

import heapq
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import trio

from gearfs.disks.array import Cause
from gearfs.disks.clock import Bell
from gearfs.files.inodes import unpack_inode
from gearfs.meta import keys
from gearfs.pool.core import Core
from gearfs.store.cache import END_SHARE
from gearfs.store.cache_files import Entry, Kind
from gearfs.store.reader import UnreadableError
from gearfs.store.store import Address
from gearfs.store.stripe import Tier
from gearfs.text.units import KIB, MIB

_CAUSE = Cause("caching the ends of files")
_MAX_FILES = 50_000
_FILM_BYTES = 64 * MIB
# Of a two-hour film this share is half a minute, which is twice what a wake takes.
_HEAD_SHARE = 256
_LEAST_HEAD_BYTES, _FILM_HEAD_BYTES, _MOST_HEAD_BYTES = 256 * KIB, 8 * MIB, 64 * MIB
_TAIL_SHARE = 4
_PAGE_BYTES = 4 * KIB
_MAX_EXTENTS = 512
_PAUSE_EVERY = 64
_PAUSE_SECONDS = 5.0
# Looking for what is missing takes at most a twentieth of the time.
_PAUSE_FACTOR = 20


def _cost_bytes(size: int, head: int) -> int:
    return min(size, head + head // _TAIL_SHARE) * 65 // 64 + 2 * _PAGE_BYTES


def _film_head(size: int) -> int:
    return min(max(1 << (size // _HEAD_SHARE).bit_length(), _FILM_HEAD_BYTES), _MOST_HEAD_BYTES)


def ends_among_equals(size: int, count: float, room_bytes: int) -> tuple[int, int]:
    """The head and the tail that each file gets, if all are of one size."""
    head = _film_head(size) if size >= _FILM_BYTES else _LEAST_HEAD_BYTES
    while head > _LEAST_HEAD_BYTES and count * _cost_bytes(size, head) > room_bytes * 7 // 8:
        head //= 2
    fits = count <= _MAX_FILES and count * _cost_bytes(size, head) <= room_bytes
    return (head, head // _TAIL_SHARE) if fits else (0, 0)


def head_sizes(sizes: Mapping[int, int], room_bytes: int) -> dict[int, int]:
    """Films share most of the room. The other files get a little each, the largest first."""
    films = {number: _film_head(size) for number, size in sizes.items() if size >= _FILM_BYTES}
    while max(films.values(), default=0) > _LEAST_HEAD_BYTES:
        if sum(_cost_bytes(sizes[n], head) for n, head in films.items()) <= room_bytes * 7 // 8:
            break
        films = {number: max(head // 2, _LEAST_HEAD_BYTES) for number, head in films.items()}
    heads = {}
    for number in sorted(sizes, key=sizes.__getitem__, reverse=True):
        head = films.get(number, _LEAST_HEAD_BYTES)
        if (cost := _cost_bytes(sizes[number], head)) <= room_bytes:
            heads[number], room_bytes = head, room_bytes - cost
    return heads


def _ranges(size: int, head: int) -> Iterator[tuple[int, int]]:
    """In pieces that double, so that a head can shrink without being read again."""
    low, high = 0, _LEAST_HEAD_BYTES
    while low < head:
        yield low, min(high, size)
        yield max(size - high // _TAIL_SHARE, head), size - low // _TAIL_SHARE
        low, high = high, 2 * high


class Ends:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._cache = core.store.cache
        self._files: set[int] = set()
        self._has_listed = False
        self._seen: tuple[frozenset[int], object] = frozenset(), None
        self._news = Bell()
        self._lock = trio.Lock()

    def note_written(self, numbers: Iterable[int]) -> None:
        if len(self._files) < 2 * _MAX_FILES:
            self._files.update(numbers)

    def look_again(self) -> None:
        self._seen = frozenset(), None
        self._news.ring()

    async def _list_largest(self) -> None:
        largest: list[tuple[int, int]] = []
        for count, (key, raw) in enumerate(self._core.tables.scan(keys.INODE)):
            inode = unpack_inode(keys.last_number(key), raw)
            if stat.S_ISREG(inode.mode) and inode.stored_bytes:
                push = heapq.heappush if len(largest) < _MAX_FILES else heapq.heappushpop
                push(largest, (inode.size, inode.number))
            if not count % (4 * _PAUSE_EVERY):
                await trio.lowlevel.checkpoint()
        self._files.update(number for _, number in largest)
        self._has_listed = True

    def _addresses(self, number: int, head: int, steady: frozenset[int]) -> Iterator[Address]:
        """Those of a file's ends whose disks may sleep."""
        files, store = self._core.files, self._core.store
        for low, high in _ranges(inode.size, head) if (inode := files.inodes.find(number)) else ():
            assert inode
            for _, size, stripe_id, place in files.extents.survey(inode, low, high, _MAX_EXTENTS)[
                0
            ]:
                stripe = store.table.get(stripe_id)
                if stripe.disks and not store.reader.yields_from(steady, stripe, place, size):
                    yield stripe_id, place, size

    async def _sizes(self, steady: frozenset[int]) -> dict[int, int]:
        sizes, cold = dict[int, int](), dict[int, int]()
        for count, number in enumerate(listed := list(self._files)):
            if (inode := self._core.files.inodes.find(number)) and inode.nlink and inode.size:
                sizes[number] = inode.size
                if not steady or any(self._addresses(number, _LEAST_HEAD_BYTES, steady)):
                    cold[number] = inode.size
            if not count % _PAUSE_EVERY:
                await trio.lowlevel.checkpoint()
        kept = set(heapq.nlargest(_MAX_FILES, sizes, key=sizes.__getitem__))
        self._files -= set(listed) - kept
        return {number: size for number, size in cold.items() if number in kept}

    async def _survey(self) -> list[Address]:
        """Drops what is no longer wanted, and returns what is missing."""
        cache, steady = self._cache, self._core.steady_disks()
        unwanted, missing = set[Entry](cache.entries(Kind.END)), list[Address]()
        heads = head_sizes(await self._sizes(steady), cache.capacity_bytes // END_SHARE)
        for count, (number, head) in enumerate(heads.items()):
            for address in self._addresses(number, head, steady):
                for place, size, entry in cache.split(*address, [Kind.END]):
                    if entry:
                        unwanted.discard(entry)
                    else:
                        missing.append((address[0], place, size))
            if not count % _PAUSE_EVERY:
                await trio.lowlevel.checkpoint()
        for entry in unwanted:
            cache.drop(entry)
        return missing

    async def refresh(self) -> float:
        """Fetches what the disks that are awake can give. Returns the time that looking took."""
        store = self._core.store
        async with self._lock:
            if not self._cache.files:
                return 0.0
            if not self._has_listed:
                await self._list_largest()
            began = trio.current_time()
            missing = await self._survey()
            seconds = trio.current_time() - began
            for count, address in enumerate(missing):
                if not count % _PAUSE_EVERY:
                    await trio.lowlevel.checkpoint()
                if store.table.find(address[0]) and store.reader.sleepers_for(*address) == []:
                    with suppress(UnreadableError):
                        (parts,) = await store.read([address], _CAUSE)
                        if not await self._cache.put(*address[:2], parts, Kind.END):
                            break
            return seconds

    async def run(self) -> None:
        core = self._core
        async with trio.open_nursery() as nursery:
            for bell in core.committer.committed, core.array.changed:
                nursery.start_soon(self._news.relay, bell)
            while True:
                news, seconds = self._news.next(), 0.0
                if self._cache.files:
                    awake, totals = (
                        core.array.awake() - core.steady_disks(),
                        core.store.table.totals,
                    )
                    state = core.store.writer.next_id, [totals.tier(tier).stripes for tier in Tier]
                    seen, self._seen = self._seen, (awake, state)
                    if awake - seen[0] or (awake and state != seen[1]):
                        seconds = await self.refresh()
                await trio.sleep(
                    max(_PAUSE_SECONDS / core.array.clock.speed, _PAUSE_FACTOR * seconds)
                )
                await news.wait()
