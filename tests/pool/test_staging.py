import random

import pytest
import trio

from tests.simulated import KIB, MIB, TwinPool, assorted, differences, noise, simulated


def stored_ratio(twin, files):
    stored = sum(
        len(f.content) for disk in twin.disks.values() for f in disk.files("shards").values()
    )
    return stored / sum(map(len, files.values()))


@pytest.mark.parametrize(
    ("layout", "disks", "sleepers"), [("raid4", 5, [4]), ("raid10", 6, [3, 4, 5])]
)
@simulated
async def test_redundant_disks_sleep_under_reads_and_writes(tmp_path, layout, disks, sleepers):
    twin = await TwinPool(tmp_path, layout, disks).create()
    async with twin.mounted(2) as live:
        files = await live.fill(assorted(1))
        await live.shift(1)
        files |= await live.fill(assorted(2))
        assert differences(await live.everything(), files) == []
        assert (twin.sleepers(), twin.spin_ups()) == (sleepers, 0)
        assert live.status()["tiers"]["staged"] > 0
        await live.shift(2)
        await trio.sleep(10)
        assert live.status()["tiers"]["staged"] == 0
    await twin.assert_holds(files)


@pytest.mark.parametrize(
    ("layout", "ratio"), [("flat-5-3", 8 / 5), ("flat-4-4-2", 2), ("mds-6-2", 8 / 6)]
)
@simulated
async def test_writes_touch_only_the_rotating_group_and_become_dense_later(tmp_path, layout, ratio):
    twin = await TwinPool(tmp_path, layout, 8, write_group_period=100, sim_speed=2).create()
    files, groups = {}, set()
    async with twin.mounted() as live:
        for turn in range(6):
            await trio.sleep(100.001)
            await live.pool.shifter.wait()
            awake, woken, written = set(range(8)) - set(twin.sleepers()), twin.spin_ups(), set()
            for index in range(8):
                twin[index].before_change = lambda what, index=index, seen=written: seen.add(index)
            files |= await live.fill({f"f{turn}": noise(turn, MIB)})
            assert written <= awake and twin.spin_ups() == woken
            groups.add(sum(1 << index for index in awake))
        assert groups == {group.slots for group in twin.shape.layout.write_groups}
        assert stored_ratio(twin, files) > 1.1 * ratio
        await live.command("sync")
        assert stored_ratio(twin, files) == pytest.approx(ratio, rel=0.03)
    await twin.assert_holds(files)


@simulated
async def test_a_read_is_rebuilt_from_awake_disks_or_wakes_the_fewest_for_a_while(tmp_path):
    twin = await TwinPool(tmp_path, "flat-5-3", 8, write_group_period="1y", linger=40).create()
    async with twin.mounted(2) as live:
        data = (await live.fill({"f": noise(0, 80 * KIB)}))["f"]
        live.pool.shifter.rotation_seconds = 1e12
        await trio.sleep(2)
        await live.shift(1)
        assert twin.sleepers() == [1, 2, 3, 4]
        assert await live.read("f", 64 * KIB) == data[64 * KIB :]
        assert twin.spin_ups() == 0
        assert await live.read("f", 32 * KIB, 32 * KIB) == data[32 * KIB : 64 * KIB]
        assert twin.spin_ups() == 1
        await trio.sleep(45)
        assert twin.sleepers() == [1, 2, 3, 4]


async def scatter(live, seconds=3600):
    pick, files, end = random.Random(1), {}, trio.current_time() + seconds
    while trio.current_time() < end:
        files |= await live.fill({f"f{len(files)}": pick.randbytes(4 * KIB)})
        await trio.sleep(pick.expovariate(1 / 45))
    return files


@simulated
async def test_buffers_spare_the_data_disks_nine_in_ten_spin_ups(tmp_path):
    spin_ups = []
    for buffers in 0, 2:
        twin = await TwinPool(tmp_path / str(buffers), buffers=buffers, linger=18).create()
        async with twin.mounted(0) as live:
            files = await scatter(live)
            assert differences(await live.everything(), files) == []
            spin_ups.append(twin.spin_ups())
    assert spin_ups[0] > 100 and spin_ups[1] <= 0.1 * spin_ups[0]


@simulated
async def test_a_buffered_pool_parks_by_itself_under_steady_small_writes(tmp_path):
    twin = await TwinPool(tmp_path, buffers=2, park="on", park_idle="5min").create()
    async with twin.mounted(None) as live:
        await scatter(live, 900)
        assert (live.status()["gear"], twin.sleepers()) == (0, [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    "limit", [{"buffer_requests": 10}, {"buffer_bytes": "40K"}, {"buffer_age": 1}]
)
@simulated
async def test_a_threshold_destages_in_one_batch_and_empty_buffers_sleep(tmp_path, limit):
    twin = await TwinPool(tmp_path, buffers=2, sim_speed=100).create()
    async with twin.mounted(0) as live:
        files = {}
        for number in range(10):
            files |= await live.fill({f"f{number}": noise(number, 4 * KIB)})
        await trio.sleep(5)
        assert (live.status()["tiers"]["staged"], twin.sleepers()) == (40 * KIB, [0, 1, 2, 3, 4])
        await live.command("set", values=limit)
        await trio.sleep(30)
        assert (live.status()["tiers"]["staged"], live.status()["stripes"]) == (0, 1)
        assert [twin[index].spin_ups for index in range(5)] == [1, 1, 1, 0, 0]
        assert twin.sleepers() == list(range(7))
    await twin.assert_holds(files)


@simulated
async def test_writes_go_to_the_buffers_that_already_hold_data(tmp_path):
    twin = await TwinPool(tmp_path, buffers=4).create()
    async with twin.mounted(0) as live:
        await scatter(live, 600)
        assert sum(bool(twin[index].files("shards")) for index in range(5, 9)) == 2
        assert len(twin.sleepers()) == 7


@pytest.mark.parametrize(("accepted", "copies"), [({}, 2), ({"buffer_tolerance": 0}, 1)])
@simulated
async def test_one_buffer_keeps_the_tolerance_unless_the_user_accepts_less(
    tmp_path, accepted, copies
):
    twin = await TwinPool(tmp_path, buffers=1, **accepted).create()
    async with twin.mounted(0) as live:
        await live.fill({"f": b"data"})
        assert sum(bool(disk.files("shards")) for disk in twin.disks.values()) == copies
        assert len(twin.sleepers()) == 6 - copies


@simulated
async def test_a_lost_buffer_loses_nothing_and_its_data_is_protected_again(tmp_path):
    twin = await TwinPool(tmp_path, buffers=2).create()
    async with twin.mounted(0) as live:
        files = await scatter(live, 300)
        twin[5].fault = "errors"
        assert differences(await live.everything(), files) == []
        await trio.sleep(120)
        assert live.status()["tiers"]["staged"] == 0
