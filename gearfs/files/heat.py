"""How much each file is used. Opens are counted, since the page cache hides most reads."""

import heapq
from contextlib import suppress

import msgspec

from gearfs.text.units import WEEK_SECONDS

HALF_LIFE_SECONDS = WEEK_SECONDS
MAX_FILES = 200_000
WARM_SCORE = 0.25
"""One real open gives a file more than this, and a backup's does not."""

# A process that opens this many files without coming back to one is taking a backup.
_SCAN_OPENS = 64
_SCAN_WEIGHT = 0.02
_MAX_PROCESSES = 256
_REMEMBERED_OPENS = 1024
# Weights grow with time instead of all scores decaying. They are scaled down before they overflow.
_RESCALE_HALF_LIVES = 32


class _Saved(msgspec.Struct):
    format: int
    since: float
    scores: dict[int, float]


class Heat:
    def __init__(self, now: float, saved: bytes | None = None) -> None:
        self.changed = False
        self._since, self._scores = now, dict[int, float]()
        with suppress(msgspec.DecodeError):
            known = msgspec.msgpack.decode(saved or b"", type=_Saved)
            if known.format == 1:
                self._since, self._scores = known.since, known.scores
        self._weight = 1.0
        self._opened: dict[int, set[int]] = {}
        self.advance(now)

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(_Saved(1, self._since, self._scores))

    def advance(self, now: float) -> None:
        half_lives = min(max(0.0, (now - self._since) / HALF_LIFE_SECONDS), 512.0)
        self._weight = 2.0**half_lives
        if half_lives > _RESCALE_HALF_LIVES or now < self._since:
            self._scores = {number: score / self._weight for number, score in self._scores.items()}
            self._since, self._weight = now, 1.0

    def _is_scanning(self, number: int, pid: int) -> bool:
        opened = self._opened.get(pid)
        if opened is None:
            if len(self._opened) >= _MAX_PROCESSES:
                del self._opened[next(iter(self._opened))]
            opened = self._opened[pid] = set()
        if number in opened:
            opened.clear()
        if len(opened) < _REMEMBERED_OPENS:
            opened.add(number)
        return len(opened) > _SCAN_OPENS

    def note_open(self, number: int, pid: int) -> None:
        self.add(number, _SCAN_WEIGHT if self._is_scanning(number, pid) else 1.0)

    def add(self, number: int, opens: float) -> None:
        scores = self._scores
        scores[number] = scores.get(number, 0.0) + opens * self._weight
        self.changed = True
        if len(scores) > MAX_FILES:
            kept = heapq.nlargest(MAX_FILES * 3 // 4, scores, key=scores.__getitem__)
            self._scores = {number: scores[number] for number in kept}

    def forget(self, number: int) -> None:
        self._scores.pop(number, None)

    def score(self, number: int) -> float:
        """Opens, each counted less as it ages."""
        return self._scores.get(number, 0.0) / self._weight

    def hottest_first(self) -> list[int]:
        return sorted(self._scores, key=self._scores.__getitem__, reverse=True)
