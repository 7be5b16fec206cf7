import errno
import random
from unittest import mock

import pytest
import trio

from gearfs.meta import keys
from gearfs.pool import intake
from tests.simulated import KIB, MIB, TwinPool, differences, noise, simulate, simulated
from tests.sweep import POOLS

BLOCK = noise(0, MIB + 4096)


async def fill_up(live, prefix="f", size=MIB, fsync=False):
    """Writes until ENOSPC. All that was accepted must then commit."""
    files = {}
    while True:
        data = BLOCK[len(files) % 4096 :][:size]
        try:
            await live.write(f"{prefix}{len(files)}", data)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            await live.commit()
            return files
        files[f"{prefix}{len(files)}"] = data
        if fsync:
            await live.commit()


def total(files):
    return sum(map(len, files.values()))


def shard_bytes(twin):
    return sum(
        len(f.content) for disk in twin.disks.values() for f in disk.files("shards").values()
    )


@pytest.mark.parametrize("fsync", [False, True])
@pytest.mark.parametrize("name", POOLS)
@simulated
async def test_df_predicts_what_can_be_written(tmp_path, name, fsync):
    twin = await TwinPool(tmp_path, **POOLS[name], megabytes=12, chunk=128 * KIB).create()
    async with twin.mounted(0 if twin.shape.buffers else 1) as live:
        predicted = live.pool.intake.available_bytes()
        files = await fill_up(live, size=200 * KIB, fsync=fsync)
        assert total(files) == pytest.approx(predicted, rel=0.05)
    await twin.assert_holds(files)


@pytest.mark.parametrize("seed", range(4))
def test_background_moves_leave_room_for_accepted_writes(tmp_path, seed):
    async def run():
        twin = await TwinPool(tmp_path, "raid10", 4, megabytes=12, chunk=128 * KIB).create()
        async with twin.mounted() as live:
            files = await fill_up(live, size=200 * KIB)
        await twin.assert_holds(files)

    simulate(run, seed=seed)


@simulated
async def test_a_geared_pool_stores_nearly_what_raid5_does_and_keeps_its_tolerance(tmp_path):
    stored = {}
    for layout in "raid5", "paraid5":
        twin = await TwinPool(tmp_path / layout, layout).create()
        async with twin.mounted() as live:
            files = await fill_up(live)
        stored[layout] = total(files)
    assert stored["paraid5"] >= 0.95 * stored["raid5"]
    image = twin.image()
    for index in range(5):
        twin.restore(image)
        twin[index].home = None
        async with twin.opened(writable=False) as live:
            assert differences(await live.everything(), files) == []


@pytest.mark.parametrize("layout", ["paraid5", "raid5"])
@pytest.mark.parametrize("sizes", [[24, 24, 48, 48, 96], [96, 48, 48, 24, 24]])
@simulated
async def test_unequal_disks_are_used_to_the_full(tmp_path, layout, sizes):
    twin = await TwinPool(tmp_path, layout, sizes).create()
    async with twin.mounted() as live:
        predicted = live.pool.intake.available_bytes()
        files = await fill_up(live)
    assert total(files) >= 0.85 * (sum(sizes) - max(sizes)) * MIB
    assert total(files) == pytest.approx(predicted, rel=0.05)


@simulated
async def test_one_large_file_does_not_use_up_the_largest_disk_on_narrow_stripes(tmp_path):
    twin = await TwinPool(tmp_path, "paraid5", [48, 48, 24, 72, 36]).create()
    async with twin.mounted() as live:
        predicted, size = live.pool.intake.available_bytes(), 0
        with pytest.raises(OSError, match="No space"):
            while True:
                await live.write("large", BLOCK[:MIB], size)
                size += MIB
    assert size > 0.98 * predicted


@pytest.mark.parametrize("layout", ["paraid5", "raid5"])
@simulated
async def test_fill_delete_and_refill_leaks_nothing(tmp_path, layout):
    twin, pick, files = (
        await TwinPool(tmp_path, layout, megabytes=12).create(),
        random.Random(1),
        {},
    )
    async with twin.mounted() as live:
        empty = live.pool.intake.available_bytes()
        for turn in range(10):
            files |= await fill_up(live, f"{turn}/", pick.choice([60, 150, 700]) * KIB)
            # On disks this small, the metadata of some hundred files takes several percent.
            assert total(files) >= 0.9 * empty, turn
            for path in pick.sample(sorted(files), len(files) // 2):
                live.remove(path)
                del files[path]
        assert differences(await live.everything(), files) == []
        for path in files:
            live.remove(path)
        await live.command("sync", settle=True)
        assert shard_bytes(twin) == 0
        assert live.pool.intake.available_bytes() >= 0.97 * empty
    await twin.assert_holds({})


@simulated
async def test_overwritten_space_comes_back(tmp_path):
    twin, pick = await TwinPool(tmp_path, "raid5", 3).create(), random.Random(1)
    content = bytearray(2 * MIB)
    async with twin.mounted() as live:
        await live.write("f", bytes(content))
        for _ in range(60):
            for at in pick.sample(range(0, len(content), 4096), 80):
                content[at : at + 4096] = data = pick.randbytes(4096)
                await live.write("f", data, at)
            await trio.sleep(5)
        assert shard_bytes(twin) <= 2 * 1.5 * len(content)
    await twin.assert_holds({"f": bytes(content)})


@simulated
async def test_tiny_stripes_are_merged(tmp_path):
    twin, files = await TwinPool(tmp_path).create(), {}
    async with twin.mounted() as live:
        for number in range(200):
            files |= await live.fill({f"f{number}": noise(number, 2000)})
        await trio.sleep(10)
        assert live.status()["stripes"] < 20
    await twin.assert_holds(files)


@simulated
async def test_the_journal_gives_way_to_checkpoints(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        for _ in range(1500):
            await live.fill({"f": b"x"})
            await trio.sleep(0.01)
        await trio.sleep(5)
        assert sum(len(file.content) for file in twin[0].files("journal").values()) < 400 * KIB
    await twin.recover()
    await twin.assert_holds({"f": b"x"})


@simulated
async def test_a_shard_outlives_its_file_while_a_reader_holds_it(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files = await live.fill({"f": noise(0, 100 * KIB)})
        table = live.core.store.table
        with table.pinned(next(table.everything()).id):
            live.remove("f")
            await trio.sleep(60)
            assert shard_bytes(twin) > total(files)
        await trio.sleep(60)
        assert shard_bytes(twin) == 0


@simulated
async def test_a_disk_that_something_else_fills_is_not_dropped_and_loses_nothing(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        await live.write("f", data := noise(0, 300 * KIB))
        for disk in twin.disks.values():
            disk.total_bytes = disk.used_bytes()
        with pytest.raises(OSError, match="no room") as raised:
            await live.commit()
        assert raised.value.errno == errno.ENOSPC
        assert await live.read("f") == data
        for disk in twin.disks.values():
            disk.total_bytes = 24 * MIB
        await trio.sleep(20)
        assert live.status()["health"] == "ok"
    await twin.assert_holds({"f": data})


@simulated
async def test_moving_many_tiny_files_reads_each_block_about_once(tmp_path):
    twin = await TwinPool(tmp_path, "raid0", 1, chunk=128 * KIB).create()
    async with twin.mounted() as live:
        files = await live.fill({f"d/{number}": noise(number, 50) for number in range(4000)})
        live.pin("d", b"cold")
        await live.command("sync", settle=True)
        assert live.status()["tiers"]["cold"] == total(files)
        assert live.status()["disks"][0]["read_bytes"] < 5 * total(files)
    await twin.assert_holds(files)


@simulated
async def test_members_that_share_a_filesystem_share_its_margin_too(tmp_path):
    twin = TwinPool(tmp_path, "paraid5", 16, gears=(4, 16), megabytes=256)
    for disk in twin.disks.values():
        disk.filesystem = twin[0].filesystem
    await twin.create()
    async with twin.mounted() as live:
        files = await live.fill({"f": BLOCK})
        assert live.status()["tiers"] == {"hot": total(files), "cold": 0, "staged": 0}


@simulated
async def test_a_writer_gets_enospc_when_making_room_only_shuffles_data(tmp_path):
    async def busy_for_nothing(jobs):
        steps.append(jobs)
        return True

    steps = []
    twin = await TwinPool(tmp_path, megabytes=12, chunk=128 * KIB).create()
    async with twin.opened() as live:
        with mock.patch.object(intake, "free_more", busy_for_nothing):
            files = await fill_up(live)
    assert 30 < len(steps) < 100
    await twin.assert_holds(files)


@simulated
async def test_reading_through_a_scattered_file_fetches_each_block_once(tmp_path):
    twin = await TwinPool(tmp_path, "raid0", 1, chunk=128 * KIB).create()
    async with twin.opened() as live:
        for first in range(4):
            for at in range(4 * KIB * first, 512 * KIB, 16 * KIB):
                await live.write("f", BLOCK[at : at + 4 * KIB], at)
            await live.commit()
        assert await live.read("f") == BLOCK[: 512 * KIB]
        assert live.status()["disks"][0]["read_bytes"] < 520 * KIB


@pytest.mark.parametrize(("layout", "shards"), [("raid0", 2), ("raid10", 4), ("raid5", 8)])
@simulated
async def test_a_short_stripe_is_spread_only_to_save_parity(tmp_path, layout, shards):
    twin = await TwinPool(tmp_path, layout, 8, chunk=128 * KIB).create()
    async with twin.opened() as live:
        await live.fill({"f": BLOCK[: 224 * KIB]})
    assert sum(len(disk.files("shards")) for disk in twin.disks.values()) == shards


@simulated
async def test_stripes_full_of_files_are_not_read_again_after_each_commit(tmp_path):
    twin = await TwinPool(tmp_path, "raid0", 1).create()
    async with twin.opened() as live:
        await live.fill({f"d/{number}": b"x" for number in range(1500)})
        await live.pool.jobs.run_once("compaction")
        with mock.patch.object(live.core.tables, "get", wraps=live.core.tables.get) as get:
            await live.pool.jobs.run_once("compaction")
        assert [call for call in get.mock_calls if call.args[0].startswith(keys.OWNERS)] == []


@simulated
async def test_df_shows_no_room_that_a_writer_has_been_refused(tmp_path):
    twin = await TwinPool(tmp_path, "paraid5", [16, 8, 12, 16, 16], chunk=128 * KIB).create()
    async with twin.mounted() as live:
        files = await fill_up(live, "a", 4 * MIB // 200)
        # Too little of each stripe is freed for compaction to take it on.
        for path in list(files)[::100]:
            live.remove(path)
        await fill_up(live, "b", 4 * KIB)
        assert live.pool.intake.available_bytes() < 8 * KIB
    async with twin.mounted() as live:
        assert live.pool.intake.available_bytes() < 0.005 * total(files)
