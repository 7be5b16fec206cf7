"""Stops and starts one drive with START STOP UNIT."""

import time
from contextlib import suppress
from dataclasses import dataclass

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.port import Port, RejectedError
from gearfs.disks.power.sense import NOT_READY, Sense, decode_sense

_TEST_UNIT_READY = bytes(6)
_SENSE_BYTES = 252
_REQUEST_SENSE = bytes((0x03, 0, 0, 0, _SENSE_BYTES, 0))
_STOP, _START, _STANDBY = (bytes((0x1B, 0, 0, 0, how, 0)) for how in (0x00, 0x01, 0x30))

_NOT_READY_ASC, _LOW_POWER_ASC = 0x04, 0x5E
_BECOMING_READY, _NEEDS_START, _AWAITS_SPIN_UP = 0x01, 0x02, 0x11
_STANDBY_ASCQS = {0x02, 0x04, 0x09, 0x0A, 0x43, 0x45}
_IDLE_ASCQS = {0x01, 0x03, 0x05, 0x06, 0x07, 0x08, 0x41, 0x42}


def _spins(sense: Sense) -> bool | None:
    if sense.asc == _LOW_POWER_ASC and sense.ascq in _STANDBY_ASCQS | _IDLE_ASCQS:
        return sense.ascq in _IDLE_ASCQS
    if sense.asc == _NOT_READY_ASC:
        return {_BECOMING_READY: True, _NEEDS_START: False, _AWAITS_SPIN_UP: False}.get(sense.ascq)
    return None


@dataclass(frozen=True)
class ScsiControl:
    port: Port
    ready_seconds: float = 120.0
    poll_seconds: float = 0.25

    def standby(self) -> None:
        # A drive in standby wakes for any request, while a stopped one fails it. Either command
        # makes the drive write out its cache first.
        try:
            self.port.order(_STANDBY, "standby")
        except RejectedError:
            self.port.order(_STOP, "the stop command")

    def wake(self) -> None:
        deadline = time.monotonic() + self.ready_seconds
        # A drive that cannot be told anything was not stopped by us either.
        with suppress(RejectedError):
            self.port.ask(_START)
            while not (reply := self.port.ask(_TEST_UNIT_READY)).good:
                sense = reply.sense
                if sense and (sense.key, sense.asc) != (NOT_READY, _NOT_READY_ASC):
                    raise PowerError(f"{self.port.name} did not start ({reply})")
                if time.monotonic() >= deadline:
                    raise PowerError(
                        f"{self.port.name} is not ready after {self.ready_seconds:g} s ({reply})"
                    )
                time.sleep(self.poll_seconds)
                if sense and sense.ascq == _NEEDS_START:
                    self.port.ask(_START)

    def spinning(self) -> bool | None:
        reply = self.port.ask(_REQUEST_SENSE, _SENSE_BYTES)
        sense = decode_sense(reply.data) if reply.good else None
        if sense and sense.asc in (_LOW_POWER_ASC, _NOT_READY_ASC):
            return _spins(sense)
        # Not every drive owns up to being stopped until it is asked whether it is ready.
        ready = self.port.ask(_TEST_UNIT_READY)
        if ready.good:
            return True if sense else None
        return _spins(ready.sense) if ready.sense else None
