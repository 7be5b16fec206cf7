"""Which reads a pool's read cache answers, and what it fetches ahead, by the daemon's rules."""

from dataclasses import dataclass

import numpy as np

from gearfs.lab.model.heat import Recent, file_sizes
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.traces.records import AHEAD, CACHED, Records, in_time_order
from gearfs.pool.caching.caching import SMALL_BYTES
from gearfs.pool.caching.ends import ends_among_equals
from gearfs.pool.caching.fetching import PAUSED_SECONDS, SLACK_BYTES, SLOW_SHARE
from gearfs.store.cache import END_SHARE, RECENT_SHARE

_MAX_VIEWINGS = 64


@dataclass
class _Viewing:
    began: float
    start: int
    end: int
    fetched_to: int = 0


class ReadCache:
    """It begins with only the ends of files, for which all the pool's files share the room."""

    def __init__(self, scenario: Scenario, capacity_bytes: int) -> None:
        self._scenario = scenario
        self._ends_bytes = capacity_bytes // END_SHARE
        self._ahead_bytes = capacity_bytes - self._ends_bytes - capacity_bytes // RECENT_SHARE
        self._recent = Recent(capacity_bytes - self._ends_bytes)
        self._viewings: dict[int, _Viewing] = {}

    def _follow(self, key: int, time: float, offset: int, size: int) -> _Viewing:
        viewing = self._viewings.pop(key, None)
        if viewing is None or abs(offset - viewing.end) > SLACK_BYTES:
            viewing = _Viewing(time, offset, offset)
        viewing.end, self._viewings[key] = max(viewing.end, offset + size), viewing
        if len(self._viewings) > _MAX_VIEWINGS:
            del self._viewings[next(iter(self._viewings))]
        return viewing

    def _read_large(self, record: np.void, whole: int) -> tuple[bool, int]:
        """Whether its caller is spared the disk, and how much is fetched from there on."""
        time, offset, size = float(record["time"]), int(record["offset"]), int(record["size"])
        count = max(self._scenario.data_bytes / self._scenario.bulk_bytes, 1)
        head, tail = ends_among_equals(whole, count, self._ends_bytes)
        if tail and offset >= whole - tail:
            return True, 0
        viewing = self._follow(int(record["key"]), time, offset, size)
        if min(offset + size, whole - tail) <= max(head, viewing.fetched_to):
            return True, 0
        seconds, speed = time - viewing.began, self._scenario.profile.bytes_per_second
        if seconds < PAUSED_SECONDS or offset - viewing.start > SLOW_SHARE * speed * seconds:
            return False, 0
        # The daemon sees such a reader coming, and has woken the disk in time.
        viewing.fetched_to = min(offset + max(size, self._ahead_bytes), whole - tail)
        return True, viewing.fetched_to - offset

    def mark(self, records: Records) -> Records:
        sizes, write = file_sizes(records, 0), records["write"]
        # Only data whose disks may sleep is cached.
        is_wanted = records["cold"] | self._scenario.home_sleeps
        small = np.flatnonzero(is_wanted & (sizes <= SMALL_BYTES))
        ends = (records["offset"] + records["size"])[small]
        held = self._recent.touch(records["key"][small], ends)
        records["via"][small[held & ~write[small]]] = CACHED
        fetches = []
        for at in np.flatnonzero(is_wanted & (sizes > SMALL_BYTES) & ~write).tolist():
            is_spared, fetched = self._read_large(records[at], int(sizes[at]))
            if fetched:
                fetches.append(fetch := records[at : at + 1].copy())
                fetch["via"], fetch["size"], fetch["moved"] = AHEAD, fetched, 0
            records["via"][at] = CACHED * is_spared
        return (
            in_time_order(np.concatenate([records, *fetches], dtype=records.dtype))
            if fetches
            else records
        )
