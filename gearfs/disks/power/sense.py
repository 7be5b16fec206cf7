"""Decodes SCSI sense data, and the ATA registers that a pass-through command returns in it."""

from dataclasses import dataclass

NO_SENSE = 0x0
RECOVERED_ERROR = 0x1
NOT_READY = 0x2
ILLEGAL_REQUEST = 0x5
UNIT_ATTENTION = 0x6
ABORTED_COMMAND = 0xB

_KEY_NAMES = {
    NO_SENSE: "no sense",
    RECOVERED_ERROR: "recovered error",
    NOT_READY: "not ready",
    0x3: "medium error",
    0x4: "hardware error",
    ILLEGAL_REQUEST: "illegal request",
    UNIT_ATTENTION: "unit attention",
    0x7: "data protect",
    ABORTED_COMMAND: "aborted command",
}
_ATA_INFORMATION = (0x00, 0x1D)
_ATA_DESCRIPTOR = 0x09
_ATA_ERROR_OR_FAULT = 0x21


@dataclass(frozen=True)
class Registers:
    status: int
    error: int
    count: int

    @property
    def failed(self) -> bool:
        return bool(self.status & _ATA_ERROR_OR_FAULT)


@dataclass(frozen=True)
class Sense:
    key: int
    asc: int
    ascq: int
    registers: Registers | None = None

    def __str__(self) -> str:
        name = _KEY_NAMES.get(self.key, "error")
        return f"{name}, sense {self.key:02X}/{self.asc:02X}/{self.ascq:02X}"


def _from_descriptors(raw: bytes) -> Sense:
    rest = raw[8 : 8 + raw[7]] if len(raw) > 8 else b""
    while len(rest) >= 2 and rest[0] != _ATA_DESCRIPTOR:
        rest = rest[2 + rest[1] :]
    registers = Registers(rest[13], rest[3], rest[5]) if len(rest) >= 14 else None
    return Sense(raw[1] & 0x0F, raw[2], raw[3], registers)


def _from_fixed(raw: bytes) -> Sense:
    asc, ascq = raw[12:14] if len(raw) >= 14 else (0, 0)
    # Under any other code these bytes hold something else, such as a block address. A drive that
    # answers sets a bit of its status, so a zero there means that nobody filled them in.
    filled = (asc, ascq) == _ATA_INFORMATION and raw[4]
    return Sense(raw[2] & 0x0F, asc, ascq, Registers(raw[4], raw[3], raw[6]) if filled else None)


def decode_sense(raw: bytes) -> Sense | None:
    """Reads either format. None means that the reply is empty, cut short or in neither."""
    if len(raw) < 4:
        return None
    match raw[0] & 0x7F:
        case 0x72 | 0x73:
            return _from_descriptors(raw)
        case 0x70 | 0x71:
            return _from_fixed(raw)
    return None
