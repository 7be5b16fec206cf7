"""Commits, in the order that makes a crash safe: shards, then the journal, then LMDB.

A *logged* commit carries the pending bytes in its batch, and ends at the journal. The next whole
commit seals them, and brings LMDB up to date.
"""

import errno
import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import trio

from gearfs.disks.array import Cause
from gearfs.disks.clock import Bell
from gearfs.disks.gate import DiskError, DiskFullError
from gearfs.errors import DamageError, describe
from gearfs.files.files import Files
from gearfs.files.logged import MAX_COMMIT_BYTES
from gearfs.home.alerts import Alerts
from gearfs.meta.database import Changes
from gearfs.meta.frames import Frame
from gearfs.meta.journal import Journal
from gearfs.meta.tables import Tables
from gearfs.pool.culprits import Culprits

# The timer starts a commit early enough for it to end within the interval.
_TIMER_SHARE = 0.8
# Logged commits are not charged to any writer, so they stop well before a disk is full.
_LOG_ROOM_SHARDS = 6


class Committer:
    def __init__(self, tables: Tables, files: Files, journal: Journal, alerts: Alerts) -> None:
        self.interval_seconds = 5.0
        self.error: OSError | None = None
        """Why the last commit failed. Its changes are still in memory, and are tried again."""
        self.halted: DamageError | None = None
        """Damaged metadata must not spread to the journal, so nothing more is committed."""
        self.database_error: OSError | None = None
        self.committed = Bell()
        self.on_commit: Callable[[], None] = lambda: None
        self.culprits = Culprits(files.tree)
        self._tables = tables
        self._files = files
        self._store = files.store
        self._journal = journal
        self._alerts = alerts
        self._lock = trio.Lock()
        self._checkpointing = trio.Lock()
        self._begun = self._durable = self._whole = 0
        self._logged_bytes = 0
        self._applied_holders = frozenset[int]()
        self._changed = trio.Event()
        self._hurry = trio.Event()
        self._unapplied: Changes = {}
        self._writer_thread = trio.CapacityLimiter(1)
        tables.on_change = self._on_change

    def _on_change(self) -> None:
        self._changed.set()
        self.culprits.note_change()

    @property
    def has_changes(self) -> bool:
        return self._changed.is_set()

    def adopt(self, replayed: Sequence[Frame]) -> None:
        """Takes on commits that the journal has and LMDB lacks. The next commit applies them."""
        for frame in replayed:
            self._unapplied |= frame.changes()

    def hurry(self) -> None:
        """Has the timer commit now."""
        self._changed.set()
        self._hurry.set()

    def halt(self, error: DamageError) -> None:
        if self.halted is None:
            self.halted = error
            self._alerts.send("pool-damaged", str(error))

    async def run_timer(self) -> None:
        while self.halted is None:
            await self._changed.wait()
            with trio.move_on_after(self.interval_seconds * _TIMER_SHARE):
                await self._hurry.wait()
            self._hurry = trio.Event()
            with suppress(OSError):
                await self.commit()

    async def commit(self) -> None:
        """Returns once every change so far is durable, in stripes and in LMDB. Callers who wait
        together share a commit."""
        wanted = self._begun + 1
        async with self._lock:
            if self._whole < wanted:
                await self._commit_now()

    async def make_durable(self, cause: Cause) -> None:
        """Like `commit`, but a logged one will do."""
        wanted = self._begun + 1
        try:
            self._lock.acquire_nowait()
        except trio.WouldBlock:
            await self._lock.acquire()
        try:
            if self._durable < wanted:
                await self._commit_now(cause, may_log=self._has_room_to_log())
        finally:
            self._lock.release()

    async def commit_unsealed(self) -> None:
        """Leaves what a crash left in the log to the timer: a session opens before any shard."""
        async with self._lock:
            await self._commit_now(may_log=True, may_defer=False)

    def _has_room_to_log(self) -> bool:
        gates, shard_bytes = self._store.array.gates, self._store.space.shard_bytes
        free = (gates[n].space.free_bytes for n in self._journal.holders if n in gates)
        is_roomy = min(free, default=0) > _LOG_ROOM_SHARDS * max(shard_bytes, MAX_COMMIT_BYTES)
        return is_roomy and self._logged_bytes < shard_bytes and not self.database_error

    async def _commit_now(
        self, cause: Cause | None = None, may_log: bool = False, may_defer: bool = True
    ) -> None:
        if self.halted:
            raise OSError(errno.EIO, str(self.halted))
        self._begun += 1
        try:
            with trio.CancelScope(shield=True):
                is_whole = await self._write(cause or self.culprits.first(), may_log, may_defer)
        except DamageError as error:
            self.halt(error)
            raise OSError(errno.EIO, str(error)) from error
        except DiskError as error:
            code = errno.ENOSPC if isinstance(error, DiskFullError) else errno.EIO
            self.error = OSError(code, f"changes cannot be committed: {error}")
            self._changed.set()
            self._alerts.send("commit-failed", describe(self.error))
            raise self.error from error
        self._durable, self.error = self._begun, None
        if is_whole:
            self._whole = self._begun

    async def _write(self, cause: Cause, may_log: bool, may_defer: bool) -> bool:
        tables, stripes, journal = self._tables, self._store.table, self._journal
        # Logged bytes that no disk has room for must not hold up the deletions that would make it.
        contents, writer = self._files.contents, self._store.writer
        is_stuck = not may_log and contents.is_logging and not writer.fits(contents.pending_bytes)
        defers = self._files.flush(may_log=may_log or is_stuck) and may_log and may_defer
        is_whole = not defers and not contents.pending
        self._logged_bytes = 0 if is_whole else self._logged_bytes + tables.open_bytes
        live, batch = stripes.cut(), tables.cut()
        if is_whole and self._changed.is_set():
            self._changed = trio.Event()
        if is_whole:
            self.culprits.acquit()
        try:
            await writer.settle(live)
            await stripes.record(live, batch)
            if batch:
                await journal.append(batch, cause, logged=defers)
        except DiskError:
            tables.uncut(batch)
            raise
        self._unapplied |= batch
        # After a crash, LMDB must name the disks that hold the commits which it lacks.
        if self._unapplied and not (defers and journal.holders == self._applied_holders):
            await self._apply()
            self.on_commit()
            self.committed.ring()
        if not is_whole and (self._unapplied or contents.pending):
            self._changed.set()
        return is_whole

    async def _apply(self) -> None:
        """A failure here loses nothing: the journal has the commit, and memory serves it."""
        database, tip = self._tables.database, self._journal.tip
        try:
            await trio.to_thread.run_sync(
                database.apply, self._unapplied, tip, limiter=self._writer_thread
            )
        except OSError as error:
            self.database_error = error
            reason = os.strerror(error.errno or errno.EIO)
            self._alerts.send("pool-directory", f"the pool directory cannot be written: {reason}")
            return
        self._tables.settle(self._unapplied)
        self._unapplied, self.database_error = {}, None
        self._applied_holders = self._journal.holders

    async def checkpoint(self) -> None:
        """Writes all the metadata to the members, so that the journal before it can go."""
        async with self._checkpointing:
            async with self._lock:
                await self._commit_now()
                if self.database_error:
                    raise self.database_error
                snapshot = self._tables.database.snapshot()
                self._journal.start_new_file()
            with closing(snapshot):
                await self._journal.checkpoint(snapshot)
