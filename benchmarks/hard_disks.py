"""Runs gearfs beside mergerfs on five modelled hard disks, and shows what their meters counted.

    sudo .venv/bin/python benchmarks/hard_disks.py [--runs 3] [--only KIND]... [WORK]...

It mounts filesystems and drops the machine's page cache, so it needs root and a quiet machine.
"""

import argparse
import os
import random
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import spindle
from filesystems import DISKS, Kind, Mounted, gearfs, run
from workloads import MIB, write_stream

from gearfs.cli.output import print_table
from gearfs.cli.targets import call

SLOWDOWN = 2
DRIVE_BYTES_PER_SECOND = 200e6 / SLOWDOWN
FILE_MIB = 256
IDLE_SECONDS = 2.5

PEER = Kind("mergerfs:threaded")
TOP, COLD = Kind("top", gears="3,5", gear=2), Kind("cold", gears="3,5", gear=2)
FIRST, RAID5 = Kind("first", gears="3,5"), Kind("raid5", "raid5")
KINDS = {kind.family: kind for kind in (PEER, TOP, FIRST, COLD, RAID5)}

Task = Callable[[], int]
"""The part of a work that is timed. It returns the bytes that it asked for."""


class Result(NamedTuple):
    bytes_per_second: float
    seeks: int
    flushes: int
    requests: int
    bytes_for_each: float
    """What the drives moved, for each byte asked."""


def _settle(mounted: Mounted) -> None:
    """Lets the background work end, and leaves nothing cached."""
    mounted.make_durable()
    if mounted.kind is COLD:
        os.setxattr(mounted.top, "user.gearfs.pin", b"cold")
    if mounted.kind is not PEER:
        gearfs("sync", mounted.top, "--settle")
    mounted.go_cold()


def _read(path: Path) -> int:
    buffer, size = bytearray(MIB), 0
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            size += count
    return size


def _reading(mounted: Mounted, paths: Sequence[Path], readers: int) -> Task:
    _settle(mounted)
    # Names are looked up beforehand, as on a server that has been up for a while.
    for path in paths:
        path.stat()

    def task() -> int:
        with ThreadPoolExecutor(readers) as threads:
            return sum(threads.map(_read, paths))

    return task


def streams(count: int) -> Callable[[Mounted], Task]:
    def prepare(mounted: Mounted) -> Task:
        paths = [mounted.top / f"film{number}" for number in range(count)]
        for path in paths:
            write_stream(path, FILE_MIB)
        return _reading(mounted, paths, count)

    return prepare


def shuffled(mounted: Mounted) -> Task:
    path, piece = mounted.top / "download", os.urandom(MIB // 4)
    with path.open("wb", buffering=0) as file:
        for index in random.Random(1).sample(range(4 * FILE_MIB), 4 * FILE_MIB):
            os.pwrite(file.fileno(), piece, index * len(piece))
    return _reading(mounted, [path], 1)


def small_files(mounted: Mounted) -> Task:
    pick, paths = random.Random(1), [mounted.top / f"page{number}" for number in range(10_000)]
    for path in paths:
        path.write_bytes(pick.randbytes(pick.randint(4_000, 60_000)))
    return _reading(mounted, pick.sample(paths, 1_500), 32)


def write(mounted: Mounted) -> Task:
    return lambda: write_stream(mounted.top / "backup", 1024) or 1024 * MIB


def append(mounted: Mounted) -> Task:
    def task() -> int:
        with (mounted.top / "log").open("ab", buffering=0) as file:
            for _ in range(100):
                file.write(bytes(4096))
                os.fsync(file.fileno())
        return 100 * 4096

    return task


def inserts(mounted: Mounted) -> Task:
    def task() -> int:
        with closing(sqlite3.connect(mounted.top / "db", isolation_level=None)) as database:
            database.execute("create table notes (body blob)")
            for _ in range(30):
                database.execute("insert into notes values (?)", [bytes(100)])
        return 30 * 100

    return task


def _job(mounted: Mounted, command: str, **arguments: object) -> Task:
    """What is asked of a job is the bytes of the drive that it has most to do on."""
    time.sleep(IDLE_SECONDS)
    before = [spindle.meters([member]) for member in mounted.members]

    def task() -> int:
        call(mounted.top, command, **arguments)
        after = (spindle.meters([member]) for member in mounted.members)
        moved = (now - then for now, then in zip(after, before, strict=True))
        return max(max(each["read_bytes"], each["written_bytes"]) for each in moved)

    return task


def catch_up(mounted: Mounted) -> Task:
    write_stream(mounted.top / "backup", 1536)
    return _job(mounted, "shift", gear=2, wait=True, force=False)


def scrub(mounted: Mounted) -> Task:
    write_stream(mounted.top / "backup", 1024)
    return _job(mounted, "scrub")


def rebuild(mounted: Mounted) -> Task:
    write_stream(mounted.top / "backup", 1536)
    run("rm", "-r", (victim := mounted.members[0]) / "gearfs-disk")
    run("sync", "-f", victim)
    return _job(mounted, "replace", old=str(victim), new=str(victim), wait=True)


def move_cold(mounted: Mounted) -> Task:
    write_stream(mounted.top / "backup", 1024)
    task = _job(mounted, "sync", settle=True)
    return lambda: os.setxattr(mounted.top, "user.gearfs.pin", b"cold") or task()


class Work(NamedTuple):
    prepare: Callable[[Mounted], Task]
    kinds: Sequence[Kind] = tuple(KINDS.values())


# New data is never written cold.
WRITERS = PEER, TOP, FIRST, RAID5
WORKS = {
    "one-stream": Work(streams(1)),
    "four-streams": Work(streams(4)),
    "shuffled": Work(shuffled),
    "small-files": Work(small_files),
    "write": Work(write, WRITERS),
    "append": Work(append, WRITERS),
    "sqlite": Work(inserts, WRITERS),
    "catch-up": Work(catch_up, [FIRST]),
    "scrub": Work(scrub, [TOP]),
    "rebuild": Work(rebuild, [TOP]),
    "move-cold": Work(move_cold, [TOP]),
}


@contextmanager
def on_new_drives(kind: Kind, program: Path) -> Iterator[Mounted]:
    with ExitStack() as stack:
        base = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=program.parent)))
        drives = (spindle.mounted(program, base / f"d{n}", "8G", SLOWDOWN) for n in range(DISKS))
        mounted = Mounted(kind, base, list(map(stack.enter_context, drives)))
        stack.callback(mounted.stop)
        mounted.start()
        yield mounted


def measure(work: Work, kind: Kind, program: Path) -> Result:
    with on_new_drives(kind, program) as mounted:
        task = work.prepare(mounted)
        before, began = spindle.meters(mounted.members), time.perf_counter()
        asked = task()
        seconds, used = time.perf_counter() - began, spindle.meters(mounted.members) - before
    moved, requests = used["read_bytes"] + used["written_bytes"], used["reads"] + used["writes"]
    return Result(asked / seconds, used["seeks"], used["flushes"], requests, moved / asked)


def show(name: str, results: dict[Kind, list[Result]]) -> None:
    """Each run is compared with the peer's run of the same turn, or else with one bare drive."""
    peers = [result.bytes_per_second for result in results.get(PEER, ())]
    versus = "x mergerfs" if peers else "x one drive"
    rows = [(name, "MiB/s", versus, "range", "seeks", "flushes", "requests", "bytes a byte")]
    for kind, runs in results.items():
        bases = peers or [DRIVE_BYTES_PER_SECOND] * len(runs)
        ratios = [each.bytes_per_second / base for each, base in zip(runs, bases, strict=True)]
        middle = Result(*map(statistics.median, zip(*runs, strict=True)))
        rows.append(
            (
                kind.family,
                f"{middle.bytes_per_second / MIB:.3g}",
                f"{statistics.median(ratios):.2f}",
                f"{min(ratios):.2f} to {max(ratios):.2f}",
                *(f"{count:,.0f}" for count in middle[1:4]),
                f"{middle.bytes_for_each:,.2f}",
            )
        )
    print_table([*rows, [""]], figures=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="WORK", help=f"of {', '.join(WORKS)}")
    parser.add_argument("--only", action="append", choices=KINDS, help="leave out the other kinds")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scratch", default="/var/tmp", help="a directory with 5 GiB free")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - WORKS.keys():
        parser.error(f"there is no work {unknown.pop()}")
    with tempfile.TemporaryDirectory(prefix="gearfs-drives-", dir=arguments.scratch) as scratch:
        program = spindle.build(Path(scratch))
        for name in arguments.names or WORKS:
            work = WORKS[name]
            kinds = [kind for kind in work.kinds if kind.family in (arguments.only or KINDS)]
            results: dict[Kind, list[Result]] = {kind: [] for kind in kinds}
            for _ in range(arguments.runs):
                for kind in kinds:
                    results[kind].append(measure(work, kind, program))
            show(name, results)


if __name__ == "__main__":
    main()
