"""When first gear may stop, and when the load calls it back.

In park each disk wakes for the requests that need it. That never takes more energy than first gear
does, but requests wait for it, and drives wear.
"""

import math
from collections.abc import Mapping
from typing import Any

from gearfs.gears import restoring
from gearfs.gears.demand import Demand
from gearfs.gears.observation import Load, Observation
from gearfs.gears.settings import GearSettings
from gearfs.store.shape import Shape
from gearfs.text.units import WEEK_SECONDS

# A disk that is woken again so often, each time within `park_idle`, had better keep spinning.
_EARLY_WAKES = 3
_BUSY_SHARE = 0.1
_LATELY_SECONDS = 120.0
_LIGHT = 0.25


def is_felt(shape: Shape, disk: int, load: Load, was_read: bool, seconds: float) -> bool:
    """Whether a gear could help with a disk's load.

    Beside hot disks the others hold only cold data, and a read needs the one that has it. Light
    writes must not keep a pool from parking if its buffers could take them.
    """
    is_bufferable = bool(shape.buffers) and not was_read and load.busy_seconds < _LIGHT * seconds
    return disk in shape.data_disks and not shape.hot and not is_bufferable


class Parking:
    def __init__(self, demand: Demand, saved: Mapping[str, Any]) -> None:
        self.idle_seconds = 0.0
        """The time since the last request to a disk of first gear."""
        self.seen_seconds = restoring.amount(saved.get("seen"))
        self._parkable_seconds = restoring.amount(saved.get("parkable"))
        self._demand = demand
        self._now = 0.0
        self._used_at: dict[int, float] = {}
        self._woken: set[int] = set()
        self._early_wakes: dict[int, int] = {}

    def spun_up(self, disk: int) -> None:
        self._woken.add(disk)

    def shifted(self) -> None:
        self._woken, self._early_wakes = set(), {}

    def record(self, tick: Observation, first: frozenset[int], settings: GearSettings) -> None:
        self._now += tick.seconds
        self.idle_seconds += tick.seconds
        for disk, load in tick.loads.items():
            if disk in first and (load.requests or load.busy_seconds):
                if disk in self._woken:
                    self._woken.remove(disk)
                    is_early = self._now - self._used_at.get(disk, -math.inf) < settings.park_idle
                    self._early_wakes[disk] = (self._early_wakes.get(disk, 0) + 1) * is_early
                self._used_at[disk], self.idle_seconds = self._now, 0.0
        self.seen_seconds += tick.seconds
        self._parkable_seconds += tick.seconds * (self.idle_seconds > settings.park_idle)
        if self.seen_seconds > 2 * WEEK_SECONDS:
            self.seen_seconds, self._parkable_seconds = WEEK_SECONDS, self.share * WEEK_SECONDS

    @property
    def share(self) -> float:
        """How much of the last week or two first gear was idle enough to be parked."""
        return min(self._parkable_seconds / max(self.seen_seconds, 1.0), 1.0)

    def call_for_first_gear(self, first: frozenset[int]) -> str | None:
        if max(self._early_wakes.values(), default=0) >= _EARLY_WAKES:
            return "requests keep waking its disks"
        demand, since = self._demand, self._now - _LATELY_SECONDS
        if demand.slow <= _BUSY_SHARE * len(first):
            return None
        # One long read of a cold file needs no more than the disk that it has.
        needs_all = all(self._used_at.get(disk, -math.inf) > since for disk in first)
        if needs_all or demand.usual_waiting > 1:
            return f"first gear would be {demand.medium / len(first):.0%} busy"
        return None

    def saved(self) -> dict[str, Any]:
        return {"seen": self.seen_seconds, "parkable": self._parkable_seconds}
