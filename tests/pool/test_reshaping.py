import random
from unittest import mock

import pytest
import trio

from gearfs.errors import GearfsError, InputError
from gearfs.home.catalog import load_recipe
from tests.pool.test_space import fill_up, total
from tests.simulated import KIB, MIB, TwinPool, assorted, differences, noise, simulated
from tests.twin import Disk, TwinMedia


async def assert_survives(twin, files, failures=1):
    await twin.assert_holds(files)
    image = twin.image()
    members = [path for path, disk in twin.disks.items() if disk.files("label") and not disk.fault]
    for first in range(len(members)):
        twin.restore(image)
        for path in (members * 2)[first : first + failures]:
            twin.disks[path].home = None
        async with twin.opened(writable=False) as live:
            assert differences(await live.everything(), files) == []


def relayout(name=None, widths=(), group_size=0):
    recipe = name and load_recipe(name).spelt()
    return {
        "recipe": recipe,
        "widths": widths,
        "chunk_bytes": None,
        "group_size": group_size,
        "wait": True,
    }


@pytest.mark.parametrize("old", [0, 4])
@pytest.mark.parametrize("dead", [True, False])
@pytest.mark.parametrize("same_path", [True, False])
@simulated
async def test_a_replaced_disk_is_rebuilt_and_takes_the_old_role(tmp_path, old, dead, same_path):
    twin = await TwinPool(tmp_path).create()
    new = twin.paths[old] if same_path and dead else twin.new_disk()
    async with twin.mounted(2) as live:
        files = await live.fill(assorted(1))
        await live.shift(1)
        files |= await live.fill(assorted(2))
        if dead:
            twin[old].asleep = False
            twin.disks[twin.paths[old]] = Disk(24 * MIB)
        await live.command("replace", old=str(twin.paths[old]), new=str(new), wait=True)
        status = live.status()
        assert (status["health"], len(status["disks"])) == ("ok", 5)
        assert status["disks"][old]["path"] == str(new)
        assert status["gears"][1]["data_share"] == 1
    assert new == twin.paths[old] or not twin[old].files()
    await assert_survives(twin, files)


@simulated
async def test_a_rebuild_goes_on_after_a_crash(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    new, images = twin.new_disk(), []
    async with twin.mounted() as live:
        files = await live.fill({"f": noise(0, 8 * MIB)})
        twin[1].fault = "errors"
        partway, disk = trio.Event(), twin.disks[new]
        disk.before_change = lambda what: len(disk.files("shards")) == 5 and partway.set()
        await live.command("replace", old=str(twin.paths[1]), new=str(new), wait=False)
        await partway.wait()
        await live.commit()
        assert 0 < live.status()["reshape_bytes"] < 8 * MIB
        images.append(twin.image())
    twin.restore(images[0])
    twin[1].home = None
    async with twin.mounted() as live:
        await trio.sleep(30)
        assert live.status()["health"] == "ok"
    await assert_survives(twin, files)


@simulated
async def test_a_rebuild_yields_to_users(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3, background_share=0.2).create()
    async with twin.mounted() as live:
        await live.fill({"f": noise(0, 100 * KIB)})
        for busy, seconds in (False, 0.1), (True, 0.5):
            began = trio.current_time()
            async with live.pool.jobs.work.step():
                await trio.sleep(0.1)
                if busy:
                    await live.read("f")
            assert trio.current_time() - began == pytest.approx(seconds)


@pytest.mark.parametrize("layout", ["paraid5", "raid5"])
@simulated
async def test_a_disk_added_to_a_full_pool_adds_its_room(tmp_path, layout):
    twin = await TwinPool(tmp_path, layout, 4, megabytes=12).create()
    new = twin.new_disk(12)
    async with twin.mounted() as live:
        files = await fill_up(live, "a", 300 * KIB)
        before = total(files)
        await live.command("add", disks=[str(new)], role="data", widths=(), wait=True)
        files |= await fill_up(live, "b", 300 * KIB)
        assert total(files) >= 0.95 * before * 4 / 3
        assert live.status()["widths"][-1] == 5
    await assert_survives(twin, files)


@pytest.mark.parametrize("dead", [True, False])
@simulated
async def test_a_removed_disk_leaves_the_tolerance_whole(tmp_path, dead):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1) | assorted(2))
        live.pin("s1", b"cold")
        await live.command("sync", settle=True)
        twin[0].fault = "errors" if dead else None
        await live.command("remove", disks=[str(twin.paths[0])], widths=(), wait=True)
        assert (live.status()["widths"], live.status()["health"]) == ([3, 4], "ok")
    assert dead or not twin[0].files()
    twin[0].home = None
    await assert_survives(twin, files)


@simulated
async def test_a_change_that_would_not_fit_is_refused(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 4, megabytes=8).create()
    async with twin.mounted() as live:
        files = await fill_up(live, size=300 * KIB)
        with pytest.raises(GearfsError, match="would take only"):
            await live.command("remove", disks=[str(twin.paths[0])], widths=(), wait=True)
        with pytest.raises(GearfsError, match="would take only"):
            await live.command("relayout", **relayout("raid6"))
        with pytest.raises(InputError, match="already a disk"):
            await live.command("add", disks=[str(twin.paths[0])], role="data", widths=(), wait=True)
    await twin.assert_holds(files)


@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (relayout("paraid6", (4, 6)), 2),
        (relayout("raid10"), 1),
        (relayout(widths=(2, 4, 6)), 1),
        (relayout("raid5", group_size=3), 1),
    ],
)
@simulated
async def test_a_relayout_rewrites_hot_and_cold_data(tmp_path, change, tolerance):
    twin = await TwinPool(tmp_path, disks=6).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1) | assorted(2))
        live.pin("s1", b"cold")
        await live.command("sync", settle=True)
        await live.command("relayout", **change)
        assert (live.status()["tolerance"], live.status()["reshape_bytes"]) == (tolerance, 0)
    await assert_survives(twin, files, tolerance)


@simulated
async def test_exchanged_disks_swap_who_sleeps(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
        await live.command(
            "exchange", first=str(twin.paths[0]), second=str(twin.paths[4]), wait=True
        )
        await trio.sleep(5)
        assert twin.sleepers() == [0, 3]
        woken = twin.spin_ups()
        assert differences(await live.everything(), files) == []
        assert twin.spin_ups() == woken
    await assert_survives(twin, files)


@simulated
async def test_wear_past_the_threshold_exchanges_roles_by_itself(tmp_path):
    twin = await TwinPool(tmp_path, disks=4, gears=(2, 4), exchange_threshold=5).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
        for gear in [2, 1] * 7:
            await live.shift(gear)
            await trio.sleep(5)
        await trio.sleep(700)
        assert twin.sleepers() == [0, 1]
    await twin.assert_holds(files)


@simulated
async def test_a_lost_parity_is_rebuilt_from_all_the_data_disks_together(tmp_path):
    twin = await TwinPool(tmp_path, megabytes=256).create()
    order, read = [], TwinMedia.read

    def noted(media, name, *span):
        order.extend([media] * name.startswith("shards"))
        return read(media, name, *span)

    async with twin.opened() as live:
        files = await live.fill({"film": noise(0, 8 * MIB)})
        live.pin("film", b"cold")
        await live.command("sync", settle=True)
        with mock.patch.object(TwinMedia, "read", noted):
            old, new = twin.paths[4], twin.new_disk(256)
            await live.command("replace", old=str(old), new=str(new), wait=True)
    assert len(order) == 64
    assert len(set(order[:32])) == len(set(order[32:])) == 4
    await twin.assert_holds(files)


@pytest.mark.parametrize("read_meanwhile", [False, True])
@simulated
async def test_a_rebuild_writes_in_slices_only_while_users_read(tmp_path, read_meanwhile):
    twin = await TwinPool(tmp_path, megabytes=256).create()
    async with twin.opened() as live:
        files = await live.fill({"film": noise(0, 7 * MIB + 12_345)})
        live.pin("film", b"cold")
        await live.command("sync", settle=True)
        if read_meanwhile:
            await live.read("film", 0, 1)
        new, changes = twin.new_disk(256), []
        twin.disks[new].before_change = changes.append
        await live.command("replace", old=str(twin.paths[4]), new=str(new), wait=True)
    assert sum(change.startswith("write shards") for change in changes) == 1 + 7 * read_meanwhile
    await assert_survives(twin, files)


@simulated
async def test_a_full_pool_is_rebuilt_on_a_smaller_disk(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        count = live.status()["available_bytes"] * 3 // 4 // MIB
        files = await live.fill({f"f{number}": noise(number, MIB) for number in range(count)})
        await trio.sleep(30)
        await live.command("replace", old=str(twin.paths[3]), new=str(twin.new_disk(12)), wait=True)
    await twin.assert_holds(files)


def written(twin):
    """Counts the bytes that go into shards from now on, by disk."""
    counts, write = dict.fromkeys(twin.disks.values(), 0), TwinMedia.write

    def noted(media, name, offset, buffers):
        buffers = list(buffers)
        counts[media._disk] += sum(map(len, buffers)) * name.startswith("shards")
        return write(media, name, offset, buffers)

    return counts, mock.patch.object(TwinMedia, "write", noted)


async def grow(live, disk, widths=()):
    await live.command("add", disks=[str(disk)], role="data", widths=widths, wait=True)


GROWING = [("paraid5", 4), ("raid5", 4), ("paraid6", 6), ("raid6", 5)]


@pytest.mark.parametrize(("layout", "disks"), GROWING)
@simulated
async def test_disks_that_are_added_count_at_once_and_move_nothing(tmp_path, layout, disks):
    twin = await TwinPool(tmp_path, layout, disks).create()
    added = [twin.new_disk(), twin.new_disk()]
    counts, counting = written(twin)
    async with twin.mounted() as live:
        files = await live.fill(assorted(1, 4) | assorted(2, 4))
        live.pin("s1", b"cold")
        await live.command("sync", settle=True)
        with counting:
            for disk in added:
                before = live.status()["available_bytes"]
                await grow(live, disk)
                assert live.status()["available_bytes"] > before + 20 * MIB
            await live.shift(live.status()["top_gear"])
            await trio.sleep(300)
        assert (sum(counts.values()), live.status()["reshape_bytes"]) == (0, 0)
        await live.shift(1)
        woken = twin.spin_ups()
        assert await live.read("s2/f40000") == files["s2/f40000"] and twin.spin_ups() == woken
        tolerance = live.core.shape.tolerance
    await assert_survives(twin, files, tolerance)


@pytest.mark.parametrize(("layout", "disks"), GROWING)
@simulated
async def test_a_full_pool_that_grows_moves_only_as_much_as_is_then_written(
    tmp_path, layout, disks
):
    twin = await TwinPool(tmp_path, layout, disks, megabytes=48).create()
    new = twin.new_disk(48)
    counts, counting = written(twin)
    async with twin.mounted() as live:
        files = await fill_up(live, "a")
        with counting:
            await grow(live, new)
            promised = live.status()["available_bytes"]
            assert sum(counts.values()) < 0.7 * promised
            files |= await live.fill({f"b{n}": noise(n, MIB) for n in range(promised // 3 // MIB)})
        assert sum(counts.values()) < total(files) * 0.8
        more = await fill_up(live, "c")
        assert total(more) + promised // 3 > promised - 0.03 * total(files)
        tolerance = live.core.shape.tolerance
    await assert_survives(twin, files | more, tolerance)


@simulated
async def test_hot_data_moves_if_a_narrower_first_gear_could_not_serve_it(tmp_path):
    twin = await TwinPool(tmp_path, gears=(3, 5)).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
        await grow(live, twin.new_disk(), (2, 6))
        await trio.sleep(5)
        woken = twin.spin_ups()
        assert differences(await live.everything(), files) == []
        assert (twin.spin_ups(), twin.sleepers()) == (woken, [2, 3, 4, 5])


@simulated
async def test_evening_out_is_asked_for_and_waits_until_every_disk_spins(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1, 4))
        await grow(live, new := twin.new_disk())
        await trio.sleep(5)
        woken = twin.spin_ups()
        await live.command("set", values={"even_out": "on"})
        await trio.sleep(300)
        assert not twin.disks[new].files("shards") and twin.spin_ups() == woken
        await live.shift(2)
        await trio.sleep(30)
        assert {len(family.disks) for family in live.core.store.table.totals.families} == {6}
    await assert_survives(twin, files)


async def survives_cuts(twin, act, files):
    """Cuts the power before some of the changes that `act` makes, and takes a disk away too."""
    pick, images = random.Random(0), []
    async with twin.mounted() as live:
        for disk in twin.disks.values():
            disk.before_change = lambda _: pick.random() < 0.1 and images.append(twin.image(pick))
        await act(live)
    for image in pick.sample(images, 12):
        twin.restore(image)
        async with twin.mounted():
            await trio.sleep(5)
        assert (await twin.fsck()).problems == []
        twin.restore(image)
        twin[pick.randrange(len(twin.paths))].home = None
        async with twin.opened(writable=False) as live:
            assert differences(await live.everything(), files) == []


@simulated
async def test_a_power_cut_while_shards_move_to_a_new_disk_loses_nothing(tmp_path):
    twin = await TwinPool(tmp_path, disks=4, megabytes=12).create()
    async with twin.mounted() as live:
        files = await fill_up(live)
    new = twin.new_disk(12)
    await survives_cuts(twin, lambda live: grow(live, new), files)
