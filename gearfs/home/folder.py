"""The pool directory: pool.toml, the lock, and the names of its other files."""

import fcntl
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import tomli_w

from gearfs.disks.label import FORMAT, NewerFormatError
from gearfs.errors import DamageError, GearfsError, InputError
from gearfs.home.mountinfo import find_mount
from gearfs.home.settings import Settings, parse_settings
from gearfs.meta.database import FILE_NAME
from gearfs.text.documents import naming, read_toml, replace_file
from gearfs.text.fields import COUNT, known_key

POOL_FILE = "pool.toml"
LEDGER_FILE = "ledger.json"
HEAT_FILE = "heat"
LOG_FILE = "gearfs.log"
TRACE_FILE, OLD_TRACE_FILE = "trace.csv", "trace.old.csv"
UNFINISHED_FILE = "unfinished"
"""Holds the pool's id while the pool is being created."""

_HEADER = """\
# A gearfs pool. Edit this while it is unmounted, or use `gearfs set`.
# Disks are known by their labels, so `disks` may list their directories in any order.

"""
_DYING_SECONDS = 1.0
_CLOSING_SECONDS = 300.0


class BusyError(GearfsError):
    pass


class PoolFile(NamedTuple):
    disks: tuple[Path, ...]
    settings: Settings


def _check_is_pool(folder: Path) -> None:
    if (folder / POOL_FILE).exists():
        return
    if (folder / FILE_NAME).exists():
        raise DamageError(f"{folder} has lost its {POOL_FILE}; rebuild it with gearfs recover")
    raise InputError(
        f"{folder} is not a pool directory or a gearfs mount point.\n"
        "Make a pool with gearfs create, or rebuild a lost one with gearfs recover"
    )


def is_finished(folder: Path) -> bool:
    """Whether the directory holds a pool whose creation came to its end."""
    return (folder / POOL_FILE).exists() and not (folder / UNFINISHED_FILE).exists()


def check_finished(folder: Path) -> None:
    if (folder / UNFINISHED_FILE).exists():
        raise InputError(f"the creation of {folder} has not finished; run that command again")


def read_pool_file(folder: Path) -> PoolFile:
    _check_is_pool(folder)
    path = folder / POOL_FILE
    document = {key.lower(): value for key, value in read_toml(path).items()}
    with naming(path):
        if (version := COUNT.parse(document.get("format", FORMAT))) > FORMAT:
            raise NewerFormatError(path, version)
        for key in document:
            known_key(key, ("format", "disks", "settings"))
        disks, settings = document.get("disks"), document.get("settings", {})
        if not isinstance(disks, list) or not all(isinstance(disk, str) and disk for disk in disks):
            raise InputError("'disks' must list the member directories; gearfs recover restores it")
        if not isinstance(settings, dict) or any("\0" in disk for disk in disks):
            raise InputError("'settings' must be a table, and no path may hold a NUL")
        paths = dict.fromkeys(Path(os.path.abspath(folder / disk)) for disk in disks)
        return PoolFile(tuple(paths), parse_settings(settings))


def write_pool_file(folder: Path, disks: Sequence[Path], settings: Mapping[str, str]) -> None:
    listed = list(dict.fromkeys(map(str, disks)))
    text = tomli_w.dumps({"format": FORMAT, "disks": listed, "settings": dict(settings)})
    replace_private(folder / POOL_FILE, os.fsencode(_HEADER + text))


def replace_private(path: Path, content: bytes) -> None:
    replace_file(path, content)
    give_to_owner(path)


def give_to_owner(path: Path) -> None:
    """A command that root runs on a user's pool must leave files that the user can read."""
    owner = path.parent.stat()
    if os.geteuid() == 0 and owner.st_uid != 0:
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


@contextmanager
def locked(folder: Path, mountpoint: Path | None = None) -> Iterator[None]:
    """Has the pool to itself. It waits for a daemon whose mount has just gone."""
    fd = os.open(folder / "lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        give_to_owner(folder / "lock")
        began = time.monotonic()
        while not _try_lock(fd):
            time.sleep(0.05)
            if (waited := time.monotonic() - began) < _DYING_SECONDS:
                continue
            pid, _, held_at = os.fsdecode(os.pread(fd, 8192, 0)).partition(" ")
            if mount := find_mount(source=folder):
                raise BusyError(f"{folder} is already mounted on {mount.point}, by process {pid}")
            if (pid and not held_at) or waited > _CLOSING_SECONDS:
                raise BusyError(f"{folder} is in use by process {pid}; try again when it ends")
        os.ftruncate(fd, 0)
        with suppress(OSError):  # The note is a courtesy, and the pool directory may be full.
            os.pwrite(fd, os.fsencode(f"{os.getpid()} {mountpoint or ''}"), 0)
        yield
    finally:
        os.close(fd)


def _try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
