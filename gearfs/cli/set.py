"""`gearfs set`."""

import json
from pathlib import Path

import click

from gearfs.cli.arguments import PATH, parse_assignments
from gearfs.cli.output import say
from gearfs.cli.targets import call, pool_folder
from gearfs.cli.uses import pick_for, use_option


@click.command("set")
@click.argument("target", type=PATH)
@click.argument("assignments", nargs=-1, metavar="[KEY=VALUE]...")
@use_option("Pick the settings for a home server, or for a web root.")
@click.option("--json", "as_json", is_flag=True, help="List the settings as JSON.")
def set_command(target: Path, assignments: tuple[str, ...], use: str | None, as_json: bool) -> None:
    """List settings, or change them. A change applies at once, and is saved.

    \b
    Examples:
      gearfs set /srv/tank
      gearfs set /srv/tank park=on park_idle=30min
      gearfs set /srv/tank --for home
    """
    values, lines = parse_assignments(assignments), list[str]()
    if use:
        from gearfs.home.settings import parse_settings

        place = Path(call(target, "settings").get("cache_dir") or pool_folder(target))
        picked, lines = pick_for(use, parse_settings(values), place)
        values = picked | values
    settings = call(target, "set", values=values) if values else call(target, "settings")
    if as_json:
        click.echo(json.dumps(settings, indent=2))
    elif lines:
        say("\n".join(lines).lstrip())
    elif not values:
        from gearfs.home.settings import FIELDS

        for key, text in settings.items():
            meaning = FIELDS[key].metadata["meaning"] if key in FIELDS else ""
            say(f"{f'{key}={text}':32}  # {meaning}")
