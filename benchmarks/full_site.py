"""Plays a web log on a 75% full pool, on a real mount and in the simulator.

    sudo .venv/bin/python benchmarks/full_site.py ACCESS_LOG [--file-size 16M] [--runs 3]

The site is uploaded in a random order, between files that nobody reads. Which files are cold is a
matter of chance on both sides, so each run draws again. Every read goes to the disks, which are
loop devices under the `sim` driver. Its clock runs fast.
"""

import argparse
import json
import os
import random
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from filesystems import gearfs
from full_pools import BLOCK, MIB, available, mounted

from gearfs.cli.output import print_table
from gearfs.cli.targets import call
from gearfs.lab.traces.sources import open_trace
from gearfs.text.units import parse_bytes

DISKS, DISK_MIB, FILL = 6, 384, 0.75
POOL = "--gears", "3,6", "--profile", "wd-red-plus"
SPEED = 400

Request = tuple[float, str, int]


class Figures(NamedTuple):
    watts: float
    spin_ups: int
    """There is one reader, so no more reads than this have waited."""


def read_requests(log: str, top: str) -> list[Request]:
    """A suffix keeps a file apart from a directory of the same name."""
    requests = []
    with open_trace([log]) as workload:
        for record in (each for batch in workload.batches() for each in batch[batch["size"] > 0]):
            path = os.path.normpath(f"{top}/{os.fsdecode(workload.path_of(record))}.file")
            requests.append((float(record["time"]), path, int(record["size"])))
    sizes = dict(sorted((path, size) for _, path, size in requests))
    return [(at, path, sizes[path]) for at, path, _ in requests if path.startswith(top)]


def upload(top: Path, requests: list[Request], file_bytes: int, pick: random.Random) -> None:
    files = {path: size for _, path, size in requests}
    count = int(FILL * available(top) - sum(files.values())) // file_bytes
    files |= {f"archive/{number}": file_bytes for number in range(count)}
    for path, size in pick.sample(sorted(files.items()), len(files)):
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        # A large file that is uploaded by itself gets a stripe to itself.
        if is_large := size >= MIB // 8:
            call(top, "commit")
        (top / path).write_bytes((BLOCK * (size // MIB + 1))[:size])
        if is_large:
            call(top, "commit")
    gearfs("sync", top, "--settle")


def totals(top: Path) -> tuple[float, float, int]:
    disks = call(top, "status")["disks"]
    joules = sum(disk["modelled_kwh"] for disk in disks) * 3.6e6
    return joules, sum(disks[0]["seconds"].values()), sum(disk["spin_ups"] for disk in disks)


def read_uncached(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    while os.read(fd, MIB):
        pass
    os.close(fd)


def play(top: Path, requests: list[Request]) -> Figures:
    gearfs("set", top, f"sim_speed={SPEED}")
    time.sleep(1)
    before, began = totals(top), time.monotonic()
    for at, path, _ in requests:
        time.sleep(max(0, began + at / SPEED - time.monotonic()))
        read_uncached(top / path)
    joules, seconds, spin_ups = (now - then for now, then in zip(totals(top), before, strict=True))
    return Figures(joules / seconds, spin_ups)


def simulate(requests: list[Request], disk_bytes: int, file_bytes: int) -> Figures:
    with tempfile.NamedTemporaryFile("w", suffix=".log") as log:
        for at, path, size in requests:
            entry = {"ts": 1.7e9 + at, "uri": f"/{path}", "status": 200, "size": size}
            print(json.dumps(entry), file=log, flush=True)
        sizes = "--disk-size", disk_bytes, "--fill", FILL, "--file-size", file_bytes
        run = json.loads(gearfs("simulate", log.name, *POOL, *sizes, "--policy=adaptive", "--json"))
    result = run["results"]["adaptive"]
    return Figures(result["joules"] / run["seconds"], result["spin_ups"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log")
    parser.add_argument("--file-size", type=parse_bytes, default="16M", help="of the unread files")
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    rows = [["run", "reads", "modelled W", "simulated", "spin-ups", "simulated"]]
    for number in range(given.runs):
        requests = read_requests(given.log, f"site{number}")
        with mounted([DISK_MIB] * DISKS, *POOL) as (top, _):
            disk_bytes = available(top) // (DISKS - 1)
            gearfs("shift", top, 1, "--wait")
            upload(top, requests, given.file_size, random.Random(number))
            gearfs("shift", top, "auto")
            real = play(top, requests)
        pairs = zip(real, simulate(requests, disk_bytes, given.file_size), strict=True)
        rows.append(
            [str(number + 1), f"{len(requests):,}", *(f"{v:.4g}" for p in pairs for v in p)]
        )
    print_table(rows, figures=True)


if __name__ == "__main__":
    main()
