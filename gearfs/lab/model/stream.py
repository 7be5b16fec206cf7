"""Turns a trace into what the disks are asked for: cached, scaled, and cut into blocks of time."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gearfs.errors import InputError
from gearfs.lab.model.heat import Heat, Recent
from gearfs.lab.model.read_cache import ReadCache
from gearfs.lab.traces.curve import Curve
from gearfs.lab.traces.records import (
    AHEAD,
    RECORD,
    Flags,
    Floats,
    Hashes,
    Integers,
    Records,
    Workload,
    as_fraction,
    ranks,
    scramble,
)
from gearfs.text.units import MIB

SPREAD_SECONDS = 600.0
"""The copies of a visit are spread over this long, around the original."""
PIECE_BYTES = MIB

_MAX_BLOCK_PIECES = 8_000_000
_COPY_BATCH = 1 << 18
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Block(NamedTuple):
    """Requests in time order. A long one comes in pieces, as a real reader asks for it."""

    time: Floats
    key: Hashes
    offset: Integers
    size: Integers
    write: Flags
    fsync: Flags
    cold: Flags
    moved: Integers
    via: Integers
    first: Flags
    """The piece begins a request. Its latency is the request's."""

    @staticmethod
    def of(records: Records) -> "Block":
        names = Block._fields[:-1]
        columns = [np.ascontiguousarray(records[name]) for name in names]
        return Block._make([*columns, records["via"] != AHEAD])

    @staticmethod
    def joined(blocks: Iterable["Block"]) -> "Block":
        return Block._make(np.concatenate(columns) for columns in zip(*blocks, strict=True))

    def pick(self, which: slice | Flags | Integers) -> "Block":
        return Block._make(column[which] for column in self)

    def between(self, start: float, end: float) -> "Block":
        return self.pick(slice(*np.searchsorted(self.time, (start, end)).tolist()))


class Layers(NamedTuple):
    """What stands between a request and the disks."""

    memory_bytes: int
    heat: Heat | None
    """None when all the data is hot."""
    read_cache: ReadCache | None
    draw: int


def reaching_disks(workload: Workload, layers: Layers) -> Iterator[Records]:
    """The requests that miss the cache in memory."""
    memory = Recent(layers.memory_bytes)
    for records in workload.batches():
        records = records[(records["size"] > 0) | records["fsync"]]
        records["key"] ^= np.uint64(layers.draw)
        if layers.heat:
            layers.heat.mark(records)
        if layers.memory_bytes:
            pages = records["key"] + records["offset"].astype(np.uint64) * _ODD
            records = records[~memory.touch(pages, records["size"]) | records["write"]]
        if len(records):
            yield layers.read_cache.mark(records) if layers.read_cache else records


def spread_for(workload: Workload, spread_seconds: float = SPREAD_SECONDS) -> float:
    return min(spread_seconds, workload.seconds / 6)


def _copies(
    batches: Iterable[Records], scale: float, spread_seconds: float, seconds: int
) -> Iterator[tuple[Block, float]]:
    """Copies each visitor `scale` times, keeping their pauses. Each copy has its own files."""
    count = math.ceil(scale)
    step = max(_COPY_BATCH // count, 1)
    for records in batches:
        for at in range(0, len(records), step):
            part = records[at : at + step]
            salts = np.tile(np.arange(count, dtype=np.uint64) * _ODD, len(part))
            visitors = scramble(np.repeat(scramble(part["client"]), count) + salts)
            block = Block._make(np.repeat(column, count) for column in Block.of(part))
            time = block.time + (as_fraction(visitors) - 0.5) * spread_seconds
            # Copies that fall off either end are folded back, so the ends keep their load.
            time = np.minimum(np.abs(time), 2 * seconds - 1e-6 - time)
            block = block._replace(time=time, key=block.key + salts)
            if count > scale:
                block = block.pick(as_fraction(scramble(visitors)) < scale / count)
            yield block, float(part["time"][-1]) - spread_seconds / 2


def arrivals(
    workload: Workload,
    layers: Layers,
    scale: float,
    spread_seconds: float = SPREAD_SECONDS,
) -> Iterator[tuple[Block, float]]:
    """Unsorted requests, each lot with a time before which no later lot has any."""
    if isinstance(workload, Curve):
        for records in workload.batches(scale):
            if layers.heat:
                layers.heat.mark(records)
            # A curve's files are made up, so let them lie evenly over the disks.
            records["key"] = records["client"]
            yield Block.of(records), float(records["time"][-1])
    elif scale == 1:
        for records in reaching_disks(workload, layers):
            yield Block.of(records), float(records["time"][-1])
    else:
        spread = spread_for(workload, spread_seconds) if scale > 1 else 0.0
        misses = reaching_disks(workload, layers)
        yield from _copies(misses, scale, spread, workload.seconds)


def _cut(due: Block, end: float, piece_seconds: float) -> tuple[Block, Block]:
    """The pieces that are asked for before `end`, and what is left of the long requests."""
    long = due.size > PIECE_BYTES
    if not long.any():
        return due, due.pick(slice(0))
    whole = due.pick(long)
    fitting = np.maximum(np.ceil((end - whole.time) / piece_seconds), 1).astype(np.int64)
    counts = np.minimum(-(-whole.size // PIECE_BYTES), fitting)
    if counts.sum() > _MAX_BLOCK_PIECES:
        raise InputError("the trace asks for far more than the disks can serve; scale it down")

    def advanced(block: Block, pieces: Integers) -> Block:
        return block._replace(
            time=block.time + pieces * piece_seconds,
            offset=block.offset + pieces * PIECE_BYTES,
            size=block.size - pieces * PIECE_BYTES,
            moved=block.moved * (pieces == 0),
            first=block.first & (pieces == 0),
        )

    owners, numbers = ranks(counts)
    pieces, rest = advanced(whole.pick(owners), numbers), advanced(whole, counts)
    pieces = pieces._replace(
        fsync=pieces.fsync & (pieces.size <= PIECE_BYTES),
        size=np.minimum(pieces.size, PIECE_BYTES),
        time=np.minimum(pieces.time, end - 1e-6),
    )
    rest = rest._replace(time=np.maximum(rest.time, end))
    return Block.joined([due.pick(~long), pieces]), rest.pick(rest.size > 0)


def blocks(
    lots: Iterator[tuple[Block, float]], seconds: int, block_seconds: int, bytes_per_second: int
) -> Iterator[tuple[int, Block]]:
    """Each block with its end. A long request proceeds at `bytes_per_second`."""
    later = rest = Block.of(np.zeros(0, RECORD))
    settled = 0.0
    for start in range(0, seconds, block_seconds):
        end, held = min(start + block_seconds, seconds), [later]
        while settled < end:
            lot, settled = next(lots, (later.pick(slice(0)), math.inf))
            held.append(lot)
        if len(held) > 1:
            later = Block.joined(held)
            later = later.pick(np.argsort(later.time))
        due, later = later.between(0, end), later.between(end, math.inf)
        count = len(due.time)
        if len(rest.time):
            due = Block.joined([due, rest])
        due, rest = _cut(due, end, min(PIECE_BYTES / bytes_per_second, block_seconds))
        if len(due.time) != count or len(rest.time):
            due = due.pick(np.argsort(due.time, kind="stable"))
        yield end, due
