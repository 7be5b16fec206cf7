"""`gearfs scrub`, `fsck`, `recover` and `extract`."""

import functools
from collections.abc import Sequence
from pathlib import Path

import click
import trio

from gearfs.cli.arguments import PATH
from gearfs.cli.output import progress, say
from gearfs.cli.targets import call, pool_folder
from gearfs.pool.extract import Extracted, extract
from gearfs.pool.fsck import fsck
from gearfs.pool.mountinfo import resolve
from gearfs.pool.pool import open_pool
from gearfs.pool.recover import recover
from gearfs.text.units import show_bytes


def _list(label: str, items: Sequence[object]) -> None:
    for item in items:
        say(f"{label}: {item}")


@click.command("scrub")
@click.argument("target", type=PATH)
def scrub_command(target: Path) -> int:
    """Read everything back, and repair what is damaged. Exits 1 if any damage is left."""
    found = call(target, "scrub", title="Scrubbing")
    _list("Not checked", found["absent_disks"])
    _list("Lost", found["lost_files"])
    checked = show_bytes(found["checked_bytes"])
    say(f"Checked {checked}: {found['damaged']} damaged, {found['repaired']} repaired.")
    return int(
        bool(found["damaged"] > found["repaired"] or found["lost_files"] or found["absent_disks"])
    )


@click.command("fsck")
@click.argument("pool", type=PATH)
@click.option("--repair", is_flag=True, help="Repair what can be repaired.")
@click.option("--quick", is_flag=True, help="Check the metadata, but read no shard.")
def fsck_command(pool: Path, repair: bool, quick: bool) -> int:
    """Check an unmounted pool. Exits 1 if any damage is left."""
    with progress("Checking") as report:
        run = functools.partial(fsck, pool_folder(pool), report, repair=repair, shards=not quick)
        verdict = trio.run(run)
    _list("Repaired", verdict.repaired)
    _list("Problem", verdict.problems)
    _list("Lost", verdict.lost_files)
    outcome = f"{len(verdict.problems)} problems" if verdict.problems else "clean"
    advice = "; try gearfs fsck --repair" if verdict.problems and not repair else ""
    checked = show_bytes(verdict.checked_bytes)
    say(f"{verdict.files} inodes and {checked} of shards: {outcome}{advice}.")
    return int(bool(verdict.problems or verdict.lost_files))


@click.command("recover")
@click.argument("pool", type=PATH)
@click.argument("disks", type=PATH, nargs=-1, required=True, metavar="DISK...")
@click.option("--force", is_flag=True, help="Go on even if the latest changes may be lost.")
def recover_command(pool: Path, disks: tuple[Path, ...], force: bool) -> None:
    """Rebuild a lost or damaged pool directory from the disks, which it does not change.

    \b
    Example:
      gearfs recover /var/lib/tank /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5
    """
    folder, paths = resolve(pool), list(dict.fromkeys(map(resolve, disks)))
    result = trio.run(functools.partial(recover, folder, paths, force=force))
    _list("Missing", result.missing)
    _list("Warning", result.doubts)
    say(f"Rebuilt {folder}, as of commit {result.commit}.")


@click.command("extract")
@click.argument("pool", type=PATH)
@click.argument("directory", type=PATH, metavar="DIR")
def extract_command(pool: Path, directory: Path) -> int:
    """Copy every file of an unmounted pool into DIR. It needs no FUSE, and changes nothing."""

    async def run() -> Extracted:
        async with open_pool(pool_folder(pool), writable=False) as opened:
            with progress("Extracting") as report:
                return await extract(opened.files, resolve(directory), report)

    result = trio.run(run)
    _list("Lost", result.lost_files)
    _list("Failed", result.failures)
    say(f"Extracted {result.files} files, {show_bytes(result.copied_bytes)}.")
    return int(bool(result.lost_files or result.failures))
