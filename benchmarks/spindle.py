"""Puts ext4 on a modelled hard disk (spindle.c). It needs root, gcc and libfuse3-dev."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filesystems import MOUNT_OPTIONS, make_image, run


def build(folder: Path) -> Path:
    flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
    run("gcc", "-O2", Path(__file__).with_name("spindle.c"), "-o", folder / "spindle", *flags)
    return folder / "spindle"


def meters(members: Iterable[Path]) -> Counter[str]:
    """The drives' own running totals, added up."""
    totals = Counter[str]()
    for member in members:
        totals.update(json.loads(member.with_suffix(".drive").joinpath("meter").read_text()))
    return totals


def power_file(member: Path) -> Path:
    return member.with_suffix(".drive") / "power"


@contextmanager
def mounted(
    program: Path, member: Path, size: str, slowdown: float, wake_seconds: float = 8
) -> Iterator[Path]:
    drive = member.with_suffix(".drive")
    with ExitStack() as undo:
        for folder in member, drive:
            folder.mkdir()
        run(
            program,
            make_image(member, size, "-m0", "-b4096", "-i131072"),
            drive,
            slowdown,
            wake_seconds,
        )
        undo.callback(run, "umount", "-l", drive)
        device = run("losetup", "--find", "--show", drive / "disk").strip()
        undo.callback(run, "losetup", "-d", device)
        # A real drive's requests are sorted. A loop device keeps its scheduler after use.
        scheduler = Path("/sys/block", Path(device).name, "queue/scheduler")
        with suppress(OSError):
            scheduler.write_text("mq-deadline")
            undo.callback(scheduler.write_text, "none")
        run("mount", "-o", MOUNT_OPTIONS, device, member)
        undo.callback(run, "umount", member)
        yield member
