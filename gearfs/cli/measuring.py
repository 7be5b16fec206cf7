"""What the lab's commands share: their options, and the printing of a run."""

import click
import msgspec

from gearfs.cli.output import print_table
from gearfs.lab.report import summary
from gearfs.lab.results import Run
from gearfs.lab.traces.lines import BadLines
from gearfs.text.paths import printable

traces_argument = click.argument("traces", nargs=-1, required=True, metavar="TRACE...")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def warn_of(bad: BadLines) -> None:
    if bad.count:
        click.echo(f"gearfs: left out {bad.count:,} that could not be used:", err=True)
        for example in bad.examples:
            click.echo(f"  {printable(example)}", err=True)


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
