"""Measures full pools on real mounts: capacity, what survives too many failures, and buffers.

    sudo .venv/bin/python benchmarks/full_pools.py [capacity] [survival] [buffers]

Disks are loop devices under the `sim` driver, whose clock runs fast. It needs root.
"""

import errno
import itertools
import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filesystems import gearfs, mount_loop, run

from gearfs.cli.targets import call

MIB = 1 << 20
BLOCK = random.Random(0).randbytes(MIB)


@contextmanager
def mounted(
    sizes: Sequence[int], *options: str, buffers: int = 0
) -> Iterator[tuple[Path, list[int]]]:
    """Gives the mount point, and the bytes that each empty member had free."""
    with ExitStack() as stack:
        base = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        disks = [base / f"d{number}" for number in range(len(sizes))]
        for disk, size in zip(disks, sizes, strict=True):
            disk.mkdir()
            mount_loop(disk, f"{size}M", "-b", 4096, "-m", 0, "-i", 65536)
            stack.callback(run, "umount", disk)
        free = [available(disk) for disk in disks]
        named = [f"--buffer={disk}" if n < buffers else disk for n, disk in enumerate(disks)]
        unrationed = "--power=sim", "--set=sim_speed=100", "--set=cycle_rating=100000000"
        gearfs("create", base / "pool", *named, *unrationed, *options)
        (base / "mount").mkdir()
        gearfs("mount", base / "pool", base / "mount")
        stack.callback(gearfs, "unmount", base / "mount")
        yield base / "mount", free


def available(path: Path) -> int:
    figures = os.statvfs(path)
    return figures.f_bavail * figures.f_frsize


def status(top: Path) -> dict[str, Any]:
    return dict(json.loads(os.getxattr(top, "user.gearfs.status")))


def spin_ups(top: Path) -> int:
    return sum(disk["spin_ups"] for disk in status(top)["disks"])


def fill(top: Path, limit_bytes: float) -> int:
    written = 0
    try:
        while written < limit_bytes:
            with (top / f"filler{written // MIB}").open("wb", buffering=0) as file:
                for _ in range(4):
                    written += file.write(BLOCK)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    run("sync", top)
    return written


def capacity() -> None:
    for layout, sizes in ("raid5", [1] * 5), ("paraid5", [1] * 5), ("paraid5", [1, 1, 2, 2, 4]):
        with mounted([128 * size for size in sizes], "--layout", layout) as (top, free):
            predicted, most = available(top), sum(free) - max(free)
            written = fill(top, float("inf"))
        print(
            f"{layout} on {sizes} x 128 MiB: {written / MIB:.0f} MiB, {written / most:.1%} of what "
            f"single parity allows, {written / predicted:.1%} of what df predicted",
            flush=True,
        )


def survival() -> None:
    """Takes each pair of disks away from a pool with single parity."""
    with mounted([768] * 6, "--for", "home", "--set=cache_bytes=0") as (top, _):
        pick, sizes, wanted = random.Random(1), dict[str, int](), 0.75 * available(top)
        while sum(sizes.values()) < wanted:
            sizes[name := f"/film{len(sizes)}"] = pick.randint(32, 48) * MIB
            (top / name[1:]).write_bytes(BLOCK * (sizes[name] // MIB))
        gearfs("sync", top, "--settle")
        found = status(top)
        gearfs("unmount", top)
        shares = []
        for pair in itertools.combinations((Path(disk["path"]) for disk in found["disks"]), 2):
            for disk in pair:
                (disk / "gearfs-disk").rename(disk / "away")
            lost = call(Path(found["pool"]), "status", lost=True)["lost_files"]
            shares.append(1 - sum(map(sizes.__getitem__, lost)) / sum(sizes.values()))
            for disk in pair:
                (disk / "away").rename(disk / "gearfs-disk")
        gearfs("mount", found["pool"], top)
    print(
        f"{len(sizes)} films, {found['tiers']['hot'] / sum(sizes.values()):.0%} hot: whole after "
        f"two failures are {statistics.mean(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})",
        flush=True,
    )


def buffers() -> None:
    for count in 0, 2:
        with mounted([64] * (5 + count), "--set=linger=18s", buffers=count) as (top, _):
            gearfs("shift", top, 0, "--wait")
            pick, before, began, writes = random.Random(1), spin_ups(top), time.monotonic(), 0
            due = 0.0
            while (due := due + pick.expovariate(1 / 45)) < 3600:
                time.sleep(max(0, began + due / 100 - time.monotonic()))
                with (top / f"file{pick.randrange(50)}").open("ab", buffering=0) as file:
                    file.write(BLOCK[:4096])
                    os.fsync(file.fileno())
                writes += 1
            print(f"{count} buffers: {writes} writes in an hour, {spin_ups(top) - before} spin-ups")


if __name__ == "__main__":
    parts = {"capacity": capacity, "survival": survival, "buffers": buffers}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
