"""What every power driver does. All its calls block, so they run on a thread."""

from dataclasses import dataclass
from typing import Protocol

from gearfs.disks.power.machine import IoCount
from gearfs.errors import GearfsError
from gearfs.text.fields import NUMBER, SECONDS, SWITCH, TEXT, choice, setting


class PowerError(GearfsError):
    """The drive was not stopped or started. The message says why, in words for the user."""


@dataclass(frozen=True)
class PowerSettings:
    power: str = setting(
        "auto",
        choice("auto", "ata", "scsi", "command", "sim", "none"),
        "How disks are stopped and started",
    )
    profile: str = setting("ultrastar-36z15", TEXT, "The drive profile that watts are modelled on")
    standby_command: str = setting("", TEXT, "For power=command: the program that stops a disk")
    wake_command: str = setting("", TEXT, "For power=command: the program that starts a disk")
    check_command: str = setting(
        "", TEXT, "For power=command: a program that exits 0 if the disk spins, and 2 if not"
    )
    command_timeout: float = setting(
        120.0, SECONDS.within(0.1, 3600), "For power=command: how long a program may run"
    )
    sim_speed: float = setting(
        1.0, NUMBER.within(0.01, 1e6), "For power=sim: how many times faster modelled time runs"
    )
    sim_clock: bool = setting(False, SWITCH, "Whether sim_speed applies under other drivers too")
    check_standby: bool = setting(True, SWITCH, "Whether a drive is asked if it really has stopped")
    stagger: float = setting(
        1.0, SECONDS.within(0, 600), "The gap between one spin-up and the next"
    )
    linger: float = setting(
        60.0, SECONDS, "How long a disk that was woken outside its gear idles before standby"
    )
    power_poll: float = setting(
        0.0, SECONDS, "How often to ask sleeping drives if something else woke them; 0 is never"
    )

    @property
    def clock_speed(self) -> float:
        return self.sim_speed if self.power == "sim" or self.sim_clock else 1.0


class Driver(Protocol):
    """Controls the drives under one member directory. It never touches the directory itself."""

    @property
    def name(self) -> str:
        """The mechanism in use, such as `ata` or `sim`."""

    @property
    def saves(self) -> bool:
        """Whether a successful `standby` may be counted as a saving."""

    @property
    def drives(self) -> frozenset[str]:
        """Kernel names, such as `sdb`. Members that share one can only sleep together."""

    @property
    def refusal(self) -> str | None:
        """Why this member will never be stopped, if that is known beforehand."""

    def standby(self) -> None:
        """Stops the drives, or raises PowerError."""

    def wake(self) -> None:
        """Returns once the drives take I/O, or raises PowerError."""

    def spinning(self) -> bool | None:
        """Asks the drives themselves. None means unknown."""

    def io_count(self) -> IoCount | None:
        """What the kernel has sent the drives. This sends them nothing."""
