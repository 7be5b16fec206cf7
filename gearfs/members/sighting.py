"""Looks at the directories where disks may be, before any has a gate. No look holds up the loop."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import trio

from gearfs.disks import ballast
from gearfs.disks.gate import DiskError
from gearfs.disks.label import COPIES, DRAFT, Label, read_label
from gearfs.disks.media import Directory, Media, Space
from gearfs.disks.power.choose import choose_driver
from gearfs.disks.power.driver import Driver
from gearfs.disks.power.machine import Machine, mount_holding
from gearfs.errors import DamageError, describe
from gearfs.home.folder import BusyError
from gearfs.members.identity import sample_headers
from gearfs.members.verdict import Commit, Evidence
from gearfs.meta import logs
from gearfs.meta.logs import Log
from gearfs.store import shard

T = TypeVar("T")

# A thread that waits on a hung disk cannot be ended, so each disk has only so many.
_MAX_THREADS = 4


@dataclass(frozen=True)
class Hardware:
    """How members are reached. Tests put twins here."""

    media: Callable[[Path], Media] = Directory
    driver: Callable[..., Driver] = choose_driver


@dataclass(frozen=True)
class Sighting:
    """What is at one path."""

    path: Path
    media: Media
    evidence: Evidence
    space: Space | None = None
    """None if the path is not a directory."""
    logs: dict[Log, int] = field(default_factory=dict)
    headers: Sequence[shard.Header] = ()
    """Of some of its shards, if it has no label."""

    @property
    def label(self) -> Label | None:
        return self.evidence.label


def _newest_commit(media: Media, pool_id: bytes, found: Iterable[Log]) -> Commit | None:
    for log in sorted((log for log in found if not log.is_checkpoint), reverse=True):
        # Behind a torn head, logged bytes may show through, and a user's file may hold old frames.
        frames = logs.read_commits(media, pool_id, log.name)
        for frame in sorted(frames, key=lambda frame: frame.head.tip, reverse=True):
            if not (mark := frame.mark()).opening:
                return Commit(frame.head, mark)
    return None


def _examine(path: Path, media: Media, our_pool: bytes | None) -> Sighting:
    try:
        media.open()
    except (FileNotFoundError, NotADirectoryError):
        with suppress(FileNotFoundError, NotADirectoryError):
            return Sighting(path, media, Evidence(), media.space())
        return Sighting(path, media, Evidence())
    label, headers = None, list[shard.Header]()
    try:
        label = read_label(media)
    except (FileNotFoundError, DamageError):
        headers = sample_headers(media)
    pools = Counter(header.pool for header in headers)
    pool_id = label.pool if label else max(pools, key=pools.__getitem__, default=None)
    if our_pool and pool_id not in (None, our_pool):
        return Sighting(path, media, Evidence(label=label, pool=pool_id), media.space())
    found, reader = logs.list_logs(media), pool_id or our_pool
    commit = _newest_commit(media, reader, found) if reader else None
    has_shards = True
    with suppress(OSError):
        has_shards = any(media.names(f"{shard.FOLDER}/{n:x}") for n in shard.list_folders(media))
    # Errors were passed over above. They must have been those files' own, and not the disk's.
    media.verify()
    others = set(media.names(".")) - {*COPIES, DRAFT, *ballast.NAMES, logs.FOLDER, shard.FOLDER}
    evidence = Evidence(
        label=label,
        pool=pool_id or (reader if commit else None),
        commit=commit,
        checkpoint=max((log[:2] for log in found if log.is_checkpoint), default=(0, 0)),
        has_shards=has_shards,
        has_files=bool(has_shards or found or others),
    )
    return Sighting(path, media, evidence, media.space(), found, headers)


def _lock(media: Media) -> bool:
    try:
        media.lock()
    except BlockingIOError:
        return False
    return True


class Scout:
    def __init__(self, hardware: Hardware, seconds: float) -> None:
        self.seconds = seconds
        self._hardware = hardware
        self._threads: dict[Path, tuple[str, trio.CapacityLimiter]] = {}
        """For each path, the filesystem that was last seen there, and its threads."""

    async def _run(self, path: Path, work: Callable[[], T]) -> T:
        try:
            with trio.move_on_after(self.seconds):
                return await trio.to_thread.run_sync(
                    work, abandon_on_cancel=True, limiter=self._threads[path][1]
                )
        except OSError as error:
            raise DiskError(describe(error)) from error
        raise DiskError("it does not answer")

    async def visit(self, sighting: Sighting, work: Callable[[Media], T]) -> T:
        """Raises DiskError if the disk fails or hangs."""
        return await self._run(sighting.path, functools.partial(work, sighting.media))

    async def hold(self, sighting: Sighting) -> None:
        """Locks a disk against other processes, until it is released."""
        if not await self.visit(sighting, _lock):
            raise BusyError(
                f"{sighting.path} is in use by another gearfs process; unmount that pool first"
            )

    async def look(self, paths: Sequence[Path], pool_id: bytes | None) -> list[Sighting]:
        """Looks at all the paths at once. The caller keeps or releases each sighting."""
        found, mounts = dict[Path, Sighting](), Machine().mounts()
        for path in paths:
            device = mount.number if (mount := mount_holding(path, mounts)) else ""
            if self._threads.get(path, [None])[0] != device:
                self._threads[path] = device, trio.CapacityLimiter(_MAX_THREADS)

        async def look_at(path: Path) -> None:
            media = self._hardware.media(path)
            try:
                found[path] = await self._run(path, lambda: _examine(path, media, pool_id))
            except (DiskError, DamageError) as error:
                found[path] = Sighting(path, media, Evidence(error=str(error)))

        async with trio.open_nursery() as nursery:
            for path in paths:
                nursery.start_soon(look_at, path)
        return [found[path] for path in paths]

    async def release(self, sightings: Iterable[Sighting]) -> None:
        """Closes their files, so that the admin can unmount them."""

        async def release_one(sighting: Sighting) -> None:
            with suppress(DiskError):
                await self.visit(sighting, lambda media: media.close())

        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                for sighting in sightings:
                    nursery.start_soon(release_one, sighting)
