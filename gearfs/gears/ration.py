"""Hands out spin-ups, so that a disk's cycle rating lasts for its planned life."""

import bisect
import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from gearfs.disks.profile import Profile
from gearfs.gears import restoring
from gearfs.gears.settings import GearSettings
from gearfs.text.units import DAY_SECONDS, YEAR_SECONDS

_MAX_RECENT = 1024
# Spin-ups carried over are spent as if they had to last this long.
_CARRY_DAYS = 14


def spin_ups_per_second(profile: Profile, settings: GearSettings) -> float:
    return (settings.cycle_rating or profile.cycle_rating) / settings.lifetime


def _season_factor(weights: tuple[float, ...], start: float, seconds: float) -> float:
    """The mean weight of the days of an interval, where the mean of the year is 1."""

    def mean(first: float, length: float) -> float:
        days = range(math.ceil(length / DAY_SECONDS))
        months = (time.gmtime(first + day * DAY_SECONDS).tm_mon - 1 for day in days)
        return sum(weights[month * len(weights) // 12] for month in months) / len(days)

    return mean(start, seconds) / mean(0, YEAR_SECONDS) if weights else 1.0


class Ration:
    """Intervals pass on the steady clock, so that setting the date earns nothing."""

    def __init__(
        self, profile: Profile, settings: GearSettings, now: float, saved: Mapping[str, Any]
    ) -> None:
        self._carried = restoring.amount(saved.get("carried"))
        """What the intervals before this one granted to each disk."""
        self._spent = restoring.counts(saved, "spent")
        self._elapsed = min(restoring.amount(saved.get("elapsed")), YEAR_SECONDS)
        self._latest = restoring.amount(saved.get("latest"), now)
        """The latest date ever seen. Downtime counts only from there."""
        self._now = now
        self._steady = 0.0
        self._recent: dict[int, deque[float]] = {}
        self.configure(profile, settings)
        # A wrong date at boot looks like downtime, so downtime earns one interval at most.
        self.advance(now, min(max(now - self._latest, 0.0), settings.ration_interval))

    def configure(self, profile: Profile, settings: GearSettings) -> None:
        self._settings = settings
        self._rate = spin_ups_per_second(profile, settings)
        self._grant()

    def _grant(self) -> None:
        seconds = self._settings.ration_interval
        factor = _season_factor(self._settings.season_weights, self._now - self._elapsed, seconds)
        self.allowance = self._rate * seconds * factor
        """What this interval grants to each disk. Fractions carry over too."""

    def advance(self, now: float, seconds: float) -> None:
        self._now = now
        self._latest = max(self._latest, now)
        self._steady += seconds
        self._elapsed += seconds
        if self._elapsed >= self._settings.ration_interval:
            intervals, self._elapsed = divmod(self._elapsed, self._settings.ration_interval)
            self._carried += intervals * self.allowance
            self._grant()

    def spend(self, disk: int) -> None:
        self._spent[disk] = self._spent.get(disk, 0) + 1
        self._recent.setdefault(disk, deque(maxlen=_MAX_RECENT)).append(self._steady)

    def balance(self, disk: int) -> int:
        """Negative after forced spin-ups: later intervals pay the debt."""
        return int(self._carried + self.allowance + 1e-9) - self._spent.get(disk, 0)

    @property
    def renewal_seconds(self) -> float:
        return self._settings.ration_interval - self._elapsed

    def pace(self, disks: Iterable[int]) -> float:
        """The last day's spin-ups as a share of what a day can afford, for the worst disk."""
        daily = self.allowance * DAY_SECONDS / self._settings.ration_interval
        worst = 0.0
        for disk in disks:
            if recent := self._recent.get(disk):
                count = len(recent) - bisect.bisect(recent, self._steady - DAY_SECONDS)
                worst = max(worst, count / max(daily, self.balance(disk) / _CARRY_DAYS, 1e-9))
        return worst

    def saved(self) -> dict[str, Any]:
        return {
            "carried": self._carried,
            "elapsed": self._elapsed,
            "latest": self._latest,
            "spent": {str(disk): count for disk, count in self._spent.items()},
        }
