"""Makes room for a writer who waits, even if that wakes disks."""

import math
from contextlib import suppress

from gearfs.disks.gate import DiskError
from gearfs.pool.jobs import compaction, destaging, reshaping
from gearfs.pool.jobs.lanes import is_crowded
from gearfs.pool.jobs.levelling import level_once
from gearfs.pool.jobs.runner import Jobs


async def free_more(jobs: Jobs) -> bool:
    """Takes the cheapest step that may free something. Returns False if there is none."""
    work = jobs.work
    if await work.wake_for_trash():
        return True
    if await destaging.destage(work, "the pool needs the room"):
        return True
    if await compaction.compact_once(work, wake=True):
        return True
    if await work.give_up_quarantine():
        return True
    with suppress(DiskError):
        if await level_once(work):
            return True
    with suppress(DiskError):
        if is_crowded(work.core) and await work.end_waiting():
            await jobs.tiering.demote_once()
            return True
    with suppress(DiskError):
        if await jobs.tiering.demote_once() or await work.end_waiting():
            return True
    if await compaction.compact_once(work, wake=True, thorough=True):
        return True
    if await compaction.merge_all_short(work) or await reshaping.widen_once(work):
        return True
    return await work.give_up_quarantine(math.inf)
