"""The mend job: writes the symbols that a stripe should have and lacks."""

from collections.abc import Mapping

from gearfs.coding.code import slots_of
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError, Lane, Request
from gearfs.store.payload import Payload
from gearfs.store.shard import is_sound, shard_name
from gearfs.store.store import Store
from gearfs.store.stripe import Stripe


async def mend(store: Store, stripe: Stripe, targets: Mapping[int, int], cause: Cause) -> bool:
    """Writes each slot to its target: its own disk, or one that takes the slot over.

    Returns whether all were written. Raises UnreadableError if the symbols cannot be computed.
    """
    geometry = stripe.geometry
    filled = {slot: number for slot, number in targets.items() if geometry.wanted >> slot & 1}
    pairs = (pair for slot in filled for pair in geometry.symbols(slot))
    chunks = sorted({chunk for pair in pairs for chunk, _ in geometry.terms(*pair)})
    addresses = [(stripe.id, c * stripe.chunk_bytes, geometry.chunk_length(c)) for c in chunks]
    with store.array.hold(filled.values()), store.table.pinned(stripe.id):
        found = dict(zip(chunks, map(Payload, await store.read(addresses, cause)), strict=True))
        await store.array.wake(filled.values(), cause)
        written = await store.writer.write_shards(
            stripe, filled, lambda chunk, low, size: found[chunk].view(low, size), cause, {}
        )
    # The stripe may have changed, or died, while the shards were written.
    if (now := store.table.find(stripe.id)) is None:
        for slot in slots_of(written):
            store.table.discard(filled[slot], stripe.id, geometry.disk_bytes(slot))
        return True
    done = {s: number for s, number in targets.items() if s not in filled or written >> s & 1}
    disks = tuple(done.get(slot, number) for slot, number in enumerate(now.disks))
    store.table.put(now._replace(disks=disks, present=now.present | written))
    return len(done) == len(targets)


async def is_shard_sound(store: Store, stripe: Stripe, slot: int) -> bool | None:
    """Reads a whole shard back. None if its disk is not at hand."""
    gate = store.array.gates[stripe.disks[slot]]
    request = Request(shard_name(stripe.id), 0, stripe.geometry.shard_bytes[slot], False)
    try:
        return await gate.call(
            Lane.READ, lambda media: is_sound(media, store.pool_id, stripe, slot), request
        )
    except DiskError:
        return False if gate.ready else None
