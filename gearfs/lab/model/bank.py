"""A pool's modelled drives together, with the writes that some of them are owed."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gearfs.gears.observation import Load
from gearfs.lab.model.drive import Drive
from gearfs.lab.model.routes import STRIPE_BYTES, Reads, Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.traces.records import Floats, Integers

Stripes = Sequence[tuple[float, int]]


class _Queue(NamedTuple):
    """What one drive did in a stretch of time."""

    backlog_seconds: float
    free_at: float
    times: Floats
    sizes: Integers
    seconds: Floats
    ends: Floats
    readies: Floats

    def loads(self, start: int, end: int) -> Iterator[tuple[int, Load]]:
        """The load of each second that had any, as the daemon's meter would report it."""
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
        return zip(seen.tolist(), map(Load, *(c[seen].tolist() for c in columns)), strict=True)


class Served(NamedTuple):
    latencies: Floats
    """Of each request that began. A write is acknowledged from memory, and takes no time."""
    spin_up_waits: int
    queues: dict[int, _Queue]

    def loads(self, start: int, end: int) -> list[dict[int, Load]]:
        ticks: list[dict[int, Load]] = [{} for _ in range(start, end)]
        for disk, queue in self.queues.items():
            for tick, load in queue.loads(start, end):
                ticks[tick][disk] = load
        return ticks


class Bank:
    def __init__(self, scenario: Scenario, router: Router) -> None:
        self._scenario = scenario
        self._router = router
        self.drives = [Drive(scenario.profile_of(disk)) for disk in sorted(scenario.shape.members)]
        self.gear = len(scenario.gears) - 1
        self.awake = scenario.gears[-1]
        """The disks that take writes: those of the gear, and of one being shifted into."""
        self._dirty_seconds = [0.0] * len(self.drives)
        self._stripe_id = self._staged_bytes = self._staged_stripes = 0
        self._staged_since = math.inf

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
            drive.work(2 * owed)
            self._dirty_seconds[disk] = 0.0
            ready_at = max(ready_at, max(now, drive.ready_at) + owed)
        self.awake = self._scenario.gears[gear]
        if self._staged_bytes and not self._router.written(self.awake, 0, 1).staged:
            self._destage(now)
        return ready_at

    def _destage(self, now: float) -> None:
        stripes = -(-self._staged_bytes // STRIPE_BYTES)
        home = self._scenario.gears[-1]
        placed = self._router.written(home, self._stripe_id, self._staged_bytes // stripes)
        needed = self._scenario.shape.layout.write_slots
        for disk, size in placed.now.items():
            drive = self.drives[disk]
            seconds = stripes * drive.profile.service_seconds(size, False)
            if disk in self.awake or needed >> disk & 1:
                drive.work_aside(now, 2 * seconds)
            else:
                self._dirty_seconds[disk] += seconds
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

    def _writes(self, stripes: Stripes) -> tuple[Floats, Reads]:
        rows = []
        for time, length in stripes:
            self._stripe_id += 1
            placed = self._router.written(self.awake, self._stripe_id, length)
            for disk, size in placed.now.items():
                rows.append(
                    (time, disk, size, self.drives[disk].profile.service_seconds(size, False))
                )
            for disk, size in placed.dirty.items():
                self._dirty_seconds[disk] += self.drives[disk].profile.service_seconds(size, False)
            if placed.staged:
                for disk in placed.now.keys() & self._scenario.shape.buffers:
                    self.drives[disk].idle_limit_seconds = math.inf
                self._staged_bytes += length
                self._staged_stripes += 1
                self._staged_since = min(self._staged_since, time)
        times, disks, sizes, seconds = np.array(rows).reshape(-1, 4).T
        nobody = np.full(len(times), -1)
        return times, Reads(nobody, disks.astype(np.int64), sizes.astype(np.int64), seconds)

    def serve(self, block: Block, stripes: Stripes, start: int, end: int) -> Served:
        """Serves the part of a block from `start` to `end`, in the present gear."""
        block = block.between(start, end)
        work = self._router.reads(block, self.gear)
        times = block.time[work.piece]
        if due := [stripe for stripe in stripes if start <= stripe[0] < end]:
            write_times, writes = self._writes(due)
            times = np.append(times, write_times)
            order = np.argsort(times, kind="stable")
            times = times[order]
            work = Reads._make(np.append(*pair)[order] for pair in zip(work, writes, strict=True))
        # The spare last entry takes the writes, which belong to no piece.
        finishes, waited = np.append(block.time, 0.0), np.zeros(len(block.time) + 1, np.bool_)
        by_disk = np.argsort(work.disk.astype(np.int16), kind="stable")
        counts = np.bincount(work.disk, minlength=len(self.drives)).tolist()
        queues, at = {}, 0
        for disk, (drive, count) in enumerate(zip(self.drives, counts, strict=True)):
            if count or drive.free_at > start:
                mine, at = by_disk[at : at + count], at + count
                before = max(drive.free_at - max(start, drive.ready_at), 0.0), drive.free_at
                arrived, seconds, piece = times[mine], work.seconds[mine], work.piece[mine]
                ends, readies = drive.serve(arrived, seconds)
                np.maximum.at(finishes, piece, ends)
                waited[piece[readies > arrived]] = True
                queues[disk] = _Queue(*before, arrived, work.size[mine], seconds, ends, readies)
            drive.settle(end)
        latencies = (finishes[:-1] - block.time)[block.first]
        return Served(latencies, int(waited[:-1][block.first].sum()), queues)
