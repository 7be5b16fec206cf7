"""The policy of the PARAID thesis, section 4.3: a second with any access counts as a busy one."""

from collections import Counter, deque
from collections.abc import Sequence

from gearfs.gears.observation import Decision, Observation
from gearfs.gears.settings import GearSettings


class _Window:
    """Each disk's active seconds in the last `seconds`."""

    def __init__(self, seconds: int) -> None:
        self.seconds = seconds
        self._ticks: deque[Sequence[int]] = deque([()] * seconds)
        self._active: Counter[int] = Counter()

    def push(self, active: Sequence[int]) -> None:
        self._ticks.append(active)
        oldest = self._ticks.popleft()
        if oldest != active:
            for disk in active:
                self._active[disk] += 1
            for disk in oldest:
                self._active[disk] -= 1

    def least(self, disks: frozenset[int]) -> float:
        return min(map(self._active.__getitem__, disks)) / self.seconds

    def mean(self, disks: frozenset[int]) -> float:
        return sum(map(self._active.__getitem__, disks)) / (self.seconds * len(disks))


class ThesisPolicy:
    def __init__(self) -> None:
        self._windows = (_Window(10), _Window(60), _Window(300))
        self._pending_seconds = 0.0
        self._pending: set[int] = set()

    def record(self, tick: Observation) -> None:
        """Ticks are seldom exactly a second long, so they are regrouped into whole seconds."""
        self._pending.update([disk for disk, load in tick.loads.items() if load.requests])
        self._pending_seconds += tick.seconds
        if whole := round(self._pending_seconds):
            active = tuple(self._pending)
            for window in self._windows:
                for _ in range(min(whole, window.seconds)):
                    window.push(active)
            self._pending_seconds -= whole
            self._pending.clear()

    def averages(self, disks: frozenset[int]) -> dict[str, float]:
        return {f"active_{w.seconds}s": w.mean(disks) if disks else 0.0 for w in self._windows}

    def decide(
        self, gear: int, gears: Sequence[frozenset[int]], settings: GearSettings
    ) -> Decision | None:
        disks = gears[gear]
        if not disks:
            return None
        short, minute, long = self._windows
        if gear + 1 < len(gears) and (least := minute.least(disks)) > settings.upper(gear):
            return Decision(gear + 1, f"every disk was active for {least:.0%} of the last minute")
        if gear == 1 or not gears[gear - 1]:
            return None
        mean = minute.mean(disks)
        below = mean * len(disks) / len(gears[gear - 1])
        # Equal averages count as falling, or a wholly idle pool would never come down.
        if below < settings.lower(gear - 1) and long.mean(disks) >= mean >= short.mean(disks):
            return Decision(
                gear - 1, f"load is falling; gear {gear - 1} would be {below:.0%} active"
            )
        return None
