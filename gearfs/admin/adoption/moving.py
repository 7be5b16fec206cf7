"""Moves the branches' files into the pool, a batch at a time.

A copy has no name until it is verified, and an original is deleted only once that name is durable.
So a run that is cut short needs no record: a copy without a name is deleted when the pool opens,
and a file that is in both places is verified again.
"""

import os
import stat
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import trio

from gearfs.admin.adoption.branches import Holdings, Item, Remark, Source
from gearfs.admin.adoption.copies import Copier, Copy
from gearfs.admin.adoption.originals import LeftError, Original
from gearfs.admin.adoption.schedule import Batch
from gearfs.admin.attributes import Attributes
from gearfs.disks.gate import DiskError, DiskFullError, Lane
from gearfs.errors import GearfsError, describe
from gearfs.files.files import Files
from gearfs.files.inodes import ROOT, Inode
from gearfs.pool.pool import Pool
from gearfs.text.paths import printable

_FOLDERS_AT_ONCE = 5000
_FREEING_SECONDS = 10.0


@dataclass
class Moved:
    files: int = 0
    moved_bytes: int = 0
    left: int = 0


class _Maker(NamedTuple):
    uid: int = 0
    gid: int = 0
    umask: int = 0


def find(files: Files, name: bytes) -> Inode | None:
    inode: Inode | None = files.inodes.get(ROOT)
    for part in name.split(b"/")[1:]:
        is_folder = inode is not None and stat.S_ISDIR(inode.mode)
        inode = files.tree.lookup(inode.number, part) if inode and is_folder else None
    return inode


def _give(files: Files, inode: Inode, attributes: Attributes) -> None:
    files.xattrs.replace_all(inode, {})
    for name, value in attributes.xattrs.items():
        try:
            files.xattrs.set(inode, name, value)
        except OSError as error:
            reason = f"the pool cannot keep its xattr {printable(name)}: {describe(error)}"
            raise LeftError(reason) from None
    inode.mode, inode.uid, inode.gid = attributes[:3]
    inode.atime_ns, inode.mtime_ns = attributes.times_ns
    files.inodes.touch(inode)


def _is_alike(files: Files, inode: Inode, original: Original) -> bool:
    status, attributes = original.status, original.attributes
    return (
        (inode.mode, inode.uid, inode.gid, files.xattrs.all(inode)) == attributes[:4]
        and inode.rdev == status.st_rdev
        and (not original.is_regular or inode.size == status.st_size)
        and (original.link is None or files.tree.readlink(inode.number) == original.link)
    )


class Mover:
    def __init__(
        self,
        pool: Pool,
        holdings: Holdings,
        branch_disks: Sequence[int],
        tell: Callable[[Remark], None],
        advance: Callable[[int], None],
    ) -> None:
        """`advance` is told of each byte twice: when it is copied, and when it is verified."""
        self.moved = Moved()
        self._pool, self._core, self._files = pool, pool.core, pool.files
        self._holdings = holdings
        self._branch_disks = branch_disks
        self._tell = tell
        self._advance = advance
        self._folders: dict[bytes, int] = {}

    def _leave(self, sources: Sequence[Source], reason: str) -> None:
        for source in sources:
            self._tell(Remark(self._holdings.path(source), reason))

    def _place_of(self, name: bytes) -> tuple[int, bytes]:
        folder, _, leaf = name.rpartition(b"/")
        if folder not in self._folders:
            raise LeftError("its directory could not be made in the pool")
        return self._folders[folder], leaf

    @contextmanager
    def _keeping_times(self, parent: int) -> Iterator[None]:
        mtime_ns = self._files.inodes.get(parent).mtime_ns
        try:
            yield
        finally:
            self._files.inodes.get(parent).mtime_ns = mtime_ns

    def _link(self, number: int, name: bytes) -> None:
        parent, leaf = self._place_of(name)
        with self._keeping_times(parent):
            self._files.link(number, parent, leaf)

    def _unlink(self, name: bytes) -> None:
        parent, leaf = self._place_of(name)
        with self._keeping_times(parent):
            self._files.unlinked(self._files.tree.unlink(parent, leaf))

    def _make_folder(self, name: bytes, attributes: Attributes) -> int:
        files, (parent, leaf) = self._files, self._place_of(name)
        if inode := files.tree.lookup(parent, leaf):
            if not stat.S_ISDIR(inode.mode):
                raise LeftError("the pool has a file of that name")
            return inode.number
        with self._keeping_times(parent):
            inode = files.tree.make(parent, leaf, attributes.mode, _Maker())
            try:
                _give(files, inode, attributes)
            except LeftError:
                files.unlinked(files.tree.unlink(parent, leaf, is_directory=True))
                raise
        return inode.number

    async def _make_folders(self) -> None:
        """All come first, since deleting a file changes the times of the directory that held it."""
        files, (top, *folders) = self._files, self._holdings.folders
        self._folders[top.name] = ROOT
        if not (root := files.inodes.get(ROOT)).size:
            with suppress(LeftError):
                _give(files, root, top.attributes)
        for count, (name, branches, attributes) in enumerate(folders, 1):
            try:
                self._folders[name] = self._make_folder(name, attributes)
            except (OSError, LeftError) as error:
                self._leave([Source(branch, name) for branch in branches], describe(error))
            if not count % _FOLDERS_AT_ONCE:
                await self._core.committer.commit()
        await self._core.committer.commit()

    def _begin_copy(self, item: Item, original: Original) -> Copy:
        files = self._files
        found = (files.tree.lookup(*self._place_of(name)) for name in item.names)
        if there := list({inode.number: inode for inode in found if inode}.values()):
            if len(there) > 1 or not _is_alike(files, there[0], original):
                raise LeftError("the pool has a different file of that name")
            return Copy(item, original, there[0].number, is_new=False)
        files.unlinked(inode := files.inodes.new(*original.attributes[:3], time.time_ns()))
        _give(files, inode, original.attributes)
        inode.rdev, inode.size = (
            original.status.st_rdev,
            original.status.st_size * original.is_regular,
        )
        if original.link is not None:
            files.tree.point(inode, original.link)
        return Copy(item, original, inode.number, is_new=True)

    async def _begin(self, items: Sequence[Item]) -> list[Copy]:
        def look(item: Item) -> Original | str:
            try:
                return Original(map(self._holdings.path, item.sources))
            except (OSError, LeftError) as error:
                return describe(error)

        copies: dict[int, Copy] = {}
        originals = await trio.to_thread.run_sync(lambda: list(map(look, items)))
        for item, original in zip(items, originals, strict=True):
            try:
                if isinstance(original, str):
                    raise LeftError(original)
                copy = self._begin_copy(item, original)
                if copies.setdefault(copy.number, copy) is not copy:
                    raise LeftError("the pool has it as a link to another file; run this again")
            except (OSError, LeftError) as error:
                self._leave(item.sources, describe(error))
        return list(copies.values())

    def _check_whole(self) -> None:
        if out := [gate for gate in self._core.array.gates.values() if not gate.in_service]:
            raise GearfsError(
                f"{out[0].path} is {out[0].state} ({out[0].problem}), so nothing more is deleted.\n"
                "Bring it back, or use gearfs disk replace, and run this again"
            )

    async def _hand_over(self, copies: Sequence[Copy]) -> None:
        names: dict[int, list[bytes]] = {copy.number: [] for copy in copies}
        undeleted: dict[int, str] = {}

        def check_all(then_delete: bool) -> None:
            for copy in copies:
                with copy.trying():
                    copy.original.check_unchanged()
                try:
                    if then_delete and not copy.problem:
                        copy.original.delete()
                except OSError as error:
                    undeleted[copy.number] = describe(error)

        await trio.to_thread.run_sync(check_all, False)
        for copy in copies:
            with copy.trying():
                for name in () if copy.problem else copy.item.names:
                    if not self._files.tree.entry(*self._place_of(name)):
                        self._link(copy.number, name)
                        names[copy.number].append(name)
        await self._core.committer.commit()
        self._check_whole()
        await trio.to_thread.run_sync(check_all, True)
        for copy in copies:
            if copy.problem:
                for name in names[copy.number]:
                    self._unlink(name)
                self._leave(copy.item.sources, copy.problem)
            elif reason := undeleted.get(copy.number):
                self._leave(copy.item.sources, f"it is in the pool, but not deleted here: {reason}")
            else:
                self.moved.files += 1
                self.moved.moved_bytes += copy.item.data_bytes

    async def _await_room(self, copies: Sequence[Copy], before: dict[int, int]) -> None:
        """XFS and btrfs free a deleted file's room a little later."""
        gates, freed = self._core.array.gates, Counter[int]()
        for branch, size in (each for c in copies if not c.problem for each in c.item.frees):
            freed[self._branch_disks[branch]] += size
        deadline, slack = trio.current_time() + _FREEING_SECONDS, self._core.store.space.shard_bytes
        while trio.current_time() < deadline:
            for gate in map(gates.__getitem__, freed):
                await gate.call(Lane.WRITE, lambda media: media.flush())
            await self._pool.watch.look_now(_FREEING_SECONDS)
            gained = {number: gates[number].space.free_bytes - before[number] for number in freed}
            if all(gained[number] + slack >= 0.9 * size for number, size in freed.items()):
                return
            await trio.sleep(0.2)

    async def _move(self, batch: Batch) -> None:
        core, jobs, copies = self._core, self._pool.jobs, await self._begin(batch.items)
        try:
            await (copier := Copier(jobs.work, copies, self._advance)).write(batch.parts)
            await copier.verify()
            before = {number: gate.space.free_bytes for number, gate in core.array.gates.items()}
            await self._hand_over(copies)
        finally:
            for copy in copies:
                self._files.forget(copy.number)
        await self._await_room(copies, before)
        await self._files.reap()
        await jobs.work.free_space()
        await jobs.run_once("journal")

    def _remove_folders(self) -> None:
        for name, branches, _ in reversed(self._holdings.folders[1:]):
            for branch in branches if name in self._folders else ():
                # One that still holds something stays.
                with suppress(OSError):
                    os.rmdir(self._holdings.path(Source(branch, name)))

    async def run(self, batches: Sequence[Batch]) -> Moved:
        try:
            await self._make_folders()
            for batch in batches:
                self._check_whole()
                await self._move(batch)
        except DiskFullError:
            self._check_whole()
            raise GearfsError(
                "the disks have less room than planned; no file is lost.\nDo snapshots or "
                "programs hold deleted files? Make room or add a disk, and run this again"
            ) from None
        except DiskError:
            self._check_whole()
            raise
        self._check_whole()
        await trio.to_thread.run_sync(self._remove_folders)
        return self.moved
