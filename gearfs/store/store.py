"""The store's face to the files above it: bytes go in as stripes, and come back by address."""

from collections.abc import Callable, Sequence

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.array import Array, Cause
from gearfs.meta.tables import Tables
from gearfs.store.cache import Cache
from gearfs.store.payload import Payload
from gearfs.store.reader import Reader, UnreadableError
from gearfs.store.reads import Reads
from gearfs.store.shape import Shape
from gearfs.store.space import Space
from gearfs.store.stripe import Stripe
from gearfs.store.table import StripeTable
from gearfs.store.writer import Writer

Address = tuple[int, int, int]
"""A stripe's id, an offset in it, and a length."""


class Store:
    def __init__(
        self, pool_id: bytes, array: Array, tables: Tables, shape: Shape, nursery: trio.Nursery
    ) -> None:
        self.pool_id = pool_id
        self.array = array
        self.table = StripeTable(tables)
        self.space = Space(array, self.table.totals, shape)
        self.reader = Reader(pool_id, array, self.table)
        self.writer = Writer(pool_id, array, self.table, self.space, nursery)
        self.reads = Reads()
        self.cache = Cache()
        self.on_read: Callable[[Stripe, int, Sequence[Bytes], Cause], None] = lambda *_: None
        """Told of each range that a user has read from the disks: its offset, and its bytes."""
        self.table.on_death = lambda stripe_id: self.cache.forget([stripe_id])

    @property
    def shape(self) -> Shape:
        return self.space.shape

    def _source(self, stripe_id: int) -> Payload | Stripe:
        return self.writer.unwritten.get(stripe_id) or self.table.get(stripe_id)

    async def _read_stripe(
        self, stripe: Stripe, ranges: list[tuple[int, int]], cause: Cause
    ) -> list[list[Bytes]]:
        """Ranges that follow each other are read as one, so that no block is fetched for each."""
        if max(map(sum, ranges)) > stripe.length:
            raise UnreadableError(stripe.id)
        if len(ranges) == 1:
            return await self.reader.read(stripe, ranges, cause)
        runs: list[tuple[int, int]] = []
        places = []
        for offset, length in ranges:
            start, size = runs.pop() if runs and sum(runs[-1]) == offset else (offset, 0)
            places.append((len(runs), size, length))
            runs.append((start, size + length))
        found = list(map(Payload, await self.reader.read(stripe, runs, cause)))
        return [found[run].parts(skip, length) for run, skip, length in places]

    async def _read_for_user(
        self, stripe: Stripe, ranges: list[tuple[int, int]], cause: Cause
    ) -> list[list[Bytes]]:
        self.reads.count(stripe, ranges[0][0])
        found = await self._read_stripe(stripe, ranges, cause)
        for (offset, _), parts in zip(ranges, found, strict=True):
            self.on_read(stripe, offset, parts, cause)
        return found

    async def _read_cached(
        self, stripe: Stripe, offset: int, length: int, cause: Cause
    ) -> list[Bytes]:
        parts: list[Bytes] = []
        for at, size, entry in self.cache.split(stripe.id, offset, length):
            cached = await self.cache.read(entry, at, size) if entry else None
            stripe = self.table.find(stripe.id) or stripe
            parts += cached or (await self._read_for_user(stripe, [(at, size)], cause))[0]
        return parts

    async def read(self, addresses: Sequence[Address], cause: Cause) -> list[list[Bytes]]:
        """The parts of each address, as they were when the call began."""
        ranges: dict[int, list[tuple[int, int]]] = {}
        for stripe_id, offset, length in addresses:
            ranges.setdefault(stripe_id, []).append((offset, length))
        sources = [(stripe_id, self._source(stripe_id)) for stripe_id in ranges]
        self.table.pin(ranges)
        try:
            results = {}
            for stripe_id, source in sources:
                if isinstance(source, Payload):
                    parts = [source.parts(*each) for each in ranges[stripe_id]]
                elif not cause.user:
                    parts = await self._read_stripe(source, ranges[stripe_id], cause)
                elif stripe_id in self.cache.stripes:
                    parts = [await self._read_cached(source, *r, cause) for r in ranges[stripe_id]]
                else:
                    parts = await self._read_for_user(source, ranges[stripe_id], cause)
                results[stripe_id] = iter(parts)
        finally:
            self.table.unpin(ranges)
        return [next(results[stripe_id]) for stripe_id, _, _ in addresses]
