"""Pools on loop devices, where the kernel's own counters and a real shutdown can be used."""

import errno
import itertools
import os
import random
import threading
import time

import pytest
import trio

from gearfs.admin.fsck import fsck
from tests.rig import contents, drop_cached_pages, gearfs, run, wait_until, write_durably
from tests.simulated import differences, noise


def test_sleeping_disks_see_no_io_at_all(new_pool, loop_disks):
    disks = loop_disks(*[96] * 5)
    pool = new_pool(disks, commit_interval="0.5s").mount()
    pool.shift(2)
    files = {f"f{number}": noise(number, 3 ** (number % 14)) for number in range(28)}
    for name, data in files.items():
        write_durably(pool.point / name, data)
    for disk in disks:
        drop_cached_pages(disk.path)
    assert all(pool.shards(index) for index in range(5))
    pool.shift(1)
    drop_cached_pages(pool.point)
    before = [disk.io_counts() for disk in disks]
    assert differences(contents(pool.point), files) == []
    write_durably(pool.point / "new", os.urandom(5 << 20))
    for name in list(files)[::2]:
        (pool.point / name).unlink()
    for command in ["ls", "-lR"], ["du"], ["df"]:
        run(*command, pool.point)
    gearfs("status", pool.point)
    # Long enough for compaction, the watcher's round, and ext4's own five-second commit.
    time.sleep(7)
    after = [disk.io_counts() for disk in disks]
    assert after[3:] == before[3:]
    assert all(
        now[0] > then[0] and now[1] > then[1] for now, then in zip(after[:3], before, strict=False)
    )
    assert pool.status()["disks"][4]["trash_bytes"] > 0


def test_members_keep_new_small_files_cached_and_let_go_of_a_stream(new_pool, loop_disks):
    disks = loop_disks(*[400] * 3)
    pool = new_pool(disks, "--layout", "raid5").mount()

    def device_reads_for(files):
        for name, data in files.items():
            (pool.point / name).write_bytes(data)
        pool("sync")
        drop_cached_pages(pool.point)
        before = sum(disk.io_counts()[0] for disk in disks)
        assert all((pool.point / name).read_bytes() == data for name, data in files.items())
        return sum(disk.io_counts()[0] for disk in disks) - before

    assert device_reads_for({f"f{number}": noise(number, 30_000) for number in range(200)}) == 0
    assert device_reads_for({"stream": noise(0, 6_000_000)}) > 0


def fill(top, prefix, pick, sizes):
    """Returns what was acknowledged. ENOSPC must come from open or write, never from fsync."""
    files, block = {}, noise(0, max(sizes) + 1000)
    for number in itertools.count():
        name, data = f"{prefix}-{number}", block[number % 1000 :][: pick.choice(sizes)]
        try:
            (top / name).write_bytes(data)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            (top / name).unlink(missing_ok=True)
            break
        files[name] = data
    fd = os.open(top, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)
    return files


def available(pool):
    figures = os.statvfs(pool.point)
    return figures.f_bavail * figures.f_frsize


def total(files):
    return sum(map(len, files.values()))


@pytest.mark.timeout(400)
def test_ten_rounds_of_fill_delete_and_refill_leak_nothing(new_pool, loop_disks):
    pool = new_pool(loop_disks(*[24] * 5), sim_speed=1000, cycle_rating=10**8).mount()
    pick, files, empty = random.Random(1), {}, available(pool)
    for turn in range(10):
        predicted = available(pool)
        new = fill(pool.point, turn, pick, [30_000, 200_000, 700_000])
        assert total(new) == pytest.approx(predicted, abs=0.05 * empty)
        files |= new
        assert total(files) > 0.9 * empty
        for name in pick.sample(sorted(files), len(files) // 2):
            (pool.point / name).unlink()
            del files[name]
    pool.remount()
    assert differences(contents(pool.point), files) == []
    for name in files:
        (pool.point / name).unlink()
    pool("sync", "--settle")
    assert not any(pool.shards(index) for index in range(5))
    assert available(pool) > 0.98 * empty
    pool.unmount()
    pool.check()


def test_a_full_pool_directory_gives_a_clear_error_and_loses_nothing(new_pool, loop_disks):
    (small,) = loop_disks(16)
    pool = new_pool()
    run("mv", pool.folder, small.path)
    pool.folder = small.path / "pool"
    pool.mount()
    write_durably(pool.point / "f", b"kept")
    run("dd", "if=/dev/zero", f"of={small.path}/hog", "bs=4k", check=False)
    with pytest.raises(OSError, match="No space"):
        write_durably(pool.point / "big", bytes(20 << 20))
    assert any("pool directory" in alert["message"] for alert in pool.status()["alerts"])
    (pool.point / "big").unlink(missing_ok=True)
    pool.remount()
    assert contents(pool.point) == {"f": b"kept"}
    (small.path / "hog").unlink()
    write_durably(pool.point / "g", b"again")
    pool.unmount()
    pool.check()


class Writer(threading.Thread):
    """Replaces files and fsyncs them, shifting now and then, until it fails or is stopped."""

    def __init__(self, pool, seed, acknowledged):
        super().__init__()
        self.pool, self.pick, self.acknowledged = pool, random.Random(seed), acknowledged
        self.in_doubt, self.count, self.error, self.stopping = {}, 0, None, False
        self.start()

    def run(self):
        top, pick = self.pool.point, self.pick
        try:
            while not self.stopping:
                name, data = (
                    f"f{pick.randrange(12)}",
                    pick.randbytes(pick.choice([9, 9000, 900_000])),
                )
                (top / "draft").write_bytes(data)
                self.in_doubt = {name: data}
                (top / "draft").rename(top / name)
                with open(top / name) as file:
                    os.fsync(file.fileno())
                self.acknowledged[name] = data
                self.count += 1
                if pick.random() < 0.2:
                    os.setxattr(top, "user.gearfs.gear", pick.choice([b"1", b"2"]))
        except OSError as error:
            self.error = error


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("kind", "megabytes", "cuts"), [("ext4", 48, 30), ("xfs", 300, 10), ("btrfs", 160, 10)]
)
def test_real_power_cuts_lose_nothing_acknowledged(new_pool, loop_disks, kind, megabytes, cuts):
    *disks, home = everything = loop_disks(*[megabytes] * 6, kind=kind)
    pool = new_pool(disks, sim_speed=1000, cycle_rating=10**8)
    run("mv", pool.folder, home.path)
    run("sync", "-f", home.path)
    pool.folder, acknowledged, pick = home.path / "pool", {}, random.Random(1)
    pool.mount()
    for cut in range(cuts):
        writer, commits = Writer(pool, cut, acknowledged), pick.randint(1, 12)
        wait_until(lambda writer=writer, commits=commits: writer.count >= commits or writer.error)
        assert writer.error is None
        time.sleep(pick.random() / 30)
        # The daemon stops first: it would rightly treat disks that die one by one as failures.
        pool.kill()
        for disk in pick.sample(everything, 6):
            disk.cut_power()
        writer.join()
        run("umount", "-l", pool.point)
        for disk in everything:
            disk.unmount()
            disk.mount()
        verdict = trio.run(fsck, pool.folder, lambda done, total: None)
        assert (verdict.problems, verdict.lost_files) == ([], [])
        found = contents(pool.mount().point)
        found.pop("draft", None)
        assert not differences(found, acknowledged) or found == acknowledged | writer.in_doubt
        acknowledged |= found
        assert pool.status()["health"] == "ok"
    pool.unmount()
    pool.check()


@pytest.mark.parametrize("victim", [0, 4])
def test_one_member_is_shut_down_under_load_and_comes_back(new_pool, loop_disks, victim):
    disks, acknowledged = loop_disks(*[64] * 5), {}
    pool = new_pool(disks, sim_speed=1000, cycle_rating=10**8).mount()
    writer = Writer(pool, 1, acknowledged)
    try:
        wait_until(lambda: writer.count > 20)
        disks[victim].cut_power()
        count = writer.count
        wait_until(lambda: pool.states()[victim] == "failed" and writer.count > count + 20)
    finally:
        writer.stopping = True
        writer.join()
    assert writer.error is None and pool.status()["health"] == "degraded"
    drop_cached_pages(pool.point)
    assert differences(contents(pool.point), acknowledged) == []
    disks[victim].unmount()
    disks[victim].mount()
    pool("sync", "--settle")
    assert pool.status()["health"] == "ok"
    pool.unmount()
    pool.check()
