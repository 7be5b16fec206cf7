"""Learns the rushes of the day and of the week, so that disks can wake ahead of them."""

from collections.abc import Mapping
from typing import Any

from gearfs.gears import restoring

SLOT_SECONDS = 900
_SLOTS = {"day": 96, "week": 7 * 96}
_UNKNOWN = -1.0


def _restore(saved: object, slots: int) -> list[list[float]]:
    if not isinstance(saved, list) or len(saved) != 2 * slots:
        saved = [_UNKNOWN] * (2 * slots)
    values = [restoring.amount(value, _UNKNOWN) for value in saved]
    return [values[at : at + 2] for at in range(0, len(values), 2)]


class Pattern:
    """Keeps each quarter hour's peak demand on the last two days, and in the last two weeks."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self._peaks = {name: _restore(saved.get(name), slots) for name, slots in _SLOTS.items()}
        self._slot = 0
        self._peak = self._seen_seconds = 0.0
        self.level = 0.0
        """The demand as the last quarter hour ended, to which a rise adds."""

    def record(self, local_seconds: float, seconds: float, demand: float) -> None:
        slot = int(local_seconds // SLOT_SECONDS)
        if slot != self._slot:
            # A slot cut short by a restart or a clock jump says little.
            if self._seen_seconds >= SLOT_SECONDS / 2:
                for peaks in self._peaks.values():
                    pair = peaks[self._slot % len(peaks)]
                    pair[:] = pair[1], round(self._peak, 2)
            self._slot, self._peak, self._seen_seconds = slot, 0.0, 0.0
            self.level = demand
        self._peak = max(self._peak, demand)
        self._seen_seconds += seconds

    def rise(self, local_seconds: float) -> float:
        """How far demand usually climbs from the quarter hour before to the one at this time.

        A rise must have happened twice running, so one backup or benchmark teaches nothing. The
        week overrules the day once it is known, which keeps a quiet weekend quiet.
        """
        slot = int(local_seconds // SLOT_SECONDS)
        for name in ("week", "day"):
            peaks = self._peaks[name]
            during, before = peaks[slot % len(peaks)], peaks[(slot - 1) % len(peaks)]
            if min(during) >= 0 and min(before) >= 0:
                return max(min(during) - max(before), 0.0)
        return 0.0

    def saved(self) -> dict[str, Any]:
        return {
            name: [value for pair in peaks for value in pair] for name, peaks in self._peaks.items()
        }
