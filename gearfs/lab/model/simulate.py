"""Runs a trace on a modelled pool under each policy."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gearfs.errors import InputError
from gearfs.gears.ration import spin_ups_per_second
from gearfs.lab.model import oracle, stream, survey
from gearfs.lab.model.pilots import Governed, IdleTimer, Oracle, Pilot
from gearfs.lab.model.routes import Router, commits
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.results import Result, Run, Timeline, Wear, series, step_for
from gearfs.lab.traces.curve import Curve
from gearfs.lab.traces.records import Floats, Workload
from gearfs.pool.jobs.packing import groups_needed
from gearfs.text.paths import printable
from gearfs.text.units import YEAR_SECONDS

POLICIES = ("always-on", "idle-timer", "thesis", "adaptive", "oracle")
MAX_REQUESTS = 3 * 10**9
MAX_PEAK_REQUESTS_PER_SECOND = 20_000

_BLOCK_SECONDS = 300
_CURVE_SAMPLE = 200_000


@dataclass(frozen=True)
class Traffic:
    """A workload, and how many times over it is played."""

    workload: Workload
    scale: float = 1.0
    spread_seconds: float = stream.SPREAD_SECONDS

    def blocks(
        self, scenario: Scenario, block_seconds: int = _BLOCK_SECONDS
    ) -> Iterator[tuple[int, Block]]:
        workload = self.workload
        if isinstance(workload, Curve) and (scenario.cache_bytes or scenario.hot_share < 1):
            raise InputError("a rate curve names no files, so it has no cache hits or cold data")
        hot_bytes = scenario.hot_bytes / max(self.scale, 1) if scenario.hot_share < 1 else None
        lots = stream.arrivals(
            workload, scenario.cache_bytes, hot_bytes, self.scale, self.spread_seconds
        )
        speed = scenario.profile.bytes_per_second
        return stream.blocks(lots, workload.seconds, block_seconds, speed)


def _grains(scenario: Scenario, traffic: Traffic) -> tuple[Floats, Floats]:
    """Busy seconds and requests in each grain of time, with all the data on the hard disks."""
    scenario = replace(scenario, shape=replace(scenario.shape, hot=(), buffers=()), fill=0.0)
    workload, top, grain = traffic.workload, scenario.shape.top_gear, survey.GRAIN_SECONDS
    requests = np.zeros(math.ceil(workload.seconds / grain))
    if sampled := isinstance(workload, Curve):
        # Its requests are all alike, so a sample prices them, and the curve does the rest.
        traffic = replace(traffic, scale=_CURVE_SAMPLE / workload.requests)

    def counted() -> Iterator[tuple[int, Block]]:
        for end, block in traffic.blocks(scenario, 3600 if sampled else _BLOCK_SECONDS):
            np.add.at(requests, (block.time / grain).astype(np.int64), 1)
            yield end, block

    totals = survey.busy_seconds(
        scenario, Router(scenario), counted(), workload.seconds, grain, [top]
    )
    if isinstance(workload, Curve):
        counts = workload.counts(np.arange(len(requests) + 1.0) * grain)
        return counts * totals[top].sum() / requests.sum(), counts
    return totals[top], requests


def _check_size(workload: Workload, requests: Floats, scale: float) -> None:
    peak = survey.peak_disks(requests, workload.seconds) * scale
    if requests.sum() * scale > MAX_REQUESTS or peak > MAX_PEAK_REQUESTS_PER_SECOND:
        raise InputError(
            f"the disks would get {requests.sum() * scale:,.0f} requests, up to {peak:,.0f} a "
            f"second; the limits are {MAX_REQUESTS:,} and {MAX_PEAK_REQUESTS_PER_SECOND:,}, so "
            "give a lower --peak-load or a shorter trace"
        )


def prepare(
    scenario: Scenario, traffic: Traffic, peak_load: float | None
) -> tuple[Scenario, Traffic]:
    """Scales the traffic to `peak_load`, and gives hot data the groups that its load needs."""
    workload, disks = traffic.workload, len(scenario.shape.data_disks)
    busy, requests = _grains(scenario, replace(traffic, scale=1.0))
    peak = survey.peak_disks(busy, workload.seconds)
    scale = traffic.scale
    if peak_load:
        scale = peak_load * disks / survey.require_load(peak)
        if scale > 1 and not isinstance(workload, Curve):
            spread = stream.spread_for(workload, traffic.spread_seconds)
            scale = peak_load * disks / survey.peak_disks(busy, workload.seconds, spread)
            _check_size(workload, requests, scale)
            # Writes share their seeks as they grow denser, so their cost is not proportional.
            for _ in range(4 * workload.has_writes):
                scaled, _ = _grains(scenario, replace(traffic, scale=scale))
                error = peak_load * disks / survey.peak_disks(scaled, workload.seconds)
                if abs(error - 1) < 0.02:
                    break
                scale *= error
                _check_size(workload, requests, scale)
    _check_size(workload, requests, scale)
    needed = peak_load * disks if peak_load else peak * scale
    # A demand of one disk is one request a second that takes a second.
    hot_groups = groups_needed(needed, scenario.shape.layout.reading_disks, 1.0)
    shape = replace(scenario.shape, hot_groups=min(hot_groups, len(scenario.shape.groups)))
    return replace(scenario, shape=shape), replace(traffic, scale=scale)


def ration_for(scenario: Scenario, seconds: float) -> int:
    """The spin-ups that a disk can afford in `seconds`, rounded up."""
    return math.ceil(spin_ups_per_second(scenario.profile, scenario.settings.gears) * seconds)


def _wear(scenario: Scenario, pilot: Pilot, seconds: int) -> Wear:
    counts = [pilot.bank.drives[disk].spin_ups for disk in scenario.gears[-1]]
    rating = scenario.settings.gears.cycle_rating or scenario.profile.cycle_rating
    yearly, mean = (count * YEAR_SECONDS / seconds for count in (max(counts), np.mean(counts)))
    return Wear(
        busiest_disk_spin_ups=max(counts),
        within_ration=max(counts) <= ration_for(scenario, seconds),
        spin_ups_per_year=round(float(yearly)),
        years_to_rating=round(float(rating / yearly), 2) if yearly else None,
        years_with_exchange=round(float(rating / mean), 2) if mean else None,
    )


def _pilot(name: str, scenario: Scenario, router: Router, traffic: Traffic, ration: int) -> Pilot:
    workload = traffic.workload
    if name == "oracle":
        busy = survey.utilisation_by_gear(
            scenario, router, traffic.blocks(scenario), workload.seconds
        )
        needed = oracle.needed_gears(busy, scenario.lowest_gear)
        widths, break_even = list(map(len, scenario.gears)), scenario.profile.break_even_seconds
        return Oracle(scenario, router, oracle.plan(needed, widths, ration, break_even))
    if name == "idle-timer":
        return IdleTimer(scenario, router)
    if name == "always-on":
        return Pilot(scenario, router)
    return Governed(scenario, router, workload, name)


def simulate(
    scenario: Scenario,
    traffic: Traffic,
    policies: Sequence[str] = POLICIES,
    advance: Callable[[float], None] = lambda seconds: None,
    oracle_ration: int | None = None,
) -> Run:
    """Always includes `always-on`, which savings are measured against."""
    workload, router = traffic.workload, Router(scenario)
    seconds, step = workload.seconds, step_for(workload.seconds)
    ration = ration_for(scenario, seconds)
    pilots = {
        name: _pilot(name, scenario, router, traffic, oracle_ration or ration)
        for name in POLICIES
        if name in policies or name == "always-on"
    }
    lengths = np.diff(np.minimum(np.arange(math.ceil(seconds / step) + 1.0) * step, seconds))
    requests, size_bytes = np.zeros((2, len(lengths)))
    joules, gear_seconds = np.zeros((2, len(pilots), len(lengths)))
    done = 0
    for end, block in traffic.blocks(scenario, min(step, _BLOCK_SECONDS)):
        at, stripes = (
            done // step,
            list(commits(block, end, scenario.settings.pool.commit_interval)),
        )
        requests[at] += block.first.sum()
        size_bytes[at] += block.size.sum()
        for index, pilot in enumerate(pilots.values()):
            pilot.run(block, stripes, end)
            joules[index, at], gear_seconds[index, at] = pilot.joules, pilot.gear_seconds
        advance(end - done)
        done = end
    # Cache hits and requests for metadata alone never reached the model.
    reached = int(requests.sum())
    total = reached if isinstance(workload, Curve) else round(workload.requests * traffic.scale)
    results = {}
    for index, (name, pilot) in enumerate(pilots.items()):
        pilot.latencies.add_instant(max(total - reached, 0))
        results[name] = Result(
            joules=round(pilot.joules, 1),
            saving=round(1 - pilot.joules / pilots["always-on"].joules, 5),
            spin_ups=sum(drive.spin_ups for drive in pilot.bank.drives),
            requests=max(total, reached),
            spin_up_waits=pilot.spin_up_waits,
            p50_ms=pilot.latencies.percentile_ms(0.5),
            p99_ms=pilot.latencies.percentile_ms(0.99),
            wear=_wear(scenario, pilot, seconds),
            shifts=pilot.shifts,
            latency=pilot.latencies.distribution(),
            timeline=Timeline(
                requests_per_second=series(requests, lengths),
                bytes_per_second=series(size_bytes, lengths),
                gear=series(np.diff(gear_seconds[index], prepend=0), lengths),
                watts=series(np.diff(joules[index], prepend=0), lengths),
            ),
        )
    return Run(
        format=1,
        kind="simulate",
        trace=printable(workload.name),
        setup=printable(f"{scenario.describe()} on {scenario.profile.name} disks"),
        synthetic=workload.synthetic,
        start=workload.start,
        seconds=seconds,
        utc_offset_seconds=workload.utc_offset_seconds,
        step_seconds=step,
        scale=round(traffic.scale, 4),
        ceiling=round(scenario.ceiling, 5),
        ration=ration,
        bad_lines=workload.bad.count,
        results=results,
    )
