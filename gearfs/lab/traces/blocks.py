"""Block traces in the MSR Cambridge form: time, host, disk, Read or Write, offset, size."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

from gearfs.lab.traces.lines import BadLines, Line
from gearfs.lab.traces.records import MAX_REQUEST_BYTES, REGION_BYTES
from gearfs.lab.traces.tables import Table
from gearfs.lab.traces.times import parse_time

_IS_WRITE = {"read": False, "r": False, "write": True, "w": True}
_COLUMNS = (
    ("timestamp", "time"),
    ("hostname", "host"),
    ("disknumber", "disk"),
    ("type", "op"),
    ("offset",),
    ("size", "length"),
)


class Block(NamedTuple):
    time: float
    key: int
    offset: int
    size: int
    write: bool


def header_order(cells: list[str]) -> list[int] | None:
    """Where each column is, if these cells are a header."""
    at = {"".join(filter(str.isalpha, cell.lower())): index for index, cell in enumerate(cells)}
    order = [next((at[name] for name in names if name in at), -1) for names in _COLUMNS]
    return order if min(order) >= 0 else None


def parse_block(table: Table, cells: list[str]) -> Block:
    if len(cells) < len(_COLUMNS) or cells[3].lower() not in _IS_WRITE:
        raise ValueError("this is not time, host, disk, Read or Write, offset and size")
    if "e" in cells[0].lower() and len(cells[0]) < 16:
        raise ValueError("a spreadsheet has rounded the time")
    region, offset = divmod(table.count(cells[4]), REGION_BYTES)
    if (size := table.count(cells[5])) > MAX_REQUEST_BYTES:
        raise ValueError("the size is above 1 TiB")
    name = f"{cells[1].lower()}/{cells[2]}/{region}".encode(errors="replace")
    time, _ = parse_time(table.plain(cells[0]))
    return Block(time, xxhash.xxh3_64_intdigest(name), offset, size, _IS_WRITE[cells[3].lower()])


def read_blocks(path: Path, table: Table, lines: Iterable[Line], bad: BadLines) -> Iterator[Block]:
    order = None
    for line in lines:
        try:
            cells = table.cells(line[1])
            if not cells or line[1].startswith("#"):
                continue
            if not cells[0][:1].isdigit() and (header := header_order(cells)):
                order = header
            elif order and len(cells) > max(order):
                yield parse_block(table, [cells[at] for at in order])
            else:
                yield parse_block(table, cells)
        except ValueError as error:
            bad.add(path, line, error)
