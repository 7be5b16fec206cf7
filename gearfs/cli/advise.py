"""`gearfs advise`."""

from collections.abc import Sequence

import click
import msgspec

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
    print_json,
    profile_of,
    profile_option,
    set_option,
    ssd_size_option,
    traces_argument,
)
from gearfs.cli.output import counting, print_table
from gearfs.cli.uses import use_option
from gearfs.coding.code import MAX_SLOTS
from gearfs.errors import GearfsError, InputError
from gearfs.lab.advise import Advice, Needs, advise, candidates, cautions
from gearfs.lab.model.scenario import BULK_BYTES
from gearfs.lab.model.simulate import assumptions_of
from gearfs.lab.model.traffic import Traffic
from gearfs.lab.report.summary import assumed, show_ms, show_share
from gearfs.lab.results import Assumptions
from gearfs.lab.traces.names import Hints
from gearfs.text.fields import BYTES, COUNT, SECONDS, Kind
from gearfs.text.paths import printable
from gearfs.text.units import shorten, show_bytes

# At home, a request may wait for a disk to wake.
_USUAL_LATENCY_MS = {"web": 100.0, "home": 20_000.0}


def _print_advice(advice: Advice, needs: Needs, assumptions: Assumptions) -> None:
    options, whole = advice.options, advice.whole_files
    rows = [
        [
            "pool",
            "holds",
            "watts",
            "saving",
            "ceiling",
            "p99",
            "worst",
            "wake waits",
            "cycles a year",
            "",
        ]
    ]
    rows += [
        [
            option.setup,
            show_bytes(option.capacity_bytes),
            f"{option.watts:.1f}",
            show_share(option.saving),
            "" if option is whole else show_share(option.ceiling),
            show_ms(option.p99_ms),
            show_ms(option.worst_ms),
            f"{option.spin_up_waits:,}",
            f"{option.spin_ups_per_year:,}",
            option.problem or "",
        ]
        for option in (*options, whole)
    ]
    print_table(rows, figures=True)
    click.echo("\nWatts and savings are modelled.")
    click.echo("\n".join(assumed(assumptions, one_pool=False)))
    if advice.whole_files_as_good:
        click.echo(
            "\nOn this trace, mergerfs with idle timers and nightly parity does as well as any "
            "pool of these disks alone.\nA pool adds checksums, and parity at once."
        )
    sound = [option for option in options if not option.problem]
    titles = {"The best with these disks alone": [option for option in sound if not option.ssds]}
    if sound and sound[0].ssds:
        titles[f"Better, if you add {sound[0].ssds} SSDs of {needs.ssd_bytes / 1e12:.3g} TB"] = (
            sound
        )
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
@disk_size_option
@ssd_size_option
@file_size_option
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
    help="The limit for 99% of the requests that reach a disk.  [default: 100ms; for home, 20s]",
)
@profile_option
@peak_load_option
@cache_option
@use_option("Start from the settings that create picks for this use.  [default: web]")
@set_option
@hints_options
@json_option
def advise_command(
    traces: Sequence[str],
    disks: int,
    disk_sizes: Sequence[int],
    ssd_size: int,
    file_size: int | None,
    data: int,
    tolerance: int,
    latency: float | None,
    profile: str | None,
    peak_load: float | None,
    cache: int,
    use: str | None,
    pairs: Sequence[str],
    hints: Hints,
    as_json: bool,
) -> None:
    """Rank the pools that your disks could make, on your own trace.

    \b
    Examples:
      gearfs advise access.log --disks 6 --disk-size 8TB --data 12TB --latency 50ms
      gearfs advise /srv/tank --disks 4 --disk-size 8TB,8TB,12TB,12TB --data 20TB --for home
    """
    needs = Needs(
        disks=disks,
        disk_sizes=disk_sizes,
        bulk_bytes=file_size or BULK_BYTES[use or "web"],
        data_bytes=data,
        tolerance=tolerance,
        p99_ms=_USUAL_LATENCY_MS[use or "web"] if latency is None else latency,
        settings=lab_settings(pairs, profile or profile_of(traces, use), use),
        cache_bytes=cache,
        ssd_bytes=ssd_size,
    )
    with opened(traces, hints) as workload:
        scenarios = candidates(needs, workload)
        with counting("Simulating", workload.seconds * len(scenarios)) as advance:
            advice = advise(scenarios, Traffic(workload), needs, peak_load, advance)
    for caution in cautions(workload):
        click.echo(f"gearfs: warning: {printable(caution)}", err=True)
        workload.notes.append(caution)
    assumptions = assumptions_of(scenarios[0])
    if as_json:
        shared = msgspec.structs.asdict(assumptions) | {
            "ssd_bytes": ssd_size,
            "peak_load": peak_load,
        }
        # These differ from pool to pool, and each option has its own.
        del shared["fill"], shared["hot_share"], shared["scrub_watts"]
        facts = {"assumptions": shared, "notes": list(map(printable, workload.notes))}
        print_json({"format": 1, **msgspec.structs.asdict(advice), **facts})
    else:
        _print_advice(advice, needs, assumptions)
    if all(option.problem for option in advice.options):
        raise GearfsError("no pool meets the limits; allow more --latency, or add disks or --cache")
