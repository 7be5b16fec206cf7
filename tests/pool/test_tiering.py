import random
from unittest import mock

import pytest
import trio

from gearfs.disks.array import Cause
from gearfs.pool.jobs import ranking
from gearfs.store.reader import UnreadableError
from gearfs.store.stripe import Tier
from tests.simulated import KIB, MIB, TwinPool, differences, noise, simulated

FILLER = noise(0, MIB)


async def fill_to(live, share):
    wanted = share * (live.pool.intake.available_bytes() + live.pool.intake.used_bytes())
    count = 0
    while live.pool.intake.used_bytes() < wanted:
        await live.write(f"filler/{count}", FILLER)
        count += 1
    await live.command("sync", settle=True)
    await trio.sleep(120)


def site(directories=12, files=12):
    names = (f"site/{folder}/{file}" for folder in range(directories) for file in range(files))
    return {name: noise(name, 12 * KIB) for name in names}


async def wakes_for(twin, live, paths):
    before = twin.spin_ups()
    for path in paths:
        await live.visit(path)
    return twin.spin_ups() - before


@simulated
async def test_all_data_stays_geared_while_there_is_room(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        await fill_to(live, 0.35)
        assert live.status()["tiers"]["cold"] == 0
        assert live.status()["gears"][1]["data_share"] == 1


@simulated
async def test_read_files_stay_hot_as_the_pool_fills_and_after_a_backup(tmp_path):
    twin = await TwinPool(tmp_path, disks=8, gears=(3, 8)).create()
    async with twin.mounted() as live:
        files = await live.fill(site())
        popular = random.Random(1).sample(sorted(files), 50)
        await wakes_for(twin, live, popular)
    async with twin.mounted() as live:
        await fill_to(live, 0.75)
        assert 0.2 < live.status()["gears"][1]["data_share"] < 0.7
        assert await wakes_for(twin, live, popular) == 0
        hot = live.status()["tiers"]["hot"]
        for path in live.paths():
            await live.visit(path, pid=99)
        await live.command("sync", settle=True)
        await trio.sleep(120)
        assert await wakes_for(twin, live, popular) == 0
        assert live.status()["tiers"]["hot"] == pytest.approx(hot, rel=0.3)


@simulated
async def test_a_cold_file_comes_home_when_read_and_brings_its_neighbours(tmp_path):
    twin = await TwinPool(tmp_path, disks=8, gears=(2, 8)).create()
    async with twin.mounted() as live:
        await live.fill(site())
        live.pin("site", b"cold")
        await fill_to(live, 0.75)
        live.files.xattrs.remove(live.inode("site"), b"user.gearfs.pin")
        await trio.sleep(120)
        assert await wakes_for(twin, live, ["site/7/5"]) == 1
        await trio.sleep(300)
        assert twin.sleepers() == [2, 3, 4, 5, 6, 7]
        assert await wakes_for(twin, live, ["site/7/5", "site/7/4", "site/7/6"]) == 0


@simulated
async def test_cold_data_comes_back_when_room_returns(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        await fill_to(live, 0.8)
        assert live.status()["tiers"]["cold"] > 0
        for path in live.paths()[12:]:
            live.remove(path)
        await trio.sleep(600)
        assert live.status()["tiers"] == {"hot": 12 * MIB, "cold": 0, "staged": 0}
        assert twin.sleepers() == [3, 4]
        files = dict.fromkeys(live.paths(), FILLER)
    await twin.assert_holds(files)


@simulated
async def test_a_settled_pool_moves_no_data(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        for share in 0.5, 0.7, 0.9:
            await fill_to(live, share)
            steps = live.pool.jobs.work.steps.taken
            await trio.sleep(700)
            assert live.pool.jobs.work.steps.taken == steps


@simulated
async def test_pins_hold_and_the_nearest_one_wins(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill({"a/cold": noise(1, MIB), "a/hot": noise(2, 2 * MIB), "b": FILLER})
        live.pin("a", b"cold")
        live.pin("a/hot", b" HOT\n")
        await trio.sleep(60)
        assert live.status()["tiers"] == {"hot": 3 * MIB, "cold": MIB, "staged": 0}
        await wakes_for(twin, live, ["a/cold"] * 5)
        await trio.sleep(120)
        assert live.status()["tiers"]["cold"] == MIB
        await fill_to(live, 0.85)
        assert await wakes_for(twin, live, ["a/hot"]) == 0
        assert differences({path: await live.read(path) for path in files}, files) == []


@simulated
async def test_a_film_wakes_one_disk_at_a_time_ahead_of_need(tmp_path):
    twin = await TwinPool(tmp_path, disks=8, gears=(2, 8), linger=30).create()
    async with twin.mounted() as live:
        await live.fill({"filler": noise(0, 4 * MIB)})
        film = (await live.fill({"film": noise(1, 14 * MIB)}))["film"]
        live.pin("film", b"cold")
        await trio.sleep(300)
        before = len(live.status()["wakes"])
        assert await live.play("film", 1200) == film
        wakes = live.status()["wakes"][before:]
        assert [wake["cause"] for wake in wakes] == ["a read", "reading ahead"]
        assert len(twin.sleepers()) == 5


@simulated
async def test_cold_groups_sleep_and_the_hot_data_takes_more_groups_as_its_load_grows(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 9, group_size=3).create()
    async with twin.mounted() as live:
        files = await live.fill(site(4, 8))
        await wakes_for(twin, live, files)
        await fill_to(live, 0.6)
        assert twin.sleepers() == [3, 4, 5, 6, 7, 8]
        assert await wakes_for(twin, live, files) == 0
        # Three of these disks answer about 440 requests a second.
        for _ in range(2):
            live.pool.jobs.packing.hot_reads += 700 * 150
            await trio.sleep(150)
        await trio.sleep(120)
        assert twin.sleepers() == [6, 7, 8]
        before = [sum(twin[n].reads for n in group) for group in twin.shape.groups]
        assert await wakes_for(twin, live, files) == 0
        reads = [
            sum(twin[n].reads for n in g) - b
            for g, b in zip(twin.shape.groups, before, strict=True)
        ]
        assert reads[0] == pytest.approx(reads[1], rel=0.3)
        assert differences({path: await live.read(path) for path in files}, files) == []


@simulated
async def test_with_hot_ssds_every_hard_disk_parks_while_a_site_is_served(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 4, hot=2, hot_megabytes=12, park="on").create()
    async with twin.mounted(None) as live:
        files = await live.fill(site())
        await wakes_for(twin, live, files)
        await fill_to(live, 0.6)
        await trio.sleep(1800)
        before = twin.spin_ups()
        files |= await live.fill({"site/news": b"today"})
        await wakes_for(twin, live, files)
        assert (twin.sleepers(), twin.spin_ups()) == ([0, 1, 2, 3], before)
        assert live.status()["gears"][0]["read_share"] == 1
        await live.visit("filler/0")
        await trio.sleep(30)
        assert live.status()["gear"] == 0


@simulated
async def test_members_of_one_filesystem_get_cold_stripes_of_full_width(tmp_path):
    twin = TwinPool(tmp_path, megabytes=96)
    for disk in twin.disks.values():
        disk.filesystem = 0
    async with (await twin.create()).mounted() as live:
        await live.fill({"film": noise(0, 16 * MIB)})
        live.pin("film", b"cold")
        await live.command("sync", settle=True)
        assert {family.disks for family in live.core.store.table.totals.families} == {
            (0, 1, 2, 3, 4)
        }


@simulated
async def test_a_file_that_grows_large_while_it_is_chosen_is_chosen_once(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.opened() as live:
        for at in 0, 200_000:
            await live.write("growing", bytes(200_000), at)
            await live.commit()
        with mock.patch.object(ranking, "is_large", side_effect=[False, True]):
            spans = await ranking.Ranking(live.pool.jobs.work, live.pool.heat).coldest(MIB, 1)
        assert [(span.offset, span.length) for span in spans] == [(0, 200_000), (200_000, 200_000)]


@simulated
async def test_a_move_of_spans_that_overlap_keeps_every_byte(tmp_path):
    twin, pick = await TwinPool(tmp_path).create(), random.Random(0)
    async with twin.opened() as live:
        files = await live.fill({name: noise(name, 300_000) for name in "abc"})
        work, table = live.pool.jobs.work, live.core.store.table
        for move in work.move_cold, work.move_hot, work.move_hot:
            spans = work.spans_of([*table.of_tier(Tier.HOT), *table.of_tier(Tier.COLD)])
            inner = [s.part(s.length // 9, pick.randrange(s.length // 2) + 1) for s in spans]
            await move(sorted(spans[:-1] + inner), Cause("a test"))
            await work.free_space()
        stripe = next(table.of_tier(Tier.HOT))
        with pytest.raises(UnreadableError):
            await live.core.store.read([(stripe.id, stripe.length - 1, 2)], Cause("a test"))
    await twin.assert_holds(files)
