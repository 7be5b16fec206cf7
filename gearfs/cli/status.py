"""`gearfs status`, and the parts of it that other commands show too."""

import json
import time
from pathlib import Path
from typing import Any

import click

from gearfs.cli.arguments import PATH
from gearfs.cli.output import print_table, say
from gearfs.cli.targets import fetch_status
from gearfs.home.mountinfo import find_mount, resolve
from gearfs.text.units import show_bytes

_COLOURS = {"ok": "green", "degraded": "yellow", "failed": "red"}


def headline(status: dict[str, Any]) -> list[str]:
    energy, gear, pool = status["energy"], status["gear"], status["pool"]
    where = f"on {status['mountpoint']}" if status["mountpoint"] else "not mounted"
    shifting = f", shifting to {status['wanted_gear']}" if status["wanted_gear"] != gear else ""
    mode = f"auto ({status['policy']})" if status["mode"] == "auto" else "held by hand"
    serves, tiers = status["gears"][gear], status["tiers"]
    health = click.style(status["health"], fg=_COLOURS[status["health"]], bold=True)
    return [
        f"{pool}  {where}  {health}",
        f"Layout  {status['layout']}, gears {','.join(map(str, status['widths']))}, "
        f"tolerance {status['tolerance']}",
        f"Gear    {gear} of {status['top_gear']}{shifting}, {mode}, "
        f"{status['load']['busy']:.0%} busy; "
        f"serves {serves['data_share']:.0%} of data and {serves['read_share']:.0%} of recent reads",
        f"Space   {show_bytes(status['used_bytes'])} used ({show_bytes(tiers['cold'])} cold, "
        f"{show_bytes(tiers['staged'])} staged), {show_bytes(status['available_bytes'])} free",
        f"Energy  {energy['modelled_watts']:.1f} W now, {energy['modelled_kwh']:.3f} kWh so far, "
        f"{energy['modelled_saving']:.0%} saved (all modelled on {energy['profile']})",
    ]


def disk_rows(status: dict[str, Any]) -> list[tuple[str, ...]]:
    heads = "disk", "gear", "state", "stored", "free", "dirty", "spin-ups", "ration", "modelled W"
    return [heads] + [
        (
            disk["path"],
            str(disk["gear"] or "-") if disk["role"] == "data" else disk["role"],
            disk["state"],
            *(show_bytes(disk[f"{key}_bytes"]) for key in ("stored", "free", "dirty")),
            *(str(disk[key]) for key in ("spin_ups", "ration_left")),
            f"{disk['modelled_watts']:.1f}",
        )
        for disk in status["disks"]
    ]


def notes_of(status: dict[str, Any]) -> list[str]:
    notes = [f"Problem: {text}" for text in status["problems"]]
    notes += [f"Warning: {text}" for text in status["warnings"]]
    return notes + [f"Lost: {path}" for path in status.get("lost_files", ())]


def wake_rows(status: dict[str, Any], most: int) -> list[tuple[str, ...]]:
    paths = {disk["number"]: disk["path"] for disk in status["disks"]}
    return [("woken at", "disk", "cause", "file", "process")] + [
        (
            time.strftime("%b %d %H:%M:%S", time.localtime(wake["time"])),
            paths.get(wake["disk"], f"disk {wake['disk']}"),
            wake["cause"],
            wake["file"] or "-",
            f"{wake['process'] or '?'} ({wake['pid']})" if wake["pid"] else "-",
        )
        for wake in status["wakes"][-most:]
    ]


def print_status(status: dict[str, Any]) -> None:
    say("\n".join(headline(status)))
    if status["reshape_bytes"]:
        say(f"Moving  {show_bytes(status['reshape_bytes'])} left to rebuild or reshape")
    if (cache := status.get("cache")) and cache["capacity_bytes"] and status["pid"]:
        held, room, hits = (show_bytes(cache[k]) for k in ("bytes", "capacity_bytes", "hit_bytes"))
        say(f"Cache   {held} of {room}; {hits} read from it since the mount")
    if status["jobs"]:
        say(f"Jobs    {', '.join(status['jobs'])}")
    for shift in status["shifts"][-1:]:
        say(f"Shifted from gear {shift['from_gear']} to {shift['to_gear']}: {shift['reason']}")
    say("")
    print_table(disk_rows(status))
    if notes := notes_of(status):
        say("\n" + "\n".join(notes))


@click.command("status")
@click.argument("target", type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
@click.option("--lost", is_flag=True, help="Also list the files that cannot be read.")
def status_command(target: Path, as_json: bool, lost: bool) -> None:
    """Show the gear, the disks and the health. TARGET is a mount point or a pool directory.

    \b
    Example:
      gearfs status /srv/tank --json
    """
    status = fetch_status(target, lost)
    if as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        print_status(status)
    mount = find_mount(point=resolve(target))
    if mount and status["pid"] is None:
        say(f"gearfs: the daemon of {mount.point} has died; gearfs mount starts it again", err=True)
