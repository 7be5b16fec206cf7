"""The rewrite job: packs live extents into a new stripe under a chosen code.

It lives here, above the store, because it ends by changing files' maps. The new stripe is durable
before any map points to it, and a range that a user changed in the meantime is left alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.files.extents import segments_of
from gearfs.files.files import Files
from gearfs.store.payload import Payload
from gearfs.store.reader import UnreadableError
from gearfs.store.store import Address
from gearfs.store.writer import Place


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
            extents = files.extents.segment(inode, index)
            yield from [Span(number, *extent) for extent in extents if extent[2] == stripe_id]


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


async def _read(
    files: Files, spans: Sequence[Span], cause: Cause, unreadable: list[Span]
) -> list[tuple[Span, list[Bytes]]]:
    spans = [now for span in spans for now in _still_there(files, span)]
    try:
        parts = await files.store.read([span.address for span in spans], cause)
    except UnreadableError:
        if len(spans) <= 1:
            unreadable += spans
            return []
        halves = spans[: len(spans) // 2], spans[len(spans) // 2 :]
        return [pair for half in halves for pair in await _read(files, half, cause, unreadable)]
    return list(zip(spans, parts, strict=True))


async def rewrite(files: Files, spans: Sequence[Span], place: Place, cause: Cause) -> Outcome:
    """Writes the spans, in order, as one stripe. Those that cannot be read stay where they are."""
    store, unreadable = files.store, list[Span]()
    pairs = await _read(files, spans, cause, unreadable)
    if not pairs:
        return Outcome(0, unreadable)
    payload = Payload([part for _, parts in pairs for part in parts])
    stripe = await store.writer.write(store.writer.take_id(), payload, place, cause)
    moves, at = [], 0
    for span, _ in pairs:
        moves += [(now, at + now.offset - span.offset) for now in _still_there(files, span)]
        at += span.length
    moved = sum(span.length for span, _ in moves)
    owners = [(s.inode, index) for s, _ in moves for index in segments_of(s.offset, s.length)]
    store.table.add(stripe._replace(live_bytes=moved), owners)
    for span, at in moves:
        files.extents.put(files.inodes.get(span.inode), (span.offset, span.length, stripe.id, at))
    return Outcome(moved, unreadable)
