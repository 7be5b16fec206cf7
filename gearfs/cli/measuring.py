"""What the lab's commands share: typed options, progress, and the printing of a run."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
import msgspec

from gearfs.errors import InputError
from gearfs.lab.report import summary
from gearfs.lab.results import Run, printable
from gearfs.lab.traces.lines import BadLines
from gearfs.text.fields import Kind


class Typed(click.ParamType[Any]):
    """An option that is read as the same value would be in a settings file."""

    def __init__(self, kind: Kind, name: str) -> None:
        self.name = name
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._kind.parse(value)
        except InputError as error:
            raise InputError(f"{param.opts[-1] if param else self.name}: {error}") from None


traces_argument = click.argument("traces", nargs=-1, required=True, metavar="TRACE...")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@contextmanager
def counting(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Shows a progress bar on a terminal, and yields the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(label, total=total)
        yield lambda amount: progress.advance(task, amount)


def warn_of(bad: BadLines) -> None:
    if bad.count:
        click.echo(f"gearfs: left out {bad.count:,} that could not be used:", err=True)
        for example in bad.examples:
            click.echo(f"  {printable(example)}", err=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        figures = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        click.echo("  ".join([name.ljust(widths[0]), *figures]).rstrip())


def print_json(value: object) -> None:
    click.echo(msgspec.json.encode(value))


def print_run(run: Run, as_json: bool) -> None:
    if as_json:
        print_json(run)
        return
    click.echo("\n".join(summary.facts(run)) + "\n")
    print_table(summary.table(run))
    if any(result.joules is not None for result in run.results.values()):
        click.echo("\nkWh and savings are modelled.")
