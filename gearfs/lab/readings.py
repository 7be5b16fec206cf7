"""Imports a power meter's CSV: watts, or the voltages across shunts in the 12 V and 5 V lines."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gearfs.errors import InputError
from gearfs.lab.results import Run, series
from gearfs.lab.traces.lines import BadLines, read_lines
from gearfs.lab.traces.tables import Table
from gearfs.lab.traces.times import parse_time, show_time
from gearfs.text.paths import printable

SHUNT_OHMS = 0.1

_HEAD_LINES = 50
_MAX_COLUMNS = 200
_MAX_WATTS = 1e6
# A smaller time is no date: it counts seconds from the start of the run.
_EARLIEST_DATE = 1e8
_TIME = re.compile(r"time|date|second|elapsed|^ts?$")
_RAIL = re.compile(r"\+?(?<![\d.])(12|5) ?v(?![a-z])\+?")
_POWER = re.compile(r"(?<![a-z])(watts?|power|[km]?w)(?![a-z])")
_UNIT = re.compile(r"(?<![a-z])(watts?|power|[km]?w|m?v|volts?|shunt)(?![a-z])")
_PREFIXED = re.compile(r"(?<![a-z])(kw|m[vw])(?![a-z])")


class _Column(NamedTuple):
    at: int
    disk: str
    watts_per_unit: float


def _columns(cells: list[str], shunt_ohms: float) -> Iterator[_Column]:
    for at, cell in enumerate(cells[:_MAX_COLUMNS]):
        name = " ".join(cell.lower().replace("_", " ").split())
        prefixed = _PREFIXED.search(name)
        scale = 1.0 if not prefixed else 1000.0 if prefixed[1] == "kw" else 0.001
        disk = _UNIT.sub("", _RAIL.sub("", name)).strip(" ()[]-:,/") or "pool"
        if _POWER.search(name):
            yield _Column(at, printable(disk), scale)
        elif rail := _RAIL.search(name):
            # The shunt's drop gives the current, and the rail's voltage then gives the power.
            yield _Column(at, printable(disk), scale * int(rail[1]) / shunt_ohms)


def _samples(
    path: Path, shunt_ohms: float, bad: BadLines
) -> Iterator[tuple[float, dict[str, float]]]:
    rest = read_lines(path, bad)
    head = list(itertools.islice(rest, _HEAD_LINES))
    table = Table.sniff(head)
    times: list[int] = []
    columns: list[_Column] = []
    for line in itertools.chain(head, rest):
        try:
            cells = table.cells(line[1])
            if not columns:
                times = [at for at, cell in enumerate(cells) if _TIME.search(cell.lower())]
                columns = [c for c in _columns(cells, shunt_ohms) if times and c.at not in times]
                if not columns and line == head[-1]:
                    break
            elif cells and not line[1].startswith("#"):
                if len(cells) <= max(columns[-1].at, times[-1]):
                    raise ValueError("a column is missing")
                watts = dict.fromkeys((column.disk for column in columns), 0.0)
                for at, disk, factor in columns:
                    # Probes put on the wrong way round give the same drop, negated.
                    watts[disk] += abs(table.number(cells[at])) * factor
                if max(watts.values()) > _MAX_WATTS:
                    raise ValueError("the reading is above 1 MW")
                dated = len(times) > 1 and not cells[times[0]].replace(".", "", 1).isdigit()
                split = dated and ":" not in cells[times[0]]
                text = " ".join(cells[at] for at in times[: 1 + split])
                yield parse_time(table.plain(text))[0], watts
        except ValueError as error:
            bad.add(path, line, error)
    if not columns:
        raise InputError(
            f"{path} needs a header with a time column, and columns such as 'sda watts', or "
            "'sda 12V' and 'sda 5V'"
        )


def add_readings(run: Run, path: Path, shunt_ohms: float = SHUNT_OHMS) -> BadLines:
    """Puts the readings on the time line of a replay. Returns the lines that it could not use."""
    if run.kind != "replay":
        raise InputError("meter readings belong with a replay, not with a simulation")
    bad, steps = BadLines(), int(np.ceil(run.seconds / run.step_seconds))
    counts, totals = np.zeros(steps), dict[str, np.ndarray]()
    for time, watts in _samples(path, shunt_ohms, bad):
        second = time if time < _EARLIEST_DATE else time - run.start
        if 0 <= second < run.seconds:
            step = int(second // run.step_seconds)
            counts[step] += 1
            for disk, value in watts.items():
                if disk not in totals:
                    totals[disk] = np.zeros(steps)
                totals[disk][step] += value
    if not totals:
        when = show_time(run.start, form="%Y-%m-%d %H:%M:%S UTC")
        why = bad.examples[0] if bad.count else f"it began at {when}"
        raise InputError(f"{path} has no reading in the time of the replay ({why})")
    # Steps without a reading take their neighbours' power.
    seen = np.flatnonzero(counts)
    whole = np.interp(np.arange(steps), seen, sum(totals.values(), 0 * counts)[seen] / counts[seen])
    lengths = np.diff(np.minimum(np.arange(steps + 1) * run.step_seconds, run.seconds))
    for result in run.results.values():
        result.timeline.measured_watts = {
            name: series(sums, counts) for name, sums in totals.items()
        }
        result.measured_joules = round(float(whole @ lengths), 1)
    return bad
