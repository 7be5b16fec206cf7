"""Reads saved state that may be damaged. What cannot be trusted is forgotten, piece by piece."""

from collections.abc import Mapping
from typing import Any

_LARGEST = 1e15


def section(saved: object, key: str) -> Mapping[str, Any]:
    value = saved.get(key) if isinstance(saved, Mapping) else None
    return value if isinstance(value, Mapping) else {}


def amount(value: object, default: float = 0.0) -> float:
    """A finite number of 0 or more."""
    return float(value) if isinstance(value, int | float) and 0 <= value < _LARGEST else default


def counts(saved: object, key: str) -> dict[int, int]:
    """Whole numbers by disk. JSON has turned the disk numbers into text."""
    return {
        int(disk): int(amount(count))
        for disk, count in section(saved, key).items()
        if str(disk).isdecimal() and len(str(disk)) < 20
    }
