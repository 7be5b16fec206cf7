"""The daemon on five SCSI disks that really stop. The tests share one pool, to save time."""

import hashlib
import os
import signal
import time
from pathlib import Path

import pytest
import rig
from pools import Pool, checksums, gearfs, write_files

LOW = ["active"] * 3 + ["standby"] * 2
HIGH = ["active"] * 5
EXT4_COMMIT_SECONDS = 5


@pytest.fixture(scope="module")
def drives():
    for knob in "dirty_expire_centisecs", "dirty_writeback_centisecs":
        Path("/proc/sys/vm", knob).write_text("100")
    return rig.add_scsi_disks(5)


@pytest.fixture(scope="module")
def pool(drives, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gears")
    members = [rig.mount_ext4(f"/dev/{drive}", folder / drive) for drive in drives]
    pool = Pool(folder / "pool", folder / "mount")
    gearfs("create", pool.directory, *members, "--layout", "paraid5", "--gears", "3,5")
    pool.mount()
    yield pool
    pool.shift(1, LOW)
    pool.unmount()
    assert stopped(drives) == [], "an unmount must leave the members usable"


@pytest.fixture(autouse=True)
def no_io_error_in_the_kernel_log(pool):
    rig.clear_kernel_log()
    yield
    assert rig.kernel_io_errors() == []
    assert pool.status()["health"] == "ok"


def stopped(drives: list[str]) -> list[str]:
    return [drive for drive in drives if rig.is_stopped(drive)]


def requests_to(drive: str) -> tuple[int, int]:
    counters = Path(f"/sys/block/{drive}/stat").read_text().split()
    return int(counters[0]), int(counters[4])


def dirty_bytes(pool: Pool) -> int:
    return sum(disk["dirty_bytes"] for disk in pool.status()["disks"])


def mixed_workload(folder: Path, sums: dict[Path, bytes]) -> None:
    """Creates, overwrites, truncates, renames and deletes, and keeps `sums` up to date."""
    old = sorted(sums)
    sums |= write_files(folder / "new", 12, seed=2)
    for path in old[0::4]:
        path.unlink()
        del sums[path]
    for path in old[1::4]:
        sums[path.rename(path.with_suffix(".moved"))] = sums.pop(path)
    for path in old[2::4]:
        content = path.read_bytes()
        assert hashlib.sha256(content).digest() == sums[path]
        with path.open("r+b") as file:
            file.write(b"head")
            file.truncate(len(content) // 2)
            os.fsync(file.fileno())
        sums[path] = hashlib.sha256(b"head" + content[4 : len(content) // 2]).digest()
    for words in ("ls", "-lR"), ("du",), ("df",):
        rig.run(*words, folder)


def test_a_downshift_stops_disks_that_first_gear_never_needs_and_an_upshift_starts_them(
    pool, drives
):
    folder = pool.point / "shifting"
    pool.shift(2, HIGH)
    sums = write_files(folder, 16, seed=1)

    pool.shift(1, LOW)
    assert stopped(drives) == drives[3:]
    before, stopped_at = [requests_to(drive) for drive in drives[3:]], time.monotonic()
    rig.drop_caches()
    mixed_workload(folder, sums)
    assert checksums(folder) == sums
    # Whatever the members' filesystems still held back would be written, and fail, by now.
    time.sleep(max(0, stopped_at + EXT4_COMMIT_SECONDS + 3 - time.monotonic()))
    assert [requests_to(drive) for drive in drives[3:]] == before
    assert stopped(drives) == drives[3:]
    assert dirty_bytes(pool)

    pool.shift(2, HIGH)
    assert stopped(drives) == []
    rig.wait_until(lambda: not dirty_bytes(pool), "the woken disks have caught up")
    before = [requests_to(drive)[0] for drive in drives]
    assert checksums(folder) == sums
    assert all(requests_to(drive)[0] > reads for drive, reads in zip(drives, before, strict=True))


def test_a_daemon_killed_while_disks_are_stopped_mounts_again(pool, drives):
    folder = pool.point / "killed"
    pool.shift(1, LOW)
    sums = write_files(folder, 8, seed=3)
    os.kill(pool.status()["pid"], signal.SIGKILL)
    rig.run("umount", "--lazy", pool.point)
    assert stopped(drives) == drives[3:]
    # Nothing of the stopped members stays cached, so any early look at one would fail.
    rig.drop_caches()

    pool.mount()
    assert checksums(folder) == sums
    pool.shift(2, HIGH)
    assert stopped(drives) == []
    assert checksums(folder) == sums
