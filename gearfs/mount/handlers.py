"""The FUSE handlers. A cached request is answered without a thread, a commit or a disk."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Sequence
from contextlib import suppress

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from gearfs.disks.array import Cause
from gearfs.files import acl
from gearfs.files.inodes import ROOT, Inode
from gearfs.files.streams import Stream, look_ahead
from gearfs.mount import control
from gearfs.mount.replies import ABSENT, attributes, errno_of, filesystem_figures, guarded
from gearfs.pool.intake import CHANGE_BYTES
from gearfs.pool.pool import Pool
from gearfs.store.reader import UnreadableError
from gearfs.text.units import DAY_SECONDS

_CAPABILITIES = b"security.capability"
_DAY_NS = DAY_SECONDS * 10**9
# A reply holds at most a few hundred entries, and usually about thirty.
_LISTING_PAGE_RECORDS = 48


def _is_in_group(ctx: RequestContext, gid: int) -> bool:
    with suppress(OSError, RuntimeError):
        return not ctx.uid or ctx.gid == gid or gid in pyfuse3.get_sup_groups(ctx.pid)
    return False


class Handlers(pyfuse3.Operations):
    enable_acl = True

    def __init__(self, pool: Pool, nursery: trio.Nursery, atime: str) -> None:
        self.pool = pool
        self._nursery = nursery
        self._atime = atime if pool.core.writable else "noatime"
        self._files = files = pool.files
        self._inodes, self._tree, self._contents = files.inodes, files.tree, files.contents
        self._intake = pool.intake
        self._control = control.Control(pool)
        self._handles = itertools.count(1)
        self._streams: dict[int, Stream] = {}
        self._listings: dict[int, tuple[int, int]] = {}

    @guarded
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        inode = self._tree.lookup(parent, name)
        return attributes(self._files, inode) if inode else ABSENT

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, _ in inode_list:
            try:
                if self._files.forget(number):
                    self.pool.heat.forget(number)
            except Exception as error:  # There is no reply to carry it.
                errno_of(error, self.pool)

    @guarded
    async def getattr(self, number: int, ctx: RequestContext) -> EntryAttributes:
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
        inode, now_ns = self._inodes.get(number), time.time_ns()
        if fields.update_size:
            self._contents.truncate(inode, attr.st_size)
            inode.mtime_ns = now_ns
        if fields.update_mode:
            self._files.xattrs.set_mode(inode, attr.st_mode)
        if fields.update_uid:
            inode.uid = attr.st_uid
        if fields.update_gid:
            inode.gid = attr.st_gid
        if fields.update_atime:
            inode.atime_ns = attr.st_atime_ns
        if fields.update_mtime:
            inode.mtime_ns = attr.st_mtime_ns
        inode.ctime_ns = now_ns
        self._inodes.touch(inode)
        return attributes(self._files, inode)

    @guarded
    async def readlink(self, number: int, ctx: RequestContext) -> bytes:
        return self._tree.readlink(number)

    @guarded
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES)
        return attributes(self._files, self._tree.make(parent, name, mode, ctx, rdev))

    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self.mknod(parent, name, mode, 0, ctx)

    @guarded
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES + len(target))
        return attributes(self._files, self._tree.symlink(parent, name, target, ctx))

    @guarded
    async def link(
        self, number: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        await self._intake.admit(CHANGE_BYTES)
        return attributes(self._files, self._tree.link(number, parent, name))

    @guarded
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.unlinked(self._tree.unlink(parent, name))

    @guarded
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.unlinked(self._tree.unlink(parent, name, is_directory=True))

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

    def _open(self, number: int, pid: int) -> FileInfo:
        handle = next(self._handles)
        self._streams[handle] = Stream(Cause("a read", True, number, pid))
        self._files.opened(number)
        # Never direct_io: the kernel would then send no fsync for O_SYNC and RWF_DSYNC writes.
        # To keep access times, a read must reach the daemon after each open.
        return FileInfo(handle, False, self._atime == "noatime")

    @guarded
    async def open(self, number: int, flags: int, ctx: RequestContext) -> FileInfo:
        if flags & os.O_TRUNC:
            await self._intake.admit(CHANGE_BYTES, grows=False)
            self._truncate_on_open(self._inodes.get(number), ctx)
        elif self._inodes.get(number).size and flags & os.O_ACCMODE != os.O_WRONLY:
            self.pool.heat.note_open(number, ctx.pid)
        return self._open(number, ctx.pid)

    def _truncate_on_open(self, inode: Inode, ctx: RequestContext) -> None:
        """The kernel leaves all of this to the daemon, the clearing of setuid included."""
        self._contents.truncate(inode, 0)
        inode.mtime_ns = inode.ctime_ns = time.time_ns()
        if _CAPABILITIES in self._files.xattrs.all(inode):
            self._files.xattrs.remove(inode, _CAPABILITIES)
        if ctx.uid and inode.mode & (stat.S_ISUID | stat.S_ISGID):
            keeps_setgid = not inode.mode & stat.S_IXGRP and _is_in_group(ctx, inode.gid)
            inode.mode &= ~(stat.S_ISUID if keeps_setgid else stat.S_ISUID | stat.S_ISGID)
            # Dropping cached attributes alone takes no lock in the kernel, so it cannot block.
            pyfuse3.invalidate_inode(inode.number, attr_only=True)

    @guarded
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        await self._intake.admit(CHANGE_BYTES)
        inode = self._tree.make(parent, name, mode, ctx)
        return self._open(inode.number, ctx.pid), attributes(self._files, inode)

    def _note_access(self, number: int) -> None:
        inode, now_ns = self._inodes.get(number), time.time_ns()
        outdated = inode.atime_ns <= max(inode.mtime_ns, inode.ctime_ns, now_ns - _DAY_NS)
        if outdated or self._atime == "strictatime":
            inode.atime_ns = now_ns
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
            self._note_access(stream.cause.inode)
        if stream.note_read(off, size):
            self._nursery.start_soon(self._look_ahead, stream)
        try:
            data = await self._contents.read(stream.cause.inode, off, size, stream.cause)
        except UnreadableError as error:
            self.pool.jobs.work.note_lost([error.stripe_id])
            raise
        return data  # type: ignore[return-value]  # pyfuse3 takes any buffer.

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        intake, size = self._intake, len(buf)
        intake.credit -= size + 64
        if intake.credit < 0:
            await intake.refill(size + 64)
        cause = self._contents.last_writer = self._streams[fh].cause
        self._contents.write(cause.inode, off, buf)
        return size

    @guarded
    async def release(self, fh: int) -> None:
        self._files.closed(self._streams.pop(fh).cause.inode)

    async def _commit(self, cause: Cause) -> None:
        if self.pool.core.writable:
            await self.pool.core.committer.commit(cause._replace(reason="an fsync"))

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._commit(self._streams[fh].cause)

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._commit(Cause("", True, self._listings[fh][0]))

    @guarded
    async def opendir(self, number: int, ctx: RequestContext) -> int:
        handle = next(self._handles)
        self._listings[handle] = number, self._inodes.get(number).next_cookie
        self._files.opened(number)
        return handle

    @guarded
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        (number, end), files, get = self._listings[fh], self._files, self._inodes.get
        directory = get(number)
        if not start_id:
            # Names made later are left out, or a program that copies as it lists would never end.
            end = directory.next_cookie
            self._listings[fh] = number, end
            if self._atime != "noatime":
                self._note_access(number)
        for cookie, name in ((1, b"."), (2, b".."))[start_id:]:
            inode = self._tree.lookup(number, name) or directory
            pyfuse3.readdir_reply(token, name, attributes(files, inode), cookie)
        if start_id + 1 >= end:
            return
        for cookie, name, child in self._tree.entries(number, start_id, _LISTING_PAGE_RECORDS):
            if cookie >= end or not pyfuse3.readdir_reply(
                token, name, attributes(files, get(child)), cookie
            ):
                return

    @guarded
    async def releasedir(self, fh: int) -> None:
        self._files.closed(self._listings.pop(fh)[0])

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        return filesystem_figures(self.pool)

    async def getxattr(self, number: int, name: bytes, ctx: RequestContext) -> bytes:
        # The kernel asks for security.capability before every write, so this is guarded by hand.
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
        keep_setgid = name != acl.ACCESS or _is_in_group(ctx, inode.gid)
        return self._files.xattrs.set(inode, name, value, keep_setgid=keep_setgid)

    @guarded
    async def removexattr(self, number: int, name: bytes, ctx: RequestContext) -> None:
        if number == ROOT and name in control.NAMES:
            raise FUSEError(errno.EPERM)
        await self._intake.admit(CHANGE_BYTES, grows=False)
        self._files.xattrs.remove(self._inodes.get(number), name)
