"""Remembers who has changed the pool, in case the commit has to wake a disk."""

import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gearfs.disks.array import Cause
from gearfs.files.tree import Tree
from gearfs.text.paths import printable

_NAME_SECONDS = 2.0
_MAX_NAMES = 256

_actor = contextvars.ContextVar("actor", default="the pool's upkeep")


@contextmanager
def acting_as(actor: str) -> Iterator[None]:
    """Names the job or the command that the changes within are made for."""
    token = _actor.set(actor)
    try:
        yield
    finally:
        _actor.reset(token)


def process_name(pid: int) -> str | None:
    try:
        return printable(Path(f"/proc/{pid}/comm").read_bytes().removesuffix(b"\n"))
    except OSError:
        return None


class Culprits:
    def __init__(self, tree: Tree) -> None:
        self.changes = 0
        """It rises with the first change that a user makes after each commit."""
        self._tree = tree
        self._user: Cause | None = None
        self._actor: str | None = None
        self._names: dict[int, tuple[float, str | None]] = {}

    def name_of(self, pid: int) -> str | None:
        now, known = time.monotonic(), self._names.get(pid)
        if known is None or now - known[0] > _NAME_SECONDS:
            if len(self._names) >= _MAX_NAMES:
                self._names = {}
            known = self._names[pid] = now, process_name(pid)
        return known[1]

    def _last_name(self, pid: int) -> str | None:
        return self._names.get(pid, (0.0, None))[1]

    def blame(self, reason: str, pid: int, number: int, name: bytes = b"") -> None:
        """Notes a change to an inode, or to a name in it. The first since a commit counts."""
        if self._user is None:
            self.changes += 1
            path = self._tree.path(number)
            path = path.rstrip(b"/") + b"/" + name if path and name else path
            self._user = Cause(
                reason, True, 0, pid, process_name(pid) or self._last_name(pid), path
            )

    def note_change(self) -> None:
        self._actor = self._actor or _actor.get()

    def first(self) -> Cause:
        return self._user or Cause(self._actor or _actor.get())

    def acquit(self) -> None:
        self._user = self._actor = None
