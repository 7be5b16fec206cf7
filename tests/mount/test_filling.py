"""Members that fill up, in bytes or in inodes, never cost a file or keep a pool from mounting."""

import errno
import itertools
import os
import shutil

import pytest

from tests.mount.test_devices import available
from tests.rig import contents, run, write_durably
from tests.simulated import MIB, noise

BLOCK = noise(0, MIB)
FAST = {"sim_speed": 1000, "cycle_rating": 10**8}


def copy_in(path, most=10_000):
    """Returns the bytes that were accepted. Only a write may say that the pool is full."""
    with open(path, "wb", buffering=0) as file:
        try:
            for _ in range(most):
                file.write(BLOCK)
        except OSError as error:
            assert error.errno == errno.ENOSPC
        os.fsync(file.fileno())
        return file.tell()


def assert_holds(path, size):
    with open(path, "rb") as file:
        assert all(BLOCK.startswith(block) for block in iter(lambda: file.read(MIB), b""))
        assert file.tell() == size


def fill_with_small_files(top):
    for number in itertools.count():
        try:
            (top / f"small{number}").write_bytes(BLOCK[:30_000])
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return
        with open(top / f"small{number}") as file:
            os.fsync(file.fileno())


@pytest.mark.parametrize(("kind", "megabytes"), [("ext4", 64), ("xfs", 300), ("btrfs", 200)])
def test_a_fast_copy_onto_a_nearly_full_pool_keeps_all_that_it_accepts(
    new_pool, loop_disks, kind, megabytes
):
    pool = new_pool(loop_disks(*[megabytes] * 3, kind=kind), "--layout", "raid5", **FAST).mount()
    empty = available(pool)
    sizes = {"old": copy_in(pool.point / "old", empty * 85 // 100 // MIB)}
    pool("sync", "--settle")
    sizes["new"] = copy_in(pool.point / "new")
    assert sum(sizes.values()) == pytest.approx(empty, rel=0.03)
    (pool.point / "old").unlink()
    assert copy_in(pool.point / "again") == pytest.approx(sizes["old"], rel=0.05)
    assert pool.status()["health"] == "ok"
    pool.remount()
    assert_holds(pool.point / "new", sizes["new"])


def test_members_that_run_out_of_inodes_are_merely_full(new_pool, loop_disks):
    pool = new_pool(loop_disks(64, 64, 64, inodes=96), "--layout", "raid5", **FAST).mount()
    size = copy_in(pool.point / "large")
    fill_with_small_files(pool.point)
    pool.remount()
    assert_holds(pool.point / "large", size)
    (pool.point / "large").unlink()
    assert copy_in(pool.point / "again") > size // 2 > MIB
    pool.unmount()
    pool.check()


@pytest.mark.parametrize("hog", ["blocks", "inodes"])
def test_a_pool_whose_members_another_program_filled_mounts_and_deletes(new_pool, loop_disks, hog):
    disks = loop_disks(32, 32, inodes=256)
    pool = new_pool(disks, "--layout", "raid5").mount()
    size = copy_in(pool.point / "kept", 2)
    copy_in(pool.point / "doomed", 12)
    pool.unmount()
    for disk in disks:
        if hog == "blocks":
            run("dd", "if=/dev/zero", f"of={disk.path}/hog", "bs=4k", check=False)
        else:
            run("touch", *(disk.path / f"hog{number}" for number in range(256)), check=False)
    pool.mount()
    (pool.point / "doomed").unlink()
    write_durably(pool.point / "new", b"there is room again")
    pool.remount()
    assert_holds(pool.point / "kept", size)


def test_unequal_disks_fill_until_df_shows_nothing_free(new_pool, loop_disks):
    pool = new_pool(loop_disks(100, 100, 50, 150, 75), **FAST).mount()
    empty = available(pool)
    size = copy_in(pool.point / "large")
    fill_with_small_files(pool.point)
    assert size > 0.985 * empty and available(pool) < 0.001 * empty


def test_a_replacement_that_is_too_small_is_refused_untouched(new_pool, loop_disks):
    *disks, small, enough = loop_disks(96, 96, 32, 64)
    pool = new_pool(disks, "--layout", "raid5").mount()
    size = copy_in(pool.point / "film", 40)
    write_durably(pool.point / "note", b"note")
    shutil.rmtree(disks[1].path / "gearfs-disk")
    result = pool("disk replace", disks[1].path, small.path, check=False)
    assert result.returncode == 1 and "too small" in result.stderr and not contents(small.path)
    (pool.point / "note").unlink()
    pool.remount()
    pool("disk replace", disks[1].path, enough.path)
    assert pool.status()["health"] == "ok"
    assert_holds(pool.point / "film", size)
