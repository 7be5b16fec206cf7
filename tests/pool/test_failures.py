import itertools

import pytest
import trio

from gearfs.errors import DamageError, GearfsError
from gearfs.store.reader import UnreadableError
from tests.simulated import KIB, TwinPool, assorted, differences, noise, simulated
from tests.sweep import POOLS


@pytest.mark.parametrize("name", POOLS)
@simulated
async def test_every_tolerated_failure_reads_back_whole_in_every_gear(tmp_path, name):
    twin = await TwinPool(tmp_path, **POOLS[name]).create()
    files, images = {}, []
    async with twin.mounted() as live:
        for gear in range(twin.shape.top_gear, -1, -1):
            await live.shift(gear)
            files = files | await live.fill(dict(list(assorted(gear).items())[:6]))
            images.append((twin.image(), files))
    sets = list(itertools.combinations(range(len(twin.paths)), twin.shape.tolerance))
    for (image, files), lost in itertools.product(images, {(), *sets}):
        twin.restore(image)
        for index in lost:
            twin[index].home = None
        for without_folder in False, True:
            if without_folder:
                await twin.recover()
            async with twin.opened(writable=False) as live:
                assert differences(await live.everything(), files) == [], (lost, without_folder)
                assert live.status()["health"] == ("degraded" if lost else "ok")


@pytest.mark.parametrize("fault", ["errors", "hung", "read-only", "gone"])
@pytest.mark.parametrize("victim", [0, 2])
@simulated
async def test_a_failing_disk_is_dropped_while_io_goes_on(tmp_path, fault, victim):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        old = await live.fill(assorted(1))
        twin[victim].fault = fault
        assert differences(await live.everything(), old) == []
        new = await live.fill(assorted(2))
        await trio.sleep(1)
        status = live.status()
        assert status["health"] == "degraded"
        assert status["disks"][victim]["state"] == ("missing" if fault == "gone" else "failed")
        assert str(twin.paths[victim]) in status["alerts"][0]["message"]
        # A disk from the next gear has taken its place, so the new data survives a second failure.
        assert twin.sleepers() == [4]
        image = twin.image()
    for second in {0, 1, 2, 3} - {victim}:
        twin.restore(image)
        twin[victim].home = twin[second].home = None
        async with twin.opened(writable=False) as live:
            assert differences({path: await live.read(path) for path in new}, new) == []


@simulated
async def test_a_hung_disk_delays_a_read_that_can_be_rebuilt_by_seconds_only(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
        twin[1].fault, began = "hung", trio.current_time()
        assert differences(await live.everything(), files) == []
        assert trio.current_time() - began < 3
        await trio.sleep(70)
        assert live.status()["disks"][1]["problem"] == "it did not answer for 60 s"


@pytest.mark.parametrize("name", ["paraid5", "raid5", "raid10", "mds-6-2"])
@simulated
async def test_a_returning_disk_catches_up(tmp_path, name):
    twin = await TwinPool(tmp_path, **POOLS[name]).create()
    async with twin.mounted(twin.shape.top_gear) as live:
        files = await live.fill(assorted(1))
        twin[0].fault = "gone"
        files |= await live.fill(assorted(2))
        live.remove(removed := next(iter(files)))
        del files[removed]
        twin[0].fault = None
        await trio.sleep(60)
        status = live.status()
        assert (status["health"], status["reshape_bytes"]) == ("ok", 0)
        assert status["alerts"][-1]["event"] == "disk-returned"
        assert status["gears"][-1]["data_share"] == 1
    await twin.assert_holds(files)
    twin[1].home = None
    async with twin.opened() as live:
        assert differences(await live.everything(), files) == []


@simulated
async def test_disks_are_found_by_label_when_paths_are_swapped(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
    first, last = twin.paths[0], twin.paths[4]
    twin.disks[first], twin.disks[last] = twin.disks[last], twin.disks[first]
    async with twin.mounted() as live:
        assert live.status()["disks"][0]["path"] == str(last)
        assert twin.sleepers() == [0, 3]
    await twin.assert_holds(files)


@pytest.mark.parametrize("kind", ["foreign", "clone", "stale"])
@simulated
async def test_a_foreign_cloned_or_stale_disk_is_named_and_left_alone(tmp_path, kind):
    twin, other = await TwinPool(tmp_path / "a").create(), await TwinPool(tmp_path / "b").create()
    stale = twin[1].copy()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
    impostor = {"foreign": other[1], "clone": twin[2].copy(), "stale": stale}[kind]
    twin.disks[twin.paths[1]] = impostor
    before = {name: file.content for name, file in impostor.files().items()}
    async with twin.mounted() as live:
        files |= await live.fill(assorted(2))
        await trio.sleep(60)
        assert differences(await live.everything(), files) == []
        status = live.status()
    assert status["health"] == "degraded"
    assert any(kind in problem for problem in status["problems"]), status["problems"]
    if kind != "clone":
        assert before == {name: file.content for name, file in impostor.files().items()}
    # Of two identical copies, one serves. The other is never written.
    assert sum(not gate["problem"] for gate in status["disks"]) == 4


@simulated
async def test_past_the_tolerance_only_the_affected_files_fail_and_they_are_listed(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 5).create()
    files = {f"f{number}": noise(number, 16 * KIB) for number in range(40)}
    async with twin.mounted() as live:
        await live.fill(files)
        twin[0].fault = twin[3].fault = "errors"
        unreadable = []
        for path, data in files.items():
            try:
                assert await live.read(path) == data
            except UnreadableError:
                unreadable.append("/" + path)
        await trio.sleep(1)
        status = await live.command("status", lost=True)
        assert status["health"] == "failed"
        assert status["lost_files"] == sorted(unreadable)
        assert 0 < len(unreadable) <= 16
        await live.fill({"new": b"still writable"})
        twin[0].fault = twin[3].fault = None
        await trio.sleep(60)
        assert differences(await live.everything(), files) == ["new"]
        assert live.status()["health"] == "ok"


@simulated
async def test_with_every_disk_dead_fsync_fails_and_the_data_is_saved_when_they_return(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        await live.write("f", b"precious")
        for disk in twin.disks.values():
            disk.fault = "errors"
        with pytest.raises(OSError, match="cannot be committed"):
            await live.commit()
        assert live.status()["health"] == "failed"
        for disk in twin.disks.values():
            disk.fault = None
        await trio.sleep(60)
    await twin.assert_holds({"f": b"precious"})


@simulated
async def test_an_old_pool_directory_is_rolled_forward_or_refused(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
    old = (twin.folder / "meta.lmdb").read_bytes()
    async with twin.mounted() as live:
        files |= await live.fill(assorted(2))
    (twin.folder / "meta.lmdb").write_bytes(old)
    async with twin.mounted() as live:
        assert differences(await live.everything(), files) == []
        files |= await live.fill(assorted(3))
        await live.core.committer.checkpoint()
    (twin.folder / "meta.lmdb").write_bytes(old)
    shards = [set(disk.files("shards")) for disk in twin.disks.values()]
    with pytest.raises(DamageError, match=r"out of date.*gearfs recover"):
        async with twin.mounted():
            pass
    assert shards == [set(disk.files("shards")) for disk in twin.disks.values()]
    assert (await twin.fsck(repair=True)).repaired == [
        "the pool directory was rebuilt from the disks"
    ]
    await twin.assert_holds(files)


@simulated
async def test_an_old_pool_directory_is_refused_even_if_the_journal_is_missing(tmp_path):
    twin = await TwinPool(tmp_path).create()
    old = (twin.folder / "meta.lmdb").read_bytes()
    async with twin.mounted() as live:
        await live.fill(assorted(1))
    (twin.folder / "meta.lmdb").write_bytes(old)
    twin[0].home = twin[1].home = None
    with pytest.raises(DamageError, match="out of date"):
        async with twin.mounted():
            pass


@simulated
async def test_recovery_with_a_broken_journal_needs_force(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
    async with twin.mounted() as live:
        await live.fill({"later": b"x"})
    for disk in twin[0], twin[1]:
        disk.files("journal")[max(disk.files("journal"))].content = b""
    with pytest.raises(GearfsError, match="--force"):
        await twin.recover()
    assert (await twin.recover(force=True)).doubts
    async with twin.mounted() as live:
        await trio.sleep(10)
    await twin.assert_holds(files)


@simulated
async def test_shards_that_a_crash_cut_off_are_swept_up(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files = await live.fill({"kept": noise(0, 100 * KIB)})
        kept = set(twin[0].files("shards"))
        await live.write("cut off", noise(1, 2000 * KIB))
        await trio.sleep(1)
        image = twin.image()
    twin.restore(image)
    assert set(twin[0].files("shards")) > kept
    async with twin.mounted():
        await trio.sleep(10)
    assert set(twin[0].files("shards")) == kept
    await twin.assert_holds(files)
