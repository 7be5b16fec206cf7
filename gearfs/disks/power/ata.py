"""Stops and starts one drive with ATA commands."""

from contextlib import suppress
from dataclasses import dataclass

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.port import Port, RejectedError
from gearfs.disks.power.scsi import ScsiControl
from gearfs.disks.power.sense import Registers

_STANDBY_IMMEDIATE = 0xE0
_IDLE_IMMEDIATE = 0xE1
_CHECK_POWER_MODE = 0xE5
_FLUSH_CACHE = 0xEA

_SPINS_BY_COUNT = dict.fromkeys((0x00, 0x01, 0x40), False) | dict.fromkeys(
    (0x41, 0x80, 0x81, 0x82, 0x83, 0xFF), True
)


def _pass_through(opcode: int) -> bytes:
    """ATA PASS-THROUGH (16) of a command without data, asking for the registers back."""
    return bytes((0x85, 0x06, 0x20, *bytes(10), 0x40, opcode, 0))


@dataclass(frozen=True)
class AtaControl:
    port: Port

    def standby(self) -> None:
        # Standby flushes too, but only by the later standards; older drives lack this opcode.
        with suppress(PowerError):
            self._run(_FLUSH_CACHE, "the ATA flush command")
        self._run(_STANDBY_IMMEDIATE, "the ATA standby command")

    def wake(self) -> None:
        try:
            self._run(_IDLE_IMMEDIATE, "the ATA idle command")
            if self.spinning() is not False:
                return
        except RejectedError:
            # An ATA drive wakes for the next request anyway.
            return
        except PowerError:
            # HDIO_DRIVE_CMD may have timed out in mid spin-up. The start below will tell.
            pass
        # The kernel turns this into a read of the platter, which no drive can do in standby.
        ScsiControl(self.port).wake()

    def spinning(self) -> bool | None:
        registers = self._run(_CHECK_POWER_MODE, "the ATA power query")
        return _SPINS_BY_COUNT.get(registers.count) if registers else None

    def _run(self, opcode: int, what: str) -> Registers | None:
        try:
            sense = self.port.order(_pass_through(opcode), what).sense
            registers = sense.registers if sense else None
        except RejectedError as rejection:
            try:
                registers = self.port.drive_command(opcode)
            except RejectedError:
                raise rejection from None
            # A drive's status is never zero, but some kernels leave the block as it was sent.
            if registers.status in (0, opcode) and not registers.count:
                return None
        if registers and registers.failed:
            raise PowerError(
                f"{self.port.name} failed {what} "
                f"(status {registers.status:02X}, error {registers.error:02X})"
            )
        return registers


@dataclass(frozen=True)
class BridgeControl:
    """A USB bridge passes ATA commands, or translates SCSI ones, and does not say which."""

    ata: AtaControl
    scsi: ScsiControl

    def standby(self) -> None:
        try:
            self.ata.standby()
        except RejectedError:
            self.scsi.standby()

    def wake(self) -> None:
        # A bridge that passed the standby command may believe the drive still spins.
        self.scsi.wake()
        self.ata.wake()

    def spinning(self) -> bool | None:
        try:
            return self.ata.spinning()
        except RejectedError:
            return self.scsi.spinning()
