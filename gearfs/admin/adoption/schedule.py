"""Plays a whole adoption on paper: which files move when, and to which disks. Pure.

Each batch is taken from the branches with the least room, and is written over all the disks. So
the branches empty side by side, and the data can go straight into the dense code, once.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gearfs.admin.adoption.branches import Item
from gearfs.disks.profile import Profile
from gearfs.store.placement import Conditions, Placement, place_cold
from gearfs.store.shape import Shape

_BATCH_NAMES = 5000
_LEAST_LANE_SHARDS = 32
# For checksums, headers, padding and the members' own records.
_OVERHEAD_SHARE, _SHARD_OVERHEAD_BYTES = 0.003, 6 << 10
# A drive that reads and writes by turns gets this share of its speed.
_DRIVE_SHARE = 0.6
_SEEKS_PER_FILE = 3
_PROCESSOR_BYTES_PER_SECOND = 250e6


class Ground(NamedTuple):
    """What the move starts from."""

    shape: Shape
    branch_disks: Sequence[int]
    room: Mapping[int, int]
    """What shards may take on each disk."""
    filesystems: Mapping[int, int]
    shard_bytes: int
    profile: Profile


class Batch(NamedTuple):
    items: list[Item]
    parts: list[tuple[Placement, int]]
    """Where its bytes go, in order, and how many of them."""


@dataclass
class Schedule:
    room: dict[int, float]
    """At the end."""
    least_room: dict[int, float]
    batches: list[Batch] = field(default_factory=list)
    copied_bytes: int = 0
    written_bytes: float = 0.0
    seconds: float = 0.0
    emptied_after: dict[int, float] = field(default_factory=dict)
    """By branch, the seconds until its last file is protected."""
    stuck_at: Item | None = None
    """The first file that there is no room for."""


def _shares(placement: Placement) -> dict[int, float]:
    shares = ((n, placement.code.share(slot)) for slot, n in enumerate(placement.disks))
    return {number: share for number, share in shares if share}


class _Planner:
    def __init__(self, ground: Ground, items: Sequence[Item]) -> None:
        self._ground = ground
        self._cost = 1 + _OVERHEAD_SHARE + _SHARD_OVERHEAD_BYTES / ground.shard_bytes
        self._room: dict[int, float] = dict(ground.room)
        self._potential = dict(self._room)
        self._peers = {
            number: [n for n, other in ground.filesystems.items() if other == filesystem]
            for number, filesystem in ground.filesystems.items()
        }
        self._present = deque(item for item in items if item.is_in_pool)
        self._queues = {number: deque[Item]() for number in ground.branch_disks}
        for item in items:
            self._free(self._potential, item)
            if not item.is_in_pool:
                self._queues[ground.branch_disks[item.sources[0].branch]].append(item)
        self.schedule = Schedule(self._room, dict(self._room))

    def _add(self, sizes: dict[int, float], number: int, size: float) -> None:
        for peer in (peers := self._peers[number]):
            sizes[peer] += size / len(peers)

    def _free(self, sizes: dict[int, float], item: Item) -> None:
        for branch, size in item.frees:
            self._add(sizes, self._ground.branch_disks[branch], size)

    def _place(self) -> tuple[Placement, int] | None:
        """The pool's own choice, and how much data fits there."""
        shape, shard, disks = self._ground.shape, self._ground.shard_bytes, frozenset(self._room)
        room, potential = (
            {number: int(size) for number, size in sizes.items()}
            for sizes in (self._room, self._potential)
        )
        now = Conditions(disks, disks, disks, room, potential, shard_bytes=shard)
        if (placement := place_cold(shape, now, 0, shard)) is None:
            return None
        fits = min(room[number] / share for number, share in _shares(placement).items())
        return (placement, size) if (size := int(fits / self._cost)) > 0 else None

    def _choose(self) -> list[Item]:
        """Enough files for each to stay on one disk or two, if there is room for so many."""
        placement, limit = self._place() or (None, 0)
        lanes = min(placement.code.chunks, len(placement.disks)) if placement else 1
        largest = _LEAST_LANE_SHARDS * self._ground.shard_bytes
        room, chosen, size, names = dict(self._room), list[Item](), 0, 0
        while size < lanes * largest and names < _BATCH_NAMES:
            waiting = (number for number, queue in self._queues.items() if queue)
            if (number := min(waiting, key=room.__getitem__, default=None)) is None:
                break
            if chosen and size + self._queues[number][0].data_bytes > limit:
                break
            chosen.append(item := self._queues[number].popleft())
            self._free(room, item)
            size, names = size + item.data_bytes, names + len(item.sources)
            largest = max(largest, item.data_bytes)
        return sorted(chosen, key=lambda item: item.sources[0].branch)

    def _spread(self, size: int, moved: Counter[int]) -> list[tuple[Placement, int]] | None:
        parts = []
        while size:
            if (place := self._place()) is None:
                return None
            placement, part = place[0], min(place[1], size)
            for number, share in _shares(placement).items():
                taken = part * share * self._cost + _SHARD_OVERHEAD_BYTES
                self._add(self._room, number, -taken)
                self._add(self._potential, number, -taken)
                moved[number] += math.ceil(taken)
                self.schedule.written_bytes += taken
            parts.append((placement, part))
            size -= part
        return parts

    def _take(self, items: list[Item]) -> None:
        schedule, ground, moved, files = self.schedule, self._ground, Counter[int](), Counter[int]()
        size = sum(item.data_bytes for item in items if not item.is_in_pool)
        if (parts := self._spread(size, moved)) is None:
            schedule.stuck_at = max(items, key=lambda item: item.data_bytes)
            return
        for number, room in self._room.items():
            schedule.least_room[number] = min(schedule.least_room[number], room)
        for item in items:
            self._free(self._room, item)
            moved[number := ground.branch_disks[item.sources[0].branch]] += item.data_bytes
            files[number] += 1
        # Each byte passes twice: once to be copied, and once to be verified.
        speed, seek = ground.profile.bytes_per_second * _DRIVE_SHARE, ground.profile.access_seconds
        busy = (2 * moved[n] / speed + _SEEKS_PER_FILE * files[n] * seek for n in moved)
        schedule.seconds += max(size / _PROCESSOR_BYTES_PER_SECOND, *busy)
        branches = {source.branch for item in items for source in item.sources}
        schedule.emptied_after |= dict.fromkeys(branches, schedule.seconds)
        schedule.copied_bytes += size
        schedule.batches.append(Batch(items, parts))

    def run(self) -> Schedule:
        while present := self._present:
            self._take([present.popleft() for _ in range(min(len(present), _BATCH_NAMES))])
        while not self.schedule.stuck_at and (items := self._choose()):
            self._take(items)
        return self.schedule


def plan_schedule(ground: Ground, items: Sequence[Item]) -> Schedule:
    return _Planner(ground, items).run()
