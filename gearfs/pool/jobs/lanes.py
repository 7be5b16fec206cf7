"""Lays data out in the dense code, so that each large file lies on one disk, or on two.

In file order, a batch is cut into one *lane* for each data disk. Each stripe takes the next piece
of every lane, so a lane stays on its disk. A file no longer than a lane is cut once at most.
One that lacks the company for that *waits*, in a narrower code that takes more room.
"""

import functools
import itertools
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Set

import trio

from gearfs.coding import patterns
from gearfs.files.rewrite import Span, in_runs, live_spans, total_bytes
from gearfs.pool.core import Core
from gearfs.store.placement import Conditions, Placement, even_chunk, place_cold, place_on
from gearfs.store.stripe import Tier
from gearfs.store.writer import Place
from gearfs.text.units import GIB

_LARGE_SHARDS = 8
# A file that is larger still is no film, and is not worth moving in one go.
_MAX_LARGE_BYTES = 256 * GIB
_GROWING_SECONDS = 600
_PAUSE_EVERY = 64

Row = tuple[list[Span], Place]
"""The spans of one new stripe, and where it goes."""
Files = dict[int, list[Span]]


def is_large(core: Core, number: int) -> bool:
    inode, least = core.files.inodes.find(number), _LARGE_SHARDS * core.store.space.shard_bytes
    return inode is not None and least <= inode.size <= _MAX_LARGE_BYTES


def cold_sample(core: Core) -> Placement | None:
    """Where a full cold stripe would go now."""
    store = core.store
    return place_cold(store.shape, store.writer.conditions(), 0, store.space.shard_bytes)


def bytes_until_wider(core: Core, sample: Placement) -> float:
    """The data that brings the sample's disks down to the level of a smaller one that it spares.

    Narrow stripes past that point would use up the largest disks, which every stripe needs.
    """
    shape, potential = core.shape, core.store.space.potential()
    group = shape.group_of(sample.disks[0])
    spared = max((potential[n] for n in group if n not in sample.disks), default=0)
    if not shape.recipe.dense or spared <= 0:
        return math.inf
    level = sorted(potential[n] for n in sample.disks)[sample.code.chunks - 1]
    return (level - spared) * sample.code.chunks


def is_crowded(core: Core) -> bool:
    """Whether the room that waiting takes is needed."""
    space, totals = core.store.space, core.store.table.totals
    disks = {n for family in totals.families if family.tier == Tier.WAITING for n in family.disks}
    if not disks:
        return False
    room = space.room()
    is_tight = any(room.get(number, 0) < 2 * space.working_bytes for number in disks)
    return is_tight or space.available_bytes() < totals.tier(Tier.WAITING).live_bytes // 2


def rows_of(core: Core, spans: Iterable[Span], fixed: Placement | None = None) -> list[Row]:
    """Each stripe goes to the disks of `fixed` while they have room."""
    shape, ordered = core.shape, sorted(spans)
    sample = fixed or cold_sample(core)
    lanes = sample.code.chunks if sample and shape.recipe.dense else 1
    lane_bytes = even_chunk(total_bytes(ordered), lanes)
    full_bytes = core.store.space.stripe_bytes(lanes if shape.recipe.dense else shape.layout.lanes)
    # Equal pieces, so that the batch does not end in a tiny stripe.
    piece_bytes = even_chunk(lane_bytes, -(-lane_bytes * lanes // full_bytes))

    def place(run_bytes: int, now: Conditions, stripe_id: int, length: int) -> Placement | None:
        placement = place_on(fixed, run_bytes, now, length) if fixed else None
        if placement is None:
            placement = place_cold(shape, now, stripe_id, length, run_bytes)
            if placement and shape.recipe.dense and placement.code.chunks > lanes:
                # Kept to its few lanes, the row would spend a parity on too little data.
                return place_cold(shape, now, stripe_id, length)
        return placement

    pieces = (in_runs(_as_stored(core, lane), piece_bytes) for lane in in_runs(ordered, lane_bytes))
    return [
        ([span for piece in row for span in piece], functools.partial(place, total_bytes(row[0])))
        for row in itertools.zip_longest(*pieces, fillvalue=list[Span]())
    ]


def _as_stored(core: Core, lane: list[Span]) -> list[Span]:
    """A waiting stripe holds pieces from all along its file. Taken together, they free it."""

    def place(span: Span) -> tuple[int, int]:
        stripe = core.store.table.find(span.stripe)
        return span.inode, span.stripe if stripe and stripe.tier is Tier.WAITING else 1 << 64

    return sorted(lane, key=place) if core.store.table.totals.tier(Tier.WAITING).stripes else lane


def _by_file(spans: Iterable[Span]) -> Files:
    files = defaultdict[int, list[Span]](list)
    for span in spans:
        files[span.inode].append(span)
    return dict(files)


def _spans(files: Files) -> list[Span]:
    return [span for spans in files.values() for span in spans]


async def _waiting_spans(core: Core, lost: Set[int]) -> list[Span]:
    spans: list[Span] = []
    for count, stripe in enumerate(core.store.table.of_tier(Tier.WAITING)):
        spans += () if stripe.id in lost else live_spans(core.files, stripe.id)
        if not count % _PAUSE_EVERY:
            await trio.lowlevel.checkpoint()
    return spans


class _Planner:
    def __init__(self, core: Core, wide: Placement, waiting: Files) -> None:
        self._core = core
        self._wide = wide
        self._waiting = waiting
        self._room = core.store.space.room()
        self._spare_bytes = core.store.space.available_bytes()
        self._spare_bytes -= total_bytes(_spans(waiting)) // 2
        self.rows: list[Row] = []

    def _is_growing(self, number: int) -> bool:
        files = self._core.files
        inode = files.inodes.find(number) if files.is_open(number) else None
        is_fresh = inode is not None and time.time() - inode.mtime_ns / 1e9 < _GROWING_SECONDS
        return is_fresh and is_large(self._core, number)

    def _lanes(self, files: Files) -> int:
        """The most that leave every large file on two."""
        sizes = {number: total_bytes(spans) for number, spans in files.items()}
        largest = max((s for n, s in sizes.items() if is_large(self._core, n)), default=1)
        return min(max(2, sum(sizes.values()) // largest), self._wide.code.chunks)

    def _wait(self, files: Files) -> bool:
        """Plans a narrow move, on the disks of a file's earlier parts or else on the roomiest."""
        core, spans, parity = self._core, _spans(files), self._core.shape.tolerance
        total, margins = total_bytes(spans), core.store.space.hot_margin()
        group = core.shape.group_of(self._wide.disks[0])
        roomiest = sorted(group, key=self._room.__getitem__, reverse=True)
        widths = range(min(self._lanes(files), self._wide.code.chunks - 1), 1, -1)
        choices = [tuple(n for n in group if n in roomiest[: w + parity]) for w in widths]
        earlier = (self._waiting[number][-1].stripe for number in files.keys() & self._waiting)
        for stripe in filter(None, map(core.store.table.find, earlier)):
            if len(files) == 1 and set(stripe.disks) <= set(group):
                choices.insert(0, stripe.disks)
        for disks in choices if total <= 2 * self._spare_bytes else ():
            lane_bytes, kept = total // (len(disks) - parity), 2 * core.store.space.working_bytes
            if all(self._room[n] - lane_bytes >= kept + margins.get(n, 0) for n in disks):
                code = patterns.dedicated(len(disks), parity)
                fixed = Placement(Tier.WAITING, code, 0, 0, disks, code.all_slots)
                self.rows += rows_of(core, spans, fixed)
                self._room |= {number: self._room[number] - lane_bytes for number in disks}
                self._spare_bytes -= total // 2
                return True
        return False

    def _fits_wide(self, files: Files) -> bool:
        """It counts on the room that the move frees as it goes."""
        room, moved = Counter(self._room), Counter[int]()
        for span in _spans(files):
            moved[span.stripe] += span.length
        for stripe in filter(None, map(self._core.store.table.find, moved)):
            if moved[stripe.id] >= stripe.live_bytes:
                room.update(dict(stripe.shards(stripe.present | stripe.dirty)))
        needed = moved.total() // self._wide.code.chunks + self._core.store.space.working_bytes
        return all(room[number] >= needed for number in self._wide.disks)

    def _with_company(self, batch: Files) -> Iterable[Files]:
        """The batch with the files that wait, and then with ever fewer of the largest."""
        own = {number: [*spans, *self._waiting.get(number, ())] for number, spans in batch.items()}
        others = [n for n in self._waiting if n not in batch and not self._is_growing(n)]
        others.sort(key=lambda number: total_bytes(self._waiting[number]))
        large = sum(is_large(self._core, number) for number in others)
        for count in range(len(others), len(others) - min(large, 16) - 1, -1):
            yield own | {number: self._waiting[number] for number in others[:count]}

    def _go_wide(self, files: Files) -> None:
        has_large = any(is_large(self._core, number) for number in files)
        is_brief = total_bytes(spans := _spans(files)) <= bytes_until_wider(self._core, self._wide)
        fixed = self._wide if has_large and is_brief and self._fits_wide(files) else None
        self.rows += rows_of(self._core, spans, fixed)

    def plan(self, batch: Files) -> None:
        def wait_apart(numbers: Iterable[int]) -> None:
            for number in list(numbers):
                if self._wait({number: batch[number]}):
                    del batch[number]

        width = self._wide.code.chunks
        wait_apart(filter(self._is_growing, batch))
        for files in self._with_company(batch) if batch else ():
            if self._lanes(files) == width and self._fits_wide(files):
                return self._go_wide(files)
        wait_apart(n for n in batch if n in self._waiting and is_large(self._core, n))
        if not batch or (self._lanes(batch) < width and self._wait(batch)):
            return None
        # With no room to wait in, the more company there is, the fewer disks a file is cut over.
        crowd = next(iter(self._with_company(batch)))
        is_needed = self._lanes(batch) < width and self._fits_wide(crowd)
        return self._go_wide(crowd if is_needed else batch)


async def plan_cold(core: Core, spans: list[Span], lost: Set[int]) -> list[Row]:
    """It may add files that have been waiting."""
    wide = cold_sample(core)
    if not (wide and core.shape.recipe.dense and core.is_whole and wide.code.chunks > 2):
        return rows_of(core, spans)
    moving = {span.stripe for span in spans}
    waiting = [span for span in await _waiting_spans(core, lost) if span.stripe not in moving]
    planner = _Planner(core, wide, _by_file(waiting))
    planner.plan(_by_file(spans))
    return planner.rows
