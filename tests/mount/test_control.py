import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gearfs.home.mountinfo import find_mount
from tests.rig import contents, gearfs, run, wait_until, write_durably


def test_the_gear_xattr_shifts_and_is_hidden(pool, need_program):
    write_durably(pool.point / "f", os.urandom(2 << 20))
    assert pool.states() == ["active"] * 3 + ["standby"] * 2
    assert [disk["dirty_bytes"] > 0 for disk in pool.status()["disks"]] == [False] * 3 + [True] * 2
    run(need_program("setfattr"), "-n", "user.gearfs.gear", "-v", "2", pool.point)
    wait_until(lambda: os.getxattr(pool.point, "user.gearfs.gear") == b"2")
    status = json.loads(
        run("getfattr", "--only-values", "-n", "user.gearfs.status", pool.point).stdout
    )
    assert (status["gear"], status["mode"], status["health"]) == (2, "manual", "ok")
    assert [(d["state"], d["dirty_bytes"], d["spin_ups"]) for d in status["disks"]][4] == (
        "active",
        0,
        1,
    )
    assert os.listxattr(pool.point) == []
    for bad in b"3", b"-1", b"", b"fast", b"1.5", b"9" * 5000:
        with pytest.raises(OSError) as raised:
            os.setxattr(pool.point, "user.gearfs.gear", bad)
        assert raised.value.errno == errno.EINVAL
    os.setxattr(pool.point, "user.gearfs.gear", b"Auto\n")
    wait_until(lambda: pool.status()["gear"] == 1)


def test_commands_take_a_mount_point_or_a_pool_directory_mounted_or_not(pool):
    write_durably(pool.point / "f", os.urandom(1 << 20))
    gearfs("sync", pool.point)
    assert not any(disk["dirty_bytes"] for disk in pool.status()["disks"])
    gearfs("shift", pool.point, 2, "--wait")
    gearfs("set", pool.point, "Park-Idle=10min", "policy=THESIS")
    assert "Gear    2 of 2, held by hand" in gearfs("status", pool.point).stdout
    pool.unmount()
    status = pool.status()
    assert (status["pid"], status["gear"], status["mode"], status["policy"]) == (
        None,
        2,
        "manual",
        "thesis",
    )
    pool("shift", 1)
    pool("set", "sync=on-demand")
    settings = json.loads(pool("set", "--json").stdout)
    assert (settings["park_idle"], settings["sync"]) == ("10min", "on-demand")
    assert pool.mount().status()["gear"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["shift", "7"], "there is no gear 7"),
        (["shift", "fast"], "not a gear"),
        (["set", "lingre=5"], "the nearest is 'linger'"),
        (["set", "linger=soon"], "not a duration"),
        (["set", "policy=thesis", "default_gear=9"], "there is no gear 9"),
        (["set", "profile=barracuda"], "the nearest is 'barracuda-es'"),
    ],
)
def test_bad_input_exits_2_and_changes_nothing(new_pool, arguments, message):
    pool = new_pool()
    before = (pool.folder / "pool.toml").read_text()
    result = pool(*arguments, check=False)
    assert result.returncode == 2 and message in result.stderr
    assert (pool.folder / "pool.toml").read_text() == before


def test_a_gear_that_cannot_carry_the_load_gets_a_warning(new_pool):
    pool = new_pool(sim_speed=1).mount()
    write_durably(pool.point / "f", bytes(16 << 20))
    pool.shift(1)
    fd = os.open(pool.point / "f", os.O_RDONLY | os.O_DIRECT)

    def is_overloaded():
        for step in range(500):
            os.pread(fd, 4096, (step * 1009 % 4096) << 12)
        return pool.status()["load"]["busy"] > 0.85

    wait_until(is_overloaded)
    os.close(fd)
    assert "cannot carry the present load" in pool("shift", 1).stderr


def test_a_second_mount_is_refused_even_through_a_copy_of_the_pool_directory(pool, scratch):
    (scratch / "again").mkdir()
    result = gearfs("mount", pool.folder, scratch / "again", check=False)
    assert result.returncode == 1 and f"already mounted on {pool.point}" in result.stderr
    run("cp", "-a", pool.folder, scratch / "copy")
    result = gearfs("mount", scratch / "copy", scratch / "again", check=False)
    assert result.returncode == 1 and "in use by another gearfs process" in result.stderr
    assert pool("fsck", check=False).returncode == 1


@pytest.mark.parametrize("how", ["umount", "SIGTERM", "timer"])
def test_unsynced_data_is_committed_by(pool, how):
    (pool.point / "f").write_bytes(data := os.urandom(100_000))
    if how == "umount":
        run("umount", pool.point)
    elif how == "SIGTERM":
        os.kill(pool.pid, signal.SIGTERM)
        wait_until(lambda: not find_mount(point=pool.point))
    else:
        size = (pool.folder / "meta.lmdb").stat().st_mtime_ns
        wait_until(lambda: pool.shards(0) + pool.shards(1) and pool.status()["stripes"], 6)
        wait_until(lambda: (pool.folder / "meta.lmdb").stat().st_mtime_ns != size, 2)
        pool.kill()
    assert contents(pool.mount().point) == {"f": data}


@pytest.mark.parametrize("moment", ["gear 1", "gear 2", "parked", "waking", "syncing", "downshift"])
def test_fsynced_data_survives_kill_9(pool, moment):
    files = {}
    if moment in ("gear 2", "downshift", "parked"):
        pool.shift(0 if moment == "parked" else 2)
    for number in range(4):
        files[f"f{number}"] = os.urandom(20 << 20 if moment == "syncing" else 10**number * 3001)
        write_durably(pool.point / f"f{number}", files[f"f{number}"])
    (pool.point / "unsynced").write_bytes(bytes(20 << 20))
    if moment in ("waking", "syncing", "downshift"):
        os.setxattr(pool.point, "user.gearfs.gear", b"1" if moment == "downshift" else b"2")
    if moment != "downshift":
        signs = {"waking": lambda: "waking" in pool.states(), "syncing": lambda: pool.shards(3)}
        wait_until(signs.get(moment, lambda: True))
    pool.kill()
    pool.mount()
    assert all((pool.point / name).read_bytes() == data for name, data in files.items())


def test_a_busy_mount_is_not_unmounted_and_a_dead_one_is_cleared(pool):
    with open(pool.point / "held", "w"):
        result = gearfs("unmount", pool.point, check=False)
    assert result.returncode == 1 and "busy" in result.stderr
    pool.kill()
    assert "has died" in gearfs("status", pool.point).stderr
    assert "had died" in gearfs("unmount", pool.point).stderr
    assert not find_mount(point=pool.point)


def test_a_read_only_mount_changes_nothing(pool):
    (pool.point / "f").write_text("x")
    pool.unmount()
    before = [contents(disk) for disk in pool.disks]
    pool.mount("ro")
    with pytest.raises(OSError, match="Read-only"):
        (pool.point / "g").touch()
    assert (pool.point / "f").read_text() == "x"
    pool.unmount()
    assert [contents(disk) for disk in pool.disks] == before


@pytest.mark.parametrize("option", ["defaults", "stock_loop"])
def test_the_helper_serves_in_front_and_a_waiting_read_holds_up_no_other(new_pool, option):
    pool = new_pool(sim_speed=5)
    helper = Path(__file__).parents[2] / "mount_gearfs.py"
    command = [sys.executable, helper, pool.folder, pool.point, "-f", "-o", option]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as daemon:
        assert b"serving" in daemon.stderr.readline()
        pool.pid = daemon.pid
        write_durably(pool.point / "f", b"asleep")
        pool.shift(0)
        fd = os.open(pool.point / "f", os.O_RDONLY)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(fd)
        with subprocess.Popen(["cat", pool.point / "f"], stdout=subprocess.PIPE) as reader:
            wait_until(lambda: "waking" in pool.states())
            (pool.point / "meanwhile").mkdir()
            assert reader.poll() is None
            assert reader.stdout.read() == b"asleep"
        assert pool.status()["wakes"][0]["process"] == "cat"
        pool.unmount()
    assert daemon.returncode == 0


def test_paths_of_any_bytes_work(scratch, undo, new_pool):
    base = scratch / os.fsdecode(b'caf\xe9, 100% \\ "x" ' + b"long" * 30)
    disks = [base / "d 1", base / "d,2"]
    for path in *disks, base / "m":
        path.mkdir(parents=True)
    undo.callback(run, "umount", "-l", base / "m", check=False)
    gearfs("create", base / "pool", *disks, "--power", "none")
    gearfs("mount", base / "pool", base / "m")
    (base / "m/f").write_text("x")
    assert json.loads(gearfs("status", base / "m", "--json").stdout)["files"] == 2
    gearfs("unmount", base / "m")
    gearfs("fsck", base / "pool")


def test_the_alert_hook_hears_of_a_vanished_disk_whose_path_is_never_written(new_pool, scratch):
    hook = scratch / "hook"
    hook.write_text(f'#!/bin/sh\necho "$GEARFS_EVENT: $2" >> {scratch}/heard\n')
    hook.chmod(0o755)
    pool = new_pool(alert_command=hook).mount()
    write_durably(pool.point / "old", old := os.urandom(1 << 20))
    pool.disks[1].rename(scratch / "away")
    pool.disks[1].mkdir()
    write_durably(pool.point / "new", new := os.urandom(1 << 20))
    wait_until((scratch / "heard").exists)
    assert (scratch / "heard").read_text().startswith(f"disk-missing: {pool.disks[1]} is missing")
    pool.remount()
    assert contents(pool.point) == {"old": old, "new": new} and not os.listdir(pool.disks[1])
    (scratch / "away").rename(pool.disks[1])
    wait_until(lambda: pool.status()["health"] == "ok" and not pool.status()["reshape_bytes"])
    pool.unmount()
    pool.check()


def test_a_pool_directory_deleted_under_a_mount_costs_nothing(pool):
    (pool.point / "before").write_text("1")
    run("rm", "-r", pool.folder)
    (pool.point / "after").write_bytes(bytes(6 << 20))
    pool.unmount()
    pool("recover", *pool.disks)
    assert contents(pool.mount().point) == {"before": b"1", "after": bytes(6 << 20)}
