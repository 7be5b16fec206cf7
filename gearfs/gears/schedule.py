"""Hours of the week in which the pool holds a gear, such as `mon-fri 9-17=2`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from gearfs.errors import InputError
from gearfs.text.fields import Kind
from gearfs.text.units import shorten

MAX_HOLDS = 64

_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EVERY_DAY = frozenset(range(7))
_DAY_MINUTES = 24 * 60
_EPOCH_WEEKDAY = 3
_TIME = r"(\d{1,2})(?::(\d\d))?"
_HOLD = re.compile(rf"([a-z][a-z, -]*)?{_TIME} ?- ?{_TIME} ?= ?(\d{{1,3}})", re.ASCII)


@dataclass(frozen=True)
class Hold:
    days: frozenset[int]
    """The days on which it starts. Monday is 0."""
    start_minute: int
    end_minute: int
    """At or before the start, it is a time on the next day."""
    gear: int

    def covers(self, local_seconds: float) -> bool:
        days, minute = divmod(int(local_seconds // 60) - self.start_minute, _DAY_MINUTES)
        length = (self.end_minute - self.start_minute) % _DAY_MINUTES or _DAY_MINUTES
        return minute < length and (days + _EPOCH_WEEKDAY) % 7 in self.days

    def __str__(self) -> str:
        days = ",".join(_NAMES[day][:3] for day in sorted(self.days))
        start, end = (f"{m // 60:02}:{m % 60:02}" for m in (self.start_minute, self.end_minute))
        return f"{'' if self.days == _EVERY_DAY else days + ' '}{start}-{end}={self.gear}"


def hold_at(schedule: Sequence[Hold], local_seconds: float) -> Hold | None:
    """Where holds overlap, the first one listed wins."""
    return next((hold for hold in schedule if hold.covers(local_seconds)), None)


def _day(name: str) -> int:
    for number, full in enumerate(_NAMES):
        if len(name) >= 3 and full.startswith(name):
            return number
    raise InputError(f"{shorten(name)} is not a day, such as mon or sunday")


def _days(text: str) -> frozenset[int]:
    days: set[int] = set()
    for span in re.sub(" ?- ?", "-", text).replace(",", " ").split():
        first, dash, last = span.partition("-")
        start, end = _day(first), _day(last if dash else first)
        days.update((start + step) % 7 for step in range((end - start) % 7 + 1))
    return frozenset(days) or _EVERY_DAY


def _minute(hours: str, minutes: str | None) -> int:
    minute = int(hours) * 60 + int(minutes or 0)
    if int(minutes or 0) > 59 or minute > _DAY_MINUTES:
        raise InputError(f"{hours}:{minutes or '00'} is not a time of day")
    return minute


def _parse_hold(text: str) -> Hold:
    match = _HOLD.fullmatch(text)
    if not match:
        raise InputError(f"{shorten(text)} is not [DAYS] FROM-TO=GEAR, such as 'mon-fri 9-17=2'")
    start, end = _minute(match[2], match[3]), _minute(match[4], match[5])
    return Hold(_days(match[1] or ""), start % _DAY_MINUTES, end, int(match[6]))


def _parse(value: object) -> tuple[Hold, ...]:
    text = ";".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    text = " ".join(text.lower().replace("\n", ";").replace("\N{EN DASH}", "-").split())
    if text in ("off", "none"):
        return ()
    items = [item for part in re.split(r";|(?<=\d) ?,", text) if (item := part.strip())]
    if len(items) > MAX_HOLDS:
        raise InputError(f"a schedule has at most {MAX_HOLDS} entries")
    return tuple(map(_parse_hold, items))


SCHEDULE = Kind(_parse, lambda holds: "; ".join(map(str, holds)))
