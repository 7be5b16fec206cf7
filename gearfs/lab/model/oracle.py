"""The cheapest schedule of gears for a load that is known in advance."""

from collections.abc import Iterable, Sequence

import numpy as np

from gearfs.lab.traces.records import Floats, Integers

WINDOW_SECONDS = 60
UTILISATION = 0.8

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


def plan(needed: Integers, top_gear: int, ration: int, break_even_seconds: float) -> Integers:
    """The gear for each window.

    Every sleep costs one spin-up, so each gear's added disks take their longest gaps. A gear's
    disks may sleep only while those above do, and the gap above is always at least as long.
    """
    gears, shortest = np.full(len(needed), top_gear), break_even_seconds / WINDOW_SECONDS
    for gear in range(top_gear, 0, -1):
        open_gaps = (gap for gap in _gaps(needed, gear) if gears[gap[0]] == gear)
        for start, end in _best(open_gaps, ration, shortest, len(needed)):
            gears[start:end] = gear - 1
    return gears
