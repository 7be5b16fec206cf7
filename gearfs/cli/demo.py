"""`gearfs demo`: a scratch pool shifts gears by itself as a rush of web traffic comes and goes."""

import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import tomli_w

from gearfs.cli.arguments import PATH
from gearfs.cli.output import say
from gearfs.cli.status import print_status
from gearfs.cli.targets import call
from gearfs.disks.profile import load_profile
from gearfs.errors import GearfsError, InputError
from gearfs.home.mountinfo import find_mount, resolve
from gearfs.lab.nginx import end_process, find_nginx, serving
from gearfs.lab.visitors import Visitors, visiting
from gearfs.mount import kernel
from gearfs.mount.channel import GEAR_XATTR, status_from_xattr
from gearfs.text import fields
from gearfs.text.units import KIB, show_bytes

_DISKS, _LOW_DISKS = 6, 3
_PROFILE = "barracuda-es"
_SPEED = 4
# A real drive's rush would take more requests a second than a small or busy machine can make.
_SEEK_SLOWDOWN = 20
_FILES, _FILE_BYTES, _CHUNK_BYTES = 500, 96 * KIB, 32 * KIB
_COMMAND_SECONDS = 60.0
_GLYPHS = {"active": ("#", "green"), "waking": ("+", "yellow"), "standby": (".", "blue")}

Status = dict[str, Any]


class _Scene(NamedTuple):
    title: str
    requests_per_second: float
    gear: int
    """The gear that the monitor should find its way to."""
    stay_seconds: float
    patience_seconds: float


_SCENES = (
    _Scene("A quiet night", 3, 1, 3, 5),
    _Scene("The morning rush", 60, 2, 3, 30),
    _Scene("The rush is over", 3, 1, 2, 60),
)


@contextmanager
def _deferring_signals() -> Iterator[Callable[[], None]]:
    """Gives a function that aborts if a signal has come. No signal can cut the clean-up short."""
    caught: list[int] = []

    def check() -> None:
        if caught:
            raise click.Abort

    with ExitStack() as stack:
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            before = signal.signal(number, lambda number, frame: caught.append(number))
            stack.callback(signal.signal, number, before)
        try:
            yield check
        except GearfsError:
            # Ctrl-C also ends a child that has not yet left the terminal's process group.
            check()
            raise


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    with ExitStack() as stack:
        try:
            if parent and not parent.exists():
                parent.mkdir()
                stack.callback(parent.rmdir)
            folder = resolve(tempfile.mkdtemp(prefix="gearfs-demo-", dir=parent))
        except OSError as error:
            where = parent or tempfile.gettempdir()
            raise InputError(f"cannot make a directory in {where}: {error.strerror}") from None
        stack.callback(shutil.rmtree, folder)
        yield folder


def _start(log: Path, *words: object) -> subprocess.Popen[bytes]:
    # In a session of its own, out of reach of Ctrl-C, so that the demo ends things in order.
    with log.open("wb") as output:
        return subprocess.Popen(
            [sys.executable, "-m", "gearfs", *map(str, words)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def _await(done: Callable[[], object], process: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + _COMMAND_SECONDS
    while not done():
        if process.poll() or time.monotonic() > deadline:
            end_process(process)
            said = log.read_text(errors="replace").strip().removeprefix("gearfs: ")
            raise GearfsError(said or "the pool did not answer")
        time.sleep(0.02)


def _write_profile(path: Path) -> Path:
    real = load_profile(_PROFILE)
    slow = replace(real, name="demo", access_seconds=real.access_seconds * _SEEK_SLOWDOWN)
    path.write_text(tomli_w.dumps(fields.spell(slow)))
    return path


@contextmanager
def _mounted_pool(folder: Path) -> Iterator[Path]:
    pool, point, log = folder / "pool", folder / "mount", folder / "output"
    disks = [folder / f"disk{number}" for number in range(1, _DISKS + 1)]
    for path in point, *disks:
        path.mkdir()
    creation = _start(
        log,
        *("create", pool, *disks, "--layout=paraid5", f"--gears={_LOW_DISKS},{_DISKS}"),
        *(f"--chunk={_CHUNK_BYTES}", "--power=sim", f"--set=sim_speed={_SPEED}"),
        f"--profile={_write_profile(folder / 'drive.toml')}",
    )
    _await(lambda: creation.poll() == 0, creation, log)
    daemon = _start(log, "mount", "--foreground", pool, point)
    try:
        _await(lambda: find_mount(point=point), daemon, log)
        yield point
    finally:
        end_process(daemon)
        if find_mount(point=point):
            kernel.detach(point, lazy=True)


def _write_site(point: Path) -> dict[str, bytes]:
    site = {f"page{number}": random.randbytes(_FILE_BYTES) for number in range(_FILES)}
    for name, content in site.items():
        (point / name).write_bytes(content)
    # Until they are committed, the last files would be served from the write buffer.
    call(point, "sync")
    return site


def _row(seconds: float, rate: float, status: Status) -> str:
    glyphs = (_GLYPHS.get(disk["state"], ("!", "red")) for disk in status["disks"])
    disks = " ".join(click.style(glyph, fg=colour) for glyph, colour in glyphs)
    watts = status["energy"]["modelled_watts"]
    return (
        f"{seconds:4.0f} s  {rate:10.0f}  {status['load']['busy']:4.0%}  {status['gear']:4}  "
        f"{disks}  {watts:10.1f}  {'=' * round(watts / 4)}"
    )


def _play(
    scene: _Scene, point: Path, visitors: Visitors, began: float, check: Callable[[], None]
) -> None:
    say(click.style(f"{scene.title}.", bold=True))
    visitors.per_second = scene.requests_per_second
    gear, seconds_in_gear = status_from_xattr(point)["gear"], 0
    deadline = time.monotonic() + scene.patience_seconds
    while seconds_in_gear < scene.stay_seconds:
        if not seconds_in_gear and time.monotonic() > deadline:
            say(f"The pool did not reach gear {scene.gear} in time; this machine may be busy.")
            return
        served, then = visitors.served, time.monotonic()
        time.sleep(1)
        check()
        status, now = status_from_xattr(point), time.monotonic()
        if status["gear"] != gear:
            gear = status["gear"]
            say(click.style(f"Shifted to gear {gear}: {status['shifts'][-1]['reason']}.", "cyan"))
        say(_row(now - began, (visitors.served - served) / (now - then), status))
        seconds_in_gear += gear == scene.gear


def _start_in_first_gear(point: Path, check: Callable[[], None]) -> None:
    os.setxattr(point, GEAR_XATTR, b"1")
    deadline = time.monotonic() + _COMMAND_SECONDS
    while status_from_xattr(point)["gear"] != 1 and time.monotonic() < deadline:
        time.sleep(0.05)
        check()
    os.setxattr(point, GEAR_XATTR, b"auto")


def _show(point: Path, folder: Path, check: Callable[[], None]) -> Visitors:
    site = _write_site(point)
    _start_in_first_gear(point, check)
    with serving(point, folder / "nginx", uncached=True) as port, visiting(port, site) as visitors:
        size = show_bytes(_FILES * _FILE_BYTES)
        say(
            f"nginx serves {_FILES} files, {size}, from it on http://127.0.0.1:{port}/page0 and up,"
        )
        say("past the page cache. From here on the pool shifts by itself.\n")
        say("Disks: # spinning, + waking, . in standby\n")
        say(f"  time  requests/s  busy  gear  {'disks':{2 * _DISKS - 1}}  modelled W")
        began = time.monotonic()
        for scene in _SCENES:
            _play(scene, point, visitors, began, check)
    say("")
    print_status(status_from_xattr(point))
    return visitors


@click.command("demo")
@click.argument("directory", type=PATH, required=False, metavar="[DIR]")
def demo_command(directory: Path | None) -> None:
    """Watch a scratch pool shift gears under nginx. No real disk is stopped.

    It works in a new directory inside DIR, or in the temporary directory, and removes that again.
    It needs about 200 MB.
    """
    find_nginx()
    kernel.check_fuse()
    with _deferring_signals() as check, _scratch(directory) as folder:
        say(f"Making a pool of {_DISKS} simulated disks in {folder}.")
        say(f"Their watts are modelled on {_PROFILE}, with time running {_SPEED}x fast.")
        say(f"Their seeks take {_SEEK_SLOWDOWN}x as long, so that a few visitors make a rush.")
        with _mounted_pool(folder) as point:
            check()
            visitors = _show(point, folder, check)
    say(f"\n{visitors.served:,} requests served byte for byte, and {visitors.failed:,} failed.")
    say("The pool is unmounted and its directories are removed.")
    if visitors.failed:
        raise GearfsError("some requests failed")
