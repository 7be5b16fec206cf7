"""Brings stored data in line with the pool's shape, after that has changed.

Nothing records how far it has come: the totals show which families of stripes are out of place,
so it goes on after a crash just as it began.
"""

from collections.abc import Set
from contextlib import suppress

from gearfs.coding import patterns
from gearfs.coding.code import mask_of
from gearfs.coding.planner import is_whole, tolerance
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError, DiskFullError, Lane, State
from gearfs.disks.label import erase
from gearfs.pool.core import Core
from gearfs.pool.jobs.levelling import level_once
from gearfs.pool.jobs.work import Work
from gearfs.store.space import dense_capacity
from gearfs.store.stripe import COLD_TIERS, Stripe, Tier
from gearfs.store.totals import Family

_REBUILD = Cause("a rebuild")
_RESHAPE = Cause("a change of shape")
# Capacity that narrow stripes may waste before they are repacked.
_WASTE_SHARE = 0.02


def _replaced(core: Core) -> set[Family]:
    old = {number for number, new in core.config.leaving.items() if new is not None}
    return {family for family in core.store.table.totals.families if old & set(family.disks)}


def _is_in_place(core: Core, family: Family) -> bool:
    shape, disks = core.shape, set(family.disks)
    if family.tier == Tier.STAGED or not disks:
        return disks <= set(shape.members)
    if family.tier == Tier.HOT:
        homes = (shape.home(index, set(shape.members)) for index in range(shape.homes))
        return any(
            h and family.code_id in h.layout.code_ids and family.disks == h.disks for h in homes
        )
    if not shape.recipe.dense:
        return family.code_id in shape.layout.code_ids and family.disks in shape.groups
    inside = any(disks <= set(group) for group in shape.groups) and len(disks) > shape.tolerance
    return inside and family.code_id == patterns.dedicated(len(disks), shape.tolerance).id


def _may_stay(core: Core, family: Family) -> bool:
    """A stripe from before the pool grew is left alone, if it is as safe and as easy to reach."""
    shape, disks = core.shape, set(family.disks)
    if family.code_id not in core.config.former_codes:
        return False
    code = core.store.table.code(family.code_id)
    if tolerance(code, code.all_slots) < shape.tolerance:
        return False
    if family.tier != Tier.HOT:
        return any(disks <= set(group) for group in shape.groups)
    homes = filter(None, (shape.home(index, set(shape.members)) for index in range(shape.homes)))
    for home in (home for home in homes if disks <= set(home.disks)):
        first = home.numbers(home.layout.write_slots)
        slots = mask_of(slot for slot, number in enumerate(family.disks) if number in first)
        return is_whole(code, slots, code.chunks)
    return False


def _out_of_date(core: Core) -> set[Family]:
    return {family for family in core.store.table.totals.families if not _is_in_place(core, family)}


def _misplaced(core: Core) -> set[Family]:
    families = _out_of_date(core) - _replaced(core)
    if not core.is_whole:
        # Until a missing disk is back or given up, only a removal has anywhere better to put data.
        families = {family for family in families if core.config.leaving.keys() & family.disks}
    return {family for family in families if not _may_stay(core, family)}


def _narrow(core: Core) -> set[Family]:
    """Cold stripes that leave out the disk with most room, if that is costing capacity."""
    shape, space, found = core.shape, core.store.space, set[Family]()
    if not shape.recipe.dense or not core.is_whole:
        return found
    potential, families = space.potential(), core.store.table.totals.families
    for group in shape.groups:
        cold = {f for f in families if f.tier == Tier.COLD and set(f.disks) <= set(group)}
        held = {number: core.store.table.totals.disks[number].cold_bytes for number in group}
        best = dense_capacity((potential[n] + held[n] for n in group), shape.tolerance)
        left = dense_capacity((potential[number] for number in group), shape.tolerance)
        if best - left - sum(families[family].length for family in cold) > _WASTE_SHARE * best:
            roomiest = max(group, key=potential.__getitem__)
            if space.room()[roomiest] > space.shard_bytes:
                found |= {family for family in cold if roomiest not in family.disks}
    return found


def bytes_left(core: Core) -> int:
    families = core.store.table.totals.families
    return sum(families[family].live_bytes for family in _replaced(core) | _misplaced(core))


async def _rebuild(work: Work) -> None:
    core = work.core

    async def rebuild(stripe: Stripe) -> None:
        successors = {slot: core.config.leaving.get(n) for slot, n in enumerate(stripe.disks)}
        healthy = core.array.healthy()
        targets = {
            slot: new for slot, new in successors.items() if new in healthy and new is not None
        }
        if targets and stripe.id not in work.lost:
            with suppress(DiskFullError):
                if await work.mend(stripe, targets, _REBUILD):
                    return
            # The new disk may be smaller than the old one.
            async with work.moving:
                await work.move_cold(work.spans_of([stripe]), _REBUILD)

    await work.steps.overlap(work.stripes_of(_replaced(core)), rebuild, lambda s: s.length)


async def _move(work: Work, families: Set[Family], cause: Cause) -> bool:
    """Moves one batch of the families' stripes. Hot data stays hot if there is room."""
    space = work.core.store.space
    warm = {family for family in families if family.tier not in COLD_TIERS}
    hot_room = min(space.hot_bytes(2), 16 * space.hot_stripe_bytes)
    fits = hot_room >= space.hot_stripe_bytes
    if fits and await work.repack(work.stripes_of(warm), Tier.HOT, cause, hot_room):
        return True
    return await work.repack(work.stripes_of(families), Tier.COLD, cause)


async def widen_once(work: Work) -> bool:
    """Spreads a batch of narrow stripes over a disk that has been added, or has come back."""
    core = work.core
    families = (_out_of_date(core) or _narrow(core)) if core.is_whole else set()
    return bool(families) and await _move(work, families, Cause("evening out"))


async def even_out(work: Work, at_once: bool = False) -> None:
    """Unless `at_once`, it goes on only while the gear keeps every disk spinning."""
    core = work.core
    while core.settings.pool.even_out:
        if not (at_once or core.array.serving.issuperset(core.shape.data_disks)):
            return
        if not await widen_once(work):
            return


def _is_empty(core: Core, number: int) -> bool:
    families = core.store.table.totals.families
    return number in core.config.leaving and all(number not in each.disks for each in families)


async def _retire(core: Core, number: int) -> None:
    """Forgets a disk that nothing lies on any more, and leaves it empty and spinning."""
    await core.array.wake([number], _RESHAPE)
    if core.journal.lacks_copies():
        await core.committer.checkpoint()
    async with core.roster.changing:
        if not _is_empty(core, number):
            return
        gate = core.roster.forget(number)
        try:
            await core.committer.commit()
            # A disk that is away may hold a history in which this one's shards still count.
            if not core.roster.is_cautious:
                with suppress(DiskError):
                    await gate.call_shut(Lane.WRITE, erase, patience=60)
        finally:
            gate.drop(State.MISSING, "it has left the pool")
        if all(other.path != gate.path for other in core.array.gates.values()):
            core.equipment.paths = [path for path in core.equipment.paths if path != gate.path]
            core.roster.strangers.pop(gate.path, None)
            await core.save_pool_file()
    core.alerts.send("disk-removed", f"{gate.path} has been emptied, and has left the pool")


async def run(work: Work) -> None:
    core = work.core
    if core.config.leaving:
        await core.committer.commit()
        await _rebuild(work)
        await work.free_space()
    while (families := _misplaced(core)) and await _move(work, families, _RESHAPE):
        pass
    while core.array.awake().issuperset(core.shape.data_disks) and await level_once(work):
        pass
    await even_out(work)
    for number in list(core.config.leaving):
        # A shard that is being written now may have been placed before the disk began to leave.
        await core.committer.commit()
        if _is_empty(core, number):
            await _retire(core, number)
