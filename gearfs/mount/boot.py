"""Writes the systemd unit, or the fstab line, that mounts a pool after its members."""

import re
import string
import sys
from collections.abc import Sequence
from pathlib import Path

from gearfs.disks.power.machine import Machine, mount_holding
from gearfs.errors import InputError

# Mounting and unmounting each spin up every disk in turn, which can outlast systemd's 90 s.
_TIMEOUT = "10min"


def _check_is_text(*values: Path | str) -> None:
    for value in map(str, values):
        if not value.isprintable():
            raise InputError(f"{value!r} is not printable UTF-8, which systemd needs; rename it")


def _mount_unit(point: Path) -> str:
    """The name that systemd gives the mount on `point`."""
    escaped = re.sub(rb"^\.|[^\w:./]", lambda match: rb"\x%02x" % match[0][0], bytes(point)[1:])
    return escaped.decode().replace("/", "-") + ".mount"


def _member_units(disks: Sequence[Path]) -> list[str]:
    """A member that seems to lie on the root filesystem is probably not mounted just now."""
    mounts = Machine().mounts()
    holders = ((disk, mount_holding(disk, mounts)) for disk in disks)
    points = (held.point if held and held.point != Path("/") else disk for disk, held in holders)
    return list(dict.fromkeys(map(_mount_unit, points)))


def _unit_word(value: Path | str) -> str:
    text = str(value).replace("%", "%%")
    return (
        text if re.fullmatch(r"[\w/.,=-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    )


def service_unit(folder: Path, point: Path, disks: Sequence[Path], options: Sequence[str]) -> str:
    _check_is_text(folder, point, *options)
    arguments = ["-m", "gearfs", "mount", "--foreground", str(folder), str(point)]
    arguments += ["-o", ",".join(options)] if options else []
    words = sys.executable, *(word.replace("$", "$$") for word in arguments)
    template = string.Template(Path(__file__).with_name("gearfs.service").read_text())
    return template.substitute(
        name=_unit_word(point),
        needed=f"{_unit_word(folder)} {_unit_word(point.parent)}",
        members=" ".join(_member_units(disks)),
        command=" ".join(map(_unit_word, words)),
        timeout=_TIMEOUT,
    ).rstrip()


def _fstab_field(value: str) -> str:
    return re.sub(r"[ \\]", lambda match: f"\\{ord(match[0]):03o}", value)


def fstab_line(folder: Path, point: Path, disks: Sequence[Path], options: Sequence[str]) -> str:
    """systemd waits for the filesystem of the pool directory by itself, as that is the source."""
    _check_is_text(folder, point, *options)
    after = (f"x-systemd.after={unit}" for unit in _member_units(disks))
    listed = dict.fromkeys([*options, "nofail", f"x-systemd.mount-timeout={_TIMEOUT}", *after])
    # systemd takes one backslash off an option's value.
    joined = ",".join(listed).replace("\\", "\\\\")
    return " ".join(map(_fstab_field, (str(folder), str(point), "gearfs", joined, "0", "0")))
