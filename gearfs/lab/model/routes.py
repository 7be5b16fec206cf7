"""Which disks a request reaches. The daemon's placement and planner decide, here in bulk."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gearfs.coding import planner
from gearfs.coding.code import mask_of, slots_of
from gearfs.errors import GearfsError
from gearfs.lab.model.commits import COMMIT_ACCESSES, STRIPE_BYTES
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.traces.records import CACHED, Flags, Floats, Integers, ranks, scramble
from gearfs.store import placement
from gearfs.store.placement import Conditions, Placement
from gearfs.store.stripe import Tier

_ROOM_BYTES = 1 << 60
# In the dense code, a file lies on one disk however large it is.
_LANE_BYTES = 1 << 54


class Reads(NamedTuple):
    """One entry for each read of a disk."""

    piece: Integers
    disk: Integers
    size: Integers
    seconds: Floats


class Written(NamedTuple):
    """What a stripe costs, in seconds by disk."""

    staged: bool
    now: dict[int, float]
    """For the disks that its commit waits for."""
    dirty: dict[int, float]
    sizes: dict[int, int]


class _Table:
    """For each chunk of a code, the disks that the planner reads."""

    def __init__(self, placed: Placement, serving: frozenset[int], in_lanes: bool) -> None:
        code, self.chunk_bytes = placed.code, _LANE_BYTES if in_lanes else placed.chunk_bytes
        ready = mask_of(slot for slot, disk in enumerate(placed.disks) if disk in serving)
        asleep = tuple(slots_of(code.all_slots & ~ready))
        rows = []
        for chunk in range(code.chunks):
            woken = planner.smallest_wake(code, (chunk,), ready, asleep, code.chunks) or ()
            equation = planner.equation(code, chunk, ready | mask_of(woken), code.chunks) or ()
            rows.append([placed.disks[code.symbols[symbol].slot] for symbol, _ in equation])
        self.counts = np.array([len(row) for row in rows])
        self.firsts = np.cumsum(self.counts) - self.counts
        self.disks = np.array([disk for row in rows for disk in row])
        last: dict[int, int] = {}
        gaps = []
        for chunk, row in enumerate(rows * 2):
            gaps += [chunk - last.get(disk, chunk) for disk in row]
            last.update(dict.fromkeys(row, chunk))
        self.gaps = np.array(gaps[len(self.disks) :])
        """How many chunks back the same disk was read. If the piece covers that, no seek is due."""

    def reads(self, block: Block) -> tuple[Integers, Integers, Integers, Flags]:
        chunk_bytes, period = self.chunk_bytes, len(self.counts)
        low = (scramble(block.key) % np.uint64(period * chunk_bytes)).astype(np.int64)
        low += block.offset
        high, first = low + block.size, low // chunk_bytes
        piece, within = ranks((high - 1) // chunk_bytes - first + 1)
        chunk = first[piece] + within
        edge = chunk * chunk_bytes
        size = np.minimum(high[piece], edge + chunk_bytes) - np.maximum(low[piece], edge)
        chunk %= period
        entry = self.firsts[chunk]
        if len(self.disks) > period:
            owner, term = ranks(self.counts[chunk])
            piece, within, size = piece[owner], within[owner], size[owner]
            entry = entry[owner] + term
        # A piece that takes up where the one before it ended finds the heads in place.
        follows = np.append(False, (block.key[1:] == block.key[:-1]) & (low[1:] == high[:-1]))
        return piece, self.disks[entry], size, follows[piece] | (self.gaps[entry] <= within)


class Router:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        shape = self._shape = scenario.shape
        self._members = frozenset(shape.members)
        everywhere = self._conditions(self._members, self._members)
        self._hot = [
            self._placed(placement.place_hot(shape, everywhere, 0, STRIPE_BYTES, index))
            for index in range(shape.homes)
        ]
        cold_groups = shape.groups if shape.hot else shape.groups[shape.hot_groups :]
        self._cold = [
            self._placed(
                placement.place_cold(
                    shape, self._conditions(self._members, frozenset(group)), 0, STRIPE_BYTES
                )
            )
            for group in cold_groups or shape.groups
        ]
        self._tables: dict[frozenset[int], list[_Table]] = {}
        profiles = [scenario.profile_of(disk) for disk in range(len(self._members))]
        self._seek_seconds = np.array([p.service_seconds(0, False) for p in profiles])
        self._byte_seconds = np.array([p.service_seconds(1, True) for p in profiles])
        self._written = functools.lru_cache(maxsize=1 << 14)(self._place)

    @staticmethod
    def _placed(placed: Placement | None) -> Placement:
        if placed is None:
            raise GearfsError("the modelled pool has no place for a stripe")
        return placed

    def _conditions(self, awake: frozenset[int], roomy: frozenset[int]) -> Conditions:
        room = {disk: _ROOM_BYTES * (disk in roomy) for disk in self._members}
        return Conditions(self._members, awake, awake, room, dict.fromkeys(room, _ROOM_BYTES))

    def _parts(self, block: Block, gear: int) -> Iterator[tuple[_Table, Integers]]:
        serving = self._scenario.gears[gear] | set(self._shape.hot)
        if serving not in self._tables:
            self._tables[serving] = [_Table(placed, serving, False) for placed in self._hot] + [
                _Table(placed, serving, self._shape.recipe.dense) for placed in self._cold
            ]
        home = np.zeros(len(block.key), np.int64)
        if len(self._hot) > 1 or self._scenario.hot_share < 1:
            luck = scramble(~block.key)
            turn = (luck % np.uint64(len(self._hot) * len(self._cold))).astype(np.int64)
            home = np.where(
                block.cold, len(self._hot) + turn % len(self._cold), turn % len(self._hot)
            )
        home[block.write | (block.via == CACHED)] = -1
        for index, table in enumerate(self._tables[serving]):
            if len(pieces := np.flatnonzero(home == index)):
                yield table, pieces

    def reads(self, block: Block, gear: int) -> Reads:
        """In the order of the block's pieces."""
        parts = []
        for table, pieces in self._parts(block, gear):
            whole = len(pieces) == len(block.key)
            piece, disk, size, sequential = table.reads(block if whole else block.pick(pieces))
            seconds = size * self._byte_seconds[disk] + ~sequential * self._seek_seconds[disk]
            parts.append(Reads(piece if whole else pieces[piece], disk, size, seconds))
        if len(parts) == 1:
            return parts[0]
        none = np.zeros(0, np.int64)
        parts.append(Reads(none, none, none, np.zeros(0)))
        joined = Reads._make(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(joined.piece, kind="stable")
        return Reads._make(column[order] for column in joined)

    def written(self, awake: frozenset[int], stripe_id: int, length: int) -> Written:
        # Rounding the length to within 3% lets a day's stripes share a few hundred placements.
        shift = max(length.bit_length() - 5, 0)
        rounded = (length + (1 << shift >> 1)) >> shift << shift
        return self._written(awake, stripe_id % self._shape.layout.code.chunks, rounded)

    def _place(self, awake: frozenset[int], stripe_id: int, length: int) -> Written:
        awake |= set(self._shape.hot)
        conditions = self._conditions(awake, self._members)
        placed = self._placed(placement.place_new(self._shape, conditions, stripe_id, length))
        sizes = {disk: size for disk, size in placed.sizes(length).items() if size}
        reached = awake | {placed.disks[slot] for slot in slots_of(placed.needed)}
        costs = {
            disk: float(self._seek_seconds[disk] + size * self._byte_seconds[disk])
            for disk, size in sizes.items()
        }
        now = {disk: costs.pop(disk) for disk in sizes if disk in reached}
        for count, disk in enumerate(now):
            # The journal has one copy more than the tolerance.
            accesses = COMMIT_ACCESSES - 1 - (count > self._shape.tolerance)
            now[disk] += accesses * float(self._seek_seconds[disk])
        return Written(placed.tier is Tier.STAGED, now, costs, sizes)

    def demoted(self, length: int) -> dict[int, float]:
        """The seconds by disk that it takes to write so much data cold."""
        sizes = self._cold[-1].sizes(STRIPE_BYTES).items()
        share = length / STRIPE_BYTES
        return {
            disk: float(share * size * self._byte_seconds[disk]) for disk, size in sizes if size
        }
