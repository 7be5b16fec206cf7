"""Makes a new pool."""

import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gearfs.coding.layout import Recipe
from gearfs.disks.label import Label, erase, write_label
from gearfs.disks.media import HOME
from gearfs.errors import InputError, describe
from gearfs.home.folder import POOL_FILE, UNFINISHED_FILE, locked, replace_private, write_pool_file
from gearfs.home.settings import Settings
from gearfs.members.candidates import check_apart, check_spare
from gearfs.members.config import Config, Member
from gearfs.members.sighting import Hardware, Scout, Sighting
from gearfs.members.verdict import Verdict
from gearfs.meta import keys
from gearfs.meta.database import FILE_NAME, Database, Tip
from gearfs.pool.caching.caching import check_cache_place
from gearfs.pool.core import Core
from gearfs.pool.jobs.housekeeping import keep_ballast
from gearfs.pool.opening import open_core
from gearfs.pool.pool import check_settings
from gearfs.store.shape import Shape, new_shape
from gearfs.text.documents import sync_folder
from gearfs.text.paths import require_empty

_MADE_FILES = FILE_NAME, FILE_NAME + "-lock", POOL_FILE, POOL_FILE + ".new", UNFINISHED_FILE


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    disks: Sequence[Path]
    settings: Settings
    widths: Sequence[int] = ()
    group_size: int = 0
    hot: Sequence[Path] = ()
    buffers: Sequence[Path] = ()

    @property
    def paths(self) -> list[Path]:
        return [*self.disks, *self.hot, *self.buffers]

    def shape(self) -> Shape:
        count, extra = len(self.disks), (len(self.hot), len(self.buffers))
        return new_shape(self.recipe, self.widths, count, self.group_size or count, *extra)


class Created(NamedTuple):
    shape: Shape
    disk_bytes: float
    """What one data disk adds to the capacity, on average."""
    warnings: list[str]


def _warnings(core: Core) -> list[str]:
    gates, warnings = core.array.gates.values(), []
    filesystems = Counter(gate.space.filesystem for gate in gates)
    if sharing := [gate for gate in gates if filesystems[gate.space.filesystem] > 1]:
        count = len(sharing)
        warnings.append(
            f"{count} disks share a filesystem with another, so they would fail together"
        )
    if refused := [g for g in gates if g.driver.refusal and g.number in core.shape.data_disks]:
        example = f"{refused[-1].path}: {refused[-1].driver.refusal}"
        warnings.append(f"{len(refused)} disks will never be stopped; {example}")
    return warnings


def _undo(folder: Path, paths: Sequence[Path], hardware: Hardware) -> None:
    """A half-made pool would stand in the way of the next try."""
    for path in paths:
        with suppress(OSError), closing(hardware.media(path)) as media:
            media.open()
            erase(media)
            (path / HOME).rmdir()
    for name in _MADE_FILES:
        (folder / name).unlink(missing_ok=True)


def _unfinished_id(folder: Path) -> bytes | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        return (folder / UNFINISHED_FILE).read_bytes()
    return None


def _check_folder(folder: Path) -> None:
    leftovers = _MADE_FILES if _unfinished_id(folder) else ()
    if not leftovers and ((folder / POOL_FILE).exists() or (folder / FILE_NAME).exists()):
        raise InputError(f"{folder} already holds a pool")
    require_empty(folder, "lock", UNFINISHED_FILE + ".new", *leftovers)


def _is_leftover(sighting: Sighting, folder: Path) -> bool:
    """Whether a creation of this very pool, which was cut short, labelled the disk."""
    pool_id = sighting.evidence.pool
    return bool(pool_id) and pool_id == _unfinished_id(folder) and not sighting.evidence.has_shards


async def check_plan(folder: Path, plan: Plan, hardware: Hardware) -> list[Sighting]:
    """Raises InputError unless the pool can be made. It changes nothing."""
    check_settings(plan.settings, plan.shape(), folder, hardware)
    check_apart(folder, plan.paths)
    check_cache_place(plan.settings, plan.paths)
    _check_folder(folder)
    scout = Scout(hardware, plan.settings.gate.io_timeout)
    sightings = await scout.look(plan.paths, None)
    await scout.release(sightings)
    for sighting in (each for each in sightings if not _is_leftover(each, folder)):
        evidence = sighting.evidence
        owned = Verdict.FOREIGN if evidence.pool else Verdict.ABSENT
        check_spare(sighting, Verdict.UNREADABLE if evidence.error else owned)
    return sightings


def _label_new(hardware: Hardware, path: Path, label: Label) -> None:
    try:
        with closing(hardware.media(path)) as media:
            media.open(create=True)
            write_label(media, label)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {describe(error)}") from None


async def create_pool(folder: Path, plan: Plan, hardware: Hardware = Hardware()) -> Created:  # noqa: B008
    shape, paths = plan.shape(), plan.paths
    sightings = await check_plan(folder, plan, hardware)
    now = time.time()
    members = {n: Member(bytes(path), scrubbed_at=now) for n, path in enumerate(paths)}
    config = Config(os.urandom(16), {}, (), (), members=members, next_disk=len(paths), closed=True)
    config.take_shape(shape)
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    with locked(folder):
        _check_folder(folder)
        _undo(folder, [each.path for each in sightings if _is_leftover(each, folder)], hardware)
        try:
            replace_private(folder / UNFINISHED_FILE, config.pool_id)
            created = await _make(folder, plan, config, hardware)
            (folder / UNFINISHED_FILE).unlink()
            sync_folder(folder)
            sync_folder(folder.parent)
            return created
        except BaseException:
            _undo(folder, paths, hardware)
            raise


async def _make(folder: Path, plan: Plan, config: Config, hardware: Hardware) -> Created:
    for number, path in enumerate(plan.paths):
        _label_new(hardware, path, Label(config.pool_id, number, 0))
    with closing(Database(folder, create=True)) as database:
        database.apply({keys.CONFIG: config.pack()}, Tip(0, 0, 0))
    write_pool_file(folder, plan.paths, plan.settings.given)
    async with open_core(folder, hardware, {}, writable=True) as core:
        core.files.tree.make_root(os.geteuid(), os.getegid())
        core.config.closed = True
        core.save_config()
        await core.committer.checkpoint()
        await keep_ballast(core)
        in_disks = core.shape.layout.capacity * len(core.shape.groups)
        return Created(core.shape, core.store.space.available_bytes() / in_disks, _warnings(core))
