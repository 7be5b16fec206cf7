"""`gearfs doctor`."""

import shlex
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import click
import msgspec

from gearfs.cli.arguments import PATH
from gearfs.cli.output import print_table, say
from gearfs.cli.status import wake_rows
from gearfs.cli.targets import connect_as_owner, live_status, pool_folder
from gearfs.disks.power.choose import is_rotating, probe
from gearfs.disks.power.machine import Machine
from gearfs.disks.profile import load_profile
from gearfs.errors import GearfsError
from gearfs.gears.ledger import parse_ledger
from gearfs.home.folder import LEDGER_FILE, read_pool_file
from gearfs.home.mountinfo import FILESYSTEM, find_mount
from gearfs.mount import fuseblk, hook
from gearfs.reporting.doctor import Finding, examine_machine, examine_status, unstoppable
from gearfs.text.paths import printable

_WAKES_SHOWN = 15
_CAUSES_SHOWN = 3


def _examine_mounted(folder: Path, status: dict[str, Any]) -> list[Finding]:
    parks, real_paths = False, {}
    # Another user may not read pool.toml, and so learns only of the disks above first gear.
    with suppress(PermissionError):
        disks, settings = read_pool_file(folder)
        parks, real_paths = settings.gears.park, {printable(disk): disk for disk in disks}
    present = [disk for disk in status["disks"] if disk["state"] not in ("missing", "failed")]
    sleepers = [
        disk
        for disk in present
        if disk["state"] == "standby"
        or (disk.get("role") == "data" and (parks or disk["gear"] != 1))
    ]
    should_sleep = {real_paths.get(d["path"], Path(d["path"])): d in sleepers for d in present}
    return [
        *examine_status(status, sleepers, parks),
        *examine_machine(Machine(), folder, should_sleep),
    ]


def _examine_unmounted(folder: Path) -> list[Finding]:
    """Only the open pool knows its gears, so any disk that may have platters is taken to sleep."""
    disks, settings = read_pool_file(folder)
    should_sleep = {disk: is_rotating(disk) is not False for disk in disks}
    profile = load_profile(settings.power.profile)
    reasons = {
        str(disk): refusal
        for disk in filter(should_sleep.get, disks)
        if (refusal := probe(disk, folder, settings.power, profile, members=disks).refusal)
    }
    return [*unstoppable(reasons), *examine_machine(Machine(), folder, should_sleep)]


def _hook_failure(folder: Path) -> str | None:
    """The daemon's, if it will say. If not, that of this installation."""
    with suppress(GearfsError, ConnectionError):
        if channel := connect_as_owner(folder):
            with closing(channel):
                channel.send("hook")
                return str(failure) if (failure := channel.result()) else None
    return hook.load()


def _examine_fuse(folder: Path) -> list[Finding]:
    if failure := _hook_failure(folder):
        return [Finding(f"the FUSE hook is off ({failure}): {hook.WITHOUT}", hook.REMEDY)]
    if (mount := find_mount(source=folder)) and mount.filesystem == FILESYSTEM:
        remedy = "use fsync or gearfs sync; or mount as root, with loop devices, without nosyncfs"
        version = ".".join(map(str, fuseblk.FIRST_KERNEL))
        remedy += f", on Linux {version} or later" * (not fuseblk.passes_sync())
        return [Finding("sync and syncfs do not reach this mount", remedy)]
    return []


def _saved_wakes(folder: Path) -> dict[str, Any]:
    ledger = None
    with suppress(OSError):
        ledger = parse_ledger((folder / LEDGER_FILE).read_bytes())
    return {"wakes": msgspec.to_builtins(ledger.wakes) if ledger else [], "disks": []}


def _print_wakes(status: dict[str, Any]) -> None:
    if not (wakes := status["wakes"]):
        say("No wake is recorded.")
        return
    causes = Counter(w["cause"] + (f" by {w['process']}" if w["process"] else "") for w in wakes)
    commonest = (f"{cause} ({count})" for cause, count in causes.most_common(_CAUSES_SHOWN))
    say(f"Commonest causes of recent wakes: {', '.join(commonest)}.\n")
    print_table(wake_rows(status, _WAKES_SHOWN))


@click.command("doctor")
@click.argument("target", type=PATH)
def doctor_command(target: Path) -> int:
    """Show what woke the disks, what keeps them awake, and what the mount lacks.

    It wakes none itself. Findings are advice: it exits 1 only if the pool is degraded or failed.

    \b
    Example:
      gearfs doctor /srv/tank
    """
    folder, status = pool_folder(target), live_status(target)
    findings = _examine_mounted(folder, status) if status else _examine_unmounted(folder)
    if not status:
        say("The pool is not mounted, so its health and its gears were not checked.")
    _print_wakes(status or _saved_wakes(folder))
    for problem in status["problems"] if status else ():
        say(f"\nProblem: {problem}")
    for finding in *findings, *_examine_fuse(folder):
        remedy = finding.remedy.replace("set TARGET", f"set {shlex.quote(str(target))}")
        remedy = remedy.replace("shift TARGET", f"shift {shlex.quote(str(target))}")
        say(f"\nFound:  {printable(finding.problem)}\nRemedy: {printable(remedy)}")
    if not findings:
        say("\nNothing was found that would keep a disk awake.")
    return int(status is not None and status["health"] != "ok")
