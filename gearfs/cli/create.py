"""`gearfs create`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import trio

from gearfs.admin.create import Created, Plan, create_pool
from gearfs.admin.raidtab import read_raidtab
from gearfs.cli.arguments import PATH, parse_assignments
from gearfs.cli.layouts import describe_gears, parse_chunk, parse_gears
from gearfs.cli.output import say
from gearfs.cli.uses import pick_for, use_option
from gearfs.disks.power.machine import Machine
from gearfs.disks.power.survey import survey
from gearfs.disks.profile import USUAL_PROFILE, load_profile, profile_for
from gearfs.errors import InputError
from gearfs.home.catalog import load_recipe
from gearfs.home.mountinfo import resolve
from gearfs.home.settings import parse_settings
from gearfs.home.uses import home_gears


def _from_raidtab(path: Path, given: dict[str, str]) -> Plan:
    raidtab = read_raidtab(path)
    if raidtab.default_gear is not None:
        given.setdefault("default_gear", str(raidtab.default_gear))
    if raidtab.debug:
        given.setdefault("debug", "on")
    recipe = load_recipe(raidtab.layout).with_chunk(raidtab.chunk_bytes)
    return Plan(recipe, list(map(resolve, raidtab.disks)), parse_settings(given), raidtab.gears)


def _with_profile(plan: Plan) -> tuple[Plan, str]:
    """The choice is saved with the pool, which keeps it. Also gives a sentence on it."""
    if "profile" in plan.settings.given:
        return plan, ""
    found = (survey(Machine(), disk, disk) for disk in plan.disks)
    known = profile_for(drive.model for each in found for drive in each.drives)
    settings = parse_settings({"profile": known or USUAL_PROFILE}, plan.settings)
    why = (
        "is the nearest to these drives"
        if known
        else "stands in, since these drives' model is not known"
    )
    choice = f"That profile {why}; 'gearfs set POOL profile=NAME|FILE' picks another."
    return dataclasses.replace(plan, settings=settings), choice


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that say what kind of pool to make."""

    use: str | None
    layout: str | None
    gears: tuple[int, ...]
    chunk: int | None
    group_size: int | None
    buffers: tuple[Path, ...]
    hot: tuple[Path, ...]
    power: str | None
    profile: str | None
    assignments: tuple[str, ...]


_OPTIONS = (
    use_option("Pick the settings for a home server, or for a web root.  [default: web]"),
    click.option("--layout", metavar="NAME|FILE", help="See gearfs layouts.  [default: paraid5]"),
    click.option("--gears", metavar="3,5", callback=parse_gears, help="The width of each gear."),
    click.option(
        "--chunk", metavar="SIZE", callback=parse_chunk, help="The chunk size, such as 64K."
    ),
    click.option(
        "--group-size", type=click.IntRange(1), help="Split the disks into groups this big."
    ),
    click.option(
        "--buffer", "buffers", type=PATH, multiple=True, metavar="DIR", help="A buffer disk."
    ),
    click.option("--hot", type=PATH, multiple=True, metavar="DIR", help="An SSD for the hot data."),
    click.option("--power", metavar="auto|ata|scsi|command|sim|none", help="The power driver."),
    click.option(
        "--profile", metavar="NAME|FILE", help="For modelled watts.  [default: by the model]"
    ),
    click.option(
        "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Any other setting."
    ),
)


def choices_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command its `choices`."""

    @functools.wraps(command)
    def with_choices(**values: Any) -> Any:
        chosen = {field.name: values.pop(field.name) for field in dataclasses.fields(Choices)}
        return command(choices=Choices(**chosen), **values)

    return functools.reduce(lambda so_far, option: option(so_far), reversed(_OPTIONS), with_choices)


def make_plan(
    pool: Path, disks: Sequence[Path], choices: Choices, raidtab: Path | None = None
) -> tuple[Plan, list[str]]:
    """Also gives the lines that say what was picked."""
    drives = ("power", choices.power), ("profile", choices.profile)
    named = [f"{key}={value}" for key, value in drives if value]
    given = {"park": "on"} if choices.hot or choices.buffers else {}
    given |= parse_assignments((*choices.assignments, *named))
    if raidtab and (disks or choices.layout or choices.gears):
        raise InputError("--raidtab gives the disks, the layout and the gears; leave those out")
    if raidtab:
        plan = _from_raidtab(raidtab, given)
    elif not disks:
        raise InputError("name the disks, or give --raidtab")
    elif len(disks) == 1 and not choices.layout:
        raise InputError("one disk cannot survive a failure; add another, or give --layout raid0")
    else:
        recipe = load_recipe(choices.layout or "paraid5")
        plan = Plan(recipe, list(map(resolve, disks)), parse_settings(given), choices.gears)
    plan = dataclasses.replace(
        plan,
        recipe=plan.recipe.with_chunk(choices.chunk),
        group_size=choices.group_size or 0,
        hot=list(map(resolve, choices.hot)),
        buffers=list(map(resolve, choices.buffers)),
    )
    picked, lines = dict[str, str](), list[str]()
    if choices.use:
        picked, lines = pick_for(choices.use, plan.settings, resolve(pool))
    if choices.use == "home":
        widths = plan.widths or home_gears(plan.recipe, plan.group_size or len(plan.disks))
        settings = parse_settings(picked, plan.settings)
        plan = dataclasses.replace(plan, widths=widths, settings=settings)
    plan, choice = _with_profile(plan)
    return plan, [*filter(None, [choice]), *lines]


def tell_of(pool: Path, plan: Plan, created: Created, lines: Sequence[str]) -> None:
    shape, disk_bytes, warnings = created
    groups = f", in {len(shape.groups)} groups" if len(shape.groups) > 1 else ""
    say(f"Created {resolve(pool)}: {shape.recipe.name} on {len(plan.disks)} disks{groups}.\n")
    describe_gears(shape, load_profile(plan.settings.power.profile), disk_bytes)
    for line in lines:
        say(line)
    for warning in warnings:
        say(f"gearfs: warning: {warning}", err=True)


@click.command("create")
@click.argument("pool", type=PATH)
@click.argument("disks", type=PATH, nargs=-1, metavar="DISK...")
@choices_options
@click.option(
    "--raidtab", type=PATH, metavar="FILE", help="Take the disks and gears from a raidtab."
)
def create_command(
    pool: Path, disks: tuple[Path, ...], choices: Choices, raidtab: Path | None
) -> None:
    """Make a pool. POOL is a new directory for its metadata, best on an SSD.

    Each DISK is the mount point of one drive. The first ones make up first gear.

    \b
    Examples:
      gearfs create /var/lib/tank /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 --for home
      gearfs create /var/lib/tank /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 --gears 3,5
    """
    plan, lines = make_plan(pool, disks, choices, raidtab)
    tell_of(pool, plan, trio.run(create_pool, resolve(pool), plan), lines)
