"""Moves staged data home: when enough has gathered, or when home is awake anyway."""

import time

from gearfs.disks.array import Cause
from gearfs.pool.jobs.compaction import is_home_awake
from gearfs.pool.jobs.work import Work
from gearfs.store.stripe import Tier

# A disk with only this much room left is emptied of staged data, whatever the settings say.
_FULL_SHARDS = 11


def _threshold_reached(work: Work) -> str | None:
    core = work.core
    store, limits = core.store, core.settings.pool
    staged = store.table.totals.tier(Tier.STAGED)
    if staged.stripes >= limits.buffer_requests:
        return f"{staged.stripes} writes are staged"
    if staged.length >= limits.buffer_bytes:
        return "the staged data has reached its limit"
    oldest = next((s for s in store.table.of_tier(Tier.STAGED) if s.id not in work.lost), None)
    if oldest and (time.time() - oldest.made_at) * core.array.clock.speed >= limits.buffer_age:
        return "the staged data is old"
    for number, room in store.space.room().items():
        if store.table.totals.disks[number].staged_bytes:
            if not core.array.gates[number].in_service:
                return "a disk that holds some has failed"
            if room < _FULL_SHARDS * store.space.shard_bytes:
                return "a disk that holds some is full"
    return None


async def destage(work: Work, reason: str) -> bool:
    """Moves all that is staged, in one batch. Returns whether anything moved."""
    core, cause, moved = work.core, Cause(f"destaging: {reason}"), False
    table = core.store.table
    home = core.shape.home(0, core.array.healthy())
    with core.array.hold(home.numbers(home.layout.write_slots) if home else ()):
        while await work.repack(table.of_tier(Tier.STAGED), Tier.HOT, cause):
            moved = True
    return moved


async def run(work: Work) -> None:
    if work.core.store.table.totals.tier(Tier.STAGED).live_bytes:
        reason = "its disks are awake" if is_home_awake(work) else _threshold_reached(work)
        if reason:
            await destage(work, reason)
