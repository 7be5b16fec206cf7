"""A stripe's record: its code, its disks, and which of its shards exist."""

import enum
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gearfs.coding.code import Code, slots_of
from gearfs.store.geometry import Geometry, geometry_of

EPOCH_SHIFT = 32
"""A stripe's id begins with the epoch of the session that made it."""

_RECORD = struct.Struct("<BHIIIQQQ")


class Tier(enum.IntEnum):
    HOT = 1
    """At home, in the layout's own code."""
    COLD = 2
    """In a dense code, on disks that may sleep."""
    STAGED = 3
    """On disks that were awake when its home was not. It moves home later."""
    WAITING = 4
    """Cold, but in a narrow code, until its large files have others to share parity with."""


COLD_TIERS = Tier.COLD, Tier.WAITING


class Stripe(NamedTuple):
    id: int
    tier: Tier
    code: Code
    start: int
    chunk_bytes: int
    length: int
    disks: tuple[int, ...]
    """The disk in each slot. It is empty until the stripe is placed."""
    present: int = 0
    """The slots whose shards are durable. A wanted slot that is not present is dirty."""
    live_bytes: int = 0
    made_at: int = 0

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.code, self.start, self.chunk_bytes, self.length)

    @property
    def dirty(self) -> int:
        return self.geometry.wanted & ~self.present if self.disks else 0

    def shards(self, slots: int) -> Iterator[tuple[int, int]]:
        """The (disk, bytes on it) of each of `slots`."""
        geometry = self.geometry
        return ((self.disks[slot], geometry.disk_bytes(slot)) for slot in slots_of(slots))

    def pack(self) -> bytes:
        sizes = self.chunk_bytes, self.length, self.live_bytes
        head = _RECORD.pack(self.tier, self.start, *sizes, self.made_at, self.code.id, self.present)
        return head + struct.pack(f"<{len(self.disks)}H", *self.disks)


def unpack_stripe(stripe_id: int, raw: bytes, code_of: Callable[[int], Code]) -> Stripe:
    tier, start, chunk_bytes, length, live, made_at, code_id, present = _RECORD.unpack_from(raw)
    code = code_of(code_id)
    disks = struct.unpack_from(f"<{code.slots}H", raw, _RECORD.size)
    return Stripe(
        stripe_id, Tier(tier), code, start, chunk_bytes, length, disks, present, live, made_at
    )
