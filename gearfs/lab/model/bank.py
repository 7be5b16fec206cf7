"""A pool's modelled drives together, with the writes that some of them are owed."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gearfs.gears.observation import Load
from gearfs.gears.parking import is_felt
from gearfs.lab.model.commits import STRIPE_BYTES, Commit
from gearfs.lab.model.drive import Drive
from gearfs.lab.model.routes import Reads, Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.traces.records import AHEAD, Flags, Floats, Integers
from gearfs.store.shape import Shape

Stripes = Sequence[Commit]


class _Queue(NamedTuple):
    """What one drive did in a stretch of time."""

    backlog_seconds: float
    free_at: float
    was_ready_at: float
    is_read: Flags
    times: Floats
    sizes: Integers
    seconds: Floats
    ends: Floats
    readies: Floats

    def wakes(self, start: int) -> list[int]:
        """The seconds in which a request woke the drive."""
        firsts = np.diff(self.readies, prepend=self.was_ready_at) > 0
        return [int(time - start) for time in self.times[firsts].tolist()]

    def loads(self, start: int, end: int) -> Iterator[tuple[int, Load, bool]]:
        """Each second that had a load, as the daemon's meter would report it: with whether any
        of it was reads."""
        ticks, tick = end - start, (self.times - start).astype(np.int64)
        requests = np.bincount(tick, minlength=ticks)
        last, edges = np.cumsum(requests), np.arange(start + 1.0, end + 1)
        # Busy time is the work that arrived, less the growth of the backlog.
        free_at = np.append(self.free_at, self.ends)[last]
        ready_at = np.append(self.free_at - self.backlog_seconds, self.readies)[last]
        backlog = np.maximum(free_at - np.maximum(edges, ready_at), 0)
        busy = np.bincount(tick, self.seconds, ticks) - np.diff(
            backlog, prepend=self.backlog_seconds
        )
        waits = self.ends - self.seconds - np.maximum(self.times, self.readies)
        seen = np.flatnonzero((requests > 0) | (busy > 1e-6))
        columns = (
            requests,
            np.bincount(tick, self.sizes, ticks).astype(np.int64),
            np.clip(busy, 0, 1),
            np.bincount(tick, np.maximum(waits, 0), ticks),
        )
        loads = map(Load, *(column[seen].tolist() for column in columns))
        was_read = np.bincount(tick, self.is_read, ticks)[seen] > 0
        return zip(seen.tolist(), loads, was_read.tolist(), strict=True)


class Served(NamedTuple):
    latencies: Floats
    """Of each read that began, and each fsync. Other writes are acknowledged from memory."""
    arrivals: Floats
    queued: Floats
    """The seconds that each of them spent behind other requests."""
    spin_up_waits: int
    queues: dict[int, _Queue]

    def loads(self, shape: Shape, start: int, end: int) -> list[dict[int, Load]]:
        ticks: list[dict[int, Load]] = [{} for _ in range(start, end)]
        for disk, queue in self.queues.items():
            for tick, load, was_read in queue.loads(start, end):
                if is_felt(shape, disk, load, was_read, 1.0):
                    ticks[tick][disk] = load
        return ticks

    def wakes(self, start: int) -> dict[int, list[int]]:
        """The disks that requests woke, by second."""
        found: dict[int, list[int]] = {}
        for disk, queue in self.queues.items():
            for tick in queue.wakes(start):
                found.setdefault(start + tick, []).append(disk)
        return found


def _awaited(block: Block, stripes: Stripes) -> tuple[Floats, Integers]:
    """When each caller began to wait, and the piece or stripe that it waits for."""
    pieces = np.flatnonzero(block.first & ~block.write | block.fsync)
    asked = block.time[pieces]
    if stripes and len(fsyncs := np.flatnonzero(block.fsync[pieces])):
        times = np.array([*(stripe.time for stripe in stripes), np.inf])
        shared = times[np.searchsorted(times, asked[fsyncs])]
        # The commit that an fsync forces begins within the same second.
        forced = np.floor(shared) == np.floor(asked[fsyncs])
        last = np.searchsorted(times, shared[forced], "right") - 1
        pieces[fsyncs[forced]] = len(block.time) + last
    return asked, pieces


class Bank:
    def __init__(self, scenario: Scenario, router: Router, kind: type[Drive] = Drive) -> None:
        self._scenario = scenario
        self._router = router
        self._mends = scenario.settings.pool.sync == "full"
        self.drives = [kind(scenario.profile_of(disk)) for disk in sorted(scenario.shape.members)]
        self.gear = len(scenario.gears) - 1
        self.awake = scenario.gears[-1]
        """The disks that take writes: those of the gear, and of one being shifted into."""
        self._dirty_seconds = [0.0] * len(self.drives)
        self._stripe_id = self._staged_bytes = self._staged_stripes = 0
        self._staged_since = math.inf
        self._new_hot_bytes = scenario.demoted_bytes / 2 * scenario.home_sleeps
        self._homeward_bytes = 0
        self.moved_bytes = 0

    def fork(self) -> "Bank":
        twin = copy.copy(self)
        twin.drives = [copy.copy(drive) for drive in self.drives]
        twin._dirty_seconds = list(self._dirty_seconds)
        return twin

    def sync_seconds(self, gear: int) -> float:
        return max((self._dirty_seconds[disk] for disk in self._scenario.gears[gear]), default=0.0)

    def release(self, disks: frozenset[int], now: float, idle_limit_seconds: float) -> None:
        for disk in disks:
            drive = self.drives[disk]
            drive.idle_limit_seconds, drive.stop_at = idle_limit_seconds, max(now, drive.free_at)

    def shift_down(self, gear: int, now: float) -> None:
        disks = self._scenario.gears[gear]
        self.release(self.awake - disks, now, self._scenario.settings.power.linger)
        self.gear, self.awake = gear, disks

    def join(self, gear: int, now: float) -> float:
        """Wakes and mends the disks that `gear` adds. Returns when it can serve."""
        ready_at = turn = now
        for disk in sorted(self._scenario.gears[gear] - self.awake):
            drive, owed = self.drives[disk], self._dirty_seconds[disk]
            drive.settle(now)
            if drive.asleep:
                drive.wake(turn)
                turn += self._scenario.settings.power.stagger
            drive.idle_limit_seconds = drive.stop_at = math.inf
            # Mending reads as much from the first gear as it writes here.
            if owed:
                drive.work_aside(now, owed)
                drive.work(owed)
            self._dirty_seconds[disk] = 0.0
            ready_at = max(ready_at, max(now, drive.ready_at) + owed)
        self.awake = self._scenario.gears[gear]
        if self._staged_bytes and not self._router.written(self.awake, 0, 1).staged:
            self._destage(now)
        return ready_at

    def _move_home(self, now: float, length: int) -> None:
        """Reading the data costs as much as writing it, and is charged to the same disks."""
        stripes = -(-length // STRIPE_BYTES)
        home = self._scenario.gears[-1]
        placed = self._router.written(home, self._stripe_id, length // stripes)
        needed = self._scenario.shape.layout.write_slots
        for disk, size in placed.sizes.items():
            drive = self.drives[disk]
            seconds = stripes * drive.profile.service_seconds(size, False)
            if disk in self.awake or disk in self._scenario.shape.hot or needed >> disk & 1:
                drive.work_aside(now, 2 * seconds)
            elif self._mends:
                self._dirty_seconds[disk] += seconds

    def _destage(self, now: float) -> None:
        self._move_home(now, self._staged_bytes)
        self._staged_bytes, self._staged_stripes, self._staged_since = 0, 0, math.inf
        self.rest_buffers(now)

    def rest_buffers(self, now: float) -> None:
        """An empty buffer sleeps, if it has a motor."""
        if self._scenario.flash_profile.rotating:
            awake = (disk for disk in self._scenario.shape.buffers if not self.drives[disk].asleep)
            self.release(frozenset(awake), now, self._scenario.settings.power.linger)

    def destage_if_due(self, now: float) -> None:
        limits = self._scenario.settings.pool
        if self._staged_bytes and (
            self._staged_bytes >= limits.buffer_bytes
            or self._staged_stripes >= limits.buffer_requests
            or now - self._staged_since >= limits.buffer_age
        ):
            self._destage(now)

    def _make_room(self, now: float, new_hot_bytes: int) -> None:
        """Where home is full, as much must go cold as has come, and that wakes a whole group."""
        if self._scenario.hot_share < 1:
            self._new_hot_bytes += new_hot_bytes
            if self._new_hot_bytes >= self._scenario.demoted_bytes:
                length, self._new_hot_bytes = int(self._new_hot_bytes), 0.0
                self.moved_bytes += length
                for disk, seconds in self._router.demoted(length).items():
                    self.drives[disk].work_aside(now, 2 * seconds)

    def _promote(self, now: float, length: int) -> int:
        """Returns the bytes that came home. A parked pool wakes nothing for that."""
        self._homeward_bytes += length
        if not self._homeward_bytes or (not self.gear and self._scenario.home_sleeps):
            return 0
        length, self._homeward_bytes = self._homeward_bytes, 0
        self.moved_bytes += length
        self._move_home(now, length)
        return length

    def _fetch(self, fetches: Block) -> None:
        work = self._router.reads(fetches, self.gear)
        for disk in np.unique(work.disk).tolist():
            own = work.disk == disk
            began = float(fetches.time[work.piece[own][0]])
            self.drives[disk].work_aside(began, float(work.seconds[own].sum()))

    def _writes(self, stripes: Stripes, first_piece: int) -> tuple[Floats, Reads]:
        rows = []
        for piece, (time, length) in enumerate(stripes, first_piece):
            self._stripe_id += 1
            placed = self._router.written(self.awake, self._stripe_id, length)
            rows += [
                (time, piece, d, placed.sizes[d], seconds) for d, seconds in placed.now.items()
            ]
            for disk, seconds in placed.dirty.items() if self._mends else ():
                self._dirty_seconds[disk] += seconds
            if placed.staged:
                for disk in placed.now.keys() & self._scenario.shape.buffers:
                    self.drives[disk].idle_limit_seconds = math.inf
                self._staged_bytes += length
                self._staged_stripes += 1
                self._staged_since = min(self._staged_since, time)
        times, *numbers, seconds = np.array(rows).T
        pieces, disks, sizes = (column.astype(np.int64) for column in numbers)
        return times, Reads(pieces, disks, sizes, seconds)

    def serve(self, block: Block, stripes: Stripes, start: int, end: int) -> Served:
        """Serves the part of a block from `start` to `end`, in the present gear."""
        block = block.between(start, end)
        fetches = block.pick(is_ahead := block.via == AHEAD)
        block = block.pick(~is_ahead) if len(fetches.time) else block
        work = self._router.reads(block, self.gear)
        times = block.time[work.piece]
        if due := [stripe for stripe in stripes if start <= stripe.time < end]:
            write_times, writes = self._writes(due, len(block.time))
            times = np.append(times, write_times)
            order = np.argsort(times, kind="stable")
            times = times[order]
            work = Reads._make(np.append(*pair)[order] for pair in zip(work, writes, strict=True))
        # The stripes follow the block's own pieces.
        finishes = np.append(block.time, [stripe.time for stripe in due])
        waited, queued = np.zeros(len(finishes), np.bool_), np.zeros(len(finishes))
        by_disk = np.argsort(work.disk.astype(np.int16), kind="stable")
        counts = np.bincount(work.disk, minlength=len(self.drives)).tolist()
        queues, at = {}, 0
        for disk, (drive, count) in enumerate(zip(self.drives, counts, strict=True)):
            if count or drive.free_at > start:
                mine, at = by_disk[at : at + count], at + count
                arrived, seconds, piece = times[mine], work.seconds[mine], work.piece[mine]
                backlog = max(drive.free_at - max(start, drive.ready_at), 0.0)
                before = backlog, drive.free_at, drive.ready_at, piece < len(block.time)
                ends, readies = drive.serve(arrived, seconds)
                np.maximum.at(finishes, piece, ends)
                np.maximum.at(queued, piece, ends - seconds - np.maximum(arrived, readies))
                waited[piece[readies > arrived]] = True
                queues[disk] = _Queue(*before, arrived, work.size[mine], seconds, ends, readies)
        if len(fetches.time):
            self._fetch(fetches)
        moved_bytes = self._promote(end, int(block.moved.sum()))
        self._make_room(end, moved_bytes + sum(stripe.length for stripe in due))
        for drive in self.drives:
            drive.settle(end)
        asked, awaited = _awaited(block, due)
        # An fsync that finds nothing to commit reaches no disk.
        real = finishes[awaited] > asked
        asked, awaited = asked[real], awaited[real]
        latencies = finishes[awaited] - asked
        return Served(latencies, asked, queued[awaited], int(waited[awaited].sum()), queues)
