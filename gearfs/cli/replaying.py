"""`gearfs capture`, `populate`, `replay` and `report`."""

from collections.abc import Sequence
from pathlib import Path

import click
import trio

from gearfs.cli.arguments import PATH, Typed
from gearfs.cli.measuring import json_option, print_run, traces_argument, warn_of
from gearfs.cli.output import counting
from gearfs.errors import InputError
from gearfs.lab.capture import CAPTURED_TREE, capture
from gearfs.lab.populate import populate_from_capture, populate_from_trace
from gearfs.lab.readings import SHUNT_OHMS, add_readings
from gearfs.lab.replay.clients import FolderClient, WebClient
from gearfs.lab.replay.player import Pace, replay
from gearfs.lab.replay.watcher import watcher_of
from gearfs.lab.report.figures import picture
from gearfs.lab.report.page import page
from gearfs.lab.results import load_run
from gearfs.lab.traces.sources import open_trace
from gearfs.text.fields import COUNT, NUMBER, SECONDS
from gearfs.text.paths import printable
from gearfs.text.units import show_bytes

_meter = click.option("--meter", type=PATH, metavar="CSV", help="A power meter's readings.")
_shunt = click.option(
    "--shunt",
    type=Typed(NUMBER.within(1e-6, 100), "OHMS"),
    default=str(SHUNT_OHMS),
    show_default=True,
    help="The resistor across which the meter read volts.",
)


@click.command("capture")
@click.argument("logs", nargs=-1, type=PATH, metavar="[LOG]...")
@click.argument("output", type=PATH)
@click.option(
    "--tree", type=PATH, metavar="DIR", help="The directory that the logs were served from."
)
@click.option(
    "--key",
    type=PATH,
    metavar="FILE",
    help="The secret, made if missing. Reuse it to match captures.",
)
def capture_command(
    logs: Sequence[Path], output: Path, tree: Path | None, key: Path | None
) -> None:
    """Record a tree's shape and its access logs, with names hashed, in the new directory OUTPUT.

    \b
    Example:
      gearfs capture /var/log/nginx/access.log* site.capture --tree /srv/www
    """
    with counting("Capturing"):
        done = capture(output, tree, logs, key)
    warn_of(done.bad)
    click.echo(
        printable(f"Captured {done.nodes:,} names and {done.requests:,} requests in {output}.")
    )


@click.command("populate")
@traces_argument
@click.argument("directory", type=PATH)
def populate_command(traces: Sequence[str], directory: Path) -> None:
    """Fill the empty DIRECTORY with a captured tree, or with the files that a trace reads.

    \b
    Example:
      gearfs populate access.log /srv/tank/site
    """
    with counting("Writing files") as advance:
        if len(traces) == 1 and (Path(traces[0]) / CAPTURED_TREE).is_file():
            done = populate_from_capture(Path(traces[0]), directory, advance)
        else:
            with open_trace(traces) as workload:
                done = populate_from_trace(workload, directory, advance)
    warn_of(done.bad)
    size = show_bytes(done.size_bytes)
    click.echo(printable(f"Made {done.files:,} files, {size}, in {directory}."))


@click.command("replay")
@traces_argument
@click.argument("target")
@click.option(
    "--speed",
    type=Typed(NUMBER.within(0.01, 1e6), "N"),
    default="1",
    help="Start visits this many times as often. Pauses within a visit stay.",
)
@click.option(
    "--warm-up",
    type=Typed(SECONDS, "TIME"),
    default="0",
    help="Play this much of the trace before recording.",
)
@click.option(
    "--connections", type=Typed(COUNT.within(1, 10_000), "N"), default="64", show_default=True
)
@click.option("--no-keep-alive", is_flag=True, help="Open a connection for each request.")
@click.option("--mount", type=PATH, metavar="DIR", help="The gearfs mount behind the web server.")
@_meter
@_shunt
@json_option
def replay_command(
    traces: Sequence[str],
    target: str,
    speed: float,
    warm_up: float,
    connections: int,
    no_keep_alive: bool,
    mount: Path | None,
    meter: Path | None,
    shunt: float,
    as_json: bool,
) -> int:
    """Play a trace against TARGET: your web server's URL, or a directory.

    \b
    Example:
      gearfs replay access.log http://localhost:8080/ --mount /srv/tank --speed 8
    """
    is_web = "://" in target
    client = (
        WebClient(target, not no_keep_alive) if is_web else FolderClient(Path(target), connections)
    )
    watcher = None
    if mount or not is_web:
        watcher = watcher_of(mount or Path(target), required=bool(mount))
    if meter and not meter.is_file():
        raise InputError(f"{meter} is not a file; give readings made later to gearfs report")
    with open_trace(traces) as workload:
        warn_of(workload.bad)
        if warm_up >= workload.seconds:
            raise InputError(f"--warm-up leaves nothing: the trace lasts {workload.seconds} s")
        with counting("Replaying", workload.requests) as advance:
            pace = Pace(speed, warm_up, connections)
            run = trio.run(replay, workload, client, target, pace, watcher, advance)
    try:
        if meter:
            warn_of(add_readings(run, meter, shunt))
    finally:
        # A bad meter file must not lose a replay that took hours.
        print_run(run, as_json)
    result = run.results["replay"]
    if result.failures:
        first = result.failure_examples[0]
        click.echo(f"gearfs: {result.failures:,} requests failed, such as {first}", err=True)
    return int(bool(result.failures))


@click.command("report")
@click.argument("run_file", type=PATH, metavar="RUN")
@click.argument("output", type=PATH)
@click.option(
    "--price",
    type=Typed(NUMBER.within(0, 1e6), "N"),
    default="0.3",
    show_default=True,
    help="The price of a kWh.",
)
@_meter
@_shunt
def report_command(
    run_file: Path, output: Path, price: float, meter: Path | None, shunt: float
) -> None:
    """Draw RUN, the JSON of simulate or replay, as a page (OUTPUT.html) or a picture (.svg).

    \b
    Example:
      gearfs simulate access.log --json > run.json
      gearfs report run.json run.html
    """
    suffix = output.suffix.lower()
    if suffix not in (".html", ".htm", ".svg"):
        raise InputError(f"{output} must end in .html or .svg")
    run = load_run(run_file)
    if meter:
        warn_of(add_readings(run, meter, shunt))
    output.write_text(picture(run) if suffix == ".svg" else page(run, price), "utf-8")
