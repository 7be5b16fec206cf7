"""The rewrite job: packs live extents into a new stripe under a chosen code.

It lives here, above the store, because it ends by changing files' maps. The new stripe is durable
before any map points to it, and a range that a user changed in the meantime is left alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.files.extents import segments_of
from gearfs.files.files import Files
from gearfs.store.cache import Cache
from gearfs.store.cache_files import Kind
from gearfs.store.geometry import BLOCK_BYTES
from gearfs.store.payload import Payload
from gearfs.store.reader import UnreadableError
from gearfs.store.store import Address
from gearfs.store.stripe import Stripe
from gearfs.store.writer import Place

_SPANS_AT_ONCE = 256


class Span(NamedTuple):
    """A run of a file's bytes, and where it is stored now."""

    inode: int
    offset: int
    length: int
    stripe: int
    place: int

    @property
    def address(self) -> Address:
        return self.stripe, self.place, self.length

    def part(self, skip: int, length: int) -> "Span":
        return Span(self.inode, self.offset + skip, length, self.stripe, self.place + skip)


class Outcome(NamedTuple):
    moved_bytes: int
    unreadable: list[Span]


def live_spans(files: Files, stripe_id: int) -> Iterator[Span]:
    for number, index in files.store.table.owners(stripe_id):
        if (inode := files.inodes.find(number)) and inode.stored_bytes:
            extents = files.extents.in_stripe(inode, index, stripe_id)
            yield from (Span(number, *extent) for extent in extents)


def total_bytes(spans: Iterable[Span]) -> int:
    return sum(span.length for span in spans)


def in_runs(spans: Iterable[Span], run_bytes: int) -> list[list[Span]]:
    """Cuts spans, in order, into runs of exactly `run_bytes`. The last may be shorter."""
    runs: list[list[Span]] = []
    room = 0
    for span in spans:
        done = 0
        while done < span.length:
            if not room:
                runs.append([])
                room = run_bytes
            size = min(room, span.length - done)
            runs[-1].append(span.part(done, size))
            done, room = done + size, room - size
    return runs


def _still_there(files: Files, span: Span) -> list[Span]:
    inode = files.inodes.find(span.inode)
    extents = files.extents.find(inode, span.offset, span.length) if inode else []
    found = (Span(span.inode, *extent) for extent in extents)
    shift = span.place - span.offset
    return [now for now in found if (now.stripe, now.place - now.offset) == (span.stripe, shift)]


async def _read_neighbours(
    files: Files, spans: list[Span], cause: Cause
) -> dict[Span, list[Bytes]]:
    """Reads spans of one stripe, fetching each block once however many of them share it."""
    groups: list[list[Span]] = []
    ends: list[int] = []
    for span in sorted(spans, key=lambda span: span.place):
        if not ends or span.place - ends[-1] > BLOCK_BYTES:
            groups.append([])
            ends.append(0)
        groups[-1].append(span)
        # Spans may overlap, so the last need not reach furthest.
        ends[-1] = max(ends[-1], span.place + span.length)
    covers = [
        (g[0].stripe, g[0].place, end - g[0].place) for g, end in zip(groups, ends, strict=True)
    ]
    found: dict[Span, list[Bytes]] = {}
    for group, parts in zip(groups, await files.store.read(covers, cause), strict=True):
        cover = Payload(parts)
        for span in group:
            views = cover.parts(span.place - group[0].place, span.length)
            # A view of a few bytes would keep its whole block in memory.
            found[span] = [b"".join(views)] if span.length < BLOCK_BYTES else views
    return found


async def _read(
    files: Files, spans: list[Span], cause: Cause, unreadable: list[Span]
) -> dict[Span, list[Bytes]]:
    """Those of one stripe's spans that are still live, with their bytes."""
    spans = [now for span in spans for now in _still_there(files, span)]
    try:
        return await _read_neighbours(files, spans, cause)
    except UnreadableError:
        if len(spans) == 1:
            unreadable += spans
            return {}
    first = await _read(files, spans[: len(spans) // 2], cause, unreadable)
    return first | await _read(files, spans[len(spans) // 2 :], cause, unreadable)


async def _switch(files: Files, stripe: Stripe, spans: list[Span]) -> int:
    """Points the maps at the new stripe, a few spans at a time. Returns the bytes moved."""
    table, moved, at = files.store.table, 0, 0
    owners = [(s.inode, index) for s in spans for index in segments_of(s.offset, s.length)]
    for count, span in enumerate(spans, 1):
        for now in _still_there(files, span):
            if not moved:
                table.add(stripe, owners)
            table.add_live(stripe.id, now.length)
            extent = now.offset, now.length, stripe.id, at + now.offset - span.offset
            files.extents.put(files.inodes.get(now.inode), extent)
            moved += now.length
        at += span.length
        if not count % _SPANS_AT_ONCE:
            await trio.lowlevel.cancel_shielded_checkpoint()
            # A stripe that has been wholly dead may be gone by the next commit, for good.
            if moved and not ((known := table.find(stripe.id)) and known.live_bytes):
                break
    if not moved:
        table.add(stripe, ())
    return moved


def _carry_cached(cache: Cache, stripe_id: int, payload: Payload, spans: list[Span]) -> None:
    """The cache knows bytes by their place, so what it holds of them is stored again."""
    at = 0
    for span in spans if cache.stripes else ():
        for kind in (Kind.END, Kind.RECENT) if span.stripe in cache.stripes else ():
            for place, size, entry in cache.split(*span.address, [kind]):
                if entry:
                    offset = at + place - span.place
                    # A view would keep the whole stripe in memory while it waits.
                    cache.offer(stripe_id, offset, [b"".join(payload.parts(offset, size))], kind)
        at += span.length


async def rewrite(files: Files, spans: Sequence[Span], place: Place, cause: Cause) -> Outcome:
    """Writes the spans, in file order, as one stripe. Unreadable ones stay where they are."""
    store, unreadable = files.store, list[Span]()
    by_stripe: dict[int, list[Span]] = {}
    for span in spans:
        by_stripe.setdefault(span.stripe, []).append(span)
    found: dict[Span, list[Bytes]] = {}
    for some in by_stripe.values():
        for first in range(0, len(some), _SPANS_AT_ONCE):
            found |= await _read(files, some[first : first + _SPANS_AT_ONCE], cause, unreadable)
            await trio.lowlevel.checkpoint()
    if not found:
        return Outcome(0, unreadable)
    ordered = sorted(found)
    if any(sum(map(len, found[span])) != span.length for span in ordered):
        # Every later span would be mapped to the wrong bytes, under sound checksums.
        raise RuntimeError("a span was read with the wrong length, so nothing was moved")
    payload = Payload([part for span in ordered for part in found[span]])
    stripe = await store.writer.write(store.writer.take_id(), payload, place, cause)
    with store.table.pinned(stripe.id):
        _carry_cached(store.cache, stripe.id, payload, ordered)
        return Outcome(await _switch(files, stripe, ordered), unreadable)
