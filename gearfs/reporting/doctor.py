"""Finds what keeps disks awake. It reads /proc, /sys and /etc, and never a member."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gearfs.disks.power.machine import Machine, Mount, mount_holding

_SMARTD_FILES = "/etc/smartd.conf", "/etc/smartmontools/smartd.conf"
_WATCHED_SECONDS = 12 * 3600
_HOME_SHARE = 0.5
_REMEDIES = {
    "also holds the filesystem mounted": "unmount that filesystem, or move it to another drive",
    "also holds": "move that to another drive; if the member should be a mount point, mount it",
    "no privilege": "mount the pool as root",
    "no motor": "none is needed; gearfs set TARGET power=sim models what a hard disk would save",
    "does not exist": "give the container the device",
    "missing or not executable": "correct standby_command and wake_command",
    "still spins": "try the other of power=ata and power=scsi; if it does stop, check_standby=off",
    "": "gearfs set TARGET power=command, with programs that can stop and start this drive",
}


class Finding(NamedTuple):
    problem: str
    remedy: str


class _Member(NamedTuple):
    path: Path
    mount: Mount
    drives: frozenset[str]


def _listed(members: Iterable[_Member]) -> str:
    return ", ".join(str(member.path) for member in members)


def _smartd_file(machine: Machine, process: str) -> str:
    words = machine.text(f"{process}/cmdline").replace("\0", " ")
    if named := re.search(r" (?:-c ?|--configfile[= ])(/\S+)", words):
        return named[1]
    return next(filter(machine.text, _SMARTD_FILES), _SMARTD_FILES[0])


def _woken_by_smartd(machine: Machine, text: str, drives: frozenset[str]) -> set[str]:
    """Reads smartd.conf. Without one, smartd scans every drive."""
    woken, default = set[str](), ""
    lines = re.sub(r"\\[ \t]*\n", " ", re.sub(r"#.*", "", text)).strip() or "DEVICESCAN"
    for device, *words in filter(None, map(str.split, lines.split("\n"))):
        if device == "DEFAULT":
            default = " ".join(words)
            continue
        directives = " ".join([default, *words])
        covered = drives if device == "DEVICESCAN" else machine.drives_of_node(Path(device))
        # `-n sleep` is not enough: it spares only a deeper state than standby.
        spares = re.findall(r"-n (\w+)", directives)[-1:] in (["standby"], ["idle"])
        if not spares and "-d ignore" not in directives:
            woken |= covered & drives
        if device == "DEVICESCAN":
            break
        drives -= covered
    return woken


def _pollers(
    machine: Machine, running: Mapping[str, str], sleepers: list[_Member]
) -> Iterator[Finding]:
    names = {name for member in sleepers for name in member.drives}
    drives = frozenset(name for name in names if machine.describe(name).takes_scsi)
    if "smartd" in running:
        file = _smartd_file(machine, running["smartd"])
        if woken := _woken_by_smartd(machine, machine.text(file), drives):
            yield Finding(
                f"smartd polls {', '.join(sorted(woken))} even in standby",
                f"add -n standby,q to their lines in {file}, and restart smartd",
            )
    if "udisksd" in running and drives:
        yield Finding(
            f"udisks polls {', '.join(sorted(drives))}, which wakes some drives and USB bridges",
            "systemctl mask --now udisks2, unless a desktop needs it",
        )


def _lazy_initialisation(machine: Machine, sleepers: list[_Member]) -> Iterator[Finding]:
    """One kernel thread serves every ext4, and does not say which it is still working on."""

    def may_be_initialising(member: _Member) -> bool:
        device = Path(os.path.realpath(machine.root / "sys/dev/block" / member.mount.number)).name
        options = machine.text(f"/proc/fs/ext4/{device}/options").split()
        return member.mount.filesystem == "ext4" and "noinit_itable" not in options

    if suspects := list(filter(may_be_initialising, sleepers)):
        yield Finding(
            f"ext4's lazy initialisation is running, and may be using {_listed(suspects)}",
            "it runs briefly after any mount; if it stays, hold the top gear and hurry it with "
            "mount -o remount,init_itable=0 DISK",
        )


def _discards_late(mount: Mount) -> bool:
    return mount.filesystem == "btrfs" and "discard=async" in mount.own_options


def _placement(
    machine: Machine, folder: Path, members: list[_Member], sleepers: list[_Member]
) -> Iterator[Finding]:
    if timed := [m for m in sleepers if m.drives and not {"noatime", "ro"} & {*m.mount.options}]:
        yield Finding(
            f"access times are kept on {_listed(timed)}, so a cached read can cause a write",
            "add noatime in /etc/fstab, and mount -o remount,noatime DISK",
        )
    if trimmed := [m for m in sleepers if m.drives and _discards_late(m.mount)]:
        yield Finding(
            f"btrfs discards on {_listed(trimmed)} about two minutes after a deletion",
            "add nodiscard in /etc/fstab, and mount -o remount,nodiscard DISK",
        )
    if home := mount_holding(folder, machine.mounts()):
        drives = machine.drives_of_mount(home)
        if under := [m for m in sleepers if m.drives & drives or m.mount.number == home.number]:
            yield Finding(
                f"the pool directory is on the drive of {_listed(under)}, which should sleep",
                f"unmount the pool, and move {folder} to an SSD",
            )
    sharing: dict[tuple[str, str], list[_Member]] = defaultdict(list)
    for member in members:
        sharing[f"the filesystem at {member.mount.point}", member.mount.number].append(member)
        for drive in sorted(member.drives):
            sharing[f"the drive {drive}", ""].append(member)
    told = set()
    for (what, _), group in sharing.items():
        if len(group) > 1 and _listed(group) not in told:
            told.add(_listed(group))
            yield Finding(
                f"{_listed(group)} share {what}, so they wake together and fail together",
                "mount a drive of its own for each, and move to it with gearfs disk replace",
            )


def examine_machine(
    machine: Machine, folder: Path, should_sleep: Mapping[Path, bool]
) -> Iterator[Finding]:
    mounts, running = machine.mounts(), machine.processes()
    holders = ((path, mount_holding(path, mounts)) for path in should_sleep)
    members = [_Member(path, m, machine.drives_of_mount(m)) for path, m in holders if m]
    sleepers = [member for member in members if should_sleep[member.path]]
    yield from _pollers(machine, running, sleepers)
    if "ext4lazyinit" in running:
        yield from _lazy_initialisation(machine, sleepers)
    yield from _placement(machine, folder, members, sleepers)


def unstoppable(reasons: Mapping[str, str]) -> Iterator[Finding]:
    """Takes each disk's reason for not stopping, and tells of each reason once."""
    disks = defaultdict(list)
    for disk, reason in reasons.items():
        disks[reason].append(disk)
    for reason, paths in disks.items():
        remedy = next(remedy for sign, remedy in _REMEDIES.items() if sign in reason)
        yield Finding(f"{', '.join(paths)} cannot be stopped: {reason}", remedy)


def examine_status(
    status: Mapping[str, Any], sleepers: Sequence[dict[str, Any]], parks: bool
) -> Iterator[Finding]:
    """`sleepers` are those of the status's disks that should sleep."""
    reasons = {}
    for disk in sleepers:
        for warning in status["warnings"]:
            if warning.startswith(f"{disk['path']}: "):
                reason = warning.removeprefix(f"{disk['path']}: ")
                reasons[disk["path"]] = re.sub(r"^it (is never|could not be) stopped: ", "", reason)
        if count := disk.get("outside_wakes"):
            yield Finding(
                f"other programs have woken {disk['path']} (outside wakes: {count})",
                "keep nothing else on that drive, and leave it out of updatedb and backups",
            )
        if disk.get("ration_left") == 0 and disk["state"] == "active":
            yield Finding(
                f"{disk['path']} has spent its ration of spin-ups, so it keeps spinning",
                "remove the cause of its wakes, or raise cycle_rating if the drive is rated higher",
            )
    yield from unstoppable(reasons)
    if inert := {d.get("driver", "") for d in sleepers if d["path"] not in reasons} & {
        "sim",
        "none",
    }:
        yield Finding(f"power={min(inert)} stops no drive", "gearfs set TARGET power=auto")
    if status["mode"] == "manual" and status["gear"] > 1:
        yield Finding(f"gear {status['gear']} is held by hand", "gearfs shift TARGET auto")
    load = status["load"]
    is_known = load.get("watched_seconds", 0) >= _WATCHED_SECONDS
    if not parks and is_known and (share := load["parkable_share"]) >= _HOME_SHARE:
        yield Finding(
            f"first gear spins with nothing to do {share:.0%} of the time, as in a home server",
            "gearfs set TARGET --for home, if a request may wait for a disk to wake",
        )
