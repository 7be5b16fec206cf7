"""An admin's slips and a machine's bad days, on real mounts."""

import os
import resource
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from gearfs.cli.targets import call
from gearfs.errors import GearfsError
from tests.rig import contents, drop_cached_pages, gearfs, run, wait_until, write_durably
from tests.simulated import differences, noise


def fill(pool, prefix, count=6):
    files = {f"{prefix}{number}": noise(f"{prefix}{number}", 200_000) for number in range(count)}
    for name, data in files.items():
        write_durably(pool.point / name, data)
    return files


def assert_serves(pool, files):
    drop_cached_pages(pool.point)
    assert (pool.status()["health"], differences(contents(pool.point), files)) == ("ok", [])


def unplug(*paths):
    for path in paths:
        path.rename(f"{path}.away")


def plug(*paths):
    for path in paths:
        os.rename(f"{path}.away", path)


def test_a_controller_reset_under_fsyncs_leaves_every_disk_trusted(new_pool, loop_disks):
    disks, stop = loop_disks(*[32] * 5), threading.Event()
    pool = new_pool(disks).mount()
    pool.shift(2)
    files = fill(pool, "f")

    def keep_syncing():
        fd = os.open(pool.point, os.O_RDONLY)
        while not stop.wait(0.01):
            with suppress(OSError):
                os.utime(fd)
                os.fsync(fd)
        os.close(fd)

    (syncer := threading.Thread(target=keep_syncing)).start()
    try:
        for disk in disks:
            disk.cut_power()
        wait_until(lambda: set(pool.states()) == {"failed"})
        for disk in disks:
            wait_until(lambda disk=disk: not run("umount", disk.path, check=False).returncode)
            disk.mount()
        pool("sync")
        wait_until(lambda: pool.status()["health"] == "ok")
    finally:
        stop.set()
        syncer.join()
    pool.kill()
    assert_serves(pool.mount(), files)


@pytest.fixture
def restored(new_pool, scratch):
    """A crashed pool, whose directory is back from a copy that lacks the later files."""
    pool = new_pool().mount()
    files = fill(pool, "early")
    pool("sync", "--settle")
    shutil.copytree(pool.folder, scratch / "copy", ignore=shutil.ignore_patterns("control"))
    files |= fill(pool, "late")
    pool.kill()
    shutil.rmtree(pool.folder)
    (scratch / "copy").rename(pool.folder)
    return pool, files


def test_an_old_pool_directory_waits_for_the_disks_that_may_be_ahead(restored):
    pool, files = restored
    unplug(*pool.disks[:2])
    before = contents(pool.disks[2])
    result = pool("mount", pool.point, check=False)
    pool.pid = None if result.returncode else 0
    assert result.returncode == 1 and "may be out of date" in result.stderr
    assert contents(pool.disks[2]) == before
    plug(*pool.disks[:2])
    assert_serves(pool.mount(), files)


def test_disks_that_appear_after_a_forced_mount_are_named_and_left_untouched(restored):
    pool, files = restored
    before = [contents(disk) for disk in pool.disks[:2]]
    unplug(*pool.disks[:2])
    pool("recover", "--force")
    fill(pool.mount(), "forced")
    plug(*pool.disks[:2])
    pool("sync", "--settle", check=False)
    status = pool.status()
    assert [disk["verdict"] for disk in status["disks"]] == ["forked"] * 2 + ["member"] * 3
    assert status["health"] != "ok" and "extract --from" in status["alerts"][-1]["message"]
    assert pool("disk trust", pool.disks[0], check=False).returncode == 2
    pool.unmount()
    assert before == [contents(disk) for disk in pool.disks[:2]]
    # The admin goes back to the first history.
    pool("recover", "--from", pool.disks[0])
    pool("disk trust", *pool.disks[2:], "--force")
    assert_serves(pool.mount(), files)
    pool.unmount()
    pool.check()


@pytest.mark.parametrize("command", ["replace", "add"])
def test_a_member_at_the_wrong_mount_point_is_never_taken_for_a_spare(new_pool, scratch, command):
    pool = new_pool().mount()
    files, (dead, live), new = fill(pool, "f"), pool.disks[1:3], scratch / "new"
    shutil.rmtree(dead / "gearfs-disk")
    live.rename(new)
    live.mkdir()
    before = contents(new)
    result = pool(f"disk {command}", *[dead] * (command == "replace"), new, check=False)
    assert result.returncode == 2 and "holds a disk of this pool" in result.stderr
    assert contents(new).get("gearfs-disk/label") == before["gearfs-disk/label"]
    pool("disk trust", new)
    pool("disk replace", dead, live)
    assert_serves(pool, files)


def test_a_lost_label_is_made_again_from_the_shards(new_pool):
    pool = new_pool().mount()
    files = fill(pool, "f")
    pool.unmount()
    for disk in pool.disks[:3]:
        for label in disk.glob("*/label*"):
            label.unlink()
    assert pool("disk replace", pool.disks[0], pool.disks[1], check=False).returncode
    pool("disk trust", pool.disks[0])
    pool("fsck", "--repair")
    assert_serves(pool.mount(), files)


def test_replacing_a_journal_disk_of_a_large_pool_drops_no_healthy_one(new_pool, scratch):
    pool = new_pool().mount()
    for number in range(25_000):
        os.mknod(pool.point / f"{number:0200}")
    for index in 0, 1:
        (new := scratch / f"new{index}").mkdir()
        pool("disk replace", pool.disks[index], new)
    status = pool.status()
    assert {alert["event"] for alert in status["alerts"]} == {"disk-removed"}
    assert (status["health"], status["files"]) == ("ok", 25_001)


def test_the_ledger_is_saved_by_one_caller_at_a_time(new_pool):
    pool = new_pool().mount()
    with ThreadPoolExecutor(8) as threads:
        shifts = [
            threads.submit(call, pool.point, "shift", gear=1, wait=False, force=False)
            for _ in range(80)
        ]
        assert [shift.result() for shift in shifts] == [None] * 80
    assert "not saved" not in (pool.folder / "gearfs.log").read_text()


def test_adding_a_frozen_filesystem_holds_up_only_that_command(new_pool, loop_disks, undo):
    (frozen,) = loop_disks(32)
    pool = new_pool(io_timeout="3s").mount()
    files = fill(pool, "f", 1)
    run("fsfreeze", "--freeze", frozen.path)
    undo.callback(run, "fsfreeze", "--unfreeze", frozen.path, check=False)
    with ThreadPoolExecutor(2) as threads:
        try:
            adding = threads.submit(pool, "disk add", frozen.path, check=False)
            while not adding.done():
                threads.submit(fill, pool, "f", 1).result(timeout=20)
                time.sleep(0.1)
        finally:
            run("fsfreeze", "--unfreeze", frozen.path)
    assert adding.result().returncode == 2 and "does not answer" in adding.result().stderr
    assert len(pool.status()["disks"]) == 5
    pool("set", "io_timeout=1min")
    pool("disk add", frozen.path)
    pool("sync")
    assert_serves(pool, files)


def test_a_hung_disk_does_not_keep_its_path_from_a_new_one(new_pool, loop_disks, undo, scratch):
    *disks, spare = loop_disks(32, 32, 32, 32)
    pool, hung = new_pool(disks, "--layout", "raid5", io_timeout="2s").mount(), disks[1].path
    files = fill(pool, "f", 1)
    (aside := scratch / "aside").mkdir()
    run("mount", "--bind", hung, aside)
    undo.callback(run, "umount", "-l", aside)
    run("fsfreeze", "--freeze", aside)
    undo.callback(run, "fsfreeze", "--unfreeze", aside)
    fill(pool, "f", 1)
    for _ in range(5):
        with suppress(GearfsError):
            call(pool.point, "sync")
    run("mount", "--bind", spare.path, hung)
    undo.callback(run, "umount", "-l", hung)
    pool("set", "io_timeout=1min")
    pool("disk replace", hung, hung)
    pool("sync")
    assert_serves(pool, files)


def test_a_gear_that_a_relayout_added_can_be_held(new_pool):
    pool = new_pool().mount()
    pool("relayout", "--gears", "3,4,5")
    pool("shift", "3", "--wait")
    assert (pool.status()["gear"], pool.states()) == (3, ["active"] * 5)


@pytest.mark.parametrize("gigabytes", [512, 4])
def test_a_small_address_space_is_enough(new_pool, scratch, gigabytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (gigabytes << 30,) * 2)

    disks = [scratch / name for name in "ab"]
    for disk in disks:
        disk.mkdir()
    gearfs("create", scratch / "small", *disks, "--power", "sim", preexec_fn=limit)
    pool = new_pool().mount()
    files = fill(pool, "f", 1)
    pool.unmount()
    pool("recover", *pool.disks, preexec_fn=limit)
    pool("mount", pool.point, preexec_fn=limit)
    pool.pid = 0
    pool.pid = pool.status()["pid"]
    assert_serves(pool, files | fill(pool, "g", 1))


# A library whose tables are not nibble tables, like ISA-L 2.32 with GFNI, or which is plain wrong.
OTHER_ISAL = """
static unsigned char times(unsigned char a, unsigned char b) {
    unsigned char p = 0;
    for (; b; b >>= 1, a = a << 1 ^ (a & 128 ? 0x1d : 0)) p ^= b & 1 ? a : 0;
    return p;
}
void ec_init_tables(int k, int rows, unsigned char *a, unsigned char *t) { t[7] = *a ^ FLAW; }
void gf_vect_mad(int n, int k, int i, unsigned char *t, unsigned char *in, unsigned char *out) {
    while (n--) out[n] ^= times(in[n], t[7]);
}
void ec_encode_data_update(
    int n, int k, int rows, int i, unsigned char *t, unsigned char *in, unsigned char **out
) { gf_vect_mad(n, k, i, t, in, *out); }
"""


@pytest.mark.parametrize("flaw", [0, 1], ids=["other tables", "wrong products"])
def test_no_build_of_isal_makes_a_rebuilt_byte_wrong(new_pool, scratch, monkeypatch, flaw):
    command = "gcc", "-shared", "-fPIC", "-O2", f"-DFLAW={flaw}", "-xc", "-"
    run(*command, "-o", scratch / "libisal.so.2", input=OTHER_ISAL)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(scratch))
    pool = new_pool(6, "--layout", "raid6").mount()
    write_durably(pool.point / "film", film := noise(0, 3_000_000))
    pool.unmount()
    for disk in pool.disks[:2]:
        shutil.rmtree(disk / "gearfs-disk")
    assert differences(contents(pool.mount().point), {"film": film}) == []
    assert ("wrong products" in (pool.folder / "gearfs.log").read_text()) == bool(flaw)
