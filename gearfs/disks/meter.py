"""One disk's load, and its modelled energy."""

import math

import msgspec

from gearfs.disks.clock import Clock
from gearfs.disks.profile import Profile
from gearfs.text.units import MIB

# A read that starts this close after the last one is served from the same tracks.
_NEAR_BYTES = MIB


class Account(msgspec.Struct):
    """A disk's totals over the pool's life."""

    seconds: dict[str, float] = {}
    spin_ups: int = 0
    outside_wakes: int = 0
    outside_flushes: int = 0
    joules: float = 0.0
    always_on_joules: float = 0.0
    requests: int = 0
    read_bytes: int = 0
    written_bytes: int = 0


class Meter:
    """Busy time is measured on real drives. Under `power=sim` it is modelled from the profile."""

    def __init__(self, clock: Clock, profile: Profile, account: Account) -> None:
        self.profile = profile
        self.account = account
        self.modelled = False
        self.work_watts = 0.0
        """What requests have added to the modelled draw, over about the last two seconds."""
        self.user_requests = 0
        self.was_read = False
        """Whether users have read from it since the last `take_load`."""
        self.read_at = -math.inf
        """When they last did, on the steady clock."""
        self.asked_at = -math.inf
        """When they last read or wrote."""
        self._clock = clock
        self._accounted_at = clock.steady()
        self._work_seconds = 0.0
        self._position = ("", 0)
        self._free_at = 0.0
        self._load = [0, 0, 0.0, 0.0]

    def count(
        self, name: str, offset: int, size: int, *, write: bool, user: bool, took: float | None
    ) -> None:
        """Counts a request. `took` is its time on a real drive, or None to use the model's."""
        last_name, last_end = self._position
        self._position = name, offset + size
        account = self.account
        account.requests += 1
        if write:
            account.written_bytes += size
        else:
            account.read_bytes += size
        now = self._clock.steady()
        if self.modelled or took is None:
            near = name == last_name and -_NEAR_BYTES <= offset - last_end <= _NEAR_BYTES
            busy = self.profile.service_seconds(size, near and not write)
            # A modelled disk does not really slow its callers, so its backlog needs a bound.
            queued = min(max(0.0, self._free_at - now), 1.0)
            free_at = now + queued + busy
        else:
            # Requests overlap, so only the time since the last one ended is new work.
            busy = min(took, max(0.0, now - self._free_at))
            queued, free_at = took - busy, now
        self._work_seconds += busy
        if user:
            self.user_requests, self.asked_at = self.user_requests + 1, now
            if not write:
                self.was_read, self.read_at = True, now
            self._free_at = free_at
            load = self._load
            load[0] += 1
            load[1] += size
            load[2] += busy
            load[3] += queued

    def take_load(self) -> tuple[int, int, float, float]:
        """Users' requests, bytes, busy seconds and queueing seconds since the last call."""
        (requests, size, busy, queued), self._load = self._load, [0, 0, 0.0, 0.0]
        self.was_read = False
        return int(requests), int(size), busy, queued

    def accrue(self, state: str, saves: bool) -> None:
        """Charges the time since the last call to `state`."""
        now, profile, account = self._clock.steady(), self.profile, self.account
        seconds, self._accounted_at = now - self._accounted_at, now
        work = min(seconds, self._work_seconds)
        # Work is counted as it ends, so some may belong to the time that comes next.
        self._work_seconds = min(self._work_seconds - work, 1.0)
        account.seconds[state] = account.seconds.get(state, 0.0) + seconds
        if seconds > 0 and state not in ("missing", "failed"):
            work_joules = work * (profile.active_watts - profile.idle_watts)
            account.joules += self.resting_watts(state, saves) * seconds + work_joules
            account.always_on_joules += profile.idle_watts * seconds + work_joules
            weight = min(1.0, seconds / 2) if state == "active" else 1.0
            self.work_watts += weight * (work_joules / seconds - self.work_watts)

    def resting_watts(self, state: str, saves: bool) -> float:
        profile = self.profile
        if saves and state == "standby":
            return profile.standby_watts
        if saves and state == "waking" and profile.wake_seconds:
            return profile.wake_joules / profile.wake_seconds
        return profile.idle_watts
