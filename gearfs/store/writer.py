"""Writes new stripes, and holds each in memory until its shards are durable."""

import time
from collections.abc import Callable, Iterable, Mapping

import trio

from gearfs.coding.code import slots_of
from gearfs.disks.array import Array, Cause
from gearfs.disks.clock import Bell
from gearfs.disks.gate import DiskError, DiskFullError, Request
from gearfs.store.outbox import Outbox, Parcel
from gearfs.store.payload import Payload
from gearfs.store.placement import Conditions, Placement, place_new
from gearfs.store.shard import ChunkSource, encode, shard_name
from gearfs.store.space import Space
from gearfs.store.stripe import EPOCH_SHIFT, Stripe, Tier
from gearfs.store.table import Owner, StripeTable
from gearfs.text.units import KIB

Place = Callable[[Conditions, int, int], Placement | None]
"""Chooses a placement, given the conditions, the stripe's id and its length."""

# A multiple of the usual codes' periods, so that the same writes are laid out alike in every run.
_ID_STEP = 60480
_SMALL_FILE_BYTES = 256 * KIB
_USER_WRITE = Cause("a write", user=True)


class Writer:
    def __init__(
        self, pool_id: bytes, array: Array, table: StripeTable, space: Space, nursery: trio.Nursery
    ) -> None:
        self.next_id = 0
        self.turn = 0
        """Which write group is active."""
        self.buffer_tolerance: int | None = None
        self.unwritten: dict[int, Payload] = {}
        self.unwritten_bytes = 0
        self.stuck: dict[int, DiskError] = {}
        """Sealed stripes that no disks would take. Each commit tries them again."""
        self.abandoned = False
        """Whether a write was cancelled, and may have left a shard that nothing names."""
        self.progress = Bell()
        self._pool_id = pool_id
        self._array = array
        self._table = table
        self._space = space
        self._nursery = nursery
        self._outboxes: dict[int, Outbox] = {}

    def conditions(self) -> Conditions:
        array, space = self._array, self._space
        return Conditions(
            healthy=array.healthy(),
            awake=array.awake(),
            serving=array.serving,
            room=space.room(to_the_floor=True),
            potential=space.potential(),
            reserve={n: space.soft_reserve(n) + space.working_bytes // 2 for n in array.gates},
            hot_margin=space.hot_margin(),
            shard_bytes=space.shard_bytes,
            staged={n: sums.staged_bytes for n, sums in self._table.totals.disks.items()},
            turn=self.turn,
            buffer_tolerance=self.buffer_tolerance,
        )

    def begin_session(self, epoch: int, token: int) -> None:
        """Ids are never reused, so a shard that a crash left behind cannot pass for a new one. Two
        histories may share an epoch, so each counts from a place of its own."""
        place = token % (1 << EPOCH_SHIFT - 1) // _ID_STEP * _ID_STEP
        self.next_id = (epoch << EPOCH_SHIFT) + place

    def take_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def seal(self, stripe_id: int, payload: Payload, owners: Iterable[Owner], cause: Cause) -> None:
        """Takes users' bytes, all of them live, and starts writing them."""
        length, layout = payload.length, self._space.shape.layout
        unplaced = Stripe(stripe_id, Tier.HOT, layout.code, 0, layout.recipe.chunk, length, ())
        self._table.add(unplaced._replace(live_bytes=length), owners)
        self.unwritten[stripe_id] = payload
        self.unwritten_bytes += length
        self._nursery.start_soon(self._write_sealed, stripe_id, cause)

    def _place_new(self, conditions: Conditions, stripe_id: int, length: int) -> Placement | None:
        return place_new(self._space.shape, conditions, stripe_id, length)

    def fits(self, length: int) -> bool:
        length = min(length, self._space.hot_stripe_bytes)
        return self._place_new(self.conditions(), self.next_id, length) is not None

    async def _write_sealed(self, stripe_id: int, cause: Cause) -> None:
        payload = self.unwritten[stripe_id]
        try:
            stripe = await self.write(stripe_id, payload, self._place_new, cause)
        except DiskError as error:
            self.stuck[stripe_id] = error
        else:
            self._table.put(stripe._replace(live_bytes=self._table.get(stripe_id).live_bytes))
            self._release(stripe_id)
        self.progress.ring()

    def _release(self, stripe_id: int) -> None:
        self.unwritten_bytes -= self.unwritten.pop(stripe_id).length

    async def settle(self, live: Mapping[int, int]) -> None:
        """Returns once every stripe of a commit is durable, or raises why one cannot be."""
        for stripe_id in self.stuck.keys() & live.keys():
            del self.stuck[stripe_id]
            if live[stripe_id]:
                self._nursery.start_soon(self._write_sealed, stripe_id, _USER_WRITE)
            else:
                self._release(stripe_id)
        while waiting := self.unwritten.keys() & live.keys():
            if waiting <= self.stuck.keys():
                raise self.stuck[min(waiting)]
            await self.progress.next().wait()

    async def write(self, stripe_id: int, payload: Payload, place: Place, cause: Cause) -> Stripe:
        """Makes a stripe durable with its full tolerance. If a disk fails, it is placed anew."""
        touched: dict[int, int] = {}
        self._table.pin([stripe_id])
        try:
            for _ in range(2 * len(self._array.gates) + 1):
                placement = place(self.conditions(), stripe_id, payload.length)
                if placement is None:
                    break
                stripe = await self._write_placed(stripe_id, payload, placement, cause)
                touched |= stripe.shards(stripe.present)
                if not stripe.dirty & placement.needed:
                    for number, _ in stripe.shards(stripe.present):
                        del touched[number]
                    return stripe
        finally:
            self._table.unpin([stripe_id])
            for number, size in touched.items():
                self._table.discard(number, stripe_id, size)
        if self._array.healthy():
            raise DiskFullError("the disks have no room for a stripe")
        raise DiskError("no disk is in service")

    async def _write_placed(
        self, stripe_id: int, payload: Payload, placement: Placement, cause: Cause
    ) -> Stripe:
        tier, code, start, chunk_bytes, disks, needed = placement
        stripe = Stripe(stripe_id, tier, code, start, chunk_bytes, payload.length, disks)
        array, wanted = self._array, stripe.geometry.wanted
        writing = array.serving | array.joining
        slots = [s for s in slots_of(wanted) if needed >> s & 1 or disks[s] in writing]
        with (
            array.hold(disks[slot] for slot in slots),
            self._space.claim(dict(stripe.shards(wanted))) as claim,
        ):
            await array.wake((disks[slot] for slot in slots_of(needed & wanted)), cause)
            present = await self.write_shards(
                stripe,
                {slot: disks[slot] for slot in slots},
                lambda chunk, low, size: payload.view(chunk * chunk_bytes + low, size),
                cause,
                claim,
            )
        return stripe._replace(present=present, made_at=int(time.time()))

    def _outbox(self, number: int) -> Outbox:
        gate = self._array.gates[number]
        if number not in self._outboxes or not self._outboxes[number].serves(gate):
            self._outboxes[number] = Outbox(gate)
        return self._outboxes[number]

    async def write_shards(
        self,
        stripe: Stripe,
        targets: Mapping[int, int],
        chunk: ChunkSource,
        cause: Cause,
        claim: dict[int, int],
    ) -> int:
        """Writes each slot to its target disk, all at once. Returns the slots that are durable."""
        written = 0
        # The mount's own page cache holds what was streamed, but no page that was written in part,
        # as a small file's last one is. Small stripes are soon merged.
        files = self._table.owner_count(stripe.id) if stripe.id in self.unwritten else 0
        keep_cached = stripe.length < max(self._space.shard_bytes, files * _SMALL_FILE_BYTES)
        gently = not cause.user and self._array.is_being_read()

        async def write_one(slot: int, number: int) -> None:
            nonlocal written
            slices, size = (
                encode(self._pool_id, stripe, slot, chunk),
                stripe.geometry.shard_bytes[slot],
            )
            parcel = Parcel(
                stripe.id, slices, bool(stripe.present >> slot & 1), keep_cached, gently
            )
            request = Request(shard_name(stripe.id), 0, size, cause.user)
            try:
                if await self._outbox(number).deliver(parcel, request):
                    written |= 1 << slot
                    claim.pop(number, None)
            except trio.Cancelled:
                self.abandoned = True
                raise

        async with trio.open_nursery() as nursery:
            for slot, number in targets.items():
                nursery.start_soon(write_one, slot, number)
        return written
