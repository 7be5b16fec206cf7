"""Writes a batch of files into the pool, still without names, and proves the copies."""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import trio

from gearfs.admin.adoption.branches import Item
from gearfs.admin.adoption.originals import LeftError, Original
from gearfs.admin.uncache import uncache
from gearfs.coding.code import slots_of
from gearfs.coding.planner import tolerance
from gearfs.disks.array import Cause
from gearfs.errors import GearfsError, describe
from gearfs.files.extents import segments_of
from gearfs.files.ranges import Ranges
from gearfs.files.rewrite import Span, total_bytes
from gearfs.pool.jobs.lanes import Row, rows_of
from gearfs.pool.jobs.work import Work
from gearfs.store.inspection import inspect
from gearfs.store.payload import Payload
from gearfs.store.placement import Conditions, Placement
from gearfs.store.stripe import Stripe

_CAUSE = Cause("gearfs adopt")


@dataclass
class Copy:
    item: Item
    original: Original
    number: int
    is_new: bool
    """False if the pool had the file already."""
    problem: str | None = None

    @contextmanager
    def trying(self) -> Iterator[None]:
        try:
            yield
        except (OSError, LeftError) as error:
            self.problem = self.problem or describe(error)

    def expect_same(self, is_same: bool) -> None:
        if not is_same:
            self.original.check_unchanged()
            raise LeftError(
                "it reads differently each time; check its disk, and the memory"
                if self.is_new
                else "the pool has a different file of that name"
            )


def _cut(spans: list[Span], sizes: Iterable[int]) -> Iterator[list[Span]]:
    """What exceeds the sizes goes with the last, since a file may have grown."""
    rest = spans[::-1]
    for size in list(sizes)[:-1]:
        part = []
        while rest and size:
            span = rest.pop()
            part.append(span.part(0, length := min(size, span.length)))
            rest += [span.part(length, span.length - length)] * (length < span.length)
            size -= length
        yield part
    yield rest[::-1]


class Copier:
    def __init__(self, work: Work, copies: Sequence[Copy], advance: Callable[[int], None]) -> None:
        self._work = work
        self._core = work.core
        self._copies = {copy.number: copy for copy in copies}
        self._advance = advance
        self._turns = defaultdict[int, trio.Lock](trio.Lock)

    async def _on_branches(self, spans: Iterable[Span], act: Callable[[Copy, Span], None]) -> None:
        """The branches work side by side, and each on one run at a time."""
        by_branch = defaultdict[int, list[Span]](list)
        for span in spans:
            by_branch[self._copies[span.inode].item.sources[0].branch].append(span)

        def act_on_all(some: list[Span]) -> None:
            for span in some:
                if not (copy := self._copies[span.inode]).problem:
                    with copy.trying():
                        act(copy, span)

        async def take_turn(branch: int) -> None:
            async with self._turns[branch]:
                await trio.to_thread.run_sync(act_on_all, by_branch[branch])

        async with trio.open_nursery() as nursery:
            for branch in by_branch:
                nursery.start_soon(take_turn, branch)

    async def _write_row(self, row: Row) -> None:
        (spans, place), store, files, found = row, self._core.store, self._core.files, {}

        def read(copy: Copy, span: Span) -> None:
            found[span] = copy.original.read(span.offset, span.length)

        def place_beside_journal(now: Conditions, stripe_id: int, length: int) -> Placement | None:
            return place(dataclasses.replace(now, room=store.space.room()), stripe_id, length)

        await self._on_branches(spans, read)
        # What could not be read keeps its place, so that the other files keep their disks.
        payload = Payload([found.get(span) or bytes(span.length) for span in spans])
        stripe_id = store.writer.take_id()
        stripe = await store.writer.write(stripe_id, payload, place_beside_journal, _CAUSE)
        owners = [(s.inode, index) for s in spans for index in segments_of(s.offset, s.length)]
        store.table.add(stripe._replace(live_bytes=payload.length), owners)
        places = itertools.accumulate((span.length for span in spans), initial=0)
        for span, at in zip(spans, places, strict=False):
            files.extents.put(
                files.inodes.get(span.inode), (span.offset, span.length, stripe_id, at)
            )
        self._advance(payload.length)

    async def write(self, parts: Sequence[tuple[Placement, int]]) -> None:
        new = (copy for copy in self._copies.values() if copy.is_new and not copy.problem)
        spans = [Span(c.number, at, end - at, 0, at) for c in new for at, end in c.original.data]
        core, rows = self._core, list[Row]()
        places = [placement if core.shape.recipe.dense else None for placement, _ in parts]
        for fixed, some in zip(places or [None], _cut(spans, (s for _, s in parts)), strict=True):
            rows += rows_of(core, some, fixed) if some else ()
        await self._work.steps.overlap(rows, self._write_row, lambda row: total_bytes(row[0]))

    async def _read_back(self, stripe: Stripe) -> Payload:
        """Every shard is read and checked against the others, parity included."""
        geometry, store = stripe.geometry, self._core.store
        unsound, comparison, is_complete = await inspect(store, stripe, slots_of(stripe.present))
        survives = tolerance(geometry.code, geometry.code.all_slots & ~stripe.dirty)
        if faulty := [*unsound, *comparison.wrong]:
            raise GearfsError(
                f"a shard on {store.array.gates[stripe.disks[faulty[0]]].path} read back wrong.\n"
                "Check that disk and the memory, run gearfs scrub, and run this again"
            )
        if not (is_complete and comparison.is_complete and survives >= store.shape.tolerance):
            raise GearfsError("a copy lacks its full protection; see gearfs status")
        return Payload([comparison.chunks(chunk) or b"" for chunk in range(geometry.chunks)])

    async def _verify_stripe(self, spans: list[Span]) -> None:
        payload = await self._read_back(self._core.store.table.get(spans[0].stripe))

        def compare(copy: Copy, span: Span) -> None:
            data = b"".join(payload.parts(span.place, span.length))
            copy.expect_same(len(data) == span.length and copy.original.has(span.offset, data))

        await self._on_branches(spans, compare)
        self._advance(total_bytes(spans))

    async def verify(self) -> None:
        """Commits, and compares what the disks then hold with the originals."""
        core, by_stripe = self._core, defaultdict[int, list[Span]](list)
        await uncache(core, list(self._copies))
        for number, copy in self._copies.items():
            holes = Ranges()
            for start, end in itertools.chain(*copy.original.spans.values()):
                holes.add(start, end)
            for extent in (
                () if copy.problem else core.files.extents.everything(core.files.inodes.get(number))
            ):
                by_stripe[extent[2]].append(Span(number, *extent))
                holes.remove(extent[0], extent[0] + extent[1])
            if holes and not copy.problem:
                spans = holes.within(0, copy.original.status.st_size)
                with copy.trying():
                    check = functools.partial(copy.original.has_zeros, spans)
                    copy.expect_same(await trio.to_thread.run_sync(check))

        def weigh(spans: list[Span]) -> int:
            return 2 * core.store.table.get(spans[0].stripe).length

        ordered = (by_stripe[stripe_id] for stripe_id in sorted(by_stripe))
        await self._work.steps.overlap(ordered, self._verify_stripe, weigh)
