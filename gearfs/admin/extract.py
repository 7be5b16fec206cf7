"""Copies a pool's files out into a plain directory, without FUSE and without changing the pool."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from gearfs.admin.attributes import Attributes
from gearfs.disks.array import Cause
from gearfs.errors import describe
from gearfs.files.files import Files
from gearfs.files.inodes import ROOT, Inode
from gearfs.store.reader import UnreadableError
from gearfs.text.paths import printable, require_empty

_CAUSE = Cause("gearfs extract")


@dataclass
class Extracted:
    files: int = 0
    copied_bytes: int = 0
    lost_files: list[str] = field(default_factory=list)
    """These are left out: a file with a hole in it must not pass for the real one."""
    failures: list[str] = field(default_factory=list)


async def _copy_bytes(
    files: Files, inode: Inode, path: bytes, count: Callable[[int], None]
) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as copy:
        for at, size, stripe, place in files.extents.everything(inode):
            (parts,) = await files.store.read([(stripe, place, size)], _CAUSE)
            copy.seek(at)
            copy.writelines(parts)
            count(size)
        pending = files.contents.pending.get(inode.number)
        for at, run in pending.find(0, inode.size) if pending else ():
            copy.seek(at)
            copy.write(run)
        copy.truncate(inode.size)


def _copy_attributes(files: Files, inode: Inode, path: bytes) -> None:
    times_ns = inode.atime_ns, inode.mtime_ns
    Attributes(inode.mode, inode.uid, inode.gid, files.xattrs.all(inode), times_ns).apply(path)


async def extract(files: Files, target: Path, report: Callable[[int, int], None]) -> Extracted:
    require_empty(target)
    target.mkdir(parents=True, exist_ok=True)
    result, first_names = Extracted(), dict[int, bytes]()
    directories = [(b"/", ROOT)]

    def count(size: int) -> None:
        result.copied_bytes += size
        report(result.copied_bytes, files.store.table.totals.live_bytes)

    async def copy(path: bytes, inode: Inode) -> None:
        if inode.number in first_names:
            return os.link(first_names[inode.number], path, follow_symlinks=False)
        if stat.S_ISREG(inode.mode):
            try:
                await _copy_bytes(files, inode, path, count)
            except (OSError, UnreadableError):
                with suppress(OSError):
                    os.unlink(path)
                raise
        elif stat.S_ISLNK(inode.mode):
            os.symlink(files.tree.readlink(inode.number), path)
        else:
            os.mknod(path, inode.mode, inode.rdev)
        if inode.nlink > 1:
            first_names[inode.number] = path
        return _copy_attributes(files, inode, path)

    for name, inode in files.tree.walk():
        files.inodes.trim()
        try:
            if stat.S_ISDIR(inode.mode):
                os.makedirs(bytes(target) + name, 0o700, exist_ok=True)
                directories.append((name, inode.number))
            else:
                await copy(bytes(target) + name, inode)
                result.files += 1
        except UnreadableError:
            result.lost_files.append(printable(name))
        except OSError as error:
            result.failures.append(f"{printable(name)}: {describe(error)}")
    # Last, and children first: filling a directory changes its times, and its mode may forbid it.
    for name, number in reversed(directories):
        try:
            _copy_attributes(files, files.inodes.get(number), bytes(target) + name)
        except OSError as error:
            result.failures.append(f"{printable(name)}: {describe(error)}")
    return result
