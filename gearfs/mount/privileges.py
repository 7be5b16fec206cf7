"""The rules about rights that the kernel leaves to a FUSE daemon."""

import stat
import time
from contextlib import suppress

import pyfuse3
from pyfuse3 import EntryAttributes

from gearfs.disks.power.machine import Machine
from gearfs.files import flags as chattr
from gearfs.files.files import Files
from gearfs.files.inodes import Inode
from gearfs.mount.replies import Context

_CAPABILITIES = b"security.capability"
_CAP_FSETID = 4
_SET_IDS = stat.S_ISUID | stat.S_ISGID
_NOW_NS = 10**9


def check_setattr(inode: Inode, attr: EntryAttributes, fields: pyfuse3.SetattrFields) -> None:
    """An append-only file may be touched, but not backdated."""
    times = [attr.st_atime_ns] * fields.update_atime + [attr.st_mtime_ns] * fields.update_mtime
    others = fields.update_size, fields.update_mode, fields.update_uid, fields.update_gid
    is_touch = not any(others) and all(abs(time.time_ns() - each) < _NOW_NS for each in times)
    chattr.refuse(inode, chattr.IMMUTABLE if is_touch else chattr.PROTECTED)


def _may_keep_ids(ctx: Context) -> bool:
    """Whether the caller is root, and has not dropped CAP_FSETID."""
    capabilities = None if ctx.uid else Machine().capabilities(ctx.pid)
    return not ctx.uid and (capabilities is None or bool(capabilities >> _CAP_FSETID & 1))


def is_in_group(ctx: Context, gid: int) -> bool:
    with suppress(OSError, RuntimeError):
        return ctx.gid == gid or _may_keep_ids(ctx) or gid in pyfuse3.get_sup_groups(ctx.pid)
    return False


def _stripped(inode: Inode, ctx: Context) -> int:
    keeps_setgid = not inode.mode & stat.S_IXGRP and is_in_group(ctx, inode.gid)
    return inode.mode & ~(stat.S_ISUID if keeps_setgid else _SET_IDS)


def lost_bits(
    inode: Inode, attr: EntryAttributes, fields: pyfuse3.SetattrFields, ctx: Context
) -> int:
    """Which of setuid and setgid a change takes away.

    Before a write, the kernel asks for a change of nothing. Without the hook it clears the bits
    itself, but leaves setgid if the group may not execute, even for someone outside the group.
    """
    if not inode.mode & _SET_IDS or stat.S_ISDIR(inode.mode):
        return 0
    if fields.update_mode:
        is_kernels = attr.st_mode == inode.mode & ~stat.S_ISUID
        return stat.S_ISGID if is_kernels and not is_in_group(ctx, inode.gid) else 0
    if fields.update_size:
        strips = not _may_keep_ids(ctx)
    else:
        sets_times = fields.update_atime or fields.update_mtime
        strips = fields.update_uid or fields.update_gid or not sets_times
    return inode.mode ^ _stripped(inode, ctx) if strips else 0


def drop_for_o_trunc(files: Files, inode: Inode, ctx: Context) -> bool:
    """Returns whether the mode has changed."""
    if _CAPABILITIES in files.xattrs.all(inode):
        files.xattrs.remove(inode, _CAPABILITIES)
    if not inode.mode & _SET_IDS or _may_keep_ids(ctx):
        return False
    inode.mode = _stripped(inode, ctx)
    return True
