"""Sums over all stripes, kept up to date so that nothing has to scan for them."""

from collections import defaultdict
from typing import NamedTuple

import msgspec

from gearfs.store.stripe import Stripe, Tier


class Family(NamedTuple):
    """Stripes that lie alike."""

    tier: int
    code_id: int
    disks: tuple[int, ...]


def family_of(stripe: Stripe) -> Family:
    return Family(stripe.tier, stripe.code.id, stripe.disks)


class FamilySums(msgspec.Struct, array_like=True):
    stripes: int = 0
    length: int = 0
    live_bytes: int = 0


class DiskSums(msgspec.Struct, array_like=True):
    shards: int = 0
    stored_bytes: int = 0
    dirty_bytes: int = 0
    cold_bytes: int = 0
    staged_bytes: int = 0
    trash_bytes: int = 0


_Packed = tuple[list[tuple[Family, FamilySums]], list[tuple[int, DiskSums]]]


class Totals:
    def __init__(self, packed: bytes | None = None) -> None:
        families, disks = msgspec.msgpack.decode(packed, type=_Packed) if packed else ([], [])
        self.families = dict(families)
        self.disks = defaultdict(DiskSums, disks)
        self.live_bytes = sum(sums.live_bytes for sums in self.families.values())

    def pack(self) -> bytes:
        disks = sorted((n, sums) for n, sums in self.disks.items() if sums != DiskSums())
        return msgspec.msgpack.encode((sorted(self.families.items()), disks))

    def add(self, stripe: Stripe | None, sign: int) -> None:
        if stripe is None:
            return
        family = family_of(stripe)
        sums = self.families.setdefault(family, FamilySums())
        sums.stripes += sign
        sums.length += sign * stripe.length
        sums.live_bytes += sign * stripe.live_bytes
        self.live_bytes += sign * stripe.live_bytes
        if not sums.stripes:
            del self.families[family]
        for number, size in stripe.shards(stripe.present):
            disk = self.disks[number]
            disk.shards += sign
            disk.stored_bytes += sign * size
            disk.cold_bytes += sign * size * (stripe.tier is Tier.COLD)
            disk.staged_bytes += sign * size * (stripe.tier is Tier.STAGED)
        for number, size in stripe.shards(stripe.dirty):
            self.disks[number].dirty_bytes += sign * size

    def add_live(self, stripe: Stripe, change: int) -> None:
        self.families[family_of(stripe)].live_bytes += change
        self.live_bytes += change

    def tier(self, *tiers: Tier) -> FamilySums:
        found = [sums for family, sums in self.families.items() if family.tier in tiers]
        return FamilySums(*map(sum, zip(*map(msgspec.structs.astuple, found), strict=True)))
