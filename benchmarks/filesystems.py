"""The filesystems that the speed benchmark compares, each made afresh for every run."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

DISKS = 5
MOUNT_OPTIONS = "noatime,no_prefetch_block_bitmaps"

# mergerfs runs with each of these, and is credited with the best one for each workload.
MERGERFS_OPTIONS = {
    "direct": "cache.files=off",
    "cached": "cache.files=auto-full,dropcacheonclose=true,cache.attr=120,cache.entry=120,"
    "cache.negative_entry=120,cache.readdir=true,cache.symlinks=true,security_capability=false",
    "writeback": "cache.files=auto-full,cache.writeback=true,cache.attr=120,cache.entry=120,"
    "cache.negative_entry=120,cache.readdir=true,cache.symlinks=true,security_capability=false",
}
_ALL_OPTIONS = MERGERFS_OPTIONS | {"threaded": MERGERFS_OPTIONS["cached"] + ",threads=32"}


def run(*command: object, text: str | None = None) -> str:
    words = [str(word) for word in command]
    result = subprocess.run(words, input=text, capture_output=True, text=True, timeout=3600)
    if result.returncode:
        raise RuntimeError(f"{words} failed: {result.stdout}{result.stderr}")
    return result.stdout


def gearfs(*arguments: object) -> str:
    return run(sys.executable, "-m", "gearfs", *arguments)


@dataclass(frozen=True)
class Kind:
    name: str
    layout: str = "paraid5"
    gears: str = ""
    gear: int = 1
    disks: int = DISKS
    missing: bool = False
    """Whether one disk is taken away before reading, so that its share is reconstructed."""

    @property
    def family(self) -> str:
        return self.name.split(":")[0]


EXT4, GEARFS = Kind("ext4"), Kind("gearfs")
MERGERFS = [Kind(f"mergerfs:{name}") for name in MERGERFS_OPTIONS]


@dataclass
class Mounted:
    kind: Kind
    base: Path
    members: Sequence[Path]
    daemon: subprocess.Popen[bytes] | None = None
    spent_seconds: float = 0.0
    holds_gear: bool = True

    @property
    def top(self) -> Path:
        return self.members[0] if self.kind is EXT4 else self.base / "mount"

    @property
    def pool(self) -> Path:
        return self.base / "pool"

    def start(self) -> None:
        if self.kind is EXT4:
            return
        self.top.mkdir(exist_ok=True)
        if self.kind.family == "mergerfs":
            options = _ALL_OPTIONS[self.kind.name.split(":")[1]]
            options += ",allow_other,use_ino,category.create=mfs,minfreespace=1M"
            command = ["mergerfs", "-f", "-o", options, ":".join(map(str, self.members)), self.top]
        else:
            if not self.pool.exists():
                shape = ["--layout", self.kind.layout, "--gears", self.kind.gears]
                gearfs("create", self.pool, *self.members, *shape, "--power", "none")
                gearfs("shift", self.pool, self.kind.gear)
            command = [sys.executable, "-m", "gearfs", "mount", "-f", "-oallow_other"]
            command += [self.pool, self.top]
        self.daemon = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        while not self.top.is_mount():
            if self.daemon.poll() is not None:
                raise RuntimeError(f"{self.kind.name} did not mount")
            time.sleep(0.005)
        if self.kind.family != "mergerfs" and self.holds_gear:
            gearfs("shift", self.top, self.kind.gear, "--wait")

    def stop(self) -> None:
        if self.daemon:
            self.spent_seconds = self.cpu_seconds()
            run("umount", self.top)
            self.daemon.wait(600)
            self.daemon = None

    def cpu_seconds(self) -> float:
        """The daemon's user and system time, over all its threads."""
        if self.daemon is None:
            return self.spent_seconds
        fields = Path(f"/proc/{self.daemon.pid}/stat").read_text().rpartition(")")[2].split()
        return self.spent_seconds + (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def make_durable(self) -> None:
        """What each needs before it may claim that a power cut would lose nothing."""
        if self.kind.family == "mergerfs":
            # With its write-back cache it flushes, but reports ESTALE for files since deleted.
            subprocess.run(["sync", "-f", self.top], stderr=subprocess.DEVNULL, timeout=3600)
            run("sync", "-f", *self.members)
        else:
            run("sync", "-f", self.top)
            run("sync", self.top)

    def go_cold(self) -> None:
        """Restarts the daemon, with nothing left in the kernel's caches."""
        self.stop()
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        self.start()

    def device_requests(self) -> int:
        """Reads and writes that reached the members' loop devices."""
        return self.device_counts(0, 4)

    def device_counts(self, *indexes: int) -> int:
        """A sum of fields from the kernel's statistics of the members' devices."""
        devices = {member.stat().st_dev for member in self.members}
        stats = (Path(f"/sys/dev/block/{os.major(d)}:{os.minor(d)}/stat") for d in devices)
        return sum(int(stat.read_text().split()[index]) for stat in stats for index in indexes)


def make_image(path: Path, size: str, *mkfs_options: object) -> Path:
    """Makes, beside `path`, an ext4 that does no I/O of its own in the background."""
    image, eager = path.with_suffix(".img"), "lazy_itable_init=0,lazy_journal_init=0"
    run("truncate", "-s", size, image)
    run("mkfs.ext4", "-q", "-E", eager, *mkfs_options, image)
    return image


def mount_loop(path: Path, size: str, *mkfs_options: object) -> None:
    run("mount", "-o", f"loop,{MOUNT_OPTIONS}", make_image(path, size, *mkfs_options), path)


def _member(stack: ExitStack, path: Path, medium: str) -> Path:
    path.mkdir()
    if medium == "tmpfs":
        run("mount", "-t", "tmpfs", "-o", "size=4G", "tmpfs", path)
    elif medium == "loop":
        mount_loop(path, "4G")
    if medium != "directory":
        stack.callback(run, "umount", path)
    return path


@contextmanager
def fresh(kind: Kind, scratch: Path, medium: str) -> Iterator[Mounted]:
    """`medium` is `directory` (on the scratch filesystem), `tmpfs` or `loop`."""
    base = scratch / "run"
    with ExitStack() as stack:
        base.mkdir(0o755)
        stack.callback(run, "rm", "-rf", base)
        count = 1 if kind is EXT4 else kind.disks
        mounted = Mounted(
            kind, base, [_member(stack, base / f"d{n}", medium) for n in range(count)]
        )
        stack.callback(mounted.stop)
        os.sync()
        mounted.start()
        yield mounted
