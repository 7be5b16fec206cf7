"""The cheapest schedule of gears for a load that is known in advance."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from gearfs.lab.traces.records import Floats, Integers

WINDOW_SECONDS = 60
UTILISATION = 0.8

_MAX_STATES = 50_000_000
_MAX_AXES = 9

_Gap = tuple[int, int]


def needed_gears(busy: Sequence[Floats], lowest: int) -> Integers:
    """The lowest gear that stays under the limit. `busy[g]` is gear g's utilisation by window."""
    needed = np.full(len(busy[-1]), len(busy) - 1)
    for gear in range(len(busy) - 2, lowest - 1, -1):
        needed[busy[gear] < UTILISATION if gear else busy[gear] == 0] = gear
    return needed


def _gaps(needed: Integers, gear: int) -> list[_Gap]:
    """The runs of windows that can do without the disks that `gear` adds."""
    edges = np.flatnonzero(np.diff(needed < gear, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _best(gaps: Iterable[_Gap], count: int, shortest: float, windows: int) -> list[_Gap]:
    """The longest gaps that the ration pays for. One that runs to the end needs no spin-up."""
    gaps = sorted(gaps, key=lambda gap: gap[0] - gap[1])
    paid = [gap for gap in gaps if gap[1] < windows and gap[1] - gap[0] > shortest]
    return paid[:count] + [gap for gap in gaps if gap[1] == windows]


def _greedy(needed: Integers, top_gear: int, ration: int, shortest: float) -> Integers:
    """From the top gear down, each gear's added disks take their longest gaps.

    This is the best plan unless a lower gear's long gap lies inside one that was passed over.
    """
    gears = np.full(len(needed), top_gear)
    for gear in range(top_gear, 0, -1):
        open_gaps = (gap for gap in _gaps(needed, gear) if gears[gap[0]] == gear)
        for start, end in _best(open_gaps, ration, shortest, len(needed)):
            gears[start:end] = gear - 1
    return gears


def _exact(
    needs: Integers, lengths: Integers, widths: Sequence[int], limits: Sequence[int], wake: float
) -> list[int]:
    """Dynamic programming over runs of equal need. A state is a gear and the spin-ups made.

    Axis g of a state counts those of the disks that gear g + 1 adds.
    """
    top = len(widths) - 1
    costs = np.full((top + 1, *(limit + 1 for limit in limits)), np.inf)
    costs[(top, *[0] * top)] = 0
    choices = []
    for need, length in zip(needs.tolist(), lengths.tolist(), strict=True):
        after, came_from = np.full_like(costs, np.inf), np.zeros(costs.shape, np.int16)
        for old, new in itertools.product(range(top + 1), range(need, top + 1)):
            woken = [old <= axis < new for axis in range(top)]
            source = (old, *(slice(None, -1 if up else None) for up in woken))
            target: tuple[int | slice, ...] = (new, *(slice(int(up), None) for up in woken))
            cost = costs[source] + widths[new] * length + wake * max(widths[new] - widths[old], 0)
            came_from[target][cost < after[target]] = old
            np.minimum(after[target], cost, out=after[target])
        costs = after
        choices.append(came_from)
    gear, *made = map(int, np.unravel_index(np.argmin(costs), costs.shape))
    gears = []
    for came_from in reversed(choices):
        gears.append(gear)
        old = int(came_from[(gear, *made)])
        gear, made = old, [count - (old <= axis < gear) for axis, count in enumerate(made)]
    return gears[::-1]


def plan(
    needed: Integers, widths: Sequence[int], ration: int, break_even_seconds: float
) -> Integers:
    """The gear for each window. `widths` counts the disks of each gear, from park up."""
    top, wake = len(widths) - 1, min(break_even_seconds / WINDOW_SECONDS, len(needed))
    starts = np.flatnonzero(np.diff(needed, prepend=-1))
    lengths = np.diff(starts, append=len(needed))
    limits = [min(ration, len(_gaps(needed, gear))) for gear in range(1, top + 1)]
    states = len(starts) * len(widths) * math.prod(limit + 1 for limit in limits)
    if states > _MAX_STATES or top > _MAX_AXES:
        return _greedy(needed, top, ration, wake)
    return np.repeat(_exact(needed[starts], lengths, widths, limits, wake), lengths)
