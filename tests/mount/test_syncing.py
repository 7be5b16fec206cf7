"""The calls besides fsync that make changes durable."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from gearfs.mount import fuseblk
from tests.conftest import need
from tests.mount.calls import MIB, fallocate, opened
from tests.mount.test_mapping import stored_by_another
from tests.rig import run


@pytest.fixture
def lazy_pool(new_pool, need_root):
    """Each test kills the daemon well before the timer would commit."""
    return new_pool(3)


def type_of(point):
    return run("findmnt", "-n", "-o", "FSTYPE", point).stdout.strip()


def test_syncfs_commits_names_writes_and_stores(lazy_pool):
    if not fuseblk.passes_sync():
        pytest.skip("this kernel passes syncfs to no FUSE daemon")
    top = lazy_pool.mount().point
    (top / "folder").mkdir()
    (top / "folder/f").write_text("written")
    with stored_by_another(top / "mapped", MIB):
        run("sync", "-f", top)
        lazy_pool.kill()
    lazy_pool.mount()
    assert (top / "folder/f").read_text() == "written"
    assert (top / "mapped").read_bytes() == b"m" * MIB


def test_a_mount_that_takes_sync_still_shows_its_pool_and_umount_waits_for_it(lazy_pool):
    if not fuseblk.passes_sync():
        pytest.skip("this kernel passes syncfs to no FUSE daemon")
    need(os.path.exists("/dev/loop-control"), "loop devices")
    top = lazy_pool.mount().point
    assert run("findmnt", "-n", "-o", "SOURCE", top).stdout.strip() == str(lazy_pool.folder)
    assert type_of(top) == "fuseblk.gearfs"
    (top / "f").write_text("written")
    run("umount", "--internal-only", top)
    assert "unmounted" in (lazy_pool.folder / "gearfs.log").read_text()
    lazy_pool.mount("nosyncfs")
    assert type_of(top) == "fuse.gearfs" and (top / "f").read_text() == "written"
    assert "sync and syncfs do not reach" in lazy_pool("doctor").stdout


@pytest.mark.parametrize("last", ["daemon", "child"])
def test_a_container_that_is_killed_with_its_mount_ends(lazy_pool, last):
    """The daemon, or its child, is the last process in the mount's namespace."""
    top = lazy_pool.point
    script = f'"$0" -m gearfs mount {lazy_pool.folder} {top} && exec 3<>{top}/f && touch {top}/f'
    run("unshare", "--mount", "sh", "-c", script, sys.executable)
    daemon = json.loads(lazy_pool("status", "--json").stdout)["pid"]
    child = int(Path(f"/proc/{daemon}/task/{daemon}/children").read_text())
    first, second = (child, daemon) if last == "daemon" else (daemon, child)
    os.kill(child, signal.SIGSTOP)
    for pid in first, second:
        lazy_pool.pid = pid
        lazy_pool.kill()


def test_under_dirsync_and_sync_each_change_is_durable_when_it_returns(lazy_pool):
    top = lazy_pool.point

    def reserve():
        with opened(top / "f") as fd:
            fallocate(fd, 0, 0, MIB)

    changes = [
        ("dirsync", (top / "d").mkdir, (top / "d").is_dir),
        ("dirsync", (top / "e").touch, (top / "e").exists),
        ("dirsync", lambda: (top / "e").rename(top / "f"), (top / "f").exists),
        ("sync", (top / "d").rmdir, lambda: not (top / "d").exists()),
        ("sync", lambda: (top / "f").chmod(0o600), lambda: (top / "f").stat().st_mode == 0o100600),
        ("sync", reserve, lambda: (top / "f").stat().st_size == MIB),
    ]
    lazy_pool.mount("dirsync")
    for index, (_, change, has_lasted) in enumerate(changes):
        change()
        lazy_pool.kill()
        lazy_pool.mount(changes[(index + 1) % len(changes)][0])
        assert has_lasted(), index


def test_logged_appends_survive_a_power_cut_on_every_disk(new_pool, loop_disks):
    disks = loop_disks(64, 64, 64)
    pool, lines = new_pool(disks).mount(), [os.urandom(3000) for _ in range(50)]
    with open(pool.point / "log", "ab", buffering=0) as file:
        for line in lines:
            file.write(line)
            os.fsync(file.fileno())
        for disk in disks:
            disk.cut_power()
        pool.kill()
    for disk in disks:
        disk.unmount()
        disk.mount()
    assert (pool.mount().point / "log").read_bytes() == b"".join(lines)
