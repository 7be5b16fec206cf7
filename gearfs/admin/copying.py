"""Copies and compares the bytes of one file, without filling or reading its holes."""

import errno
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from gearfs.text.units import KIB, MIB

Span = tuple[int, int]
"""A start and an end."""

_ZEROS = bytes(64 * KIB)


@contextmanager
def reading(path: bytes) -> Iterator[int]:
    """Leaves the access time alone, and cannot hang on a pipe that has taken a file's place."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        fd = os.open(path, flags | os.O_NOATIME)
    except PermissionError:
        fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def names_in(folder: bytes) -> list[bytes]:
    with reading(folder) as fd:
        return sorted(map(os.fsencode, os.listdir(fd)))


def data_spans(fd: int) -> Iterator[Span]:
    end, size = 0, os.fstat(fd).st_size
    while end < size:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            start, end = end, size
        yield start, end


def blocks(spans: Iterable[Span]) -> Iterator[tuple[int, int]]:
    """The offset and size of blocks that cover the spans, each byte once."""
    reached = 0
    for start, end in sorted(spans):
        for at in range(max(start, reached), end, MIB):
            yield at, min(MIB, end - at)
        reached = max(reached, end)


def _runs_of_data(block: bytes) -> Iterator[Span]:
    """Some filesystems show holes only as zeros."""
    offsets = range(0, len(block), len(_ZEROS))
    for is_hole, group in itertools.groupby(offsets, lambda at: block.startswith(_ZEROS, at)):
        if not is_hole:
            run = list(group)
            yield run[0], min(run[-1] + len(_ZEROS), len(block))


def copy_bytes(source: bytes, copy: bytes, count: Callable[[int], None]) -> None:
    with reading(source) as old:
        new = os.open(copy, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            written = 0
            for at, size in blocks(data_spans(old)):
                block = os.pread(old, size, at)
                for start, end in _runs_of_data(block):
                    while start < end:
                        start += os.pwrite(new, memoryview(block)[start:end], at + start)
                    written = at + end
                count(size)
            if written != (length := os.fstat(old).st_size):
                os.ftruncate(new, length)
        finally:
            os.close(new)


def has_same_bytes(source: bytes, copy: bytes, count: Callable[[int], None]) -> bool:
    with reading(source) as old, reading(copy) as new:
        if os.fstat(old).st_size != os.fstat(new).st_size:
            return False
        os.posix_fadvise(new, 0, 0, os.POSIX_FADV_DONTNEED)
        for at, size in blocks([*data_spans(old), *data_spans(new)]):
            if os.pread(old, size, at) != os.pread(new, size, at):
                return False
            count(size)
    return True
