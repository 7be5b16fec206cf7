"""Moves data between home, where the lowest gear serves it, and the dense code.

Room at home is measured in margins, each a thirty-second of a disk. Writers wait below one margin.
The marks are far enough apart that no data moves to and fro.
"""

import itertools
import math
import stat
from collections.abc import Iterable, Sequence

from gearfs.disks.array import Cause
from gearfs.files.heat import WARM_SCORE, Heat
from gearfs.files.rewrite import Span, total_bytes
from gearfs.pool.jobs.compaction import is_home_awake
from gearfs.pool.jobs.lanes import is_crowded
from gearfs.pool.jobs.ranking import Ranking
from gearfs.pool.jobs.work import MAX_BATCH_SPANS, Work
from gearfs.store.stripe import COLD_TIERS, Tier
from gearfs.text.units import KIB, MIB

DEMOTE_BELOW, _PROMOTE_DOWN_TO, DEMOTE_UP_TO = 1.25, 1.4, 1.75
_REFILL_DOWN_TO, _REFILL_ABOVE, _WAKE_TO_REFILL_ABOVE = 2.5, 3.25, 4.0

_MAKE_ROOM = Cause("moving cold data out of first gear")
_PROMOTE = Cause("moving data back into first gear")
_PINNED = Cause("a pin")

# A large file comes home once it has been read nearly twice over, or picked at this many times.
REREAD_SHARE = 1.75
_PICKS, _PICK_BYTES = 1000, 64 * KIB
_NEIGHBOUR_SCORE = 0.1
NEIGHBOUR_BYTES = 8 * MIB
_MAX_NEIGHBOURS = 2_000
_MAX_WAITING = 50_000
_PIN_CHECK_SECONDS = 600.0


def read_weight(size: int, file_bytes: int) -> int:
    return max(size, file_bytes // _PICKS) if size <= _PICK_BYTES else size


class Tiering:
    def __init__(self, work: Work, heat: Heat) -> None:
        self._work = work
        self._core = work.core
        self._space = work.core.store.space
        self._heat = heat
        self._read_cold: dict[int, None] = {}
        self._waiting: dict[int, None] = {}
        """Files that should come home, once the disks that hold them are awake."""
        self._awake: frozenset[int] = frozenset()
        self._pin_changes, self._pins_commit, self._pins_time = -1, 0, 0.0
        self._refill_tried: object = None
        self._read_bytes: dict[int, int] = {}
        """How much of each large cold file has been read."""
        self._available_at_demotion = -math.inf

    def _has_been_reread(self, number: int, size: int) -> bool:
        """Watching a film once says nothing of whether it will be watched again."""
        inode = self._core.files.inodes.find(number)
        if inode is None or inode.size <= NEIGHBOUR_BYTES:
            return True
        weight = read_weight(size, inode.size)
        if (total := self._read_bytes.pop(number, 0) + weight) >= REREAD_SHARE * inode.size:
            return True
        self._read_bytes[number] = total
        if len(self._read_bytes) > _MAX_WAITING:
            del self._read_bytes[next(iter(self._read_bytes))]
        return False

    def note_cold_read(self, number: int, size: int) -> bool:
        """Returns whether this is news."""
        known = number in self._read_cold or len(self._read_cold) >= _MAX_WAITING
        if (
            known
            or self._heat.score(number) < WARM_SCORE
            or not self._has_been_reread(number, size)
        ):
            return False
        self._read_cold[number] = None
        return True

    @property
    def _home_sleeps(self) -> bool:
        return self._core.settings.gears.park and not self._core.shape.hot

    def _company_bytes(self) -> int:
        """Files that wait take room at home when they join a batch, which must free as much."""
        shape, waiting = self._core.shape, self._core.store.table.totals.tier(Tier.WAITING)
        others = max(1, int(shape.layout.capacity) - shape.layout.lanes)
        return 0 if shape.hot else waiting.live_bytes * shape.layout.lanes // others

    async def demote_once(self, below_score: float = math.inf) -> bool:
        """Moves about one margin of the coldest hot data into the dense code."""
        work, table = self._work, self._core.store.table
        if not self._core.shape.is_tiered:
            return False
        async with work.moving:
            ranking, least = (
                Ranking(work, self._heat),
                min(self._space.margin_bytes(), work.cold_batch_bytes()),
            )
            spans = await ranking.coldest(least, below_score)
            if total_bytes(spans) < (more := self._company_bytes()) and not is_crowded(self._core):
                unread = await ranking.coldest(more, min(below_score, WARM_SCORE))
                spans = max(spans, unread, key=total_bytes)
            if not spans:
                return False
            self._available_at_demotion = self._space.available_bytes()
            await work.move_cold(spans, _MAKE_ROOM)
            await work.free_space()
        # What stays hot must leave the stripes that it shared, or their room is not freed.
        shared = filter(None, map(table.find, sorted({span.stripe for span in spans})))
        left = [stripe for stripe in shared if stripe.live_bytes * 4 < stripe.length * 3]
        while await work.repack(left, Tier.HOT, _MAKE_ROOM):
            pass
        return True

    async def _promote(self, spans: Sequence[Span], score: float, cause: Cause) -> bool:
        """Makes room at the cost of data that is colder than `score`. Returns whether all moved."""
        spans = list(spans)
        while spans:
            room = self._space.hot_bytes(_PROMOTE_DOWN_TO)
            sizes = itertools.accumulate(span.length for span in spans)
            if fit := sum(size <= room for size in sizes):
                async with self._work.moving:
                    await self._work.move_hot(spans[:fit], cause)
                    await self._work.free_space()
                del spans[:fit]
            elif not score or not await self.demote_once(score):
                return False
        return True

    def _invite_neighbours(self, numbers: Iterable[int]) -> None:
        """Whoever reads one file of a directory is likely to read the others."""
        files = self._core.files
        parents = {inode.parent for inode in map(files.inodes.find, numbers) if inode}
        for parent in parents:
            for entry in itertools.islice(files.tree.entries(parent), _MAX_NEIGHBOURS):
                inode = files.inodes.find(entry.number)
                small = inode and stat.S_ISREG(inode.mode) and inode.size <= NEIGHBOUR_BYTES
                if small and len(self._waiting) < _MAX_WAITING:
                    self._waiting[entry.number] = None
                    if (lack := _NEIGHBOUR_SCORE - self._heat.score(entry.number)) > 0:
                        self._heat.add(entry.number, lack)

    async def _promote_warm(self) -> None:
        """A cold read has just woken the disk that matters, so this seldom wakes another."""
        awake, reader = self._core.array.awake(), self._core.store.reader
        asked, self._read_cold = self._read_cold, {}
        news, self._awake = bool(asked or awake - self._awake), awake
        if not news:
            return
        self._waiting |= dict.fromkeys(itertools.islice(asked, _MAX_WAITING - len(self._waiting)))
        self._invite_neighbours(asked)
        ranking, heat = Ranking(self._work, self._heat), self._heat
        warm: list[Span] = []
        neighbours: list[Span] = []
        for number in sorted(self._waiting, key=heat.score, reverse=True):
            spans = (
                [] if ranking.pin(number) == b"cold" else list(ranking.spans(number, COLD_TIERS))
            )
            # A small file that was just read must not wait, even if its disk is asleep again.
            urgent = number in asked and total_bytes(spans) <= NEIGHBOUR_BYTES
            urgent &= not (self._home_sleeps and self._core.is_parked)
            at_hand = [s for s in spans if urgent or reader.sleepers_for(*s.address) == []]
            (warm if heat.score(number) >= WARM_SCORE else neighbours).extend(at_hand)
            if len(at_hand) == len(spans):
                del self._waiting[number]
        for spans in filter(None, (warm, neighbours)):
            with self._core.array.hold(awake):
                await self._promote(spans, 0.9 * heat.score(spans[-1].inode), _PROMOTE)

    async def _refill(self) -> None:
        """When room returns, so does the data."""
        core, work, space = self._core, self._work, self._space
        # Room that a large demotion made has not returned. A home that sleeps spares no wake.
        gained_bytes = space.available_bytes() - self._available_at_demotion
        if self._home_sleeps or gained_bytes < space.margin_bytes():
            return
        all_awake = core.array.awake().issuperset(core.shape.data_disks)
        if space.hot_bytes(_REFILL_ABOVE if all_awake else _WAKE_TO_REFILL_ABOVE) <= 0:
            return
        state = core.store.table.totals.tier(*COLD_TIERS), core.files.xattrs.pin_changes
        if not state[0].live_bytes or state == self._refill_tried:
            return
        ranking = Ranking(work, self._heat)
        stripes = itertools.chain(*map(core.store.table.of_tier, reversed(COLD_TIERS)))
        for stripe in stripes:
            if (room := space.hot_bytes(_REFILL_DOWN_TO)) < stripe.live_bytes:
                break
            # Neighbouring stripes hold the next pieces of the same lanes.
            more = min(room // stripe.length, 8) - 1
            spans = work.batch([stripe, *itertools.islice(stripes, max(0, more))], room)
            if spans := [span for span in spans if ranking.pin(span.inode) != b"cold"]:
                await self._promote(spans, 0, _PROMOTE)
        self._refill_tried = state

    async def _move_pinned(self, spans: list[Span], pin: bytes) -> None:
        if pin == b"cold":
            async with self._work.moving:
                await self._work.move_cold(spans, _PINNED)
                await self._work.free_space()
        elif not await self._promote(spans, math.inf, _PINNED):
            self._core.alerts.send("pin", "the data pinned hot does not all fit in first gear")

    async def follow_pins(self) -> None:
        core, work = self._core, self._work
        self._pin_changes, self._pins_time = (
            core.files.xattrs.pin_changes,
            core.array.clock.steady(),
        )
        ranking = Ranking(work, self._heat)
        can_be_cold = core.shape.is_tiered or core.shape.recipe.dense
        for pin, tiers in ((b"cold", [Tier.HOT]), (b"hot", COLD_TIERS)) if can_be_cold else ():
            spans, size = list[Span](), 0
            async for inode in ranking.pinned_files(pin):
                whole = await ranking.whole(inode.number, tiers)
                groups: Iterable[list[Span]] = (
                    [whole] if whole else ([s] for s in ranking.spans(inode.number, tiers))
                )
                for group in groups:
                    spans += group
                    size += total_bytes(group)
                    if len(spans) > MAX_BATCH_SPANS or size > self._batch_bytes(size):
                        await self._move_pinned(spans, pin)
                        spans, size = [], 0
            if spans:
                await self._move_pinned(spans, pin)
        self._pins_commit = core.journal.tip.number

    def _batch_bytes(self, size: int) -> float:
        return self._work.cold_batch_bytes() if size > self._space.shard_bytes else math.inf

    async def run(self) -> None:
        core = self._core
        self._heat.advance(core.array.clock.now())
        if not core.is_whole:
            return
        waited = core.array.clock.steady() - self._pins_time > _PIN_CHECK_SECONDS
        if core.files.xattrs.pin_changes != self._pin_changes:
            await core.committer.commit()
            await self.follow_pins()
        elif waited and core.journal.tip.number != self._pins_commit:
            await self.follow_pins()
        if not core.shape.is_tiered or not is_home_awake(self._work):
            return
        totals, hot_bytes = core.store.table.totals, self._space.hot_bytes
        refills = bool(totals.tier(*COLD_TIERS).live_bytes) and not self._home_sleeps
        marks = [DEMOTE_BELOW] + [_WAKE_TO_REFILL_ABOVE] * refills
        if any(hot_bytes(mark + 0.5, after_trash=True) and not hot_bytes(mark) for mark in marks):
            await self._work.wake_for_trash()
        if totals.tier(Tier.HOT).live_bytes and not hot_bytes(DEMOTE_BELOW):
            while not hot_bytes(DEMOTE_UP_TO) and await self.demote_once():
                if is_crowded(core):
                    await self._work.end_waiting()
            # All the disks have woken for this, so a pool that parks makes it last.
            while self._home_sleeps and hot_bytes(1) < totals.tier(Tier.HOT).live_bytes:
                if is_crowded(core) or not await self.demote_once(WARM_SCORE):
                    break
        await self._promote_warm()
        await self._refill()
