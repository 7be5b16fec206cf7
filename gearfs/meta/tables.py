"""The metadata as handlers see it: changes in memory, laid over the database."""

from collections.abc import Callable, Iterator

from sortedcontainers import SortedSet

from gearfs.meta import keys
from gearfs.meta.database import Changes, Database

_PAGE_RECORDS = 256


class Tables:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.on_change: Callable[[], None] = lambda: None
        """Called at the first change of each batch."""
        self.open_batch: Changes = {}
        self.open_bytes = 0
        self._overlay: Changes = {}
        self._ordered: SortedSet[bytes] = SortedSet()
        self._fresh: set[bytes] = set()

    def get(self, key: bytes) -> bytes | None:
        if key in self._overlay:
            return self._overlay[key]
        return self.database.now.get(key)

    def _lay(self, key: bytes, value: bytes | None) -> None:
        self._overlay[key] = value
        if keys.is_scanned(key):
            self._ordered.add(key)

    def put(self, key: bytes, value: bytes, *, fresh: bool = False) -> None:
        """`fresh` promises that the key is absent, so a delete in this batch can cancel it."""
        if not self.open_batch:
            self.on_change()
        if fresh and key not in self._overlay:
            self._fresh.add(key)
        self.open_batch[key] = value
        self.open_bytes += len(value)
        self._lay(key, value)

    def delete(self, key: bytes) -> None:
        if key in self._fresh:
            self._fresh.remove(key)
            del self.open_batch[key], self._overlay[key]
            self._ordered.discard(key)
            return
        if not self.open_batch:
            self.on_change()
        self.open_batch[key] = None
        self._lay(key, None)

    def page(
        self, prefix: bytes, start: bytes, limit: int
    ) -> tuple[list[tuple[bytes, bytes]], bytes]:
        """Some records from `start` on, and the key to go on from, which is empty at the end."""
        records = self.database.now.scan(prefix, start, limit)
        last = records[-1][0] if len(records) == limit else None
        merged: Changes = dict(records)
        laid = 0
        for key in self._ordered.irange(start, last):
            if not key.startswith(prefix):
                break
            merged[key] = self._overlay[key]
            laid += 1
            if laid == limit:
                last = key
                break
        if laid:
            records = sorted(
                (key, value)
                for key, value in merged.items()
                if value is not None and (last is None or key <= last)
            )
        return records, last + b"\0" if last else b""

    def scan(
        self, prefix: bytes, start: bytes = b"", page_records: int = _PAGE_RECORDS
    ) -> Iterator[tuple[bytes, bytes]]:
        """Records in key order. It is safe to change the tables, or to wait, between records."""
        start = start or prefix
        while start:
            records, start = self.page(prefix, start, page_records)
            yield from records

    def cut(self) -> Changes:
        """Ends the open batch. Its changes stay visible until `settle`."""
        batch, self.open_batch, self.open_bytes = self.open_batch, {}, 0
        self._fresh = set()
        return batch

    def amend(self, batch: Changes, key: bytes, value: bytes | None) -> None:
        """Adds to a batch that is cut but not yet written."""
        batch[key] = value
        if key not in self.open_batch:
            self._lay(key, value)

    def uncut(self, batch: Changes) -> None:
        """Takes back a batch that could not be written."""
        self.open_batch = batch | self.open_batch

    def overlay(self, changes: Changes) -> None:
        """Shows changes that the journal has and the database lacks."""
        for key, value in changes.items():
            self._overlay[key] = value
        self._ordered.update(changes)

    def settle(self, applied: Changes) -> None:
        """Lets go of changes that the database now has."""
        self.database.refresh()
        for key in applied.keys() - self.open_batch.keys():
            self._overlay.pop(key, None)
        self._ordered = SortedSet(filter(keys.is_scanned, self._overlay))
