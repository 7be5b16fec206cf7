"""Chooses a new stripe's code and disks. Pure: the simulator uses it too."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gearfs.coding import patterns
from gearfs.coding.code import Code
from gearfs.store.geometry import BLOCK_BYTES, geometry_of
from gearfs.store.shape import Home, Shape, striped_home
from gearfs.store.stripe import Tier

_STAGING_SHARDS = 8
_SMALL_WRITE_BYTES = 256 * BLOCK_BYTES
_CHUNK_STEP_BYTES = 512
_MIN_RUN_BYTES = 16 * BLOCK_BYTES


@dataclass(frozen=True)
class Conditions:
    healthy: frozenset[int]
    awake: frozenset[int]
    serving: frozenset[int]
    room: Mapping[int, int]
    """The bytes that new shards may take on each disk."""
    potential: Mapping[int, int]
    """The room that each disk would have if all but its cold data were gone."""
    reserve: Mapping[int, int] = field(default_factory=dict)
    """The part of the room that new data should leave, so a full pool can still be repacked."""
    hot_margin: Mapping[int, int] = field(default_factory=dict)
    """The room that hot data must leave, so that moving it out stays possible."""
    shard_bytes: int = 0
    """The size of a full shard, which is the unit of the smaller allowances."""
    staged: Mapping[int, int] = field(default_factory=dict)
    """The staged bytes that each buffer holds."""
    turn: int = 0
    buffer_tolerance: int | None = None
    """What the user accepts for buffered data, if that is less than the pool's."""


class Placement(NamedTuple):
    tier: Tier
    code: Code
    start: int
    chunk_bytes: int
    disks: tuple[int, ...]
    needed: int
    """The slots that must be written before the commit. The rest may be left dirty."""

    def sizes(self, length: int) -> dict[int, int]:
        geometry = geometry_of(self.code, self.start, self.chunk_bytes, length)
        return {disk: geometry.disk_bytes(slot) for slot, disk in enumerate(self.disks)}


def even_chunk(length: int, chunks: int) -> int:
    """The chunk size that cuts a stripe into so many. A tiny stripe stays on few disks instead."""
    return max(BLOCK_BYTES, -(-length // (chunks * _CHUNK_STEP_BYTES)) * _CHUNK_STEP_BYTES)


def _at(home: Home, tier: Tier, stripe_id: int, length: int) -> Placement:
    layout, nominal = home.layout, home.layout.recipe.chunk
    if length >= max(layout.code.chunks * nominal, _MIN_RUN_BYTES * layout.disks):
        # One lap of the code, so that each disk has one long run, and few files are cut.
        code, chunk_bytes = layout.code.in_runs, even_chunk(length, layout.code.chunks)
        return Placement(tier, code, 0, chunk_bytes, home.disks, layout.write_slots)
    # A short stripe takes smaller chunks, since a partly filled row costs a whole parity. With
    # no parity to save, that would only spread it over more disks, and keep them awake.
    rows = -(-length // (layout.lanes * nominal))
    even = even_chunk(length, rows * layout.lanes)
    chunk_bytes = min(nominal, even) if any(layout.code.rows) else nominal
    start = layout.start_of(stripe_id)
    return Placement(tier, layout.code, start, chunk_bytes, home.disks, layout.write_slots)


def _first_that_fits(
    placements: Iterable[Placement], conditions: Conditions, length: int, margin: bool = True
) -> Placement | None:
    for placement in placements:
        keep = conditions.hot_margin if margin and placement.tier is Tier.HOT else {}
        sizes = placement.sizes(length).items()
        # Staged data must leave its home the room to take it.
        spare = _STAGING_SHARDS * conditions.shard_bytes * (placement.tier is Tier.STAGED)
        if all(size + spare + keep.get(n, 0) <= conditions.room[n] for n, size in sizes if size):
            return placement
    return None


def _on_buffers(
    shape: Shape, conditions: Conditions, stripe_id: int, length: int
) -> Iterator[Placement]:
    """DARAW's choice: the buffers that already hold staged data, and else the least loaded."""
    healthy, room = conditions.healthy, conditions.room
    buffers = [number for number in shape.buffers if number in healthy]
    tolerance = shape.tolerance
    if conditions.buffer_tolerance is not None:
        tolerance = min(tolerance, conditions.buffer_tolerance)
    data = [number for number in shape.data_disks if number in healthy]
    data.sort(key=lambda number: number not in conditions.awake)
    holding = sorted(buffers, key=lambda n: (not conditions.staged.get(n), -room[n]))
    for order in (holding, sorted(buffers, key=lambda n: -room[n])) if buffers else ():
        # With too few buffers, a data disk takes the missing copy.
        disks = (*order, *data)[: tolerance + 1]
        if len(disks) > tolerance:
            yield _at(
                striped_home(disks, tolerance, shape.recipe.chunk), Tier.STAGED, stripe_id, length
            )


def _staged(
    shape: Shape, home: Home, conditions: Conditions, stripe_id: int, length: int
) -> Iterator[Placement]:
    """Protected places for a write whose home is asleep."""
    if groups := home.layout.write_groups:
        group = groups[conditions.turn % len(groups)]
        if home.numbers(group.slots) <= conditions.serving:
            chunk_bytes = home.layout.recipe.chunk
            yield Placement(Tier.STAGED, group.code, 0, chunk_bytes, home.disks, group.slots)
    yield from _on_buffers(shape, conditions, stripe_id, length)
    spinning = tuple(number for number in home.disks if number in conditions.serving)
    is_wide = home.layout.write_slots.bit_count() > shape.tolerance + 1
    if not spinning and is_wide and length <= _SMALL_WRITE_BYTES:
        # In park, these are the disks that the journal wakes anyway.
        spinning = home.disks[: shape.tolerance + 1]
    if len(spinning) > shape.tolerance:
        yield _at(
            striped_home(spinning, shape.tolerance, shape.recipe.chunk),
            Tier.STAGED,
            stripe_id,
            length,
        )


def place_hot(
    shape: Shape, conditions: Conditions, stripe_id: int, length: int, index: int = 0
) -> Placement | None:
    """Places data that a background job moves home. The job has seen to the margin."""
    home = shape.home(index, conditions.healthy)
    candidates = [_at(home, Tier.HOT, stripe_id, length)] if home else []
    return _first_that_fits(candidates, conditions, length, margin=False)


def _dense_sets(shape: Shape, disks: Sequence[int], conditions: Conditions) -> Iterator[list[int]]:
    """Sets of disks for a dense stripe, best first.

    With p parities, all but the p largest disks can fill with data, provided that every stripe
    includes the disks that have the most left. The smaller ones are spared for hot data until the
    others have come down to them.
    """
    potential = conditions.potential
    by_potential = sorted((potential[number] for number in disks), reverse=True)
    level = by_potential[min(shape.tolerance, len(disks) - 1)]
    # A disk that is nearly level is taken too: that wastes nothing, and keeps the stripes wide.
    level -= max(level // 8, 3 * conditions.shard_bytes // 2)
    yield [number for number in disks if potential[number] >= level]
    by_room = sorted(disks, key=lambda number: -conditions.room[number])
    for width in range(len(disks), min(shape.tolerance, len(disks) - 1), -1):
        yield [number for number in disks if number in by_room[:width]]


def _roomy_first(disks: Sequence[int], chunks: int, conditions: Conditions) -> list[int]:
    """A stripe's last chunks may be short or empty. A disk that has far more room than the others
    must take a whole one, or the room that is left in the end is on that disk alone."""
    potential = conditions.potential
    level = sorted(potential[number] for number in disks)[chunks - 1]
    roomy = level + max(level // 8, 3 * conditions.shard_bytes // 2)
    return [*sorted(disks[:chunks], key=lambda n: potential[n] <= roomy), *disks[chunks:]]


def _cold(
    shape: Shape, conditions: Conditions, stripe_id: int, length: int, lane_bytes: int
) -> Iterator[Placement]:
    homes = [shape.group_home(index, conditions.healthy) for index in range(len(shape.groups))]
    # The last groups fill first, since the first ones are hot. A weakened group is the last resort.
    order = sorted(filter(None, reversed(homes)), key=lambda home: -home.layout.tolerance)
    for home in order:
        if not shape.recipe.dense:
            placement = _at(home, Tier.COLD, stripe_id, length)
            yield placement._replace(needed=placement.code.all_slots)
            continue
        parity = min(shape.tolerance, len(home.disks) - 1)
        for disks in _dense_sets(shape, home.disks, conditions):
            # One chunk on each disk, with parity on the last: those are the ones that sleep most.
            code = patterns.dedicated(len(disks), parity)
            even = even_chunk(length, code.chunks)
            disks = _roomy_first(disks, code.chunks, conditions)
            yield Placement(Tier.COLD, code, 0, max(even, lane_bytes), tuple(disks), code.all_slots)


def place_cold(
    shape: Shape, conditions: Conditions, stripe_id: int, length: int, lane_bytes: int = 0
) -> Placement | None:
    """`lane_bytes` is the run that the caller has lined up for each data disk."""
    for lane in dict.fromkeys((lane_bytes, 0)):
        candidates = _cold(shape, conditions, stripe_id, length, lane)
        if placement := _first_that_fits(candidates, conditions, length):
            return placement
    return None


def place_on(
    fixed: Placement, lane_bytes: int, conditions: Conditions, length: int
) -> Placement | None:
    """Places a dense stripe on the same disks as another, so that each lane stays on its disk."""
    chunk_bytes = max(even_chunk(length, fixed.code.chunks), lane_bytes)
    return _first_that_fits([fixed._replace(chunk_bytes=chunk_bytes)], conditions, length)


def place_new(
    shape: Shape, conditions: Conditions, stripe_id: int, length: int
) -> Placement | None:
    """Places users' writes: at home if it is awake, else staged; dense if home is full."""
    home = shape.home(0, conditions.healthy)
    places = [_at(home, Tier.HOT, stripe_id, length)] if home else []
    if home and not home.numbers(places[0].needed) <= conditions.awake:
        places[:0] = _staged(shape, home, conditions, stripe_id, length)
    spare = {n: size - conditions.reserve.get(n, 0) for n, size in conditions.room.items()}
    for now in dataclasses.replace(conditions, room=spare), conditions:
        placement = _first_that_fits(places, now, length) or place_cold(
            shape, now, stripe_id, length
        )
        if placement:
            return placement
    return place_hot(shape, conditions, stripe_id, length)
