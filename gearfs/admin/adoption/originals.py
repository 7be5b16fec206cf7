"""Reads, watches and deletes the files on the branches. Each call blocks, so it gets a thread."""

import errno
import fcntl
import os
import signal
import stat
from collections.abc import Iterable
from contextlib import suppress

from gearfs.admin.attributes import permissions, read_attributes
from gearfs.admin.copying import Span, blocks, data_spans, reading
from gearfs.errors import describe


class LeftError(Exception):
    """Says why a file stays on its branch."""


def _version(status: os.stat_result) -> object:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_being_written(path: bytes) -> bool:
    """The kernel grants no read lease on a file that any process has open for writing."""
    with reading(path) as fd:
        # Should someone open it this instant, the usual signal would end this process.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        try:
            fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            if error.errno == errno.EAGAIN:
                return True
            raise LeftError(f"it cannot be told whether it is in use: {describe(error)}") from None
    return False


class Original:
    """The paths that are to become one file of the pool, as they were when it was made."""

    def __init__(self, paths: Iterable[bytes]) -> None:
        self._statuses = {path: os.lstat(path) for path in paths}
        self.path, self.status = next(iter(self._statuses.items()))
        self.attributes = read_attributes(self.path, self.status)
        self.is_regular = stat.S_ISREG(self.status.st_mode)
        self.link = os.readlink(self.path) if stat.S_ISLNK(self.status.st_mode) else None
        distinct = {(s.st_dev, s.st_ino): path for path, s in self._statuses.items()}
        self.spans: dict[bytes, list[Span]] = {}
        """Where each distinct regular file has data."""
        for path in distinct.values() if len(distinct) > 1 else [self.path]:
            status = self._statuses[path]
            if stat.S_ISDIR(status.st_mode) or not self._is_alike(path, status):
                raise LeftError("it has changed since the plan was made")
            if self.is_regular:
                with reading(path) as fd:
                    self.spans[path] = list(data_spans(fd))

    def _is_alike(self, path: bytes, status: os.stat_result) -> bool:
        return path == self.path or (
            (status.st_size, status.st_rdev) == (self.status.st_size, self.status.st_rdev)
            and permissions(path, status) == permissions(self.path, self.status)
            and (self.link is None or os.readlink(path) == self.link)
        )

    @property
    def data(self) -> list[Span]:
        return next(iter(self.spans.values()), [])

    def read(self, offset: int, length: int, path: bytes | None = None) -> bytes:
        """It leaves nothing cached, so that the next read comes from the disk again."""
        with reading(path or next(iter(self.spans))) as fd:
            data = os.pread(fd, length, offset)
            os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)
        if len(data) != length:
            raise LeftError("it changed while it was being copied")
        return data

    def has(self, offset: int, data: bytes) -> bool:
        return all(self.read(offset, len(data), path) == data for path in self.spans)

    def has_zeros(self, spans: Iterable[Span]) -> bool:
        return all(self.has(at, bytes(size)) for at, size in blocks(spans))

    def check_unchanged(self) -> None:
        if any(map(_is_being_written, self.spans)):
            raise LeftError("a program has it open for writing")
        if any(_version(os.lstat(path)) != _version(s) for path, s in self._statuses.items()):
            raise LeftError("it changed while it was being copied")

    def delete(self) -> None:
        for path in self._statuses:
            with suppress(FileNotFoundError):
                os.unlink(path)
