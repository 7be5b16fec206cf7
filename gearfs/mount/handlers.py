"""The FUSE handlers. A cached request is answered without a thread, a commit or a disk."""

import errno
import functools
import os
import stat
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from gearfs.disks.array import Cause
from gearfs.files import acl
from gearfs.files import flags as chattr
from gearfs.files.inodes import ROOT, Inode
from gearfs.files.streams import Stream, look_ahead
from gearfs.mount import control, privileges
from gearfs.mount.listings import Listings
from gearfs.mount.options import Options
from gearfs.mount.replies import ABSENT, Context, attributes, errno_of, filesystem_figures, guarded
from gearfs.mount.writeback import Writeback
from gearfs.pool.intake import CHANGE_BYTES
from gearfs.pool.pool import Pool
from gearfs.store.reader import UnreadableError
from gearfs.text.units import DAY_SECONDS

_DAY_NS = DAY_SECONDS * 10**9
_WRITE_BYTES = 64
_ATTRIBUTES = "a change of attributes"
_NAME_CHANGES = "mknod", "symlink", "link", "unlink", "rmdir", "rename", "create"
_OTHER_CHANGES = "setattr", "setxattr", "removexattr", "fallocate", "set_flags"


class Hook(Protocol):
    def init(self) -> bool: ...
    async def serve(self) -> None: ...


class Handlers(pyfuse3.Operations):
    enable_acl = True

    def __init__(self, pool: Pool, nursery: trio.Nursery, options: Options) -> None:
        self.pool = pool
        self.hook: Hook | None = None
        self.writeback = Writeback(pool, nursery)
        self.listings = Listings(pool.files)
        self._nursery = nursery
        self._atime = options.atime if pool.core.writable else "noatime"
        self.keeps_caches = self._atime == "noatime"
        """To keep access times, a read must reach the daemon after each open."""
        self._files = files = pool.files
        self._inodes, self._tree, self._contents = files.inodes, files.tree, files.contents
        self._intake, self._tracing = pool.intake, pool.tracing
        self._culprits = pool.core.committer.culprits
        self._blame = self._culprits.blame
        self._control = control.Control(pool)
        self._last_handle = 0
        self._streams: dict[int, Stream] = {}
        self._mappable_handles: set[int] = set()
        self._reaping = False
        files.mappings.on_doubt = self._drop_attributes
        # The kernel follows each write with an fsync under `sync`, and leaves the rest to a daemon.
        names = _NAME_CHANGES * bool(options.words & {"sync", "dirsync"})
        for name in names + _OTHER_CHANGES * ("sync" in options.words):
            setattr(self, name, functools.partial(self._durably, getattr(self, name)))

    @guarded
    async def _durably(self, handler: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        result = await handler(*arguments)
        cause = self._culprits.first()
        await self._commit(cause._replace(user=True), cause.reason)
        return result

    def init(self) -> None:
        if self.hook and self.hook.init():
            # The hook lets a read of the device find nothing, which pyfuse3 alone cannot bear.
            os.set_blocking(self.writeback.device, False)
        else:
            self.hook = None

    def _drop_attributes(self, number: int) -> None:
        """Dropping cached attributes alone takes no lock in the kernel, so it cannot block."""
        with suppress(OSError):
            pyfuse3.invalidate_inode(number, attr_only=True)

    @guarded
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        inode = None if parent in self._files.dying else self._tree.lookup(parent, name)
        return attributes(self._files, inode) if inode else ABSENT

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        if self.hook and not inode_list[0][0]:
            return await self.hook.serve()
        # These have a queue of their own, so the kernel may have opened an inode again by now.
        for number, _ in inode_list:
            if not self._files.is_open(number):
                self._files.mappings.forget(number)
                self.writeback.forget(number)
                self.listings.outdated.discard(number)
        for count, (number, _) in enumerate(inode_list, 1):
            try:
                if self._files.forget(number):
                    self.pool.heat.forget(number)
            except Exception as error:  # There is no reply to carry it.
                errno_of(error, self.pool)
            if not count % 16:
                await trio.lowlevel.checkpoint()
        return self._start_reaping()

    def _start_reaping(self) -> None:
        async def reap() -> None:
            try:
                await self._files.reap()
            except Exception as error:
                errno_of(error, self.pool)
            self._reaping = False

        if self._files.dying and not self._reaping:
            self._reaping = True
            self._nursery.start_soon(reap)

    @guarded
    async def getattr(self, number: int, ctx: Context) -> EntryAttributes:
        await self.writeback.settle_holes(number)
        return attributes(self._files, self._inodes.get(number))

    @guarded
    async def setattr(
        self,
        number: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        if (inode := self._inodes.get(number)).flags:
            privileges.check_setattr(inode, attr, fields)
        lost_bits = privileges.lost_bits(inode, attr, fields, ctx)
        if fields.update_size:
            await self._files.allocation.truncate(number, attr.st_size)
        elif fields.update_mtime:
            # An earlier store through a mapping would move the time again once it arrived.
            await self.writeback.flush_file(number)
        inode = self._inodes.get(number)
        if fields.update_mode:
            self._files.xattrs.set_mode(inode, attr.st_mode)
        inode.mode &= ~lost_bits
        if fields.update_uid:
            inode.uid = attr.st_uid
        if fields.update_gid:
            inode.gid = attr.st_gid
        if fields.update_atime:
            inode.atime_ns = attr.st_atime_ns
        if fields.update_mtime:
            inode.mtime_ns = attr.st_mtime_ns
        inode.ctime_ns = time.time_ns()
        self._inodes.touch(inode)
        self._blame("a truncation" if fields.update_size else _ATTRIBUTES, ctx.pid, number)
        return attributes(self._files, inode)

    @guarded
    async def readlink(self, number: int, ctx: RequestContext) -> bytes:
        return self._tree.readlink(number)

    def _named(self, inode: Inode, ctx: Context) -> EntryAttributes:
        self._blame("a new name", ctx.pid, inode.number)
        return attributes(self._files, inode)

    @guarded
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES)
        return self._named(self._tree.make(parent, name, mode, ctx, rdev), ctx)

    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self.mknod(parent, name, mode, 0, ctx)

    @guarded
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES + len(target))
        return self._named(self._tree.symlink(parent, name, target, ctx), ctx)

    @guarded
    async def link(
        self, number: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES)
        return self._named(self._files.link(number, parent, name), ctx)

    @guarded
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.unlinked(self._tree.unlink(parent, name))
        self._blame("a deletion", ctx.pid, parent, name)

    @guarded
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.unlinked(self._tree.unlink(parent, name, is_directory=True))
        self._blame("a deletion", ctx.pid, parent, name)

    @guarded
    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.unlinked(self._tree.rename((parent, name), (new_parent, new_name), flags, ctx))
        self._blame("a rename", ctx.pid, new_parent, new_name)
        for place in ((parent, name), (new_parent, new_name)) if parent != new_parent else ():
            if (moved := self._tree.lookup(*place)) and stat.S_ISDIR(moved.mode):
                self.listings.outdated.add(moved.number)  # Its `..` has changed.

    def _open(self, number: int, flags: int, pid: int) -> FileInfo:
        handle = self._last_handle = self._last_handle + 1
        self._streams[handle] = Stream(
            Cause("a read", True, number, pid, self._culprits.name_of(pid))
        )
        self._files.opened(number)
        if flags & os.O_ACCMODE == os.O_RDWR:
            self._mappable_handles.add(handle)
            self._files.mappings.opened(number)
        keep_cache = self.keeps_caches and number not in self.writeback.uncached_losses
        self.writeback.uncached_losses.discard(number)
        # Never direct_io: reading back what was just written would then need the disks.
        return FileInfo(handle, False, keep_cache)

    @guarded
    async def open(self, number: int, flags: int, ctx: Context) -> FileInfo:
        if (inode := self._inodes.get(number)).flags:
            chattr.check_open(inode, flags)
        if flags & os.O_TRUNC:
            await self._intake.admit(CHANGE_BYTES, grows=False)
            if privileges.drop_for_o_trunc(self._files, self._inodes.get(number), ctx):
                self._drop_attributes(number)
            await self._files.allocation.truncate(number, 0)
            self._blame("a truncation", ctx.pid, number)
        elif inode.size and flags & os.O_ACCMODE != os.O_WRONLY:
            self.pool.heat.note_open(number, ctx.pid)
        return self._open(number, flags, ctx.pid)

    @guarded
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: Context
    ) -> tuple[FileInfo, EntryAttributes]:
        await self._intake.admit(CHANGE_BYTES)
        inode = self._tree.make(parent, name, mode, ctx)
        return self._open(inode.number, flags, ctx.pid), self._named(inode, ctx)

    async def tmpfile(
        self, parent: int, mode: int, flags: int, ctx: Context
    ) -> tuple[FileInfo, EntryAttributes]:
        await self._intake.admit(CHANGE_BYTES)
        self._files.unlinked(inode := self._tree.make_nameless(parent, mode, ctx))
        self._blame("a temporary file", ctx.pid, parent)
        return self._open(inode.number, flags, ctx.pid), attributes(self._files, inode)

    def _note_access(self, number: int, pid: int = 0) -> None:
        inode, now_ns = self._inodes.get(number), time.time_ns()
        outdated = inode.atime_ns <= max(inode.mtime_ns, inode.ctime_ns, now_ns - _DAY_NS)
        if (outdated or self._atime == "strictatime") and not inode.flags & chattr.NO_ATIME:
            inode.atime_ns = now_ns
            self._blame("a new access time", pid, number)
            self._inodes.touch(inode)

    async def _look_ahead(self, stream: Stream) -> None:
        try:
            await look_ahead(self._files, stream)
        except Exception as error:
            errno_of(error, self.pool)

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        stream = self._streams[fh]
        if self._atime != "noatime":
            self._note_access(stream.cause.inode, stream.cause.pid)
        if self._tracing.is_on:
            self._tracing.note("read", stream.cause.inode, off, size)
        if stream.note_read(off, size):
            self._nursery.start_soon(self._look_ahead, stream)
        try:
            data = await self.pool.caching.read(stream.cause, off, size)
        except UnreadableError as error:
            self.pool.jobs.work.note_lost([error.stripe_id])
            raise
        return data  # type: ignore[return-value]  # pyfuse3 takes any buffer.

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        intake, size, cause = self._intake, len(buf), self._streams[fh].cause
        intake.credit -= size + _WRITE_BYTES
        if intake.credit < 0:
            await intake.refill_for_write(size + _WRITE_BYTES, cause.inode, off, off + size)
        self._contents.last_writer = cause
        self._contents.write(cause.inode, off, buf)
        self._blame("a write", cause.pid, cause.inode)
        if self._tracing.is_on:
            self._tracing.note("write", cause.inode, off, size)
        return size

    async def write_mapped(self, fh: int, off: int, buf: bytes) -> int:
        """The kernel writes back pages that were stored to, and no caller waits for the result."""
        try:
            with self.writeback.admitting():
                return await self.write(fh, off, buf)
        except FUSEError as error:
            self.writeback.note_loss(self._streams[fh].cause.inode, error.errno, self._last_handle)
            raise

    async def fallocate(self, number: int, mode: int, start: int, end: int, pid: int) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        await self._files.allocation.fallocate(number, mode, start, end, self._intake.set_aside)
        self._blame("an fallocate", pid, number)

    async def lseek(self, number: int, offset: int, whence: int) -> int:
        await self.writeback.settle_holes(number)
        allocation = self._files.allocation
        seek = allocation.seek_data if whence == os.SEEK_DATA else allocation.seek_hole
        return await seek(number, offset)

    async def set_flags(self, number: int, flags: int, ctx: Context) -> None:
        chattr.check_change(self._inodes.get(number), flags, ctx.uid)
        await self._intake.admit(CHANGE_BYTES, grows=False)
        if flags & chattr.PROTECTED:
            await self.writeback.flush_file(number)
        inode = self._inodes.get(number)
        inode.flags, inode.ctime_ns = flags, time.time_ns()
        self._inodes.touch(inode)
        self._blame(_ATTRIBUTES, ctx.pid, number)
        self._drop_attributes(number)

    @guarded
    async def flush(self, fh: int) -> None:
        if not self.hook:
            raise FUSEError(errno.ENOSYS)  # Every close would ask, and none has anything to learn.
        if fh in self._mappable_handles:
            self.writeback.check(self._streams[fh].cause.inode, fh)

    @guarded
    async def release(self, fh: int) -> None:
        cause = self._streams.pop(fh).cause
        if self._files.is_nameless(number := cause.inode):
            self._blame("the close of a deleted file", cause.pid, number)
        if fh in self._mappable_handles:
            self._mappable_handles.remove(fh)
            self._files.mappings.closed(number)
        self._files.closed(number)
        self._start_reaping()

    async def _commit(self, cause: Cause, reason: str = "an fsync") -> None:
        if self._tracing.is_on:
            self._tracing.note("fsync", cause.inode, 0, 0)
        if self.pool.core.writable:
            await self.pool.core.committer.make_durable(cause._replace(reason=reason))

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._commit(cause := self._streams[fh].cause)
        self.writeback.check(cause.inode, fh)

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._commit(Cause("", True, self.listings.directory(fh)))

    async def syncfs(self, ctx: Context) -> None:
        await self._commit(Cause("", True, 0, ctx.pid), "a sync")

    @guarded
    async def opendir(self, number: int, ctx: RequestContext) -> int:
        return self.listings.open(number)

    @guarded
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        if not start_id and self._atime != "noatime":
            self._note_access(self.listings.directory(fh))
        self.listings.read(fh, start_id, token)

    @guarded
    async def releasedir(self, fh: int) -> None:
        self.listings.close(fh)

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        return filesystem_figures(self.pool)

    async def getxattr(self, number: int, name: bytes, ctx: RequestContext) -> bytes:
        # The kernel often asks for security.capability, so this is guarded by hand.
        try:
            if number == ROOT and name in control.NAMES:
                return self._control.read(name, ctx.uid, ctx.pid)
            inode = self._inodes.get(number)
            if inode.has_xattrs and (value := self._files.xattrs.all(inode).get(name)) is not None:
                return value
        except Exception as error:
            raise FUSEError(errno_of(error, self.pool)) from None
        raise FUSEError(errno.ENODATA)

    @guarded
    async def listxattr(self, number: int, ctx: RequestContext) -> list[bytes]:
        names = self._files.xattrs.all(self._inodes.get(number))
        return [name for name in names if not ctx.uid or not name.startswith(b"trusted.")]

    @guarded
    async def setxattr(self, number: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        if number == ROOT and name in control.NAMES:
            return self._control.write(name, value, ctx.uid)
        await self._intake.admit(CHANGE_BYTES + len(value))
        inode = self._inodes.get(number)
        keep_setgid = name != acl.ACCESS or privileges.is_in_group(ctx, inode.gid)
        self._files.xattrs.set(inode, name, value, keep_setgid=keep_setgid)
        return self._blame(_ATTRIBUTES, ctx.pid, number)

    @guarded
    async def removexattr(self, number: int, name: bytes, ctx: RequestContext) -> None:
        if number == ROOT and name in control.NAMES:
            raise FUSEError(errno.EPERM)
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.xattrs.remove(self._inodes.get(number), name)
        self._blame(_ATTRIBUTES, ctx.pid, number)
