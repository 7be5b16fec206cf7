"""`gearfs shift`, `sync` and `set`."""

import json
import re
from pathlib import Path

import click

from gearfs.cli.arguments import PATH, parse_assignments
from gearfs.cli.output import say
from gearfs.cli.targets import call
from gearfs.errors import InputError


@click.command("shift")
@click.argument("target", type=PATH)
@click.argument("gear", metavar="N|auto")
@click.option("--wait", is_flag=True, help="Return once the gear serves, and the rest sleep.")
@click.option("--force", is_flag=True, help="Shift even if the ration of spin-ups is spent.")
def shift_command(target: Path, gear: str, wait: bool, force: bool) -> None:
    """Hold a gear, or return control to the monitor. Gear 0 is park.

    \b
    Examples:
      gearfs shift /srv/tank 2 --wait
      gearfs shift /srv/tank auto
    """
    word = gear.strip().lower().replace("park", "0")
    if not re.fullmatch(r"auto|[0-9]{1,3}", word):
        raise InputError(f"{gear!r} is not a gear; give its number, or auto")
    number = None if word == "auto" else int(word)
    if warning := call(target, "shift", gear=number, wait=wait, force=force):
        say(f"gearfs: warning: {warning}", err=True)


@click.command("sync")
@click.argument("target", type=PATH)
@click.option("--settle", is_flag=True, help="Also finish compaction and hot and cold moves.")
def sync_command(target: Path, settle: bool) -> None:
    """Commit, wake every disk and bring it up to date. Returns when none is dirty."""
    call(target, "sync", title="Syncing", settle=settle)


@click.command("set")
@click.argument("target", type=PATH)
@click.argument("assignments", nargs=-1, metavar="[KEY=VALUE]...")
@click.option("--json", "as_json", is_flag=True, help="List the settings as JSON.")
def set_command(target: Path, assignments: tuple[str, ...], as_json: bool) -> None:
    """List settings, or change them. A change applies at once, and is saved.

    \b
    Examples:
      gearfs set /srv/tank
      gearfs set /srv/tank park=on park_idle=30min
    """
    values = parse_assignments(assignments)
    settings = call(target, "set", values=values) if values else call(target, "settings")
    if as_json:
        click.echo(json.dumps(settings, indent=2))
    elif not values:
        from gearfs.pool.settings import FIELDS

        for key, text in settings.items():
            meaning = FIELDS[key].metadata["meaning"] if key in FIELDS else ""
            say(f"{f'{key}={text}':32}  # {meaning}")
