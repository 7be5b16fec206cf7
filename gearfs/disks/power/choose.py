"""Picks the power driver for a member. Nothing here touches the member or its drives."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gearfs.disks.power.ata import AtaControl, BridgeControl
from gearfs.disks.power.command import CommandDriver, parse_commands
from gearfs.disks.power.driver import Driver, PowerSettings
from gearfs.disks.power.hardware import Control, HardwareDriver
from gearfs.disks.power.inert import NoDriver, SimDriver
from gearfs.disks.power.machine import Drive, Machine
from gearfs.disks.power.port import Port
from gearfs.disks.power.scsi import ScsiControl
from gearfs.disks.power.survey import Survey, is_virtual, survey
from gearfs.disks.profile import Profile

_THIS_MACHINE = Machine()


@dataclass(frozen=True)
class Probe:
    drives: tuple[str, ...]
    """Kernel names of all the drives under the directory, even if it may not stop them."""
    model: str
    rotating: bool | None
    driver: str
    refusal: str | None


def _mechanism(drive: Drive, power: str) -> str:
    if power != "auto":
        return power
    # The kernel gives every SATA drive this vendor, behind a SAS adapter too.
    return "ata+scsi" if drive.on_usb else "ata" if drive.vendor == "ATA" else "scsi"


def _control(machine: Machine, drive: Drive, power: str) -> Control:
    port = Port(machine, drive.name)
    match _mechanism(drive, power):
        case "ata":
            return AtaControl(port)
        case "scsi":
            return ScsiControl(port)
    return BridgeControl(AtaControl(port), ScsiControl(port))


def _obstacle(machine: Machine, drive: Drive, power: str) -> str | None:
    if drive.name.startswith("loop"):
        return f"{drive.name} is a loop device, with no motor to stop"
    if drive.name.startswith("nvme"):
        return f"{drive.name} is an NVMe drive, with no motor to stop"
    if is_virtual(drive) and (power == "auto" or not drive.takes_scsi):
        return f"{drive.name} is a virtual disk, with no motor to stop"
    if not drive.takes_scsi:
        return f"{drive.name} takes neither ATA nor SCSI commands"
    node = machine.node(drive.name)
    if not node.exists():
        return f"{node} does not exist; a container has to be given the device"
    if not os.access(node, os.R_OK):
        return f"no privilege to open {node}; mount as root"
    if _mechanism(drive, power) == "ata" and not machine.may_pass_through():
        return f"no privilege to send ATA commands to {node}; mount as root"
    return None


def _unfit(found: Survey) -> str | None:
    if not found.drives:
        return f"it is on {found.filesystem}, under which no drive can be found"
    return found.tenant


def choose_driver(
    directory: Path,
    pool_directory: Path,
    settings: PowerSettings,
    profile: Profile,
    *,
    members: Sequence[Path] = (),
    machine: Machine = _THIS_MACHINE,
) -> Driver:
    """A drive that cannot be controlled gets a driver whose `refusal` says why.

    All paths are absolute and resolved. `members` lists the pool's member directories: without it,
    a member on another partition of the same drive counts as somebody else's filesystem.
    """
    found = survey(machine, directory, pool_directory, members)
    own = found.names if found.alone else frozenset()

    def objection() -> str | None:
        now = survey(machine, directory, pool_directory, members)
        return _unfit(now) if now.names == found.names else "its drives have changed; mount again"

    if settings.power == "sim":
        return SimDriver(own, machine, profile.wake_seconds / settings.sim_speed)
    if settings.power == "none":
        return NoDriver(own, machine)
    if settings.power == "command":
        commands = parse_commands(settings)
        if program := commands.missing_program:
            return NoDriver(own, machine, f"the program {program} is missing or not executable")
        if not commands.name_a_device:
            # What such a program stops is known only to its author.
            return CommandDriver(commands, directory, own, machine, lambda: None)
        if reason := _unfit(found):
            return NoDriver(found.names, machine, reason)
        return CommandDriver(commands, directory, found.names, machine, objection)
    obstacles = (_obstacle(machine, drive, settings.power) for drive in found.drives)
    if reason := _unfit(found) or next(filter(None, obstacles), None):
        return NoDriver(found.names, machine, reason)
    names = {
        name for drive in found.drives for name in _mechanism(drive, settings.power).split("+")
    }
    controls = tuple(_control(machine, drive, settings.power) for drive in found.drives)
    return HardwareDriver("+".join(sorted(names)), found.names, controls, machine, objection)


def probe(
    directory: Path,
    pool_directory: Path,
    settings: PowerSettings,
    profile: Profile,
    *,
    members: Sequence[Path] = (),
    machine: Machine = _THIS_MACHINE,
) -> Probe:
    """What `choose_driver` finds."""
    found = survey(machine, directory, pool_directory, members)
    driver = choose_driver(
        directory, pool_directory, settings, profile, members=members, machine=machine
    )
    models = (
        drive.model if drive.vendor in ("", "ATA") else f"{drive.vendor} {drive.model}"
        for drive in found.drives
        if drive.model
    )
    return Probe(
        drives=tuple(sorted(found.names)),
        model=", ".join(dict.fromkeys(models)),
        rotating=found.rotating,
        driver=driver.name,
        refusal=driver.refusal,
    )


def is_rotating(directory: Path, *, machine: Machine = _THIS_MACHINE) -> bool | None:
    """Whether any drive under the directory has platters. None means unknown."""
    return survey(machine, directory, directory).rotating
