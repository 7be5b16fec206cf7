"""The trio task that shifts gears, and puts disks in standby."""

import logging
import math
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from gearfs.disks.array import Array, Cause
from gearfs.disks.clock import Bell
from gearfs.disks.gate import Gate
from gearfs.errors import GearfsError, InputError
from gearfs.gears.governor import Governor
from gearfs.gears.ledger import Ledger, Shift
from gearfs.gears.observation import Load, Observation
from gearfs.gears.parking import is_felt
from gearfs.store.store import Store

log = logging.getLogger(__name__)

_RETRY_STOP_SECONDS = 600.0
# A downshift waits this long for work in flight on the disks that it leaves. A long job keeps them.
_DRAIN_SECONDS = 5.0
_MIN_TICK_SECONDS = 0.005


class Steps(NamedTuple):
    """What a shift needs from the layers above."""

    sync: Callable[[frozenset[int]], Awaitable[None]]
    """Brings woken disks up to date, as far as the settings ask."""
    commit: Callable[[], Awaitable[None]]
    before_rest: Callable[[int], Awaitable[None]]
    """Saves what would wake the disk again in a moment."""
    gears_changed: Callable[[], None]
    save: Callable[[], None]


class Shifter:
    def __init__(self, store: Store, governor: Governor, ledger: Ledger, steps: Steps) -> None:
        self.governor = governor
        self.ledger = ledger
        self.gear = self.wanted = ledger.gear = min(ledger.gear, store.shape.top_gear)
        self.rotation_seconds = math.inf
        """How long each write group stays active."""
        self.running = False
        self._store = store
        self._array: Array = store.array
        self._steps = steps
        self._reason = ""
        self._forced = False
        self._turn = 0
        self._gears: tuple[object, list[frozenset[int]]] = None, []
        self._shifting = False
        self._asked = Bell()
        self._settled = Bell()
        self._resting: set[int] = set()
        self._retry_at: dict[int, float] = {}

    def gears(self) -> list[frozenset[int]]:
        # The monitor asks every second, and an idle daemon should cost next to nothing.
        inputs = self._store.shape, self._array.healthy(), self._turn
        if inputs != self._gears[0]:
            self._gears = inputs, inputs[0].gears(*inputs[1:])
        return self._gears[1]

    def _serving(self, gear: int) -> frozenset[int]:
        shape, gears = self._store.shape, self.gears()
        flash = frozenset(shape.hot + shape.buffers) & self._array.healthy()
        return gears[min(gear, len(gears) - 1)] | flash

    def hold(self, gear: int | None, force: bool = False) -> str | None:
        """Holds a gear, or with None returns control to the monitor. Returns any warning."""
        top, warning = self._store.shape.top_gear, None
        if gear is not None:
            if not 0 <= gear <= top:
                raise InputError(f"there is no gear {gear}; choose 0 (park) to {top}, or auto")
            refusal = self.governor.refusal(min(self.gear, top), gear)
            if refusal and not force:
                raise GearfsError(f"{refusal}; use --force to shift anyway")
            warning = self.governor.overload_warning(gear)
            self.ledger.gear = gear
            self._request(gear, "held by hand", force)
        self.ledger.mode = "auto" if gear is None else "manual"
        self._steps.save()
        return warning

    def _request(self, gear: int, reason: str, force: bool = False) -> None:
        self.wanted, self._reason, self._forced = gear, reason, force
        self._shifting = self.running
        if not self.running:
            self.gear = gear
        self._asked.ring()

    async def wait(self) -> None:
        """Returns once the wanted gear serves, and the disks outside it are in standby."""
        while self._shifting:
            await self._settled.next().wait()

    def start(self, nursery: trio.Nursery) -> None:
        self.running = self._shifting = True
        self._rotate(self._array.clock.now())
        self._array.leaving = set(self._array.healthy() - self._serving(self.gear))
        self._array.serve(self._serving(self.gear))
        nursery.start_soon(self._drive)
        nursery.start_soon(self._monitor, nursery)

    def _is_due(self) -> bool:
        self.wanted = min(self.wanted, self._store.shape.top_gear)
        changed = self._serving(self.wanted) != self._array.serving
        return self._shifting or changed or self.wanted != self.gear

    async def _drive(self) -> None:
        while True:
            if not self._is_due():
                await self._asked.next().wait()
                continue
            self._shifting = True
            # A new request cuts a shift short. The old gear has been serving all along.
            async with trio.open_nursery() as nursery:
                target = self.wanted
                nursery.start_soon(self._shift, target, nursery.cancel_scope)
                while self.wanted == target:
                    await self._asked.next().wait()
                nursery.cancel_scope.cancel()

    async def _shift(self, gear: int, scope: trio.CancelScope) -> None:
        array, buffers = self._array, frozenset(self._store.shape.buffers)
        turn, target = self._turn, self._serving(gear)
        joining = target - array.serving - buffers
        array.leaving -= joining
        array.serve(array.serving, joining)
        await array.wake(joining, Cause(f"a shift to gear {gear}"))
        if gear > self.gear:
            await self._steps.sync(joining)
        if not gear:
            # A commit after parking would wake the disks again.
            await self._steps.commit()
        self.try_again()
        array.leaving |= array.awake() - target
        self._store.writer.turn = turn
        array.serve(target)
        self._steps.gears_changed()
        with trio.CancelScope(shield=True):
            await self._stop_leavers()
        if gear != self.gear:
            self.ledger.add_shift(Shift(array.clock.now(), self.gear, gear, self._reason))
            log.info("shifted from gear %d to %d: %s", self.gear, gear, self._reason)
            self.gear = gear
            if gear == self.wanted:
                self.ledger.gear = gear
            self._steps.save()
        self._shifting = gear != self.wanted
        self._settled.ring()
        scope.cancel()

    async def _stop_leavers(self) -> None:
        deadline = trio.current_time() + _DRAIN_SECONDS
        while leavers := [gate for gate in self._array.gates.values() if self._is_leaver(gate)]:
            async with trio.open_nursery() as nursery:
                for gate in leavers:
                    nursery.start_soon(self._rest, gate.number)
            if trio.current_time() > deadline:
                return
            await trio.sleep(0.01)

    def _may_stop(self, gate: Gate) -> bool:
        array, number = self._array, gate.number
        if not gate.ready or number in array.joining:
            return False
        if number in self._store.shape.buffers:
            if self._store.table.totals.disks[number].staged_bytes:
                return False
        elif number in array.serving:
            return False
        if trio.current_time() < self._retry_at.get(number, 0):
            return False
        return self._forced or self.governor.may_rest(number)

    def _is_leaver(self, gate: Gate) -> bool:
        if gate.number not in self._array.leaving:
            return False
        # A film that plays from a cold disk must not be cut off by the monitor.
        in_use = self.ledger.mode == "auto" and not self._has_lingered(gate, gate.needed_at)
        if in_use or not self._may_stop(gate):
            if gate.number not in self._resting:
                self._array.leaving.discard(gate.number)
            return gate.number in self._resting
        return True

    def _has_lingered(self, gate: Gate, since: float) -> bool:
        array, is_parked = self._array, not self.gear and self.ledger.mode == "auto"
        seconds = array.settings.linger * (self.governor.patience(gate.number) if is_parked else 1)
        return (trio.current_time() - since) * array.clock.speed >= seconds

    async def _rest(self, number: int) -> None:
        if number in self._resting or self._array.is_held(number):
            return
        self._resting.add(number)
        try:
            with trio.CancelScope(shield=True):
                await self._steps.before_rest(number)
                if (gate := self._array.gates.get(number)) and self._may_stop(gate):
                    await self._array.rest(number)
        finally:
            self._resting.discard(number)
        if number in self._array.warnings:
            self._retry_at[number] = trio.current_time() + _RETRY_STOP_SECONDS
        if not self._array.is_held(number):
            self._array.leaving.discard(number)
            self._array.note_change()

    def return_to_gear(self) -> None:
        """Has the disks that a finished job woke go back to standby without lingering."""
        if self.running:
            self._array.leaving |= self._array.awake() - self._array.serving - self._array.joining

    def try_again(self) -> None:
        """Forgets which disks would not stop. Another gear or new settings may cure that."""
        self._retry_at = {}

    async def _monitor(self, nursery: trio.Nursery) -> None:
        array, clock = self._array, self._array.clock
        last = polled = clock.steady()
        while True:
            await trio.sleep(max(_MIN_TICK_SECONDS, min(1.0, 1 / clock.speed)))
            now = clock.steady()
            self._observe(now - last)
            last = now
            if self._is_due():
                self._asked.ring()
            for gate in array.gates.values():
                idle = self._may_stop(gate) and self._has_lingered(gate, gate.used_at)
                if idle or self._is_leaver(gate):
                    nursery.start_soon(self._rest, gate.number)
            poll = 0 < array.settings.power_poll <= now - polled
            polled = now if poll else polled
            await array.notice_outside_wakes(ask_drives=poll)

    def _observe(self, seconds: float) -> None:
        array, shape, now = self._array, self._store.shape, self._array.clock.now()
        loads, owed = {}, {}
        for number, gate in array.gates.items():
            gate.meter.accrue(gate.state, gate.driver.saves)
            was_read, load = gate.meter.was_read, Load(*gate.meter.take_load())
            if load.requests and is_felt(shape, number, load, was_read, seconds):
                loads[number] = load
            if dirty := self._store.table.totals.disks[number].dirty_bytes:
                owed[number] = gate.meter.profile.service_seconds(dirty, sequential=True)
        gears = self.gears() if owed else ()
        sync_seconds = [max((owed.get(n, 0.0) for n in gear), default=0.0) for gear in gears]
        offset = time.localtime(now).tm_gmtoff
        tick = Observation(now, seconds, self.gear, loads, sync_seconds, offset, self._shifting)
        decision = self.governor.observe(tick)
        if decision and self.ledger.mode == "auto":
            self._request(decision.gear, decision.reason)
        self._rotate(now)

    def _rotate(self, now: float) -> None:
        if self._store.shape.layout.write_groups:
            self._turn = int(now // self.rotation_seconds)
