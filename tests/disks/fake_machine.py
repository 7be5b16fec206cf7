"""A /proc, /sys and /dev of plain files, with drives that answer ioctls as real ones do."""

import ctypes
import errno
import os
from dataclasses import dataclass, field
from pathlib import Path

from gearfs.disks.power.choose import choose_driver
from gearfs.disks.power.driver import Driver, PowerSettings
from gearfs.disks.power.machine import Machine
from gearfs.disks.power.port import HDIO_DRIVE_CMD, SG_IO
from gearfs.disks.profile import load_profile

POOL = Path("/var/lib/tank")
PROFILE = load_profile("ultrastar-36z15")


def fixed_sense(key: int, asc: int, ascq: int, information: bytes = bytes(4)) -> bytes:
    return bytes((0x70, 0, key, *information, 10, 0, 0, 0, 0, asc, ascq, 0, 0, 0, 0))


@dataclass
class FakeDrive:
    """By default a SAS drive: it knows standby, and no ATA."""

    state: str = "active"
    knows_standby: bool = True
    passes_ata: bool = False
    knows_hdio: bool = False
    returns_registers: bool = True
    polls_until_ready: int = 0
    overrides: dict[bytes, list[bytes]] = field(default_factory=dict)
    """Sense to give, once each, for the commands that begin so. They run all the same."""
    refuses: tuple[bytes, ...] = ()
    """The commands that begin so fail with a hardware error, and do not run."""
    host_status: int = 0
    commands: list[bytes] = field(default_factory=list)

    def ata(self, opcode: int) -> int:
        self.state = {0xE0: "standby", 0xE1: "active"}.get(opcode, self.state)
        return 0xFF if self.state == "active" else 0x00

    def scsi(self, cdb: bytes) -> tuple[bytes, bytes]:
        """The sense, which is empty on success, and the data."""
        self.commands.append(cdb)
        if cdb.startswith(self.refuses):
            return fixed_sense(4, 0x44, 0), b""
        sense, data = self._run(cdb)
        for start, queue in self.overrides.items():
            if cdb.startswith(start) and queue:
                return queue.pop(0), b""
        return sense, data

    def _run(self, cdb: bytes) -> tuple[bytes, bytes]:
        if cdb[0] == 0x85 and self.passes_ata:
            registers = bytes((0, 0x50, 0x40, self.ata(cdb[14])))
            return fixed_sense(1, 0, 0x1D, registers) if self.returns_registers else b"", b""
        if cdb[0] == 0x1B and (cdb[4] != 0x30 or self.knows_standby):
            self.state = {0x00: "stopped", 0x01: "active", 0x30: "standby"}[cdb[4]]
            return b"", b""
        if cdb[0] == 0x03:
            return b"", fixed_sense(0, *((0x5E, 4) if self.state == "standby" else (0, 0)))
        if cdb[0] != 0x00:
            return fixed_sense(5, 0x24, 0), b""
        if self.state == "stopped":
            return fixed_sense(2, 4, 2), b""
        if self.polls_until_ready:
            self.polls_until_ready -= 1
            return fixed_sense(2, 4, 1), b""
        return b"", b""

    def ioctl(self, request: int, argument) -> None:
        if request == HDIO_DRIVE_CMD and self.knows_hdio:
            argument[:3] = bytes((0x50, 0, self.ata(argument[0])))
            return
        if request != SG_IO:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        assert argument.interface_id == ord("S")
        sense, data = self.scsi(ctypes.string_at(argument.cmdp, argument.cmd_len))
        ctypes.memmove(argument.sbp, sense, len(sense))
        if data:
            ctypes.memmove(argument.dxferp, data, len(data))
        argument.sb_len_wr, argument.resid = len(sense), argument.dxfer_len - len(data)
        argument.status, argument.driver_status = (2, 8) if sense else (0, 0)
        argument.host_status = self.host_status


class FakeMachine:
    """Boots from `sda1`, which holds the pool directory too."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.machine = Machine(root, self._ioctl)
        self.drives: dict[str, FakeDrive] = {}
        self._numbers: dict[str, str] = {}
        self._mounts: list[str] = []
        self.write("proc/swaps", "Filename\tType\tSize\tUsed\tPriority\n")
        self.write("proc/self/status", "Name:\tgearfs\nCapEff:\t000001ffffffffff\n")
        self.disk("sda", vendor="ATA")
        self.mount(self.partition("sda", 1), "/", parent=0)

    def write(self, name: str, text: str) -> None:
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(text)

    def link(self, name: str, target: str) -> None:
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).symlink_to(self.root / target)

    def block(self, name: str, parent: str = "virtual", rotational: int = 1) -> str:
        folder = f"sys/devices/{parent}/{name}"
        self._numbers[name] = f"8:{len(self._numbers)}"
        self.write(f"{folder}/queue/rotational", f"{rotational}\n")
        self.write(f"{folder}/stat", "      7 1 56 3       5 2 40 9 0 12 12 0 0 0 0 4 1\n")
        self.write(f"dev/{name}", "")
        self.link(f"sys/class/block/{name}", folder)
        self.link(f"sys/dev/block/{self._numbers[name]}", folder)
        return name

    def disk(self, name: str, vendor="SEAGATE", bus="pci", rotational=1, **quirks) -> FakeDrive:
        self.block(name, bus, rotational)
        self.write(f"sys/class/block/{name}/device/vendor", f"{vendor:8}\n")
        self.write(f"sys/class/block/{name}/device/model", "ST4000          \n")
        self.write(f"sys/class/block/{name}/device/scsi_disk/0:0:0:0", "")
        return self.drives.setdefault(name, FakeDrive(**quirks))

    def partition(self, disk: str, number: int) -> str:
        folder = (self.root / "sys/class/block" / disk).resolve()
        name = self.block(f"{disk}{number}", str(folder.relative_to(self.root / "sys/devices")))
        self.write(f"sys/class/block/{name}/partition", f"{number}\n")
        return name

    def stack(self, name: str, *lower: str, mapper: str = "") -> str:
        self.block(name)
        for device in lower:
            self.link(f"sys/class/block/{name}/slaves/{device}", f"sys/class/block/{device}")
        if mapper:
            self.write(f"sys/class/block/{name}/dm/name", f"{mapper}\n")
        return name

    def mount(self, source: str, point: str, filesystem="ext4", parent=1) -> Path:
        """`source` is a block device's name, or else the text that mountinfo shows."""
        number = self._numbers.get(source, f"0:{40 + len(self._mounts)}")
        shown = f"/dev/{source}" if source in self._numbers else source
        escaped = point.replace(" ", "\\040")
        self._mounts.append(
            f"{len(self._mounts) + 1} {parent} {number} / {escaped} rw shared:1 - "
            f"{filesystem} {shown} rw\n"
        )
        self.write("proc/self/mountinfo", "".join(self._mounts))
        return Path(point)

    def swap_on(self, path: str) -> None:
        with (self.root / "proc/swaps").open("a") as swaps:
            swaps.write(f"{path}    partition\t1024\t0\t-2\n")

    def driver(self, directory: Path, members=(), **settings) -> Driver:
        return choose_driver(
            directory,
            POOL,
            PowerSettings(**settings),
            PROFILE,
            members=members,
            machine=self.machine,
        )

    def _ioctl(self, descriptor: int, request: int, argument) -> None:
        # The link's mode is the descriptor's. Closing a writable one would wake a real drive.
        link = Path(f"/proc/self/fd/{descriptor}")
        assert not link.lstat().st_mode & 0o200
        self.drives[link.readlink().name].ioctl(request, argument)
