"""Cuts a read into pieces of chunks, and puts each together from its symbols' blocks."""

from collections.abc import Sequence

from gearfs.coding.field import Bytes, combine
from gearfs.disks.array import Masks
from gearfs.store.geometry import BLOCK_BYTES, SUM_BYTES, Geometry, framed_bytes
from gearfs.store.payload import joined


class Fetch:
    """The blocks of one symbol that cover part of a chunk."""

    __slots__ = ("blocks", "factor", "failed", "offset", "size", "skip", "slot")

    def __init__(self, slot: int, factor: int, offset: int, size: int, skip: int) -> None:
        self.slot = slot
        self.factor = factor
        self.offset = offset
        self.size = size
        self.skip = skip
        self.blocks: list[memoryview] | None = None
        self.failed = False


class Piece:
    """Bytes `low` to `high` of one chunk."""

    __slots__ = ("bad", "chunk", "fetches", "high", "low", "parts")

    def __init__(self, chunk: int, low: int, high: int) -> None:
        self.chunk = chunk
        self.low = low
        self.high = high
        self.bad = 0
        self.fetches: list[Fetch] = []
        self.parts: Sequence[Bytes] = ()

    def plan(self, geometry: Geometry, present: int, masks: Masks) -> None:
        """Prefers the gear's disks to others that are awake. With neither, it has no fetches."""
        usable = present & ~self.bad
        equation = geometry.equation(self.chunk, masks.serving & usable)
        equation = equation or geometry.equation(self.chunk, masks.ready & usable) or ()
        lap, block = self.chunk // geometry.code.chunks, BLOCK_BYTES
        first, skip = divmod(self.low, block)
        end = -(-self.high // block) * block
        self.fetches = []
        for symbol, factor in equation:
            length = geometry.symbol_length(lap, symbol)
            if length > self.low:
                offset = geometry.symbol_offset(lap, symbol) + first * (block + SUM_BYTES)
                size = framed_bytes(min(end, length) - first * block)
                slot = geometry.code.symbols[symbol].slot
                self.fetches.append(Fetch(slot, factor, offset, size, skip))

    def assemble(self) -> bool:
        """Returns False while the piece lacks a plan, or any of its blocks."""
        if not self.fetches:
            return False
        length, terms = self.high - self.low, []
        for fetch in self.fetches:
            if fetch.blocks is None:
                return False
            blocks = fetch.blocks.copy()
            blocks[-1] = blocks[-1][: fetch.skip + length - (len(blocks) - 1) * BLOCK_BYTES]
            blocks[0] = blocks[0][fetch.skip :]
            terms.append((fetch.factor, blocks))
        if len(terms) == 1 and terms[0][0] == 1 and sum(map(len, terms[0][1])) == length:
            self.parts = terms[0][1]
        else:
            self.parts = [combine([(factor, joined(blocks)) for factor, blocks in terms], length)]
        return True


def cut(offset: int, length: int, chunk_bytes: int, step: int) -> list[Piece]:
    pieces, end = [], offset + length
    while offset < end:
        chunk, low = divmod(offset, chunk_bytes)
        size = min(end - offset, step - low % step, chunk_bytes - low)
        pieces.append(Piece(chunk, low, low + size))
        offset += size
    return pieces
