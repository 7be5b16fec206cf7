"""First passes over a trace: how hard it works the disks, and when."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from gearfs.errors import InputError
from gearfs.lab.model import oracle
from gearfs.lab.model.routes import Router, commits
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.traces.records import Floats

PEAK_SECONDS = 600
GRAIN_SECONDS = 10


def _work(
    scenario: Scenario, router: Router, block: Block, end: int, gear: int
) -> Iterator[tuple[Floats, Floats]]:
    """The times and lengths of the work that falls on the disks of `gear`."""
    disks = scenario.gears[gear or -1]
    inside = np.isin(np.arange(len(scenario.shape.members)), list(disks))
    reads = router.reads(block, gear)
    yield block.time[reads.piece], reads.seconds * inside[reads.disk]
    commit_seconds = scenario.settings.pool.commit_interval
    rows = [
        (time, scenario.profile.service_seconds(size, False))
        for number, (time, length) in enumerate(commits(block, end, commit_seconds))
        for disk, size in router.written(scenario.gears[gear], number, length).now.items()
        if disk in disks
    ]
    if rows:
        times, seconds = np.array(rows).T
        yield times, seconds


def busy_seconds(
    scenario: Scenario,
    router: Router,
    blocks: Iterable[tuple[int, Block]],
    seconds: int,
    window_seconds: int,
    gears: Iterable[int],
) -> dict[int, Floats]:
    """For each of `gears`, its disks' busy time in each window, if it served throughout."""
    totals = {gear: np.zeros(math.ceil(seconds / window_seconds)) for gear in gears}
    for end, block in blocks:
        for gear, total in totals.items() if len(block.time) else ():
            for times, lengths in _work(scenario, router, block, end, gear):
                np.add.at(total, (times / window_seconds).astype(np.int64), lengths)
    return totals


def utilisation_by_gear(
    scenario: Scenario, router: Router, blocks: Iterable[tuple[int, Block]], seconds: int
) -> list[Floats]:
    gears, window = scenario.gears, oracle.WINDOW_SECONDS
    wanted = range(scenario.lowest_gear, len(gears) - 1)
    totals = busy_seconds(scenario, router, blocks, seconds, window, wanted)
    lengths = np.diff(np.minimum(np.arange(math.ceil(seconds / window) + 1) * window, seconds))
    return [
        totals.get(gear, 0 * lengths) / (lengths * max(len(disks), 1))
        for gear, disks in enumerate(gears)
    ]


def peak_disks(grains: Floats, seconds: int, spread_seconds: float = 0.0) -> float:
    """The disks that the busiest ten minutes keep busy, once copies have spread the load."""
    if (half := round(spread_seconds / GRAIN_SECONDS / 2)) and len(grains) > half:
        kernel = np.full(2 * half + 1, 1 / (2 * half + 1))
        grains = np.convolve(np.pad(grains, half, "symmetric"), kernel, "valid")
    count = min(PEAK_SECONDS // GRAIN_SECONDS, len(grains))
    totals = np.append(0, np.cumsum(grains))
    return float((totals[count:] - totals[:-count]).max()) / min(PEAK_SECONDS, seconds)


def require_load(peak: float) -> float:
    if peak <= 0:
        raise InputError("no request of the trace reaches a disk, so there is no load to scale")
    return peak
