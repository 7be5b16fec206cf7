import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.test_import import described, every_kind, small_tree
from tests.rig import RealPool, contents, gearfs, run, run_recipe, wait_until
from tests.simulated import MIB, differences, noise

BYTES = noise(0, 8 * MIB)


@pytest.fixture
def adoption(scratch, undo, new_pool):
    """Gives a pool that is yet to be, and the command that makes it. The last disk is spare."""

    def prepare(paths, folder=None):
        pool = RealPool(scratch, paths)
        pool.folder = folder or pool.folder
        undo.callback(pool.clean_up)
        return pool, ["adopt", pool.folder, *paths[:-1], "--spare", paths[-1], "--power", "sim"]

    return prepare


def folders(scratch, count):
    return [small_tree(scratch / f"disk{number}") for number in range(count)]


def fill(paths, share=0.9):
    files, pick = {}, random.Random(0)
    for path in paths:
        status = os.statvfs(path)
        used = status.f_blocks - status.f_bfree
        room = (share * (used + status.f_bavail) - used) * status.f_frsize
        while (size := int(min(pick.choice([3000, 200_000, 2 * MIB, 6 * MIB]), room))) > 0:
            name = f"films/{len(files) % 4}/f{len(files)}"
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            files[name] = BYTES[len(files) :][:size]
            (path / name).write_bytes(files[name])
            room -= size + 4096
    # A plain sync would also flush the sleeping disks of the tests that run beside this one.
    run("sync", "-f", *paths)
    return files


def written_bytes(disk):
    device = disk.path.stat().st_dev
    with open(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat") as counts:
        return int(counts.read().split()[6]) * 512


def test_five_full_branches_and_a_spare_become_a_pool(adoption, loop_disks):
    disks = loop_disks(*[128] * 6)
    pool, command = adoption([disk.path for disk in disks])
    files = fill(pool.disks[:5])
    before = sum(map(written_bytes, disks))
    plan = gearfs(*command).stdout
    assert all(word in plan for word in ("Order", "To copy", "hours", "Unprotected", "--yes"))
    assert not pool.folder.exists() and not any(pool.disks[0].glob("gearfs*"))
    assert f"Moved and verified {len(files)} files" in gearfs(*command, "--yes").stdout
    assert sum(map(written_bytes, disks)) - before < 1.5 * sum(map(len, files.values()))
    assert {name for d in pool.disks for name in os.listdir(d)} == {"gearfs-disk", "lost+found"}
    pool.check()
    disks[2].unmount()
    assert differences(contents(pool.mount().point), files) == []


def test_power_cuts_lose_no_file(adoption, loop_disks):
    *disks, ssd = loop_disks(*[64] * 5)
    pool, command = adoption([disk.path for disk in disks], ssd.path / "pool")
    files = fill(pool.disks[:3], 0.8)

    def shards():
        return sum(len(pool.shards(index)) for index in range(4))

    def remaining():
        return sum(len(names) for d in pool.disks for _, _, names in os.walk(d / "films"))

    moments = [
        lambda: (pool.disks[1] / "gearfs-disk").exists(),
        lambda: shards() > 12,
        lambda: remaining() < len(files),
        lambda: remaining() < len(files) / 2,
    ]
    for moment in moments:
        words = [sys.executable, "-m", "gearfs", *map(str, command), "--yes"]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
            try:
                wait_until(moment)
                process.send_signal(signal.SIGSTOP)
                for disk in *disks, ssd:
                    disk.cut_power()
            finally:
                process.kill()
        for disk in *disks, ssd:
            disk.unmount()
            disk.mount()
    assert "The pool exists" in gearfs(*command, "--yes").stdout and not remaining()
    pool.check()
    assert differences(contents(pool.mount().point), files) == []


def test_every_kind_of_file_and_attribute_is_kept(adoption, scratch, need_root, need_program):
    need_program("setfacl")
    pool, command = adoption(folders(scratch, 3))
    os.utime(pool.disks[1], (0, 0))
    expected = described(every_kind(pool.disks[0]))
    assert "Moved and verified 11 files" in gearfs(*command, "--yes").stdout
    assert os.listdir(pool.disks[0]) == ["gearfs-disk"]
    assert described(pool.mount().point) == expected
    assert (pool.point / "sparse").stat().st_blocks < 100


def test_paths_that_differ_are_left_for_the_user_and_snapraid_keeps_its_own(adoption, scratch):
    pool, command = adoption(folders(scratch, 3))
    first, second, spare = pool.disks
    small_tree(first, same=b"same", torn=b"one", mode=b"m", kind=b"file", alone=b"1")
    small_tree(second, same=b"same", torn=b"two", mode=b"m", content=b"a text of the user's")
    small_tree(second / "kind", inner=b"2")
    (second / "mode").chmod(0o600)
    os.link(first / "torn", first / "linked")
    own = {"snapraid.content": b"", ".content": b"SNAPCNT2", "content-2": b"SNAPCNT3\n"}
    small_tree(first, **own)
    small_tree(spare, **{"snapraid.parity": b"parity"})
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "7 were LEFT" in result.stdout
    assert f"Left: {second}/torn: it differs between branches" in result.stdout
    assert set(os.listdir(first)) == {"gearfs-disk", "torn", "linked", "mode", "kind", *own}
    assert (spare / "snapraid.parity").read_bytes() == b"parity"
    for name in "torn", "mode":
        (second / name).unlink()
    (first / "kind").rename(first / "was-kind")
    gearfs(*command, "--yes")
    names = {"same", "torn", "linked", "mode", "was-kind", "kind/inner", "alone", "content"}
    assert set(contents(pool.mount().point)) == names
    assert (pool.point / "torn").samefile(pool.point / "linked")


def test_a_file_that_is_open_for_writing_or_differs_from_the_pools_stays(adoption, scratch):
    pool, command = adoption(folders(scratch, 3))
    small_tree(pool.disks[0], download=b"half", film=b"old")
    with open(pool.disks[0] / "download", "ab"):
        result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "download: a program has it open" in result.stderr
    small_tree(pool.disks[1], film=b"new")
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "film: the pool has a different file" in result.stderr
    assert (pool.disks[1] / "film").read_bytes() == b"new"
    assert contents(pool.mount().point) == {"download": b"half", "film": b"old"}
    assert "already mounted" in gearfs(*command, "--yes", check=False).stderr


def test_a_plan_that_cannot_finish_is_refused_untouched(adoption, loop_disks):
    pool, command = adoption([disk.path for disk in loop_disks(*[32] * 4)])
    fill(pool.disks[:3])
    (pool.disks[3] / "snapraid.parity").write_bytes(bytes(20 * MIB))
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "the room would run out" in result.stderr
    result = gearfs(*command, "--yes", "--layout", "raid0", check=False)
    assert result.returncode == 2 and "pick a layout with parity" in result.stderr
    assert not pool.folder.exists() and not any((d / "gearfs-disk").exists() for d in pool.disks)


def test_the_manuals_recipe_works_once_mergerfs_is_unmounted(adoption, scratch, undo, need_program):
    pool, command = adoption(folders(scratch, 6))
    union = small_tree(scratch / "union")
    small_tree(pool.disks[5], **{"snapraid.parity": b"old"})
    run(need_program("mergerfs"), ":".join(map(str, pool.disks[:5])), union)
    undo.callback(run, "umount", union, check=False)
    files = contents(small_tree(union, film=BYTES, note=b"note"))
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 2 and f"{union} still serves these disks" in result.stderr
    page = (Path(__file__).parents[2] / "docs/moving.md").read_text()
    places = {"/var/lib/tank": pool.folder, "/srv/tank": pool.point, "/mnt/storage": union}
    places |= {f"/mnt/d{number}": disk for number, disk in enumerate(pool.disks, 1)}
    run_recipe(page.split("```sh")[1].split("```")[0], places | {"/mnt/parity": pool.disks[5]})
    pool.pid = 0
    pool.pid = pool.status()["pid"]
    assert contents(pool.point) == files and pool.status()["widths"] == [2, 6]


def test_a_private_directory_is_not_opened_up_by_its_twin(adoption, scratch):
    pool, command = adoption(folders(scratch, 3))
    for disk, modes in (pool.disks[0], (0o755, 0o775)), (pool.disks[1], (0o700, 0o777)):
        for name, mode in zip(("alice", "films"), modes, strict=True):
            small_tree(disk / name, **{disk.name: b"x"}).chmod(mode)
    small_tree(pool.disks[0], **{"blog.content": b"mine", "results.parity": b"mine"})
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "alice: it may let in fewer users" in result.stdout
    names = {"alice/disk0", "films/disk0", "films/disk1", "blog.content", "results.parity"}
    assert set(contents(pool.mount().point)) == names


def test_disks_that_would_fail_together_or_have_no_room_at_all_are_refused(adoption, loop_disks):
    first, second, spare = (disk.path for disk in loop_disks(32, 32, 32))
    _, command = adoption([small_tree(first / "tv"), small_tree(first / "films"), spare])
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 2 and "are on one drive" in result.stderr
    run("fallocate", "-l", "1G", second / "all", check=False)
    result = gearfs(*adoption([first, second, spare])[1], check=False)
    assert result.returncode == 2 and f"{second} needs 512.0 KiB free" in result.stderr


def test_room_that_a_snapshot_holds_is_not_counted_on(adoption, loop_disks):
    pool, command = adoption([disk.path for disk in loop_disks(200, 200, 200, kind="btrfs")])
    fill(pool.disks[:2], 0.6)
    gearfs(*command)
    for branch in pool.disks[:2]:
        run("btrfs", "subvolume", "snapshot", "-r", branch, branch / "snapshot")
    result = gearfs(*command, "--yes", check=False)
    assert result.returncode == 1 and "is in snapshots" in result.stderr
