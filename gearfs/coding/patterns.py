"""The families of codes that layouts are built from."""

import functools
import math
import re
from collections.abc import Sequence

from gearfs.coding.code import Code, Symbol
from gearfs.coding.field import generator_power
from gearfs.errors import InputError
from gearfs.text.units import shorten

# A period that balances every gear exactly can be huge. Past this, the per-stripe start evens it.
_MAX_PERIOD_CHUNKS = 360

_TERM = re.compile(r"(?:(0x[0-9a-f]{1,2}|\d{1,3})\s*\*\s*)?[ds](\d{1,3})", re.ASCII)


def _replica(slot: int, chunk: int) -> Symbol:
    return Symbol(slot, ((chunk, 1),))


def _parity(slot: int, chunks: Sequence[int], order: int) -> Symbol:
    """Order 0 is XOR, order 1 is RAID-6's Q, and order 2 makes a third independent sum."""
    return Symbol(slot, tuple((c, generator_power(order * i)) for i, c in enumerate(chunks)))


@functools.lru_cache(maxsize=256)
def skewed(widths: tuple[int, ...], parity: int) -> Code:
    """PARAID: the first gear is a left-symmetric RAID, and each later one adds replicas.

    Chunk c belongs on disk c mod width. A later gear stores it only when that disk is one that the
    gear adds; the earlier disks serve the other chunks from where they already are.
    """
    first, data = widths[0], widths[0] - parity
    row_period = math.lcm(first, data)
    chunks = math.lcm(row_period, *widths)
    if chunks > max(_MAX_PERIOD_CHUNKS, row_period):
        chunks = row_period * max(1, _MAX_PERIOD_CHUNKS // row_period)
    symbols = [
        _replica(chunk % width, chunk)
        for below, width in reversed(list(zip((0, *widths), widths, strict=False)))
        for chunk in range(chunks)
        if chunk % width >= below
    ]
    for start in range(0, chunks, data):
        row = range(start, start + data)
        symbols += [_parity((row.stop + order) % first, row, order) for order in range(parity)]
    return Code(chunks, widths[-1], symbols)


@functools.lru_cache(maxsize=256)
def dedicated(disks: int, parity: int) -> Code:
    """One chunk on each data disk, and the parity on the last disks."""
    row = range(disks - parity)
    symbols = [_replica(chunk, chunk) for chunk in row]
    symbols += [_parity(row.stop + order, row, order) for order in range(parity)]
    return Code(len(row), disks, symbols)


@functools.lru_cache(maxsize=64)
def mirrored(disks: int) -> Code:
    """Two striped halves. Every other row prefers the second half, so that reads use both."""
    half = disks // 2
    sides = [(c, (0, half) if c < half else (half, 0)) for c in range(disks)]
    return Code(disks, disks, (_replica(at + c % half, c) for c, order in sides for at in order))


def from_equations(data: int, equations: Sequence[str]) -> Code:
    """Data chunk i is on disk i. Each equation, such as `D0 + 3*D1`, gives one more disk."""
    symbols = [_replica(chunk, chunk) for chunk in range(data)]
    for slot, equation in enumerate(equations, data):
        terms: dict[int, int] = {}
        for text in re.split(r"[+^\u2295]", equation.lower()):
            match = _TERM.fullmatch(text.strip())
            if not match:
                raise InputError(f"parity {shorten(equation)} is not a sum such as 'D0 + 3*D1'")
            written = match[1] or "1"
            chunk, factor = int(match[2]), int(written, 16 if "x" in written else 10)
            if chunk >= data or chunk in terms or not 0 < factor < 256:
                raise InputError(
                    f"parity {shorten(equation)} must name each of D0 to D{data - 1} at most "
                    "once, with a factor from 1 to 255"
                )
            terms[chunk] = factor
        symbols.append(Symbol(slot, tuple(sorted(terms.items()))))
    return Code(data, len(symbols), symbols)
