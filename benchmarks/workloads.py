"""The speed benchmark's workloads. Each returns its figures by name."""

import json
import mmap
import os
import random
import re
import statistics
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filesystems import Mounted, gearfs, run

from gearfs.lab import nginx

Figures = dict[str, float]
MIB = 1 << 20
STREAM_MIB = 1024


@contextmanager
def timed(mounted: Mounted, figures: Figures, name: str = "seconds") -> Iterator[None]:
    began, cpu = time.perf_counter(), mounted.cpu_seconds()
    yield
    figures[name] = time.perf_counter() - began
    figures["daemon CPU s"] = figures.get("daemon CPU s", 0) + mounted.cpu_seconds() - cpu


def web(mounted: Mounted) -> Figures:
    names = [f"{number}.html" for number in range(1000)]
    for name in names:
        (mounted.top / name).write_bytes(os.urandom(12_000))
    mounted.make_durable()
    script = mounted.base / "paths.lua"
    script.write_text(
        'request = function() return wrk.format(nil, "/" .. math.random(0, 999) .. ".html") end'
    )
    figures, cpu = Figures(), mounted.cpu_seconds()
    for name, directives in (
        ("requests/s", ""),
        ("requests/s, open_file_cache", "open_file_cache max=2000;"),
    ):
        folder = mounted.base / f"nginx{len(figures)}"
        with nginx.serving(
            mounted.top, folder, user="nobody nogroup", directives=directives
        ) as port:
            for seconds in 1, 4:
                output = run(
                    "wrk", "-t1", "-c16", f"-d{seconds}s", "-s", script, f"http://127.0.0.1:{port}"
                )
        if "Non-2xx" in output or "Socket errors" in output:
            raise RuntimeError(output)
        figures[name] = float(re.findall(r"Requests/sec:\s*([\d.]+)", output)[0])
    return figures | {"daemon CPU s": mounted.cpu_seconds() - cpu}


def write_stream(path: Path, mebibytes: int) -> None:
    block = os.urandom(MIB)
    with path.open("wb", buffering=0) as file:
        for _ in range(mebibytes):
            file.write(block)
        os.fsync(file.fileno())


def streams(mounted: Mounted) -> Figures:
    figures, path = Figures(), mounted.top / "stream"
    with timed(mounted, figures, "write"):
        write_stream(path, STREAM_MIB)
    mounted.stop()
    if mounted.kind.missing:
        run("rm", "-r", *mounted.members[0].iterdir())
    mounted.start()
    buffer = bytearray(MIB)
    with timed(mounted, figures, "read"), path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    rates = {f"{name} MiB/s": STREAM_MIB / figures.pop(name) for name in ("write", "read")}
    return rates | figures


def make_files(top: Path, count: int, first: int = 0, size: int = 100) -> None:
    for number in range(first, first + count):
        folder = f"{top}/{number // 100_000}/{number // 100 % 1000}"
        if not number % 100:
            os.makedirs(folder)
        fd = os.open(f"{folder}/file{number}", os.O_CREAT | os.O_WRONLY, 0o644)
        os.write(fd, bytes(size))
        os.close(fd)


def cold_find(mounted: Mounted) -> Figures:
    make_files(mounted.top, 100_000)
    mounted.make_durable()
    mounted.go_cold()
    figures = Figures()
    with timed(mounted, figures):
        listed = run("find", mounted.top, "-ls").count("/file")
    assert listed == 100_000
    return figures


def source_tree(mounted: Mounted) -> Figures:
    archive, figures = mounted.base / "source.tar", Figures()
    left_out = [
        f"--exclude={name}" for name in ("site-packages", "dist-packages", "__pycache__", "*.a")
    ]
    run("tar", "-cf", archive, *left_out, "-C", sysconfig.get_path("stdlib"), ".")
    before = mounted.device_requests()
    with timed(mounted, figures, "untar s"):
        run("tar", "-xf", archive, "-C", mounted.top)
        mounted.make_durable()
    run("sync", "-f", *mounted.members)
    figures["untar device requests"] = mounted.device_requests() - before
    mounted.go_cold()
    before = mounted.device_requests()
    with timed(mounted, figures, "tar s"):
        run("tar", "-cf", archive, "-C", mounted.top, ".")
    return figures | {"tar device requests": mounted.device_requests() - before}


def _fio(path: Path, mode: str, *options: str) -> float:
    job = "--name=job", "--bs=4k", "--size=64M", "--output-format=json"
    output = run("fio", *job, f"--filename={path}", f"--rw=rand{mode}", *options)
    return float(json.loads(output)["jobs"][0][mode]["iops"])


def small_blocks(mounted: Mounted) -> Figures:
    path, figures = mounted.top / "blocks", Figures()
    write_stream(path, 64)
    for stage in "", ", after ten overwrites":
        for turn in range(10 if stage else 0):
            _fio(path, "write", "--end_fsync=1", f"--randseed={turn + 1}")
        figures[f"read/s{stage}"] = _fio(path, "read", "--direct=1", "--runtime=2", "--time_based")
        figures[f"write/s{stage}"] = _fio(path, "write", "--end_fsync=1")
        figures[f"write+fsync/s{stage}"] = _fio(path, "write", "--runtime=2", "--fsync=1")
    return figures


def _p99_ms(path: Path, until: Callable[[], bool]) -> float:
    fd, buffer, times = os.open(path, os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 16_384), []
    pick, blocks = random.Random(1), path.stat().st_size // len(buffer)
    while len(times) < 200 or not until():
        began = time.perf_counter()
        os.preadv(fd, [buffer], pick.randrange(blocks) * len(buffer))
        times.append(time.perf_counter() - began)
        time.sleep(0.002)
    os.close(fd)
    return 1000 * statistics.quantiles(times, n=100)[98]


def latency(mounted: Mounted) -> Figures:
    """Uncached reads, about 400 a second, while each job moves half a gibibyte of files."""
    path, figures = mounted.top / "stream", Figures()
    write_stream(path, 512)
    deadline = time.monotonic() + 5
    steady = _p99_ms(path, lambda: time.monotonic() > deadline)
    (spare := mounted.base / "spare").mkdir()
    jobs = {
        "shift": ["shift", mounted.top, "2", "--wait"],
        "sync": ["sync", mounted.top],
        "rebuild": ["disk", "replace", mounted.top, mounted.members[1], spare],
    }
    for name, arguments in jobs.items():
        if name == "sync":
            gearfs("shift", mounted.top, 1, "--wait")
            write_stream(path, 512)
        with subprocess.Popen([sys.executable, "-m", "gearfs", *arguments]) as job:
            figures[f"p99 in a {name}, to steady"] = (
                _p99_ms(path, lambda j=job: j.poll() is not None) / steady
            )
        assert job.returncode == 0
    return {"steady p99 ms": steady} | figures


def idle(mounted: Mounted) -> Figures:
    make_files(mounted.top, 1000)
    mounted.make_durable()
    time.sleep(10)
    run("sync", "-f", *mounted.members)
    # A sync sends an empty write, so sectors are counted, not requests.
    before, figures = mounted.device_counts(6), Figures()
    with timed(mounted, figures):
        time.sleep(60)
    run("sync", "-f", *mounted.members)
    share = 100 * figures["daemon CPU s"] / figures["seconds"]
    return {"% of a core": share, "sectors written": mounted.device_counts(6) - before}
