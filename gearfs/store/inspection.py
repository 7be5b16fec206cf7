"""Reads a stripe's shards back whole, and finds the ones that are damaged or wrong."""

from collections.abc import Iterable
from typing import NamedTuple

import trio

from gearfs.disks.gate import DiskError, Lane, Request
from gearfs.store.parity import Comparison, compare
from gearfs.store.shard import Symbols, read_symbols, shard_name
from gearfs.store.store import Store
from gearfs.store.stripe import Stripe


class Inspection(NamedTuple):
    unsound: list[int]
    """The slots that are missing or fail a checksum."""
    comparison: Comparison
    """Of the sound ones."""
    is_complete: bool
    """Whether every shard was at hand."""


async def inspect(store: Store, stripe: Stripe, slots: Iterable[int]) -> Inspection:
    """A slot whose disk is not at hand is passed over."""
    found: dict[int, Symbols | None] = {}

    async def read(slot: int) -> None:
        if (gate := store.array.gates.get(stripe.disks[slot])) is None:
            return
        request = Request(shard_name(stripe.id), 0, stripe.geometry.shard_bytes[slot], False)
        try:
            found[slot] = await gate.call(
                Lane.AHEAD, lambda media: read_symbols(media, store.pool_id, stripe, slot), request
            )
        except DiskError:
            if gate.ready:
                found[slot] = None

    with store.table.pinned(stripe.id):
        async with trio.open_nursery() as nursery:
            for slot in slots:
                nursery.start_soon(read, slot)
    sound = {slot: symbols for slot, symbols in sorted(found.items()) if symbols is not None}
    comparison = await trio.to_thread.run_sync(compare, stripe.geometry, sound)
    unsound = sorted(found.keys() - sound.keys())
    return Inspection(unsound, comparison, len(found) == stripe.present.bit_count())
