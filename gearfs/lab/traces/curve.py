"""A rate curve: rows of a time and a count. The requests themselves are made up to fit it."""

import array
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gearfs.errors import InputError
from gearfs.lab.traces.generators import site_requests
from gearfs.lab.traces.lines import BadLines, Line
from gearfs.lab.traces.records import MAX_TRACE_DAYS, Floats, Records, Workload
from gearfs.lab.traces.tables import Table
from gearfs.lab.traces.times import parse_time
from gearfs.text.units import DAY_SECONDS

_MAX_ROWS = 5_000_000
_MAX_PER_SECOND = 1e6
_BATCH_SECONDS = 60
_HEADINGS = re.compile(r"time|date|period|minute|hour"), re.compile(r"count|requests|hits")


@dataclass(kw_only=True)
class Curve(Workload):
    edges: Floats
    totals: Floats
    """The requests made before each of `edges`."""

    def counts(self, edges: Floats) -> Floats:
        return np.diff(np.interp(edges, self.edges, self.totals))

    def batches(self, factor: float = 1.0) -> Iterator[Records]:
        chance = np.random.default_rng(1)
        edges = np.append(np.arange(0.0, self.seconds, _BATCH_SECONDS), self.seconds)
        for start, end, count in zip(edges, edges[1:], self.counts(edges), strict=False):
            if made := chance.poisson(count * factor):
                yield site_requests(np.sort(chance.uniform(start, end, made)), chance)


def header_order(cells: list[str]) -> list[int] | None:
    """Where the time and the count are, if these cells are a header."""
    order: list[int] = []
    # The count goes first, because it may be named for its period: `requests per minute`.
    for heading in reversed(_HEADINGS):
        found = (at for at, cell in enumerate(cells) if heading.search(cell.lower()))
        order.insert(0, next((at for at in found if at not in order), -1))
    return order if min(order) >= 0 else None


def parse_row(table: Table, cells: list[str]) -> tuple[float, int, int]:
    if len(cells) != 2:
        raise ValueError("this is not a time and a count")
    return *parse_time(table.plain(cells[0])), table.count(cells[1])


def read_curve(path: Path, table: Table, lines: Iterable[Line], bad: BadLines) -> Curve:
    rows, offset, order = array.array("d"), 0, None
    for line in lines:
        try:
            if not (cells := table.cells(line[1])) or line[1].startswith("#"):
                continue
            if not rows and (header := header_order(cells)):
                order = header
                continue
            if order and len(cells) > max(order):
                cells = [cells[at] for at in order]
            time, offset, count = parse_row(table, cells)
            rows.extend((time, count))
        except ValueError as error:
            # Before the first row come titles and the header.
            if rows or order or line[1][0].isdigit():
                bad.add(path, line, error)
        if len(rows) > 2 * _MAX_ROWS:
            raise InputError(f"{path} has more than {_MAX_ROWS:,} rows")
    times, row_of = np.unique(np.array(rows[0::2]), return_inverse=True)
    counts = np.bincount(row_of, np.array(rows[1::2]))
    if len(times) < 2 or not counts.any():
        raise InputError(f"{path}: a rate curve needs two rows or more, and a request{bad.hint}")
    # A missing row is a time without requests, so each row lasts only the usual step.
    step = float(np.median(np.diff(times)))
    if step < 1:
        raise InputError(f"{path}: rows are under a second apart; write dates as 2024-12-31 09:00")
    starts = times - times[0]
    ends = np.minimum(starts + step, np.append(starts[1:], np.inf))
    if ends[-1] > MAX_TRACE_DAYS * DAY_SECONDS or counts.max() > _MAX_PER_SECOND * step:
        raise InputError(
            f"{path}: the limits are {MAX_TRACE_DAYS} days and {_MAX_PER_SECOND:,.0f} requests "
            "a second"
        )
    totals = np.cumsum(counts, dtype=np.float64)
    return Curve(
        name=path.name,
        start=float(times[0]),
        seconds=int(np.ceil(ends[-1])),
        utc_offset_seconds=offset,
        requests=int(totals[-1]),
        synthetic=True,
        bad=bad,
        edges=np.column_stack((starts, ends)).ravel(),
        totals=np.column_stack((totals - counts, totals)).ravel(),
    )
