"""The shard file: a header, then blocks that each end in a checksum."""

import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from gearfs.coding.field import Bytes, combine
from gearfs.disks.media import Media
from gearfs.store.geometry import BLOCK_BYTES, HEADER_BYTES, SUM_BYTES, framed_bytes
from gearfs.store.stripe import Stripe

FOLDER = "shards"

_HEADER = struct.Struct("<8sH16sQQIIHH2x")
_MAGIC = b"GEARFSSH"
# The header salts every checksum, so its version changes only when a shard's own form does.
_VERSION = 1
_NAME = re.compile(r"([0-9a-f]{16})(\.new)?")
FOLDER_BITS = 10
_SLICE_BYTES = 8 * BLOCK_BYTES

Symbols = dict[tuple[int, int], bytes]
"""A shard's bytes, by lap and symbol."""
ChunkSource = Callable[[int, int, int], Bytes]
"""Takes a chunk's number, an offset in it and a size. Past the chunk's end it gives less."""


def folder_name(stripe_id: int) -> str:
    return f"{FOLDER}/{stripe_id >> FOLDER_BITS:x}"


def shard_name(stripe_id: int) -> str:
    return f"{folder_name(stripe_id)}/{stripe_id:016x}"


def _header(pool_id: bytes, stripe: Stripe, slot: int) -> bytes:
    shape = stripe.code.id, stripe.length, stripe.chunk_bytes, stripe.start, slot
    return _HEADER.pack(_MAGIC, _VERSION, pool_id, stripe.id, *shape)


def parse_name(leaf: str) -> tuple[int, bool] | None:
    """The stripe that a file's name stands for, and whether the file is a draft."""
    match = _NAME.fullmatch(leaf)
    return (int(match[1], 16), bool(match[2])) if match else None


def list_folders(media: Media) -> list[int]:
    return sorted(int(name, 16) for name in media.names(FOLDER) if re.fullmatch("[0-9a-f]+", name))


class Header(NamedTuple):
    """What a shard says of itself."""

    pool: bytes
    stripe_id: int
    slot: int
    raw: bytes

    def is_of(self, stripe: Stripe) -> bool:
        return self.raw == _header(self.pool, stripe, self.slot)


def read_header(media: Media, name: str) -> Header | None:
    raw = bytes(media.read(name, 0, HEADER_BYTES))
    body = raw[: _HEADER.size]
    if len(raw) < HEADER_BYTES or xxh3_64_digest(body) != raw[_HEADER.size :]:
        return None
    _, _, pool_id, stripe_id, *_, slot = _HEADER.unpack(body)
    return Header(pool_id, stripe_id, slot, body)


def salt(pool_id: bytes, stripe: Stripe, slot: int) -> int:
    """Seeds each block's checksum, so that a sound block in the wrong place does not pass."""
    return xxh3_64_intdigest(_header(pool_id, stripe, slot))


def unframe(raw: Bytes, seed: int, offset: int) -> list[memoryview] | None:
    """The blocks of bytes that were read at `offset` of a shard, if all are sound."""
    view, blocks = memoryview(raw), []
    for at in range(0, len(view), BLOCK_BYTES + SUM_BYTES):
        end = min(at + BLOCK_BYTES, len(view) - SUM_BYTES)
        block = view[at:end]
        if xxh3_64_digest(block, seed ^ (offset + at)) != view[end : end + SUM_BYTES]:
            return None
        blocks.append(block)
    return blocks


def encode(pool_id: bytes, stripe: Stripe, slot: int, chunk: ChunkSource) -> Iterator[list[Bytes]]:
    """A shard's bytes, a slice at a time."""
    geometry, header = stripe.geometry, _header(pool_id, stripe, slot)
    seed = xxh3_64_intdigest(header)
    parts: list[Bytes] = [header + xxh3_64_digest(header)]
    offset, given = HEADER_BYTES, 0
    for lap, symbol in geometry.symbols(slot):
        if gap := geometry.symbol_offset(lap, symbol) - offset:
            parts.append(bytes(gap))
            offset += gap
        terms, length = geometry.terms(lap, symbol), geometry.symbol_length(lap, symbol)
        for low in range(0, length, _SLICE_BYTES):
            if offset - given >= _SLICE_BYTES:
                yield parts
                parts, given = [], offset
            size = min(_SLICE_BYTES, length - low)
            content = memoryview(combine([(f, chunk(c, low, size)) for c, f in terms], size))
            for at in range(0, size, BLOCK_BYTES):
                block = content[at : at + BLOCK_BYTES]
                parts += block, xxh3_64_digest(block, seed ^ offset)
                offset += len(block) + SUM_BYTES
    yield parts


def make_folders(media: Media, stripe_id: int) -> None:
    for made, parent in ((FOLDER, "."), (folder_name(stripe_id), FOLDER)):
        if media.make_folder(made):
            media.sync(parent)


def read_symbols(media: Media, pool_id: bytes, stripe: Stripe, slot: int) -> Symbols | None:
    """Checks every byte of a shard, as the drive has it and not as cached. None if unsound."""
    name, geometry, header = shard_name(stripe.id), stripe.geometry, _header(pool_id, stripe, slot)
    try:
        if media.size(name) != geometry.shard_bytes[slot]:
            return None
        media.advise(name, 0, 0, wanted=False)
        raw = memoryview(media.read(name, 0, geometry.shard_bytes[slot]))
        media.advise(name, 0, 0, wanted=False)
    except FileNotFoundError:
        return None
    if raw[:HEADER_BYTES] != header + xxh3_64_digest(header):
        return None
    seed, symbols = xxh3_64_intdigest(header), {}
    for pair in geometry.symbols(slot):
        offset = geometry.symbol_offset(*pair)
        framed = raw[offset : offset + framed_bytes(geometry.symbol_length(*pair))]
        if not (blocks := unframe(framed, seed, offset)):
            return None
        symbols[pair] = b"".join(blocks)
    return symbols
