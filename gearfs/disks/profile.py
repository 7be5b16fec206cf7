"""A drive's modelled power and speed. Every watt that gearfs shows comes from one of these."""

from dataclasses import dataclass
from pathlib import Path

from gearfs.errors import InputError
from gearfs.text import fields
from gearfs.text.documents import find_shipped, naming, read_toml
from gearfs.text.fields import BYTES, COUNT, NAME, NUMBER, SECONDS, SWITCH, required, setting

_FOLDER = Path(__file__).parent / "profiles"


@dataclass(frozen=True, kw_only=True)
class Profile:
    format: int = setting(1, COUNT.within(1, 1))
    name: str = required(NAME)
    rotating: bool = setting(True, SWITCH)
    active_watts: float = required(NUMBER)
    idle_watts: float = required(NUMBER)
    standby_watts: float = required(NUMBER)
    wake_seconds: float = required(SECONDS)
    wake_joules: float = required(NUMBER)
    standby_seconds: float = setting(0.0, SECONDS)
    standby_joules: float = setting(0.0, NUMBER)
    access_seconds: float = required(SECONDS)
    """The seek and the rotational delay of a request that does not follow the last one."""
    bytes_per_second: int = required(BYTES.within(1, 1 << 50))
    cycle_rating: int = setting(20_000, COUNT)

    def __post_init__(self) -> None:
        if not self.standby_watts <= self.idle_watts <= self.active_watts or not self.idle_watts:
            raise InputError("watts must rise from standby_watts to idle_watts to active_watts")

    def service_seconds(self, size: int, sequential: bool) -> float:
        return size / self.bytes_per_second + (0.0 if sequential else self.access_seconds)

    @property
    def break_even_seconds(self) -> float:
        """The shortest idle time for which a stop and a start cost less than spinning on."""
        saved_watts = self.idle_watts - self.standby_watts
        moving_seconds = self.wake_seconds + self.standby_seconds
        extra_joules = self.wake_joules + self.standby_joules - self.standby_watts * moving_seconds
        return max(moving_seconds, extra_joules / saved_watts) if saved_watts else float("inf")

    def best_saving(self, spinning: float, disks: int) -> float:
        """The share of an idle array's power saved while only `spinning` of its disks spin."""
        return (1 - spinning / disks) * (1 - self.standby_watts / self.idle_watts)


def load_profile(name_or_file: str) -> Profile:
    path = find_shipped(name_or_file, _FOLDER, "profile")
    keys = read_toml(path)
    with naming(path):
        return fields.build(Profile, keys)
