"""The `ata` and `scsi` drivers: all the drives under one member stop and start together."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.machine import IoCount, Machine


class Control(Protocol):
    """The commands of one drive. Each may raise PowerError."""

    def standby(self) -> None: ...

    def wake(self) -> None: ...

    def spinning(self) -> bool | None: ...


def _ask(control: Control) -> bool | None:
    try:
        return control.spinning()
    except PowerError:
        return None


def _stop(control: Control) -> None:
    try:
        control.standby()
    except PowerError:
        # Some bridges stop the drive and report an error all the same.
        if _ask(control) is not False:
            raise


def any_spinning(answers: set[bool | None]) -> bool | None:
    """A member is asleep only when each of its drives says so."""
    return True if True in answers else False if answers == {False} else None


@dataclass(frozen=True)
class HardwareDriver:
    name: str
    drives: frozenset[str]
    controls: tuple[Control, ...]
    machine: Machine
    objection: Callable[[], str | None]
    """Looks again for a reason not to stop: swap or a mount may have come since the last look."""
    saves: bool = True
    refusal: None = None

    def standby(self) -> None:
        if reason := self.objection():
            raise PowerError(reason)
        for tried, control in enumerate(self.controls, 1):
            try:
                _stop(control)
            except PowerError:
                # The caller will go on using the member, and a stopped drive fails its I/O.
                for stopped in self.controls[:tried]:
                    with suppress(PowerError):
                        stopped.wake()
                raise

    def wake(self) -> None:
        # One at a time, which spares the power supply. A dead drive must not keep the others of a
        # mirror stopped.
        failures = []
        for control in self.controls:
            try:
                control.wake()
            except PowerError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def spinning(self) -> bool | None:
        return any_spinning({_ask(control) for control in self.controls})

    def io_count(self) -> IoCount | None:
        return self.machine.io_count(self.drives)
