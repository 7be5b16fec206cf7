"""The drivers that send nothing to a drive: `sim`, `none`, and a refusal."""

import time
from dataclasses import dataclass

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.machine import IoCount, Machine


@dataclass
class SimDriver:
    """A modelled drive. Like a real one, it starts out spinning, and then a wake costs nothing."""

    drives: frozenset[str]
    machine: Machine
    wake_seconds: float
    stopped: bool = False
    name: str = "sim"
    saves: bool = True
    refusal: None = None

    def standby(self) -> None:
        self.stopped = True

    def wake(self) -> None:
        if self.stopped:
            time.sleep(self.wake_seconds)
        self.stopped = False

    def spinning(self) -> bool:
        return not self.stopped

    def io_count(self) -> IoCount | None:
        return self.machine.io_count(self.drives)


@dataclass(frozen=True)
class NoDriver:
    """Leaves the drives alone: by the user's choice, or else for the reason in `refusal`."""

    drives: frozenset[str]
    machine: Machine
    refusal: str | None = None
    name: str = "none"
    saves: bool = False

    def standby(self) -> None:
        if self.refusal:
            raise PowerError(self.refusal)

    def wake(self) -> None:
        """Nothing was stopped."""

    def spinning(self) -> None:
        """Unknown: a timer of the drive's own may have stopped it."""

    def io_count(self) -> IoCount | None:
        return self.machine.io_count(self.drives)
