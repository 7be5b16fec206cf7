"""Which reads find their data cold, by the rules that the daemon moves data by."""

from collections import OrderedDict

import numpy as np

from gearfs.lab.traces.records import Flags, Hashes, Integers, Records, as_fraction, scramble
from gearfs.pool.jobs.ranking import HUGE_BYTES, LARGE_BYTES
from gearfs.pool.jobs.tiering import NEIGHBOUR_BYTES, REREAD_SHARE, read_weight

_MAX_REMEMBERED = 1 << 20


class Recent:
    """What was used last, up to a number of bytes."""

    def __init__(self, capacity_bytes: float) -> None:
        self._capacity_bytes = self._room = capacity_bytes
        self._sizes: OrderedDict[int, int] = OrderedDict()
        self.has_overflowed = False

    def touch(self, keys: Hashes, sizes: Integers, there_at_first: Flags | None = None) -> Flags:
        """Whether each was held. Those `there_at_first` are, until room first runs out."""
        found, known = [], self._sizes
        given = [False] * len(keys) if there_at_first is None else there_at_first.tolist()
        for key, size, was_there in zip(keys.tolist(), sizes.tolist(), given, strict=True):
            if size > self._capacity_bytes:
                found.append(False)
                continue
            held = known.pop(key, 0)
            known[key] = max(held, size)
            self._room -= max(size - held, 0)
            self.has_overflowed |= self._room < 0
            if there_at_first is None:
                found.append(held >= size)
            else:
                found.append(held > 0 or (was_there and not self.has_overflowed))
            while known and (self._room < 0 or len(known) > _MAX_REMEMBERED):
                self._room += known.popitem(last=False)[1]
        return np.array(found, np.bool_)


def file_sizes(records: Records, least_bytes: int) -> Integers:
    """As far as the trace tells."""
    ends = np.maximum(records["offset"] + records["size"], least_bytes)
    sizes: Integers = np.maximum(records["file_bytes"], ends)
    return sizes


class Heat:
    """Data that was never read goes cold first, large files before small. A read brings a small
    file home, with its neighbours; a large one must be read nearly twice over.

    The data that the trace does not name is taken to be files of `bulk_bytes` that nobody reads.
    """

    def __init__(
        self, hot_bytes: float, hot_share: float, least_file_bytes: int, bulk_bytes: int
    ) -> None:
        self._spared_bytes = (
            HUGE_BYTES + 1 if bulk_bytes > HUGE_BYTES else LARGE_BYTES * (bulk_bytes >= LARGE_BYTES)
        )
        self._hot_bytes = hot_bytes
        self._hot_share = hot_share
        self._least_file_bytes = least_file_bytes
        self._home = Recent(hot_bytes)
        self._invited: set[int] = set()
        self._read_bytes: dict[int, int] = {}

    def _stays_cold(self, records: Records, sizes: Integers, is_large_and_cold: Flags) -> Flags:
        stays, known = np.zeros(len(records), np.bool_), self._read_bytes
        places = np.flatnonzero(is_large_and_cold)
        columns = places, records["key"][places], records["size"][places], sizes[places]
        for at, key, size, whole in zip(*(column.tolist() for column in columns), strict=True):
            total = known[key] = known.pop(key, 0) + read_weight(size, whole)
            stays[at] = total < REREAD_SHARE * whole
            if len(known) > _MAX_REMEMBERED:
                del known[next(iter(known))]
        return stays

    def mark(self, records: Records) -> None:
        sizes, write = file_sizes(records, self._least_file_bytes), records["write"]
        spared = as_fraction(scramble(~records["key"])) < self._hot_share
        at_home = (sizes < self._spared_bytes) | spared | write
        self._read_bytes |= dict.fromkeys(records["key"][write & ~spared].tolist(), 1 << 62)
        stays = self._stays_cold(records, sizes, ~at_home & (sizes > NEIGHBOUR_BYTES))
        found = np.zeros(len(records), np.bool_)
        found[~stays] = self._home.touch(records["key"][~stays], sizes[~stays], at_home[~stays])
        records["cold"] = ~found & ~write
        records["moved"] = sizes * (records["cold"] & ~stays & (sizes <= self._hot_bytes))
        # Where home overflows, neighbours are the first to be turned away.
        if not self._home.has_overflowed:
            for at in np.flatnonzero((records["moved"] > 0) & (records["folder"] > 0)).tolist():
                if (folder := int(records["folder"][at])) in self._invited:
                    records["cold"][at] = sizes[at] > NEIGHBOUR_BYTES
                elif len(self._invited) < _MAX_REMEMBERED:
                    self._invited.add(folder)
