"""The workloads that show how a pool grows: with files, and with disks."""

import os
import random
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import trio
from filesystems import GEARFS, Mounted, fresh, gearfs, run
from workloads import MIB, Figures, make_files, timed, write_stream

from gearfs.pool.pool import open_pool

FEW_FILES = 10_000


def _anonymous_mib(mounted: Mounted) -> float:
    assert mounted.daemon
    status = Path(f"/proc/{mounted.daemon.pid}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+)", status)[0]) / 1024


def _operation_us(top: Path, files: int, turn: int) -> float:
    """A look-up and a read of an old file, then the making and deleting of a new one beside it."""
    numbers, began = random.Random(turn).sample(range(files), 1000), time.perf_counter()
    for number in numbers:
        folder = Path(f"{top}/{number // 100_000}/{number // 100 % 1000}")
        (folder / "new").write_bytes((folder / f"file{number}").read_bytes())
        (folder / "new").unlink()
    return (time.perf_counter() - began) / len(numbers) * 1e6


async def _checkpoint(folder: Path) -> tuple[float, int]:
    async with open_pool(folder) as pool:
        began = time.perf_counter()
        await pool.core.committer.checkpoint()
        return time.perf_counter() - began, pool.core.journal.checkpoint_bytes()


def wide_pool(mounted: Mounted) -> Figures:
    """Large cold files on many disks, as most of a big pool would be."""
    figures, mebibytes = Figures(), 2816
    mounted.stop()
    empty_bytes = trio.run(_checkpoint, mounted.pool)[1]
    mounted.start()
    write_stream(mounted.top / "film", mebibytes)
    os.setxattr(mounted.top / "film", "user.gearfs.pin", b"cold")
    gearfs("sync", mounted.top, "--settle")
    terabytes = mebibytes * MIB / 1e12
    shards = sum(1 for member in mounted.members for _ in member.glob("*/shards/*/*"))
    mounted.stop()
    metadata_bytes = trio.run(_checkpoint, mounted.pool)[1] - empty_bytes
    mounted.start()
    with timed(mounted, figures, "scrub"):
        gearfs("scrub", mounted.top)
    # The first disk holds data and the last holds parity.
    for job, member in (("rebuild of data", 0), ("rebuild of parity", -1)):
        (spare := mounted.base / f"spare{member}").mkdir()
        run("rm", "-r", *mounted.members[member].iterdir())
        with timed(mounted, figures, job):
            gearfs("disk", "replace", mounted.top, mounted.members[member], spare)
    del figures["daemon CPU s"]
    rates = {f"{job}, MiB/s of the pool's data": mebibytes / s for job, s in figures.items()}
    return rates | {
        "shard files a TB": shards / terabytes,
        "metadata MB a TB": metadata_bytes / terabytes / 1e6,
    }


def _beside_a_small_pool(mounted: Mounted, count: int) -> Figures:
    """The two take turns, both just mounted, so that the machine's mood is the same for each."""
    with fresh(GEARFS, mounted.base, "directory") as small:
        make_files(small.top, FEW_FILES)
        small.stop()
        small.start()
        mounted.start()
        turns = [
            (_operation_us(mounted.top, count, turn), _operation_us(small.top, FEW_FILES, turn))
            for turn in range(9)
        ]
    return {
        "us per operation": statistics.median(many for many, _ in turns),
        f"time to that with {FEW_FILES} files": statistics.median(a / b for a, b in turns),
    }


def _mount_seconds(mounted: Mounted) -> float:
    began = time.perf_counter()
    gearfs("mount", mounted.pool, mounted.top)
    seconds = time.perf_counter() - began
    gearfs("unmount", mounted.top)
    return seconds


def many_files(*counts: int) -> Callable[[Mounted], Figures]:
    def workload(mounted: Mounted) -> Figures:
        figures, made, peak = Figures(), 0, 0.0
        for count in counts:
            while made < count:
                make_files(mounted.top, 1000, made)
                made, peak = made + 1000, max(peak, _anonymous_mib(mounted))
            mounted.stop()
            # The first mount has the journal to read, and the later ones a fresh checkpoint.
            mounts = [_mount_seconds(mounted)]
            seconds, size = trio.run(_checkpoint, mounted.pool)
            mounts += _mount_seconds(mounted), _mount_seconds(mounted)
            found = _beside_a_small_pool(mounted, count) | {
                "slowest of three mounts, s": max(mounts),
                "peak anonymous MiB": max(peak, _anonymous_mib(mounted)),
                "checkpoint s": seconds,
                "checkpoint bytes a file": size / count,
                "LMDB bytes a file": (mounted.pool / "meta.lmdb").stat().st_size / count,
            }
            figures |= {f"{count} files: {name}": value for name, value in found.items()}
        return figures

    return workload
