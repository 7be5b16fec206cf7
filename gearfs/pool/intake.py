"""Admits changes only while they are sure to be stored, so ENOSPC comes from the call itself."""

import errno
import logging
import math
import os
from contextlib import suppress
from typing import NamedTuple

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
# Shards that queue for a disk share a flush, and fewer would have a drive seek more than write.
_UNWRITTEN_BYTES = 112 * MIB
# A writer gets ENOSPC rather than wait for moves that only shuffle data about.
_MAX_FRUITLESS_STEPS = 32
_BATCH_RECORDS = 40_000
_BATCH_BYTES = 16 * MIB
_FOLDER_RESERVE_BYTES = 2 * MIB
_CACHE_GIVES_WAY_BYTES = _BATCH_RECORDS * CHANGE_BYTES
# Compaction leaves up to this share of a stripe as garbage.
_SLACK_SHARE = 64
# On very small disks, one write can be larger than a stripe.
_LEAST_SLACK_BYTES = 3 * MIB
# The kernel lets a FUSE mount have only so many dirty pages. A reader of holes has none at all.
_MAX_HELD_BYTES = 256 * MIB
_MAX_HELD_SHARE = 8


class _Need(NamedTuple):
    cost: int
    """The bytes that must be placed."""
    unpromised: float
    """How much room there must be besides what is set aside. Less than none draws on that."""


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
        await self._refill(_Need(cost, cost) if grows else None)

    async def refill_for_write(self, cost: int, number: int, start: int, end: int) -> None:
        """A write may use the room that was set aside for it."""
        files = self._core.files
        growth = files.allocation.growth_bytes(number, start, end)
        doubtful = files.mappings.doubtful.get(number)
        held = self._held_bytes() if doubtful and doubtful.within(start, end) else 0
        await self._refill(_Need(cost, growth - held if growth else -math.inf))

    async def set_aside(self, size: int) -> None:
        """Returns if so many more bytes can be reserved. It moves nothing, and wakes no disk."""
        if size and self._unpromised_bytes(size) < self._stranded_bytes():
            await self._core.files.reap()
            if self._unpromised_bytes(size) < self._stranded_bytes():
                raise fail(errno.ENOSPC)
        self.revoke()

    async def _refill(self, need: _Need | None) -> None:
        core = self._core
        if not core.writable:
            raise fail(errno.EROFS)
        if core.committer.halted:
            raise fail(errno.EIO)
        await self._bound_metadata()
        if need is None:
            return
        if core.store.cache.stored_bytes and self.folder_free_bytes() < _CACHE_GIVES_WAY_BYTES:
            await core.store.cache.trim(_CACHE_GIVES_WAY_BYTES)
        if core.committer.database_error:
            await core.committer.commit()
        # Writers who came earlier and are waiting for room go first.
        must_queue = self._lock.locked() or self._is_backed_up()
        cost = need.cost
        if must_queue or (credit := self._credit_for(need, piecemeal=True)) is None:
            async with self._lock:
                await self._wait_for_room(need)
            credit = self._credit_for(need, piecemeal=True) or 0
        most = max(_SLICE_BYTES, _SLICE_WRITES * cost)
        self.credit = min(most, credit, self._folder_room(cost)) - cost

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
            return self._free_bytes()
        return max(0, status.f_bavail * status.f_frsize - _FOLDER_RESERVE_BYTES)

    def used_bytes(self) -> int:
        return self._core.files.used_bytes()

    def available_bytes(self) -> int:
        return max(0, self._unpromised_bytes() - self._stranded_bytes())

    def _stranded_bytes(self) -> int:
        """Padding, and garbage too thin to collect. It is taken to shrink with the data."""
        stranded, used = self._core.config.stranded
        return stranded * min(used, self.used_bytes()) // used if used else 0

    def _note_full(self, need: _Need) -> None:
        """`df` must not go on showing room that every move has failed to free."""
        core, self._full_at = self._core, None
        if core.is_whole and self._is_promised(need):
            core.config.stranded = self._free_bytes() - max(0, self._allowance()), self.used_bytes()
        core.alerts.send("pool-full", "the pool is full")

    def _is_promised(self, need: _Need) -> bool:
        return self._free_bytes() >= need.cost and self._unpromised_bytes() >= need.unpromised

    def _free_bytes(self) -> int:
        return max(0, self._space.available_bytes() - self._core.files.contents.pending_bytes)

    def _held_bytes(self) -> int:
        """Room for the holes that programs may have stored to through mmap."""
        files = self._core.files
        inodes = map(files.inodes.get, files.mappings.doubtful)
        holes = sum(map(files.allocation.doubtful_bytes, inodes))
        if not holes:
            return 0
        whole = self._space.available_bytes() + self._core.store.table.totals.live_bytes
        return min(holes, _MAX_HELD_BYTES, whole // _MAX_HELD_SHARE)

    def _set_aside_bytes(self, more: int = 0) -> int:
        """Stripes never change, so even an overwrite needs some slack until the old bytes go."""
        files = self._core.files
        reserved = files.inodes.reserved_bytes + more
        least = _LEAST_SLACK_BYTES if reserved or files.mappings.mappable else 0
        slack = max(files.contents.stripe_bytes, least) + reserved // _SLACK_SHARE
        return reserved + slack + self._held_bytes()

    def _unpromised_bytes(self, more: int = 0) -> int:
        return self._free_bytes() - self._set_aside_bytes(more)

    def _credit_for(self, need: _Need, piecemeal: bool = False) -> int | None:
        """What anyone may add at once, or None if the need cannot be met yet."""
        free = self._free_bytes()
        room, unpromised = min(self._allowance(piecemeal), free), free - self._set_aside_bytes()
        return (
            min(room, unpromised) if room >= need.cost and unpromised >= need.unpromised else None
        )

    def _fits(self, need: _Need) -> bool:
        return self._credit_for(need) is not None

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
        return room

    async def _wait_for_room(self, need: _Need) -> None:
        core, writer = self._core, self._core.store.writer
        best, fruitless = (-math.inf, -math.inf), 0
        while self._is_backed_up() or not self._fits(need):
            if core.committer.error or writer.stuck:
                await self._jobs.work.empty_trash()
                await core.committer.commit()
            elif writer.unwritten:
                await writer.progress.next().wait()
            elif core.files.dying:
                await core.files.reap()
            elif fruitless < _MAX_FRUITLESS_STEPS and await self._room_is_made(need):
                now = sum(self._space.room().values()), self._space.hot_bytes(0)
                gained = now[0] > best[0] or now[1] > best[1]
                best = max(now[0], best[0]), max(now[1], best[1])
                fruitless = 0 if gained else fruitless + 1
            else:
                self._note_full(need)
                raise fail(errno.ENOSPC if core.array.healthy() else errno.EIO)

    async def _room_is_made(self, need: _Need) -> bool:
        """Returns False if the pool is full. A step of making room can take minutes, so it runs
        beside the writer, who goes on as soon as there is enough."""
        if self._full_at == (need, self._state()):
            return False
        if self.nursery is None:
            await self._make_room(need)
            return True
        if not self._making_room:
            self._making_room = True
            self.nursery.start_soon(self._make_room, need)
        while self._making_room and not self._fits(need):
            await self._core.committer.committed.next().wait()
        return True

    def _state(self) -> tuple[int, int]:
        """It changes whenever a user adds or deletes data, or a disk's size or service does."""
        return self.used_bytes(), self._space.available_bytes() // MIB

    async def _make_room(self, need: _Need) -> None:
        """Takes one step that may free something, or notes that there is none."""
        core, work, before = self._core, self._jobs.work, self._state()
        freed = False
        try:
            with work.steps.urgently(), suppress(DiskError):
                await work.free_space()
                await self._jobs.run_once("journal")
                # A degraded pool promises only what is free now, but its garbage can still go.
                promised = not core.is_whole or self._is_promised(need)
                enough = self._fits(need) or self._state() != before
                freed = enough or (promised and await free_more(self._jobs))
                self._nothing_to_demote |= promised and not freed
        except DamageError as error:
            core.committer.halt(error)
        except Exception as error:
            log.error("no room could be made: %s", error, exc_info=not isinstance(error, OSError))
        finally:
            self._making_room, self._full_at = False, None if freed else (need, before)
            core.committer.committed.ring()
