"""In park, a request wakes only the disks that it needs, and a stop counts only if it holds."""

import random

import pytest
import trio

from tests.simulated import KIB, TwinPool, noise, simulated

PARKS = {"park": "on", "park_idle": "10min"}


def awake(twin):
    return sorted(set(range(len(twin.disks))) - set(twin.sleepers()))


@pytest.mark.parametrize(
    ("layout", "gears", "woken"),
    [
        ("paraid5", (3, 6), 2),
        ("paraid5", (2, 6), 2),
        ("paraid6", (4, 6), 3),
        ("raid5", (), 2),
        ("raid0", (), 1),
    ],
)
@pytest.mark.parametrize("size", [2, 300 * KIB])
@simulated
async def test_a_small_write_wakes_one_disk_more_than_the_tolerance(
    tmp_path, layout, gears, woken, size
):
    twin = await TwinPool(tmp_path, layout, 6, gears, **PARKS).create()
    async with twin.mounted(None) as live:
        await trio.sleep(700)
        await live.write("note", data := noise(0, size))
        await trio.sleep(20)
        assert (live.status()["gear"], len(awake(twin))) == (0, woken)
        await trio.sleep(200)
        assert (awake(twin), twin.spin_ups()) == ([], woken)
    await twin.assert_holds({"note": data})


@simulated
async def test_a_disk_is_not_stopped_just_before_a_commit_needs_it(tmp_path):
    twin = await TwinPool(tmp_path, gears=(2, 5), linger=20, **PARKS).create()
    async with twin.mounted(0) as live:
        await live.fill({"first": b"x"})
        await trio.sleep(19)
        await live.write("second", b"y")
        await trio.sleep(60)
        assert (awake(twin), twin.spin_ups()) == ([], 2)


@pytest.mark.parametrize(("gap", "gear"), [(200, 1), (900, 0)])
@simulated
async def test_first_gear_returns_when_requests_keep_waking_it(tmp_path, gap, gear):
    twin = await TwinPool(tmp_path, gears=(2, 5), **PARKS).create()
    async with twin.mounted(None) as live:
        await trio.sleep(700)
        for turn in range(5):
            await live.fill({f"f{turn}": b"x"})
            await trio.sleep(gap)
        assert live.status()["gear"] == gear


@pytest.mark.parametrize(("max_gear", "gear"), [(0, 2), (1, 1)])
@simulated
async def test_a_heavy_load_ends_park_and_goes_no_higher_than_max_gear(tmp_path, max_gear, gear):
    twin = await TwinPool(tmp_path, max_gear=max_gear, **PARKS).create()
    async with twin.mounted(None) as live:
        files = await live.fill({f"f{n}": noise(n, 512 * KIB) for n in range(20)})
        await trio.sleep(700)
        assert live.status()["gear"] == 0
        pick = random.Random(1)
        for _ in range(600):
            for path in pick.sample(sorted(files), 20) * 3:
                await live.read(path, pick.randrange(500 * KIB), 100)
            await trio.sleep(0.1)
        assert live.status()["gear"] == gear


@simulated
async def test_a_drive_that_takes_the_command_and_spins_on_claims_no_saving(tmp_path):
    twin = await TwinPool(tmp_path).create()
    twin[4].lying = True
    async with twin.mounted() as live:
        await trio.sleep(1000)
        status = live.status()
        assert [disk["state"] for disk in status["disks"]][3:] == ["standby", "active"]
        assert status["disks"][4]["modelled_saving"] == 0
        assert "says that it still spins" in status["warnings"][0]
        await live.command("set", values={"check_standby": "off"})
        await trio.sleep(100)
        assert live.status()["disks"][4]["state"] == "standby"


@simulated
async def test_a_member_that_cannot_be_quieted_is_stopped_once_it_has_settled(tmp_path):
    twin = TwinPool(tmp_path)
    for index in 3, 4:
        twin[index].drives = frozenset({f"sd{index}"})
    twin[4].restless = True
    async with (await twin.create()).mounted():
        await trio.sleep(90)
        assert twin.sleepers() == [3]
        await trio.sleep(20)
        assert twin.sleepers() == [3, 4]


@simulated
async def test_a_flush_from_outside_is_a_wake_only_if_the_drive_spun_up_for_it(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        twin[3].outside_flushes = twin[4].outside_flushes = 1
        twin[4].asleep = False
        await trio.sleep(100)
        counts = [(d["outside_flushes"], d["outside_wakes"]) for d in live.status()["disks"]]
        assert counts[3:] == [(1, 0), (1, 1)] and twin.sleepers() == [3, 4]


@simulated
async def test_a_wake_by_a_job_names_the_job(tmp_path):
    twin = await TwinPool(
        tmp_path, scrub_deadline=1000, scrub_interval=500, sim_speed=50, **PARKS
    ).create()
    async with twin.mounted(0) as live:
        await live.fill({"f": b"x"})
        await trio.sleep(40)
        causes = {wake["cause"] for wake in live.status()["wakes"]}
        assert "a scrub" in causes and "a commit" not in causes
