"""The controls of the load monitor and of wear rationing."""

from dataclasses import dataclass

from gearfs.errors import InputError
from gearfs.gears.schedule import SCHEDULE, Hold
from gearfs.text.fields import COUNT, FRACTION, NUMBER, SECONDS, SWITCH, choice, setting
from gearfs.text.units import DAY_SECONDS, WEEK_SECONDS, YEAR_SECONDS


@dataclass(frozen=True, kw_only=True)
class GearSettings:
    policy: str = setting("adaptive", choice("thesis", "adaptive"), "How the monitor picks a gear")
    monitor: bool = setting(True, SWITCH, "Whether the pool shifts by itself")
    monitor_interval: float = setting(
        1.0, SECONDS.within(1, 3600), "The time between the monitor's decisions"
    )
    shift_interval: float = setting(
        10.0, SECONDS.within(0, WEEK_SECONDS), "The least time between automatic shifts"
    )
    up_threshold: tuple[float, ...] = setting(
        (0.8,),
        FRACTION.within(0.01, 1).listed(),
        "Shift up when the gear is busier than this; one value, or one for each gear",
    )
    down_threshold: tuple[float, ...] = setting(
        (0.75,),
        FRACTION.listed(),
        "Shift down into a gear that would be less busy than this; one value, or one for each gear",
    )
    schedule: tuple[Hold, ...] = setting(
        (), SCHEDULE, "Gears to hold by local time, such as 'mon-fri 9-17=2; 1-5=1'"
    )
    max_gear: int = setting(0, COUNT, "The highest gear that the load may call for; 0 is the top")
    park: bool = setting(False, SWITCH, "Whether every hard disk may sleep when the pool is idle")
    park_idle: float = setting(
        1200.0, SECONDS.within(1, WEEK_SECONDS), "The idle time before parking"
    )
    ration_interval: float = setting(
        WEEK_SECONDS, SECONDS.within(60, YEAR_SECONDS), "How often spin-ups are handed out"
    )
    lifetime: float = setting(
        5 * YEAR_SECONDS,
        SECONDS.within(DAY_SECONDS, 100 * YEAR_SECONDS),
        "How long the cycle rating must last",
    )
    cycle_rating: int = setting(
        0, COUNT.within(0, 10**9), "The spin-ups that a disk is rated for; 0 takes the profile's"
    )
    season_weights: tuple[float, ...] = setting(
        (),
        NUMBER.within(0, 1e6).listed(),
        "Shares of the year's spin-ups from January on, such as one for each quarter or month",
    )
    default_gear: int = setting(
        0, COUNT, "The gear to hold once the ration is spent; 0 keeps the spent disks spinning"
    )
    exchange_threshold: int = setting(
        0, COUNT, "The lead in spin-ups at which a worn disk swaps roles; 0 is never"
    )

    def __post_init__(self) -> None:
        if not self.up_threshold or not self.down_threshold:
            raise InputError("up_threshold and down_threshold each need a value, such as 0.8")
        if self.season_weights and (12 % len(self.season_weights) or not any(self.season_weights)):
            raise InputError("season_weights needs 2, 3, 4, 6 or 12 weights, not all of them 0")

    def check_against(self, top_gear: int) -> None:
        named = [("default_gear", self.default_gear), ("max_gear", self.max_gear)]
        for key, gear in named + [("schedule", hold.gear) for hold in self.schedule]:
            if gear > top_gear:
                raise InputError(f"{key}: there is no gear {gear}; the top gear is {top_gear}")
        for key in ("up_threshold", "down_threshold"):
            if (count := len(getattr(self, key))) > top_gear:
                raise InputError(f"{key}: {count} values are too many; the top gear is {top_gear}")
        if self.ration_interval > self.lifetime:
            raise InputError("ration_interval must not be longer than lifetime")

    def upper(self, gear: int) -> float:
        return _of_gear(self.up_threshold, gear)

    def lower(self, gear: int) -> float:
        """Stays under the upper threshold, or a downshift would be undone at once."""
        return min(_of_gear(self.down_threshold, gear), 0.95 * self.upper(gear))


def _of_gear(values: tuple[float, ...], gear: int) -> float:
    return values[min(max(gear, 1), len(values)) - 1]
