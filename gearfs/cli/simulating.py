"""`gearfs simulate` and `gearfs advise`."""

from collections.abc import Sequence

import click

from gearfs.cli.arguments import Typed, parse_assignments
from gearfs.cli.measuring import json_option, print_json, print_run, traces_argument, warn_of
from gearfs.cli.output import counting, print_table
from gearfs.coding.code import MAX_SLOTS
from gearfs.errors import GearfsError, InputError
from gearfs.lab.advise import Needs, Option, advise, candidates
from gearfs.lab.model.scenario import Scenario, shape_of
from gearfs.lab.model.simulate import POLICIES, Traffic, prepare, simulate
from gearfs.lab.report.summary import show_ms, show_share
from gearfs.lab.traces.sources import open_trace
from gearfs.pool.catalog import load_recipe
from gearfs.pool.settings import Settings, parse_settings
from gearfs.store.shape import MAX_DISKS
from gearfs.text.fields import BYTES, COUNT, FRACTION, SECONDS, Kind, choice
from gearfs.text.units import MIB, shorten, show_bytes

_DISKS = Typed(COUNT.within(0, MAX_DISKS), "N")

_profile = click.option("--profile", metavar="NAME|FILE", help="The drives' profile.")
_peak_load = click.option(
    "--peak-load",
    type=Typed(FRACTION.within(0.001, 1), "SHARE"),
    help="Scale the trace until its busiest ten minutes use this share of all the disks.",
)
_cache = click.option(
    "--cache", type=Typed(BYTES, "SIZE"), default="0", help="RAM that caches the unscaled trace."
)
_set = click.option(
    "--set", "pairs", multiple=True, metavar="KEY=VALUE", help="A setting, as for gearfs set."
)


def _settings(pairs: Sequence[str], profile: str | None, park: bool = False) -> Settings:
    base = parse_settings(
        ({"profile": profile} if profile else {}) | ({"park": "on"} if park else {})
    )
    return parse_settings(parse_assignments(tuple(pairs)), base)


@click.command("simulate")
@traces_argument
@click.option("--layout", default="paraid5", metavar="NAME|FILE", show_default=True)
@click.option("--gears", type=Typed(COUNT.listed(), "N,N"), default="", help="Each gear's width.")
@click.option("--disks", type=_DISKS, default=0, help="Hard disks, if --gears does not say.")
@click.option("--group-size", type=_DISKS, default=0, help="Split the disks into such groups.")
@click.option("--hot", type=_DISKS, default=0, help="SSDs that hold the hot data.")
@click.option("--buffer", type=_DISKS, default=0, help="Buffer disks for writes.")
@_profile
@_peak_load
@_cache
@click.option("--fill", type=Typed(FRACTION, "SHARE"), default="0", help="How full the pool is.")
@_set
@click.option(
    "--policy",
    "policies",
    type=Typed(choice(*POLICIES).listed(), "NAME,NAME"),
    default=",".join(POLICIES),
    help=f"Only some of {', '.join(POLICIES)}.",
)
@json_option
def simulate_command(
    traces: Sequence[str],
    layout: str,
    gears: Sequence[int],
    disks: int,
    group_size: int,
    hot: int,
    buffer: int,
    profile: str | None,
    peak_load: float | None,
    cache: int,
    fill: float,
    pairs: Sequence[str],
    policies: Sequence[str],
    as_json: bool,
) -> None:
    """Model the energy, wear and latency of a pool under a trace.

    TRACE is access logs, block traces, a capture or a rate curve, or one of the generators web,
    poisson, oltp and scan.

    \b
    Examples:
      gearfs simulate /var/log/nginx/access.log* --layout paraid5 --gears 3,5
      gearfs simulate web --layout paraid0 --gears 2,4 --peak-load 0.7
    """
    shape = shape_of(load_recipe(layout), gears, disks, group_size, hot, buffer)
    # Flash turns park on, as it does for gearfs create.
    settings = _settings(pairs, profile, park=bool(hot or buffer))
    scenario = Scenario(shape=shape, settings=settings, cache_bytes=cache, fill=fill)
    with open_trace(traces) as workload:
        warn_of(workload.bad)
        with counting("Simulating", workload.seconds) as advance:
            run = simulate(*prepare(scenario, Traffic(workload), peak_load), policies, advance)
    print_run(run, as_json)


def _print_options(options: Sequence[Option]) -> None:
    rows = [
        ["pool", "holds", "watts", "saving", "ceiling", "p99", "wake waits", "cycles a year", ""]
    ]
    rows += [
        [
            option.setup,
            show_bytes(option.capacity_bytes),
            f"{option.watts:.1f}",
            show_share(option.saving),
            show_share(option.ceiling),
            show_ms(option.p99_ms),
            f"{option.spin_up_waits:,}",
            f"{option.spin_ups_per_year:,}",
            option.problem or "",
        ]
        for option in options
    ]
    print_table(rows, figures=True)
    click.echo("\nWatts and savings are modelled.")
    sound = [option for option in options if not option.problem]
    titles = {"The best with these disks alone": [option for option in sound if not option.ssds]}
    if sound and sound[0].ssds:
        titles[f"Better, if you add {sound[0].ssds} SSDs of 1 TB"] = sound
    for title, ranked in titles.items():
        if ranked:
            click.echo(f"\n{title}:\n  {ranked[0].command}")


def _parse_latency(value: object) -> float:
    if str(value).strip().replace(".", "", 1).isdigit():
        raise InputError(f"{shorten(value)} needs a unit, such as 50ms or 2s")
    return 1000 * float(SECONDS.parse(value))


@click.command("advise")
@traces_argument
@click.option("--disks", type=Typed(COUNT.within(2, MAX_SLOTS), "N"), required=True)
@click.option(
    "--disk-size", type=Typed(BYTES.within(MIB, 1 << 50), "SIZE"), default="8TB", show_default=True
)
@click.option("--data", type=Typed(BYTES, "SIZE"), required=True, help="The data to be stored.")
@click.option(
    "--tolerance",
    type=Typed(COUNT, "N"),
    default="1",
    show_default=True,
    help="The disk failures to survive.",
)
@click.option(
    "--latency",
    type=Typed(Kind(_parse_latency), "TIME"),
    default="100ms",
    show_default=True,
    help="The limit for 99% of requests.",
)
@_profile
@_peak_load
@_cache
@_set
@json_option
def advise_command(
    traces: Sequence[str],
    disks: int,
    disk_size: int,
    data: int,
    tolerance: int,
    latency: float,
    profile: str | None,
    peak_load: float | None,
    cache: int,
    pairs: Sequence[str],
    as_json: bool,
) -> None:
    """Rank the pools that your disks could make, on your own trace.

    \b
    Example:
      gearfs advise access.log --disks 6 --disk-size 8TB --data 12TB --latency 50ms
    """
    needs = Needs(
        disks=disks,
        disk_bytes=disk_size,
        data_bytes=data,
        tolerance=tolerance,
        p99_ms=latency,
        settings=_settings(pairs, profile),
        cache_bytes=cache,
    )
    with open_trace(traces) as workload:
        warn_of(workload.bad)
        scenarios = candidates(needs, workload)
        with counting("Simulating", workload.seconds * len(scenarios)) as advance:
            options = advise(scenarios, Traffic(workload), needs, peak_load, advance)
    if as_json:
        print_json({"format": 1, "options": options})
    else:
        _print_options(options)
    if all(option.problem for option in options):
        raise GearfsError("no pool meets the limits; allow more --latency, or add disks or --cache")
