"""Large files lie in long runs, so that a disk reads megabytes between seeks."""

import random
import re
import time
from unittest import mock

import pytest
import trio

from gearfs.disks.array import Cause
from gearfs.files.streams import Stream, look_ahead
from gearfs.meta import keys
from tests.pool.test_reshaping import assert_survives
from tests.simulated import KIB, MIB, TwinPool, noise, simulated
from tests.twin import TwinMedia

FAR = 16 * MIB


async def runs_read_ahead(live, path):
    """The length of each run that a reader who has come far into the file has a disk fetch."""
    stream, runs = Stream(Cause("a read", True, live.inode(path).number)), []
    stream.end = FAR

    def advise(media, name, offset, length, wanted):
        runs.extend([length] * wanted)

    with mock.patch.object(TwinMedia, "advise", advise):
        await look_ahead(live.files, stream)
    return runs


@pytest.mark.parametrize(
    ("layout", "disks", "gear", "most_runs"),
    [("paraid5", 5, 2, 5), ("paraid5", 5, 1, 3), ("paraid6", 6, 2, 6), ("raid5", 5, 1, 5)],
)
@simulated
async def test_a_stream_is_read_in_few_runs_and_skips_the_rest(
    tmp_path, layout, disks, gear, most_runs
):
    twin = await TwinPool(tmp_path, layout, disks, megabytes=1024, chunk=128 * KIB).create()
    async with twin.mounted(gear) as live:
        size = live.core.store.space.hot_stripe_bytes
        await live.write("film", data := noise(0, size), FAR)
        await live.commit()
        runs = await runs_read_ahead(live, "film")
        assert len(runs) <= most_runs and size <= sum(runs) < 1.01 * size
        assert live.status()["reshape_bytes"] == 0
        tolerance = live.core.shape.tolerance
    await assert_survives(twin, {"film": bytes(FAR) + data}, tolerance)


async def download(live, data):
    piece = 64 * KIB
    for at in random.Random(1).sample(range(0, len(data), piece), len(data) // piece):
        await live.write("download", data[at : at + piece], at)
    await live.commit()


def extents_of(live):
    return len(list(live.files.extents.everything(live.inode("download"))))


@simulated
async def test_a_file_written_out_of_order_is_put_in_order_once_quiet_and_only_once(tmp_path):
    twin, data = await TwinPool(tmp_path, megabytes=128).create(), noise(0, 12 * MIB)
    async with twin.mounted() as live:
        await download(live, data)
        await trio.sleep(70)
        assert extents_of(live) > 150
    with mock.patch("time.time_ns", return_value=time.time_ns() + 200 * 10**9):
        async with twin.mounted() as live:
            woken = twin.spin_ups()
            await trio.sleep(70)
            assert extents_of(live) < 10 and twin.spin_ups() == woken
            assert not any(live.core.tables.scan(keys.SCATTERED))
            await live.write("download", data[5:6], 5)
            written = live.status()["disks"][0]["written_bytes"]
            await live.command("sync", settle=True)
            assert live.status()["disks"][0]["written_bytes"] < written + 100 * KIB
    await assert_survives(twin, {"download": data})


@simulated
async def test_few_small_files_are_cut_between_two_disks(tmp_path):
    twin = await TwinPool(tmp_path, megabytes=1024, chunk=128 * KIB).create()
    async with twin.mounted(2) as live:
        files = await live.fill({f"f{number}": noise(number, 40_000) for number in range(400)})
        cut = 0
        for path in files:
            before = [disk.reads for disk in twin.disks.values()]
            await live.read(path)
            cut += sum(d.reads > n for d, n in zip(twin.disks.values(), before, strict=True)) > 1
        assert cut <= 15


@simulated
async def test_shards_that_queue_for_a_disk_share_their_flushes(tmp_path):
    twin = await TwinPool(tmp_path, megabytes=128).create()
    async with twin.mounted() as live:
        changes = []
        for disk in twin.disks.values():
            disk.write_seconds = 0.05
        twin[0].before_change = changes.append
        await live.fill({"film": noise(0, 40 * MIB)})
        folders = [each for each in changes if re.fullmatch(r"sync shards/\w+", each)]
        assert len(twin[0].files("shards")) == 20 and 1 <= len(folders) <= 3


@pytest.mark.parametrize("job", ["catch-up", "rebuild"])
@simulated
async def test_on_an_idle_pool_a_job_writes_each_shard_once_and_several_at_a_time(tmp_path, job):
    twin = await TwinPool(tmp_path, megabytes=128).create()
    spare, changes = twin.new_disk(128), []
    target = twin.disks[spare] if job == "rebuild" else twin[4]
    async with twin.mounted() as live:
        files = await live.fill({"film": noise(0, 40 * MIB)})
        await trio.sleep(10)
        target.write_seconds, target.before_change = 0.05, changes.append
        if job == "rebuild":
            await live.command("replace", old=str(twin.paths[0]), new=str(spare), wait=True)
        else:
            await live.shift(2)
        assert sum(each.startswith("write shards") for each in changes) == 20
        assert sum(bool(re.fullmatch(r"sync shards/\w+", each)) for each in changes) <= 5
    await twin.assert_holds(files)
