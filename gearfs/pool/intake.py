"""Admits changes only while they are sure to be stored, so ENOSPC comes from the call itself."""

import errno
import logging
import math
import os
from contextlib import suppress

import trio

from gearfs.disks.gate import DiskError
from gearfs.errors import DamageError, fail
from gearfs.pool.core import Core
from gearfs.pool.jobs.freeing import free_more
from gearfs.pool.jobs.runner import Jobs
from gearfs.store.stripe import Tier
from gearfs.text.units import MIB

log = logging.getLogger(__name__)

CHANGE_BYTES = 512
"""What one change to the metadata is charged."""

_SLICE_BYTES = 4 * MIB
_SLICE_WRITES = 12
_PENDING_BYTES = 48 * MIB
_UNWRITTEN_BYTES = 48 * MIB
# A writer gets ENOSPC rather than wait for moves that only shuffle data about.
_MAX_FRUITLESS_STEPS = 32
_BATCH_RECORDS = 40_000
_BATCH_BYTES = 16 * MIB
_FOLDER_RESERVE_BYTES = 2 * MIB


class Intake:
    """A handler takes its cost from `credit`. Only when that runs out must it call `refill`."""

    def __init__(self, core: Core, jobs: Jobs) -> None:
        self.credit = -1
        self.nursery: trio.Nursery | None = None
        self._making_room = False
        self._core = core
        self._jobs = jobs
        self._space = core.store.space
        self._lock = trio.Lock()
        self._nothing_to_demote = False
        self._full_at: object = None
        jobs.work.on_taking_room = self.revoke

    def revoke(self) -> None:
        """Takes back the credit: the room that it stood for may no longer be there."""
        self.credit = -1

    async def admit(self, cost: int, *, grows: bool = True) -> None:
        self.credit -= cost
        if self.credit < 0:
            await self.refill(cost, grows=grows)

    async def refill(self, cost: int, *, grows: bool = True) -> None:
        """A change that does not grow the pool, such as a deletion, is let in when it is full."""
        core = self._core
        if not core.writable:
            raise fail(errno.EROFS)
        if core.committer.halted:
            raise fail(errno.EIO)
        await self._bound_metadata()
        if not grows:
            return
        if core.committer.database_error:
            await core.committer.commit()
        # Writers who came earlier and are waiting for room go first.
        must_queue = self._lock.locked() or self._is_backed_up()
        if must_queue or (room := self._allowance(piecemeal=True)) < cost:
            async with self._lock:
                await self._wait_for_room(cost)
            room = self._allowance(piecemeal=True)
        credit = max(_SLICE_BYTES, _SLICE_WRITES * cost)
        self.credit = min(credit, room, self._folder_room(cost)) - cost

    async def _bound_metadata(self) -> None:
        core = self._core
        records = len(core.tables.open_batch) + len(core.files.inodes.changed)
        fullness = max(records / _BATCH_RECORDS, core.tables.open_bytes / _BATCH_BYTES)
        if fullness > 2:
            await core.committer.commit()
        elif fullness > 1:
            core.committer.hurry()

    def _folder_room(self, cost: int) -> int:
        """How many bytes of changes the pool directory has room to record."""
        core = self._core
        # LMDB copies each page that a batch touches, so the batch under way needs room too.
        free = self.folder_free_bytes() - CHANGE_BYTES * len(core.tables.open_batch)
        if free <= 0 or core.committer.database_error:
            core.alerts.send(
                "pool-directory", f"the pool directory {core.folder} is full or failing"
            )
            raise fail(errno.ENOSPC)
        return max(free, cost)

    def _is_backed_up(self) -> bool:
        """Seals what has waited too long, and says whether the disks have yet to catch up."""
        contents, writer = self._core.files.contents, self._core.store.writer
        contents.stripe_bytes = self._space.hot_stripe_bytes
        if contents.pending_bytes > max(_PENDING_BYTES, contents.stripe_bytes):
            contents.seal_down_to(contents.pending_bytes - contents.stripe_bytes)
        busy = writer.unwritten_bytes > max(_UNWRITTEN_BYTES, contents.stripe_bytes)
        return bool(self._core.committer.error or writer.stuck or busy)

    def folder_free_bytes(self) -> int:
        try:
            status = os.statvfs(self._core.folder)
        except FileNotFoundError:
            # LMDB's open file outlives its name, and the journal keeps every commit.
            self._core.alerts.send(
                "pool-directory", "the pool directory has gone; unmount, and recover it"
            )
            return self.available_bytes()
        return max(0, status.f_bavail * status.f_frsize - _FOLDER_RESERVE_BYTES)

    def used_bytes(self) -> int:
        return self._core.store.table.totals.live_bytes + self._core.files.contents.pending_bytes

    def available_bytes(self) -> int:
        return max(0, self._space.available_bytes() - self._core.files.contents.pending_bytes)

    def _allowance(self, piecemeal: bool = False) -> int:
        """The bytes that can be placed at once, with nothing moved or deleted first."""
        core, space, totals = self._core, self._space, self._core.store.table.totals
        room = space.hot_bytes()
        self._nothing_to_demote &= room < _SLICE_BYTES
        movable = core.shape.is_tiered and totals.tier(Tier.HOT).live_bytes
        if not movable or self._nothing_to_demote:
            room = max(room, space.mixed_room_bytes())
        if core.shape.buffers:
            room -= totals.tier(Tier.STAGED).live_bytes
        # Short and staged stripes cost more than their share, so only part of the room is promised
        # at a time. What a single write may overrun by is in the reserve.
        waiting = core.files.contents.pending_bytes + core.store.writer.unwritten_bytes
        if waiting or piecemeal:
            layout = core.shape.layout
            room = room // (max(layout.lanes, 2) if layout.write_groups else 2) - waiting
        return min(room, self.available_bytes())

    async def _wait_for_room(self, cost: int) -> None:
        core, writer = self._core, self._core.store.writer
        best, fruitless = (-math.inf, -math.inf), 0
        while self._is_backed_up() or self._allowance() < cost:
            if core.committer.error or writer.stuck:
                await self._jobs.work.empty_trash()
                await core.committer.commit()
            elif writer.unwritten:
                await writer.progress.next().wait()
            elif fruitless < _MAX_FRUITLESS_STEPS and await self._room_is_made(cost):
                now = sum(self._space.room().values()), self._space.hot_bytes(0)
                gained = now[0] > best[0] or now[1] > best[1]
                best = max(now[0], best[0]), max(now[1], best[1])
                fruitless = 0 if gained else fruitless + 1
            else:
                self._full_at = None
                core.alerts.send("pool-full", "the pool is full")
                raise fail(errno.ENOSPC if core.array.healthy() else errno.EIO)

    async def _room_is_made(self, cost: int) -> bool:
        """Returns False if the pool is full. A step of making room can take minutes, so it runs
        beside the writer, who goes on as soon as there is enough."""
        if self._full_at == (cost, self._state()):
            return False
        if self.nursery is None:
            await self._make_room(cost)
            return True
        if not self._making_room:
            self._making_room = True
            self.nursery.start_soon(self._make_room, cost)
        while self._making_room and self._allowance() < cost:
            await self._core.committer.committed.next().wait()
        return True

    def _state(self) -> tuple[int, int]:
        """It changes whenever a user adds or deletes data, or a disk's size or service does."""
        return self.used_bytes(), self._space.available_bytes() // MIB

    async def _make_room(self, cost: int) -> None:
        """Takes one step that may free something, or notes that there is none."""
        core, work, before = self._core, self._jobs.work, self._state()
        freed = False
        try:
            with work.urgently(), suppress(DiskError):
                await work.free_space()
                await self._jobs.run_once("journal")
                # A degraded pool promises only what is free now, but its garbage can still go.
                promised = self.available_bytes() >= cost or not core.is_whole
                enough = self._allowance() >= cost or self._state() != before
                freed = enough or (promised and await free_more(self._jobs))
                self._nothing_to_demote |= promised and not freed
        except DamageError as error:
            core.committer.halt(error)
        except Exception as error:
            log.error("no room could be made: %s", error, exc_info=not isinstance(error, OSError))
        finally:
            self._making_room, self._full_at = False, None if freed else (cost, before)
            core.committer.committed.ring()
