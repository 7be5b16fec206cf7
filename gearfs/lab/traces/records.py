"""Requests in bulk, as numpy records, and the face that every source of them shows."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gearfs.lab.traces.lines import BadLines
from gearfs.lab.traces.times import show_time
from gearfs.text.units import DAY_SECONDS, MIB

MAX_REQUEST_BYTES = 1 << 40
MAX_TRACE_DAYS = 400
BATCH_RECORDS = 1 << 15
REGION_BYTES = 16 * MIB
"""A block device is treated as files of this size."""

DIRECT, CACHED, AHEAD = range(3)
"""A read's `via`. A pool's read cache answers the second kind, and itself asks for the third."""

RECORD = np.dtype(
    [
        ("time", "f8"),
        ("key", "u8"),  # Names the file
        ("client", "u8"),
        ("offset", "i8"),
        ("size", "i8"),  # 0 for a request that needs no disk
        ("file_bytes", "i8"),  # 0 if the source does not say
        ("name_at", "i8"),
        ("moved", "i8"),  # The bytes that this read brings home
        ("folder", "u4"),  # Names the file's directory; 0 if the source has none
        ("name_bytes", "u2"),
        ("write", "?"),
        ("cold", "?"),
        ("fsync", "?"),  # A write, perhaps of no bytes, that waits for its commit
        ("via", "u1"),
    ],
    align=True,
)

Records = NDArray[np.void]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Flags = NDArray[np.bool_]


def scramble(values: Hashes) -> Hashes:
    """Hashes each value, so that one file or visitor gets the same treatment everywhere."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


def as_fraction(hashes: Hashes) -> Floats:
    return (hashes >> np.uint64(11)).astype(np.float64) / (1 << 53)


def in_time_order(records: Records) -> Records:
    return records.take(np.argsort(records["time"], kind="stable"))


def ranks(counts: Integers) -> tuple[Integers, Integers]:
    """For items repeated `counts` times: the item of each repeat, and its number within it."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def scratch_path(key: int) -> bytes:
    """Sources without names get a folder of their own, so a replayed write harms nothing."""
    return b"gearfs-lab/%02x/%016x" % (key & 0xFF, key)


def offset_at(second: float, first_offset: int, changes: Sequence[tuple[float, int]]) -> int:
    """The offset from UTC at a time in a trace."""
    passed = bisect.bisect(changes, second, key=lambda change: change[0])
    return changes[passed - 1][1] if passed else first_offset


@dataclass(kw_only=True)
class Workload:
    name: str
    start: float = 0.0
    """Unix time. The times of records count from here."""
    seconds: int = 0
    utc_offset_seconds: int = 0
    clock_changes: list[tuple[float, int]] = field(default_factory=list)
    """From which second on each later offset holds."""
    requests: int = 0
    synthetic: bool = False
    is_recorded: bool = False
    """Whether it is a pool's own trace."""
    has_writes: bool = False
    least_file_bytes: int = 0
    """For a source whose requests are small parts of large files."""
    bad: BadLines = field(default_factory=BadLines)
    notes: list[str] = field(default_factory=list)
    """What had to be assumed in reading it."""

    def set_calendar(self, starts: Floats, lengths: Floats | float, offsets: Sequence[int]) -> None:
        """Takes the stretches of Unix time that the trace covers, each with its offset from UTC."""
        self.utc_offset_seconds = offsets[0]
        changes = (np.flatnonzero(np.diff(offsets)) + 1).tolist()
        self.clock_changes = [(float(starts[at] - self.start), offsets[at]) for at in changes]
        gaps = starts[1:] - (starts + lengths)[:-1]
        # A rotated log seldom begins and ends on the stroke of midnight.
        if len(long := np.flatnonzero(gaps > 0.95 * DAY_SECONDS)):
            at = int(long[np.argmax(gaps[long])]) + 1
            end, offset = float(starts[at]), offsets[at]
            self.notes.append(
                f"{self.name}: nothing is logged from {show_time(end - gaps[at - 1], offset)} to "
                f"{show_time(end, offset)}{f', and in {len(long) - 1} more gaps' * (len(long) > 1)}"
                f". {gaps[long].sum() / DAY_SECONDS:.1f} of {self.seconds / DAY_SECONDS:.1f} days "
                "count as idle; if logs are missing, the savings are too high"
            )

    def batches(self) -> Iterator[Records]:
        """All the requests, in time order. Each call gives the same ones."""
        raise NotImplementedError

    def path_of(self, record: np.void) -> bytes:
        return scratch_path(int(record["key"]))

    def close(self) -> None:
        """Frees what the workload keeps on disk."""
