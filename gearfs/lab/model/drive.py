"""One modelled drive: a first-come queue, a motor, and the energy that they use."""

import math
from dataclasses import dataclass

import numpy as np

from gearfs.disks.profile import Profile
from gearfs.lab.traces.records import Floats


@dataclass(slots=True)
class Drive:
    profile: Profile
    idle_limit_seconds: float = math.inf
    """How long it idles before standby. A drive in the gear idles for ever."""
    stop_at: float = math.inf
    wakes_left: float = math.inf
    asleep: bool = False
    free_at: float = 0.0
    ready_at: float = 0.0
    spin_ups: int = 0
    joules: float = 0.0
    charged_to: float = 0.0

    def _charge(self, now: float) -> None:
        if now > self.charged_to:
            watts = self.profile.standby_watts if self.asleep else self.profile.idle_watts
            self.joules += (now - self.charged_to) * watts
            self.charged_to = now

    def settle(self, now: float) -> None:
        """Lets time pass without a request."""
        if not self.asleep and self.stop_at < now and self.wakes_left >= 1:
            self.stop_at = max(self.stop_at, self.charged_to)
            self._charge(self.stop_at)
            self.joules += self.profile.standby_joules
            self.asleep = True
        self._charge(now)

    def wake(self, now: float) -> None:
        self.settle(now)
        if self.asleep:
            # A drive that is still running down must stop before it can start.
            self._charge(max(now, self.stop_at + self.profile.standby_seconds))
            self.charged_to += self.profile.wake_seconds
            self.ready_at = self.free_at = self.charged_to
            self.joules += self.profile.wake_joules
            self.asleep = False
            self.spin_ups += 1
            self.wakes_left -= 1
            self.stop_at = self.ready_at + self.idle_limit_seconds

    def work(self, seconds: float) -> None:
        self.joules += seconds * (self.profile.active_watts - self.profile.idle_watts)

    def work_aside(self, now: float, seconds: float) -> None:
        """Background work, which wakes the drive and keeps it spinning but yields to requests."""
        self.wake(now)
        self.work(seconds)
        self.stop_at = max(
            self.stop_at, max(now, self.ready_at) + seconds + self.idle_limit_seconds
        )

    def serve(self, times: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        """For each request: when it ends, and when the drive was last ready after a wake."""
        ends, readies = np.empty(len(times)), np.empty(len(times))
        at = 0
        while at < len(times):
            self.wake(float(times[at]))
            # Each request starts when it arrives or when the one before ends, whichever is later.
            done = np.cumsum(seconds[at:])
            slack = np.maximum.accumulate(times[at:] - (done - seconds[at:]))
            run = done + np.maximum(slack, self.free_at)
            count = len(run)
            if self.idle_limit_seconds < math.inf and self.wakes_left >= 1:
                pauses = np.flatnonzero(times[at + 1 :] > run[:-1] + self.idle_limit_seconds)
                count = int(pauses[0]) + 1 if len(pauses) else count
            ends[at : at + count], readies[at : at + count] = run[:count], self.ready_at
            self.free_at = float(run[count - 1])
            self.stop_at = max(self.stop_at, self.free_at + self.idle_limit_seconds)
            self.work(float(done[count - 1]))
            at += count
        return ends, readies
