"""A trace of any length, sorted in a temporary file so that memory stays bounded."""

import os
import tempfile
from collections.abc import Iterator

import numpy as np

from gearfs.errors import InputError
from gearfs.lab.traces.lines import BadLines
from gearfs.lab.traces.records import (
    BATCH_RECORDS,
    MAX_TRACE_DAYS,
    RECORD,
    Records,
    Workload,
    in_time_order,
)
from gearfs.lab.traces.times import show_time
from gearfs.text.units import DAY_SECONDS, WEEK_SECONDS

_BUCKET_SECONDS = 60
_STRAY_GAP_SECONDS = WEEK_SECONDS
_STRAY_SHARE = 0.01


class Spool(Workload):
    """Each batch is stored in runs of one minute, and a minute's runs are merged when read."""

    def __init__(self, name: str, bad: BadLines) -> None:
        super().__init__(name=name, bad=bad)
        self._records = tempfile.TemporaryFile()  # noqa: SIM115
        self._names = tempfile.TemporaryFile()  # noqa: SIM115
        self._runs: dict[int, list[tuple[int, int]]] = {}
        self._offsets: dict[int, int] = {}
        self._count = self._name_bytes = 0

    def note_offset(self, time: float, utc_offset_seconds: int) -> None:
        self._offsets[int(time // _BUCKET_SECONDS)] = utc_offset_seconds

    def add_name(self, name: bytes) -> int:
        self._name_bytes += self._names.write(name)
        return self._name_bytes - len(name)

    def add(self, records: Records) -> None:
        records = in_time_order(records)
        buckets = (records["time"] // _BUCKET_SECONDS).astype(np.int64)
        for bucket, at, count in zip(
            *(part.tolist() for part in np.unique(buckets, return_index=True, return_counts=True)),
            strict=True,
        ):
            self._runs.setdefault(bucket, []).append((self._count + at, count))
        self._records.write(records.tobytes())
        self._count += len(records)
        self.has_writes |= bool(records["write"].any())

    def finish(self) -> None:
        self._records.flush()
        self._names.flush()
        if not self._runs:
            raise InputError(f"{self.name} holds no requests{self.bad.hint}")
        if self.is_recorded:
            self._keep_latest()
        else:
            self._drop_strays()
        first, last = self._bucket(min(self._runs)), self._bucket(max(self._runs))
        self.start = float(int(first["time"][0]))
        self.seconds = int(last["time"][-1] - self.start) + 1
        self.requests = sum(map(self._size, self._runs))
        if self.seconds > MAX_TRACE_DAYS * DAY_SECONDS:
            span = f"from {show_time(self.start)} to {show_time(self.start + self.seconds)}"
            limit = f"{self.name} runs {span}; the limit is {MAX_TRACE_DAYS} days"
            raise InputError("; ".join([limit, *self.notes[:1]]))
        buckets = sorted(self._runs)
        offsets = [self._offsets.get(bucket, 0) for bucket in buckets]
        self.set_calendar(np.array(buckets, float) * _BUCKET_SECONDS, _BUCKET_SECONDS, offsets)

    def _size(self, bucket: int) -> int:
        return sum(count for _, count in self._runs[bucket])

    def _keep_latest(self) -> None:
        """A quiet pool takes years to fill its room for a trace."""
        first = max(self._runs) - (MAX_TRACE_DAYS - 1) * DAY_SECONDS // _BUCKET_SECONDS
        if min(self._runs) < first:
            self._runs = {bucket: runs for bucket, runs in self._runs.items() if bucket >= first}
            self.notes.append(f"{self.name}: only the last {MAX_TRACE_DAYS} days are used")

    def _drop_strays(self) -> None:
        """A few lines from a wrong clock would add years of idleness, and a huge saving."""
        buckets = np.array(sorted(self._runs))
        gaps = np.flatnonzero(np.diff(buckets) * _BUCKET_SECONDS > _STRAY_GAP_SECONDS)
        for cluster in np.split(buckets, gaps + 1):
            count = sum(map(self._size, cluster.tolist()))
            if count < _STRAY_SHARE * self._count and len(gaps) < 1 / _STRAY_SHARE - 1:
                when = show_time(float(cluster[0]) * _BUCKET_SECONDS)
                self.bad.note(f"{count} dated {when}, over a week from the rest", count)
                for bucket in cluster.tolist():
                    del self._runs[bucket]

    def _read(self, runs: list[tuple[int, int]]) -> Records:
        size, file = RECORD.itemsize, self._records.fileno()
        raw = b"".join(os.pread(file, count * size, at * size) for at, count in runs)
        return in_time_order(np.frombuffer(raw, RECORD))

    def _bucket(self, bucket: int) -> Records:
        return self._read(self._runs[bucket])

    def batches(self) -> Iterator[Records]:
        runs: list[tuple[int, int]] = []
        count, last = 0, max(self._runs)
        for bucket in sorted(self._runs):
            runs += self._runs[bucket]
            count += self._size(bucket)
            if count >= BATCH_RECORDS or bucket == last:
                records = self._read(runs)
                records["time"] -= self.start
                yield records
                runs, count = [], 0

    def path_of(self, record: np.void) -> bytes:
        return os.pread(self._names.fileno(), int(record["name_bytes"]), int(record["name_at"]))

    def close(self) -> None:
        self._records.close()
        self._names.close()
