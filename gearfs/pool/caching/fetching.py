"""Copies the rest of a large file into the cache for a slow reader, so that its disk can stop."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.disks.gate import State
from gearfs.files.rewrite import Span
from gearfs.pool.core import Core
from gearfs.store.cache_files import Entry, Kind
from gearfs.store.reader import UnreadableError
from gearfs.text.units import MIB

log = logging.getLogger(__name__)

_PIECE_BYTES = 8 * MIB
_STEP_EXTENTS = 512
_MAX_FILES = 64
# A reader is slow if it has paused this long in all, and takes under this share of a disk's speed.
PAUSED_SECONDS = 2.0
SLOW_SHARE = 0.25
_CHECK_BYTES = MIB // 2
# The kernel's read-ahead sends requests a little out of order, and players skip a little.
SLACK_BYTES = 4 * MIB
# A fetch begins only this close to the end of what is cached, or it would never let the disk idle.
_LEAD_SECONDS = 120.0
# A player may pause for long. Servers, such as nfsd, close a file between one burst and the next.
_OPEN_SECONDS, _CLOSED_SECONDS = 3600.0, 60.0


@dataclass
class _Viewing:
    """One file that is being read in order, through any number of handles."""

    cause: Cause
    start: int
    end: int
    read_at: float
    paused_seconds: float = 0.0
    check_at: int = 0
    reading: int = 0
    is_fetching: bool = False
    stray: int = -1
    """Where the last read ended that was not in order."""
    ahead: deque[tuple[int, Entry]] = field(default_factory=deque)
    """What is pinned for it, each with the offset in the file at which it ends."""


class Fetching:
    def __init__(self, core: Core) -> None:
        self.nursery: trio.Nursery | None = None
        self._core = core
        self._cache = core.store.cache
        self._clock = core.array.clock
        self._viewings: dict[int, _Viewing] = {}

    async def read(self, cause: Cause, offset: int, length: int) -> Bytes:
        viewing = self._follow(cause, offset, length)
        viewing.reading += 1
        try:
            return await self._core.files.contents.read(cause.inode, offset, length, cause)
        finally:
            viewing.reading -= 1
            viewing.read_at = self._clock.steady()
            if viewing.end >= viewing.check_at and not viewing.is_fetching:
                viewing.check_at = viewing.end + _CHECK_BYTES
                self._consider(viewing)

    def _follow(self, cause: Cause, offset: int, length: int) -> _Viewing:
        now, viewing = self._clock.steady(), self._viewings.get(cause.inode)
        if viewing and abs(offset - viewing.end) > SLACK_BYTES:
            # A player looks at the index at the far end now and then. Two such reads are a seek.
            if abs(offset - viewing.stray) > SLACK_BYTES or viewing.stray < 0:
                viewing.stray = offset + length
                return viewing
            self._end(viewing)
            viewing = None
        if viewing is None:
            if len(self._viewings) >= _MAX_FILES:
                self._end(min(self._viewings.values(), key=lambda each: each.read_at))
            viewing = self._viewings[cause.inode] = _Viewing(cause, offset, offset, now)
        viewing.paused_seconds += 0 if viewing.reading else now - viewing.read_at
        viewing.cause, viewing.end, viewing.stray = cause, max(viewing.end, offset + length), -1
        while viewing.ahead and viewing.ahead[0][0] < viewing.end - SLACK_BYTES:
            self._cache.pinned.discard(viewing.ahead.popleft()[1])
        return viewing

    def _end(self, viewing: _Viewing) -> None:
        del self._viewings[viewing.cause.inode]
        self._cache.pinned.difference_update(entry for _, entry in viewing.ahead)

    def _end_abandoned(self) -> None:
        for number, viewing in list(self._viewings.items()):
            limit = _OPEN_SECONDS if self._core.files.is_open(number) else _CLOSED_SECONDS
            if not viewing.reading and self._clock.steady() - viewing.read_at > limit:
                self._end(viewing)

    def _spans(self, number: int, start: int, end: int) -> Iterator[list[Span]]:
        """In steps, the parts of a file whose disks may sleep."""
        files, store = self._core.files, self._core.store
        while (inode := files.inodes.find(number)) and start < min(end, inode.size):
            step_end = min(end, inode.size, start - start % _PIECE_BYTES + _PIECE_BYTES)
            extents, start = files.extents.survey(inode, start, step_end, _STEP_EXTENTS)
            steady, spans = self._core.steady_disks(), []
            for span in (Span(number, *extent) for extent in extents):
                stripe = store.table.get(span.stripe)
                if stripe.disks and not store.reader.yields_from(steady, stripe, *span.address[1:]):
                    spans.append(span)
            yield spans

    def _consider(self, viewing: _Viewing) -> None:
        core, number = self._core, viewing.cause.inode
        if viewing.paused_seconds < PAUSED_SECONDS or self._viewings.get(number) is not viewing:
            return
        rate = (viewing.end - viewing.start) / viewing.paused_seconds
        if rate > SLOW_SHARE * core.equipment.profile.bytes_per_second or not self.nursery:
            return
        lead = min(int(rate * _LEAD_SECONDS), 64 * _PIECE_BYTES) + SLACK_BYTES
        viewing.check_at = viewing.end + max(_CHECK_BYTES, lead // 64)
        for spans in self._spans(number, viewing.end, viewing.end + lead):
            for span in spans:
                for place, size in self._cache.missing(*span.address):
                    # Whether a reader is worth a wake is for its stream to say.
                    sleepers = core.store.reader.sleepers_for(span.stripe, place, size) or ()
                    if all(core.array.gates[each].state is not State.STANDBY for each in sleepers):
                        viewing.is_fetching = True
                        self.nursery.start_soon(self._fetch, viewing)
                    return

    async def _fetch(self, viewing: _Viewing) -> None:
        try:
            with suppress(UnreadableError):
                await self._fetch_rest(viewing)
        except Exception:
            log.exception("a file was not fetched")
        viewing.is_fetching = False

    async def _fetch_rest(self, viewing: _Viewing) -> None:
        cache, store, number = self._cache, self._core.store, viewing.cause.inode
        cause = viewing.cause._replace(reason="fetching ahead", user=False)
        pinned_to = viewing.ahead[-1][0] if viewing.ahead else 0
        for spans in self._spans(number, viewing.end, 1 << 63):
            self._end_abandoned()
            for span in spans:
                if self._viewings.get(number) is not viewing:
                    return
                if span.offset + span.length <= viewing.end or not store.table.find(span.stripe):
                    continue
                addresses = [(span.stripe, *each) for each in cache.missing(*span.address)]
                for address, parts in zip(
                    addresses, await store.read(addresses, cause), strict=True
                ):
                    if not await cache.put(*address[:2], parts, Kind.AHEAD):
                        # The reader must use some up first, or each piece would be read in vain.
                        viewing.check_at = viewing.end + 2 * _PIECE_BYTES
                        return
                end = span.offset + span.length
                for _, _, entry in cache.split(*span.address, [Kind.AHEAD]):
                    if entry and end > pinned_to and self._viewings.get(number) is viewing:
                        cache.pinned.add(entry)
                        viewing.ahead.append((end, entry))
            await trio.lowlevel.checkpoint()
