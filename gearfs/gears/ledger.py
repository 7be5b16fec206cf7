"""What a pool remembers of its gears and energy. It is kept in the pool directory, so keeping it
wakes no disk."""

from typing import Any, Literal

import msgspec

from gearfs.disks.meter import Account

MAX_HISTORY = 200


class Shift(msgspec.Struct):
    time: float
    from_gear: int
    to_gear: int
    reason: str


class Wake(msgspec.Struct):
    time: float
    disk: int
    cause: str
    file: str | None = None
    process: str | None = None
    pid: int | None = None


class Ledger(msgspec.Struct):
    format: Literal[1] = 1
    gear: int = 1
    mode: Literal["auto", "manual"] = "auto"
    accounts: dict[int, Account] = {}
    shifts: list[Shift] = []
    wakes: list[Wake] = []
    governor: dict[str, Any] = {}

    def add_shift(self, shift: Shift) -> None:
        self.shifts = [*self.shifts, shift][-MAX_HISTORY:]

    def add_wake(self, wake: Wake) -> None:
        self.wakes = [*self.wakes, wake][-MAX_HISTORY:]


def parse_ledger(raw: bytes | None) -> Ledger | None:
    try:
        return msgspec.json.decode(raw or b"", type=Ledger)
    except (msgspec.DecodeError, UnicodeError):
        return None
