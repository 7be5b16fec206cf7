"""Keeps pending bytes as records, so that a commit makes them durable before a stripe has them."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from gearfs.files.pending import Pending
from gearfs.meta import keys
from gearfs.meta.tables import Tables
from gearfs.text.units import KIB

MAX_COMMIT_BYTES = 512 * KIB
"""More than this is written sooner as a stripe."""

_RANGE = struct.Struct("<QQ")
_RECORD_BYTES = 64

Change = tuple[int, int, bytes]
"""A start, an end, and the bytes there. With no bytes, the range is no longer pending."""


@dataclass
class _File:
    records: int = 0
    changes: list[Change] = field(default_factory=list)
    """Those since its last record."""
    changed_bytes: int = 0


class Logged:
    """A file's records, applied in order, give its pending bytes as of the last commit."""

    def __init__(self, tables: Tables) -> None:
        self.files: dict[int, _File] = {}
        self._tables = tables

    def replay(self) -> dict[int, Pending]:
        """What a crash left in the records."""
        found: dict[int, Pending] = {}
        for key, raw in self._tables.scan(keys.LOGGED):
            number, (start, end) = keys.first_number(key), _RANGE.unpack_from(raw)
            self.files.setdefault(number, _File()).records += 1
            pending = found.setdefault(number, Pending())
            if data := raw[_RANGE.size :]:
                pending.write(start, data)
            else:
                pending.remove(start, end)
        return found

    def note(self, number: int, change: Change) -> None:
        """Call it for each change to a file that has records."""
        file = self.files[number]
        file.changes.append(change)
        file.changed_bytes += len(change[2]) + _RECORD_BYTES
        if file.changed_bytes > MAX_COMMIT_BYTES:
            self.forget(number)

    def forget(self, number: int) -> None:
        """Deletes a file's records. What it still has pending is then logged anew, or sealed."""
        if file := self.files.pop(number, None):
            for index in range(file.records):
                self._tables.delete(keys.two(keys.LOGGED, number, index))

    def cost_bytes(self, changed: Mapping[int, Pending]) -> int:
        return sum(
            file.changed_bytes
            if (file := self.files.get(number))
            else pending.size + _RECORD_BYTES * len(pending.runs)
            for number, pending in changed.items()
        )

    def _take_changes(self, number: int, pending: Pending) -> Iterator[Change]:
        if file := self.files.get(number):
            changes, file.changes, file.changed_bytes = file.changes, [], 0
            return iter(changes)
        self.files[number] = _File()
        runs = zip(pending.starts, pending.runs, strict=True)
        return ((start, start + len(run), run) for start, run in runs)

    def record(self, changed: Mapping[int, Pending]) -> None:
        for number, pending in changed.items():
            for start, end, data in self._take_changes(number, pending):
                file = self.files[number]
                key = keys.two(keys.LOGGED, number, file.records)
                self._tables.put(key, _RANGE.pack(start, end) + data)
                file.records += 1
