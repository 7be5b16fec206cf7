"""Runs each background job whenever something has happened that may give it work."""

import functools
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from gearfs.disks.array import Cause
from gearfs.disks.clock import Bell
from gearfs.disks.gate import DiskError
from gearfs.errors import DamageError, describe, ungrouped
from gearfs.files.heat import Heat
from gearfs.pool.core import Core
from gearfs.pool.culprits import acting_as
from gearfs.pool.jobs import compaction, destaging, housekeeping, reshaping, scrubbing
from gearfs.pool.jobs.ordering import Ordering
from gearfs.pool.jobs.packing import Packing
from gearfs.pool.jobs.proving import Proving
from gearfs.pool.jobs.rechecking import Rechecking
from gearfs.pool.jobs.syncing import Syncing
from gearfs.pool.jobs.tiering import Tiering
from gearfs.pool.jobs.work import Work
from gearfs.store.stripe import COLD_TIERS, Stripe, Tier

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.25
_IDLE_SECONDS = 60.0
_RETRY_SECONDS = 10.0


class Job(NamedTuple):
    name: str
    run: Callable[[], Awaitable[None]]
    wakes: bool = False
    """Whether it may start while the journal's disks sleep. Its commit would wake them."""


class Jobs:
    def __init__(self, core: Core, heat: Heat) -> None:
        self.work = work = Work(core)
        self.syncing = Syncing(work)
        self.rechecking = Rechecking(work)
        self.tiering = Tiering(work, heat)
        self.ordering = Ordering(work)
        self.packing = Packing(work, heat)
        self.active: set[str] = set()
        self._core = core
        self._news = Bell()
        partial = functools.partial
        self._jobs = [
            Job("journal", partial(housekeeping.keep_journal, work)),
            Job("repair", self.syncing.heal),
            Job("recheck", self.rechecking.run),
            Job("parity", Proving(work, self.syncing).run, wakes=True),
            Job("sync", self.syncing.run),
            Job("reshape", partial(reshaping.run, work), wakes=True),
            Job("destage", partial(destaging.run, work), wakes=True),
            Job("compaction", partial(compaction.run, work)),
            Job("tiering", self.tiering.run),
            Job("ordering", self.ordering.run),
            Job("packing", self.packing.run),
            Job("sweep", partial(housekeeping.sweep, work, self.syncing)),
            Job("scrub", partial(scrubbing.run_scheduled, work, self.syncing), wakes=True),
        ]
        self.locks = {job.name: trio.Lock() for job in self._jobs}

    def note_read(self, stripe: Stripe, size: int, cause: Cause) -> None:
        if stripe.tier is Tier.HOT:
            self.packing.hot_reads += 1
        elif stripe.tier in COLD_TIERS and self.tiering.note_cold_read(cause.inode, size):
            self._news.ring()
        if self._core.settings.pool.sync != "full":
            self.syncing.note_read(stripe)

    async def run_once(self, name: str) -> None:
        """Runs a job until it finds no more to do, and commits what it did."""
        core, job = self._core, next(job for job in self._jobs if job.name == name)
        async with self.locks[name]:
            steps = self.work.steps.taken
            self.active.add(name)
            try:
                with (
                    ungrouped(),
                    acting_as(f"the {name} job"),
                    core.array.hold(core.journal.disks()),
                ):
                    await job.run()
                    if self.work.steps.taken != steps:
                        await core.committer.commit()
            finally:
                self.active.discard(name)

    async def settle(self) -> None:
        """Runs every job to its end."""
        steps = -1
        await self._core.committer.commit()
        await self.tiering.follow_pins()
        async with self.locks["ordering"]:
            await self.ordering.run(at_once=True)
        async with self.locks["reshape"]:
            await reshaping.even_out(self.work, at_once=True)
        while steps != self.work.steps.taken:
            steps = self.work.steps.taken
            for job in self._jobs:
                await self.run_once(job.name)

    async def _keep_running(self, job: Job) -> None:
        core = self._core
        while core.committer.halted is None:
            news = self._news.next()
            try:
                if job.wakes or core.journal.is_awake():
                    await self.run_once(job.name)
            except DamageError as error:
                core.committer.halt(error)
            except (DiskError, OSError) as error:
                log.info("the %s job stopped, and will try again: %s", job.name, describe(error))
                await trio.sleep(_RETRY_SECONDS)
                continue
            except Exception:
                # A fault in one job must not take users' files away.
                log.exception("the %s job failed", job.name)
                await trio.sleep(_IDLE_SECONDS)
            await trio.sleep(_PAUSE_SECONDS)
            await news.wait()

    async def run(self) -> None:
        core = self._core
        async with trio.open_nursery() as nursery:
            for bell in core.committer.committed, core.array.changed, self.syncing.wanted:
                nursery.start_soon(self._news.relay, bell)
            for job in self._jobs:
                nursery.start_soon(self._keep_running, job)
            while True:
                await trio.sleep(max(_PAUSE_SECONDS, _IDLE_SECONDS / core.array.clock.speed))
                self._news.ring()
