"""A small fsync goes to the journal alone. Stripes and LMDB follow."""

import random

import pytest
import trio

from gearfs.admin.extract import extract
from gearfs.errors import GearfsError
from gearfs.files.allocation import KEEP_SIZE, PUNCH_HOLE
from gearfs.meta import keys
from tests.simulated import KIB, MIB, TwinPool, noise, simulated


def changes_to(twin):
    """Lists each change to a disk from now on."""
    seen = []
    for index, disk in enumerate(twin.disks.values()):
        disk.before_change = lambda what, index=index: seen.append((index, what.split("/")[0]))
    return seen


def has_log(live):
    return any(live.core.tables.scan(keys.LOGGED))


async def edit(live):
    """Appends, overwrites, punches and truncates, with an fsync after each."""
    data = bytearray()
    for turn in range(6):
        await live.write("log", piece := noise(turn, 4 * KIB), len(data))
        data += piece
        await live.fsync()
    await live.write("log", b"over", 5000)
    data[5000:5004] = b"over"
    await live.fsync()
    await live.fallocate("log", KEEP_SIZE | PUNCH_HOLE, 100, 200)
    data[100:200] = bytes(100)
    await live.fsync()
    live.truncate("log", 20_000)
    live.truncate("log", 22_000)
    await live.write("gone", b"x")
    await live.fsync()
    live.remove("gone")
    await live.fsync()
    return {"log": bytes(data[:20_000]) + bytes(2000)}


@pytest.mark.parametrize(("layout", "copies"), [("paraid0", 1), ("paraid5", 2), ("paraid6", 3)])
@simulated
async def test_a_small_fsync_is_one_flush_on_one_disk_more_than_the_tolerance(
    tmp_path, layout, copies
):
    twin = await TwinPool(tmp_path, layout, 6).create()
    async with twin.mounted() as live:
        await live.write("log", bytes(4 * KIB))
        await live.fsync()
        seen, tip = changes_to(twin), live.core.tables.database.now.tip
        await live.write("log", bytes(4 * KIB), 4 * KIB)
        await live.fsync()
        steps = "sync journal", "write journal"
        assert sorted(seen) == [(index, step) for index in range(copies) for step in steps]
        assert live.core.tables.database.now.tip == tip
        await trio.sleep(5)
        assert live.inode("log").stored_bytes == 8 * KIB and not has_log(live)
        assert live.core.tables.database.now.tip == live.core.journal.tip


@pytest.mark.parametrize("lost", [None, 0, 1])
@pytest.mark.parametrize("loses_folder", [False, True])
@simulated
async def test_what_was_logged_survives_a_cut_with_a_disk_and_the_pool_directory(
    tmp_path, lost, loses_folder
):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await edit(live)
        assert not any(disk.files("shards") for disk in twin.disks.values())
        image = twin.image(random.Random(1))
    twin.restore(image)
    if lost is not None:
        twin[lost].home = None
    if loses_folder:
        await twin.recover()
    async with twin.opened(writable=False) as live:
        assert await live.everything() == files
        await extract(live.files, tmp_path / "out", lambda done, total: None)
        assert (tmp_path / "out/log").read_bytes() == files["log"]
    async with twin.mounted() as live:
        await trio.sleep(5)
        assert live.inode("log").stored_bytes == 19_900 and not has_log(live)
        assert await live.everything() == files


@simulated
async def test_a_second_crash_before_the_log_is_sealed_loses_nothing(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await edit(live)
        image = twin.image(random.Random(1))
    twin.restore(image)
    async with twin.opened() as live:
        await live.write("log", b"again", 10)
        await live.fsync()
        image = twin.image(random.Random(2))
    twin.restore(image)
    await twin.assert_holds({"log": files["log"][:10] + b"again" + files["log"][15:]})


@simulated
async def test_much_data_goes_straight_into_stripes(tmp_path):
    twin = await TwinPool(tmp_path, megabytes=256).create()
    async with twin.mounted() as live:
        await live.write("log", b"small")
        await live.fsync()
        await live.write("large", noise(0, 600 * KIB))
        await live.fsync()
        assert not live.files.contents.pending and not has_log(live)
        for turn in range(40):
            await live.write("log", noise(turn, 256 * KIB))
            await live.fsync()
        journal = sum(len(file.content) for file in twin[0].files("journal").values())
        assert journal < 12 * MIB
        await trio.sleep(5)
        assert sum(len(file.content) for file in twin[0].files("journal").values()) < MIB


@simulated
async def test_a_pool_is_not_written_while_the_only_holders_of_its_log_are_away(tmp_path):
    """The journal moves when a disk drops, and LMDB must learn of that before the fsync ends."""
    twin = await TwinPool(tmp_path, "raid0", 3).create()
    async with twin.mounted() as live:
        await live.write("log", b"first")
        await live.fsync()
        twin[0].fault = "errors"
        await live.write("log", b"later")
        await live.fsync()
        image = twin.image(random.Random(1))
        twin[0].fault = None
    twin.restore(image)
    home, twin[1].home = twin[1].home, None
    with pytest.raises(GearfsError, match="may be out of date"):
        async with twin.opened():
            pass
    twin[1].home = home
    async with twin.opened() as live:
        assert await live.everything() == {"log": b"later"}


@simulated
async def test_a_log_that_no_disk_has_room_for_does_not_hold_up_a_deletion(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        await live.fill({"large": noise(0, 8 * MIB)})
        await live.write("log", b"acknowledged")
        await live.fsync()
        image = twin.image(random.Random(1))
    twin.restore(image)
    for disk in twin.disks.values():
        disk.total_bytes = disk.used_bytes()
    async with twin.mounted() as live:
        live.remove("large")
        await live.command("sync")
        await trio.sleep(10)
        assert live.inode("log").stored_bytes == 12
    await twin.assert_holds({"log": b"acknowledged"})


@simulated
async def test_fsck_reads_the_stripes_that_only_the_journal_names(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        await live.write("large", noise(0, live.core.store.space.hot_stripe_bytes + 100))
        await live.fsync()
        image = twin.image(random.Random(1))
    twin.restore(image)
    for disk in twin.disks.values():
        for file in disk.files("shards").values():
            file.content = bytes(len(file.content))
    assert (await twin.fsck()).lost_files == ["/large"]
