"""Samples a mounted pool's gear and modelled energy while a replay runs."""

import os
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from gearfs.errors import GearfsError, InputError
from gearfs.mount.channel import STATUS_XATTR
from gearfs.text.units import JOULES_PER_KWH


class _Disk(msgspec.Struct):
    path: str
    spin_ups: int
    modelled_kwh: float
    modelled_always_on_kwh: float
    seconds: dict[str, float]


class _Shift(msgspec.Struct):
    reason: str


class _Status(msgspec.Struct):
    gear: int
    disks: list[_Disk]
    shifts: list[_Shift] = []


class Sample(NamedTuple):
    """Totals over the pool's life."""

    gear: int
    reason: str
    seconds: float
    """On the pool's modelled clock, which may run fast."""
    joules: dict[str, float]
    always_on_joules: float
    spin_ups: int


class Watcher:
    def __init__(self, mount: Path) -> None:
        self._mount = mount

    async def look(self) -> Sample:
        try:
            raw = await trio.to_thread.run_sync(
                os.getxattr, self._mount, STATUS_XATTR, abandon_on_cancel=True
            )
            status = msgspec.json.decode(raw, type=_Status)
        except (OSError, msgspec.MsgspecError) as error:
            raise GearfsError(f"cannot read the status of {self._mount}: {error}") from None
        disks = status.disks
        return Sample(
            status.gear,
            status.shifts[-1].reason if status.shifts else "",
            max((sum(disk.seconds.values()) for disk in disks), default=0.0),
            {disk.path: disk.modelled_kwh * JOULES_PER_KWH for disk in disks},
            sum(disk.modelled_always_on_kwh for disk in disks) * JOULES_PER_KWH,
            sum(disk.spin_ups for disk in disks),
        )


def watcher_of(path: Path, required: bool) -> Watcher | None:
    """Watches the gearfs mount that holds `path`."""
    path = path.resolve()
    mount = next(folder for folder in (path, *path.parents) if os.path.ismount(folder))
    try:
        os.getxattr(mount, STATUS_XATTR)
    except OSError:
        if required:
            raise InputError(f"{path} is not in a gearfs mount; give the mount point") from None
        return None
    return Watcher(mount)
