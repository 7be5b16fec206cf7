"""Mends dirty shards when their disks are awake, and damaged ones when reads find them."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import suppress

import trio

from gearfs.coding.code import slots_of
from gearfs.disks.array import Cause
from gearfs.disks.clock import Bell
from gearfs.disks.gate import DiskFullError
from gearfs.meta import keys
from gearfs.pool.jobs.work import Work
from gearfs.store.mend import mending_bytes
from gearfs.store.parity import Chunks
from gearfs.store.stripe import Stripe

log = logging.getLogger(__name__)

_SYNC = Cause("a sync")
_HEAL = Cause("a repair")
_MAX_QUEUED = 10_000


class Syncing:
    def __init__(self, work: Work) -> None:
        self.wanted = Bell()
        self.repaired_shards = 0
        self._work = work
        self._core = work.core
        self._syncing = trio.Lock()
        self._demanded: dict[int, None] = {}
        self._damaged: dict[tuple[int, int], None] = {}

    def note_read(self, stripe: Stripe) -> None:
        """On-demand sync: a stripe is mended when it is used."""
        lacking = stripe.dirty & self._core.array.masks(stripe.disks).serving
        if lacking and stripe.id not in self._demanded and len(self._demanded) < _MAX_QUEUED:
            self._demanded[stripe.id] = None
            self.wanted.ring()

    def note_damage(self, stripe: Stripe, slot: int) -> None:
        if (stripe.id, slot) not in self._damaged and len(self._damaged) < _MAX_QUEUED:
            self._damaged[stripe.id, slot] = None
            self.wanted.ring()

    def _at_hand(self) -> frozenset[int]:
        core = self._core
        return core.array.awake() - core.array.leaving - core.config.leaving.keys()

    async def _mend_dirty(self, stripe: Stripe, disks: frozenset[int]) -> None:
        targets = {s: stripe.disks[s] for s in slots_of(stripe.dirty) if stripe.disks[s] in disks}
        if not targets or stripe.id in self._work.lost:
            return
        if not await self._work.mend(stripe, targets, _SYNC):
            gates = (self._core.array.gates[number] for number in targets.values())
            if full := [gate for gate in gates if gate.ready and not gate.space.free_bytes]:
                raise DiskFullError(f"{full[0].path} is full, and cannot be brought up to date")

    async def sync(self, disks: frozenset[int]) -> None:
        """Mends all that the disks lack, for as long as they stay awake."""
        table = self._core.store.table

        def stripes(number: int) -> Iterator[Stripe]:
            dirty = table.indexed(keys.DIRTY, number)
            return itertools.takewhile(lambda _: number in self._at_hand(), dirty)

        async def catch_up(stripe: Stripe) -> None:
            await self._mend_dirty(stripe, self._at_hand() & disks)

        async with self._syncing:
            for number in sorted(disks):
                await self._work.steps.overlap(
                    stripes(number), catch_up, lambda stripe: mending_bytes(stripe, stripe.dirty)
                )

    async def run(self) -> None:
        core, table = self._core, self._core.store.table
        while self._demanded:
            stripe = table.find(stripe_id := next(iter(self._demanded)))
            del self._demanded[stripe_id]
            if stripe:
                await self._mend_dirty(stripe, self._at_hand())
        if core.settings.pool.sync == "full":
            dirty = {number for number, sums in table.totals.disks.items() if sums.dirty_bytes}
            await self.sync(self._at_hand() & dirty)

    async def heal(self) -> None:
        for stripe_id, slot in list(self._damaged):
            stripe = self._core.store.table.find(stripe_id)
            masks = stripe and self._core.array.masks(stripe.disks)
            if masks and masks.asleep >> slot & 1:
                continue
            if stripe and masks and masks.ready >> slot & 1 and stripe_id not in self._work.lost:
                await self.repair(stripe, slot)
            del self._damaged[stripe_id, slot]

    async def repair(self, stripe: Stripe, slot: int, known: Chunks = lambda chunk: None) -> bool:
        """Writes a damaged shard again."""
        now = self._core.store.table.find(stripe.id)
        if now is None or now.disks[slot] != stripe.disks[slot]:
            return True
        gate, repaired = self._core.array.gates[stripe.disks[slot]], False
        with suppress(DiskFullError):
            repaired = await self._work.mend(stripe, {slot: gate.number}, _HEAL, known)
        if repaired:
            self.repaired_shards += 1
            log.info("repaired shard %x on %s", stripe.id, gate.path)
            self._core.alerts.send("repaired", f"damaged data on {gate.path} was repaired")
        return repaired
