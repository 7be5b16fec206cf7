import errno
from unittest import mock

import pytest
import trio

from gearfs.admin.commands import run_unmounted
from gearfs.admin.salvage import salvaged
from gearfs.coding.planner import tolerance
from gearfs.errors import GearfsError, InputError
from gearfs.members.config import KEPT_SESSIONS
from gearfs.meta import journal
from gearfs.store import shard
from tests.pool.test_reshaping import assert_survives
from tests.pool.test_space import fill_up, total
from tests.simulated import KIB, MIB, Live, TwinPool, assorted, differences, noise, simulated
from tests.twin import File, TwinMedia


def trust(twin, *indexes, force=False):
    return {"disks": [str(twin.paths[index]) for index in indexes], "force": force, "wait": True}


def verdicts(live):
    return [disk["verdict"] for disk in live.status()["disks"]]


@pytest.mark.parametrize("command", ["trust", "replace"])
@simulated
async def test_a_stale_disk_that_is_trusted_keeps_its_shards_and_gets_the_rest(tmp_path, command):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
    old = twin[1].copy()
    async with twin.mounted() as live:
        files |= await live.fill(assorted(2))
    twin.disks[twin.paths[1]], kept = old, old.files("shards")
    async with twin.mounted() as live:
        assert verdicts(live) == ["member", "stale", "member"]
        in_place = {"old": str(twin.paths[1]), "new": str(twin.paths[1]), "wait": True}
        await live.command(command, **(trust(twin, 1) if command == "trust" else in_place))
        assert kept.items() < old.files("shards").items()
    await assert_survives(twin, files)


@simulated
async def test_an_image_from_earlier_in_the_same_mount_is_brought_up_to_date(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files, old = await live.fill(assorted(1)), twin[0].copy()
        files |= await live.fill(assorted(2))
        twin.disks[twin.paths[0]] = old
        await trio.sleep(60)
        assert live.status()["health"] == "ok"
    await assert_survives(twin, files)


@simulated
async def test_a_commit_that_a_crash_left_on_one_absent_disk_is_no_fork(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files = await live.fill(assorted(1))
        await trio.sleep(10)
        disks, folder = twin.image()
        await live.fill({"never acknowledged": b""})
        lone = twin[0].copy()
    twin.restore((disks, folder))
    twin[0].home = None
    async with twin.mounted() as live:
        files |= await live.fill(assorted(2))
        twin.disks[twin.paths[0]] = lone
        await trio.sleep(60)
        assert verdicts(live) == ["member"] * 3
    await twin.recover()
    await assert_survives(twin, files)


@simulated
async def test_a_disks_own_image_is_no_proof_that_its_last_commit_went_unacknowledged(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 2).create()
    twin[0].home = None
    async with twin.mounted() as live:
        await live.fill({"early": noise(0, 5000)})
        await trio.sleep(60)
        image = twin.image()
        await live.fill({"late": noise(1, 5000)})
        original = twin[1].copy()
    twin.restore(image)
    async with twin.mounted() as live:
        assert live.inode("late") is None
    twin.disks[twin.paths[0]] = original
    async with twin.opened(writable=False) as live:
        assert live.core.roster.forked == twin.paths[:1]


@simulated
async def test_each_half_of_a_split_mirror_keeps_its_own_files(tmp_path):
    twin, halves = await TwinPool(tmp_path, "raid5", 2).create(), []
    async with twin.mounted() as live:
        shared = await live.fill(assorted(0))
    image = twin.image()
    for index in range(2):
        twin.restore(image)
        twin[1 - index].home = None
        async with twin.mounted() as live:
            files = shared | await live.fill({f"only{index}": noise(index, 5000)})
        halves.append((twin[index].copy(), files))
    twin.disks[twin.paths[0]] = halves[0][0]
    for path, (_, files) in zip(twin.paths, halves, strict=True):
        async with salvaged(twin.folder, tmp_path, path, twin.hardware) as (pool, _):
            assert differences(await Live(pool).everything(), files) == []
    for _ in range(KEPT_SESSIONS + 3):
        async with twin.opened():
            pass
    async with twin.mounted() as live:
        assert verdicts(live) == ["forked", "member"]
        with pytest.raises(InputError, match="--force"):
            await live.command("trust", **trust(twin, 0))
        await live.command("trust", **trust(twin, 0, force=True))
    assert any(noise(0, 5000) in file.content for file in twin[0].files("quarantine").values())
    await assert_survives(twin, halves[1][1])


@simulated
async def test_recover_takes_a_readable_history_with_a_later_session_for_a_fork(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 2).create()
    image, halves = twin.image(), []
    for index in range(2):
        twin.restore(image)
        twin[1 - index].home = None
        for _ in range(2 * index):
            async with twin.opened():
                pass
        async with twin.mounted() as live:
            # As disks that come and go raise it: the half with the earlier session ends later.
            live.core.journal.epoch += 10 * (1 - index)
            files = await live.fill({f"only{index}": noise(index, 5000)})
        halves.append((twin[index].copy(), files))
    twin.disks[twin.paths[0]] = halves[0][0]
    recovered = await twin.recover()
    assert (recovered.forked, recovered.doubts) == (twin.paths[1:], [])
    async with twin.mounted() as live:
        assert verdicts(live) == ["member", "forked"]
    async with salvaged(twin.folder, tmp_path, twin.paths[1], twin.hardware) as (pool, _):
        assert differences(await Live(pool).everything(), halves[1][1]) == []


async def with_quarantine(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3, megabytes=12).create()
    async with twin.mounted() as live:
        await live.write("cut off", noise(1, 4 * MIB))
        await trio.sleep(1)
        image = twin.image()
    twin.restore(image)
    return twin


@simulated
async def test_swept_shards_wait_for_a_month(tmp_path):
    twin = await with_quarantine(tmp_path)
    swept = {name.rpartition("/")[2] for name in twin[0].files("shards")}
    for days, left in (0, swept), (30, swept), (32, set()):
        with mock.patch("time.time", return_value=File.moved_at + days * 86400):
            async with twin.mounted() as live:
                await trio.sleep(10)
                assert bool(live.status()["disks"][0]["quarantine_bytes"]) == bool(left)
        assert {name.rpartition("/")[2] for name in twin[0].files("quarantine")} == left
        assert not twin[0].files("shards")


@simulated
async def test_swept_shards_give_way_when_their_room_is_needed(tmp_path):
    twin = await with_quarantine(tmp_path / "swept")
    fresh = await TwinPool(tmp_path / "fresh", "raid5", 3, megabytes=12).create()
    async with twin.mounted() as live, fresh.mounted() as other:
        await trio.sleep(10)
        assert twin[0].files("quarantine")
        assert total(await fill_up(live, size=200 * KIB)) >= 0.98 * total(
            await fill_up(other, size=200 * KIB)
        )
    assert not twin[0].files("quarantine")


@simulated
async def test_checkpoints_that_are_asked_for_together_take_turns(tmp_path):
    twin = await TwinPool(tmp_path).create()
    async with twin.opened() as live:
        files = await live.fill({f"d/{number}": b"" for number in range(3000)})
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(live.core.committer.checkpoint)
        assert live.status()["health"] == "ok"
    await twin.recover()
    await twin.assert_holds(files)


@simulated
async def test_a_rebuild_onto_a_disk_that_fills_leaves_the_journal_its_room(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 2).create()
    new = twin.new_disk()
    async with twin.mounted() as live:
        files = await live.fill({"kept": noise(0, 3 * MIB), "doomed": noise(1, 9 * MIB)})
        twin[1].fault = "errors"
        await live.command("replace", old=str(twin.paths[1]), new=str(new), wait=False)
        twin.disks[new].total_bytes = 7 * MIB
        await trio.sleep(120)
        assert live.status()["reshape_bytes"] and twin.disks[new].used_bytes() < 7 * MIB - 100 * KIB
        live.remove("doomed")
        await trio.sleep(120)
        assert live.status()["health"] == "ok"
    del files["doomed"]
    await assert_survives(twin, files)


@simulated
async def test_a_move_under_way_as_disks_drop_never_lowers_protection(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        files = await live.fill({"d/f": noise(0, 100 * KIB)})

        def drop_the_others(what):
            twin[1].fault = twin[2].fault = "errors"

        twin[0].before_change = lambda what: "shards/" in what and drop_the_others(what)
        live.pin("d", b"cold")
        await trio.sleep(30)
        twin[0].before_change = lambda what: None
        stripes = list(live.core.store.table.everything())
        assert twin[1].fault and min(tolerance(s.code, s.code.all_slots) for s in stripes) == 1
        twin[1].fault = twin[2].fault = None
        await trio.sleep(120)
    await assert_survives(twin, files)


@pytest.mark.parametrize("wait", [False, True])
@simulated
async def test_a_rebuild_goes_on_once_a_read_error_has_passed(tmp_path, wait):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    replace = {"old": str(twin.paths[1]), "new": str(twin.new_disk()), "wait": True}
    async with twin.mounted() as live:
        files = await live.fill({"f": noise(0, 100 * KIB)})
        twin[1].fault, read = "errors", TwinMedia.read

        def fail(media, name, *span):
            return b"" if name.startswith("shards") else read(media, name, *span)

        with mock.patch.object(TwinMedia, "read", fail), pytest.raises(GearfsError, match="--lost"):
            await live.command("replace", **replace)
        await (live.command("replace", **replace) if wait else trio.sleep(200))
        assert (live.status()["health"], live.status()["reshape_bytes"]) == ("ok", 0)
    await assert_survives(twin, files)


@simulated
async def test_a_slow_disk_with_a_long_queue_is_not_failed(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3, io_timeout="10s").create()
    async with twin.mounted() as live:
        twin[2].write_seconds = 4
        files = await live.fill({"f": noise(0, 6 * MIB)})
        assert (live.status()["health"], live.status()["alerts"]) == ("ok", [])
        twin[2].write_seconds = 11
        files |= await live.fill({"g": noise(1, MIB)})
        assert live.status()["disks"][2]["problem"] == "it did not answer for 10 s"


@simulated
async def test_a_disk_that_has_served_well_is_soon_tried_again(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        for outage_seconds, return_seconds in (1300, 700), (6, 30):
            twin[0].fault = "errors"
            await trio.sleep(outage_seconds)
            assert live.status()["health"] == "degraded"
            twin[0].fault = None
            await trio.sleep(return_seconds)
            assert live.status()["health"] == "ok"
            await trio.sleep(700)


@simulated
async def test_an_unmount_takes_back_the_disks_that_it_needs(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        await live.write("f", b"accepted")
        for disk in twin.disks.values():
            disk.reset()
    await twin.assert_holds({"f": b"accepted"})


@pytest.mark.parametrize(
    ("layout", "disks", "slot", "is_sure"),
    [("raid6", 5, 0, True), ("raid6", 5, 4, True), ("paraid5", 5, 4, True), ("raid4", 3, 2, False)],
)
@simulated
async def test_a_wrong_shard_with_right_checksums_is_repaired(
    tmp_path, layout, disks, slot, is_sure
):
    twin = await TwinPool(tmp_path, layout, disks).create()
    async with twin.opened() as live:
        files = await live.fill({"f": (data := noise(0, 400 * KIB))})
        (stripe,) = live.core.store.table.everything()
        wrong = data[::-1]
        slices = shard.encode(
            live.core.config.pool_id,
            stripe,
            slot,
            lambda chunk, low, size: wrong[chunk * stripe.chunk_bytes :][: stripe.chunk_bytes][
                low:
            ][:size],
        )
        twin[slot].files()[shard.shard_name(stripe.id)].content = b"".join(
            b"".join(s) for s in slices
        )
    assert len((await twin.fsck()).problems) == 1
    async with twin.opened() as live:
        found = await live.command("scrub")
        assert (found["damaged"], found["repaired"]) == (1, 1)
        live.core.config.members[slot].sweep = True
        await live.pool.jobs.run_once("sweep")
        assert bool(twin[slot].files("quarantine")) != is_sure
    await assert_survives(twin, files)


@simulated
async def test_a_disk_that_was_away_for_many_mounts_is_simply_back(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.opened() as live:
        files = await live.fill(assorted(1))
    twin[0].fault = "gone"
    for _ in range(KEPT_SESSIONS + 3):
        async with twin.opened():
            pass
    twin[0].fault = None
    await twin.assert_holds(files)


@simulated
async def test_old_journals_in_quarantine_never_fill_a_degraded_pool(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3, megabytes=8).create()
    async with twin.mounted() as live:
        files = await live.fill({f"d/{number:0100}": b"" for number in range(300)})
        files |= await fill_up(live, size=200 * KIB)
    twin[2].fault = "gone"
    for _ in range(12):
        async with twin.mounted() as live:
            for _ in range(4):
                for path in files:
                    live.rename(path, "passing")
                    live.rename("passing", path)
                await live.commit()
                await trio.sleep(1)
            assert twin[0].used_bytes() < 8 * MIB - 200 * KIB and twin[0].files("ballast")


@simulated
async def test_an_old_copy_is_not_trusted_over_the_disk_itself(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    twin.disks[copy := twin.new_disk()] = twin[1].copy()
    async with twin.opened() as live:
        files = await live.fill(assorted(1))
    arguments = {"disks": [str(copy)], "force": False, "wait": True}
    with pytest.raises(InputError, match="which is in service"):
        await run_unmounted(twin.folder, "trust", arguments, print, twin.hardware)
    await twin.assert_holds(files)


@simulated
async def test_a_full_disk_that_dropped_out_can_come_back(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 3).create()
    async with twin.mounted() as live:
        await live.fill(assorted(1))
        twin[2].total_bytes = twin[2].used_bytes()
        twin[2].reset()
        await trio.sleep(60)
        assert verdicts(live) == ["member"] * 3 and twin[2].resets


@simulated
async def test_one_damaged_journal_file_does_not_cost_a_whole_disk(tmp_path):
    twin, size = await TwinPool(tmp_path, "raid5", 3).create(), TwinMedia.size
    async with twin.opened() as live:
        files = await live.fill(assorted(1))

    def damaged(media, name):
        if name.endswith(".checkpoint"):
            raise OSError(errno.EUCLEAN, "Structure needs cleaning")
        return size(media, name)

    twin[2].home = None
    with mock.patch.object(TwinMedia, "size", damaged):
        async with twin.opened(writable=False) as live:
            assert differences(await live.everything(), files) == []


@simulated
async def test_extract_passes_over_a_foreign_disk_and_a_damaged_database(tmp_path):
    twin, other = [await TwinPool(tmp_path / name, "raid5", 3).create() for name in "ab"]
    async with twin.opened() as live:
        files = await live.fill(assorted(1))
    twin.disks[twin.paths[0]] = other[0]
    (twin.folder / "meta.lmdb").write_bytes(b"")
    async with salvaged(twin.folder, tmp_path, None, twin.hardware) as (pool, warnings):
        assert differences(await Live(pool).everything(), files) == []
    assert "damaged" in warnings[0]


@simulated
async def test_a_disk_may_leave_while_its_old_journal_files_are_removed(tmp_path):
    twin, on_each = await TwinPool(tmp_path, "raid5", 4).create(), journal._on_each

    async def leave_meanwhile(*arguments):
        errors = await on_each(*arguments)
        patch.stop()
        await live.command("remove", disks=[str(twin.paths[0])], widths=(), wait=True)
        return errors

    async with twin.opened() as live:
        files, core = await live.fill(assorted(1)), live.core
        await core.committer.checkpoint()
        assert core.journal.obsolete_logs(0)
        (patch := mock.patch.object(journal, "_on_each", leave_meanwhile)).start()
        await core.journal.prune(core.array.gates[0], 0)
        assert 0 not in core.config.members and 0 not in core.journal.archive.sizes
        assert differences(await live.everything(), files) == []


@simulated
async def test_a_disk_may_leave_while_a_scrub_waits_for_the_disks_to_wake(tmp_path):
    twin = await TwinPool(tmp_path, "raid5", 4).create()

    async def leave_meanwhile(numbers, cause):
        if cause.reason == "gearfs scrub":
            await live.command("remove", disks=[str(twin.paths[0])], widths=(), wait=True)
        await wake(numbers, cause)

    async with twin.opened() as live:
        await live.fill(assorted(1))
        wake, live.core.array.wake = live.core.array.wake, leave_meanwhile
        result = await live.command("scrub")
        assert 0 not in live.core.config.members
        assert result["checked_bytes"] and not result["lost_files"]
