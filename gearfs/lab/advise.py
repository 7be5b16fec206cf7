"""Simulates the pools that some disks could make, and ranks them by energy."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec

from gearfs.coding.layout import Recipe
from gearfs.errors import InputError
from gearfs.home.catalog import load_recipe, shipped_layouts
from gearfs.home.settings import Settings, parse_settings
from gearfs.lab.model.scenario import Scenario, shape_of
from gearfs.lab.model.simulate import simulate
from gearfs.lab.model.traffic import Traffic, prepare
from gearfs.lab.report.summary import show_duration
from gearfs.lab.results import Run
from gearfs.lab.traces.records import Workload
from gearfs.store.shape import Shape
from gearfs.text.units import DAY_SECONDS, show_bytes

# Savings this close are a tie, and the option that holds more wins.
_TIE = 0.005
_FEW_REQUESTS, _DRAWS = 100, 8


@dataclass(frozen=True, kw_only=True)
class Needs:
    disks: int
    disk_sizes: Sequence[int]
    data_bytes: int
    bulk_bytes: int
    tolerance: int
    p99_ms: float
    settings: Settings
    cache_bytes: int = 0
    ssd_bytes: int = 10**12


class Option(msgspec.Struct):
    setup: str
    ssds: int
    tolerance: int
    capacity_bytes: int
    fill: float
    hot_share: float
    watts: float
    saving: float
    ceiling: float
    p99_ms: float
    worst_ms: float
    disk_requests: int
    spin_up_waits: int
    upshift_waits: int
    spin_ups_per_year: int
    problem: str | None
    command: str


class Advice(msgspec.Struct):
    options: list[Option]
    """Best first. Options with a problem come last."""
    whole_files: Option
    """The same disks under mergerfs, with idle timers and nightly parity."""
    whole_files_as_good: bool
    """Whether they save as much as the best pool of these disks alone, with no worse a problem."""


def _gear_choices(recipe: Recipe, disks: int) -> list[tuple[int, ...]]:
    if recipe.pattern != "skewed":
        return [()]
    least = recipe.parity + 1
    firsts = sorted({least, least + 1, disks // 2, 3 * disks // 4} & set(range(least, disks)))
    choices: list[tuple[int, ...]] = [(first, disks) for first in firsts]
    return choices + [(first, 2 * first, disks) for first in firsts[:2] if 3 * first <= disks]


def _shapes(needs: Needs, writes: bool) -> Iterator[Shape]:
    """Leaves out layouts that spend disks on more tolerance than any other way needs."""
    divisors = [size for size in range(needs.tolerance + 2, needs.disks) if not needs.disks % size]
    for name in shipped_layouts():
        recipe = load_recipe(name)
        if recipe.pattern in ("skewed", "striped") and recipe.parity != needs.tolerance:
            continue
        sizes = [needs.disks, *(divisors[-2:] if recipe.pattern != "striped" else ())]
        for size in sizes:
            choices = _gear_choices(recipe, size)
            for widths in choices if size == needs.disks else choices[:1]:
                # Most layouts fit only some disk counts.
                with suppress(InputError):
                    shape = shape_of(recipe, widths, needs.disks, size)
                    if needs.tolerance <= shape.tolerance <= max(needs.tolerance, 1):
                        yield shape
        if recipe.pattern == "striped":
            with suppress(InputError):
                yield shape_of(recipe, (), needs.disks, ssds=needs.tolerance + 1)
                if writes:
                    yield shape_of(recipe, (), needs.disks, buffers=needs.tolerance + 1)


def candidates(needs: Needs, workload: Workload) -> list[Scenario]:
    found, largest = [], 0.0
    if len(needs.disk_sizes) not in (1, needs.disks):
        raise InputError(f"--disk-size needs one size, or {needs.disks}: one for each disk")
    for shape in _shapes(needs, workload.has_writes):
        settings = needs.settings
        # Flash saves power only by letting every hard disk stop.
        if shape.hot or shape.buffers:
            settings = parse_settings({"park": "on"}, settings)
        with suppress(InputError):
            scenario = Scenario(
                shape=shape,
                settings=settings,
                cache_bytes=needs.cache_bytes,
                disk_sizes=needs.disk_sizes,
                bulk_bytes=needs.bulk_bytes,
                flash_bytes=needs.ssd_bytes,
            )
            largest = max(largest, scenario.capacity_bytes)
            if needs.data_bytes <= scenario.capacity_bytes:
                found.append(replace(scenario, fill=needs.data_bytes / scenario.capacity_bytes))
    if not largest:
        raise InputError(
            f"no shipped layout survives {needs.tolerance} failures on {needs.disks} disks"
        )
    if not found:
        raise InputError(
            f"{show_bytes(needs.data_bytes)} does not fit: at that tolerance the disks hold "
            f"{show_bytes(largest)} at most"
        )
    return found


def _command(scenario: Scenario) -> str:
    shape, given = scenario.shape, dict(scenario.settings.given)
    disks = [f"DISK{number + 1}" for number in shape.data_disks]
    create = ["gearfs", "create", "POOL", *disks, "--layout", shape.recipe.name]
    if shape.recipe.pattern == "skewed":
        create += ["--gears", ",".join(map(str, shape.widths))]
    if len(shape.groups) > 1:
        create += ["--group-size", str(shape.layout.disks)]
    for flag, numbers in (("--hot", shape.hot), ("--buffer", shape.buffers)):
        for index in range(len(numbers)):
            create += [flag, f"SSD{index + 1}"]
    if profile := given.pop("profile", None):
        create += ["--profile", profile]
    for key, value in given.items():
        create += ["--set", f"{key}={value}"]
    return shlex.join(create)


def _option(scenario: Scenario, run: Run, policy: str, needs: Needs) -> Option:
    result, shape = run.results[policy], scenario.shape
    problem = None
    if result.p99_ms > needs.p99_ms:
        problem = "too slow"
    elif result.wear and not result.wear.within_ration:
        problem = "too much wear"
    elif (result.saving or 0) < -_TIE:
        problem = "costs more"
    return Option(
        setup=scenario.describe(),
        ssds=len(shape.hot + shape.buffers),
        tolerance=shape.tolerance,
        capacity_bytes=round(scenario.capacity_bytes),
        fill=round(scenario.fill, 3),
        hot_share=round(scenario.hot_share, 3),
        watts=round((result.joules or 0) / run.seconds, 2),
        saving=result.saving or 0.0,
        ceiling=run.ceiling or 0.0,
        p99_ms=result.p99_ms,
        worst_ms=result.worst_ms or 0.0,
        disk_requests=result.disk_requests or 0,
        spin_up_waits=result.spin_up_waits or 0,
        upshift_waits=result.upshift_waits or 0,
        spin_ups_per_year=round(result.wear.spin_ups_per_year if result.wear else 0),
        problem=problem,
        command=_command(scenario),
    )


def _unlucky_run(
    scenario: Scenario, traffic: Traffic, policies: list[str], advance: Callable[[float], None]
) -> Run:
    """With few requests, the luck of where cold files lie would decide. The worst draw counts."""
    runs = [simulate(scenario, traffic, policies, advance)]
    if scenario.hot_share < 1 and (runs[0].results[policies[0]].disk_requests or 0) < _FEW_REQUESTS:
        runs += (simulate(scenario, replace(traffic, draw=n), policies) for n in range(1, _DRAWS))
    return max(runs, key=lambda run: run.results[policies[0]].p99_ms)


def cautions(workload: Workload) -> list[str]:
    if workload.synthetic or workload.seconds >= DAY_SECONDS - 3600:
        return []
    covered = show_duration(workload.seconds)
    return [f"{workload.name} covers only {covered}; trust no advice from less than a day"]


def advise(
    scenarios: list[Scenario],
    traffic: Traffic,
    needs: Needs,
    peak_load: float | None,
    advance: Callable[[float], None] = lambda seconds: None,
) -> Advice:
    if peak_load:
        # Every option must face the same requests, so scale them once, on a plain array.
        plain = replace(scenarios[0], shape=shape_of(load_recipe("raid0"), (), needs.disks))
        _, traffic = prepare(plain, traffic, peak_load)
    policy, options = needs.settings.gears.policy, []
    roomiest = max(scenarios, key=lambda each: (each.capacity_bytes, -len(each.shape.members)))
    for scenario in scenarios:
        policies = [policy, *["whole-files"] * (scenario is roomiest)]
        run = _unlucky_run(*prepare(scenario, traffic, None), policies, advance)
        options.append(_option(scenario, run, policy, needs))
        if scenario is roomiest:
            whole = _option(scenario, run, "whole-files", needs)
    whole = msgspec.structs.replace(
        whole, setup="whole files, as mergerfs", ssds=0, hot_share=0.0, ceiling=0.0, command=""
    )
    options.sort(
        key=lambda option: (
            option.problem is not None,
            -round(option.saving / _TIE),
            option.ssds,
            -option.capacity_bytes,
            option.spin_ups_per_year,
            option.p99_ms,
        ),
    )
    best = next((option for option in options if not option.ssds), options[0])
    is_sound = not whole.problem or (whole.problem == best.problem and whole.p99_ms <= best.p99_ms)
    is_better = best.problem is not None and not whole.problem
    return Advice(options, whole, is_better or (is_sound and whole.saving >= best.saving - _TIE))
