"""What goes into a shift decision, and what comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Load:
    """Users' I/O on one disk in one tick. Background work is left out, so it shifts nothing."""

    requests: int = 0
    size_bytes: int = 0
    busy_seconds: float = 0.0
    queue_seconds: float = 0.0
    """Time spent waiting behind other requests, summed over the requests."""


@dataclass(frozen=True, slots=True)
class Observation:
    now: float
    """Unix time, which may jump."""
    seconds: float
    """The length of this tick, on a steady clock."""
    gear: int
    loads: Mapping[int, Load]
    """By disk number. Idle disks may be left out."""
    sync_seconds: Sequence[float] = ()
    """By gear: the modelled time to mend that gear's dirty bytes."""
    utc_offset_seconds: int = 0
    shifting: bool = False

    @property
    def local_seconds(self) -> float:
        return self.now + self.utc_offset_seconds

    def sync_seconds_of(self, gear: int) -> float:
        return self.sync_seconds[gear] if gear < len(self.sync_seconds) else 0.0


@dataclass(frozen=True, slots=True)
class Decision:
    gear: int
    reason: str
