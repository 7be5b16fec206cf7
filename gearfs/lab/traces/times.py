"""Time stamps as logs and spreadsheets write them."""

import functools
import re
from datetime import UTC, datetime, timedelta, timezone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LOGGED = re.compile(
    r"(\d\d?)[/ -]([a-z]{3})[/ -](\d{4})[: ](\d\d?):(\d\d):(\d\d(?:\.\d+)?)"
    r"(?: *([-+])(\d\d):?(\d\d)| *(z|utc|gmt))?",
    re.ASCII | re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ t]+(\d\d?)(?=:))?", re.I | re.ASCII)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d", re.ASCII)
_LATEST_SECONDS = 7_258_118_400  # The year 2200
_WINDOWS_EPOCH_SECONDS = 11_644_473_600

Stamp = tuple[float, int]
"""Unix time, and the offset from UTC in seconds of the clock that wrote it."""


def _from_number(number: float) -> float:
    """The size tells the unit: a date in one unit is no plausible date in another."""
    if 1.2e17 < number < 1.9e17:
        return number / 1e7 - _WINDOWS_EPOCH_SECONDS
    for per_second in (1, 1e3, 1e6, 1e9):
        if 0 <= number / per_second < _LATEST_SECONDS:
            return number / per_second
    raise ValueError("the time is out of range")


def _from_text(text: str) -> datetime:
    if match := _LOGGED.fullmatch(text):
        day, month, year, hour, minute, second, sign, hours, minutes, named = match.groups()
        offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        zone = timezone(-offset if sign == "-" else offset) if sign else UTC if named else None
        date = int(year), _MONTHS.index(month.lower()) + 1, int(day)
        return datetime(*date, int(hour), int(minute), tzinfo=zone) + timedelta(0, float(second))
    if match := _YEAR_FIRST.match(text):
        hour = f"T{match[4]:0>2}" if match[4] else ""
        text = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{hour}{text[match.end() :]}"
    return datetime.fromisoformat(text.upper().replace(" UTC", "Z"))


@functools.lru_cache(maxsize=256)
def parse_time(text: str) -> Stamp:
    """A time without a zone is local. Raises ValueError with a reason."""
    try:
        number = float(text)
    except ValueError:
        pass
    else:
        return _from_number(number), 0
    if _YEAR_LAST.match(text):
        raise ValueError("the order of day and month is unclear; write dates as 2024-12-31")
    try:
        moment = _from_text(text)
        moment = moment if moment.tzinfo else moment.astimezone()
    except (ValueError, OverflowError):
        raise ValueError("the time is not readable") from None
    if not 0 <= moment.timestamp() < _LATEST_SECONDS:
        raise ValueError("the time is out of range")
    return moment.timestamp(), int((moment.utcoffset() or timedelta()).total_seconds())


def show_time(seconds: float, utc_offset_seconds: int = 0, form: str = "%Y-%m-%d %H:%M") -> str:
    return datetime.fromtimestamp(seconds + utc_offset_seconds, UTC).strftime(form)
