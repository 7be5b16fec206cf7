"""Turns observations into shifts: the policy proposes, and schedule, park and ration decide.

It reads no clock and does no I/O, so the daemon and the simulator run the same code.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from gearfs.disks.profile import Profile
from gearfs.gears import restoring
from gearfs.gears.adaptive import AdaptivePolicy, thrift
from gearfs.gears.demand import Demand
from gearfs.gears.exchange import Exchange
from gearfs.gears.observation import Decision, Observation
from gearfs.gears.parking import Parking
from gearfs.gears.pattern import Pattern
from gearfs.gears.ration import Ration
from gearfs.gears.schedule import hold_at
from gearfs.gears.settings import GearSettings
from gearfs.gears.thesis import ThesisPolicy

_FORMAT = 1


class Governor:
    """`gears[g]` holds the numbers of the hard disks that spin in gear g. Gear 0 is park."""

    def __init__(
        self,
        gears: Sequence[frozenset[int]],
        profile: Profile,
        settings: GearSettings,
        now: float,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(saved, Mapping) or saved.get("format") != _FORMAT:
            saved = {}
        self._ration = Ration(profile, settings, now, restoring.section(saved, "ration"))
        self._pattern = Pattern(restoring.section(saved, "pattern"))
        self._exchange = Exchange(restoring.section(saved, "exchange"))
        self._demand = Demand()
        self._parking = Parking(self._demand, restoring.section(saved, "parking"))
        self._thesis = ThesisPolicy()
        self._adaptive = AdaptivePolicy(self._demand, self._pattern, self._ration)
        self._gear: int | None = None
        self._since_shift_seconds = self._since_decision_seconds = 0.0
        self.configure(gears, profile, settings)

    def configure(
        self, gears: Sequence[frozenset[int]], profile: Profile, settings: GearSettings
    ) -> None:
        """Applies a live change, and keeps what has been learned."""
        self._gears = tuple(gears)
        self._top = len(gears) - 1
        self._hard = frozenset[int]().union(*gears)
        self._profile = profile
        self._settings = settings
        self._ration.configure(profile, settings)
        self._adaptive.configure(self._gears, profile, settings)

    def observe(self, observation: Observation) -> Decision | None:
        """Takes in one tick, and returns the shift to make, if any."""
        tick, settings = observation, self._settings
        if not tick.seconds > 0:
            return None
        gear = min(tick.gear, self._top)
        self._record(tick, gear)
        # Ticks jitter, so one that is nearly due counts as due.
        if self._since_decision_seconds < settings.monitor_interval - tick.seconds / 2:
            return None
        self._since_decision_seconds = 0.0
        if not settings.monitor or tick.shifting:
            return None
        if gear and self._since_shift_seconds < settings.shift_interval:
            return None
        decision = self._default_gear() or self._within_ration(self._wish(tick, gear), gear)
        return decision if decision and decision.gear != gear else None

    def _record(self, tick: Observation, gear: int) -> None:
        if gear != self._gear:
            self._gear, self._since_shift_seconds = gear, 0.0
            self._adaptive.shifted()
            self._parking.shifted()
        self._since_shift_seconds += tick.seconds
        self._since_decision_seconds += tick.seconds
        self._ration.advance(tick.now, tick.seconds)
        self._demand.record(tick, self._gears[gear or 1], self._hard)
        self._parking.record(tick, self._gears[1], self._settings)
        self._pattern.record(tick.local_seconds, tick.seconds, self._demand.medium)
        if self._settings.policy == "thesis":
            self._thesis.record(tick)
        else:
            self._adaptive.record(tick, gear)

    def _wish(self, tick: Observation, gear: int) -> Decision | None:
        settings = self._settings
        if settings.schedule and (hold := hold_at(settings.schedule, tick.local_seconds)):
            return Decision(min(hold.gear, self._top), f"the schedule says {hold}")
        decision = self._by_load(tick, gear) if gear else self._leave_park(tick)
        if 0 < settings.max_gear < (decision.gear if decision else gear):
            return Decision(settings.max_gear, decision.reason if decision else "max_gear says so")
        return decision

    def _by_load(self, tick: Observation, gear: int) -> Decision | None:
        settings = self._settings
        if settings.policy == "thesis":
            decision = self._thesis.decide(gear, self._gears, settings)
        else:
            decision = self._adaptive.decide(tick, gear)
        if decision is None and gear == 1 and settings.park and self._should_park(tick):
            return Decision(0, f"idle for {self._parking.idle_seconds:.0f} s")
        return decision

    def _rush_gear(self, tick: Observation) -> int:
        return self._adaptive.rush_gear(tick) if self._settings.policy == "adaptive" else 0

    def _leave_park(self, tick: Observation) -> Decision | None:
        if not self._settings.park:
            return Decision(1, "park is off")
        if rush := self._rush_gear(tick):
            return Decision(rush, "a rush usually starts about now")
        reason = self._parking.call_for_first_gear(self._gears[1])
        return Decision(1, reason) if reason else None

    def _should_park(self, tick: Observation) -> bool:
        idle_seconds = min(self._parking.idle_seconds, self._since_shift_seconds)
        if idle_seconds < self._settings.park_idle or self._rush_gear(tick):
            return False
        if self._settings.policy == "thesis":
            return True
        return idle_seconds >= self._settings.park_idle * thrift(self._ration.pace(self._gears[1]))

    def _spent(self, disks: frozenset[int]) -> list[int]:
        return sorted(disk for disk in disks if self._ration.balance(disk) < 1)

    def _default_gear(self) -> Decision | None:
        gear = min(self._settings.default_gear, self._top)
        # A disk that is out of spin-ups has just used its last. First-gear disks only lose park.
        if gear and self._spent(self._hard - self._gears[1]):
            return Decision(gear, "the ration of spin-ups is spent")
        return None

    def _within_ration(self, wish: Decision | None, gear: int) -> Decision | None:
        """Stops a disk only while it has a spin-up in hand, so an upshift is always paid for."""
        if wish is None or wish.gear >= gear:
            return wish
        for lower in range(wish.gear, gear):
            if not self._spent(self._gears[gear] - self._gears[lower]):
                note = "" if lower == wish.gear else f"; the ration rules out gear {wish.gear}"
                return Decision(lower, wish.reason + note)
        return None

    def spun_up(self, disk: int) -> None:
        """Counts a spin-up, whatever caused it."""
        self._ration.spend(disk)
        self._parking.spun_up(disk)

    def patience(self, disk: int) -> float:
        """Stretches the time that a disk lingers in park, as its day's spin-ups run out."""
        return thrift(self._ration.pace([disk])) if self._settings.policy == "adaptive" else 1.0

    def ration_left(self, disk: int) -> int:
        return max(self._ration.balance(disk), 0)

    def may_rest(self, disk: int) -> bool:
        """False when the disk could not be woken again within its ration."""
        gear = min(self._settings.default_gear, self._top)
        # The default gear never wakes the disks outside it, so they need nothing in hand.
        reserve = 0 if gear and disk not in self._gears[gear] else 1
        return self._ration.balance(disk) >= reserve

    def refusal(self, current: int, wanted: int) -> str | None:
        """Why a manual shift would break the ration, if it would."""
        before, after = self._gears[current], self._gears[wanted]
        stopping = [disk for disk in sorted(before - after) if not self.may_rest(disk)]
        if not (spent := self._spent(after - before) + stopping):
            return None
        which = f"disk {spent[0]} has" if len(spent) == 1 else f"{len(spent)} disks have"
        hours = self._ration.renewal_seconds / 3600
        return f"{which} no spin-ups left in the ration, which renews in {hours:.1f} h"

    def overload_warning(self, gear: int) -> str | None:
        """Says so when `gear` cannot carry the present load."""
        demand, width = self._demand.fast, len(self._gears[gear])
        if not gear:
            busy = self._demand.idle_seconds < 10 and self._demand.requests_per_second > 0.01
            return "the pool is in use, and each request will wait for a disk" if busy else None
        if gear == self._top or not width or demand <= self._settings.upper(gear) * width:
            return None
        return f"gear {gear} cannot carry the present load: it would be {demand / width:.0%} busy"

    def utilisation(self) -> dict[str, float]:
        """Recent load. Busy figures are shares of the serving gear."""
        demand = self._demand
        disks = self._gears[min(self._gear or 1, self._top)]
        width = max(len(disks), 1)
        figures = {
            "busy": demand.fast / width,
            "busy_20s": demand.medium / width,
            "busy_120s": demand.slow / width,
            "waiting": demand.waiting,
            "requests_per_second": demand.requests_per_second,
            "bytes_per_second": demand.bytes_per_second,
            "idle_seconds": demand.idle_seconds,
            "parkable_share": self._parking.share,
            "watched_seconds": self._parking.seen_seconds,
        }
        if self._settings.policy == "thesis":
            figures |= self._thesis.averages(disks)
        return {name: round(value, 3) for name, value in figures.items()}

    def exchange(self, spin_ups: Mapping[int, int]) -> tuple[int, int] | None:
        """A worn disk and a fresh one whose roles should be swapped."""
        return self._exchange.choose(self._gears, spin_ups, self._settings.exchange_threshold)

    def saved(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "ration": self._ration.saved(),
            "pattern": self._pattern.saved(),
            "exchange": self._exchange.saved(),
            "parking": self._parking.saved(),
        }
