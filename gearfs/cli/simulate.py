"""`gearfs simulate`."""

from collections.abc import Sequence

import click

from gearfs.cli.arguments import Typed
from gearfs.cli.measuring import (
    cache_option,
    disk_size_option,
    file_size_option,
    hints_options,
    json_option,
    lab_settings,
    opened,
    peak_load_option,
    print_run,
    profile_of,
    profile_option,
    set_option,
    ssd_size_option,
    traces_argument,
)
from gearfs.cli.output import counting
from gearfs.cli.uses import use_option
from gearfs.home.catalog import load_recipe
from gearfs.home.uses import home_gears
from gearfs.lab.model.scenario import BULK_BYTES, Scenario, shape_of
from gearfs.lab.model.simulate import POLICIES, simulate
from gearfs.lab.model.traffic import Traffic, prepare
from gearfs.lab.traces.names import Hints
from gearfs.store.shape import MAX_DISKS
from gearfs.text.fields import COUNT, FRACTION, choice

_DISKS = Typed(COUNT.within(0, MAX_DISKS), "N")


@click.command("simulate")
@traces_argument
@click.option("--layout", default="paraid5", metavar="NAME|FILE", show_default=True)
@click.option("--gears", type=Typed(COUNT.listed(), "N,N"), default="", help="Each gear's width.")
@click.option("--disks", type=_DISKS, default=0, help="Hard disks, if --gears does not say.")
@click.option("--group-size", type=_DISKS, default=0, help="Split the disks into such groups.")
@click.option("--hot", type=_DISKS, default=0, help="SSDs that hold the hot data.")
@click.option("--buffer", type=_DISKS, default=0, help="Buffer disks for writes.")
@disk_size_option
@ssd_size_option
@file_size_option
@profile_option
@peak_load_option
@cache_option
@click.option("--fill", type=Typed(FRACTION, "SHARE"), default="0", help="How full the pool is.")
@use_option("Start from the settings that create picks for this use.  [default: web]")
@set_option
@click.option(
    "--policy",
    "policies",
    type=Typed(choice(*POLICIES).listed(), "NAME,NAME"),
    default=",".join(POLICIES),
    help=f"Only some of {', '.join(POLICIES)}.",
)
@hints_options
@json_option
def simulate_command(
    traces: Sequence[str],
    layout: str,
    gears: Sequence[int],
    disks: int,
    group_size: int,
    hot: int,
    buffer: int,
    disk_sizes: Sequence[int],
    ssd_size: int,
    file_size: int | None,
    profile: str | None,
    peak_load: float | None,
    cache: int,
    fill: float,
    use: str | None,
    pairs: Sequence[str],
    policies: Sequence[str],
    hints: Hints,
    as_json: bool,
) -> None:
    """Model the energy, wear and latency of a pool under a trace.

    TRACE is access logs, block traces, a capture, a rate curve, a pool that records its own, or
    one of the generators web, poisson, oltp and scan.

    \b
    Examples:
      gearfs simulate /var/log/nginx/access.log* --layout paraid5 --gears 3,5
      gearfs simulate web --layout paraid0 --gears 2,4 --peak-load 0.7
    """
    recipe = load_recipe(layout)
    if len(disk_sizes) > 1 and not disks and (group_size or not gears):
        disks = len(disk_sizes)
    shape = shape_of(recipe, gears, disks, group_size, hot, buffer)
    if use == "home" and not gears:
        gears = home_gears(recipe, shape.layout.disks)
        shape = shape_of(recipe, gears, disks, group_size, hot, buffer)
    # Flash turns park on, as it does for gearfs create.
    settings = lab_settings(
        pairs, profile or profile_of(traces, use), use, park=bool(hot or buffer)
    )
    scenario = Scenario(
        shape=shape,
        settings=settings,
        cache_bytes=cache,
        fill=fill,
        disk_sizes=disk_sizes,
        bulk_bytes=file_size or BULK_BYTES[use or "web"],
        flash_bytes=ssd_size,
    )
    with opened(traces, hints) as workload, counting("Simulating", workload.seconds) as advance:
        run = simulate(*prepare(scenario, Traffic(workload), peak_load), policies, advance)
    print_run(run, as_json)
