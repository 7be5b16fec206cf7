"""PostMark: beside other filesystems, and as the PARAID thesis ran it."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from filesystems import Kind, Mounted, fresh
from workloads import Figures, timed

RAID0 = Kind("raid0", "raid0", disks=4)
GEARED = [Kind(f"gear {gear}", "paraid0", "2,4", gear, 4) for gear in (1, 2)]

_TURN_SECONDS = 0.25


def _start(mounted: Mounted, settings: Sequence[str]) -> subprocess.Popen[str]:
    lines = [f"location {mounted.top}", "subdirectories 20", *settings]
    script = mounted.base / "postmark"
    script.write_text("".join(f"set {line}\n" for line in lines) + "run\nquit\n")
    with (mounted.base / "postmark.out").open("w") as output:
        return subprocess.Popen(
            ["postmark", script], stdin=subprocess.DEVNULL, stdout=output, stderr=output, text=True
        )


def _finish(mounted: Mounted, process: subprocess.Popen[str]) -> None:
    process.wait(3600)
    mounted.make_durable()
    output = (mounted.base / "postmark.out").read_text()
    if "Error" in output or "Deleting subdirectories...Done" not in output:
        raise RuntimeError(output)


def alone(*settings: str) -> Callable[[Mounted], Figures]:
    def workload(mounted: Mounted) -> Figures:
        figures = Figures()
        with timed(mounted, figures):
            _finish(mounted, _start(mounted, settings))
        return figures

    return workload


def _seconds_in_turns(pools: Sequence[Mounted], settings: Sequence[str]) -> list[float]:
    """Only one daemon runs at a time, and each PostMark waits for its own.

    A shared machine's speed drifts by far more than the 5% that is to be told here. Short turns
    give every pool the same share of the slow spells.
    """
    seconds, running = [0.0] * len(pools), {}
    with ExitStack() as stack:
        for index, pool in enumerate(pools):
            assert pool.daemon
            pool.daemon.send_signal(signal.SIGSTOP)
            stack.callback(pool.daemon.send_signal, signal.SIGCONT)
            process = _start(pool, settings)
            stack.callback(process.kill)
            stack.callback(os.close, ended := os.pidfd_open(process.pid))
            running[index] = pool.daemon, process, ended
        while running:
            for index, (daemon, process, ended) in list(running.items()):
                began = time.perf_counter()
                daemon.send_signal(signal.SIGCONT)
                if select.select([ended], [], [], _TURN_SECONDS)[0]:
                    _finish(pools[index], process)
                    del running[index]
                daemon.send_signal(signal.SIGSTOP)
                seconds[index] += time.perf_counter() - began
    return seconds


def thesis(files: int, transactions: int) -> Callable[[Mounted], Figures]:
    def workload(mounted: Mounted) -> Figures:
        with ExitStack() as stack:
            pools = [mounted]
            for kind in GEARED:
                (scratch := mounted.base / f"gear{kind.gear}").mkdir()
                pools.append(stack.enter_context(fresh(kind, scratch, "directory")))
            settings = f"number {files}", f"transactions {transactions}"
            plain, *geared = _seconds_in_turns(pools, settings)
        ratios = zip(GEARED, geared, strict=True)
        return {"seconds": plain} | {f"paraid0 in {k.name}, to that": s / plain for k, s in ratios}

    return workload
