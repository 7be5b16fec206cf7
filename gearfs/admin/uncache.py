"""Gets files ready to be read back from the disks themselves."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

import trio

from gearfs.disks.gate import DiskError, Lane
from gearfs.disks.media import Media
from gearfs.pool.core import Core
from gearfs.store.shard import shard_name

_STEP_EXTENTS = 1024


def _drop_pages(stripe_ids: Iterable[int], media: Media) -> None:
    for stripe_id in stripe_ids:
        # A shard that has just been moved or lost is for the read to deal with.
        with suppress(OSError):
            media.advise(shard_name(stripe_id), 0, 0, wanted=False)


async def uncache(core: Core, inodes: Sequence[int]) -> None:
    """Commits, and drops the files' shards from the cache, and from each awake disk's pages."""
    await core.committer.commit()
    files, stripe_ids = core.files, set[int]()
    for number in inodes:
        offset = 0
        while (inode := files.inodes.find(number)) and offset < inode.size:
            extents, offset = files.extents.survey(inode, offset, inode.size, _STEP_EXTENTS)
            stripe_ids.update(extent[2] for extent in extents)
            await trio.lowlevel.checkpoint()
    core.store.cache.forget(stripe_ids)
    shards = defaultdict(list)
    for stripe in filter(None, map(core.store.table.find, stripe_ids)):
        for disk, _ in stripe.shards(stripe.present):
            shards[disk].append(stripe.id)
    for disk, ids in shards.items():
        if gate := core.array.gates.get(disk):
            with suppress(DiskError):
                await gate.call(Lane.READ, functools.partial(_drop_pages, ids))
