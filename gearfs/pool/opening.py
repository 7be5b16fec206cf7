"""Opens a pool's parts, and makes sure that the pool directory is the one that the disks know."""

import errno
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from pathlib import Path

import trio

from gearfs.coding.field import misleads_format_1
from gearfs.disks.array import Array
from gearfs.disks.clock import Clock
from gearfs.disks.gate import DiskError
from gearfs.disks.label import FORMAT
from gearfs.disks.meter import Account
from gearfs.errors import DamageError, GearfsError, describe, ungrouped
from gearfs.files.files import Files
from gearfs.home.alerts import Alerts
from gearfs.home.folder import read_pool_file
from gearfs.members.config import Recovery, read_config, read_recovery
from gearfs.members.equipment import Equipment
from gearfs.members.history import History, highest_epoch
from gearfs.members.roster import Roster, Trust
from gearfs.members.sighting import Hardware, Scout, Sighting
from gearfs.members.verdict import Verdict, doubt
from gearfs.meta import keys
from gearfs.meta.archive import Archive
from gearfs.meta.database import FILE_NAME, Database, check_structure
from gearfs.meta.frames import Frame, parse_mark
from gearfs.meta.journal import Journal
from gearfs.meta.tables import Tables
from gearfs.pool.commit import Committer
from gearfs.pool.core import Core, journal_candidates
from gearfs.store.old_parity import sound_epochs
from gearfs.store.store import Store
from gearfs.store.stripe import EPOCH_SHIFT
from gearfs.text.units import MIB

# A larger database is checked record by record as it is read, and whole at each checkpoint.
_CHECK_WHOLE_BYTES = 16 * MIB


def open_database(folder: Path, check_whole: bool = False) -> Database:
    path = folder / FILE_NAME
    if check_whole := path.is_file() and (check_whole or path.stat().st_size <= _CHECK_WHOLE_BYTES):
        check_structure(path)
    database = Database(folder)
    try:
        for _ in database.now.everything() if check_whole else ():
            pass
    except DamageError:
        database.close()
        raise
    return database


async def _roll_forward(
    tables: Tables, scout: Scout, equipment: Equipment, found: list[Sighting]
) -> tuple[list[Frame], bool]:
    """Looks at the disks, and lays the commits that LMDB lacks over it.

    Returns those commits, and whether any disk knows LMDB's own last one.
    """
    config, tip, replayed = read_config(tables), tables.database.now.tip, list[Frame]()
    vouched = False
    while paths := [path for path in equipment.paths if path not in {s.path for s in found}]:
        found += await scout.look(paths, config.pool_id)
        history = History(scout, config.pool_id, found)
        vouched |= await history.read_from(tip)
        for frame in history.branches(tip)[0].commits:
            tables.overlay(frame.changes())
            replayed.append(frame)
            tip = frame.head.tip
        # A replayed commit may have added a disk, and that disk may hold later commits.
        known, config = config.members.keys(), read_config(tables)
        added = (Path(os.fsdecode(config.members[n].path)) for n in config.members.keys() - known)
        equipment.paths = list(dict.fromkeys([*equipment.paths, *added]))
    return replayed, vouched


def _check_is_current(folder: Path, verdicts: Mapping[Path, Verdict]) -> None:
    if ahead := [path for path, verdict in verdicts.items() if verdict is Verdict.AHEAD]:
        raise DamageError(
            f"the pool directory is out of date: {ahead[0]} holds later changes. "
            f"Mount every disk, and run gearfs recover {folder}"
        )


async def _weigh_old_parity(core: Core) -> None:
    config, store, tip = core.config, core.store, core.journal.tip
    codes = {store.table.code(family.code_id) for family in store.table.totals.families}
    if config.format == 1 and any(code.has_products for code in codes):
        config.unproven = 0, tip.epoch + 1 << EPOCH_SHIFT
    core.weigh_old_parity()
    # With disks missing it cannot be checked, and is needed. On a machine that has the fault, any
    # session may have mended the stripes of a sound one.
    is_needed = store.reader.doubtful and not core.is_whole
    if is_needed and not config.miscomputed and not misleads_format_1():
        store.reader.sound_epochs = await sound_epochs(store, store.reader.doubtful)


@asynccontextmanager
async def open_core(
    folder: Path,
    hardware: Hardware,
    accounts: dict[int, Account],
    *,
    writable: bool,
    exclusive: bool = True,
    check_whole: bool = False,
    trust: Trust = Trust(),  # noqa: B008
) -> AsyncIterator[Core]:
    """If not `writable`, nothing on the disks or in LMDB is changed."""
    assert not (writable and trust.everything)
    pool_file = read_pool_file(folder)
    settings, paths = pool_file.settings, dict.fromkeys([*pool_file.disks, *trust.paths])
    with ungrouped(), ExitStack() as stack:
        tables = Tables(stack.enter_context(closing(open_database(folder, check_whole))))
        async with trio.open_nursery() as nursery:
            array = Array(Clock(), nursery)
            array.settings = settings.power
            stack.callback(array.close)
            equipment = Equipment(folder, list(paths), settings, array, hardware)
            equipment.accounts = accounts
            if exclusive:
                await equipment.start_drives()
            scout, found = Scout(hardware, settings.gate.io_timeout), list[Sighting]()

            def candidates() -> tuple[list[int], int]:
                return journal_candidates(store, core.settings.pool.buffer_tolerance)

            try:
                replayed, vouched = await _roll_forward(tables, scout, equipment, found)
                config, recovery = read_config(tables), read_recovery(tables)
                tip = replayed[-1].head.tip if replayed else tables.database.now.tip
                store = Store(config.pool_id, array, tables, config.shape(), nursery)
                journal = Journal(Archive(config.pool_id, array), array, tip, candidates)
                roster = Roster(config, array, equipment, scout, journal, store.table)
                roster.exclusive, roster.recovery = exclusive, recovery or Recovery()
                verdicts = await roster.seat(found, trust)
                _check_is_current(folder, verdicts)
            except BaseException:
                await scout.release(found)
                raise
            array.serve(array.healthy())
            journal.distrusted = not vouched
            files, alerts = Files(tables, store), Alerts(folder)
            parts = array, tables, journal, store, files, Committer(tables, files, journal, alerts)
            core = Core(folder, settings, config, roster, equipment, *parts, alerts, writable)
            if recovery is None:
                # A crash leaves LMDB behind the journal by logged commits, and one more at most.
                is_newest = vouched and all(frame.mark().logged for frame in replayed[:-1])
                core.doubt = _doubt(core, found, verdicts, is_newest)
            await _weigh_old_parity(core)
            core.reserve_for_journal()
            if writable:
                await _begin_writing(core, replayed, found)
            yield core
            nursery.cancel_scope.cancel()


def _doubt(
    core: Core, found: Sequence[Sighting], verdicts: Mapping[Path, Verdict], is_newest: bool
) -> str | None:
    read = (s for s in found if verdicts.get(s.path, Verdict.FORKED) is Verdict.FORKED)
    stamps = {core.roster.identify(each): each.label.stamp if each.label else 0 for each in read}
    return doubt(core.config, parse_mark(core.tables.get(keys.MARK)), stamps, is_newest=is_newest)


def _check_may_write(core: Core) -> None:
    gates = core.array.gates.values()
    out = "; ".join([f"{gate.path}: {gate.problem}" for gate in gates if not gate.in_service][:2])
    if not core.array.healthy():
        raise GearfsError(f"none of the pool's disks can be used ({out})")
    if core.doubt:
        raise GearfsError(
            f"the pool directory may be out of date: {core.doubt} ({out}).\n"
            "Try again once they are back, or read with -o ro. If they are gone for good, run "
            f"gearfs recover {core.folder} --force"
        )


def _reserve_epoch(core: Core, found: Sequence[Sighting]) -> int:
    """An epoch that no commit has had, not even one that only a missing disk saw."""
    database = core.tables.database
    reserved = int.from_bytes(database.now.get(keys.EPOCH) or b"", "little")
    seen = highest_epoch(found, core.config.pool_id)
    epoch = 1 + max(reserved, core.journal.tip.epoch, core.roster.recovery.epoch, seen)
    with suppress(OSError):  # A full pool directory must not stop its user from deleting files.
        database.apply({keys.EPOCH: epoch.to_bytes(8, "little")}, database.now.tip)
        database.refresh()
    return epoch


async def _commit_opening(core: Core) -> None:
    core.save_config()
    try:
        await core.committer.commit_unsealed()
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise GearfsError(
            f"{describe(error)}.\nFree a little room on it, or read with -o ro. If the pool can "
            "spare that disk, unmount it, mount the pool, and run gearfs disk replace"
        ) from None


async def _begin_writing(core: Core, replayed: Sequence[Frame], found: Sequence[Sighting]) -> None:
    roster = core.roster
    _check_may_write(core)
    async with roster.changing:
        # An older gearfs reads pool.toml first, so it stops before it meets the new format.
        listed = list(read_pool_file(core.folder).disks)
        if core.config.format < FORMAT or listed != core.equipment.paths:
            with suppress(OSError):
                await core.save_pool_file()
    epoch = _reserve_epoch(core, found)
    token = roster.begin_session(epoch)
    roster.on_change = core.save_config
    core.journal.begin_session(token, epoch, replayed)
    core.committer.adopt(replayed)
    core.store.writer.begin_session(epoch, token)
    core.dismiss_idle_members()
    await _commit_opening(core)
    await roster.stamp(g for g in core.array.gates.values() if g not in roster.with_strays())
    recovered = core.tables.get(keys.RECOVERED) is not None
    if recovered or roster.with_strays():
        # Recovery takes each commit from any copy, and there may have been only one.
        core.journal.distrusted = True
        with suppress(DiskError):
            await core.committer.checkpoint()
            if recovered:
                core.tables.delete(keys.RECOVERED)
        await roster.stamp(roster.with_strays())
    core.files.reap_orphans()
    await _commit_opening(core)
