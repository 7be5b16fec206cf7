"""Plans an adoption, or the rest of one, and carries it out."""

import itertools
import os
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import trio

from gearfs.admin.adoption.branches import Holdings, Remark, survey_branches
from gearfs.admin.adoption.moving import Moved, Mover, find
from gearfs.admin.adoption.schedule import Ground, Schedule, plan_schedule
from gearfs.admin.create import Plan, check_plan
from gearfs.disks.power.machine import Machine, mount_holding
from gearfs.disks.profile import load_profile
from gearfs.errors import GearfsError, InputError
from gearfs.home.mountinfo import BLOCK_FILESYSTEM, FILESYSTEM
from gearfs.home.settings import Settings
from gearfs.members.sighting import Hardware
from gearfs.pool.core import INODE_BYTES
from gearfs.pool.pool import Pool
from gearfs.store.space import shard_bytes_for
from gearfs.text.paths import printable
from gearfs.text.units import KIB, MIB, show_bytes

_FOLDER_BYTES_PER_NAME, _LEAST_FOLDER_BYTES = KIB, 8 * MIB
_UNIONS = "fuse.mergerfs", "fuse.shfs", FILESYSTEM, BLOCK_FILESYSTEM
_FREEING_SECONDS = 1.0


@dataclass(frozen=True)
class Prospect:
    """All that is known before anything changes."""

    paths: dict[int, Path]
    """Of the data disks."""
    free: dict[int, int]
    ground: Ground
    holdings: Holdings
    schedule: Schedule
    refusal: str | None
    is_on_one_drive: bool
    """As in a trial. The files are then no safer and no less safe than they were."""
    refills: bool
    """Whether first gear will take cold data in as soon as the pool is mounted."""


def _check_not_served(branches: Sequence[Path]) -> None:
    """Its users would go on writing, and would see their files vanish."""
    mounts = Machine().mounts()
    for branch in branches:
        if (own := mount_holding(branch, mounts)) and own.filesystem in _UNIONS:
            raise InputError(f"{branch} is on {own.filesystem}; name the disks that lie under it")
    for mount in mounts:
        served = (
            [Path("/mnt") / b.name for b in branches] if mount.filesystem == "fuse.shfs" else []
        )
        if mount.filesystem == "fuse.mergerfs":
            with suppress(OSError):
                listed = os.getxattr(mount.point / ".mergerfs", "user.mergerfs.srcmounts")
                served = [Path(os.path.realpath(p)) for p in os.fsdecode(listed).split(":")]
        if any(a.is_relative_to(b) or b.is_relative_to(a) for a in served for b in branches):
            raise InputError(
                f"{mount.point} still serves these disks; unmount it, and take it out of fstab"
            )


def _is_on_one_drive(paths: dict[int, Path], filesystems: Mapping[int, int]) -> bool:
    """Refuses a pool in which one drive's failure would take the files of others with it."""
    machine = Machine()
    mounts = {number: mount_holding(path, machine.mounts()) for number, path in paths.items()}
    under: dict[int, set[object]] = {
        number: {filesystems[number], *(machine.drives_of_mount(mount) if mount else ())}
        for number, mount in mounts.items()
    }
    if set.intersection(*under.values()):
        return True
    for first, second in itertools.combinations(paths, 2):
        if under[first] & under[second]:
            raise InputError(
                f"{paths[first]} and {paths[second]} are on one drive, whose failure would lose "
                "files.\nName each drive once, by its mount point"
            )
    return False


def _look_over(folder: Path, branches: Sequence[Path], settings: Settings) -> Holdings:
    cache = [Path(os.path.realpath(settings.pool.cache_dir))] if settings.pool.cache_dir else []
    caches = [each for place in cache for each in place.glob("gearfs-cache-*")]
    return survey_branches(branches, [folder, *caches])


def _refusal(folder: Path, holdings: Holdings, schedule: Schedule, names: int) -> str | None:
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if free < (needed := _LEAST_FOLDER_BYTES + _FOLDER_BYTES_PER_NAME * names):
        return f"{folder} needs {show_bytes(needed)} for the metadata, and has {show_bytes(free)}"
    if (item := schedule.stuck_at) is None:
        return None
    total = sum(each.data_bytes for each in holdings.items if not each.is_in_pool)
    hint = "an old parity file counts until you delete it"
    if holdings.doubtful_bytes > total // 20:
        hint = (
            f"{show_bytes(holdings.doubtful_bytes)} is in snapshots, reflinks or compressed files"
        )
    return (
        f"the room would run out after {show_bytes(schedule.copied_bytes)} of {show_bytes(total)}, "
        f"at {printable(holdings.path(item.sources[0]))} ({show_bytes(item.data_bytes)}).\n"
        f"Give another spare, or make room: {hint}"
    )


def _prospect(
    folder: Path,
    paths: dict[int, Path],
    free: dict[int, int],
    ground: Ground,
    holdings: Holdings,
    settings: Settings,
) -> Prospect:
    is_on_one_drive, shape = _is_on_one_drive(paths, ground.filesystems), ground.shape
    if ground.shape.tolerance < 1:
        raise InputError(
            "adopt deletes a file only once it is protected; pick a layout with parity"
        )
    names = len(holdings.folders) + sum(len(item.sources) for item in holdings.items)
    kept = 3 * INODE_BYTES * names + ground.shard_bytes // 2
    ground = ground._replace(room={number: size - kept for number, size in ground.room.items()})
    schedule = plan_schedule(ground, holdings.items)
    refusal = _refusal(folder, holdings, schedule, names)
    refills = shape.is_tiered and not (settings.gears.park and not shape.hot)
    return Prospect(paths, free, ground, holdings, schedule, refusal, is_on_one_drive, refills)


async def plan_new(
    folder: Path,
    plan: Plan,
    branches: Sequence[Path],
    hardware: Hardware = Hardware(),  # noqa: B008
) -> Prospect:
    _check_not_served(branches)
    shape, sightings = plan.shape(), await check_plan(folder, plan, hardware)
    spaces = {number: each.space for number, each in enumerate(sightings) if each.space}
    shard = shard_bytes_for(min(spaces[n].total_bytes for n in shape.data_disks + shape.hot))
    filesystems = {number: spaces[number].filesystem for number in shape.data_disks}
    peers = Counter(filesystems.values())
    free = {number: spaces[number].free_bytes for number in filesystems}
    if full := [plan.disks[number] for number, size in free.items() if size < 2 * shard]:
        raise InputError(f"{full[0]} needs {show_bytes(2 * shard)} free; move a file off it")
    # The journal and the ballast will take their share.
    room = {n: size // peers[filesystems[n]] - 9 * shard // 4 for n, size in free.items()}
    numbers, profile = list(map(plan.disks.index, branches)), plan.settings.power.profile
    ground = Ground(shape, numbers, room, filesystems, shard, load_profile(profile))
    holdings = _look_over(folder, branches, plan.settings)
    return _prospect(folder, dict(enumerate(plan.disks)), free, ground, holdings, plan.settings)


async def plan_rest(pool: Pool, branches: Sequence[Path], spares: Sequence[Path]) -> Prospect:
    """For a pool that exists. If it is writable, what an earlier run left half done goes first."""
    _check_not_served(branches)
    core, space = pool.core, pool.core.store.space
    gates = {number: core.array.gates[number] for number in core.shape.data_disks}
    numbers = {gate.path: number for number, gate in gates.items()}
    if strangers := [path for path in (*branches, *spares) if path not in numbers]:
        raise InputError(
            f"{core.folder} is a pool already, and {strangers[0]} is not one of its disks.\n"
            "Add it with gearfs disk add, and run this again"
        )
    if len(set(branches)) < len(branches):
        raise InputError("a branch is named twice")
    if core.config.leaving or not core.is_whole:
        raise GearfsError("a disk of the pool is out or leaving; gearfs status says what to do")
    if core.writable:
        await pool.jobs.run_once("sweep")
        await pool.jobs.work.free_space()
        # XFS and btrfs free room a little later.
        await trio.sleep(_FREEING_SECONDS)
        await pool.watch.look_now(core.settings.gate.io_timeout)
    holdings = _look_over(core.folder, branches, core.settings)
    for item in holdings.items:
        item.is_in_pool = any(find(pool.files, name) for name in item.names)
        pool.files.inodes.trim()
    room = space.room()
    ground = Ground(
        core.shape,
        [numbers[branch] for branch in branches],
        {number: room[number] for number in gates},
        {number: gate.space.filesystem for number, gate in gates.items()},
        space.shard_bytes,
        core.equipment.profile,
    )
    paths = {number: gate.path for number, gate in gates.items()}
    free = {number: gate.space.free_bytes for number, gate in gates.items()}
    return _prospect(core.folder, paths, free, ground, holdings, core.settings)


async def carry_out(
    pool: Pool,
    prospect: Prospect,
    tell: Callable[[Remark], None],
    report: Callable[[int, int], None],
) -> Moved:
    """`tell` hears of each file that turns out to stay, and `report` of the bytes done."""
    holdings, done, told = prospect.holdings, 0, {remark.path for remark in prospect.holdings.left}
    passes = sum(item.data_bytes * (2 - item.is_in_pool) for item in holdings.items)

    def advance(size: int) -> None:
        nonlocal done
        done += size
        report(min(done, passes) // 2, passes // 2)

    def leave(remark: Remark) -> None:
        if remark.path not in told:
            told.add(remark.path)
            tell(remark)

    core, numbers = pool.core, prospect.ground.branch_disks
    core.config.adopting |= set(numbers)
    core.save_config()
    moved = await Mover(pool, holdings, numbers, leave, advance).run(prospect.schedule.batches)
    core.config.adopting -= set(numbers)
    core.save_config()
    rest = _look_over(core.folder, [prospect.paths[number] for number in numbers], core.settings)
    late = (rest.path(source) for item in rest.items for source in item.sources)
    for remark in *rest.left, *(Remark(path, "it came after the plan was made") for path in late):
        leave(remark)
    moved.left = len(told)
    return moved
