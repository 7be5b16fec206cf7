"""An open pool: its core, with the gears, the jobs and the watch around it."""

import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path

import msgspec
import trio

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError
from gearfs.disks.profile import load_profile
from gearfs.errors import describe
from gearfs.files.heat import Heat
from gearfs.gears.governor import Governor
from gearfs.gears.ledger import Ledger, Wake, parse_ledger
from gearfs.gears.shifter import Shifter, Steps
from gearfs.home.folder import (
    HEAT_FILE,
    LEDGER_FILE,
    check_finished,
    locked,
    read_pool_file,
    replace_private,
)
from gearfs.home.settings import Settings, parse_settings
from gearfs.members.roster import Trust
from gearfs.members.sighting import Hardware
from gearfs.meta import keys
from gearfs.pool.caching.caching import Caching, check_cache_place
from gearfs.pool.core import Core
from gearfs.pool.culprits import acting_as, process_name
from gearfs.pool.intake import Intake
from gearfs.pool.jobs.runner import Jobs
from gearfs.pool.opening import open_core
from gearfs.pool.roles import exchange_roles
from gearfs.pool.tracing import Tracing
from gearfs.pool.watch import Watch
from gearfs.store.shape import Shape
from gearfs.store.stripe import Stripe
from gearfs.text.paths import printable

log = logging.getLogger(__name__)

_SAVE_SECONDS = 600.0
_SAVE_PAUSE_SECONDS = 0.5
_QUICK_BYTES = 16 << 20


def _read_if_there(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def check_settings(settings: Settings, shape: Shape, folder: Path, hardware: Hardware) -> None:
    settings.gears.check_against(shape.top_gear)
    load_profile(settings.pool.flash_profile)
    hardware.driver(folder, folder, settings.power, load_profile(settings.power.profile))


class Pool:
    def __init__(self, core: Core, ledger: Ledger) -> None:
        self.core = core
        self.files = core.files
        self.ledger = ledger
        self.mountpoint: Path | None = None
        now = core.array.clock.now()
        self.heat = Heat(now, _read_if_there(core.folder / HEAT_FILE))
        self.jobs = Jobs(core, self.heat)
        self.caching = Caching(core, self.heat)
        self.tracing = Tracing(core)
        self.intake = Intake(core, self.jobs)
        self.watch = Watch(core, self.jobs.work)
        gears = core.shape.gears(core.array.healthy())
        self.governor = Governor(
            gears, core.equipment.profile, core.settings.gears, now, ledger.governor
        )
        self._save_wanted = trio.Event()
        steps = Steps(
            self._sync_for_shift,
            self._commit_for_park,
            self._commit_before_rest,
            self._regear,
            self.save_soon,
        )
        self.shifter = Shifter(core.store, self.governor, ledger, steps)
        self._saving = trio.Lock()
        core.on_reshape = self._regear
        # However small a commit is, it takes a page and an inode on several disks.
        core.committer.on_commit = self.intake.revoke
        core.array.on_wake = self._note_wake
        core.store.on_read = self._note_read
        core.store.reader.on_damage = self._note_damage
        self._apply_settings()

    def _apply_settings(self) -> None:
        core, settings = self.core, self.core.settings
        core.array.settings = settings.power
        core.array.clock.set_speed(settings.power.clock_speed)
        core.committer.interval_seconds = settings.pool.commit_interval
        core.store.writer.buffer_tolerance = settings.pool.buffer_tolerance
        core.roster.scout.seconds = settings.gate.io_timeout
        core.weigh_old_parity()
        self.caching.configure()
        if self.shifter.running:
            self.tracing.configure()
        core.alerts.command = settings.pool.alert_command
        self.shifter.rotation_seconds = settings.pool.write_group_period
        logging.getLogger("gearfs").setLevel(logging.DEBUG if settings.pool.debug else logging.INFO)
        self._regear()

    async def change_settings(self, given: Mapping[str, object]) -> None:
        async with self.core.roster.changing:
            await self._change_settings(given)

    async def _change_settings(self, given: Mapping[str, object]) -> None:
        core = self.core
        old, new = core.settings, parse_settings(given, core.settings)
        check_settings(new, core.shape, core.folder, core.equipment.hardware)
        if new.pool.cache_dir != old.pool.cache_dir:
            check_cache_place(new, core.equipment.paths)
        if new.power.power != old.power.power or new.power.wake_command != old.power.wake_command:
            # Only the driver that stopped a disk is sure to be able to start it.
            await core.array.wake(core.array.healthy(), Cause("a change of power driver"))
        core.settings = new
        try:
            await core.save_pool_file()
        except OSError:
            core.settings = old
            raise
        core.equipment.configure(new)
        for gate in core.array.gates.values():
            core.equipment.equip(gate, core.config)
        if new.power != old.power:
            core.array.warnings.clear()
            self.shifter.try_again()
        self._apply_settings()
        # A parked pool is not woken for this. The copy on the disks is renewed when it closes.
        if core.writable and core.journal.is_awake():
            core.save_config()
        core.array.note_change()

    def _regear(self) -> None:
        core = self.core
        self.governor.configure(self.shifter.gears(), core.equipment.profile, core.settings.gears)
        self.intake.revoke()

    async def _sync_for_shift(self, disks: frozenset[int]) -> None:
        """A disk that cannot be mended still joins the gear: reads never use what it lacks."""
        core = self.core
        if core.writable and core.settings.pool.sync == "full":
            with suppress(DiskError, OSError), core.array.hold(disks):
                await core.committer.commit()
                await self.jobs.syncing.sync(disks)

    async def _commit_for_park(self) -> None:
        with suppress(OSError):
            if self.core.writable:
                await self.core.committer.commit()

    async def _commit_before_rest(self, number: int) -> None:
        core = self.core
        if (
            core.committer.has_changes
            and number in core.journal.disks()
            and core.journal.is_awake()
        ):
            await self._commit_for_park()

    def _note_wake(self, number: int, cause: Cause) -> None:
        now = self.core.array.clock.now()
        self.governor.spun_up(number)
        path = cause.file or (self.files.tree.path(cause.inode) if cause.inode else None)
        file, process = path and printable(path), process_name(cause.pid) or cause.process
        self.ledger.add_wake(
            Wake(now, number, cause.reason, file or None, process, cause.pid or None)
        )
        log.debug("waking %s for %s", self.core.array.gates[number].path, cause.reason)
        self.save_soon()

    def _note_read(self, stripe: Stripe, offset: int, parts: Sequence[Bytes], cause: Cause) -> None:
        self.jobs.note_read(stripe, sum(map(len, parts)), cause)
        self.caching.note_disk_read(stripe, offset, parts, cause)

    def _note_damage(self, stripe: Stripe, slot: int) -> None:
        self.watch.suspicion.ring()
        if self.core.writable:
            self.jobs.syncing.note_damage(stripe, slot)

    def save_soon(self) -> None:
        self._save_wanted.set()

    def _packed_ledger(self) -> bytes:
        self.ledger.governor = self.governor.saved()
        return msgspec.json.encode(self.ledger)

    async def save(self) -> None:
        """Keeps the ledger and the heat in the pool directory. No member is touched."""
        async with self._saving:
            contents = {LEDGER_FILE: self._packed_ledger()}
            if self.heat.changed:
                contents[HEAT_FILE], self.heat.changed = self.heat.pack(), False
            try:
                for name, content in contents.items():
                    await trio.to_thread.run_sync(replace_private, self.core.folder / name, content)
            except OSError as error:
                log.warning("the ledger was not saved: %s", describe(error))

    async def _keep_saving(self) -> None:
        while True:
            with trio.move_on_after(_SAVE_SECONDS) as timer:
                await self._save_wanted.wait()
            self._save_wanted = trio.Event()
            # A server that keeps a file open shows no more opens, however much it is read.
            for number in self.files.open_inodes() if timer.cancelled_caught else ():
                self.heat.add(number, 1.0)
            await self.save()
            self._even_out_wear()
            await trio.sleep(_SAVE_PAUSE_SECONDS)

    def _even_out_wear(self) -> None:
        core = self.core
        is_settled = core.is_whole and not core.config.leaving and not core.roster.changing.locked()
        if core.writable and is_settled:
            counts = {n: core.array.gates[n].meter.account.spin_ups for n in core.shape.data_disks}
            if pair := self.governor.exchange(counts):
                exchange_roles(core, *pair)

    def start(self, nursery: trio.Nursery) -> None:
        """Starts all that a mounted pool does by itself."""
        self.shifter.start(nursery)
        self.caching.start(nursery)
        self.intake.nursery = nursery
        self.tracing.configure()
        for task in self.watch.run, self._keep_saving, self.tracing.run:
            nursery.start_soon(task)
        if self.core.writable:
            nursery.start_soon(self.core.committer.run_timer)
            nursery.start_soon(self.jobs.run)

    async def close(self) -> None:
        """Makes everything durable, and leaves every drive spinning."""
        core, array = self.core, self.core.array
        array.closing = True
        await self.tracing.save(closing=True)
        try:
            if core.writable and not core.committer.halted:
                self.files.reap_orphans()
                await self._commit_at_last()
        finally:
            await array.wake(array.healthy(), Cause("unmounting"))
            for gate in array.gates.values():
                gate.meter.accrue(gate.state, gate.driver.saves)
            if core.writable or self.shifter.running:
                await self.save()
        if core.writable and not core.committer.halted:
            await self._sign_off()

    async def _commit_at_last(self) -> None:
        try:
            await self.core.committer.commit()
        except OSError:
            # Disks that dropped a moment ago may be back, and there will be no later chance.
            await self.watch.readmit(at_once=True)
            await self.core.committer.commit()

    async def _sign_off(self) -> None:
        core = self.core
        with suppress(DiskError, OSError):
            # A long checkpoint can wait for the next mount, unless the metadata is at risk.
            if core.journal.lacks_copies() or core.journal.checkpoint_bytes() < _QUICK_BYTES:
                await self.jobs.run_once("journal")
        await core.roster.stamp(core.array.gates.values(), closing=True)
        core.config.closed = True
        for member in core.config.members.values():
            member.sweep |= core.store.writer.abandoned
        core.save_config()
        core.tables.put(keys.LEDGER, self._packed_ledger())
        await core.committer.commit()


@asynccontextmanager
async def open_pool(
    folder: Path,
    *,
    writable: bool = True,
    exclusive: bool = True,
    mountpoint: Path | None = None,
    check_whole: bool = False,
    hardware: Hardware = Hardware(),  # noqa: B008
    trust: Trust = Trust(),  # noqa: B008
) -> AsyncIterator[Pool]:
    """Opens a pool with every disk spinning, and with no job running until `Pool.start`."""
    check_finished(folder)
    read_pool_file(folder)
    with locked(folder, mountpoint) if exclusive else nullcontext():
        saved = parse_ledger(_read_if_there(folder / LEDGER_FILE))
        ledger = saved or Ledger()
        async with (
            open_core(
                folder,
                hardware,
                ledger.accounts,
                writable=writable,
                exclusive=exclusive,
                check_whole=check_whole,
                trust=trust,
            ) as core,
            core.alerts.delivering(),
        ):
            if saved is None and (copy := parse_ledger(core.tables.get(keys.LEDGER))):
                ledger = copy
                core.equipment.take_accounts(ledger.accounts)
            elif saved is None and core.shape.hot:
                ledger.gear = 0
            pool = Pool(core, ledger)
            pool.mountpoint = mountpoint
            try:
                yield pool
            finally:
                with trio.CancelScope(shield=True), acting_as("unmounting"):
                    await pool.close()
