"""A disposable copy, on a disk that never sleeps, of bytes whose own disks may."""

import bisect
import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.clock import Bell
from gearfs.errors import describe
from gearfs.store.cache_files import CacheFiles, Entry, Kind
from gearfs.store.payload import Payload
from gearfs.text.units import MIB

log = logging.getLogger(__name__)

T = TypeVar("T")

END_SHARE = 4
"""Heads and tails may take so much of the cache, and nothing else turns them out."""
RECENT_SHARE = 16
_MAX_ENTRIES = 300_000
_MAX_OFFERED_BYTES = 64 * MIB
_PATIENCE_SECONDS = 5.0
_TRIM_SECONDS = 5.0

Part = tuple[int, int, Entry | None]
"""An offset in a stripe, a length, and the entry that holds those bytes, if any does."""


class Cache:
    def __init__(self) -> None:
        self.capacity_bytes = 0
        self.problem: str | None = None
        self.hit_bytes = 0
        self.stripes: dict[int, dict[Kind, list[Entry]]] = {}
        """The entries of one kind do not overlap, and are in order."""
        self.pinned: set[Entry] = set()
        """Those that a reader has yet to come to."""
        self.files: CacheFiles | None = None
        self._queues: dict[Kind, dict[Entry, None]] = {kind: {} for kind in Kind}
        self._sizes = Counter[Kind]()
        self._doomed: list[Entry] = []
        self._offers: deque[tuple[Entry, Sequence[Bytes]]] = deque()
        self._offered_bytes = 0
        self._news = Bell()
        self._changing = trio.Lock()
        self._threads = trio.CapacityLimiter(8)

    @property
    def stored_bytes(self) -> int:
        return self._sizes.total()

    def entries(self, kind: Kind) -> list[Entry]:
        return list(self._queues[kind])

    async def _call(self, work: Callable[..., T], *arguments: object) -> T:
        with trio.move_on_after(_PATIENCE_SECONDS):
            return await trio.to_thread.run_sync(
                work, *arguments, limiter=self._threads, abandon_on_cancel=True
            )
        raise TimeoutError("it does not answer")

    def _note_failure(self, error: OSError) -> None:
        if self.problem != describe(error):
            log.warning("the cache failed: %s", describe(error))
        self.problem = describe(error)

    async def use(self, files: CacheFiles | None, is_live: Callable[[int], bool]) -> None:
        """Takes on what a folder holds, and empties the one that was in use."""
        async with self._changing:
            old, self.files, self.problem = self.files, None, None
            self.forget(list(self.stripes))
            self._doomed = []
            if old and (files is None or files.folder != old.folder):
                await trio.to_thread.run_sync(old.remove_all, abandon_on_cancel=True)
            try:
                found = await self._call(files.prepare) if files else []
            except OSError as error:
                return self._note_failure(error)
            self.files = files
            for count, entry in enumerate(found):
                is_new = self.missing(*entry[:3], [entry.kind]) == [entry[1:3]]
                (self._add if is_new and is_live(entry.stripe) else self._doomed.append)(entry)
                if not count % 256:
                    await trio.lowlevel.checkpoint()
        return await self.trim()

    def _add(self, entry: Entry) -> None:
        bisect.insort(self.stripes.setdefault(entry.stripe, {}).setdefault(entry.kind, []), entry)
        self._queues[entry.kind][entry] = None
        self._sizes[entry.kind] += entry.stored_bytes

    def drop(self, entry: Entry) -> None:
        if entry in self._queues[entry.kind]:
            del self._queues[entry.kind][entry]
            self._sizes[entry.kind] -= entry.stored_bytes
            self.pinned.discard(entry)
            self._doomed.append(entry)
            kinds = self.stripes[entry.stripe]
            kinds[entry.kind].remove(entry)
            if not any(kinds.values()):
                del self.stripes[entry.stripe]

    def forget(self, stripe_ids: Iterable[int]) -> None:
        for stripe_id in (gone := set(stripe_ids)) & self.stripes.keys():
            for entry in [each for kind in self.stripes[stripe_id].values() for each in kind]:
                self.drop(entry)
        if any(entry.stripe in gone for entry, _ in self._offers):
            self._offers = deque(offer for offer in self._offers if offer[0].stripe not in gone)
            self._offered_bytes = sum(entry.stored_bytes for entry, _ in self._offers)

    def _split(self, entries: list[Entry], offset: int, end: int) -> Iterator[Part]:
        first = bisect.bisect_right(entries, offset, key=lambda entry: entry.offset + entry.length)
        for entry in entries[first : bisect.bisect_left(entries, end, key=lambda e: e.offset)]:
            if entry.offset > offset:
                yield offset, entry.offset - offset, None
            low, offset = max(offset, entry.offset), min(end, entry.offset + entry.length)
            yield low, offset - low, entry
        if offset < end:
            yield offset, end - offset, None

    def split(
        self, stripe: int, offset: int, length: int, kinds: Iterable[Kind] = Kind
    ) -> list[Part]:
        parts: list[Part] = [(offset, length, None)]
        held = self.stripes.get(stripe, {})
        for entries in filter(None, map(held.get, kinds)):
            parts = [
                each
                for at, size, entry in parts
                for each in ([(at, size, entry)] if entry else self._split(entries, at, at + size))
            ]
        return parts

    def missing(
        self, stripe: int, offset: int, length: int, kinds: Iterable[Kind] = Kind
    ) -> list[tuple[int, int]]:
        return [part[:2] for part in self.split(stripe, offset, length, kinds) if not part[2]]

    async def read(self, entry: Entry, offset: int, length: int) -> list[Bytes] | None:
        """None if the entry has gone, or is unsound."""
        if self.files is None or entry not in (queue := self._queues[entry.kind]):
            return None
        queue[entry] = queue.pop(entry)
        try:
            parts = await self._call(self.files.read, entry, offset, length)
        except TimeoutError as error:
            self._note_failure(error)
            self.forget(list(self.stripes))
            return None
        except OSError:
            self.drop(entry)
            return None
        self.hit_bytes += length
        return parts

    def _victims(self, kind: Kind | None) -> Iterator[Entry]:
        """What may go to make room for an entry of a kind, or for the filesystem's other users."""
        yield from (entry for entry in self._queues[Kind.AHEAD] if entry not in self.pinned)
        left = self._sizes[Kind.RECENT] - self.capacity_bytes // RECENT_SHARE * (kind is Kind.AHEAD)
        for entry in self._queues[Kind.RECENT]:
            if (left := left - entry.stored_bytes) < 0:
                break
            yield entry
        if kind is not Kind.AHEAD:
            # A film gives up its far end, so that small files keep their share.
            is_owed = (
                kind is not Kind.RECENT or self._sizes[kind] < self.capacity_bytes // RECENT_SHARE
            )
            yield from (
                e for e in reversed(self._queues[Kind.AHEAD]) if is_owed and e in self.pinned
            )
        if kind is None:
            yield from reversed(self._queues[Kind.END])

    def _make_room(self, kind: Kind | None, size: int, spare_bytes: int) -> bool:
        doomed_bytes = sum(entry.stored_bytes for entry in self._doomed)
        lack = size - min(self.capacity_bytes - self.stored_bytes, spare_bytes + doomed_bytes)
        if kind and sum(map(len, self._queues.values())) >= _MAX_ENTRIES:
            lack = max(lack, 1)
        victims, candidates = [], self._victims(kind)
        while lack > 0 and (victim := next(candidates, None)):
            victims.append(victim)
            lack -= victim.stored_bytes
        for victim in victims if lack <= 0 or kind is None else ():
            self.drop(victim)
        return lack <= 0

    async def _clear(self, files: CacheFiles, kind: Kind | None, size: int) -> bool:
        fits = self._make_room(kind, size, await self._call(files.spare_bytes))
        while self._doomed:
            some, self._doomed = self._doomed[:256], self._doomed[256:]
            await self._call(files.remove, some)
        return fits

    async def trim(self, wanted_bytes: int = 0) -> None:
        """Gives back what the settings or the filesystem's free room no longer allow, and so
        much more."""
        async with self._changing:
            try:
                if self.files:
                    await self._clear(self.files, None, wanted_bytes)
            except OSError as error:
                self._note_failure(error)

    async def put(self, stripe: int, offset: int, parts: Sequence[Bytes], kind: Kind) -> bool:
        """Stores what its kind lacks of a range. Returns False if there is no room for it."""
        payload = Payload(parts)
        async with self._changing:
            for at, size in self.missing(stripe, offset, payload.length, [kind]):
                entry, files = Entry(stripe, at, size, kind), self.files
                ends_bytes = self._sizes[kind] + entry.stored_bytes if kind is Kind.END else 0
                if files is None or ends_bytes > self.capacity_bytes // END_SHARE:
                    return False
                try:
                    if not await self._clear(files, kind, entry.stored_bytes):
                        return False
                    await self._call(files.write, entry, payload.parts(at - offset, size))
                except OSError as error:
                    self._note_failure(error)
                    return False
                self._add(entry)
                self.problem = None
        return True

    def offer(self, stripe: int, offset: int, parts: Sequence[Bytes], kind: Kind) -> None:
        """Like `put`, but it never waits. With too much on its way already, it is passed over."""
        entry = Entry(stripe, offset, sum(map(len, parts)), kind)
        if self.files and self._offered_bytes < _MAX_OFFERED_BYTES:
            self._offers.append((entry, parts))
            self._offered_bytes += entry.stored_bytes
            self._news.ring()

    async def run(self) -> None:
        while True:
            while self._offers:
                entry, parts = self._offers.popleft()
                self._offered_bytes -= entry.stored_bytes
                await self.put(entry.stripe, entry.offset, parts, entry.kind)
            with trio.move_on_after(_TRIM_SECONDS) as timer:
                await self._news.next().wait()
            if timer.cancelled_caught and (self.stored_bytes or self._doomed):
                await self.trim()
