"""Reads a stripe's bytes: from replicas if they are at hand, else rebuilt, else after a wake."""

import errno
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence, Set
from contextlib import ExitStack, suppress

import trio

from gearfs.coding.code import mask_of, slots_of
from gearfs.coding.field import Bytes
from gearfs.coding.planner import smallest_wake
from gearfs.disks.array import Array, Cause
from gearfs.disks.gate import DiskError, Gate, Lane, Request
from gearfs.disks.media import Media
from gearfs.disks.quarantine import read_anywhere
from gearfs.errors import GearfsError
from gearfs.store.geometry import BLOCK_BYTES, Geometry
from gearfs.store.pieces import Fetch, Piece, cut
from gearfs.store.shard import salt, shard_name, unframe
from gearfs.store.stripe import EPOCH_SHIFT, Stripe, Tier
from gearfs.store.table import StripeTable

# A disk that takes longer is read around, if the code allows, until it answers a probe.
_PATIENCE_SECONDS = 2.0
_BACKGROUND_PIECE_BYTES = 4 * BLOCK_BYTES
_SLICE_BYTES_A_DISK = 8 * BLOCK_BYTES
_IDLE_SLICE_BYTES_A_DISK = 32 * BLOCK_BYTES
_BRIDGED_BYTES = 12 * BLOCK_BYTES


class UnreadableError(GearfsError):
    """Too few sound symbols are left to yield the bytes."""

    def __init__(self, stripe_id: int) -> None:
        super().__init__(f"stripe {stripe_id:x} has too few sound shards left")
        self.stripe_id = stripe_id


def _read_all(media: Media, name: str, fetches: list[Fetch], ahead: int) -> list[Bytes | OSError]:
    results: list[Bytes | OSError] = []
    for fetch in fetches:
        try:
            results.append(read_anywhere(media, name, fetch.offset, fetch.size))
        except OSError as error:
            results.append(error)
    if ahead:
        with suppress(OSError):
            media.advise(name, fetches[-1].offset + fetches[-1].size, ahead, wanted=True)
    return results


def _bridged(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Joins ranges across the gaps that a drive reads through faster than it skips them."""
    joined: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if joined and low - joined[-1][1] <= _BRIDGED_BYTES:
            low, high = joined[-1][0], max(high, joined.pop()[1])
        joined.append((low, high))
    return joined


class Reader:
    def __init__(self, pool_id: bytes, array: Array, table: StripeTable) -> None:
        self.on_damage: Callable[[Stripe, int], None] = lambda stripe, slot: None
        self.doubtful = range(0)
        """The stripes whose Reed-Solomon parity may be wrong, and so is not used."""
        self.sound_epochs = frozenset[int]()
        """The sessions whose stripes are excepted from that."""
        self._pool_id = pool_id
        self._array = array
        self._table = table
        self._slicing = trio.Lock()

    def geometry(self, stripe: Stripe) -> Geometry:
        geometry = stripe.geometry
        if stripe.id not in self.doubtful or stripe.id >> EPOCH_SHIFT in self.sound_epochs:
            return geometry
        # The parities of a lone chunk are usually plain copies of it.
        factors = (
            f for each in geometry.code.symbols for c, f in each.terms if c < geometry.chunks
        )
        return geometry.without_products if geometry.chunks > 1 or max(factors) > 1 else geometry

    async def read(
        self, stripe: Stripe, ranges: Sequence[tuple[int, int]], cause: Cause
    ) -> list[list[Bytes]]:
        """The parts of each (offset, length). It yields to no other task if all is cached."""
        step = stripe.chunk_bytes if cause.user else _BACKGROUND_PIECE_BYTES
        groups = [cut(*each, stripe.chunk_bytes, step) for each in ranges]
        pieces = [piece for group in groups for piece in group]
        if not cause.user:
            await self._in_slices(stripe, pieces, cause)
        elif left := self._from_cache(stripe, pieces, cause):
            await self._from_disks(stripe, left, cause)
        return [[part for piece in group for part in piece.parts] for group in groups]

    async def _in_slices(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> None:
        """Checking and decoding a whole stripe at once would hold up users' requests.

        A slice runs across the stripe, so that all its disks read together.
        """
        sleepers, width = self._sleepers(stripe, pieces) or (), len(stripe.disks)
        pieces = sorted(pieces, key=lambda p: (p.chunk // width, p.low // _BACKGROUND_PIECE_BYTES))
        with self._array.hold(sleepers):
            await self._array.wake(sleepers, cause)
            if not self._array.is_being_read():
                await self._advise(stripe, pieces, wanted=True)
            # One stripe after another, so that the first is written while the next is read.
            async with self._slicing:
                await self._slice_by_slice(self._table.find(stripe.id) or stripe, pieces, cause)

    async def _slice_by_slice(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> None:
        first, asked = 0, Counter[int]()
        most = _SLICE_BYTES_A_DISK if self._array.is_being_read() else _IDLE_SLICE_BYTES_A_DISK
        for end, piece in enumerate(pieces, 1):
            piece.plan(self.geometry(stripe), stripe.present, self._array.masks(stripe.disks))
            for fetch in piece.fetches:
                asked[fetch.slot] += fetch.size
            if end == len(pieces) or max(asked.values(), default=0) >= most:
                await self._from_disks(stripe, pieces[first:end], cause)
                stripe, first, asked = self._table.find(stripe.id) or stripe, end, Counter()

    def _from_cache(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> list[Piece]:
        """Plans the pieces, reads what needs no waiting, and returns the unfinished ones."""
        geometry, name, gates = self.geometry(stripe), shard_name(stripe.id), self._array.gates
        masks, left = self._array.masks(stripe.disks), []
        for piece in pieces:
            piece.plan(geometry, stripe.present, masks)
            for fetch in piece.fetches if cause.user else ():
                gate = gates[stripe.disks[fetch.slot]]
                if stripe.tier is not Tier.HOT:
                    gate.needed_at = trio.current_time()
                if (raw := gate.read_cached(name, fetch.offset, fetch.size)) is not None:
                    self._check(stripe, fetch, raw)
            if not piece.assemble():
                left.append(piece)
        return left

    def _check(self, stripe: Stripe, fetch: Fetch, raw: Bytes) -> None:
        if len(raw) == fetch.size:
            seed = salt(self._pool_id, stripe, fetch.slot)
            fetch.blocks = unframe(raw, seed, fetch.offset)
        if fetch.blocks is None:
            fetch.failed = True
            self.on_damage(stripe, fetch.slot)

    async def _from_disks(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> None:
        with ExitStack() as holds:
            while pieces:
                if planned := [piece for piece in pieces if piece.fetches]:
                    await self._fetch(stripe, planned, cause)
                elif (sleepers := self._sleepers(stripe, pieces)) is not None:
                    holds.enter_context(self._array.hold(sleepers))
                    await self._array.wake(sleepers, cause)
                else:
                    return await self._block_by_block(stripe, pieces, cause)
                pieces = [p for p in pieces if not p.assemble()]
                for piece in pieces:
                    piece.bad |= sum({1 << fetch.slot for fetch in piece.fetches if fetch.failed})
                stripe = self._table.find(stripe.id) or stripe
                pieces = self._from_cache(stripe, pieces, cause)
        return None

    async def _block_by_block(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> None:
        """Shards that are damaged in different blocks may still yield each block."""
        chunk_bytes = stripe.chunk_bytes
        for piece in pieces:
            offset, length = piece.chunk * chunk_bytes + piece.low, piece.high - piece.low
            blocks = cut(offset, length, chunk_bytes, BLOCK_BYTES)
            if (len(blocks) == 1 or not piece.bad) and self._sleepers(stripe, [piece]) is None:
                raise UnreadableError(stripe.id)
            await self._from_disks(stripe, self._from_cache(stripe, blocks, cause), cause)
            piece.parts = [part for block in blocks for part in block.parts]

    def _sleepers(self, stripe: Stripe, pieces: list[Piece]) -> list[int] | None:
        """The fewest disks to wake for the pieces, or None if waking cannot yield one of them."""
        geometry, masks = self.geometry(stripe), self._array.masks(stripe.disks)
        order = sorted(slots_of(masks.asleep), key=lambda s: self._array.wake_cost(stripe.disks[s]))
        alike: dict[tuple[int, int], set[int]] = {}
        for piece in pieces:
            lap, within = divmod(piece.chunk, geometry.code.chunks)
            alike.setdefault((stripe.present & ~piece.bad, geometry.filled(lap)), set()).add(within)
        woken = 0
        for (usable, filled), chunks in alike.items():
            asleep = tuple(slot for slot in order if (usable & ~woken) >> slot & 1)
            at_hand = (masks.ready | woken) & usable
            slots = smallest_wake(geometry.code, tuple(sorted(chunks)), at_hand, asleep, filled)
            if slots is None:
                return None
            woken |= sum(1 << slot for slot in slots)
        return [stripe.disks[slot] for slot in slots_of(woken)]

    async def _fetch(self, stripe: Stripe, pieces: list[Piece], cause: Cause) -> None:
        by_slot: dict[int, list[Fetch]] = {}
        for piece in pieces:
            for fetch in piece.fetches:
                if fetch.blocks is None and not fetch.failed:
                    by_slot.setdefault(fetch.slot, []).append(fetch)
        if len(by_slot) == 1:
            return await self._fetch_shard(stripe, *by_slot.popitem(), cause)
        async with trio.open_nursery() as nursery:
            for slot, fetches in by_slot.items():
                nursery.start_soon(self._fetch_shard, stripe, slot, fetches, cause)
        return None

    async def _fetch_shard(
        self, stripe: Stripe, slot: int, fetches: list[Fetch], cause: Cause
    ) -> None:
        gate, name = self._array.gates[stripe.disks[slot]], shard_name(stripe.id)
        request = Request(name, fetches[0].offset, sum(f.size for f in fetches), cause.user)
        # With no reader to hold up, a job has asked for all of its pieces already.
        is_long = not cause.user and request.size >= _SLICE_BYTES_A_DISK
        ahead = 2 * _SLICE_BYTES_A_DISK if is_long and self._array.is_being_read() else 0
        work = functools.partial(_read_all, name=name, fetches=fetches, ahead=ahead)
        patient = gate.slow or not cause.user
        try:
            with trio.move_on_after(math.inf if patient else _PATIENCE_SECONDS) as scope:
                results = await gate.call(Lane.READ, work, request)
        except DiskError:
            # The disk has gone to sleep or out of service. The next plan sees that.
            return
        if scope.cancelled_caught:
            gate.set_slow(True)
            return
        for fetch, result in zip(fetches, results, strict=True):
            if isinstance(result, OSError):
                gate.read_errors += result.errno == errno.EIO
            self._check(stripe, fetch, b"" if isinstance(result, OSError) else result)

    def sleepers_for(self, stripe_id: int, offset: int, length: int) -> list[int] | None:
        """The disks that a read of this range would wait for. None if it would fail."""
        stripe = self._table.get(stripe_id)
        at_hand = stripe.present & self._array.masks(stripe.disks).ready
        if not stripe.disks or self.geometry(stripe).is_whole(at_hand):
            return []
        return self._sleepers(stripe, cut(offset, length, stripe.chunk_bytes, stripe.chunk_bytes))

    def yields_from(self, disks: Set[int], stripe: Stripe, offset: int, length: int) -> bool:
        slots = stripe.present & mask_of(s for s, n in enumerate(stripe.disks) if n in disks)
        first, last = offset // stripe.chunk_bytes, (offset + length - 1) // stripe.chunk_bytes
        geometry = self.geometry(stripe)
        return all(geometry.equation(chunk, slots) for chunk in range(first, last + 1))

    async def advise(self, stripe: Stripe, offset: int, length: int, wanted: bool) -> None:
        """Has the members read a range ahead, all at once, or let go of its cached pages."""
        pieces = cut(offset, length, stripe.chunk_bytes, stripe.chunk_bytes)
        await self._advise(stripe, pieces, wanted)

    async def _advise(self, stripe: Stripe, pieces: list[Piece], wanted: bool) -> None:
        geometry, name = self.geometry(stripe), shard_name(stripe.id)
        masks = self._array.masks(stripe.disks)
        if all(gate.space.in_memory for gate in self._array.gates.values() if gate.ready):
            return
        spans: dict[int, list[tuple[int, int]]] = {}
        for piece in pieces:
            piece.plan(geometry, stripe.present, masks)
            for fetch in piece.fetches:
                spans.setdefault(fetch.slot, []).append((fetch.offset, fetch.offset + fetch.size))

        async def tell(gate: Gate, ranges: list[tuple[int, int]]) -> None:
            def work(media: Media) -> None:
                with suppress(OSError):
                    for low, high in _bridged(ranges):
                        media.advise(name, low, high - low, wanted)

            with suppress(DiskError):
                await gate.call(Lane.AHEAD, work)

        async with trio.open_nursery() as nursery:
            for slot, ranges in spans.items():
                nursery.start_soon(tell, self._array.gates[stripe.disks[slot]], ranges)
