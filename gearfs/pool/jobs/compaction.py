"""Gets back the space of deleted and overwritten data, and merges tiny stripes."""

import itertools
from collections.abc import Iterable, Iterator

from gearfs.disks.array import Cause
from gearfs.meta import keys
from gearfs.pool.jobs.work import Work
from gearfs.store.stripe import COLD_TIERS, Stripe, Tier
from gearfs.store.table import LIVE_BUCKETS, SMALL_BYTES, size_bucket

_CAUSE = Cause("compaction")
_MERGE_COUNT = 8
_MERGE_SCAN = 512
# A stripe with this many files is worth its shards, however short it is.
_FULL_OF_FILES = 1000


def _loose(work: Work, buckets: Iterable[int], tier: Tier, wake: bool) -> Iterator[Stripe]:
    core = work.core
    awake = core.array.awake()
    # Cold stripes are written across a whole group, so they wait until one is awake anyway.
    if not wake and tier in COLD_TIERS and not awake.issuperset(core.shape.data_disks):
        return
    if not wake and tier is Tier.HOT and not is_home_awake(work):
        return
    for bucket in buckets:
        for stripe in core.store.table.indexed(keys.LOOSE, bucket):
            if stripe.tier is tier and work.can_move(stripe):
                ready = core.array.masks(stripe.disks).ready
                if wake or stripe.geometry.is_whole(stripe.present & ready):
                    yield stripe


def is_home_awake(work: Work, index: int = 0) -> bool:
    array = work.core.array
    home = work.core.shape.home(index, array.healthy())
    return home is not None and home.numbers(home.layout.write_slots) <= array.awake()


async def compact_once(work: Work, *, wake: bool = False, thorough: bool = False) -> bool:
    """Repacks a batch of the emptiest stripes: unless `thorough`, only those under half live."""
    buckets = range(LIVE_BUCKETS if thorough else LIVE_BUCKETS // 2)
    for tier in Tier.HOT, *COLD_TIERS:
        if await work.repack(_loose(work, buckets, tier, wake), tier, _CAUSE):
            return True
    return False


async def _merge(work: Work, buckets: Iterable[int], below: int, least: int, wake: bool) -> bool:
    owner_count = work.core.store.table.owner_count
    for tier in Tier.HOT, Tier.COLD:
        found = itertools.islice(_loose(work, buckets, tier, wake), _MERGE_SCAN)
        stripes = [s for s in found if s.length < below and owner_count(s.id) < _FULL_OF_FILES]
        if len(stripes) >= least and await work.repack(stripes, tier, _CAUSE):
            return True
    return False


async def _merge_alike(work: Work) -> bool:
    below = min(SMALL_BYTES, work.core.store.space.shard_bytes // 2)
    for bucket in range(LIVE_BUCKETS, size_bucket(below) + 1):
        if await _merge(work, [bucket], below, _MERGE_COUNT, wake=False):
            return True
    return False


async def merge_all_short(work: Work) -> bool:
    """Gets back what short stripes waste on padding and parity, once the pool needs it."""
    below, families = (
        work.core.store.space.hot_stripe_bytes // 2,
        work.core.store.table.totals.families,
    )
    before = sum(sums.stripes for sums in families.values())
    await _merge(work, range(LIVE_BUCKETS, size_bucket(SMALL_BYTES) + 1), below, 3, wake=True)
    # With room on only a few disks, the new stripes may be as short as the old.
    return sum(sums.stripes for sums in families.values()) < before


async def run(work: Work) -> None:
    if await work.empty_trash():
        await work.free_space()
    while await compact_once(work) or await _merge_alike(work):
        pass
