"""How much the pool holds, and how much more it can take. It asks no disk: they may be asleep."""

from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import contextmanager

from gearfs.disks.array import Array
from gearfs.disks.gate import Gate
from gearfs.disks.media import Space as DiskSpace
from gearfs.store.geometry import BLOCK_BYTES, SUM_BYTES
from gearfs.store.shape import Home, Shape
from gearfs.store.totals import Totals
from gearfs.text.units import GIB, KIB, MIB

# Several hot stripes are in memory at once, but only one cold one, and large shards rebuild faster.
_MAX_HOT_BYTES = 64 * MIB
_MAX_COLD_BYTES = 256 * MIB
# A shard's header pushes it into one more page, and it has an inode and a directory entry.
_SHARD_OVERHEAD_BYTES = 4 * KIB + 128
_SPARE_INODES = 24
_MAX_SHARD_BYTES = 8 * MIB


def home_capacity(home: Home, room: Mapping[int, int]) -> float:
    """The data that fits in a layout's own code: its fullest disk decides."""
    shares = ((number, home.layout.code.share(slot)) for slot, number in enumerate(home.disks))
    return min(max(0, room[number]) / share for number, share in shares if share)


def dense_capacity(rooms: Iterable[int], parity: int) -> int:
    """The most that any code with `parity` parities can store: all but the largest disks."""
    ordered = sorted((max(0, room) for room in rooms), reverse=True)
    return sum(ordered[min(parity, len(ordered) - 1) :])


def margin_of(disk_bytes: int) -> int:
    """The unit in which room at home is measured."""
    return min(disk_bytes // 32, 64 * GIB)


def shard_bytes_for(smallest_disk_bytes: int) -> int:
    """The size of a full shard. Small disks get small ones, to keep the reserve small."""
    return min(max(256 * KIB, 1 << (smallest_disk_bytes // 96).bit_length() >> 1), _MAX_SHARD_BYTES)


class Space:
    def __init__(self, array: Array, totals: Totals, shape: Shape) -> None:
        self.shape = shape
        self.journal_reserve: Mapping[int, int] = {}
        """What each disk keeps free for the journal and the next checkpoint to grow into."""
        self._array = array
        self._totals = totals
        self._claims: dict[object, dict[int, int]] = {}

    @property
    def shard_bytes(self) -> int:
        gates = (self._array.gates[number] for number in self.shape.data_disks + self.shape.hot)
        smallest = min((gate.space.total_bytes for gate in gates if gate.in_service), default=0)
        return shard_bytes_for(smallest)

    def stripe_bytes(self, lanes: int, limit: int = _MAX_COLD_BYTES) -> int:
        lane = min(self.shard_bytes, limit // lanes // MIB * MIB)
        # With its checksums a shard must stay within 8 MiB, or ext4 leaves as much free after it.
        return min(lane, _MAX_SHARD_BYTES - BLOCK_BYTES) * lanes

    @property
    def hot_stripe_bytes(self) -> int:
        home = self.shape.home(0, self._array.healthy())
        return self.stripe_bytes((home.layout if home else self.shape.layout).lanes, _MAX_HOT_BYTES)

    @contextmanager
    def claim(self, sizes: Mapping[int, int]) -> Iterator[dict[int, int]]:
        """Sets room aside while shards are written. The caller pops each as its disk shows it."""
        claim = self._claims[key := object()] = dict(sizes)
        try:
            yield claim
        finally:
            del self._claims[key]

    def _filesystems(self) -> Iterable[list[Gate]]:
        """Members that share a filesystem each count an equal part of it."""
        found: dict[int, list[Gate]] = {}
        for gate in self._array.gates.values():
            if gate.in_service:
                found.setdefault(gate.space.filesystem, []).append(gate)
        return found.values()

    def _shared(self, sizes: Mapping[int, int]) -> dict[int, int]:
        parts = {number: sizes.get(number, 0) for number in self._array.gates}
        for peers in self._filesystems():
            part = sum(parts[peer.number] for peer in peers) // len(peers)
            parts |= {peer.number: part for peer in peers}
        return parts

    def _usable_bytes(self, space: DiskSpace, shard: int) -> int:
        """Each shard takes an inode. Some are kept for the journal, and for short shards that are
        on their way."""
        if space.free_inodes is None:
            return space.free_bytes
        spare = _SPARE_INODES + 6 * shard // MIB
        return min(space.free_bytes, max(0, space.free_inodes - spare) * shard)

    def _free(self) -> dict[int, int]:
        free, shard = dict.fromkeys(self._array.gates, 0), self.shard_bytes
        for peers in self._filesystems():
            fresh = [peer for peer in peers if peer.ready] or peers
            part = min(self._usable_bytes(peer.space, shard) for peer in fresh) // len(peers)
            free |= {peer.number: part for peer in peers}
        return {n: size - self.journal_reserve.get(n, 0) for n, size in free.items()}

    def soft_reserve(self, number: int) -> int:
        """The part of the journal's reserve that admitted data and repacking may borrow."""
        return max(0, self.journal_reserve.get(number, 0) - self.shard_bytes // 2)

    def room(self, to_the_floor: bool = False) -> dict[int, int]:
        """What new shards may take on each disk. Dirty shards have their room promised already."""
        room = {n: free - self._totals.disks[n].dirty_bytes for n, free in self._free().items()}
        if to_the_floor:
            room = {number: size + self.soft_reserve(number) for number, size in room.items()}
        for claim in self._claims.values():
            for number in claim.keys() & room.keys():
                room[number] -= claim[number]
        return room

    def _budgets(self) -> dict[int, int]:
        """What each disk could hold. Some is kept back so that a full pool can still compact."""
        sums = self._totals.disks
        held = self._shared(
            {
                n: sums[n].stored_bytes + sums[n].trash_bytes + gate.quarantine.stored_bytes
                for n, gate in self._array.gates.items()
            }
        )
        kept = self.working_bytes
        return {number: size + held[number] - kept for number, size in self._free().items()}

    @property
    def working_bytes(self) -> int:
        return 5 * self.shard_bytes // 2

    def potential(self) -> dict[int, int]:
        cold = self._shared(
            {number: sums.cold_bytes for number, sums in self._totals.disks.items()}
        )
        return {number: size - cold[number] for number, size in self._budgets().items()}

    def hot_margin(self) -> dict[int, int]:
        if not self.shape.is_tiered:
            return {}
        least = self.working_bytes + 2 * self.shard_bytes
        margins = dict.fromkeys(self._array.gates, least)
        for peers in self._filesystems():
            part = margin_of(peers[0].space.total_bytes // len(peers))
            margins |= {peer.number: max(least, part) for peer in peers}
        return margins

    def _net(self, raw_bytes: float) -> int:
        shard = self.shard_bytes
        return int(raw_bytes / (1 + SUM_BYTES / BLOCK_BYTES + _SHARD_OVERHEAD_BYTES / shard))

    def dense_bytes(
        self, room: Mapping[int, int], shape: Shape | None = None, healthy: Set[int] = frozenset()
    ) -> int:
        """The data that `room` holds in the densest code that the layout allows."""
        shape, healthy, total = shape or self.shape, healthy or self._array.healthy(), 0.0
        for index in range(len(shape.groups)):
            home = shape.group_home(index, healthy)
            if home and shape.recipe.dense:
                total += dense_capacity((room[number] for number in home.disks), shape.tolerance)
            elif home:
                total += home_capacity(home, room)
        return self._net(total)

    def hot_bytes(self, margins: float = 1.0, index: int = 0, after_trash: bool = False) -> int:
        """The data that still fits at home, leaving so many hot margins free."""
        home = self.shape.home(index, self._array.healthy())
        margin, kept = self.hot_margin(), self.working_bytes
        room = {n: size - kept - int(margins * margin.get(n, 0)) for n, size in self.room().items()}
        if after_trash:
            room = {n: size + self._totals.disks[n].trash_bytes for n, size in room.items()}
        return self._net(home_capacity(home, room)) if home else 0

    def margin_bytes(self) -> int:
        """The data that one hot margin holds."""
        home, margin = self.shape.home(0, self._array.healthy()), self.hot_margin()
        return self._net(home_capacity(home, margin)) if home and margin else self.hot_stripe_bytes

    def capacity_of(self, shape: Shape) -> int:
        return self.dense_bytes(self._budgets(), shape)

    def capacity_with(self, number: int, room: int) -> int:
        """With a disk of this much room in a member's place. Other absent ones are taken to be as
        large as the largest."""
        budgets, healthy = self._budgets(), self._array.healthy()
        largest = max(room, *budgets.values())
        budgets = {n: size if n in healthy else largest for n, size in budgets.items()}
        return self.dense_bytes(budgets | {number: room - self.working_bytes}, healthy=set(budgets))

    def dense_room_bytes(self) -> int:
        """The data that users may add without anything being moved."""
        aside = self._shared({n: g.quarantine.stored_bytes for n, g in self._array.gates.items()})
        kept = self.working_bytes
        return self.dense_bytes({n: size + aside[n] - kept for n, size in self.room().items()})

    def mixed_room_bytes(self) -> int:
        """Like `dense_room_bytes`, but allowing that writes first fill home down to its margin."""
        margin, kept = self.hot_margin(), self.working_bytes
        home = self.shape.home(0, self._array.healthy())
        caps = {n: margin[n] for n in home.disks} if home and margin else {}
        room = {n: min(size, caps.get(n, size)) - kept for n, size in self.room().items()}
        return self.dense_bytes(room)

    def available_bytes(self) -> int:
        """What can still be written, once all garbage is collected and all data is dense."""
        if self._array.healthy().issuperset(self.shape.data_disks):
            return max(0, self.capacity_of(self.shape) - self._totals.live_bytes)
        # Nothing is repacked while a disk is away, so only what is free now can be promised.
        return self.dense_room_bytes()
