"""`gearfs mount`, `unmount` and `boot`."""

import json
import os
import select
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

import click

from gearfs.cli.targets import PATH, connect_as_owner, pool_folder, say
from gearfs.errors import GearfsError, InputError, describe
from gearfs.mount import kernel
from gearfs.mount.options import Options, parse_options, split_options
from gearfs.pool.mountinfo import find_mount, pool_mounts, resolve

Daemon = Callable[[Callable[[], None]], None]

_EXIT_SECONDS = 60.0
_REAP_SECONDS = 2.0
_LEAVING_SECONDS = 70.0
_PRIVATE_POINT = "mount"


def _clear_point(point: Path) -> None:
    while (mount := find_mount(point=point)) and kernel.is_stale(point):
        kernel.detach(point, lazy=True)
        say(f"gearfs: cleared the mount that a dead daemon left on {point}", err=True)
    if mount:
        raise GearfsError(f"{mount.folder} is already mounted on {point}")


def _check_point(folder: Path, point: Path) -> tuple[Path, ...]:
    """Returns the pool's disks."""
    if not find_mount(point=point) and not point.is_dir():
        raise InputError(f"the mount point {point} is not a directory; make it first")
    from gearfs.pool.folder import read_pool_file

    disks = read_pool_file(folder).disks
    for path in folder, *disks:
        if path.is_relative_to(point):
            raise InputError(f"mounting on {point} would hide {path}, which the pool needs")
    return disks


def _load_daemon() -> Callable[[Path, Path, Options, bool, Callable[[], None]], None]:
    kernel.check_fuse()
    try:
        from gearfs.mount.daemon import run_daemon
    except ImportError as error:
        raise GearfsError(
            f"FUSE cannot be loaded: {error}.\n"
            f"Install it ({kernel.PACKAGES}), then pip install pyfuse3"
        ) from None
    return run_daemon


def _be_daemon(daemon: Daemon, pipe: int) -> NoReturn:
    """Runs in the child. The parent waits for one line on the pipe."""

    def tell(status: int, message: str) -> None:
        nonlocal pipe
        if pipe >= 0:
            with suppress(OSError):
                os.write(pipe, json.dumps([status, message]).encode())
            os.close(pipe)
            pipe = -1

    status = 1
    try:
        os.setsid()
        if os.fork():
            os._exit(0)
        os.chdir("/")
        null = os.open(os.devnull, os.O_RDWR)
        for fd in range(3):
            os.dup2(null, fd)
        os.closerange(3, pipe)
        os.closerange(pipe + 1, 1 << 16)
        daemon(lambda: tell(0, ""))
        status = 0
    except GearfsError as error:
        tell(error.exit_status, str(error))
    except OSError as error:
        tell(1, f"{error.filename}: {describe(error)}" if error.filename else describe(error))
    except Exception as error:
        tell(1, f"the daemon failed: {traceback.format_exception_only(error)[-1].strip()}")
    finally:
        os._exit(status)


def _in_background(daemon: Daemon) -> None:
    reading, writing = os.pipe()
    if not (child := os.fork()):
        _be_daemon(daemon, writing)
    os.close(writing)
    os.waitpid(child, 0)
    with open(reading, "rb") as pipe:
        status, message = json.loads(pipe.read() or '[1, "the daemon died; try gearfs fsck"]')
    if status:
        raise (InputError if status == 2 else GearfsError)(message)


@click.command("mount")
@click.argument("pool", type=PATH)
@click.argument("mountpoint", type=PATH)
@click.option(
    "-f", "--foreground", is_flag=True, help="Stay in front, and log to the terminal too."
)
@click.option(
    "-o", "option_lists", multiple=True, metavar="OPTIONS", help="Such as allow_other,ro."
)
@click.option("-s", "sloppy", is_flag=True, help="Pass over unknown options.")
@click.option("-v", "verbose", is_flag=True, help="Say what was mounted.")
@click.option("-n", is_flag=True, expose_value=False, hidden=True)
@click.option("-t", expose_value=False, hidden=True)
@click.option("--fake", is_flag=True, help="Check the arguments, but do not mount.")
def mount_command(
    pool: Path,
    mountpoint: Path,
    foreground: bool,
    option_lists: tuple[str, ...],
    sloppy: bool,
    verbose: bool,
    fake: bool,
) -> None:
    """Mount a pool. Returns once the mount serves.

    \b
    Example:
      gearfs mount /var/lib/tank /srv/tank -o allow_other
    """
    folder, point, options = resolve(pool), resolve(mountpoint), parse_options(option_lists, sloppy)
    if not fake:
        _clear_point(point)
    _check_point(folder, point)
    run_daemon = _load_daemon()
    if fake:
        return
    if foreground:
        run_daemon(folder, point, options, True, lambda: None)
        return
    _in_background(lambda ready: run_daemon(folder, point, options, False, ready))
    if verbose:
        say(f"gearfs: {folder} mounted on {point}")


def _wait_for_exit(process: int, pid: int) -> None:
    if not select.select([process], [], [], _EXIT_SECONDS)[0]:
        say(f"gearfs: process {pid} has not ended yet; a hung disk may be holding it", err=True)
        return
    deadline = time.monotonic() + _REAP_SECONDS
    # A daemon stays listed until init reaps it. One that ran in front waits for its own parent.
    with suppress(OSError):
        while "\nPPid:\t1\n" in Path(f"/proc/{pid}/status").read_text():
            if time.monotonic() > deadline:
                return
            time.sleep(0.005)


@click.command("unmount")
@click.argument("mountpoint", type=PATH)
def unmount_command(mountpoint: Path) -> None:
    """Unmount a pool. Returns once all is durable and the daemon is gone."""
    _unmount(resolve(mountpoint))


def _unmount(path: Path) -> None:
    if (mount := find_mount(point=path) or find_mount(source=path)) is None:
        raise InputError(f"{path} is not a gearfs mount point")
    if kernel.is_stale(mount.point):
        kernel.detach(mount.point, lazy=True)
        say(f"gearfs: the daemon of {mount.point} had died; the mount is cleared", err=True)
        return
    if (channel := connect_as_owner(mount.folder)) is None:
        # The pool directory has gone, and the control socket with it.
        pid = json.loads(os.getxattr(mount.point, "user.gearfs.status"))["pid"]
        with open(os.pidfd_open(pid), "rb", buffering=0) as daemon:
            kernel.detach(mount.point)
            _wait_for_exit(daemon.fileno(), pid)
        return
    with closing(channel):
        if sum(other.device == mount.device for other in pool_mounts()) > 1:
            kernel.detach(mount.point)
            channel.send("commit")
            channel.result()
            say("gearfs: the pool is still mounted elsewhere, so its daemon runs on", err=True)
            return
        process = os.pidfd_open(channel.pid)
        try:
            channel.send("farewell")
            channel.result()
            kernel.detach(mount.point)
            with suppress(ConnectionError):
                channel.send("stop")
            channel.result()
            _wait_for_exit(process, channel.pid)
        finally:
            os.close(process)


def _stop_when_gone(pid: int) -> None:
    with suppress(ProcessLookupError):
        select.select([os.pidfd_open(pid)], [], [])
    os.kill(os.getpid(), signal.SIGTERM)


@contextmanager
def mounted(target: Path) -> Iterator[Path]:
    """Gives the pool's mount point. An unmounted pool is mounted for as long as this process lives.

    That mount lies in the pool directory, where no other user can reach it.
    """
    folder = pool_folder(target)
    point, user = folder / _PRIVATE_POINT, os.getpid()
    deadline = time.monotonic() + _LEAVING_SECONDS
    # The daemon of a command that has just been killed is on its way out.
    while find_mount(point=point) and not kernel.is_stale(point) and time.monotonic() < deadline:
        time.sleep(0.05)
    with suppress(GearfsError):
        _clear_point(point)
    # A later mount of the pool may be a bind mount of just one of its directories.
    first = next((mount for mount in pool_mounts() if mount.folder == folder), None)
    if mount := find_mount(point=resolve(target)) or first:
        if kernel.is_stale(mount.point):
            raise GearfsError(f"the daemon of {mount.point} has died; gearfs mount starts it again")
        yield mount.point
        return
    run_daemon = _load_daemon()

    def daemon(ready: Callable[[], None]) -> None:
        def follow_user() -> None:
            threading.Thread(target=_stop_when_gone, args=[user], daemon=True).start()
            ready()

        run_daemon(folder, point, Options(), False, follow_user)

    point.mkdir(exist_ok=True)
    try:
        _in_background(daemon)
        yield point
    finally:
        if find_mount(point=point):
            _unmount(point)
        point.rmdir()


@click.command("boot")
@click.argument("pool", type=PATH)
@click.argument("mountpoint", type=PATH)
@click.option("-o", "option_lists", multiple=True, metavar="OPTIONS", help="Mount options.")
@click.option("--fstab", is_flag=True, help="Print a line for /etc/fstab instead.")
def boot_command(pool: Path, mountpoint: Path, option_lists: tuple[str, ...], fstab: bool) -> None:
    """Print a systemd unit that mounts a pool at boot. It installs nothing.

    \b
    Examples:
      gearfs boot /var/lib/tank /srv/tank > /etc/systemd/system/tank.service
      gearfs boot /var/lib/tank /srv/tank -o allow_other --fstab >> /etc/fstab
    """
    from gearfs.mount.boot import fstab_line, service_unit

    folder, point = pool_folder(pool), resolve(mountpoint)
    parse_options(option_lists)
    options = split_options(option_lists)
    write = fstab_line if fstab else service_unit
    say(write(folder, point, _check_point(folder, point), options))
