"""The narrow interface to one member directory. Tests swap in a twin that injects faults."""

import ctypes
import errno
import fcntl
import os
import resource
import subprocess
import sys
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from gearfs.coding.field import Bytes
from gearfs.disks import freezer
from gearfs.disks.gauge import Gauge
from gearfs.disks.residency import forbid_read_ahead, read_resident
from gearfs.errors import fail

HOME = "gearfs-disk"
"""The folder, inside a member directory, that holds all that gearfs stores there."""

_MAX_OPEN_FILES = 4096
_MAX_VECTORS = 1024
# The kernel cuts each piece of advice down to the device's read-ahead, which may be this small.
_ADVICE_BYTES = 124 * 1024
_LONG_ADVICE_BYTES = 8 * _ADVICE_BYTES
_WRITE_AND_WAIT = 7
_TMPFS_MAGIC = 0x01021994
_BTRFS_MAGIC = 0x9123683E
_XFS_MAGIC = 0x58465342
_libc = ctypes.CDLL(None, use_errno=True)


class Space(NamedTuple):
    free_bytes: int
    total_bytes: int
    filesystem: int
    """Members with the same number here draw on the same free space."""
    in_memory: bool = False
    free_inodes: int | None = None
    """None if the filesystem makes them as it needs them."""


class Media(Protocol):
    """Names are relative to the home folder. Failures are OSError.

    Nothing is durable before `sync`: of the file for its content, of the folder for its name.
    """

    def open(self, create: bool = False) -> None: ...
    def lock(self) -> None:
        """Raises BlockingIOError if another process is using the member."""

    def close(self) -> None: ...
    def verify(self) -> None:
        """Fails if the path no longer leads to the folder that was opened."""

    def space(self) -> Space:
        """It also works on a directory that has no home folder yet."""

    def names(self, folder: str) -> list[str]: ...
    def size(self, name: str) -> int: ...
    def moved_at(self, name: str) -> float:
        """The Unix time at which the file was last written or renamed."""

    def read(self, name: str, offset: int, length: int) -> Bytes: ...
    def read_cached(self, name: str, offset: int, length: int) -> Bytes | None:
        """Like `read`, but returns None rather than wait. Safe on the event loop."""

    def advise(self, name: str, offset: int, length: int, wanted: bool) -> None:
        """Starts reading a range ahead, or lets go of its cached pages."""

    def write(self, name: str, offset: int, buffers: Sequence[Bytes]) -> None:
        """A write at offset 0 makes the file anew."""

    def overwrite(self, name: str, offset: int, data: bytes) -> None:
        """Replaces bytes that are durable already, and makes the new ones so."""

    def push(self, name: str) -> None:
        """Waits until the drive has been sent what was written. That makes nothing durable."""

    def sync(self, name: str) -> None: ...
    def make_folder(self, name: str) -> bool:
        """Returns True the first time for each name: the caller must then sync the parent."""

    def rename(self, old: str, new: str) -> None: ...
    def remove(self, name: str) -> None:
        """Removes a file or an empty folder. One that is already gone is no error."""

    def flush(self) -> None:
        """Writes out all that the member's filesystem holds, so that the drive can stop."""

    def quiet(self) -> bool:
        """Call it after `flush`. Returns False if the filesystem may yet write by itself."""


class _Descriptor:
    """Closes when the last user lets go, so a cache can drop it while a thread still reads."""

    __slots__ = ("__weakref__", "fd")

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self, close: object = os.close) -> None:
        with suppress(OSError):
            close(self.fd)  # type: ignore[operator]


_opened: "weakref.WeakSet[Directory]" = weakref.WeakSet()
_gauges: "weakref.WeakValueDictionary[int, Gauge]" = weakref.WeakValueDictionary()


def _open_files_allowed() -> int:
    """A read of a shard that is not open needs a thread. The members share half of the limit."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return min(_MAX_OPEN_FILES, max(1, limit // 2 // max(1, len(_opened))))


def _filesystem_magic(fd: int) -> int:
    status = (ctypes.c_long * 32)()
    return 0 if _libc.fstatfs(fd, status) else int(status[0]) & 0xFFFFFFFF


def _free_bytes(fd: int) -> int:
    status = os.statvfs(fd)
    return status.f_bavail * status.f_frsize


def _sync_filesystem(fd: int) -> None:
    if _libc.syncfs(fd):
        raise fail(ctypes.get_errno())


class Directory:
    """Real media. Every call is relative to the opened folder, so a bare mount point is safe."""

    def __init__(self, path: Path) -> None:
        self._path = path / HOME
        self._home: _Descriptor | None = None
        self._in_memory = False
        self._gauge: Gauge | None = None
        self._guard = threading.Lock()
        self._everything: weakref.WeakSet[_Descriptor] = weakref.WeakSet()
        self._reading: dict[str, _Descriptor] = {}
        self._writing: dict[str, _Descriptor] = {}
        self._overwriting: tuple[str, _Descriptor] | None = None
        self._folders: set[str] = set()

    def _folder(self) -> _Descriptor:
        if self._home is None:
            raise OSError(errno.ENODEV, "the disk is closed")
        return self._home

    def _open(self, name: str, flags: int) -> _Descriptor:
        home = self._folder()
        flags |= os.O_NOFOLLOW
        try:
            fd = os.open(name, flags | os.O_NOATIME, 0o600, dir_fd=home.fd)
        except PermissionError:
            # Only a file's owner may ask for O_NOATIME.
            fd = os.open(name, flags, 0o600, dir_fd=home.fd)
        return self._keep(fd)

    def _keep(self, fd: int) -> _Descriptor:
        descriptor = _Descriptor(fd)
        with self._guard:
            self._everything.add(descriptor)
        return descriptor

    def _give_to_owner(self, name: str) -> None:
        """A command that root runs on a user's pool must leave files that the user can read."""
        home = self._folder()
        owner = os.fstat(home.fd)
        if os.geteuid() == 0 and owner.st_uid != 0:
            os.chown(name, owner.st_uid, owner.st_gid, dir_fd=home.fd, follow_symlinks=False)

    def _reader(self, name: str) -> _Descriptor:
        file = self._reading.get(name)
        if file is None:
            file = self._open(name, os.O_RDONLY)
            forbid_read_ahead(file.fd)
            allowed = _open_files_allowed()
            with self._guard:
                self._reading[name] = file
                while len(self._reading) > allowed:
                    del self._reading[next(iter(self._reading))]
        return file

    def _forget(self, name: str) -> None:
        with self._guard:
            file = self._reading.pop(name, None)
        if (last := self._overwriting) and last[0] == name:
            self._overwriting = None
        del file  # Closing the last descriptor of a deleted file is slow: not under the guard.

    def open(self, create: bool = False) -> None:
        if create:
            self._path.mkdir(0o700, exist_ok=True)
        self._home = self._keep(os.open(self._path, os.O_RDONLY | os.O_DIRECTORY))
        magic = _filesystem_magic(self._home.fd)
        self._in_memory = magic == _TMPFS_MAGIC
        if magic == _XFS_MAGIC:
            freezer.thaw_if_left(self._home.fd, freezer.note_of(self._home.fd))
        if magic == _BTRFS_MAGIC:
            self._gauge = _gauges.setdefault(os.fstat(self._home.fd).st_dev, Gauge())
        _opened.add(self)
        if create:
            self.sync("..")

    def lock(self) -> None:
        fcntl.flock(self._folder().fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def close(self) -> None:
        _opened.discard(self)
        self._home = self._overwriting = None
        self._reading, self._writing, self._folders = {}, {}, set()
        with self._guard:
            held = list(self._everything)
        # A hung thread or an error's traceback may hold a descriptor, which would keep a failed
        # disk from being unmounted. Closing it would let its number be reused, so it is emptied.
        with open(os.devnull, "rb") as null:
            for descriptor in held:
                os.dup2(null.fileno(), descriptor.fd, inheritable=False)

    def verify(self) -> None:
        if not os.path.samestat(os.stat(self._path), os.fstat(self._folder().fd)):
            raise OSError(errno.ENOENT, "another directory has taken its place")

    def space(self) -> Space:
        home = self._home or _Descriptor(os.open(self._path.parent, os.O_PATH | os.O_DIRECTORY))
        status = os.statvfs(home.fd)
        free = status.f_bavail * status.f_frsize
        if self._gauge:
            free = self._gauge.free_bytes(
                lambda: _free_bytes(home.fd), lambda: _sync_filesystem(home.fd)
            )
        total, inodes = (
            status.f_blocks * status.f_frsize,
            status.f_favail if status.f_files else None,
        )
        return Space(free, total, os.fstat(home.fd).st_dev, self._in_memory, inodes)

    def names(self, folder: str) -> list[str]:
        try:
            opened = self._open(folder, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            return []
        return os.listdir(opened.fd)

    def size(self, name: str) -> int:
        # A check must see the file that has this name now, not one that is still open.
        self._forget(name)
        return os.stat(name, dir_fd=self._folder().fd).st_size

    def moved_at(self, name: str) -> float:
        return os.stat(name, dir_fd=self._folder().fd).st_ctime

    def read(self, name: str, offset: int, length: int) -> Bytes:
        file = self._reader(name)
        return os.pread(file.fd, length, offset)

    def read_cached(self, name: str, offset: int, length: int) -> Bytes | None:
        try:
            if self._in_memory:
                return self.read(name, offset, length)
            file = self._reading.get(name)
            return read_resident(file.fd, offset, length) if file else None
        except OSError:
            return None

    def advise(self, name: str, offset: int, length: int, wanted: bool) -> None:
        if not self._in_memory:
            file = self._reader(name)
            if not wanted:
                os.posix_fadvise(file.fd, offset, length, os.POSIX_FADV_DONTNEED)
            end = offset + length
            for at in range(offset, end, _ADVICE_BYTES) if wanted else ():
                # What the piece before has fetched already is passed over.
                step = (
                    _LONG_ADVICE_BYTES if (at - offset) % _LONG_ADVICE_BYTES == 0 else _ADVICE_BYTES
                )
                os.posix_fadvise(file.fd, at, min(step, end - at), os.POSIX_FADV_WILLNEED)

    def write(self, name: str, offset: int, buffers: Sequence[Bytes]) -> None:
        # The descriptor is kept until `sync`, which is then sure to see a write-back error.
        file = self._writing.pop(name, None)
        if not offset:
            self._forget(name)
            file = self._open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            self._give_to_owner(name)
        elif file is None:
            file = self._open(name, os.O_WRONLY)
        for first in range(0, len(buffers), _MAX_VECTORS):
            vectors = buffers[first : first + _MAX_VECTORS]
            size = sum(map(len, vectors))
            done = os.pwritev(file.fd, vectors, offset)
            while done < size:
                done += os.pwrite(file.fd, b"".join(vectors)[done:], offset + done)
            offset += size
            if self._gauge:
                self._gauge.count(written=size)
        self._writing[name] = file

    def overwrite(self, name: str, offset: int, data: bytes) -> None:
        if (last := self._overwriting) is None or last[0] != name:
            last = self._overwriting = name, self._open(name, os.O_WRONLY | os.O_DSYNC)
        file, done = last[1], 0
        while done < len(data):
            done += os.pwrite(file.fd, data[done:], offset + done)

    def push(self, name: str) -> None:
        file, whole = self._writing.get(name) or self._open(name, os.O_WRONLY), ctypes.c_int64(0)
        # A write-back error is reported only once, so `sync` would not see this one.
        failed = _libc.sync_file_range(file.fd, whole, whole, _WRITE_AND_WAIT)
        if failed and ctypes.get_errno() not in (errno.ENOSYS, errno.EINVAL, errno.EOPNOTSUPP):
            raise fail(ctypes.get_errno())

    def sync(self, name: str) -> None:
        file = self._writing.pop(name, None) or self._open(name, os.O_RDONLY)
        os.fsync(file.fd)

    def make_folder(self, name: str) -> bool:
        if name in self._folders:
            return False
        with suppress(FileExistsError):
            os.mkdir(name, 0o700, dir_fd=self._folder().fd)
            self._give_to_owner(name)
        self._folders.add(name)
        return True

    def rename(self, old: str, new: str) -> None:
        home = self._folder()
        os.rename(old, new, src_dir_fd=home.fd, dst_dir_fd=home.fd)
        self._forget(old)
        self._forget(new)

    def remove(self, name: str) -> None:
        home = self._folder()
        self._forget(name)
        self._writing.pop(name, None)
        try:
            if self._gauge:
                self._gauge.count(removed=os.stat(name, dir_fd=home.fd).st_size)
            os.unlink(name, dir_fd=home.fd)
        except FileNotFoundError:
            pass
        except IsADirectoryError:
            self._folders.discard(name)
            os.rmdir(name, dir_fd=home.fd)

    def flush(self) -> None:
        home = self._folder()
        self._reading = {}
        # ext4's first pass commits its journal, which dirties the blocks that the second writes.
        for _ in range(2):
            _sync_filesystem(home.fd)
        if self._gauge:
            self._gauge.forget_time()

    def quiet(self) -> bool:
        home = self._folder()
        if _filesystem_magic(home.fd) != _XFS_MAGIC:
            return True
        note = freezer.note_of(home.fd)
        command = sys.executable, "-I", "-S", freezer.__file__, str(home.fd), note
        status = subprocess.run(command, pass_fds=[home.fd], start_new_session=True).returncode
        freezer.thaw_if_left(home.fd, note)
        return not status
