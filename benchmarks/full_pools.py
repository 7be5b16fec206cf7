"""Measures a full pool on real mounts: its capacity, its wakes under a web log, and buffer disks.

    sudo .venv/bin/python benchmarks/full_pools.py ACCESS_LOG [capacity] [wakes] [buffers]

Disks are loop devices under the `sim` driver, whose clock runs fast. It needs root.
"""

import errno
import gzip
import json
import os
import random
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filesystems import gearfs, mount_loop, run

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


def read_uncached(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    while os.read(fd, MIB):
        pass
    os.close(fd)


def read_log(log: Path) -> tuple[list[str], dict[str, int]]:
    with (gzip.open if log.suffix == ".gz" else open)(log, "rt", errors="replace") as lines:
        matches = (re.search(r'"GET /([^ ?"]*)[^"]*" 200 ([1-9]\d*)', line) for line in lines)
        hits = [(match[1], int(match[2])) for match in matches if match and ".." not in match[1]]
    # A suffix keeps a file apart from a directory of the same name.
    hits = [(os.path.normpath(f"site/{path}.file"), size) for path, size in hits]
    return [path for path, _ in hits], dict(sorted(hits))


def wakes(log: Path) -> None:
    requests, sizes = read_log(log)
    first, second = requests[: len(requests) // 2], requests[len(requests) // 2 :]
    for start in "as written", "all cold":
        with mounted([384] * 8, "--gears", "3,8") as (top, _):
            gearfs("shift", top, 1, "--wait")
            wanted = 0.75 * available(top)
            for path, size in sizes.items():
                (top / path).parent.mkdir(parents=True, exist_ok=True)
                (top / path).write_bytes((BLOCK * (size // MIB + 1))[:size])
            if start == "all cold":
                os.setxattr(top / "site", "user.gearfs.pin", b"cold")
                gearfs("sync", top, "--settle")
            fill(top, wanted - sum(sizes.values()))
            gearfs("sync", top, "--settle")
            if start == "all cold":
                os.removexattr(top / "site", "user.gearfs.pin")
            for path in first:
                read_uncached(top / path)
            time.sleep(10)
            seen, waited, fresh = set(first), [0, 0], 0
            for path in second:
                began, is_new = time.perf_counter(), path not in seen
                read_uncached(top / path)
                # A modelled wake takes 0.109 s here. The ledger says whether a slow read was one.
                if time.perf_counter() - began > 0.05:
                    recent = status(top)["wakes"][-16:]
                    waited[is_new] += any(wake["file"] == f"/{path}" for wake in recent)
                fresh += is_new
                seen.add(path)
            share = status(top)["gears"][1]["data_share"]
            print(
                f"site {start}: {waited[0]} of {len(second) - fresh} repeat reads woke a disk, and "
                f"{waited[1]} of {fresh} first reads; first gear serves {share:.0%} of the data",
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
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {"capacity": capacity, "wakes": lambda: wakes(Path(sys.argv[1])), "buffers": buffers}
    for name in sys.argv[2:] or parts:
        parts[name]()
