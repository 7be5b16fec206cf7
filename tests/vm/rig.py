"""The guest's emulated disks, and the outside tools that witness their state."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path

# These tests format and stop every disk they find.
if "gearfs_guest=1" not in Path("/proc/cmdline").read_text().split():
    raise SystemExit("These tests run only inside their QEMU guest: use 'make test-vm'.")

_NOT_READY_STATUS = 2


def run(*words: object, given: str = "", **options) -> str:
    done = subprocess.run(
        list(map(str, words)), input=given, capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    return done.stdout


def wait_until(condition: Callable[[], object], what: str, seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.2)


def _drives(model: str) -> set[str]:
    models = Path("/sys/block").glob("sd*/device/model")
    return {path.parts[3] for path in models if path.read_text().startswith(model)}


def add_scsi_disks(count: int) -> list[str]:
    """New disks that reject standby, obey stop and start, and fail I/O while stopped."""
    before = _drives("scsi_debug")
    run("modprobe", "-a", "sd_mod")
    run("modprobe", "scsi_debug", "per_host_store=1", "add_host=0", "dev_size_mb=128", "delay=0")
    Path("/sys/bus/pseudo/drivers/scsi_debug/add_host").write_text(str(count))
    wait_until(lambda: len(_drives("scsi_debug") - before) == count, "the disks appear")
    return sorted(_drives("scsi_debug") - before)


def sata_disk() -> str:
    run("modprobe", "-a", "sd_mod", "ahci")
    wait_until(lambda: _drives("QEMU HARDDISK"), "the SATA disk appears")
    return _drives("QEMU HARDDISK").pop()


def mount_ext4(node: str, point: Path) -> Path:
    # Lazy initialisation would go on writing to a disk that gearfs has stopped.
    run("mkfs.ext4", "-qF", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", node)
    point.mkdir(parents=True)
    # ext4 would read its bitmaps at a random moment in the next five seconds.
    run("mount", "-t", "ext4", "-o", "noatime,no_prefetch_block_bitmaps", node, point)
    return point


def is_stopped(drive: str) -> bool:
    status = subprocess.run(["sg_turs", "--low", f"/dev/{drive}"], capture_output=True).returncode
    assert status in (0, _NOT_READY_STATUS)
    return status == _NOT_READY_STATUS


def clear_kernel_log() -> None:
    run("dmesg", "--clear")


def kernel_io_errors() -> list[str]:
    signs = ("I/O error", "Not Ready", "EXT4-fs error", "EXT4-fs warning", "Aborting journal")
    signs += ("shut down", "Shutting down", "BTRFS error")
    return [line for line in run("dmesg").splitlines() if any(sign in line for sign in signs)]


def drop_caches() -> None:
    Path("/proc/sys/vm/drop_caches").write_text("3")
