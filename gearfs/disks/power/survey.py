"""Which drives a member lies on, and what else depends on them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from gearfs.disks.power.machine import Drive, Machine, Mount, mount_holding

_HYPERVISORS = {"qemu", "vmware", "msft", "google", "vbox"}


@dataclass(frozen=True)
class Survey:
    filesystem: str
    drives: tuple[Drive, ...]
    tenant: str | None
    """A sentence on what else lies on these drives and must not be stopped."""
    alone: bool
    """Whether all I/O on the drives is this member's."""

    @property
    def names(self) -> frozenset[str]:
        return frozenset(drive.name for drive in self.drives)

    @property
    def rotating(self) -> bool | None:
        # Loop devices and virtual disks claim to rotate whatever lies under them.
        answers = {None if is_virtual(drive) else drive.rotating for drive in self.drives}
        return True if True in answers else False if answers == {False} else None


def is_virtual(drive: Drive) -> bool:
    if drive.takes_scsi:
        return drive.vendor.lower() in _HYPERVISORS
    return not drive.name.startswith(("nvme", "mmcblk"))


def _tenants(
    machine: Machine, mounts: list[Mount], pool_directory: Path, members: set[str]
) -> Iterator[tuple[str, frozenset[str]]]:
    def drives_of(path: Path) -> frozenset[str]:
        mount = mount_holding(path, mounts)
        return machine.drives_of_mount(mount) if mount else frozenset()

    yield "the root filesystem", drives_of(Path("/"))
    for path in machine.swap_paths():
        yield "swap", machine.drives_of_node(path) or drives_of(path)
    yield "the pool directory", drives_of(pool_directory)
    for mount in mounts:
        if mount.number not in members:
            yield f"the filesystem mounted at {mount.point}", machine.drives_of_mount(mount)


def survey(
    machine: Machine, directory: Path, pool_directory: Path, members: Iterable[Path] = ()
) -> Survey:
    mounts = machine.mounts()
    own = mount_holding(directory, mounts)
    if own is None:
        return Survey("an unknown filesystem", (), None, alone=False)
    names = machine.drives_of_mount(own)
    siblings = [
        mount for path in members if path != directory and (mount := mount_holding(path, mounts))
    ]
    numbers = {mount.number for mount in (own, *siblings)}
    tenant = next(
        (
            f"{min(names & drives)} also holds {what}"
            for what, drives in _tenants(machine, mounts, pool_directory, numbers)
            if names & drives
        ),
        None,
    )
    if siblings:
        shared = any(names & machine.drives_of_mount(mount) for mount in siblings)
    else:
        # With no list of members, a mere subdirectory may well have one beside it.
        shared = directory != own.point
    drives = tuple(machine.describe(name) for name in sorted(names))
    return Survey(own.filesystem, drives, tenant, alone=bool(names) and not (tenant or shared))
