"""A workload as a pool meets it, and how far it must be scaled to reach a load."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gearfs.errors import InputError
from gearfs.home.settings import parse_settings
from gearfs.lab.model import stream, survey
from gearfs.lab.model.commits import STRIPE_BYTES, fsyncs_per_second
from gearfs.lab.model.heat import Heat
from gearfs.lab.model.read_cache import ReadCache
from gearfs.lab.model.routes import Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.traces.curve import Curve
from gearfs.lab.traces.records import Floats, Workload
from gearfs.pool.jobs.packing import groups_needed

BLOCK_SECONDS = 300
MAX_REQUESTS = 3 * 10**9
MAX_PEAK_REQUESTS_PER_SECOND = 20_000
MAX_PEAK_WRITES_PER_SECOND = 2_000
"""For copies. Small writes share their seeks, so it takes ever more of them to load a disk."""

_CURVE_SAMPLE = 200_000
_MAX_SCALE = 1e12


@dataclass(frozen=True)
class Traffic:
    """A workload, and how many times over it is played."""

    workload: Workload
    scale: float = 1.0
    spread_seconds: float = stream.SPREAD_SECONDS
    peak_disks: float = 0.0
    """The disks that its busiest ten minutes keep busy, once `prepare` has looked."""
    draw: int = 0
    """Each number lays the files out by another chance."""

    def blocks(
        self, scenario: Scenario, block_seconds: int = BLOCK_SECONDS
    ) -> Iterator[tuple[int, Block]]:
        workload, heat = self.workload, None
        if isinstance(workload, Curve) and scenario.cache_bytes:
            raise InputError(
                "a rate curve names no files, so it has no cache hits; leave out --cache"
            )
        if scenario.hot_share < 1:
            hot_bytes = scenario.hot_bytes / max(self.scale, 1)
            heat = Heat(
                hot_bytes, scenario.hot_share, workload.least_file_bytes, scenario.bulk_bytes
            )
        room = int(scenario.settings.pool.cache_bytes / max(self.scale, 1))
        layers = stream.Layers(
            scenario.cache_bytes, heat, ReadCache(scenario, room) if room else None, self.draw
        )
        lots = stream.arrivals(workload, layers, self.scale, self.spread_seconds)
        speed = scenario.profile.bytes_per_second
        return stream.blocks(lots, workload.seconds, block_seconds, speed)


class _Grains(NamedTuple):
    """Totals for each grain of time."""

    requests: Floats
    read_seconds: Floats
    writes: Floats
    written_bytes: Floats
    fsyncs: Floats


def _grains(scenario: Scenario, router: Router, workload: Workload) -> _Grains:
    grain, traffic, block_seconds = survey.GRAIN_SECONDS, Traffic(workload), BLOCK_SECONDS
    totals = np.zeros((len(_Grains._fields), math.ceil(workload.seconds / grain)))
    found = _Grains(*totals)
    if isinstance(workload, Curve):
        # Its requests are all alike, so a sample prices them, and the curve does the rest.
        traffic, block_seconds = Traffic(workload, _CURVE_SAMPLE / workload.requests), 3600
    for _, block in traffic.blocks(scenario, block_seconds):
        if len(at := (block.time / grain).astype(np.int64)):
            reads = router.reads(block, scenario.shape.top_gear)
            np.add.at(found.requests, at, 1)
            np.add.at(found.read_seconds, at[reads.piece], reads.seconds)
            np.add.at(found.writes, at[block.write], 1)
            np.add.at(found.written_bytes, at[block.write], block.size[block.write])
            np.add.at(found.fsyncs, at[block.fsync], 1)
    if isinstance(workload, Curve):
        counts = workload.counts(np.arange(len(found.requests) + 1.0) * grain)
        each = found.read_seconds.sum() / found.requests.sum()
        return found._replace(requests=counts, read_seconds=counts * each)
    return found


def _peak_disks(
    scenario: Scenario, router: Router, found: _Grains, seconds: int
) -> Callable[[float], float]:
    """The peak at any scale. It is not proportional, since denser writes share commits."""
    grain, top = survey.GRAIN_SECONDS, scenario.gears[-1]
    if not found.written_bytes.any():
        peak = survey.peak_disks(found.read_seconds, seconds)
        return lambda scale: scale * peak
    lengths = np.geomspace(512, STRIPE_BYTES, 33)
    costs = [sum(router.written(top, 0, int(length)).now.values()) for length in lengths]
    timed, most = (
        grain / scenario.settings.pool.commit_interval,
        grain * fsyncs_per_second(scenario),
    )

    def at(scale: float) -> float:
        size = scale * found.written_bytes
        chances = timed + np.minimum(scale * found.fsyncs, most)
        stripes = np.maximum(
            -chances * np.expm1(-scale * found.writes / chances), size / STRIPE_BYTES
        )
        busy = stripes * np.interp(size / np.maximum(stripes, 1e-12), lengths, costs)
        return survey.peak_disks(scale * found.read_seconds + busy, seconds)

    return at


def _scale_for(wanted_disks: float, peak_at: Callable[[float], float]) -> float:
    low, high = 1 / _MAX_SCALE, _MAX_SCALE
    while high > low * 1.00001:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if peak_at(middle) < wanted_disks else (low, middle)
    return high


def _check_size(found: _Grains, seconds: int, scale: float) -> None:
    total, peak = found.requests.sum() * scale, survey.peak_disks(found.requests, seconds) * scale
    writes = survey.peak_disks(found.writes, seconds) * scale
    if scale > 1 and writes > MAX_PEAK_WRITES_PER_SECOND:
        raise InputError(
            f"small writes share their seeks, so that load takes {writes:,.0f} of them a second; "
            f"the limit is {MAX_PEAK_WRITES_PER_SECOND:,}, so lower --peak-load or leave it out"
        )
    if total > MAX_REQUESTS or peak > MAX_PEAK_REQUESTS_PER_SECOND:
        raise InputError(
            f"the disks would get {total:,.0f} requests, up to {peak:,.0f} a second; the limits "
            f"are {MAX_REQUESTS:,} and {MAX_PEAK_REQUESTS_PER_SECOND:,}, so give a lower "
            "--peak-load or a shorter trace"
        )


def prepare(
    scenario: Scenario, traffic: Traffic, peak_load: float | None
) -> tuple[Scenario, Traffic]:
    """Scales the traffic to `peak_load`, and gives hot data the groups that its load needs."""
    workload, scale, seconds = traffic.workload, traffic.scale, traffic.workload.seconds
    # The load is that of a pool with all its data on the hard disks.
    uncached = parse_settings({"cache_bytes": 0}, scenario.settings)
    bare = replace(scenario.shape, hot=(), buffers=())
    plain = replace(scenario, shape=bare, settings=uncached, fill=0.0)
    router = Router(plain)
    found = _grains(plain, router, workload)
    if not found.read_seconds.any() and not found.written_bytes.any():
        why = (
            "the pool has recorded no read or write yet"
            if workload.is_recorded
            else "none is a GET answered with 200 or 206 and a size. If the size is logged, say "
            "where with --log-format or --field"
        )
        raise InputError(f"no request of {workload.name} reaches a disk: {why}")
    peak_at = _peak_disks(plain, router, found, seconds)
    if peak_load:
        wanted = peak_load * len(scenario.shape.data_disks)
        scale = _scale_for(wanted, peak_at)
        if scale > 1 and not isinstance(workload, Curve):
            spread = stream.spread_for(workload, traffic.spread_seconds)
            copies = _Grains._make(survey.spread_out(column, spread) for column in found)
            peak_at = _peak_disks(plain, router, copies, seconds)
            scale = _scale_for(wanted, peak_at)
    _check_size(found, seconds, scale)
    # A demand of one disk is one request a second that takes a second.
    hot_groups = groups_needed(peak_at(scale), scenario.shape.layout.reading_disks, 1.0)
    shape = replace(scenario.shape, hot_groups=min(hot_groups, len(scenario.shape.groups)))
    return replace(scenario, shape=shape), replace(traffic, scale=scale, peak_disks=peak_at(scale))
