"""The mends, moves and deletions that all jobs are made of."""

import dataclasses
from collections.abc import (
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    Set,
)
from contextlib import suppress
from typing import TypeVar

import trio

from gearfs.coding.planner import tolerance
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError, DiskFullError
from gearfs.files.rewrite import Outcome, Span, in_runs, live_spans, rewrite, total_bytes
from gearfs.pool.core import Core
from gearfs.pool.jobs.lanes import Row, bytes_until_wider, cold_sample, plan_cold, rows_of
from gearfs.pool.jobs.steps import Steps
from gearfs.pool.losses import LOST_DATA
from gearfs.store.mend import mend
from gearfs.store.parity import Chunks
from gearfs.store.placement import Conditions, Placement, place_cold, place_hot
from gearfs.store.reader import UnreadableError
from gearfs.store.stripe import COLD_TIERS, Stripe, Tier
from gearfs.store.sweep import thin_quarantine
from gearfs.store.totals import Family, family_of
from gearfs.store.trash import empty_trash
from gearfs.store.writer import Place

T = TypeVar("T")

MAX_BATCH_SPANS = 20_000
_STRIPES_BETWEEN_FREES = 16
_MAX_LOST = 100_000


class Work:
    def __init__(self, core: Core) -> None:
        self.core = core
        self.lost: set[int] = set()
        """Stripes with live bytes that cannot be read. Jobs pass them by."""
        self.steps = Steps(core)
        self.step = self.steps.step
        self.on_taking_room: Callable[[], None] = lambda: None
        self.moving = trio.Lock()
        """Held from the choice of a batch until it has moved, so no two count on the same room."""
        self.levelling = trio.Lock()

    def note_lost(self, stripe_ids: Iterable[int]) -> None:
        for stripe_id in stripe_ids:
            if len(self.lost) < _MAX_LOST:
                self.lost.add(stripe_id)
            self.core.alerts.send("data-lost", LOST_DATA)

    async def mend(
        self,
        stripe: Stripe,
        targets: Mapping[int, int],
        cause: Cause,
        known: Chunks = lambda chunk: None,
    ) -> bool:
        """If the stripe is too damaged to mend, what can be read of it moves to a new one.

        Raises DiskFullError if a target has no room.
        """
        store = self.core.store

        async def attempt() -> bool:
            async with self.step(stripe.id):
                now = store.table.find(stripe.id)
                if now is None or not now.live_bytes:
                    return True
                # Another job may have written some while this one waited for its turn.
                fresh = stripe.dirty & now.present
                left = {s: n for s, n in targets.items() if not fresh >> s & 1 or now.disks[s] != n}
                self.on_taking_room()
                return not left or await mend(store, now, left, cause, known)

        try:
            return await self._with_room(attempt)
        except UnreadableError:
            async with self.moving:
                await self.move_hot(self.spans_of([stripe]), cause)
            now = store.table.find(stripe.id)
            return now is None or not now.live_bytes

    async def _with_room(self, attempt: Callable[[], Awaitable[T]]) -> T:
        try:
            return await attempt()
        except DiskFullError:
            await self.free_space()
            await self.give_up_quarantine()
            return await attempt()

    def can_move(self, stripe: Stripe) -> bool:
        """Whether it can be read, and enough disks are in service to store it as safely again."""
        if not stripe.live_bytes or not stripe.disks or stripe.id in self.lost:
            return False
        if self.core.is_whole:
            return True
        shape, healthy = self.core.shape, self.core.array.healthy()
        homes = [shape.group_home(index, healthy) for index in range(len(shape.groups))]
        tolerances = (home.layout.tolerance for home in (*homes, shape.home(0, healthy)) if home)
        return max(tolerances, default=-1) >= self._tolerance_of(stripe)

    def _tolerance_of(self, stripe: Stripe) -> int:
        return min(self.core.shape.tolerance, tolerance(stripe.code, stripe.code.all_slots))

    def stripes_of(self, families: Set[Family]) -> Iterator[Stripe]:
        for tier in sorted({Tier(family.tier) for family in families}):
            yield from (s for s in self.core.store.table.of_tier(tier) if family_of(s) in families)

    def spans_of(self, stripes: Iterable[Stripe]) -> list[Span]:
        """In file order, so that a move also joins up each file's scattered pieces."""
        return sorted(span for stripe in stripes for span in live_spans(self.core.files, stripe.id))

    def batch(self, stripes: Iterable[Stripe], limit_bytes: int) -> list[Span]:
        """The live spans of as many of the stripes as fit in the limit, and of one at least."""
        spans, taken = list[Span](), 0
        for stripe in filter(None, (self.core.store.table.find(each.id) for each in stripes)):
            if not self.can_move(stripe):
                continue
            limit_bytes -= stripe.live_bytes
            # Two stripes at least may have many spans, or merging them would get nowhere.
            if spans and (limit_bytes < 0 or (taken > 1 and len(spans) > MAX_BATCH_SPANS)):
                break
            taken += 1
            spans += live_spans(self.core.files, stripe.id)
        return sorted(spans)

    async def _rewrite(self, spans: Sequence[Span], place: Place, cause: Cause) -> int:
        core = self.core

        def place_in_unpromised_room(
            now: Conditions, stripe_id: int, length: int
        ) -> Placement | None:
            # Old copies are freed only by a commit, and a commit needs room for all that users have
            # written. A move that took that room would block the very commit that ends it.
            self.on_taking_room()
            waiting = core.files.contents.pending_bytes + core.store.writer.unwritten_bytes
            promised = 2 * waiting // core.shape.layout.lanes
            room = {number: size - promised for number, size in now.room.items()}
            placement = place(dataclasses.replace(now, room=room), stripe_id, length)
            # Disks that drop out may come back, and the old stripes would then be whole again.
            if placement and not core.is_whole:
                sources = filter(None, map(core.store.table.find, {s.stripe for s in spans}))
                owed = max(map(self._tolerance_of, sources), default=0)
                if tolerance(placement.code, placement.code.all_slots) < owed:
                    raise DiskError("too few disks are in service to keep the data protected")
            return placement

        async def attempt() -> Outcome:
            async with self.step(object()):
                return await rewrite(core.files, spans, place_in_unpromised_room, cause)

        outcome = await self._with_room(attempt)
        self.note_lost(span.stripe for span in outcome.unreadable)
        return outcome.moved_bytes

    async def _rewrite_all(self, rows: Sequence[Row], cause: Cause) -> int:
        moved = 0

        async def rewrite_row(row: Row) -> None:
            nonlocal moved
            size = await self._rewrite(*row, cause)
            moved += size

        space, done = self.core.store.space, 0
        while done < len(rows):
            if done:
                await self.free_space()
            # A long move lives on the room that it frees.
            room = space.room()
            tightest = min(
                (room[n] for n in self.core.array.healthy() & set(self.core.shape.data_disks)),
                default=0,
            )
            count = min(max(2, tightest // space.shard_bytes - 1), _STRIPES_BETWEEN_FREES)
            some, done = rows[done : done + count], done + count
            await self.steps.overlap(some, rewrite_row, lambda row: total_bytes(row[0]))
        return moved

    async def move_hot(self, spans: Sequence[Span], cause: Cause, home: int = 0) -> int:
        """Moves spans home, or into the dense code if home has no room. Returns the bytes moved."""
        core = self.core

        def place(conditions: Conditions, stripe_id: int, length: int) -> Placement | None:
            hot = place_hot(core.shape, conditions, stripe_id, length, home)
            return hot or place_cold(core.shape, conditions, stripe_id, length)

        runs = in_runs(spans, core.store.space.hot_stripe_bytes)
        return await self._rewrite_all([(run, place) for run in runs], cause)

    async def move_cold(self, spans: Sequence[Span], cause: Cause) -> int:
        """Moves spans into the dense code, or else where they wait for company."""
        rows = await plan_cold(self.core, list(spans), self.lost) if spans else []
        return await self._rewrite_all(rows, cause)

    async def end_waiting(self) -> bool:
        """Moves a batch of what waits into the full code. Returns whether there was any."""
        async with self.moving:
            stripes = self.core.store.table.of_tier(Tier.WAITING)
            if spans := self.batch(stripes, self.cold_batch_bytes()):
                await self._rewrite_all(rows_of(self.core, spans), Cause("making room"))
                await self.free_space()
            return bool(spans) and len(self.lost) < _MAX_LOST

    def hot_batch_bytes(self) -> int:
        """The reserve always has room for two stripes."""
        space = self.core.store.space
        return min(8 * space.hot_stripe_bytes, 2 * space.hot_stripe_bytes + space.hot_bytes(0))

    def cold_batch_bytes(self) -> int:
        """Long batches make long lanes, but the old copies take room until the batch is done."""
        space, layout = self.core.store.space, self.core.shape.layout
        sample, room = cold_sample(self.core), space.room()
        least = space.stripe_bytes(
            sample.code.chunks if sample and layout.recipe.dense else layout.lanes
        )
        if sample is None:
            return least
        shares = ((n, sample.code.share(slot)) for slot, n in enumerate(sample.disks))
        fits = min(room[number] / share for number, share in shares)
        most = min(fits * 3 / 4, bytes_until_wider(self.core, sample), 4096 * least)
        return int(max(least, most))

    async def empty_trash(self) -> bool:
        """Deletes a batch of trash on each disk that is awake. Returns whether there was any."""
        core, found = self.core, False
        for number, sums in list(core.store.table.totals.disks.items()):
            gate = core.array.gates.get(number)
            # A disk that has left the pool takes its trash with it.
            if sums.trash_bytes and (gate is None or gate.ready):
                with suppress(DiskError):
                    async with self.step():
                        found |= await empty_trash(core.store, number, core.roster.spare_before)
        return found

    async def free_space(self) -> None:
        """Commits, and deletes what that makes needless."""
        await self.core.committer.commit()
        while await self.empty_trash() and not self.core.committer.database_error:
            await self.core.committer.commit()

    async def wake_for_trash(self) -> bool:
        """Wakes the sleeping disks that have trash, and deletes it. Returns whether any had."""
        array, sums = self.core.array, self.core.store.table.totals.disks
        littered = [n for n in array.healthy() - array.awake() if sums[n].trash_bytes]
        with array.hold(littered):
            await array.wake(littered, Cause("making room"))
            await self.free_space()
        return bool(littered)

    async def give_up_quarantine(self, margins: float = 2.0, *, awake_only: bool = False) -> bool:
        """Frees some on each disk with less room than so many margins. Returns whether any had."""
        core, space = self.core, self.core.store.space
        at_hand = core.array.awake() if awake_only else core.array.healthy()
        gates = [g for g in map(core.array.gates.__getitem__, at_hand) if g.quarantine.stored_bytes]
        if not gates:
            return False
        room, margin, step = space.room(), space.hot_margin(), 2 * space.working_bytes
        wanted = {g.number: margins * (margin.get(g.number, 0) + step) for g in gates}
        gates = [gate for gate in gates if room[gate.number] < wanted[gate.number]]
        with core.array.hold(numbers := [gate.number for gate in gates]):
            await core.array.wake(numbers, Cause("making room"))
            for gate in gates:
                async with self.step():
                    await thin_quarantine(core.store, gate, 0, 2 * step)
                core.save_config()
        return bool(gates)

    async def repack(
        self, stripes: Iterable[Stripe], tier: Tier, cause: Cause, limit_bytes: int = 0
    ) -> bool:
        """Moves one batch of the stripes into a tier, and frees their room. Returns False if there
        were none to move."""
        async with self.moving:
            if tier in COLD_TIERS:
                spans = self.batch(stripes, limit_bytes or self.cold_batch_bytes())
            else:
                spans = self.batch(stripes, limit_bytes or self.hot_batch_bytes())
            if spans:
                await (self.move_cold if tier in COLD_TIERS else self.move_hot)(spans, cause)
                await self.free_space()
            # Once lost stripes can no longer be noted, the same batch would come up for ever.
            return bool(spans) and len(self.lost) < _MAX_LOST
