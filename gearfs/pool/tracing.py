"""Records the requests that a mounted pool gets, without names, as a trace for the lab."""

import logging
import math
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import trio
import xxhash

from gearfs.disks.clock import Bell
from gearfs.errors import describe
from gearfs.home.folder import OLD_TRACE_FILE, TRACE_FILE, give_to_owner
from gearfs.pool.core import Core
from gearfs.text.units import MIB

log = logging.getLogger(__name__)

_HEADER = b"time_s,op,file,folder,offset,size,file_size\n"
_LINE_BYTES = 128
# The requests to one file that follow each other within this time make one line.
_RUN_SECONDS = 10.0
# The kernel's read-ahead sends requests a little out of order.
_STREAM_BYTES, _SLACK_BYTES = MIB // 8, 4 * MIB
_IDLE_MARK_SECONDS = 3600.0
_MAX_RUNS = 100_000
_CHANGE_BYTES = 512
_SPARED_BYTES = 64 * MIB


@dataclass(slots=True)
class _Run:
    time: float
    op: str
    number: int
    folder: int
    offset: int
    size: int
    file_bytes: int


def _append(folder: Path, lines: list[bytes], limit_bytes: int) -> None:
    """Each of the two files takes half of the limit. The metadata's room comes first."""
    path = folder / TRACE_FILE
    if shutil.disk_usage(folder).free < _SPARED_BYTES:
        return
    while lines:
        with open(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600), "r+b") as file:
            size = file.seek(0, os.SEEK_END)
            # A crash may have cut the last line short.
            start = _HEADER if not size else b"\n" * (os.pread(file.fileno(), 1, size - 1) != b"\n")
            count = max((limit_bytes // 2 - size - len(start)) // _LINE_BYTES, not size)
            file.writelines([start, *lines[:count]])
        give_to_owner(path)
        if not count:
            path.replace(folder / OLD_TRACE_FILE)
        lines = lines[count:]


class Tracing:
    def __init__(self, core: Core) -> None:
        self.is_on = False
        self._core = core
        self._configured = Bell()
        self._runs: list[_Run] = []
        self._latest: dict[tuple[str, int], _Run] = {}
        self._changes = self._limit_bytes = 0
        self._written_at = 0.0

    def configure(self) -> None:
        limit = self._core.settings.pool.trace_bytes
        if self.is_on != bool(limit):
            self._changes = self._core.committer.culprits.changes
            self._mark()
        self.is_on, self._limit_bytes = bool(limit), limit or self._limit_bytes
        self._configured.ring()

    def _mark(self) -> None:
        """A line without a request says that the pool was there, and idle."""
        self.note("none", 0, 0, 0)

    def note(self, op: str, number: int, offset: int, size: int) -> None:
        inode = self._core.files.inodes.find(number) if number else None
        folder, whole = (inode.parent, inode.size) if inode else (0, size)
        if op == "fsync":
            self._latest.pop(("write", number), None)
        elif op == "read" and (size := min(size, whole - offset)) <= 0:
            return
        run = self._latest.get((op, number)) if size else None
        slack = _SLACK_BYTES * (op == "read" and size >= _STREAM_BYTES)
        if run and offset > run.offset and abs(offset - run.offset - run.size) <= slack:
            run.size, run.file_bytes = min(run.size + size, whole - run.offset), whole
        elif len(self._runs) < _MAX_RUNS:
            run = _Run(self._core.array.clock.now(), op, number, folder, offset, size, whole)
            self._latest[op, number] = run
            self._runs.append(run)

    def _hashed(self, number: int) -> int:
        """Anyone who can list the pool knows its inodes' numbers, but not its id."""
        return xxhash.xxh3_64_intdigest(self._core.config.pool_id + number.to_bytes(8, "little"))

    async def _take_lines(self) -> list[bytes]:
        core, lines = self._core, []
        changes, self._changes = self._changes, core.committer.culprits.changes
        if changes != self._changes and all(run.op != "write" for run in self._runs):
            self.note("write", 0, 0, _CHANGE_BYTES)
        runs, self._runs, self._latest = self._runs, [], {}
        for run in runs:
            names = f"{self._hashed(run.number):x},{self._hashed(run.folder) >> 32:x}"
            sizes = f"{run.offset},{run.size},{run.file_bytes}"
            lines.append(f"{run.time:.3f},{run.op},{names},{sizes}\n".encode())
            if not len(lines) % 256:
                await trio.lowlevel.checkpoint()
        return lines

    async def save(self, closing: bool = False) -> None:
        core, now = self._core, self._core.array.clock.steady()
        if self.is_on and (closing or now - self._written_at > _IDLE_MARK_SECONDS):
            self._mark()
        if (self.is_on or self._runs) and (lines := await self._take_lines()):
            self._written_at = now
            try:
                await trio.to_thread.run_sync(_append, core.folder, lines, self._limit_bytes)
            except OSError as error:
                log.warning("the trace was not saved: %s", describe(error))

    async def run(self) -> None:
        while True:
            configured = self._configured.next()
            await self.save()
            seconds = _RUN_SECONDS / self._core.array.clock.speed if self.is_on else math.inf
            with trio.move_on_after(seconds):
                await configured.wait()
