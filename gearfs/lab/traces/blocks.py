"""Reads a block trace: a table of times, operations, places and sizes."""

import re
from typing import NamedTuple

from gearfs.lab.traces.forms import BLOCK_OPERATIONS
from gearfs.lab.traces.names import BLOCKS, Hints, MissingFieldError, Names
from gearfs.lab.traces.records import MAX_REQUEST_BYTES, REGION_BYTES
from gearfs.lab.traces.tables import Table
from gearfs.lab.traces.times import Clock

_SECTOR_BYTES = 512
_MAX_FILE_BYTES = 1 << 50
_ROUNDED = re.compile(r"\d[.,]?\d{0,9}[eE]\+?(0?9|[1-9]\d)")


class Block(NamedTuple):
    time: float
    utc_offset_seconds: int
    device: str
    op: str
    region: int
    offset: int
    size: int
    folder: str = ""
    file_bytes: int = 0
    """Of a trace that tells files apart. Each is then a device with one region."""


class BlockReader:
    """`columns` holds until a header says otherwise."""

    def __init__(self, table: Table, hints: Hints, columns: str) -> None:
        self.clock = Clock(hints.time_unit)
        self._table = table
        self._names = Names(BLOCKS, hints)
        self._columns = tuple(columns.split())
        self._has_header = False

    def read(self, text: str) -> Block | None:
        if not (cells := self._table.cells(text.removeprefix("#"))):
            return None
        if not cells[0][:1].isdigit():
            named = self._names.find(tuple(cells))
            if len(named) > 2 and named.keys() & {"op", "offset", "sector"}:
                self._columns, self._has_header = tuple(cells), True
                return None
        if text.startswith("#"):
            return None
        found = self._names.pick(self._columns, cells)
        op = BLOCK_OPERATIONS.get(found.get("op", "").lower())
        if not self._has_header and (not op or len(cells) < len(self._columns)):
            raise ValueError("this is not a line of a block trace")
        if op in ("fsync", "none"):
            found |= {"offset": "0", "size": "0"}
        elif "offset" not in found and "sector" in found:
            found["offset"] = str(self._table.count(found["sector"]) * _SECTOR_BYTES)
        for field in ("time", "op", "offset", "size"):
            if field not in found:
                raise MissingFieldError(field, self._columns)
        if not op:
            raise ValueError("the operation is not a read, a write or an fsync")
        if _ROUNDED.fullmatch(found["time"]):
            raise ValueError("a spreadsheet has rounded the time")
        region, offset = divmod(self._table.count(found["offset"]), REGION_BYTES)
        if (size := self._table.count(found["size"])) > MAX_REQUEST_BYTES:
            raise ValueError("the size is above 1 TiB")
        found["time"] = self._table.plain(found["time"])
        if "file" in found:
            offset += region * REGION_BYTES
            whole = max(self._table.count(found.get("file_size") or "0"), offset + size, 1)
            if whole > _MAX_FILE_BYTES:
                raise ValueError("the file is larger than 1 PiB")
            known = found.get("folder", ""), whole
            return Block(*self.clock.read(found), found["file"], op, 0, offset, size, *known)
        device = f"{found.get('host', '').lower()}/{found.get('disk', '')}"
        return Block(*self.clock.read(found), device, op, region, offset, size)
