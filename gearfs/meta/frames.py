"""The checksummed frames that journal and checkpoint files are made of."""

import enum
import struct
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
from xxhash import xxh3_64_intdigest

from gearfs.disks.label import FORMAT, NewerFormatError
from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.database import Changes, Tip

_MAGIC = b"GEARFSJF"
_HEAD = struct.Struct("<8sHHIQQQQ")
HEAD_BYTES = _HEAD.size + 8
_DECODER = msgspec.msgpack.Decoder(Changes)


class Kind(enum.IntEnum):
    BATCH = 1
    """One commit. `link` is the digest of the commit before it."""
    PAGE = 2
    """Part of a checkpoint. `link` is the page's number."""
    END = 3
    """The close of a checkpoint. `link` is the digest of the commit that it captures."""


class Head(NamedTuple):
    kind: int
    payload_bytes: int
    epoch: int
    number: int
    link: int
    payload_sum: int
    digest: int

    @property
    def tip(self) -> Tip:
        return Tip(self.epoch, self.number, self.digest)

    def covers(self, payload: bytes) -> bool:
        return len(payload) == self.payload_bytes and xxh3_64_intdigest(payload) == self.payload_sum


class Mark(msgspec.Struct, array_like=True, frozen=True):
    """What each commit says of its own making. One from format 1 has the defaults."""

    session: int = 0
    holders: frozenset[int] = frozenset()
    """The disks that it was written to. It was acknowledged only if all of them took it."""
    opening: bool = False
    """Whether it begins its session, and so holds nothing of the users'."""
    logged: bool = False
    """Whether later commits may have been acknowledged before LMDB had this one."""

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self, order="sorted")


def parse_mark(raw: bytes | None) -> Mark:
    try:
        return msgspec.msgpack.decode(raw, type=Mark) if raw else Mark()
    except msgspec.DecodeError:
        raise DamageError("a commit's mark is malformed") from None


class Frame(NamedTuple):
    head: Head
    raw: bytes

    def changes(self) -> Changes:
        try:
            return _DECODER.decode(memoryview(self.raw)[HEAD_BYTES:])
        except msgspec.DecodeError as error:
            raise DamageError(f"commit {self.head.number} is malformed: {error}") from None

    def mark(self) -> Mark:
        return parse_mark(self.changes().get(keys.MARK))


def build_frame(
    pool: bytes, kind: Kind, epoch: int, number: int, link: int, body: Changes
) -> Frame:
    payload = msgspec.msgpack.encode(body)
    values = (kind, len(payload), epoch, number, link, xxh3_64_intdigest(payload))
    packed = _HEAD.pack(_MAGIC, FORMAT, *values)
    # The pool's id is in the digest, so neither another pool's frame nor a user's data can pass.
    digest = xxh3_64_intdigest(pool + packed)
    return Frame(Head(*values, digest), packed + digest.to_bytes(8, "little") + payload)


def parse_head(pool: bytes, raw: bytes) -> Head | None:
    packed, digest = raw[: _HEAD.size], int.from_bytes(raw[_HEAD.size : HEAD_BYTES], "little")
    if len(raw) < HEAD_BYTES or xxh3_64_intdigest(pool + packed) != digest:
        return None
    _, version, kind, size, epoch, number, link, payload_sum = _HEAD.unpack(packed)
    if version > FORMAT:
        raise NewerFormatError("the journal", version)
    return Head(kind, size, epoch, number, link, payload_sum, digest)


def parse_frames(pool: bytes, raw: bytes) -> Iterator[Frame]:
    """The sound frames of a file. Damage hides only the frames that it touches."""
    at = raw.find(_MAGIC)
    while at >= 0:
        head = parse_head(pool, raw[at : at + HEAD_BYTES])
        end = at + HEAD_BYTES + head.payload_bytes if head else at
        if head and head.covers(raw[at + HEAD_BYTES : end]):
            yield Frame(head, raw[at:end])
            at = raw.find(_MAGIC, end)
        else:
            at = raw.find(_MAGIC, at + 1)
