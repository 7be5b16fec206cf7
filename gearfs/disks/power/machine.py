"""Finds the drives under a directory from /proc and /sys, so that no sleeping disk is touched."""

import fcntl
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

_CAP_SYS_RAWIO = 17


class IoCount(NamedTuple):
    sectors: int
    """Read, written or discarded."""
    flushes: int
    """Any `sync` sends each ext4 an empty one, for which only some drives spin up."""


@dataclass(frozen=True)
class Mount:
    id: int
    parent_id: int
    number: str
    """`major:minor`. Bind mounts and subvolumes of one filesystem share it."""
    point: Path
    filesystem: str
    source: str
    options: tuple[str, ...]
    """Those of the mount, such as `noatime`, without the filesystem's own."""
    own_options: tuple[str, ...] = ()


@dataclass(frozen=True)
class Drive:
    """A whole block device with nothing below it."""

    name: str
    vendor: str
    model: str
    rotating: bool | None
    takes_scsi: bool
    """SATA and USB drives do too: the kernel or the bridge translates."""
    on_usb: bool


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _parse_mount(line: str) -> Mount:
    # Only the space separates fields: other white space is legal in a mount point.
    head, _, tail = (part.split(" ") for part in line.partition(" - "))
    source = _unescape(tail[1]) if len(tail) > 1 else ""
    point, options = Path(_unescape(head[4])), tuple(head[5].split(","))
    own = tuple(tail[2].split(",")) if len(tail) > 2 else ()
    return Mount(int(head[0]), int(head[1]), head[2], point, tail[0], source, options, own)


def mount_holding(path: Path, mounts: Iterable[Mount]) -> Mount | None:
    """Walks down as the kernel does, because a mount hides those made earlier beneath it."""
    above = [mount for mount in mounts if path.is_relative_to(mount.point)]
    ids = {mount.id for mount in above}
    found = None
    reached = [mount for mount in above if mount.parent_id not in ids - {mount.id}]
    while reached:
        found = min(reached, key=lambda mount: len(mount.point.parts))
        reached = [mount for mount in above if mount.parent_id == found.id != mount.id]
    return found


@dataclass(frozen=True)
class Machine:
    """Where /proc, /sys and /dev are, and how an ioctl is sent. Tests bring their own."""

    root: Path = Path("/")
    ioctl: Callable[[int, int, Any], object] = fcntl.ioctl

    def node(self, name: str) -> Path:
        return self.root / "dev" / name

    def mounts(self) -> list[Mount]:
        lines = _read(self.root / "proc/self/mountinfo").split("\n")
        return [_parse_mount(line) for line in lines if line]

    def text(self, path: str) -> str:
        """A small file of the system's, or nothing if it cannot be read."""
        return _read(self.root / path.lstrip("/"))

    def processes(self) -> dict[str, str]:
        """The /proc folder of one process of each name."""
        folders = (f"/proc/{name}" for name in _names_in(self.root / "proc") if name.isdigit())
        return {self.text(f"{folder}/comm"): folder for folder in folders}

    def swap_paths(self) -> list[Path]:
        lines = _read(self.root / "proc/swaps").split("\n")[1:]
        return [Path(_unescape(re.split(r"[ \t]", line)[0])) for line in lines]

    def capabilities(self, process: int | str = "self") -> int | None:
        match = re.search(r"^CapEff:\s*(\w+)", self.text(f"/proc/{process}/status"), re.MULTILINE)
        return int(match[1], 16) if match else None

    def may_pass_through(self) -> bool:
        return bool((self.capabilities() or 0) >> _CAP_SYS_RAWIO & 1)

    def drives_of_mount(self, mount: Mount) -> frozenset[str]:
        numbered = self.root / "sys/dev/block" / mount.number
        if numbered.exists():
            return self._drives_below(numbered.resolve().name)
        # btrfs and bcachefs have anonymous device numbers, and may span several devices.
        names = {self._block_name(source) for source in mount.source.split(":")}
        if mount.filesystem == "btrfs":
            for folder in (self.root / "sys/fs/btrfs").glob("*/devices"):
                if names.intersection(devices := _names_in(folder)):
                    names.update(devices)
        return frozenset(drive for name in names if name for drive in self._drives_below(name))

    def drives_of_node(self, node: Path) -> frozenset[str]:
        name = self._block_name(str(node))
        return self._drives_below(name) if name else frozenset()

    def describe(self, name: str) -> Drive:
        folder = self._folder(name)
        return Drive(
            name=name,
            vendor=_read(folder / "device/vendor"),
            model=_read(folder / "device/model"),
            rotating={"0": False, "1": True}.get(_read(folder / "queue/rotational")),
            takes_scsi=(folder / "device/scsi_disk").exists(),
            on_usb=any(re.fullmatch(r"usb\d+", part) for part in folder.resolve().parts),
        )

    def io_count(self, drives: Iterable[str]) -> IoCount | None:
        rows = [list(map(int, _read(self._folder(name) / "stat").split())) for name in drives]
        if not rows or any(len(row) < 7 for row in rows):
            return None
        # Older kernels count no flushes, and still older ones no discards.
        sectors = sum(row[2] + row[6] + sum(row[13:14]) for row in rows)
        return IoCount(sectors, sum(sum(row[15:16]) for row in rows))

    def _folder(self, name: str) -> Path:
        return self.root / "sys/class/block" / name

    def _block_name(self, node: str) -> str | None:
        if not node.startswith("/dev/"):
            return None
        if node.startswith("/dev/mapper/"):
            # Without udev, these are device nodes rather than links to dm-N.
            for name in _names_in(self._folder("")):
                if _read(self._folder(name) / "dm/name") == node.removeprefix("/dev/mapper/"):
                    return name
        name = Path(os.path.realpath(self.root / node[1:])).name
        return name if self._folder(name).exists() else None

    def _drives_below(self, name: str) -> frozenset[str]:
        folder = self._folder(name)
        if (folder / "partition").exists():
            return self._drives_below(folder.resolve().parent.name)
        lower = _names_in(folder / "slaves")
        return frozenset().union(*map(self._drives_below, lower)) or frozenset({name})
