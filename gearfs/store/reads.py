"""Which gear holds what: the share of the data, and of recent reads, that each can serve."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from gearfs.coding.code import Code, mask_of
from gearfs.coding.planner import is_whole, yields
from gearfs.store.stripe import Stripe
from gearfs.store.totals import Totals

# Once this many reads are counted, all counts are halved, so the shares follow the recent ones.
_MEMORY_READS = 100_000

Part = tuple[Code, tuple[int, ...], int]
"""A code, its disks, and one of its chunks."""


def shares(weights: Iterable[tuple[Part, float]], gears: Sequence[frozenset[int]]) -> list[float]:
    """For each set of disks, the share of the weight that it yields without a wake."""
    served, total = [0.0] * len(gears), 0.0
    for (code, disks, chunk), weight in weights:
        total += weight
        for index, gear in enumerate(gears):
            slots = mask_of(slot for slot, number in enumerate(disks) if number in gear)
            if is_whole(code, slots, code.chunks) or yields(code, [chunk], slots, code.chunks):
                served[index] += weight
    return [round(part / total, 4) if total else 1.0 for part in served]


def stored_parts(totals: Totals, code_of: Callable[[int], Code]) -> Iterable[tuple[Part, float]]:
    for family, sums in totals.families.items():
        code = code_of(family.code_id)
        for chunk in range(code.chunks) if family.disks else ():
            yield (code, family.disks, chunk), sums.live_bytes / code.chunks


class Reads:
    def __init__(self) -> None:
        self.parts: Counter[Part] = Counter()
        self._counted = 0

    def count(self, stripe: Stripe, offset: int) -> None:
        code = stripe.code
        self.parts[
            code, stripe.disks, (stripe.start + offset // stripe.chunk_bytes) % code.chunks
        ] += 1
        self._counted += 1
        if self._counted >= _MEMORY_READS:
            self._counted //= 2
            self.parts = Counter(
                {part: count // 2 for part, count in self.parts.items() if count > 1}
            )
