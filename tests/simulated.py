"""Runs the production engine, without FUSE, on twin disks and in virtual time. LMDB is real."""

import dataclasses
import functools
import inspect
import os
import random
import shutil
import stat
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest import mock

import trio
import trio.testing

from gearfs.admin import fsck
from gearfs.admin.commands import run_command
from gearfs.admin.create import Plan, create_pool
from gearfs.admin.recover import recover
from gearfs.disks import threads
from gearfs.disks.array import Cause
from gearfs.errors import ungrouped
from gearfs.files.inodes import ROOT
from gearfs.files.streams import Stream, look_ahead
from gearfs.home.catalog import load_recipe
from gearfs.home.settings import parse_settings
from gearfs.members.sighting import Hardware
from gearfs.pool.pool import open_pool
from gearfs.reporting.status import build_status
from tests.twin import Disk, Hang, TwinDriver, TwinMedia

KIB, MIB = 1 << 10, 1 << 20
ROOT_USER = SimpleNamespace(uid=0, gid=0, umask=0)


async def _inline_on_lane(work, on_end):
    """Takes the place of a thread, which the virtual clock would not wait for."""
    try:
        await trio.lowlevel.checkpoint()
        Disk.owed_seconds = 0
        try:
            result = work()
        except Hang:
            await trio.sleep_forever()
        if Disk.owed_seconds:
            await trio.sleep(Disk.owed_seconds)
    finally:
        on_end()
    await trio.lowlevel.cancel_shielded_checkpoint()
    return result


async def _inline(work, *arguments, limiter=None, abandon_on_cancel=False):
    limiter, borrower = limiter or trio.CapacityLimiter(1), object()
    await limiter.acquire_on_behalf_of(borrower)
    release = functools.partial(limiter.release_on_behalf_of, borrower)
    return await _inline_on_lane(functools.partial(work, *arguments), release)


def simulate(function, *arguments, seed=0):
    """The seed also fixes the order in which trio runs tasks."""
    scheduler = trio._core._run
    with (
        mock.patch.object(trio.to_thread, "run_sync", _inline),
        mock.patch.object(threads, "run_in_thread", _inline_on_lane),
        mock.patch.object(scheduler, "_ALLOW_DETERMINISTIC_SCHEDULING", True),
        mock.patch.object(os, "urandom", random.Random(f"urandom {seed}").randbytes),
        mock.patch.object(scheduler, "_r", random.Random(seed)),
    ):
        return trio.run(function, *arguments, clock=trio.testing.MockClock(autojump_threshold=0))


def simulated(test):
    @functools.wraps(test)
    def run(**fixtures):
        simulate(functools.partial(test, **fixtures))

    run.__signature__ = inspect.signature(test)
    del run.__wrapped__
    return run


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def _ignore(done, total):
    pass


class Live:
    """An open pool, used by path."""

    def __init__(self, pool):
        self.pool, self.core, self.files = pool, pool.core, pool.files

    def _locate(self, path):
        *folders, leaf = path.encode().split(b"/")
        parent, tree = ROOT, self.files.tree
        for name in folders:
            folder = tree.lookup(parent, name)
            parent = (folder or tree.make(parent, name, stat.S_IFDIR | 0o755, ROOT_USER)).number
        return parent, leaf

    def inode(self, path):
        return self.files.tree.lookup(*self._locate(path))

    async def write(self, path, data, offset=0):
        """Data of up to 1 MiB is one change, as it is through FUSE."""
        for at in range(0, len(data) or 1, MIB):
            intake, size = self.pool.intake, len(data[at : at + MIB])
            if size and intake.credit < size + 512 and (inode := self.inode(path)):
                await intake.refill_for_write(
                    size + 512, inode.number, offset + at, offset + at + size
                )
            else:
                await intake.admit(size + 512)
            place = self._locate(path)
            inode = self.inode(path) or self.files.tree.make(
                *place, stat.S_IFREG | 0o644, ROOT_USER
            )
            self.files.contents.write(inode.number, offset + at, data[at : at + MIB])

    async def read(self, path, offset=0, length=1 << 40):
        number = self.inode(path).number
        return bytes(await self.pool.caching.read(Cause("a read", True, number), offset, length))

    async def visit(self, path, pid=1):
        """An open and a read, as a web server would make them."""
        self.pool.heat.note_open(self.inode(path).number, pid)
        return await self.read(path)

    async def play(self, path, seconds, end=None, piece=128 * KIB):
        """Reads a file as a player would, at a pace that takes `seconds` for all of it."""
        inode, parts = self.inode(path), []
        stream, size = Stream(Cause("a read", True, inode.number)), inode.size
        self.pool.heat.note_open(inode.number, 1)
        for at in range(0, end or size, piece):
            if stream.note_read(at, piece):
                await look_ahead(self.files, stream)
            parts.append(await self.read(path, at, piece))
            await trio.sleep(seconds * piece / size)
        return b"".join(parts)

    def truncate(self, path, size):
        self.files.contents.truncate(self.inode(path), size)

    async def fallocate(self, path, mode, start, end):
        await self.write(path, b"")
        set_aside = self.pool.intake.set_aside
        await self.files.allocation.fallocate(self.inode(path).number, mode, start, end, set_aside)

    def _drop(self, inode):
        self.files.unlinked(inode)
        if inode:
            self.files.forget(inode.number)

    def remove(self, path):
        self._drop(self.files.tree.unlink(*self._locate(path)))

    def rename(self, old, new):
        self._drop(self.files.tree.rename(self._locate(old), self._locate(new), 0, ROOT_USER))

    def pin(self, path, value):
        self.files.xattrs.set(self.inode(path), b"user.gearfs.pin", value)

    def paths(self):
        walk = self.files.tree.walk()
        return [path[1:].decode() for path, inode in walk if stat.S_ISREG(inode.mode)]

    async def everything(self):
        return {path: await self.read(path) for path in self.paths()}

    async def fill(self, files):
        for path, data in files.items():
            await self.write(path, data)
        await self.commit()
        return files

    async def commit(self):
        await self.core.committer.commit()

    async def fsync(self):
        await self.core.committer.make_durable(Cause("an fsync", True))

    async def command(self, name, **arguments):
        with ungrouped():
            return await run_command(self.pool, name, arguments, _ignore)

    async def shift(self, gear):
        await self.command("shift", gear=gear, wait=True, force=True)

    def status(self):
        return build_status(self.pool)


class TwinPool:
    def __init__(self, base, layout="paraid5", disks=5, gears=(), megabytes=24, **options):
        self.base, self.folder, self.disks = base, base / "pool", {}
        sizes = [megabytes] * disks if isinstance(disks, int) else disks
        self.paths = [self.new_disk(size) for size in sizes]
        buffers = [self.new_disk(megabytes) for _ in range(options.pop("buffers", 0))]
        hot = [
            self.new_disk(options.get("hot_megabytes", megabytes))
            for _ in range(options.pop("hot", 0))
        ]
        options.pop("hot_megabytes", None)
        recipe = dataclasses.replace(load_recipe(layout), chunk=options.pop("chunk", 16 * KIB))
        group_size = options.pop("group_size", 0)
        settings = parse_settings({"power": "sim"} | options)
        self.plan = Plan(recipe, self.paths, settings, gears, group_size, hot, buffers)
        self.paths = self.plan.paths
        self.hardware = Hardware(
            lambda path: TwinMedia(self.disks, path),
            lambda path, *rest, members=(): TwinDriver(self.disks, path),
        )

    def new_disk(self, megabytes=24):
        path = self.base / f"d{len(self.disks)}"
        path.mkdir(parents=True, exist_ok=True)
        self.disks[path] = Disk(megabytes * MIB)
        return path

    def __getitem__(self, index):
        return self.disks[self.paths[index]]

    def spin_ups(self):
        return sum(disk.spin_ups for disk in self.disks.values())

    def sleepers(self):
        return [index for index, disk in enumerate(self.disks.values()) if disk.asleep]

    async def create(self):
        self.shape = (await create_pool(self.folder, self.plan, self.hardware)).shape
        return self

    @asynccontextmanager
    async def opened(self, **options):
        """As a command opens it: with every disk spinning, and nothing running."""
        async with open_pool(self.folder, hardware=self.hardware, **options) as pool:
            yield Live(pool)
        assert not any(disk.touched_asleep for disk in self.disks.values())

    @asynccontextmanager
    async def mounted(self, gear=1):
        """As the daemon runs it. `gear=None` leaves the choice to the monitor."""
        async with self.opened(mountpoint=self.base) as live, trio.open_nursery() as nursery:
            live.pool.start(nursery)
            await live.shift(gear)
            yield live
            nursery.cancel_scope.cancel()

    async def recover(self, **options):
        shutil.rmtree(self.folder, ignore_errors=True)
        paths = [path for path, disk in self.disks.items() if disk.home]
        return await recover(self.folder, paths, hardware=self.hardware, **options)

    async def fsck(self, **options):
        return await fsck.fsck(self.folder, _ignore, hardware=self.hardware, **options)

    async def assert_holds(self, files):
        async with self.opened(writable=False) as live:
            assert differences(await live.everything(), files) == []
        assert (await self.fsck()).problems == []

    def image(self, random=None):
        """The disks and the pool directory as they are now; with `random`, after a power cut."""
        disks = {p: d.after_cut(random) if random else d.copy() for p, d in self.disks.items()}
        names = "meta.lmdb", "pool.toml"
        return disks, {name: (self.folder / name).read_bytes() for name in names}

    def restore(self, image):
        disks, files = image
        self.disks.update({path: disk.copy() for path, disk in disks.items()})
        for path in self.disks.keys() - disks.keys():
            self.disks[path] = Disk(self.disks[path].total_bytes)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        for name, content in files.items():
            (self.folder / name).write_bytes(content)


def differences(found, expected):
    """The paths that differ. A failing comparison of the contents would print megabytes."""
    return sorted(
        path for path in found.keys() | expected.keys() if found.get(path) != expected.get(path)
    )


def assorted(seed, scale=1):
    """Files that make short, ragged, packed and whole stripes."""
    sizes = 1, 700, 16 * KIB, 40_000, 100_001, 300 * KIB * scale, 777_777 * scale
    return {f"s{seed}/f{size}": noise(f"{seed} {size}", size) for size in sizes}
