"""Moves staged data home: when enough has gathered, or when home is awake anyway."""

import time

from gearfs.disks.array import Cause
from gearfs.pool.jobs.compaction import is_home_awake
from gearfs.pool.jobs.work import Work
from gearfs.store.stripe import Tier

# Buffers this full are emptied whatever the settings say.
_FULL_SHARDS = 8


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
    room, holding = store.space.room(), {n for f in store.table.totals.families for n in f.disks}
    for number in holding.intersection(core.shape.buffers):
        if not core.array.gates[number].in_service:
            return "a buffer has failed"
        if room[number] < _FULL_SHARDS * store.space.shard_bytes:
            return "a buffer is full"
    return None


async def destage(work: Work, reason: str) -> bool:
    """Moves all that is staged, in one batch. Returns whether anything moved."""
    core, cause, moved = work.core, Cause(f"destaging: {reason}"), False
    table = core.store.table
    home = core.shape.home(0, core.array.healthy())
    with core.array.hold(home.numbers(home.layout.write_slots) if home else ()):
        batch_bytes = 4 * core.store.space.hot_stripe_bytes
        while spans := work.batch(table.of_tier(Tier.STAGED), batch_bytes):
            if not await work.move_hot(spans, cause):
                break
            moved = True
            await work.free_space()
    return moved


async def run(work: Work) -> None:
    if work.core.store.table.totals.tier(Tier.STAGED).live_bytes:
        reason = "its disks are awake" if is_home_awake(work) else _threshold_reached(work)
        if reason:
            await destage(work, reason)
