"""`gearfs adopt`."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import click
import trio

from gearfs.admin.adoption.adopt import Prospect, carry_out, plan_new, plan_rest
from gearfs.admin.adoption.branches import Remark
from gearfs.admin.create import Created, create_pool
from gearfs.cli.arguments import PATH
from gearfs.cli.create import Choices, choices_options, make_plan, tell_of
from gearfs.cli.output import print_table, progress, say
from gearfs.errors import GearfsError, ungrouped
from gearfs.home.folder import is_finished
from gearfs.home.mountinfo import resolve
from gearfs.pool.pool import Pool, open_pool
from gearfs.store.space import dense_capacity
from gearfs.text.paths import printable
from gearfs.text.units import show_bytes

_LOG_SECONDS = 60


def _tell(label: str, remark: Remark) -> None:
    # Unlike click, print follows the stream that a progress bar puts in place.
    print(f"{label}: {printable(remark.path)}: {remark.reason}", file=sys.stderr)


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds >= 360 else "under 0.1 hours"


def _print_disks(prospect: Prospect) -> None:
    ground, schedule = prospect.ground, prospect.schedule
    files, sizes = Counter[int](), Counter[int]()
    for item in prospect.holdings.items:
        for number in {ground.branch_disks[source.branch] for source in item.sources}:
            files[number] += 1
            sizes[number] += item.data_bytes
    emptied = {ground.branch_disks[b]: _hours(at) for b, at in schedule.emptied_after.items()}
    rows = [["disk", "files", "to move", "free now", "at the least", "at the end", "emptied in"]]
    for number, path in prospect.paths.items():
        free, is_branch = prospect.free[number], number in ground.branch_disks
        held = [str(files[number]), show_bytes(sizes[number])] if is_branch else ["spare", "-"]
        changes = (
            room[number] - ground.room[number] for room in (schedule.least_room, schedule.room)
        )
        later = [*(show_bytes(free + change) for change in changes), emptied.get(number, "-")]
        rows.append([printable(path), *held, show_bytes(free), *later])
    print_table([row[:4] for row in rows] if prospect.refusal else rows, figures=True)


def _print_plan(prospect: Prospect) -> None:
    holdings, schedule, shape = prospect.holdings, prospect.schedule, prospect.ground.shape
    gears = ",".join(map(str, shape.widths))
    say(f"Plan: {shape.recipe.name} on {len(prospect.paths)} disks, with gears {gears}.\n")
    _print_disks(prospect)
    for label, remarks in (
        ("Skipped", holdings.skipped),
        ("Merged", holdings.merged),
        ("Left", holdings.left),
    ):
        for remark in remarks:
            say(f"{label}: {printable(remark.path)}: {remark.reason}")
    if prospect.refusal:
        return
    failures = f"{shape.tolerance} disk failure" + "s" * (shape.tolerance != 1)
    protected = f"each file that has moved survives {failures}"
    if prospect.is_on_one_drive:
        protected = "nothing, since all these directories are on one drive"
    later = " Once mounted, the pool moves what fits into first gear." * prospect.refills
    say(
        "\nOrder: each batch from the branches with the least room; "
        f"{len(schedule.batches)} in all.\n"
        f"To copy: {show_bytes(schedule.copied_bytes)}, which writes "
        f"{show_bytes(schedule.written_bytes)} with its parity.{later}\n"
        f"Time: {_hours(schedule.seconds)}, modelled on {prospect.ground.profile.name} drives. "
        "The pool cannot be mounted meanwhile.\n"
        f"Protected: {protected}.\n"
        "Unprotected: each file that has yet to move. SnapRAID's parity is out of date from the "
        "first batch on."
    )


def _with_freed_room(created: Created, prospect: Prospect) -> Created:
    """The pool's capacity includes what the originals still take."""
    shape, room = created.shape, prospect.schedule.room
    spare = (dense_capacity((int(room[n]) for n in g), shape.tolerance) for g in shape.groups)
    capacity = prospect.schedule.copied_bytes + sum(spare) * shape.layout.capacity / (
        shape.layout.disks - shape.tolerance
    )
    return created._replace(disk_bytes=capacity / shape.layout.capacity / len(shape.groups))


def _logging(report: Callable[[int, int], None]) -> Callable[[int, int], None]:
    """A run of days is often started with nohup, where no bar is drawn."""
    due = time.monotonic() + _LOG_SECONDS

    def log(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            say(f"Moved {show_bytes(done)} of {show_bytes(total)}.", err=True)

    return report if sys.stderr.isatty() else log


def _may_go_on(prospect: Prospect, yes: bool, hint: str = "") -> bool:
    _print_plan(prospect)
    if prospect.refusal:
        raise GearfsError(prospect.refusal + hint)
    if not yes:
        say("\nNothing was changed. Add --yes to begin.")
    return yes


async def _move(pool: Pool, prospect: Prospect) -> int:
    with progress("Moving and verifying") as report:
        moved = await carry_out(pool, prospect, lambda r: _tell("Left", r), _logging(report))
    left = moved.left
    rest = f"; {left} were LEFT on their branches, as listed. Run this again to move them" * bool(
        left
    )
    say(f"\nMoved and verified {moved.files} files, {show_bytes(moved.moved_bytes)}{rest}.")
    return int(bool(left))


async def _adopt(
    folder: Path, branches: Sequence[Path], spares: Sequence[Path], choices: Choices, yes: bool
) -> int:
    if is_finished(folder):
        async with open_pool(folder, writable=yes) as pool:
            prospect = await plan_rest(pool, branches, spares)
            say("The pool exists, and keeps its layout and its settings.")
            is_untidy = not yes and not pool.core.config.closed
            hint = ". With --yes, a half-copied batch is freed first" * is_untidy
            return await _move(pool, prospect) if _may_go_on(prospect, yes, hint) else 0
    plan, lines = make_plan(folder, [*branches, *spares], choices)
    if not _may_go_on(prospect := await plan_new(folder, plan, branches), yes):
        return 0
    say("")
    tell_of(folder, plan, _with_freed_room(await create_pool(folder, plan), prospect), lines)
    async with open_pool(folder) as pool:
        return await _move(pool, prospect)


@click.command("adopt")
@click.argument("pool", type=PATH)
@click.argument("branches", type=PATH, nargs=-1, required=True, metavar="BRANCH...")
@click.option(
    "--spare", "spares", type=PATH, multiple=True, metavar="DIR", help="A disk with room."
)
@click.option("--yes", is_flag=True, help="Carry the plan out. Without it, nothing is changed.")
@choices_options
def adopt_command(
    pool: Path, branches: tuple[Path, ...], spares: tuple[Path, ...], yes: bool, choices: Choices
) -> int:
    """Turn mergerfs or Unraid data disks into a pool, where they stand.

    Each file is deleted from its branch once its copy is durable, protected and verified. Run the
    same command again to resume. It exits 0 only if no file is left.

    \b
    Example:
      gearfs adopt /var/lib/tank /mnt/d1 /mnt/d2 /mnt/d3 --spare /mnt/parity --for home
    """
    paths = [list(map(resolve, each)) for each in (branches, spares)]
    with ungrouped():
        return trio.run(_adopt, resolve(pool), paths[0], paths[1], choices, yes)
