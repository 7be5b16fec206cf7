"""Real pools for tests: driven through the command line, mounted by a real daemon."""

import fcntl
import io
import json
import os
import re
import select
import signal
import struct
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from gearfs.cli import main
from gearfs.cli.targets import call
from gearfs.home.mountinfo import find_mount

TIMEOUT_SECONDS = 120
_SHUTDOWN_IOCTL = 0x8004587D
_WITHOUT_FLUSHING = 2
_LOOP_SET_STATUS, _LOOP_GET_STATUS, _LOOP_STATUS_BYTES, _SIZE_LIMIT_AT = 0x4C04, 0x4C05, 232, 32


def run(*command, check=True, **options):
    options = {"capture_output": True, "text": True, "timeout": TIMEOUT_SECONDS} | options
    result = subprocess.run([str(word) for word in command], errors="replace", **options)
    assert not check or result.returncode == 0, f"{command}: {result.stdout}{result.stderr}"
    return result


def gearfs(*arguments, **options):
    result = run(sys.executable, "-m", "gearfs", *arguments, **options)
    assert "Traceback" not in result.stderr, result.stderr
    return result


def gearfs_here(*arguments):
    """Spares the start of a process, for the commands that most tests begin and end with."""
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
        status = main(list(map(str, arguments)))
    assert status == 0, f"{arguments}: {said.getvalue()}"


def run_recipe(script, places):
    """Runs commands from the manual, with the test's own paths in place of its examples."""
    script = re.sub("|".join(places), lambda match: str(places[match[0]]), script)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return run("sh", "-ec", script, env=os.environ | {"PATH": path}).stdout


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.02)
    return result


def write_durably(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def drop_cached_pages(top):
    for path in Path(top).rglob("*"):
        if path.is_file() and not path.is_symlink():
            fd = os.open(path, os.O_RDONLY | os.O_NOATIME)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(fd)


def contents(top):
    files = (path for path in Path(top).rglob("*") if path.is_file())
    return {str(path.relative_to(top)): path.read_bytes() for path in files}


class LoopDisk:
    """A filesystem on a loop device of its own."""

    def __init__(self, path, megabytes, kind="ext4", inodes=None):
        self.path, self.image, self.kind = path, path.with_name(path.name + ".img"), kind
        path.mkdir()
        with self.image.open("wb") as image:
            image.truncate(megabytes << 20)
        # Lazy initialisation would write to the disk long after it was made.
        eager = "lazy_itable_init=0,lazy_journal_init=0"
        ext4 = "-b", 4096, "-m", 0, "-E", eager, *(("-N", inodes) if inodes else ("-i", 16384))
        run(f"mkfs.{kind}", "-q", *(ext4 if kind == "ext4" else ()), self.image)
        self.mount()

    def mount(self):
        # Another test's mount namespace may hold the old mount a while, and mount would reuse it.
        wait_until(lambda: not run("losetup", "--associated", self.image).stdout, TIMEOUT_SECONDS)
        # ext4 would read its bitmaps at a random moment in the next five seconds.
        options = "loop,noatime" + ",no_prefetch_block_bitmaps" * (self.kind == "ext4")
        run("mount", "-o", options, self.image, self.path)

    def device(self):
        device = run("findmnt", "-no", "SOURCE", "--mountpoint", self.path).stdout.strip()
        assert device.startswith("/dev/loop"), "only a loop device may be cut off"
        return device

    def unmount(self):
        mounted = f" {self.path} " in Path("/proc/mounts").read_text(errors="replace")
        if mounted and run("umount", self.path, check=False).returncode:
            run("umount", "-l", self.path)
            raise AssertionError(f"{self.path} was still in use")

    def io_counts(self):
        """The kernel's own count of reads, writes, discards and flushes."""
        device = self.path.stat().st_dev
        fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text()
        return [int(fields.split()[index]) for index in (0, 4, 11, 15)]

    def cut_power(self):
        """Drops all that is not synced, and fails every later request."""
        device = self.device()
        fd = os.open(device if self.kind == "btrfs" else self.path, os.O_RDONLY)
        if self.kind == "btrfs":
            # It has no shutdown ioctl, so its device shrinks to one block under it.
            status = bytearray(_LOOP_STATUS_BYTES)
            fcntl.ioctl(fd, _LOOP_GET_STATUS, status)
            struct.pack_into("Q", status, _SIZE_LIMIT_AT, 4096)
            fcntl.ioctl(fd, _LOOP_SET_STATUS, status)
        else:
            fcntl.ioctl(fd, _SHUTDOWN_IOCTL, struct.pack("I", _WITHOUT_FLUSHING))
        os.close(fd)


class RealPool:
    def __init__(self, base, disks):
        self.folder, self.point, self.disks = base / "pool", base / "mnt", disks
        self.point.mkdir(exist_ok=True)
        self.pid = None

    def create(self, *options, **settings):
        settings = {"power": "sim", "sim_speed": 100} | settings
        assignments = [f"--set={key}={value}" for key, value in settings.items()]
        gearfs_here("create", self.folder, *self.disks, *options, *assignments)
        return self

    def mount(self, *options):
        gearfs("mount", self.folder, self.point, *(f"-o{option}" for option in options))
        self.pid = json.loads(os.getxattr(self.point, "user.gearfs.status"))["pid"]
        return self

    def unmount(self):
        gearfs("unmount", self.point)
        self.pid = None

    def remount(self, *options):
        self.unmount()
        self.mount(*options)

    def kill(self):
        process = os.pidfd_open(self.pid)
        signal.pidfd_send_signal(process, signal.SIGKILL)
        assert select.select([process], [], [], TIMEOUT_SECONDS)[0]
        os.close(process)
        self.pid = None

    def __call__(self, command, *arguments, **options):
        """Runs a command on the pool, such as `pool("disk replace", old, new)`."""
        return gearfs(*command.split(), self.folder, *arguments, **options)

    def check(self):
        gearfs_here("fsck", self.folder)

    def status(self):
        if self.pid is not None:
            return json.loads(os.getxattr(self.point, "user.gearfs.status"))
        return json.loads(self("status", "--json").stdout)

    def states(self):
        return [disk["state"] for disk in self.status()["disks"]]

    def shift(self, gear):
        os.setxattr(self.point, "user.gearfs.gear", b"%d" % gear)
        wait_until(lambda: os.getxattr(self.point, "user.gearfs.gear") == b"%d" % gear)
        # Right after a mount the gear already serves, while the other disks are still flushing.
        call(self.point, "shift", gear=gear, wait=True, force=False)

    def shards(self, index):
        return sorted(path for path in self.disks[index].glob("*/shards/*/*"))

    def clean_up(self):
        """Leaves nothing mounted or running, and fails if the daemon logged a fault."""
        if self.pid is not None and Path(f"/proc/{self.pid}").exists():
            try:
                find_mount(point=self.point) and gearfs("unmount", self.point, timeout=30)
            except (AssertionError, subprocess.TimeoutExpired):
                self.kill()
                raise
            finally:
                run("umount", "-l", self.point, check=False)
        run("umount", "-l", self.point, check=False)
        log = self.folder / "gearfs.log"
        assert not log.exists() or "Traceback" not in log.read_text(), log.read_text()
