"""Runs a trace on a modelled pool under each policy."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gearfs.gears.ration import spin_ups_per_second
from gearfs.lab.model import oracle, survey
from gearfs.lab.model.commits import with_commits
from gearfs.lab.model.pilots import Governed, IdleTimer, Oracle, Pilot
from gearfs.lab.model.routes import Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.traffic import BLOCK_SECONDS, Traffic
from gearfs.lab.model.whole_files import WholeFiles
from gearfs.lab.results import Assumptions, Result, Run, Timeline, Wear, series, step_for
from gearfs.lab.traces.curve import Curve
from gearfs.lab.traces.records import AHEAD, Floats
from gearfs.text import fields
from gearfs.text.paths import printable
from gearfs.text.units import YEAR_SECONDS

POLICIES = ("always-on", "idle-timer", "thesis", "adaptive", "oracle", "whole-files")


class _Outcome(NamedTuple):
    pilot: Pilot
    spin_ups: list[int]
    """By disk."""
    joules: Floats
    """Running totals, by step, as are the seconds of each gear times its number."""
    gear_seconds: Floats


def ration_for(scenario: Scenario, seconds: float) -> int:
    """The spin-ups that a disk can afford in `seconds`, rounded up."""
    return math.ceil(spin_ups_per_second(scenario.profile, scenario.settings.gears) * seconds)


def _wear(scenario: Scenario, spin_ups: Sequence[int], seconds: int) -> Wear:
    counts = [spin_ups[disk] for disk in scenario.gears[-1]]
    rating = scenario.settings.gears.cycle_rating or scenario.profile.cycle_rating
    yearly, mean = (count * YEAR_SECONDS / seconds for count in (max(counts), np.mean(counts)))
    return Wear(
        busiest_disk_spin_ups=max(counts),
        within_ration=max(counts) <= ration_for(scenario, seconds),
        spin_ups_per_year=round(float(yearly)),
        years_to_rating=round(float(rating / yearly), 2) if yearly else None,
        years_with_exchange=round(float(rating / mean), 2) if mean else None,
    )


def _pilot(name: str, scenario: Scenario, router: Router, traffic: Traffic) -> Pilot:
    workload = traffic.workload
    if name == "oracle":
        busy = survey.utilisation_by_gear(
            scenario, router, traffic.blocks(scenario), workload.seconds
        )
        needed = oracle.needed_gears(busy, scenario.lowest_gear, scenario.settings.gears)
        return Oracle(scenario, router, needed)
    if name == "whole-files":
        return WholeFiles(scenario, traffic)
    if name == "idle-timer":
        return IdleTimer(scenario, router)
    if name == "always-on":
        return Pilot(scenario, router)
    return Governed(scenario, router, workload, name)


def _bound(outcomes: Mapping[str, _Outcome], ration: int, edges: Floats) -> tuple[_Outcome, str]:
    """The oracle's outcome, and a note if it had to take a rival's liberties to stay a bound."""
    planned = outcomes["oracle"]
    pilot = planned.pilot
    assert isinstance(pilot, Oracle)

    def slept(spin_ups: int) -> _Outcome:
        counts, saved = pilot.sleep(spin_ups, edges)
        return planned._replace(spin_ups=counts, joules=planned.joules - saved)

    best = slept(ration)
    # Whole files are another filesystem, and not a way to run this one.
    # Idle timers stop first gear too, which the pool's settings allow only with park.
    outside = ["oracle", "whole-files", *["idle-timer"] * bool(pilot.scenario.lowest_gear)]
    rivals = [name for name in outcomes if name not in outside]
    name = min(rivals, key=lambda name: outcomes[name].joules[-1])
    rival = outcomes[name]
    if best.joules[-1] <= rival.joules[-1] + 1e-6:
        timer = outcomes.get("idle-timer", best)
        beaten = bool(timer.joules[-1] < best.joules[-1] - 1e-6)
        return best, "idle timers stop first gear, which the oracle does only with park=on" * beaten
    spent = max(ration, *(rival.spin_ups[disk] for disk in pilot.scenario.gears[-1]))
    best = slept(spent)
    if best.joules[-1] <= rival.joules[-1]:
        return best, f"the oracle may spend {spent:,} spin-ups a disk, as {name} does"
    return rival, f"the oracle does as {name} does, which saves more by letting requests wait"


def assumptions_of(scenario: Scenario) -> Assumptions:
    return Assumptions(
        disk_bytes=scenario.disk_bytes,
        disk_sizes=list(scenario.sizes.values()),
        ssd_bytes=scenario.flash_bytes if scenario.shape.hot else None,
        data_bytes=round(scenario.data_bytes),
        bulk_bytes=scenario.bulk_bytes,
        fill=round(scenario.fill, 4),
        hot_share=round(scenario.hot_share, 4),
        cache_bytes=scenario.cache_bytes,
        scrub_watts=round(scenario.scrubbed_profile.idle_watts - scenario.profile.idle_watts, 4),
        profile=fields.spell(scenario.profile),
        settings={key: printable(text) for key, text in scenario.settings.spelt().items()},
        changed_settings=list(scenario.settings.given),
    )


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
        name: _pilot(name, scenario, router, traffic)
        for name in POLICIES
        if name in policies or name == "always-on"
    }
    edges = np.minimum(np.arange(math.ceil(seconds / step) + 1.0) * step, seconds)
    lengths = np.diff(edges)
    requests, size_bytes = np.zeros((2, len(lengths)))
    joules, gear_seconds = np.zeros((2, len(pilots), len(lengths)))
    done = 0
    blocks = traffic.blocks(scenario, min(step, BLOCK_SECONDS))
    for end, block, stripes in with_commits(scenario, blocks, seconds):
        at = done // step
        requests[at] += block.first.sum()
        size_bytes[at] += block.size[block.via != AHEAD].sum()
        for index, pilot in enumerate(pilots.values()):
            pilot.run(block, stripes, end)
            joules[index, at], gear_seconds[index, at] = pilot.joules, pilot.gear_seconds
        advance(end - done)
        done = end
    # Cache hits and requests for metadata alone never reached the model.
    reached = int(requests.sum())
    total = reached if isinstance(workload, Curve) else round(workload.requests * traffic.scale)
    outcomes = {
        name: _Outcome(pilot, [drive.spin_ups for drive in pilot.bank.drives], *totals)
        for (name, pilot), *totals in zip(pilots.items(), joules, gear_seconds, strict=True)
    }
    results, note = {}, ""
    is_uncached = isinstance(workload, Curve) and bool(scenario.settings.pool.cache_bytes)
    uncached = "a rate curve names no files, so the read cache is left out" * is_uncached
    if "oracle" in outcomes:
        outcomes["oracle"], note = _bound(outcomes, oracle_ration or ration, edges[1:])
    for name, (pilot, spin_ups, used, geared) in outcomes.items():
        results[name] = Result(
            joules=round(float(used[-1]), 1),
            saving=round(1 - float(used[-1]) / pilots["always-on"].joules, 5),
            spin_ups=sum(spin_ups),
            requests=max(total, reached),
            disk_requests=pilot.latencies.count,
            spin_up_waits=pilot.spin_up_waits,
            upshift_waits=pilot.upshift_waits,
            p50_ms=pilot.latencies.percentile_ms(0.5),
            p99_ms=pilot.latencies.percentile_ms(0.99),
            worst_ms=pilot.latencies.worst_ms,
            moved_bytes=pilot.bank.moved_bytes,
            wear=_wear(scenario, spin_ups, seconds),
            shifts=pilot.shifts,
            latency=pilot.latencies.distribution(),
            timeline=Timeline(
                requests_per_second=series(requests, lengths),
                bytes_per_second=series(size_bytes, lengths),
                gear=series(np.diff(geared, prepend=0), lengths),
                watts=series(np.diff(used, prepend=0), lengths),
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
        clock_changes=workload.clock_changes,
        step_seconds=step,
        scale=round(traffic.scale, 4),
        ceiling=round(scenario.ceiling, 5),
        ration=ration,
        bad_lines=workload.bad.count,
        assumptions=assumptions_of(scenario),
        notes=[printable(each) for each in (*workload.notes, note, uncached) if each],
        results=results,
    )
