"""The pool's own record in the metadata: its layout, its members and their roles."""

import os

import msgspec

from gearfs.coding.layout import Recipe
from gearfs.disks.label import FORMAT, Label, NewerFormatError
from gearfs.disks.quarantine import Quarantine
from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.database import Tip
from gearfs.meta.tables import Tables
from gearfs.store.shape import Shape
from gearfs.text import fields

KEPT_SESSIONS = 32
"""So many of the latest are remembered, and any older one that a member was last seen in."""


class Member(msgspec.Struct):
    path: bytes
    """Where it was last seen."""
    stamp: int = 0
    """What its label was last made to say. A lower stamp marks an old copy of the disk."""
    sweep: bool = False
    """Whether it may hold shards that no commit names."""
    scrubbed_at: float = 0.0
    scrub_from: int = 0
    """The stripe at which a scrub under way goes on."""
    session: int = 0
    """The token that its label was given with `stamp`."""
    quarantine: Quarantine = msgspec.field(default_factory=Quarantine)


class Session(msgspec.Struct, array_like=True):
    """One stretch of writing, from an open to a close or a crash."""

    token: int
    """Random, so that no other history of the pool has it. All of format 1 is one session, 0."""
    epoch: int
    end: Tip | None = None
    """The commit that the next session went on from."""
    witnesses: frozenset[int] = frozenset()
    """The disks that were in service then. None of them had a later commit."""


class Recovery(msgspec.Struct):
    """What `gearfs recover` has seen and settled, for the next open."""

    epoch: int = 0
    """The highest on any disk that it saw."""
    passed_over: list[Label] = []
    """The labels of the disks that hold another history."""
    given_up: list[Label] = []
    """The labels of the disks whose later commits the admin has given up."""


class Config(msgspec.Struct):
    pool_id: bytes
    recipe: dict[str, str]
    widths: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    hot: tuple[int, ...] = ()
    buffers: tuple[int, ...] = ()
    hot_groups: int = 1
    members: dict[int, Member] = {}
    next_disk: int = 0
    leaving: dict[int, int | None] = {}
    """Members that have lost their role, each with the one that takes over its shards, if any."""
    settings: dict[bytes, bytes] = {}
    """A copy of pool.toml's, for recovery."""
    closed: bool = False
    sessions: list[Session] = msgspec.field(default_factory=lambda: [Session(0, 0)])
    unproven: tuple[int, int] = (0, 0)
    """The range of stripe ids whose parity format 1 computed, and no scrub has checked since."""
    miscomputed: bool = False
    """Whether some of that parity has been found wrong."""
    stranded: tuple[int, int] = (0, 0)
    """The room that no move could free when the pool was last full, and what it held then."""
    former_codes: frozenset[int] = frozenset()
    """The layout's codes from before disks were added. Their stripes may stay as they are."""
    adopting: frozenset[int] = frozenset()
    """The disks whose own files `gearfs adopt` has begun to move, in a run that has not ended."""
    format: int = FORMAT
    """The version of every record in the metadata."""

    def shape(self) -> Shape:
        recipe = fields.build(Recipe, self.recipe)
        return Shape(recipe, self.widths, self.groups, self.hot, self.buffers, self.hot_groups)

    def take_shape(self, shape: Shape) -> None:
        self.recipe, self.widths, self.groups = shape.recipe.spelt(), shape.widths, shape.groups
        self.hot, self.buffers, self.hot_groups = shape.hot, shape.buffers, shape.hot_groups
        self.stranded = 0, 0

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self)

    def begin_session(self, epoch: int, tip: Tip, witnesses: frozenset[int]) -> Session:
        last, named = self.sessions[-1], {member.session for member in self.members.values()}
        last.end, last.witnesses = tip, witnesses
        older, recent = self.sessions[:-KEPT_SESSIONS], self.sessions[-KEPT_SESSIONS:]
        session = Session(int.from_bytes(os.urandom(8)) or 1, epoch)
        self.sessions = [*(each for each in older if each.token in named), *recent, session]
        self.closed, self.format = False, FORMAT
        return session

    def label(self, number: int, closing: bool = False) -> Label:
        """What a member's label says in the present session."""
        session = self.sessions[-1]
        return Label(self.pool_id, number, 2 * session.epoch + closing, session.token)

    def note_label(self, label: Label) -> None:
        """Call it only with a label that is durable on its disk."""
        member = self.members[label.number]
        member.stamp, member.session = label.stamp, label.session


class _Versioned(msgspec.Struct):
    format: int = FORMAT


def read_config(tables: Tables) -> Config:
    try:
        raw = tables.get(keys.CONFIG) or b""
        if (version := msgspec.msgpack.decode(raw, type=_Versioned).format) > FORMAT:
            raise NewerFormatError("the metadata", version)
        return msgspec.msgpack.decode(raw, type=Config)
    except msgspec.DecodeError:
        raise DamageError(
            "the pool directory is damaged (it has no layout); rebuild it with gearfs recover"
        ) from None


def read_recovery(tables: Tables) -> Recovery | None:
    """None unless the pool directory has been recovered, and not been checkpointed since."""
    if (raw := tables.get(keys.RECOVERED)) is None:
        return None
    return msgspec.msgpack.decode(raw, type=Recovery) if raw else Recovery()
