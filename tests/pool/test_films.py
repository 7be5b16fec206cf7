"""A large cold file lies on one disk, or on two."""

import errno
import itertools
import random

import pytest
import trio

from gearfs.store.stripe import Tier
from tests.pool.test_reshaping import assert_survives, survives_cuts
from tests.simulated import MIB, TwinPool, noise, simulated

BYTES = noise(0, 12 * MIB)


def disks_of(live, path):
    """The disks that hold a file's cold bytes."""
    found = set()
    for _, size, stripe_id, place in live.files.extents.everything(live.inode(path)):
        stripe = live.core.store.table.get(stripe_id)
        if stripe.tier is not Tier.HOT:
            chunks = range(
                place // stripe.chunk_bytes, (place + size - 1) // stripe.chunk_bytes + 1
            )
            found |= {stripe.disks[chunk] for chunk in chunks}
    return found


def films(seed=1):
    pick = random.Random(seed)
    return ((f"film{n}", BYTES[n : n + pick.randint(3 * MIB, 5 * MIB)]) for n in itertools.count())


@pytest.mark.parametrize(("layout", "disks"), [("paraid5", 6), ("paraid6", 7)])
@simulated
async def test_films_that_go_cold_one_by_one_wait_and_then_share_parity(tmp_path, layout, disks):
    twin = await TwinPool(tmp_path, layout, disks).create()
    async with twin.mounted() as live:
        files, waiting = {}, []
        for number in range(5):
            files |= await live.fill({f"film{number}": BYTES[number : number + 3 * MIB]})
            live.pin(f"film{number}", b"cold")
            await trio.sleep(100)
            assert all(1 <= len(disks_of(live, path)) <= 2 for path in files)
            waiting.append(live.status()["waiting_bytes"] // (3 * MIB))
        assert waiting == [1, 2, 3, 4, 0]
        assert sorted(min(disks_of(live, path)) for path in files) == [0, 1, 2, 3, 4]
        assert live.status()["tiers"]["cold"] == 15 * MIB and not live.status()["reshape_bytes"]
        files |= await live.fill({"sixth": BYTES[: 3 * MIB]})
        live.pin("sixth", b"cold")
        await trio.sleep(100)
        tolerance = live.core.shape.tolerance
    await assert_survives(twin, files, tolerance)


@pytest.mark.parametrize("options", [{}, {"gears": (2, 6), "park": "on"}], ids=["web", "home"])
@simulated
async def test_a_pool_that_fills_keeps_its_films_together_and_its_capacity(tmp_path, options):
    twin = await TwinPool(tmp_path, disks=6, megabytes=40, **options).create()
    async with twin.mounted(None) as live:
        promised, files, source = live.status()["available_bytes"], {}, films()
        while live.status()["used_bytes"] < 0.75 * promised:
            files |= await live.fill(dict([next(source)]))
            await trio.sleep(30)
        spread = [len(disks_of(live, path)) for path in files]
        assert max(spread) <= 2 and sum(map(bool, spread)) > len(files) / 2
        steps = live.pool.jobs.work.steps.taken
        await trio.sleep(700)
        assert live.pool.jobs.work.steps.taken == steps
        with pytest.raises(OSError) as raised:
            for path, data in source:
                files |= await live.fill({path: data})
        assert raised.value.errno == errno.ENOSPC
        assert live.status()["used_bytes"] > 0.97 * promised
        live.remove(path)
    await twin.assert_holds(files)


@simulated
async def test_a_film_comes_home_when_it_is_watched_again_and_not_before(tmp_path):
    twin = await TwinPool(tmp_path, disks=6, megabytes=40).create()
    async with twin.mounted() as live:
        await live.fill({"film": BYTES})
        live.pin("film", b"cold")
        await trio.sleep(100)
        live.files.xattrs.remove(live.inode("film"), b"user.gearfs.pin")
        live.pool.jobs.tiering._available_at_demotion = float("inf")
        for hot in 0, len(BYTES):
            await live.play("film", 20)
            await trio.sleep(200)
            assert live.status()["tiers"]["hot"] == hot


@simulated
async def test_unread_films_go_cold_before_older_unread_photos(tmp_path):
    twin = await TwinPool(tmp_path, disks=6, megabytes=40).create()
    async with twin.mounted() as live:
        photos = await live.fill({f"photo{n}": BYTES[n : n + MIB] for n in range(8)})
        for number in range(10):
            await live.fill({f"film{number}": BYTES})
            await trio.sleep(30)
        assert live.status()["tiers"]["cold"] > 50 * MIB
        assert not any(disks_of(live, path) for path in photos)


@simulated
async def test_a_power_cut_while_films_wait_and_join_loses_nothing(tmp_path):
    twin = await TwinPool(tmp_path, disks=4).create()
    async with twin.mounted() as live:
        files = await live.fill({f"film{n}": BYTES[n : n + 3 * MIB] for n in range(3)})

    async def go_cold(live):
        for path in files:
            live.pin(path, b"cold")
            await trio.sleep(100)
        assert live.status()["tiers"]["cold"] == 9 * MIB

    await survives_cuts(twin, go_cold, files)
