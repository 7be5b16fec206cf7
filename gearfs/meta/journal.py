"""Appends commits to the members, and replaces the journal with a checkpoint as it grows."""

import functools
from collections.abc import Callable, Mapping, Sequence

import msgspec
import trio

from gearfs.disks.array import Array, Cause
from gearfs.disks.ballast import call_at_any_cost
from gearfs.disks.gate import DiskError, DiskFullError, Gate, Lane, Request
from gearfs.disks.media import Media, Space
from gearfs.disks.quarantine import set_aside
from gearfs.meta import keys
from gearfs.meta.archive import Archive
from gearfs.meta.database import Changes, Snapshot, Tip
from gearfs.meta.frames import Frame, Kind, Mark, build_frame
from gearfs.meta.logs import FOLDER, Log
from gearfs.text.units import KIB, MIB

# A mount reads the last file, so files are short. Recovery reads them all, so they are few.
_FILE_BYTES = 16 * MIB
_MAX_SMALL_FILES = 16
_DRAFT = f"{FOLDER}/checkpoint.new"
_SYNC_BYTES = 32 * MIB
# Logged commits go over zeros that were written ahead. The member then has no size or block to
# record, so each takes one flush and no seek to the member's own journal.
_LEAST_ZEROS_BYTES, _MOST_ZEROS_BYTES = 64 * KIB, MIB

Candidates = Callable[[], tuple[Sequence[int], int]]
"""Gives the disks that may hold the journal, best first, and how many copies are wanted."""


def _append(media: Media, name: str, offset: int, buffers: Sequence[bytes]) -> None:
    media.verify()
    if media.make_folder(FOLDER):
        media.sync(".")
    try:
        media.write(name, offset, buffers)
        media.sync(name)
    except OSError:
        # A full disk is asked again at each commit, and each try would leave a file behind.
        if not offset:
            media.remove(name)
        raise
    if not offset:
        media.sync(FOLDER)


def _overwrite(media: Media, name: str, offset: int, buffers: Sequence[bytes]) -> None:
    media.overwrite(name, offset, b"".join(buffers))


def _write_page(media: Media, offset: int, frame: Frame, log: Log) -> None:
    if media.make_folder(FOLDER):
        media.sync(".")
    media.write(_DRAFT, offset, [frame.raw])
    last = frame.head.kind == Kind.END
    if last or offset // _SYNC_BYTES != (offset + len(frame.raw)) // _SYNC_BYTES:
        media.sync(_DRAFT)
    if last:
        media.rename(_DRAFT, log.name)
        media.sync(FOLDER)


def _remove(media: Media, logs: Sequence[Log]) -> None:
    for log in logs:
        media.remove(log.name)
    media.sync(FOLDER)


async def _on_each(
    gates: Sequence[Gate],
    lane: Lane,
    work: Callable[[Media], None],
    request: Request | None,
    *,
    takes_room: bool = True,
) -> dict[int, DiskError]:
    errors: dict[int, DiskError] = {}

    def work_and_measure(media: Media) -> Space | None:
        work(media)
        return media.space() if takes_room else None

    async def run(gate: Gate) -> None:
        try:
            space = await call_at_any_cost(gate, lane, work_and_measure, request)
        except DiskError as error:
            errors[gate.number] = error
        else:
            gate.space = space or gate.space

    async with trio.open_nursery() as nursery:
        for gate in gates[1:]:
            nursery.start_soon(run, gate)
        await run(gates[0])
    return errors


class Journal:
    """Each commit and each checkpoint lies on several disks, though not always the same ones."""

    def __init__(self, archive: Archive, array: Array, tip: Tip, candidates: Candidates) -> None:
        self.archive = archive
        self.tip = tip
        self.epoch = tip.epoch
        self.distrusted = False
        """Set when a copy is found damaged. The next checkpoint makes it needless."""
        self.unproven = False
        """Set when a copy may be short, as on a disk that has been away. It has the same cure."""
        self.holders = frozenset[int]()
        """The disks that took this session's last commit."""
        self._mark = Mark()
        self._array = array
        self._candidates = candidates
        self._file: Log | None = None
        self._file_disks: list[int] = []
        self._file_bytes = self._zeros_end = 0
        self._unfinished: Sequence[Frame] = ()
        self._full: set[int] = set()

    def begin_session(self, token: int, epoch: int, replayed: Sequence[Frame]) -> None:
        """A replayed commit may have reached one disk only, so it is written again."""
        self.epoch, self._unfinished, self._file = epoch, replayed, None
        self._mark = Mark(token, opening=True)

    def take_in(self, number: int, logs: Mapping[Log, int]) -> None:
        """Notes the files of a disk that has come back. Later commits outrank all of them."""
        self.archive.sizes[number] = dict(logs)
        if logs:
            self.epoch, self._file = max(self.epoch, max(logs).epoch) + 1, None
            self.unproven = True

    def _choose(self, shunned: set[int]) -> list[Gate]:
        numbers, copies = self._candidates()
        gates = [self._array.gates[number] for number in numbers]
        usable = [gate for gate in gates if gate.number not in shunned]
        # Fewer copies are accepted only for want of disks, never because a disk is full.
        return usable[:copies] if len(usable) >= min(copies, len(gates)) else []

    def is_awake(self) -> bool:
        """Whether a commit now would wake no disk."""
        return all(gate.ready for gate in self._choose(set()))

    def disks(self) -> list[int]:
        return [gate.number for gate in self._choose(set())]

    async def append(self, changes: Changes, cause: Cause, *, logged: bool = False) -> Tip:
        """Adds the commit's mark to `changes`. Returns once every copy is durable."""
        shunned: set[int] = set()
        problem = DiskError("no disk is in service")
        while gates := self._choose(shunned):
            holders = frozenset(gate.number for gate in gates)
            mark = msgspec.structs.replace(self._mark, holders=holders, logged=logged)
            changes[keys.MARK] = mark.pack()
            place = self.epoch, self.tip.number + 1, self.tip.digest
            frame = build_frame(self.archive.pool_id, Kind.BATCH, *place, changes)
            errors = await self._append_to(gates, [*self._unfinished, frame], cause, logged)
            if not errors:
                self.holders = holders
                self.tip, self._unfinished, self._mark = frame.head.tip, (), Mark(mark.session)
                return self.tip
            # One disk may have this frame. The commit that takes its number must outrank it.
            self.epoch, self._file, problem = self.epoch + 1, None, next(iter(errors.values()))
            shunned |= {number for number in errors if self._array.gates[number].in_service}
        raise problem

    async def _append_to(
        self, gates: list[Gate], frames: list[Frame], cause: Cause, logged: bool
    ) -> dict[int, DiskError]:
        numbers = sorted(gate.number for gate in gates)
        if self._file is None or numbers != self._file_disks or self._file_bytes > _FILE_BYTES:
            self._file = Log(self.epoch, frames[0].head.number, False)
            self._file_disks, self._file_bytes, self._zeros_end = numbers, 0, 0
        log, offset, buffers = self._file, self._file_bytes, [frame.raw for frame in frames]
        end = offset + sum(map(len, buffers))
        if (grows := end > self._zeros_end) and logged:
            buffers.append(bytes(min(max(_LEAST_ZEROS_BYTES, end), _MOST_ZEROS_BYTES)))
        size, write = sum(map(len, buffers)), _append if grows else _overwrite
        work = functools.partial(write, name=log.name, offset=offset, buffers=buffers)
        with self._array.hold(numbers):
            await self._array.wake(numbers, cause)
            request = Request(log.name, offset, size, cause.user)
            errors = await _on_each(gates, Lane.JOURNAL, work, request, takes_room=grows)
        self._file_bytes, self._zeros_end = end, max(self._zeros_end, offset + size)
        for number in set(numbers) - errors.keys():
            self.archive.sizes.setdefault(number, {})[log] = self._zeros_end
        return errors

    def start_new_file(self) -> None:
        self._file = None

    def _size(self, log: Log) -> int:
        return max(logs.get(log, 0) for logs in self.archive.sizes.values())

    def needed_logs(self) -> list[Log]:
        """The newest checkpoint, and the journal files that follow it."""
        checkpoints = self.archive.logs(checkpoints=True)
        if not checkpoints:
            return self.archive.logs(checkpoints=False)
        newest = checkpoints[-1]
        # A file's name shows where it starts, so those that a later epoch wrote again are kept.
        later = {log for logs in self.archive.sizes.values() for log in logs if log > newest}
        return [newest, *sorted(log for log in later if not log.is_checkpoint)]

    def checkpoint_bytes(self) -> int:
        checkpoints = self.archive.logs(checkpoints=True)
        return self._size(checkpoints[-1]) if checkpoints else 0

    def lacks_copies(self) -> bool:
        numbers, copies = self._candidates()
        logs = self.needed_logs()
        if self.distrusted or self.unproven or not logs or not logs[0].is_checkpoint:
            return True
        # A disk that is leaving is no candidate, and its copies no longer count.
        counts = (sum(g.number in numbers for g in self.archive.holders(log)) for log in logs)
        return min(counts) < min(copies, len(numbers))

    def has_outgrown(self, floor_bytes: int) -> bool:
        journals = [log for log in self.needed_logs() if not log.is_checkpoint]
        limit = max(floor_bytes, self.checkpoint_bytes())
        many = len(journals) > _MAX_SMALL_FILES + limit // _FILE_BYTES
        return many or sum(map(self._size, journals)) > limit

    async def checkpoint(self, snapshot: Snapshot) -> None:
        """The caller started a new file at the snapshot's commit. Later commits go on meanwhile."""
        gates = self._choose(self._full)
        if not gates:
            self._full = set()
            raise DiskError("too few disks have room for a checkpoint")
        numbers = [gate.number for gate in gates]
        log = Log(*snapshot.tip[:2], True)
        with self._array.hold(numbers):
            await self._array.wake(numbers, Cause("a checkpoint"))
            distrusted, unproven = self.distrusted, self.unproven
            self.distrusted = self.unproven = False
            try:
                size = await self._write_checkpoint(snapshot, log, gates)
            except BaseException:
                self.distrusted |= distrusted
                self.unproven |= unproven
                raise
        for number in numbers:
            self.archive.sizes.setdefault(number, {})[log] = size

    async def _write_checkpoint(self, snapshot: Snapshot, log: Log, gates: list[Gate]) -> int:
        pool_id, pages, offset, number = self.archive.pool_id, snapshot.everything(), 0, 0
        while True:
            page = next(pages, None)
            kind, link = (Kind.END, snapshot.tip.digest) if page is None else (Kind.PAGE, number)
            frame = build_frame(pool_id, kind, log.epoch, log.number, link, page or {})
            work = functools.partial(_write_page, offset=offset, frame=frame, log=log)
            request = Request(log.name, offset, len(frame.raw), False)
            if errors := await _on_each(gates, Lane.WRITE, work, request):
                self._full |= {n for n, error in errors.items() if isinstance(error, DiskFullError)}
                await _on_each(gates, Lane.WRITE, lambda media: media.remove(_DRAFT), request)
                raise next(iter(errors.values()))
            offset, number = offset + len(frame.raw), number + 1
            if page is None:
                return offset

    def obsolete_logs(self, number: int) -> list[Log]:
        """A disk's files that a fully copied checkpoint has replaced."""
        if self.lacks_copies():
            return []
        newest = self.archive.logs(checkpoints=True)[-1]
        return [log for log in self.archive.sizes.get(number, ()) if log < newest]

    async def prune(self, gate: Gate, spare_before: int) -> None:
        """Files from before that epoch go to quarantine: another history may start from them."""
        logs = self.obsolete_logs(gate.number)
        if spared := [log.name for log in logs if log.epoch < spare_before]:
            work = functools.partial(set_aside, names=spared)
            gate.quarantine.add(await call_at_any_cost(gate, Lane.WRITE, work))
        if not await _on_each([gate], Lane.WRITE, functools.partial(_remove, logs=logs), None):
            self.archive.discard(gate.number, logs)
