"""What the lab's commands share: their options, and the printing of a run."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import msgspec

from gearfs.cli.arguments import PATH, Typed, parse_assignments
from gearfs.cli.output import print_table
from gearfs.disks.profile import USUAL_PROFILE
from gearfs.home.folder import read_pool_file
from gearfs.home.settings import Settings, parse_settings
from gearfs.home.uses import settings_for
from gearfs.lab.readings import SHUNT_OHMS, MeterFile
from gearfs.lab.report import summary
from gearfs.lab.results import Run
from gearfs.lab.traces.lines import BadLines
from gearfs.lab.traces.names import Hints, parse_name
from gearfs.lab.traces.records import Workload
from gearfs.lab.traces.sources import open_trace, pool_of
from gearfs.lab.traces.times import UNITS
from gearfs.text.fields import BYTES, FRACTION, NUMBER, Kind, choice
from gearfs.text.paths import printable
from gearfs.text.units import MIB

traces_argument = click.argument("traces", nargs=-1, required=True, metavar="TRACE...")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def warn_of(bad: BadLines) -> None:
    if bad.count:
        click.echo(f"gearfs: left out {bad.count:,} that could not be used:", err=True)
        for example in bad.examples:
            click.echo(f"  {printable(example)}", err=True)


def hints_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command its `hints`."""

    @click.option(
        "--log-format", default="", metavar="TEXT", help="nginx's or Apache's log format."
    )
    @click.option(
        "--field",
        "names",
        type=Typed(Kind(parse_name), "FIELD=NAME"),
        multiple=True,
        help="What the trace calls a field, such as size=resp_len.",
    )
    @click.option(
        "--time-unit",
        type=Typed(choice(*UNITS), "|".join(UNITS)),
        help="For times that are counts.",
    )
    @functools.wraps(command)
    def with_hints(
        log_format: str, names: tuple[tuple[str, str], ...], time_unit: str | None, **others: Any
    ) -> Any:
        return command(hints=Hints(log_format, names, time_unit or ""), **others)

    return with_hints


@contextmanager
def opened(traces: Sequence[str], hints: Hints) -> Iterator[Workload]:
    """Opens a trace, and warns of what was left out of it or assumed."""
    with open_trace(traces, hints) as workload:
        warn_of(workload.bad)
        for note in workload.notes:
            click.echo(f"gearfs: warning: {printable(note)}", err=True)
        yield workload


def print_json(value: object) -> None:
    click.echo(msgspec.json.encode(value))


def print_run(run: Run, as_json: bool) -> None:
    if as_json:
        print_json(run)
        return
    click.echo("\n".join(summary.facts(run)) + "\n")
    print_table(summary.table(run), figures=True)
    if any(result.joules is not None for result in run.results.values()):
        click.echo("\nkWh and savings are modelled.")
    for line in summary.caveats(run):
        click.echo(line)


def meter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command its `meter`, or None."""

    @click.option("--meter", type=PATH, metavar="CSV", help="A power meter's readings.")
    @click.option(
        "--meter-column", "columns", multiple=True, metavar="NAME", help="A column to add up."
    )
    @click.option(
        "--shunt",
        type=Typed(NUMBER.within(1e-6, 100), "OHMS"),
        default=str(SHUNT_OHMS),
        show_default=True,
        help="The resistor across which the meter read volts.",
    )
    @functools.wraps(command)
    def with_meter(meter: Path | None, columns: Sequence[str], shunt: float, **others: Any) -> Any:
        return command(meter=MeterFile(meter, shunt, columns) if meter else None, **others)

    return with_meter


profile_option = click.option("--profile", metavar="NAME|FILE", help="The drives' profile.")


peak_load_option = click.option(
    "--peak-load",
    type=Typed(FRACTION.within(0.001, 1), "SHARE"),
    help="Scale the trace until its busiest ten minutes use this share of all the disks.",
)


cache_option = click.option(
    "--cache", type=Typed(BYTES, "SIZE"), default="0", help="RAM that caches the unscaled trace."
)


_SIZE = BYTES.within(MIB, 1 << 50)


disk_size_option = click.option(
    "--disk-size",
    "disk_sizes",
    type=Typed(_SIZE.listed(), "SIZE,..."),
    default="8TB",
    show_default=True,
    help="One size for all the hard disks, or one for each.",
)


file_size_option = click.option(
    "--file-size",
    type=Typed(BYTES.within(1, 1 << 50), "SIZE"),
    help="That of the files which hold most of the data.  [default: 1M; for home, 4G]",
)


ssd_size_option = click.option(
    "--ssd-size", type=Typed(_SIZE, "SIZE"), default="1TB", show_default=True
)


set_option = click.option(
    "--set", "pairs", multiple=True, metavar="KEY=VALUE", help="A setting, as for gearfs set."
)


def profile_of(traces: Sequence[str], use: str | None) -> str | None:
    """That of the pool whose trace it is, or else for a home server the one that `create` takes."""
    folder = pool_of(Path(traces[0]))
    own = read_pool_file(folder).settings.power.profile if folder else None
    return own or (USUAL_PROFILE if use == "home" else None)


def lab_settings(
    pairs: Sequence[str], profile: str | None, use: str | None, park: bool = False
) -> Settings:
    picked = settings_for(use, None) if use == "home" else {}
    given = {key: value for key, (value, _) in picked.items()}
    given |= ({"profile": profile} if profile else {}) | ({"park": "on"} if park else {})
    return parse_settings(parse_assignments(tuple(pairs)), parse_settings(given))
