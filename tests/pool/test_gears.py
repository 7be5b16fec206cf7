import pytest
import trio

from gearfs.errors import GearfsError
from tests.simulated import MIB, TwinPool, assorted, differences, noise, simulated
from tests.twin import TwinDriver


def dirty(live):
    return [disk["dirty_bytes"] for disk in live.status()["disks"]]


@simulated
async def test_low_gear_writes_are_dirty_until_an_upshift_and_reads_then_spread(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill({"f": noise(0, 4 * MIB)})
        assert twin.sleepers() == [3, 4] and not twin[3].files("shards")
        assert dirty(live)[:3] == [0, 0, 0]
        assert dirty(live)[3:] == pytest.approx([4 * MIB / 5] * 2, rel=0.1)
        await live.shift(2)
        assert dirty(live) == [0] * 5
        before = [disk.reads for disk in twin.disks.values()]
        assert differences(await live.everything(), files) == []
        reads = [
            disk.reads - count for disk, count in zip(twin.disks.values(), before, strict=True)
        ]
        assert reads == pytest.approx([sum(reads) / 5] * 5, rel=0.1)


@simulated
async def test_on_demand_sync_shifts_at_once_and_mends_what_is_read(tmp_path):
    twin = await TwinPool(tmp_path, sync="on-demand").create()
    async with twin.mounted() as live:
        files = await live.fill({"a": noise(0, MIB), "b": noise(1, MIB)})
        owed = sum(dirty(live))
        await live.shift(2)
        await trio.sleep(60)
        assert sum(dirty(live)) == owed
        assert await live.read("a") == files["a"]
        await trio.sleep(5)
        assert sum(dirty(live)) == pytest.approx(owed / 2, rel=0.2)
        await live.command("sync")
        assert sum(dirty(live)) == 0


@simulated
async def test_the_old_gear_serves_through_a_30_second_staggered_wake(tmp_path, monkeypatch):
    twin = await TwinPool(tmp_path, stagger=7).create()
    async with twin.mounted() as live:
        files, starts, real = await live.fill(assorted(1)), [], trio.to_thread.run_sync

        async def slow(work, *arguments, **options):
            if getattr(work, "__func__", None) is TwinDriver.wake:
                starts.append(trio.current_time())
                await trio.sleep(30)
            return await real(work, *arguments, **options)

        monkeypatch.setattr(trio.to_thread, "run_sync", slow)
        await live.command("shift", gear=2, wait=False, force=False)
        await trio.sleep(10)
        began = trio.current_time()
        files |= await live.fill(assorted(2))
        assert differences(await live.everything(), files) == []
        assert trio.current_time() == began
        assert [disk["state"] for disk in live.status()["disks"]][2:] == [
            "active",
            "waking",
            "waking",
        ]
        assert live.status()["gear"] == 1
        await trio.sleep(30)
        assert (live.status()["gear"], live.status()["health"]) == (2, "ok")
        assert starts[1] - starts[0] == pytest.approx(7)
        monkeypatch.undo()


@simulated
async def test_deletions_wait_for_the_next_wake(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted(2) as live:
        await live.fill({"f": noise(0, MIB)})
        await live.shift(1)
        live.remove("f")
        await trio.sleep(3600)
        assert not twin[0].files("shards") and twin[4].files("shards")
        assert twin.spin_ups() == 0
        await live.shift(2)
        await trio.sleep(5)
        assert not twin[4].files("shards")


@simulated
async def test_an_idle_pool_writes_to_no_member(tmp_path):
    twin, changes = await TwinPool(tmp_path).create(), []
    async with twin.mounted(None) as live:
        await live.fill(assorted(1))
        await trio.sleep(60)
        for disk in twin.disks.values():
            disk.before_change = changes.append
        await live.visit("s1/f700")
        await trio.sleep(3600)
        assert changes == []


@simulated
async def test_an_idle_pool_parks_and_a_read_wakes_only_the_disk_that_it_needs(tmp_path):
    twin = await TwinPool(tmp_path, park="on", park_idle="5min").create()
    async with twin.mounted(None) as live:
        await live.fill({"site/f": b"small"})
        await trio.sleep(900)
        assert (live.status()["gear"], twin.sleepers()) == (0, [0, 1, 2, 3, 4])
        assert await live.read("site/f") == b"small"
        assert twin.spin_ups() == 1
        assert live.status()["wakes"][-1]["file"] == "/site/f"
        await trio.sleep(30)
        assert (live.status()["gear"], len(twin.sleepers())) == (0, 4)
        await trio.sleep(40)
        assert twin.sleepers() == [0, 1, 2, 3, 4]


@simulated
async def test_the_ration_holds_across_mounts_unless_forced(tmp_path):
    twin = await TwinPool(tmp_path, cycle_rating=3 * 261).create()
    async with twin.mounted() as live:
        for gear in 2, 1, 2, 1, 2:
            await live.command("shift", gear=gear, wait=True, force=False)
    async with twin.opened(mountpoint=tmp_path) as live, trio.open_nursery() as nursery:
        live.pool.start(nursery)
        status = live.status()
        assert (status["gear"], status["mode"]) == (2, "manual")
        assert (status["disks"][4]["spin_ups"], status["disks"][4]["ration_left"]) == (3, 0)
        with pytest.raises(GearfsError, match=r"ration.*--force"):
            await live.command("shift", gear=1, wait=True, force=False)
        await live.command("shift", gear=1, wait=True, force=True)
        assert twin.sleepers() == [3, 4]
        nursery.cancel_scope.cancel()


@simulated
async def test_a_disk_that_something_else_woke_is_counted_and_put_back(tmp_path):
    twin = await TwinPool(tmp_path, power_poll="10min").create()
    async with twin.mounted() as live:
        twin[3].asleep, twin[3].outside_io = False, 1
        twin[4].asleep = False
        await trio.sleep(100)
        assert [disk["outside_wakes"] for disk in live.status()["disks"]] == [0, 0, 0, 1, 0]
        await trio.sleep(700)
        assert [disk["spin_ups"] for disk in live.status()["disks"]] == [0, 0, 0, 1, 1]
        assert twin.sleepers() == [3, 4]


@simulated
async def test_a_disk_that_will_not_stop_serves_on_and_claims_no_saving(tmp_path):
    twin = await TwinPool(tmp_path).create()
    twin[4].stubborn = True
    async with twin.mounted() as live:
        await trio.sleep(1000)
        status = live.status()
    assert status["warnings"] == [f"{twin.paths[4]}: it could not be stopped: the bridge refuses"]
    assert [disk["state"] for disk in status["disks"]][3:] == ["standby", "active"]
    assert status["disks"][4]["modelled_saving"] == 0
    assert status["disks"][3]["modelled_saving"] == pytest.approx(1 - 2.5 / 10.2, abs=0.01)
    assert status["disks"][3]["seconds"]["standby"] == pytest.approx(1000, abs=2)
    assert status["disks"][4]["modelled_kwh"] == pytest.approx(10.2 * 1000 / 3.6e6, rel=0.01)


@simulated
async def test_background_work_causes_no_upshift(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted(None) as live:
        await live.fill({"f": noise(0, 12 * MIB)})
        await trio.sleep(600)
        shifts = len(live.status()["shifts"])
        for _ in range(30):
            await live.command("scrub")
            await trio.sleep(0.1)
        await trio.sleep(30)
        assert len(live.status()["shifts"]) == shifts and live.status()["load"]["busy_20s"] < 0.01


@simulated
async def test_a_drive_that_also_holds_an_awake_member_is_not_stopped(tmp_path):
    twin = TwinPool(tmp_path)
    twin[0].drives = twin[4].drives = frozenset({"sda"})
    async with (await twin.create()).mounted() as live:
        await trio.sleep(100)
        status = live.status()
        assert twin.sleepers() == [3] and status["disks"][4]["modelled_saving"] == 0
        assert status["warnings"] == [
            f"{twin.paths[4]}: it is not stopped: {twin.paths[0]} is awake on the same drive"
        ]
        await live.shift(0)
        assert {disk["state"] for disk in live.status()["disks"]} == {"standby"}
        assert twin[0].asleep != twin[4].asleep, "the drive is stopped once"
