"""Moves shards, as they are, from disks that are running out to one that they leave out.

A stripe needs room on several disks, so a disk that is added to a full pool is of no use alone.
This frees a byte for each byte that it writes, where a wider code would have to rewrite five.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gearfs.disks.array import Cause
from gearfs.pool.core import Core
from gearfs.pool.jobs.work import Work
from gearfs.store.stripe import Stripe, Tier
from gearfs.store.totals import Family, family_of
from gearfs.text.units import GIB

_CAUSE = Cause("making room")
_LOW_SHARDS, _LOW_SHARE, _MAX_LOW_BYTES = 10, 16, 128 * GIB
_STRIPES_BETWEEN_FREES = 64


class _Move(NamedTuple):
    source: int
    target: int
    size: int
    families: set[Family]


def _is_movable(core: Core, family: Family) -> bool:
    """Where there are gears, a hot stripe's slots are tied to them."""
    is_former = family.code_id in core.config.former_codes and not core.shape.is_tiered
    return is_former or (family.tier == Tier.COLD and core.shape.recipe.dense)


def _move_from(core: Core, source: int, spare: Mapping[int, int]) -> _Move | None:
    space = core.store.space
    share = min(core.array.gates[source].space.total_bytes // _LOW_SHARE, _MAX_LOW_BYTES)
    if spare[source] >= (low := max(share, _LOW_SHARDS * space.shard_bytes)):
        return None
    held = [
        f for f in core.store.table.totals.families if source in f.disks and _is_movable(core, f)
    ]
    for target in sorted(spare, key=spare.__getitem__, reverse=True):
        families = {family for family in held if target not in family.disks}
        size = min(low // 4, (spare[target] - spare[source]) // 2)
        if families and size >= space.shard_bytes:
            kept = space.working_bytes + 2 * space.hot_margin().get(target, 0) * (
                target in core.steady_disks()
            )
            if (size := min(size, space.room()[target] - kept)) >= space.shard_bytes:
                return _Move(source, target, size, families)
    return None


def _next_move(core: Core) -> _Move | None:
    space = core.store.space
    # Hot data gives way by itself, where it has anywhere to go.
    everywhere = space.potential() if core.shape.is_tiered else space.room()
    for group in core.shape.groups if core.is_whole else ():
        spare = {number: everywhere[number] for number in group}
        for source in sorted(spare, key=spare.__getitem__):
            if move := _move_from(core, source, spare):
                return move
    return None


def _stripes(work: Work, move: _Move) -> list[Stripe]:
    """Stripes that follow each other hold the same files, which so stay on few disks."""
    found, size = list[Stripe](), 0
    for stripe in work.stripes_of(move.families):
        slot = stripe.disks.index(move.source)
        if work.can_move(stripe) and stripe.present >> slot & 1:
            if (size := size + stripe.geometry.disk_bytes(slot)) > move.size and found:
                break
            found.append(stripe)
    return found


async def level_once(work: Work) -> bool:
    """Returns whether any shard has moved."""
    core, moved = work.core, False

    async def move_shard(stripe: Stripe) -> None:
        nonlocal moved
        now = core.store.table.find(stripe.id)
        if move and now and family_of(now) == family_of(stripe):
            moved |= await work.mend(now, {now.disks.index(move.source): move.target}, _CAUSE)

    async with work.levelling:
        stripes = _stripes(work, move) if (move := _next_move(core)) else []
        for first in range(0, len(stripes), _STRIPES_BETWEEN_FREES):
            some = stripes[first : first + _STRIPES_BETWEEN_FREES]
            await work.steps.overlap(some, move_shard, lambda stripe: stripe.chunk_bytes)
            await work.free_space()
    return moved
