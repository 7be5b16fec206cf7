"""XFS and btrfs members on disks that really stop, and would fail any request meanwhile."""

import os
import time
from pathlib import Path

import rig
from pools import Pool, checksums, gearfs, write_files

SECONDS = 300
# mkfs.xfs makes so small a filesystem only for a test suite.
SMALL_XFS = {"TEST_DIR": "1", "TEST_DEV": "1", "QA_CHECK_FS": "1"}


def requests_to(drive: str) -> list[str]:
    """Reads, writes, discards and flushes."""
    counters = Path(f"/sys/block/{drive}/stat").read_text().split()
    return [counters[index] for index in (0, 4, 11, 15)]


def test_xfs_and_btrfs_members_stay_stopped_for_five_minutes(tmp_path):
    drives = rig.add_scsi_disks(2)
    rig.run("modprobe", "-a", "xfs", "btrfs")
    rig.run("mkfs.xfs", "-q", f"/dev/{drives[0]}", env=os.environ | SMALL_XFS)
    rig.run("mkfs.btrfs", "-q", "--mixed", f"/dev/{drives[1]}")
    for drive, kind in zip(drives, ("xfs", "btrfs"), strict=True):
        (tmp_path / drive).mkdir()
        rig.run("mount", "-t", kind, "-o", "noatime", f"/dev/{drive}", tmp_path / drive)
    pool = Pool(tmp_path / "pool", tmp_path / "mount")
    gearfs("create", pool.directory, *(tmp_path / drive for drive in drives))
    pool.mount()
    sums = write_files(pool.point / "kept", 8, seed=1)
    for path in write_files(pool.point / "deleted", 8, seed=2):
        path.unlink()
    gearfs("sync", pool.point)
    pool.shift(0, ["standby"] * 2)
    counts = list(map(requests_to, drives))
    assert all(map(rig.is_stopped, drives))
    time.sleep(SECONDS)
    assert list(map(requests_to, drives)) == counts
    assert all(map(rig.is_stopped, drives))
    rig.clear_kernel_log()
    pool.shift(1, ["active"] * 2)
    sums |= write_files(pool.point / "later", 4, seed=3)
    assert checksums(pool.point) == sums
    status = pool.status()
    assert (status["health"], status["warnings"], rig.kernel_io_errors()) == ("ok", [], [])
    assert not any(disk["outside_wakes"] for disk in status["disks"])
    pool.unmount()
