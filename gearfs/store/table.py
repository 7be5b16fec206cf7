"""The stripe records, and the indexes that the background jobs find their work in."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import trio

from gearfs.coding.code import Code
from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.database import Changes
from gearfs.meta.tables import Tables
from gearfs.store.stripe import Stripe, Tier, unpack_stripe
from gearfs.store.totals import Totals
from gearfs.text.units import MIB

LIVE_BUCKETS = 16
"""LOOSE buckets below this hold stripes by the sixteenths of them that are still live."""
SMALL_BYTES = 2 * MIB

_OWNER = struct.Struct("<QQ")
_MAX_CACHED = 20_000
_STEP_RECORDS = 32

Owner = tuple[int, int]
"""An inode, and one segment of its extent map."""


def size_bucket(length: int) -> int:
    """Small stripes are merged with others of their size, so no byte is copied many times."""
    return LIVE_BUCKETS + length.bit_length() // 3


def index_keys(stripe: Stripe | None) -> set[bytes]:
    if stripe is None:
        return set()
    found = {keys.two(keys.DIRTY, number, stripe.id) for number, _ in stripe.shards(stripe.dirty)}
    found.add(keys.two(keys.KIND, stripe.tier, stripe.id))
    if (stripe.length - stripe.live_bytes) * 64 >= stripe.length:
        found.add(
            keys.two(keys.LOOSE, stripe.live_bytes * LIVE_BUCKETS // stripe.length, stripe.id)
        )
    if stripe.length < SMALL_BYTES:
        found.add(keys.two(keys.LOOSE, size_bucket(stripe.length), stripe.id))
    return found


async def _pause(count: int) -> None:
    if not count % _STEP_RECORDS:
        await trio.lowlevel.cancel_shielded_checkpoint()


class StripeTable:
    """Changes wait in memory. A commit takes the live counts at its cut, and records them later,
    once the shards are written and it is known where they went."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.totals = Totals(tables.get(keys.TOTALS))
        self.pins: dict[int, int] = {}
        """Stripes that are being read or written. Their shards are not deleted."""
        self.on_death: Callable[[int], None] = lambda stripe_id: None
        self._recorded_totals = Totals(tables.get(keys.TOTALS))
        self._changed: dict[int, Stripe] = {}
        self._cache: dict[int, Stripe] = {}
        self._owner_counts: dict[int, int] = {}
        self._codes: dict[int, Code] = {}
        self._trash: dict[tuple[int, int], int | None] = {}

    def code(self, code_id: int) -> Code:
        if code_id not in self._codes:
            raw = self.tables.get(keys.one(keys.CODE, code_id))
            if raw is None:
                raise DamageError(f"code {code_id:016x} is not in the metadata; run gearfs fsck")
            self._codes[code_id] = Code.unpack(raw)
        return self._codes[code_id]

    def _recorded(self, stripe_id: int) -> Stripe | None:
        stripe = self._cache.get(stripe_id)
        if stripe is None and (raw := self.tables.get(keys.one(keys.STRIPE, stripe_id))):
            if len(self._cache) >= _MAX_CACHED:
                self._cache = {}
            stripe = self._cache[stripe_id] = unpack_stripe(stripe_id, raw, self.code)
        return stripe

    def find(self, stripe_id: int) -> Stripe | None:
        return self._changed.get(stripe_id) or self._recorded(stripe_id)

    def get(self, stripe_id: int) -> Stripe:
        if (stripe := self.find(stripe_id)) is None:
            raise DamageError(f"stripe {stripe_id:x} is not in the metadata; run gearfs fsck")
        return stripe

    def pin(self, stripe_ids: Iterable[int]) -> None:
        for stripe_id in stripe_ids:
            self.pins[stripe_id] = self.pins.get(stripe_id, 0) + 1

    def unpin(self, stripe_ids: Iterable[int]) -> None:
        for stripe_id in stripe_ids:
            if left := self.pins.pop(stripe_id) - 1:
                self.pins[stripe_id] = left

    @contextmanager
    def pinned(self, stripe_id: int) -> Iterator[None]:
        self.pin([stripe_id])
        try:
            yield
        finally:
            self.unpin([stripe_id])

    def is_recorded_on(self, stripe_id: int, number: int) -> bool:
        stripe = self._recorded(stripe_id)
        return stripe is not None and number in dict(stripe.shards(stripe.present))

    def put(self, stripe: Stripe) -> None:
        self.totals.add(self.find(stripe.id), -1)
        self.totals.add(stripe, 1)
        self._codes.setdefault(stripe.code.id, stripe.code)
        self._changed[stripe.id] = stripe
        self.tables.on_change()

    def add(self, stripe: Stripe, owners: Iterable[Owner]) -> None:
        self.put(stripe)
        packed = b"".join(_OWNER.pack(*owner) for owner in sorted(set(owners)))
        self.tables.put(keys.one(keys.OWNERS, stripe.id), packed)

    def add_live(self, stripe_id: int, change: int) -> None:
        stripe = self.get(stripe_id)
        self.totals.add_live(stripe, change)
        self._changed[stripe_id] = stripe._replace(live_bytes=stripe.live_bytes + change)

    def owners(self, stripe_id: int) -> list[Owner]:
        """Every segment that was ever written into the stripe. Some may have moved on."""
        return list(_OWNER.iter_unpack(self.tables.get(keys.one(keys.OWNERS, stripe_id)) or b""))

    def owner_count(self, stripe_id: int) -> int:
        """Jobs ask after every commit, and a stripe of tiny files has a long list of owners."""
        if stripe_id not in self._owner_counts:
            if len(self._owner_counts) >= _MAX_CACHED:
                self._owner_counts = {}
            packed = self.tables.get(keys.one(keys.OWNERS, stripe_id)) or b""
            self._owner_counts[stripe_id] = len(packed) // _OWNER.size
        return self._owner_counts[stripe_id]

    def is_owner(self, stripe_id: int, owner: Owner) -> bool:
        return _OWNER.pack(*owner) in (self.tables.get(keys.one(keys.OWNERS, stripe_id)) or b"")

    def discard(self, number: int, stripe_id: int, size: int) -> None:
        """Queues a shard that no record names for deletion."""
        self._trash[number, stripe_id] = size
        self.tables.on_change()

    def forget_trash(self, number: int, stripe_id: int) -> None:
        self._trash[number, stripe_id] = None
        self.tables.on_change()

    def indexed(self, table: bytes, number: int, start: int = 0) -> Iterator[Stripe]:
        """The stripes under one number of an index, as of the last commit, oldest first."""
        prefix = keys.one(table, number)
        for key, _ in self.tables.scan(prefix, keys.two(table, number, start), page_records=32):
            if stripe := self.find(keys.last_number(key)):
                yield stripe

    def of_tier(self, tier: Tier, start: int = 0) -> Iterator[Stripe]:
        return self.indexed(keys.KIND, tier, start)

    def everything(self, start: int = 0) -> Iterator[Stripe]:
        """Every stripe that LMDB has, or that a crash left in the journal, oldest first."""
        records = self.tables.scan(keys.STRIPE, keys.one(keys.STRIPE, start), page_records=64)
        return filter(None, (self.find(keys.last_number(key)) for key, _ in records))

    def cut(self) -> dict[int, int]:
        return {stripe_id: stripe.live_bytes for stripe_id, stripe in self._changed.items()}

    async def record(self, live: dict[int, int], batch: Changes) -> None:
        """Adds the stripes of a cut to its batch, in steps: one deletion can change them all."""
        for count, (stripe_id, live_bytes) in enumerate(live.items(), 1):
            await _pause(count)
            now = self._changed[stripe_id]
            new = now._replace(live_bytes=live_bytes) if live_bytes else None
            self._record_stripe(self._recorded(stripe_id), now, new, batch)
            self._cache.pop(stripe_id, None)
            if new is None:
                self.totals.add(now, -1)
                self.on_death(stripe_id)
            if new is None or new == now:
                del self._changed[stripe_id]
        trash, self._trash = self._trash, {}
        for count, ((number, stripe_id), size) in enumerate(trash.items(), 1):
            await _pause(count)
            key = keys.two(keys.TRASH, number, stripe_id)
            change = (size or 0) - int.from_bytes(self.tables.get(key) or b"", "little")
            self.tables.amend(batch, key, None if size is None else size.to_bytes(4, "little"))
            for totals in self.totals, self._recorded_totals:
                totals.disks[number].trash_bytes += change
        if live or trash:
            self.tables.amend(batch, keys.TOTALS, self._recorded_totals.pack())

    def _record_stripe(
        self, old: Stripe | None, now: Stripe, new: Stripe | None, batch: Changes
    ) -> None:
        amend = self.tables.amend
        self._recorded_totals.add(old, -1)
        self._recorded_totals.add(new, 1)
        old_keys, new_keys = index_keys(old), index_keys(new)
        for key in old_keys ^ new_keys:
            amend(batch, key, b"" if key in new_keys else None)
        amend(batch, keys.one(keys.STRIPE, now.id), new.pack() if new else None)
        if new is None:
            amend(batch, keys.one(keys.OWNERS, now.id), None)
        elif self.tables.get(code_key := keys.one(keys.CODE, new.code.id)) is None:
            amend(batch, code_key, new.code.pack())
        kept = dict(new.shards(new.present)) if new else {}
        for stripe in filter(None, (old, now)):
            for number, size in stripe.shards(stripe.present):
                if number not in kept:
                    self._trash[number, now.id] = size
