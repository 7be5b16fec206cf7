"""Plain tables that stay whole in a pipe or a narrow terminal."""

import itertools
from collections.abc import Sequence

from gearfs.cli.targets import say


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip())
