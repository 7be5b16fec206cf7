"""The workloads that show how a pool grows: with files, and with disks."""

import os
import random
import re
import stat
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import trio
from filesystems import GEARFS, Mounted, fresh, gearfs, run
from workloads import MIB, Figures, make_files, timed, write_stream

from gearfs.files.inodes import ROOT
from gearfs.pool.intake import CHANGE_BYTES
from gearfs.pool.pool import open_pool

FEW_FILES = 10_000
FILES_THROUGH_FUSE = 100_000


def _anonymous_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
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


async def _fill_directly(folder: Path, first: int, end: int) -> float:
    """Does what `make_files` has the daemon do, with the same commits and jobs but without FUSE,
    which would take an hour. Returns this process's peak anonymous MiB."""
    caller, peak = SimpleNamespace(uid=0, gid=0, umask=0), 0.0
    async with open_pool(folder) as pool, trio.open_nursery() as nursery:
        pool.start(nursery)
        tree = pool.files.tree
        for start in range(first, end, 100):
            await pool.intake.admit(100 * (CHANGE_BYTES + 164))
            parent = ROOT
            for name in b"%d" % (start // 100_000), b"%d" % (start // 100 % 1000):
                found = tree.lookup(parent, name)
                parent = (found or tree.make(parent, name, stat.S_IFDIR | 0o755, caller)).number
            for number in range(start, start + 100):
                inode = tree.make(parent, b"file%d" % number, stat.S_IFREG | 0o644, caller)
                pool.files.contents.write(inode.number, 0, bytes(100))
            peak = max(peak, _anonymous_mib(os.getpid()))
            await trio.lowlevel.checkpoint()
        nursery.cancel_scope.cancel()
    return peak


def many_files(*counts: int) -> Callable[[Mounted], Figures]:
    def workload(mounted: Mounted) -> Figures:
        figures, made, peak = Figures(), 0, 0.0
        for count in counts:
            mounted.stop()
            peak = max(
                peak, trio.run(_fill_directly, mounted.pool, made, count - FILES_THROUGH_FUSE)
            )
            made = count - FILES_THROUGH_FUSE
            mounted.start()
            while made < count:
                make_files(mounted.top, 1000, made)
                made, peak = made + 1000, max(peak, _anonymous_mib(mounted.daemon.pid))
            mounted.stop()
            # The first mount has the journal to read, and the later ones a fresh checkpoint.
            mounts = [_mount_seconds(mounted)]
            seconds, size = trio.run(_checkpoint, mounted.pool)
            mounts += _mount_seconds(mounted), _mount_seconds(mounted)
            found = _beside_a_small_pool(mounted, count) | {
                "slowest of three mounts, s": max(mounts),
                "peak anonymous MiB": max(peak, _anonymous_mib(mounted.daemon.pid)),
                "checkpoint s": seconds,
                "checkpoint bytes a file": size / count,
                "LMDB bytes a file": (mounted.pool / "meta.lmdb").stat().st_size / count,
            }
            print(f"  {count} files made", flush=True)
            figures |= {f"{count} files: {name}": value for name, value in found.items()}
        return figures

    return workload
