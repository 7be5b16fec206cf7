"""The time that gears, rations and modelled energy run on."""

import time

import trio


class Clock:
    """Real time, unless `power=sim` runs it faster."""

    def __init__(self) -> None:
        self.speed = 1.0
        self._since = trio.current_time()
        self._lead_seconds = 0.0

    def _lead(self) -> float:
        return self._lead_seconds + (trio.current_time() - self._since) * (self.speed - 1)

    def set_speed(self, speed: float) -> None:
        self._lead_seconds, self._since, self.speed = self._lead(), trio.current_time(), speed

    def steady(self) -> float:
        """Seconds from an arbitrary start. It never jumps."""
        return trio.current_time() + self._lead()

    def now(self) -> float:
        """Unix time."""
        return time.time() + self._lead()

    async def sleep(self, seconds: float) -> None:
        await trio.sleep(seconds / self.speed)


class Bell:
    """Wakes every task that waits on it. A ring with nobody waiting is heard by no one."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def ring(self) -> None:
        self._event.set()
        self._event = trio.Event()

    async def relay(self, other: "Bell") -> None:
        """Rings whenever the other does."""
        while True:
            await other.next().wait()
            self.ring()

    def next(self) -> trio.Event:
        """The event that the next ring sets. Take it before looking, so that no ring is missed."""
        return self._event
