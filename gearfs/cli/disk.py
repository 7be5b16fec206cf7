"""`gearfs disk ...`. Each works online, and resumes after a crash."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from gearfs.cli.arguments import PATH
from gearfs.cli.layouts import parse_gears
from gearfs.cli.output import print_table, say
from gearfs.cli.targets import call, pool_folder
from gearfs.disks.power.choose import probe
from gearfs.disks.profile import load_profile
from gearfs.home.folder import POOL_FILE, read_pool_file
from gearfs.home.mountinfo import resolve
from gearfs.home.settings import parse_settings
from gearfs.text.paths import printable

target_argument = click.argument("target", type=PATH)


_disks = click.argument("disks", type=PATH, nargs=-1, required=True, metavar="DISK...")


gears_option = click.option(
    "--gears", metavar="3,6", callback=parse_gears, help="The new gears' widths."
)


background_option = click.option(
    "--background", is_flag=True, help="Return at once; the daemon goes on with the work."
)


def _named(path: Path) -> str:
    return str(resolve(path))


@click.group("disk")
def disk_command() -> None:
    """Add, remove, replace, trust, exchange or probe disks."""


@disk_command.command("replace")
@target_argument
@click.argument("old", type=PATH)
@click.argument("new", type=PATH)
@background_option
def _replace(target: Path, old: Path, new: Path, background: bool) -> None:
    """Rebuild OLD's shards on NEW, which takes its role. The two may be the same path.

    \b
    Example:
      gearfs disk replace /srv/tank /mnt/d2 /mnt/new
    """
    call(
        target, "replace", title="Rebuilding", old=_named(old), new=_named(new), wait=not background
    )


@disk_command.command("trust")
@target_argument
@_disks
@click.option("--force", is_flag=True, help="Give up the changes that only these disks hold.")
@background_option
def _trust(target: Path, disks: tuple[Path, ...], force: bool, background: bool) -> None:
    """Take back disks that are stale, forked or unlabelled, or at a new path.

    A lost label is made again from the shards. What a disk lacks is rebuilt, and what the pool has
    no use for goes to quarantine.

    \b
    Example:
      gearfs disk trust /srv/tank /mnt/d2
    """
    paths = list(dict.fromkeys(map(_named, disks)))
    call(target, "trust", title="Catching up", disks=paths, force=force, wait=not background)


@disk_command.command("add")
@target_argument
@_disks
@click.option("--buffer", "role", flag_value="buffer", help="Add them as buffer disks.")
@click.option("--hot", "role", flag_value="hot", help="Add them as SSDs for the hot data.")
@gears_option
@background_option
def _add(
    target: Path,
    disks: tuple[Path, ...],
    role: str | None,
    gears: tuple[int, ...],
    background: bool,
) -> None:
    """Add disks to the top gear. Their room counts at once.

    Data moves only as the room is needed. To spread all of it, set even_out=on.
    """
    arguments: dict[str, Any] = {"disks": list(map(_named, disks)), "role": role or "data"}
    call(target, "add", title="Moving", widths=gears, wait=not background, **arguments)


@disk_command.command("remove")
@target_argument
@_disks
@gears_option
@background_option
def _remove(
    target: Path, disks: tuple[Path, ...], gears: tuple[int, ...], background: bool
) -> None:
    """Move all data off disks, live or dead, and forget them."""
    paths = list(map(_named, disks))
    call(target, "remove", title="Emptying", disks=paths, widths=gears, wait=not background)


@disk_command.command("exchange")
@target_argument
@click.argument("first", type=PATH)
@click.argument("second", type=PATH)
@background_option
def _exchange(target: Path, first: Path, second: Path, background: bool) -> None:
    """Swap the roles of two disks, so that a worn one stops cycling."""
    paths: dict[str, Any] = {"first": _named(first), "second": _named(second)}
    call(target, "exchange", title="Exchanging", wait=not background, **paths)


@disk_command.command("probe")
@click.argument("paths", type=PATH, nargs=-1, required=True, metavar="TARGET|DIR...")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def _probe(paths: tuple[Path, ...], as_json: bool) -> None:
    """Show the drives under a pool's disks, or under directories, and how they would be stopped.

    Nothing is sent to any drive.
    """
    folder, disks, settings = pool_folder(paths[0]), tuple(map(resolve, paths)), parse_settings({})
    if len(paths) == 1 and (folder / POOL_FILE).exists():
        disks, settings = read_pool_file(folder)
    else:
        folder = Path("/")
        for disk in disks:
            disk.stat()
    profile = load_profile(settings.power.profile)
    found = {d: probe(d, folder, settings.power, profile, members=disks) for d in disks}
    if as_json:
        listed = [{"path": printable(d)} | dataclasses.asdict(f) for d, f in found.items()]
        say(json.dumps(listed, indent=2))
        return
    rows = [("disk", "drives", "model", "driver", "standby")]
    for disk, f in found.items():
        verdict = f"never: {f.refusal}" if f.refusal else "yes"
        rows.append((printable(disk), ",".join(f.drives) or "-", f.model or "-", f.driver, verdict))
    print_table(rows)
