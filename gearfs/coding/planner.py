"""The read planner. Asleep, dirty, corrupt and dead are one thing here: a slot not in the mask."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

from gearfs.coding.code import Code, Symbol, mask_of, slots_of
from gearfs.coding.field import inverse, multiply

Equation = tuple[tuple[int, int], ...]
"""(symbol, factor) pairs whose sum is the wanted chunk."""

Vector = dict[int, int]

# Past this many candidates a search settles for a good answer instead of the best.
_MAX_SEARCH = 300


def _add_multiple(total: Vector, factor: int, vector: Vector) -> None:
    for key, value in vector.items():
        if merged := total.get(key, 0) ^ multiply(factor, value):
            total[key] = merged
        else:
            del total[key]


def _solve(target: int, vectors: Iterable[tuple[int, Vector]]) -> Vector | None:
    """Factors, by each vector's name, that sum to the unit vector of `target`."""
    basis: list[tuple[int, Vector, Vector]] = []

    def reduce(vector: Vector, recipe: Vector) -> None:
        for pivot, row, row_recipe in basis:
            if pivot in vector:
                factor = multiply(vector[pivot], inverse(row[pivot]))
                _add_multiple(vector, factor, row)
                _add_multiple(recipe, factor, row_recipe)

    for name, given in vectors:
        vector, recipe = dict(given), {name: 1}
        reduce(vector, recipe)
        if vector:
            basis.append((next(iter(vector)), vector, recipe))
    rest: Vector = {target: 1}
    factors: Vector = {}
    reduce(rest, factors)
    return None if rest else factors


def _subsets(items: Sequence[int], largest: int) -> Iterator[tuple[int, ...]]:
    by_size = (itertools.combinations(items, size) for size in range(1, largest + 1))
    return itertools.islice(itertools.chain.from_iterable(by_size), _MAX_SEARCH)


def _replica(code: Code, chunk: int, available: int) -> int | None:
    for index in code.replicas[chunk]:
        if available >> code.symbols[index].slot & 1:
            return index
    return None


def _unknowns(code: Code, chunk: int, available: int, filled: int) -> dict[int, Vector]:
    """Each available parity of the chunk's row, less the chunks that are at hand or empty."""
    return {
        index: {
            other: factor
            for other, factor in code.symbols[index].terms
            if other < filled and _replica(code, other, available) is None
        }
        for index in code.rows[chunk]
        if available >> code.symbols[index].slot & 1
    }


@functools.lru_cache(maxsize=1 << 15)
def equation(code: Code, chunk: int, available: int, filled: int) -> Equation | None:
    """The equation with the fewest symbols that yields `chunk` from the `available` slots.

    Chunks numbered `filled` and up lie past the stripe's end, and are known to be zeros.
    """
    if (direct := _replica(code, chunk, available)) is not None:
        return ((direct, 1),)
    unknowns = {i: v for i, v in _unknowns(code, chunk, available, filled).items() if v}
    if (any_answer := _solve(chunk, unknowns.items())) is None:
        return None
    answers = [any_answer]
    for subset in _subsets(list(unknowns), len(unknowns) - 1):
        if answer := _solve(chunk, ((index, unknowns[index]) for index in subset)):
            answers.append(answer)

    def complete(parities: Vector) -> Equation:
        total: Vector = {}
        for index, factor in parities.items():
            _add_multiple(total, factor, dict(code.symbols[index].terms))
        others = [
            (replica, factor)
            for other, factor in total.items()
            if other < filled and (replica := _replica(code, other, available)) is not None
        ]
        return (*parities.items(), *others)

    return min(map(complete, answers), key=len)


def yields(code: Code, chunks: Iterable[int], available: int, filled: int) -> bool:
    """Whether the `available` slots determine every one of `chunks`."""
    return all(
        _replica(code, chunk, available) is not None
        or _solve(chunk, _unknowns(code, chunk, available, filled).items()) is not None
        for chunk in chunks
    )


@functools.lru_cache(maxsize=1 << 12)
def is_whole(code: Code, available: int, filled: int) -> bool:
    """Whether the `available` slots have full rank over the first `filled` chunks."""
    return yields(code, range(filled), available, filled)


@functools.lru_cache(maxsize=1 << 12)
def smallest_wake(
    code: Code, chunks: tuple[int, ...], available: int, asleep: tuple[int, ...], filled: int
) -> tuple[int, ...] | None:
    """The fewest of the `asleep` slots, listed cheapest first, whose waking yields `chunks`."""

    def enough(woken: Iterable[int]) -> bool:
        return yields(code, chunks, available | mask_of(woken), filled)

    if enough(()):
        return ()
    if not enough(asleep):
        return None
    for subset in _subsets(asleep, len(asleep)):
        if enough(subset):
            return subset
    needed = list(asleep)
    for slot in reversed(asleep):
        if enough(other for other in needed if other != slot):
            needed.remove(slot)
    return tuple(needed)


def fatal_sets(code: Code, present: int, size: int) -> Iterator[tuple[int, ...]]:
    """The sets of `size` slots whose loss, of the `present` ones, loses data."""
    homes = [mask_of(code.symbols[i].slot for i in indices) for indices in code.replicas]
    by_home: dict[int, list[int]] = {}
    for chunk, home in enumerate(homes):
        by_home.setdefault(home & present, []).append(chunk)
    for lost in itertools.combinations(slots_of(present), size):
        left = present & ~mask_of(lost)
        at_risk = (c for home, chunks in by_home.items() if not home & left for c in chunks)
        if not yields(code, at_risk, left, code.chunks):
            yield lost


@functools.lru_cache(maxsize=1024)
def tolerance(code: Code, present: int) -> int:
    """How many of the `present` slots may be lost, whichever they are. -1 if not of full rank."""
    # Rows are independent, and rotation makes most of them alike, so check one of each shape.
    shapes = set()
    for chunks, symbols in _rows(code, present):
        order = sorted(symbols, key=lambda symbol: symbol.terms)
        number = {slot: n for n, slot in enumerate(dict.fromkeys(s.slot for s in order))}
        shapes.add(Code(chunks, len(number), (s._replace(slot=number[s.slot]) for s in order)))
    for size in itertools.count():
        if any(any(True for _ in fatal_sets(row, row.all_slots, size)) for row in shapes):
            break
    return size - 1


def _rows(code: Code, present: int) -> Iterator[tuple[int, list[Symbol]]]:
    """Each row's chunk count and present symbols, with its chunks numbered from 0."""
    rows: dict[object, list[int]] = {}
    for chunk, parities in enumerate(code.rows):
        rows.setdefault(parities or chunk, []).append(chunk)
    for chunks in rows.values():
        number = {chunk: index for index, chunk in enumerate(chunks)}
        indices = (*code.rows[chunks[0]], *(i for chunk in chunks for i in code.replicas[chunk]))
        symbols = [
            Symbol(slot, tuple((number[chunk], factor) for chunk, factor in terms))
            for slot, terms in map(code.symbols.__getitem__, indices)
            if present >> slot & 1
        ]
        yield len(chunks), symbols
