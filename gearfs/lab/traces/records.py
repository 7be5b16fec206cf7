"""Requests in bulk, as numpy records, and the face that every source of them shows."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gearfs.lab.traces.lines import BadLines
from gearfs.text.units import MIB

MAX_REQUEST_BYTES = 1 << 40
MAX_TRACE_DAYS = 400
BATCH_RECORDS = 1 << 15
REGION_BYTES = 16 * MIB
"""A block device is treated as files of this size."""

RECORD = np.dtype(
    [
        ("time", "f8"),
        ("key", "u8"),  # Names the file
        ("client", "u8"),
        ("offset", "i8"),
        ("size", "i8"),  # 0 for a request that needs no disk
        ("name_at", "i8"),
        ("name_bytes", "u2"),  # 0 if the source has no names
        ("write", "?"),
        ("warm", "?"),  # The file was read lately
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


@dataclass(kw_only=True)
class Workload:
    name: str
    start: float = 0.0
    """Unix time. The times of records count from here."""
    seconds: int = 0
    utc_offset_seconds: int = 0
    requests: int = 0
    synthetic: bool = False
    has_writes: bool = False
    bad: BadLines = field(default_factory=BadLines)

    def batches(self) -> Iterator[Records]:
        """All the requests, in time order. Each call gives the same ones."""
        raise NotImplementedError

    def path_of(self, record: np.void) -> bytes:
        """Sources without names get a folder of their own, so a replayed write harms nothing."""
        key = int(record["key"])
        return b"gearfs-lab/%02x/%016x" % (key & 0xFF, key)

    def close(self) -> None:
        """Frees what the workload keeps on disk."""
