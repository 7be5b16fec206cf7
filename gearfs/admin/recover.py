"""Rebuilds a lost, damaged or outdated pool directory from the disks."""

import itertools
import os
import shutil
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from gearfs.disks.array import Array
from gearfs.disks.clock import Clock
from gearfs.disks.gate import DiskError
from gearfs.disks.label import Label
from gearfs.errors import DamageError, GearfsError, InputError, ungrouped
from gearfs.home.folder import POOL_FILE, give_to_owner, locked, read_pool_file, write_pool_file
from gearfs.home.settings import parse_settings
from gearfs.members.config import Config, Recovery, read_config, read_recovery
from gearfs.members.equipment import Equipment
from gearfs.members.history import Branch, Checkpoint, History, highest_epoch
from gearfs.members.sighting import Hardware, Scout, Sighting
from gearfs.members.verdict import Record, Verdict, doubt, judge
from gearfs.meta import keys
from gearfs.meta.database import FILE_NAME, Database, Tip
from gearfs.meta.frames import parse_mark
from gearfs.meta.logs import Log, pages
from gearfs.meta.tables import Tables
from gearfs.pool.opening import open_database
from gearfs.text.documents import sync_folder

_DRAFT = FILE_NAME + ".new"
_BATCHES_AT_ONCE = 256


class Recovered(NamedTuple):
    commit: int
    missing: list[Path]
    doubts: list[str]
    """Why later commits may have been lost. There are none unless the user forced it."""
    forked: list[Path]
    """Disks that hold another history, and are left out of this one."""


class _Route(NamedTuple):
    """A way to one state of the pool."""

    start: Checkpoint | None
    """None stands for the pool directory's own database."""
    branch: Branch


def _pool_of(sightings: Sequence[Sighting]) -> bytes:
    pools = Counter(each.evidence.pool for each in sightings if each.evidence.pool)
    if not pools:
        raise InputError("none of those directories is a gearfs disk; are they mounted?")
    pool_id = pools.most_common()[0][0]
    if foreign := [each.path for each in sightings if each.evidence.pool not in (None, pool_id)]:
        raise InputError(
            f"{foreign[0]} is a foreign disk, from another pool; unmount it, or leave it out"
        )
    return pool_id


def _own_tip(folder: Path, pool_id: bytes) -> Tip | None:
    """That of the database which the pool directory still has, if it is sound."""
    with suppress(DamageError), closing(open_database(folder)) as database:
        if read_config(Tables(database)).pool_id != pool_id:
            raise InputError(f"{folder} holds another pool; choose a new directory")
        return database.now.tip
    return None


def _clear_draft(folder: Path) -> None:
    for name in _DRAFT, _DRAFT + "-lock":
        (folder / name).unlink(missing_ok=True)


async def _build(folder: Path, route: _Route) -> Database:
    _clear_draft(folder)
    if route.start is None:
        open_database(folder, check_whole=True).close()
        shutil.copy(folder / FILE_NAME, folder / _DRAFT)
    database, commits = Database(folder, create=True, name=_DRAFT), route.branch.commits
    try:
        if route.start:
            async for page, tip in pages(Log(*route.start.tip[:2], True), route.start.copies):
                database.apply(page, tip or Tip(0, 0, 0))
        for first in range(0, len(commits), _BATCHES_AT_ONCE):
            frames = commits[first : first + _BATCHES_AT_ONCE]
            changes = {key: value for frame in frames for key, value in frame.changes().items()}
            database.apply(changes, frames[-1].head.tip)
        database.refresh()
    except BaseException:
        database.close()
        raise
    return database


async def _routes(history: History, own_tip: Tip | None) -> list[_Route]:
    """The latest state comes first. Of two ways to it, the one from the disks alone is better."""
    checkpoints = sorted(await history.read_all(), key=lambda each: each.tip, reverse=True)
    routes = [
        _Route(start, branch)
        for start in checkpoints
        for branch in history.branches(start.tip, is_current=start.is_current)
    ]
    routes += [_Route(None, branch) for branch in history.branches(own_tip)] if own_tip else []
    return sorted(routes, key=lambda r: (r.branch.is_current, r.branch.rank), reverse=True)


def _verdicts(
    database: Database, sightings: Sequence[Sighting], forks: Collection[Label] = ()
) -> dict[Path, Verdict]:
    record = Record(read_config(Tables(database)), database.now.tip, passed_over=forks)
    return {each.path: judge(each.evidence, record) for each in sightings}


async def _forks_among(
    folder: Path, routes: Sequence[_Route], ahead: Sequence[Sighting]
) -> list[Label]:
    """A disk that seems ahead of one history has lost nothing if another leads up to it."""
    forks: dict[Path, Label] = {}
    for route in routes:
        if len(forks) < len(ahead):
            with suppress(DamageError), closing(await _build(folder, route)) as database:
                verdicts = _verdicts(database, ahead)
                forks |= {
                    s.path: s.label for s in ahead if s.label and not verdicts[s.path].has_diverged
                }
    return list(forks.values())


async def _choose(
    folder: Path, routes: Sequence[_Route], sightings: Sequence[Sighting], source: Path | None
) -> tuple[Database, _Route]:
    """With `source`, the history must be that disk's, or at least lead up to it."""
    problem, fallback = "no disk holds a checkpoint", None
    for route in routes:
        try:
            database = await _build(folder, route)
        except DamageError as error:
            problem = str(error)
            continue
        verdict = _verdicts(database, sightings)[source] if source else Verdict.MEMBER
        if not verdict.has_diverged:
            return database, route
        database.close()
        fallback = fallback or (route if verdict is Verdict.AHEAD else None)
        problem = f"no disk holds the start of the history on {source}"
    if fallback:
        return await _build(folder, fallback), fallback
    raise DamageError(f"the metadata cannot be rebuilt: {problem}. Name every disk of the pool")


def _install(folder: Path, config: Config, paths: Sequence[Path]) -> None:
    settings = {os.fsdecode(key): os.fsdecode(text) for key, text in config.settings.items()}
    with suppress(GearfsError):
        settings = dict(read_pool_file(folder).settings.given)
    # The old files are kept: they may be all that is left of another history.
    suffixes = (f".old.{count}" if count > 1 else ".old" for count in itertools.count(1))
    suffix = next(each for each in suffixes if not (folder / (FILE_NAME + each)).exists())
    folder.chmod(0o700)
    with suppress(FileNotFoundError):
        shutil.copy(folder / POOL_FILE, folder / (POOL_FILE + suffix))
    write_pool_file(folder, paths, settings)
    with suppress(FileNotFoundError):
        (folder / FILE_NAME).replace(folder / (FILE_NAME + suffix))
    for name in _DRAFT + "-lock", FILE_NAME + "-lock":
        (folder / name).unlink(missing_ok=True)
    (folder / _DRAFT).replace(folder / FILE_NAME)
    give_to_owner(folder / FILE_NAME)
    sync_folder(folder)


def _doubts(
    database: Database,
    sightings: Sequence[Sighting],
    verdicts: Mapping[Path, Verdict],
    source: Path | None,
    is_newest: bool,
) -> list[str]:
    tables, doubts = Tables(database), []
    if ahead := [p for p, v in verdicts.items() if v is Verdict.AHEAD and source in (None, p)]:
        doubts.append(f"{ahead[0]} was used after the last commit that can be read")
    read = Verdict.MEMBER, Verdict.AHEAD, Verdict.FORKED
    stamps: dict[int | None, int] = {
        each.label.number: each.label.stamp
        for each in sightings
        if each.label and verdicts[each.path] in read
    }
    mark = parse_mark(tables.get(keys.MARK))
    return [*doubts, *filter(None, [doubt(read_config(tables), mark, stamps, is_newest=is_newest)])]


async def _rebuild(
    folder: Path, scout: Scout, sightings: Sequence[Sighting], force: bool, source: Path | None
) -> Recovered:
    pool_id = _pool_of(sightings)
    history, own_tip = History(scout, pool_id, sightings), _own_tip(folder, pool_id)
    routes = await _routes(history, own_tip)
    database, route = await _choose(folder, routes, sightings, source)
    verdicts = _verdicts(database, sightings)
    if not source and (ahead := [s for s in sightings if verdicts[s.path] is Verdict.AHEAD]):
        # The pool directory may have room for only one draft, so this one is built again.
        database.close()
        forks = await _forks_among(folder, [r for r in routes if r is not route], ahead)
        verdicts = _verdicts(database := await _build(folder, route), sightings, forks)
    with closing(database):
        config, tip = read_config(Tables(database)), database.now.tip
        is_newest = route.start is not None and tip == own_tip
        if (doubts := _doubts(database, sightings, verdicts, source, is_newest)) and not force:
            raise DamageError(
                f"recent changes may be lost: {doubts[0]}.\n"
                "Name every disk of the pool, or accept the loss with --force"
            )
        diverged = {s.path: s.label for s in sightings if s.label and verdicts[s.path].has_diverged}
        given_up = [p for p in diverged if verdicts[p] is Verdict.AHEAD and source in (None, p)]
        # What is recovered must outrank the commits that were given up, wherever they are.
        earlier = read_recovery(Tables(database)) or Recovery()
        epoch = max(
            earlier.epoch, highest_epoch(sightings, pool_id), own_tip.epoch if own_tip else 0
        )
        recovery = Recovery(epoch, list(diverged.values()), [diverged[path] for path in given_up])
        database.apply({keys.RECOVERED: msgspec.msgpack.encode(recovery)}, tip)
    seen = {each.label.number for each in sightings if each.label}
    missing = [Path(os.fsdecode(m.path)) for n, m in config.members.items() if n not in seen]
    _install(folder, config, [*(each.path for each in sightings), *missing])
    return Recovered(tip.number, missing, doubts, [p for p in diverged if p not in given_up])


async def _check_are_idle(scout: Scout, sightings: Sequence[Sighting]) -> None:
    """Only one of a disk's copies is locked, since two paths may lead to the same directory."""
    for sighting in {each.label[:2]: each for each in sightings if each.label}.values():
        with suppress(DiskError):
            await scout.hold(sighting)


async def recover(
    folder: Path,
    paths: Sequence[Path],
    *,
    force: bool = False,
    source: Path | None = None,
    hardware: Hardware = Hardware(),  # noqa: B008
) -> Recovered:
    """Takes the latest history, or the one that the disk `source` holds. No disk is changed."""
    settings, paths = parse_settings({}), list(dict.fromkeys([*paths, *filter(None, [source])]))
    scout = Scout(hardware, settings.gate.io_timeout)
    with ungrouped():
        async with trio.open_nursery() as nursery:
            array = Array(Clock(), nursery)
            await Equipment(folder, paths, settings, array, hardware).start_drives()
        # No directory is made for disks that are no pool's.
        if not folder.is_dir():
            await scout.release(sightings := await scout.look(paths, None))
            _pool_of(sightings)
            folder.mkdir(0o700, parents=True, exist_ok=True)
        with locked(folder):
            sightings = await scout.look(paths, None)
            try:
                if source and not sightings[paths.index(source)].evidence.pool:
                    raise InputError(f"{source} is not a gearfs disk; is it mounted?")
                await _check_are_idle(scout, sightings)
                return await _rebuild(folder, scout, sightings, force, source)
            finally:
                _clear_draft(folder)
                await scout.release(sightings)
