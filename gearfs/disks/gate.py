"""The one gate through which all I/O to a member passes. It is shut while the disk sleeps."""

import enum
import errno
import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.clock import Bell
from gearfs.disks.media import Media, Space
from gearfs.disks.meter import Meter
from gearfs.disks.power.driver import Driver
from gearfs.disks.quarantine import Quarantine
from gearfs.disks.threads import Threads
from gearfs.errors import GearfsError, describe
from gearfs.text.fields import SECONDS, setting

T = TypeVar("T")

FULL = (errno.ENOSPC, errno.EDQUOT)
_NOT_THE_DISKS_FAULT = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


@dataclass(frozen=True)
class GateSettings:
    io_timeout: float = setting(
        60.0, SECONDS.within(0.1, 3600), "How long a disk may leave a request unanswered"
    )


class State(enum.StrEnum):
    ACTIVE = "active"
    STANDBY = "standby"
    WAKING = "waking"
    MISSING = "missing"
    FAILED = "failed"


class Lane(enum.Enum):
    """Each lane has its own threads, so a long shard write delays no read and no journal append."""

    READ = 4, "read"
    AHEAD = 1, "read ahead"
    """With one thread, the runs of several streams reach the drive whole, and not interleaved."""
    WRITE = 1, "write"
    JOURNAL = 1, "journal"


_READING = Lane.READ, Lane.AHEAD


class Request(NamedTuple):
    """What a call moves, for the meter."""

    name: str
    offset: int
    size: int
    user: bool


class DiskError(GearfsError):
    """The disk did not do what was asked. The caller plans around it."""


class DiskFullError(DiskError):
    pass


class Gate:
    def __init__(
        self, number: int, path: Path, driver: Driver, meter: Meter, changed: Callable[[], None]
    ) -> None:
        self.number = number
        self.path = path
        self.driver = driver
        self.meter = meter
        self.settings = GateSettings()
        self.state = State.MISSING
        self.ready = False
        """Whether I/O may pass. An active disk stops being ready as it is made to sleep."""
        self.problem: str | None = "it was not found"
        self.space = Space(0, 0, -number - 1)
        self.quarantine = Quarantine()
        self.ballasted = False
        self.attachments = 0
        self.read_errors = 0
        self.used_at = 0.0
        self.needed_at = -math.inf
        """When a user last read data that no lower gear could have served."""
        self.slow = False
        self._media: Media | None = None
        self._changed = changed
        self._lanes = {lane: Threads(lane.value[0]) for lane in Lane}
        self._calls: set[trio.CancelScope] = set()
        self._background_calls = 0
        self._drained = Bell()

    @property
    def in_service(self) -> bool:
        return self._media is not None

    def uses(self, media: Media) -> bool:
        return self._media is media

    def enter(self, state: State, ready: bool = False) -> None:
        self.meter.accrue(self.state, self.driver.saves)
        self.state, self.ready = state, ready
        self._changed()

    def attach(self, path: Path, media: Media, space: Space) -> None:
        self.path, self._media, self.space = path, media, space
        self.problem, self.read_errors, self.used_at = None, 0, trio.current_time()
        self.ballasted, self.attachments = False, self.attachments + 1
        # Threads that hang on the old media keep their lanes, so start with new ones.
        self._lanes = {lane: Threads(lane.value[0]) for lane in Lane}
        self.enter(State.ACTIVE, ready=True)

    def drop(self, state: State, problem: str) -> None:
        """Takes the disk out of service. Calls that wait on it fail at once."""
        media, self._media, self.problem = self._media, None, problem
        for scope in self._calls:
            scope.cancel()
        if media is not None:
            # Closing a file on a hung disk can hang too.
            threading.Thread(target=media.close, daemon=True).start()
        self.enter(state)

    def close(self) -> None:
        if self._media is not None:
            self._media.close()

    def set_slow(self, slow: bool) -> None:
        if slow != self.slow:
            self.slow = slow
            self._changed()

    def read_cached(self, name: str, offset: int, size: int) -> Bytes | None:
        """Reads for a user from the member's page cache, without leaving the event loop."""
        if not self.ready or self._media is None:
            return None
        data = self._media.read_cached(name, offset, size)
        if data is not None:
            self.used_at = trio.current_time()
            self.meter.count(name, offset, size, write=False, user=True, took=0.0)
        return data

    async def call(
        self, lane: Lane, work: Callable[[Media], T], request: Request | None = None
    ) -> T:
        """Runs `work` on the disk. A failed write, or any hang, takes the disk out of service."""
        if not self.ready:
            raise DiskError(f"{self.path} is {self.state}")
        if request is None:
            return await self.call_shut(lane, work)
        began, shared = trio.current_time(), self._background_calls
        self._background_calls += not request.user
        try:
            result = await self.call_shut(lane, work)
        finally:
            self._background_calls -= not request.user
        self.used_at = trio.current_time()
        # Time spent behind gearfs's own work is not load, and must not cause an upshift.
        delayed = request.user and (shared or self._background_calls)
        took = None if delayed else self.used_at - began
        self.meter.count(*request[:3], write=lane not in _READING, user=request.user, took=took)
        return result

    async def call_shut(self, lane: Lane, work: Callable[[Media], T], patience: float = 1) -> T:
        """`call` for the code that opens and shuts the gate, while the drive spins."""
        media = self._media
        if media is None:
            raise DiskError(f"{self.path} is {self.state}")
        seconds = self.settings.io_timeout * patience
        scope = trio.move_on_after(seconds)
        self._calls.add(scope)
        try:
            with scope:
                return await self._lanes[lane].run(functools.partial(work, media), scope, seconds)
        except OSError as error:
            if error.errno in FULL:
                self.space = self.space._replace(free_bytes=0)
                raise DiskFullError(f"{self.path} is full") from error
            if error.errno not in _NOT_THE_DISKS_FAULT and self._media is media:
                self._blame(lane, error)
            raise DiskError(f"{self.path}: {describe(error)}") from error
        finally:
            self._calls.discard(scope)
            if not self._calls and not self.ready:
                self._drained.ring()
        if self._media is media:
            self.drop(State.FAILED, f"it did not answer for {seconds:g} s")
        raise DiskError(f"{self.path}: {self.problem}")

    def _blame(self, lane: Lane, error: OSError) -> None:
        if lane in _READING:
            # One bad sector is no reason to give up a disk. The watcher decides.
            self.read_errors += 1
        elif error.errno == errno.ENOENT:
            self.drop(State.MISSING, "its directory has gone")
        else:
            self.drop(State.FAILED, f"a write failed: {describe(error)}")

    async def shut(self) -> None:
        """Lets no more I/O in, and waits for what is under way."""
        self.enter(self.state)
        while self._calls:
            await self._drained.next().wait()
