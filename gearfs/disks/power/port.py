"""The two ioctls that carry commands to a drive."""

import ctypes
import errno
import os
from dataclasses import dataclass

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.machine import Machine
from gearfs.disks.power.sense import (
    ILLEGAL_REQUEST,
    NO_SENSE,
    RECOVERED_ERROR,
    UNIT_ATTENTION,
    Registers,
    Sense,
    decode_sense,
)

SG_IO = 0x2285
HDIO_DRIVE_CMD = 0x031F

_TIMEOUT_MS = 60_000
_SENSE_BYTES = 64
_NO_DATA, _FROM_DRIVE = -1, -3
_GOOD, _CHECK_CONDITION = 0x00, 0x02
_DRIVER_SENSE = 0x08
_ATTEMPTS = 4


class RejectedError(PowerError):
    """The command does not get through this way, so the drive is as it was."""


class SgHeader(ctypes.Structure):
    """The kernel's `struct sg_io_hdr`."""

    _fields_ = (
        ("interface_id", ctypes.c_int),
        ("dxfer_direction", ctypes.c_int),
        ("cmd_len", ctypes.c_ubyte),
        ("mx_sb_len", ctypes.c_ubyte),
        ("iovec_count", ctypes.c_ushort),
        ("dxfer_len", ctypes.c_uint),
        ("dxferp", ctypes.c_void_p),
        ("cmdp", ctypes.c_void_p),
        ("sbp", ctypes.c_void_p),
        ("timeout", ctypes.c_uint),
        ("flags", ctypes.c_uint),
        ("pack_id", ctypes.c_int),
        ("usr_ptr", ctypes.c_void_p),
        ("status", ctypes.c_ubyte),
        ("masked_status", ctypes.c_ubyte),
        ("msg_status", ctypes.c_ubyte),
        ("sb_len_wr", ctypes.c_ubyte),
        ("host_status", ctypes.c_ushort),
        ("driver_status", ctypes.c_ushort),
        ("resid", ctypes.c_int),
        ("duration", ctypes.c_uint),
        ("info", ctypes.c_uint),
    )


@dataclass(frozen=True)
class Reply:
    status: int
    sense: Sense | None
    data: bytes

    @property
    def key(self) -> int | None:
        return self.sense.key if self.sense else None

    @property
    def good(self) -> bool:
        benign = self.key in (NO_SENSE, RECOVERED_ERROR)
        return self.status == _GOOD or (self.status == _CHECK_CONDITION and benign)

    def __str__(self) -> str:
        return str(self.sense or f"SCSI status {self.status:02X}")


@dataclass(frozen=True)
class Port:
    machine: Machine
    name: str

    def ask(self, cdb: bytes, reply_bytes: int = 0) -> Reply:
        """Sends a SCSI command and returns the answer, good or bad."""
        for _ in range(_ATTEMPTS):
            reply = self._send(cdb, reply_bytes)
            # A drive reports each reset or change once, in place of running the command.
            if reply.key != UNIT_ATTENTION:
                break
        return reply

    def order(self, cdb: bytes, what: str) -> Reply:
        """Sends a SCSI command that has to succeed."""
        reply = self.ask(cdb)
        if reply.key == ILLEGAL_REQUEST:
            raise RejectedError(f"{self.name} or its bridge rejects {what} ({reply})")
        if not reply.good:
            raise PowerError(f"{self.name} failed {what} ({reply})")
        return reply

    def drive_command(self, opcode: int) -> Registers:
        """The older way to send an ATA command. The kernel gives it only 10 seconds."""
        block = bytearray((opcode, 0, 0, 0))
        self._ioctl(HDIO_DRIVE_CMD, block)
        return Registers(status=block[0], error=block[1], count=block[2])

    def _send(self, cdb: bytes, reply_bytes: int) -> Reply:
        command = ctypes.create_string_buffer(cdb, len(cdb))
        sense = ctypes.create_string_buffer(_SENSE_BYTES)
        data = ctypes.create_string_buffer(reply_bytes)
        header = SgHeader(
            interface_id=ord("S"),
            dxfer_direction=_FROM_DRIVE if reply_bytes else _NO_DATA,
            cmd_len=len(cdb),
            mx_sb_len=_SENSE_BYTES,
            dxfer_len=reply_bytes,
            dxferp=ctypes.addressof(data) if reply_bytes else None,
            cmdp=ctypes.addressof(command),
            sbp=ctypes.addressof(sense),
            timeout=_TIMEOUT_MS,
        )
        self._ioctl(SG_IO, header)
        decoded = decode_sense(sense.raw[: header.sb_len_wr])
        broken = header.host_status or (header.driver_status & 0x0F) not in (0, _DRIVER_SENSE)
        # Some adapters flag a mere rejection as their own error too; its sense says more.
        if broken and not (decoded and header.status):
            raise PowerError(
                f"{self.name} did not answer (host status {header.host_status:02X}, "
                f"driver status {header.driver_status:02X})"
            )
        return Reply(header.status, decoded, data.raw[: max(0, reply_bytes - header.resid)])

    def _ioctl(self, request: int, argument: object) -> None:
        node = self.machine.node(self.name)
        try:
            # Closing a descriptor that was open for writing makes udev read, and wake, the drive.
            descriptor = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
            try:
                self.machine.ioctl(descriptor, request, argument)
            finally:
                os.close(descriptor)
        except PermissionError:
            raise RejectedError(f"no privilege to send commands to {node}; mount as root") from None
        except OSError as error:
            if error.errno in (errno.EINVAL, errno.ENOTTY, errno.EOPNOTSUPP):
                raise RejectedError(f"{self.name} takes no power commands") from None
            raise PowerError(f"cannot send a command to {node}: {error.strerror}") from None
