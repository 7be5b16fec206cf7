"""Runs the read cache, and keeps in it the small files that were just read or written."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.array import Cause
from gearfs.disks.clock import Bell
from gearfs.errors import InputError
from gearfs.files.extents import Extent
from gearfs.files.heat import WARM_SCORE, Heat
from gearfs.home.mountinfo import pool_mounts
from gearfs.home.settings import Settings
from gearfs.pool.caching.ends import Ends
from gearfs.pool.caching.fetching import Fetching
from gearfs.pool.core import Core
from gearfs.store.cache_files import CacheFiles, Kind
from gearfs.store.payload import Payload
from gearfs.store.stripe import Stripe
from gearfs.text.units import MIB

log = logging.getLogger(__name__)

SMALL_BYTES = 8 * MIB
_RETRY_SECONDS = 60.0


def _objection(place: Path, members: Sequence[Path]) -> str | None:
    if any(place.is_relative_to(mount.point) for mount in pool_mounts()):
        return "is inside a gearfs mount"
    return "is on one of the pool's disks" if any(map(place.is_relative_to, members)) else None


def check_cache_place(settings: Settings, members: Sequence[Path]) -> None:
    if text := settings.pool.cache_dir:
        problem = _objection(Path(text), members)
        if problem := problem or (None if Path(text).is_dir() else "is not a directory"):
            raise InputError(f"cache_dir: {text} {problem}; name a directory on an SSD")


class Caching:
    def __init__(self, core: Core, heat: Heat) -> None:
        self.ends = Ends(core)
        self._fetching = Fetching(core)
        self._core = core
        self._heat = heat
        self._cache = core.store.cache
        self._contents = core.files.contents
        self._configured = Bell()
        self._contents.on_seal = self._note_seal

    def configure(self) -> None:
        self._cache.capacity_bytes = self._core.settings.pool.cache_bytes
        self._configured.ring()

    def start(self, nursery: trio.Nursery) -> None:
        self._fetching.nursery = nursery
        for task in self._follow_settings, self._cache.run, self.ends.run:
            nursery.start_soon(self._keep_running, task)

    async def _keep_running(self, task: Callable[[], Awaitable[None]]) -> None:
        """A fault in the cache must not take users' files away."""
        while True:
            try:
                await task()
            except Exception:
                log.exception("the cache failed")
                await trio.sleep(_RETRY_SECONDS)

    async def _follow_settings(self) -> None:
        core, cache = self._core, self._cache
        while True:
            configured, settings = self._configured.next(), core.settings.pool
            files = CacheFiles(Path(settings.cache_dir or core.folder), core.config.pool_id)
            objection = _objection(files.folder, core.equipment.paths if settings.cache_dir else ())
            if not settings.cache_bytes or objection:
                await cache.use(None, bool)
                if not objection:
                    # The cache may have been turned off while the pool was unmounted.
                    await trio.to_thread.run_sync(files.remove_all, abandon_on_cancel=True)
                if objection and settings.cache_bytes:
                    cache.problem = f"{settings.cache_dir} {objection}"
            elif cache.problem or not cache.files or cache.files.folder != files.folder:
                await cache.use(files, lambda stripe_id: bool(core.store.table.find(stripe_id)))
                self.ends.look_again()
            else:
                await cache.trim()
                self.ends.look_again()
            # Its folder may be deleted at any time, and its disk may come and go.
            while not configured.is_set():
                with trio.move_on_after(_RETRY_SECONDS / core.array.clock.speed):
                    await configured.wait()
                if cache.problem:
                    break

    def read(self, cause: Cause, offset: int, length: int) -> Awaitable[Bytes]:
        """A user's read of the cause's inode."""
        if self._cache.files and self._core.files.inodes.get(cause.inode).size > SMALL_BYTES:
            return self._fetching.read(cause, offset, length)
        return self._contents.read(cause.inode, offset, length, cause)

    def _is_small(self, number: int) -> bool:
        inode = self._core.files.inodes.find(number)
        return inode is not None and inode.size <= SMALL_BYTES

    def note_disk_read(self, stripe: Stripe, at: int, parts: Sequence[Bytes], cause: Cause) -> None:
        # A backup would turn out all that is worth keeping.
        if not self._cache.files or self._heat.score(cause.inode) < WARM_SCORE:
            return
        reader, size = self._core.store.reader, sum(map(len, parts))
        steady = self._core.steady_disks()
        if self._is_small(cause.inode) and not reader.yields_from(steady, stripe, at, size):
            self._cache.offer(stripe.id, at, [b"".join(parts)], Kind.RECENT)

    def _note_seal(self, payload: Payload, mapped: list[tuple[int, Extent]]) -> None:
        if not self._cache.files:
            return
        self.ends.note_written(number for number, _ in mapped)
        runs: list[tuple[int, int]] = []
        for number, (_, size, _, place) in () if self._core.steady_disks() else mapped:
            if self._is_small(number):
                start, length = runs.pop() if runs and sum(runs[-1]) == place else (place, 0)
                runs.append((start, length + size))
        for start, length in runs:
            self._cache.offer(mapped[0][1][2], start, payload.parts(start, length), Kind.RECENT)
