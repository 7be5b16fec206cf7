"""A pool's disks together: which serve, and how they are woken and put in standby."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

import trio

from gearfs.disks.clock import Bell, Clock
from gearfs.disks.gate import DiskError, Gate, Lane, State
from gearfs.disks.power.driver import Driver, PowerError, PowerSettings
from gearfs.disks.power.machine import IoCount

log = logging.getLogger(__name__)

T = TypeVar("T")

_POWER_TIMEOUT_SECONDS = 180.0
# XFS has marked its log as clean after three rounds of 30 s.
_SETTLING_SECONDS = 100.0
_READING_SECONDS = 2.0
_MAX_CACHED_MASKS = 4096


class Cause(NamedTuple):
    """Why I/O happens. It is recorded if a disk must wake for it."""

    reason: str
    user: bool = False
    inode: int = 0
    pid: int = 0
    process: str | None = None
    """Its name, in case it has exited by then."""
    file: bytes | None = None
    """A path, for a file that may be gone by then."""


class Masks(NamedTuple):
    """A stripe's slots, by the state of their disks."""

    serving: int
    """In the gear, awake, and answering promptly."""
    ready: int
    asleep: int


class Array:
    def __init__(self, clock: Clock, nursery: trio.Nursery) -> None:
        self.clock = clock
        self.settings = PowerSettings()
        self.gates: dict[int, Gate] = {}
        self.serving: frozenset[int] = frozenset()
        """The disks of the gear. Others that happen to be awake are read only at need."""
        self.joining: frozenset[int] = frozenset()
        """The disks of a gear that is being shifted into. They take writes, but no reads yet."""
        self.leaving: set[int] = set()
        """Disks that a shift has left behind, and that have yet to be put in standby."""
        self.closing = False
        """At unmount every drive is started. Nobody need wait for a modelled one."""
        self.warnings: dict[int, str] = {}
        """Why a disk could not be stopped or started."""
        self.changed = Bell()
        self.on_wake: Callable[[int, Cause], None] = lambda number, cause: None
        self._nursery = nursery
        self._masks: dict[tuple[int, ...], Masks] = {}
        self._holds: list[int] = []
        self._motors: defaultdict[int, trio.Lock] = defaultdict(trio.Lock)
        self._power_threads = trio.CapacityLimiter(128)
        self._next_spin_up = 0.0
        self._io_counts: dict[int, IoCount | None] = {}
        self._settling: dict[int, tuple[float, float]] = {}
        """For a member that could not be quieted: its last use, and when it was flushed."""

    def note_change(self) -> None:
        self._masks = {}
        self.changed.ring()

    def serve(self, serving: frozenset[int], joining: frozenset[int] = frozenset()) -> None:
        if (serving, joining) != (self.serving, self.joining):
            self.serving, self.joining = serving, joining
            self.note_change()

    def close(self) -> None:
        for gate in self.gates.values():
            gate.close()

    def healthy(self) -> frozenset[int]:
        return frozenset(number for number, gate in self.gates.items() if gate.in_service)

    def awake(self) -> frozenset[int]:
        return frozenset(number for number, gate in self.gates.items() if gate.ready)

    def is_being_read(self) -> bool:
        """Whether users have read from any of the disks within the last moments."""
        since = self.clock.steady() - _READING_SECONDS * self.clock.speed
        return any(gate.meter.read_at > since for gate in self.gates.values())

    def is_in_use(self) -> bool:
        """Like `is_being_read`, for writes too."""
        since = self.clock.steady() - _READING_SECONDS * self.clock.speed
        return any(gate.meter.asked_at > since for gate in self.gates.values())

    def masks(self, disks: tuple[int, ...]) -> Masks:
        if (masks := self._masks.get(disks)) is not None:
            return masks
        serving = ready = asleep = 0
        for slot, number in enumerate(disks):
            gate = self.gates.get(number)
            if gate is not None and gate.ready:
                ready |= 1 << slot
                serving |= (number in self.serving and not gate.slow) << slot
            elif gate is not None and gate.in_service:
                asleep |= 1 << slot
        if len(self._masks) > _MAX_CACHED_MASKS:
            self._masks = {}
        masks = self._masks[disks] = Masks(serving, ready, asleep)
        return masks

    def wake_cost(self, number: int) -> tuple[bool, float, int]:
        """Orders sleeping disks: one already spinning up, then by energy, then by wear."""
        gate = self.gates[number]
        meter = gate.meter
        return gate.state is State.STANDBY, meter.profile.wake_joules, meter.account.spin_ups

    @contextmanager
    def hold(self, numbers: Iterable[int]) -> Iterator[None]:
        """Keeps disks from being put in standby."""
        held = list(numbers)
        self._holds += held
        try:
            yield
        finally:
            for number in held:
                self._holds.remove(number)

    def is_held(self, number: int) -> bool:
        return number in self._holds

    async def _power(self, action: Callable[[], T]) -> T:
        with trio.move_on_after(_POWER_TIMEOUT_SECONDS):
            return await trio.to_thread.run_sync(
                action, limiter=self._power_threads, abandon_on_cancel=True
            )
        raise PowerError(f"the drive did not answer for {_POWER_TIMEOUT_SECONDS:g} s")

    def _warn(self, gate: Gate, warning: str) -> None:
        if self.warnings.get(gate.number) != warning:
            log.warning("%s: %s", gate.path, warning)
        self.warnings[gate.number] = warning

    async def wait_turn(self) -> None:
        """Drives draw most as they start, so they start one after another."""
        now = self.clock.steady()
        turn = max(now, self._next_spin_up)
        self._next_spin_up = turn + self.settings.stagger
        await self.clock.sleep(turn - now)

    async def start_unknown(self, driver: Driver) -> None:
        """Starts a drive before its first use: a killed daemon may have left it stopped."""
        with suppress(PowerError):
            if not await self._power(driver.spinning):
                await self.wait_turn()
        with suppress(PowerError):
            await self._power(driver.wake)

    async def _spin_up(self, gate: Gate, cause: Cause) -> None:
        async with self._motors[gate.number]:
            if gate.state is not State.STANDBY:
                return
            instant = self.closing and gate.driver.name == "sim"
            if gate.driver.saves and not instant:
                await self.wait_turn()
            if gate.state is not State.STANDBY:
                return
            gate.enter(State.WAKING)
            gate.meter.account.spin_ups += 1
            self.on_wake(gate.number, cause)
            try:
                if not instant:
                    await self._power(gate.driver.wake)
            except PowerError as error:
                # Most drives start for a read anyway. If this one does not, the read fails it.
                self._warn(gate, f"it could not be started: {error}")
            if gate.in_service:
                gate.used_at = trio.current_time()
                gate.enter(State.ACTIVE, ready=True)

    def start_waking(self, numbers: Iterable[int], cause: Cause) -> None:
        gates = [self.gates[number] for number in sorted(numbers)]
        sleepers = [gate for gate in gates if not gate.ready]
        # Starting a drive starts every member on it.
        for gate in dict.fromkeys([*sleepers, *(o for g in sleepers for o in self.sharers(g))]):
            if gate.in_service and not gate.ready:
                self._nursery.start_soon(self._spin_up, gate, cause)

    async def wake(self, numbers: Iterable[int], cause: Cause) -> None:
        """Returns once each disk is ready, or out of service."""
        gates = [self.gates[number] for number in numbers if number in self.gates]
        if all(gate.ready for gate in gates):
            return
        with self.hold(gate.number for gate in gates):
            self.start_waking((gate.number for gate in gates), cause)
            while any(gate.in_service and not gate.ready for gate in gates):
                await self.changed.next().wait()

    def sharers(self, gate: Gate) -> list[Gate]:
        """The other members on the same drive."""
        others = (other for other in self.gates.values() if other is not gate)
        return [o for o in others if o.in_service and o.driver.drives & gate.driver.drives]

    async def rest(self, number: int) -> None:
        """Flushes a disk and puts it in standby, unless it is needed again in the meantime."""
        gate = self.gates[number]
        async with self._motors[number]:
            if not gate.ready or self.is_held(number):
                return
            if gate.driver.refusal:
                self._warn(gate, f"it is never stopped: {gate.driver.refusal}")
                return
            in_use = self.serving | self.joining
            if others := [other for other in self.sharers(gate) if other.number in in_use]:
                self._warn(gate, f"it is not stopped: {others[0].path} is awake on the same drive")
                return
            used_at, flushed_at = self._settling.get(number, (None, 0.0))
            if used_at == gate.used_at and trio.current_time() < flushed_at + _SETTLING_SECONDS:
                return
            try:
                with suppress(DiskError):
                    await self._stop(gate)
            finally:
                if gate.state is State.ACTIVE:
                    gate.enter(State.ACTIVE, ready=True)

    async def _quiet(self, gate: Gate) -> bool:
        """Returns whether the member's filesystem will leave the drive alone from now on."""
        await gate.call_shut(Lane.WRITE, lambda media: media.flush(), patience=10)
        # A member without drives of its own shares its filesystem, which must not be frozen.
        if not gate.driver.saves or not gate.driver.drives:
            return True
        if self._settling.pop(gate.number, (None,))[0] == gate.used_at:
            return True
        if await gate.call_shut(Lane.WRITE, lambda media: media.quiet(), patience=10):
            return True
        self._settling[gate.number] = gate.used_at, trio.current_time()
        return False

    async def _is_spinning(self, gate: Gate) -> bool:
        with suppress(PowerError):
            return bool(await self._power(gate.driver.spinning))
        return False

    async def _stop(self, gate: Gate) -> None:
        await gate.shut()
        is_quiet = await self._quiet(gate)
        gate.space = await gate.call_shut(Lane.READ, lambda media: media.space())
        if not is_quiet or self.is_held(gate.number):
            return
        try:
            # The last member of a drive to go stops it.
            if all(other.state is State.STANDBY for other in self.sharers(gate)):
                await self._power(gate.driver.standby)
                if self.settings.check_standby and await self._is_spinning(gate):
                    # Another drive of the same member may have stopped.
                    await self._power(gate.driver.wake)
                    raise PowerError("it took the command, and says that it still spins")
        except PowerError as error:
            self._warn(gate, f"it could not be stopped: {error}")
            return
        if gate.in_service:
            self.warnings.pop(gate.number, None)
            self._io_counts[gate.number] = gate.driver.io_count()
            gate.enter(State.STANDBY)
            gate.meter.account.joules += gate.meter.profile.standby_joules * gate.driver.saves

    async def notice_outside_wakes(self, ask_drives: bool) -> None:
        """Finds sleeping disks that something else woke. They are then put back like any other."""
        for number, gate in list(self.gates.items()):
            if gate.state is not State.STANDBY or self._motors[number].locked():
                continue
            now = gate.driver.io_count() or IoCount(0, 0)
            before, self._io_counts[number] = self._io_counts.get(number) or now, now
            if any(other.state is not State.STANDBY for other in self.sharers(gate)):
                continue
            woken, flushes = now.sectors != before.sectors, now.flushes - before.flushes
            gate.meter.account.outside_flushes += max(flushes, 0)
            if not woken and (ask_drives or (flushes and self.settings.check_standby)):
                woken = await self._is_spinning(gate)
            if woken and gate.state is State.STANDBY:
                gate.meter.account.outside_wakes += 1
                # A stopped SCSI disk counts the I/O that it fails, so start it properly.
                self.start_waking([number], Cause("another program used the drive"))
