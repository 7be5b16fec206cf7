"""The mend job: writes the symbols that a stripe should have and lacks."""

from collections.abc import Iterable, Mapping

from gearfs.coding.code import slots_of
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskFullError
from gearfs.store.geometry import Geometry
from gearfs.store.parity import Chunks
from gearfs.store.payload import Payload
from gearfs.store.store import Store
from gearfs.store.stripe import Stripe


def _check_room(store: Store, stripe: Stripe, targets: Mapping[int, int]) -> None:
    """A shard must not take the journal's room. A dirty one has its own promised already."""
    room, sums = store.space.room(to_the_floor=True), store.table.totals.disks
    for slot, number in targets.items():
        is_own = stripe.disks[slot] == number
        promised = sums[number].dirty_bytes if is_own else 0
        if stripe.geometry.disk_bytes(slot) > room.get(number, 0) + promised:
            gate = store.array.gates.get(number)
            if gate and gate.in_service:
                raise DiskFullError(f"{gate.path} is full, and cannot be brought up to date")


def _needed_chunks(geometry: Geometry, slots: Iterable[int]) -> list[int]:
    pairs = (pair for slot in slots for pair in geometry.symbols(slot))
    return sorted({chunk for pair in pairs for chunk, _ in geometry.terms(*pair)})


def mending_bytes(stripe: Stripe, slots: int) -> int:
    """What is read into memory to write the slots."""
    return len(_needed_chunks(stripe.geometry, slots_of(slots))) * stripe.chunk_bytes


async def mend(
    store: Store,
    stripe: Stripe,
    targets: Mapping[int, int],
    cause: Cause,
    known: Chunks = lambda chunk: None,
) -> bool:
    """Writes each slot to its target: its own disk, or one that takes the slot over.

    Chunks that are not `known` are read. Returns whether all slots were written. Raises
    UnreadableError if the symbols cannot be computed, and DiskFullError if they do not fit.
    """
    geometry = stripe.geometry
    filled = {slot: number for slot, number in targets.items() if geometry.wanted >> slot & 1}
    _check_room(store, stripe, filled)
    needed = _needed_chunks(geometry, filled)
    found = {chunk: Payload([data]) for chunk in needed if (data := known(chunk)) is not None}
    chunks = [chunk for chunk in needed if chunk not in found]
    addresses = [(stripe.id, c * stripe.chunk_bytes, geometry.chunk_length(c)) for c in chunks]
    taken = {n: geometry.disk_bytes(s) for s, n in filled.items() if not stripe.dirty >> s & 1}
    with (
        store.array.hold(filled.values()),
        store.table.pinned(stripe.id),
        store.space.claim(taken) as claim,
    ):
        found |= zip(chunks, map(Payload, await store.read(addresses, cause)), strict=True)
        await store.array.wake(filled.values(), cause)
        written = await store.writer.write_shards(
            stripe, filled, lambda chunk, low, size: found[chunk].view(low, size), cause, claim
        )
    # The stripe may have changed, or died, while the shards were written.
    if (now := store.table.find(stripe.id)) is None:
        for slot in slots_of(written):
            store.table.discard(filled[slot], stripe.id, geometry.disk_bytes(slot))
        return True
    done = {s: number for s, number in targets.items() if s not in filled or written >> s & 1}
    disks = tuple(done.get(slot, number) for slot, number in enumerate(now.disks))
    for slot in slots_of(written & now.present):
        # A disk that is leaving the pool is erased as a whole.
        if now.disks[slot] != disks[slot] and now.disks[slot] in store.shape.members:
            store.table.discard(now.disks[slot], stripe.id, geometry.disk_bytes(slot))
    store.table.put(now._replace(disks=disks, present=now.present | written))
    return len(done) == len(targets)
