"""Makes a new pool."""

import dataclasses
import itertools
import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gearfs.coding.code import MAX_SLOTS
from gearfs.coding.layout import Recipe, compile_layout
from gearfs.disks.label import Label, erase, read_label, write_label
from gearfs.disks.media import HOME
from gearfs.disks.profile import load_profile
from gearfs.errors import DamageError, InputError, describe
from gearfs.gears.governor import Governor
from gearfs.meta import keys
from gearfs.meta.database import FILE_NAME, Database, Tip
from gearfs.pool.config import Config, Member
from gearfs.pool.core import Core
from gearfs.pool.folder import POOL_FILE, locked, write_pool_file
from gearfs.pool.members import Hardware
from gearfs.pool.mountinfo import pool_mounts
from gearfs.pool.opening import open_core
from gearfs.pool.settings import Settings
from gearfs.store.shape import Shape
from gearfs.text.paths import require_empty

MAX_DISKS = 4 * MAX_SLOTS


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
        count, size = len(self.disks), self.group_size or len(self.disks)
        if len(self.paths) > MAX_DISKS:
            raise InputError(f"a pool has at most {MAX_DISKS} disks")
        if not count or count % size:
            raise InputError(f"{count} disks cannot be split into groups of {size}")
        layout = compile_layout(self.recipe, size, self.widths)
        if 0 < len(self.hot) <= layout.tolerance:
            raise InputError(
                f"{self.recipe.name} needs {layout.tolerance + 1} or more hot disks to keep its "
                "tolerance"
            )
        groups = tuple(tuple(range(first, first + size)) for first in range(0, count, size))
        hot = tuple(range(count, count + len(self.hot)))
        buffers = tuple(range(count + len(hot), len(self.paths)))
        return Shape(self.recipe, layout.widths, groups, hot, buffers)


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


def check_apart(folder: Path, paths: Sequence[Path]) -> None:
    for first, second in itertools.combinations(paths, 2):
        if first == second:
            raise InputError(f"{first} is named twice")
        if first.is_relative_to(second) or second.is_relative_to(first):
            raise InputError(f"{first} and {second} are one inside the other")
    for path in paths:
        if folder.is_relative_to(path / HOME) or path == folder:
            raise InputError(f"the pool directory cannot be the disk {path}; an SSD is best for it")
    for path, mount in itertools.product((folder, *paths), pool_mounts()):
        if path.is_relative_to(mount.point) and mount.folder == folder:
            raise InputError(f"{path} is inside the pool's own mount")


def check_blank(hardware: Hardware, path: Path) -> None:
    media = hardware.media(path)
    try:
        media.open()
    except (FileNotFoundError, NotADirectoryError):
        if not path.is_dir():
            raise InputError(f"{path} is not a directory; mount the disk there first") from None
        return
    try:
        if media.names("."):
            read_label(media)
            raise InputError(
                f"{path} already belongs to a pool. Use gearfs recover to get that pool back, "
                f"or delete {path / HOME} to destroy it"
            )
    except (OSError, DamageError):
        raise InputError(f"{path / HOME} is in the way; move or delete it") from None
    finally:
        media.close()


def label_new(hardware: Hardware, path: Path, label: Label) -> None:
    media = hardware.media(path)
    try:
        media.open(create=True)
        write_label(media, label)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {describe(error)}") from None
    finally:
        media.close()


def _undo(folder: Path, paths: Sequence[Path], hardware: Hardware) -> None:
    """A half-made pool would stand in the way of the next try."""
    for path in paths:
        with suppress(OSError), closing(hardware.media(path)) as media:
            media.open()
            erase(media)
            (path / HOME).rmdir()
    for name in FILE_NAME, FILE_NAME + "-lock", POOL_FILE, POOL_FILE + ".new":
        (folder / name).unlink(missing_ok=True)


def check_settings(settings: Settings, shape: Shape, folder: Path, hardware: Hardware) -> None:
    Governor.check_settings(settings.gears, shape.top_gear)
    load_profile(settings.pool.flash_profile)
    hardware.driver(folder, folder, settings.power, load_profile(settings.power.profile))


def _prepare_folder(folder: Path) -> None:
    if (folder / POOL_FILE).exists() or (folder / FILE_NAME).exists():
        raise InputError(f"{folder} already holds a pool")
    require_empty(folder, "lock")


async def create_pool(folder: Path, plan: Plan, hardware: Hardware = Hardware()) -> Created:  # noqa: B008
    shape, paths = plan.shape(), plan.paths
    check_settings(plan.settings, shape, folder, hardware)
    check_apart(folder, paths)
    _prepare_folder(folder)
    for path in paths:
        check_blank(hardware, path)
    now = time.time()
    members = {n: Member(bytes(path), scrubbed_at=now) for n, path in enumerate(paths)}
    config = Config(os.urandom(16), {}, (), (), members=members, next_disk=len(paths), closed=True)
    config.take_shape(shape)
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    with locked(folder):
        _prepare_folder(folder)
        try:
            return await _make(folder, plan, config, hardware)
        except BaseException:
            _undo(folder, paths, hardware)
            raise


async def _make(folder: Path, plan: Plan, config: Config, hardware: Hardware) -> Created:
    for number, path in enumerate(plan.paths):
        label_new(hardware, path, Label(config.pool_id, number, 0))
    with closing(Database(folder, create=True)) as database:
        database.apply({keys.CONFIG: config.pack()}, Tip(0, 0, 0))
    write_pool_file(folder, plan.paths, plan.settings.given)
    async with open_core(folder, hardware, {}, writable=True) as core:
        core.files.tree.make_root(os.geteuid(), os.getegid())
        core.config.closed = True
        core.save_config()
        await core.committer.checkpoint()
        in_disks = core.shape.layout.capacity * len(core.shape.groups)
        return Created(core.shape, core.store.space.available_bytes() / in_disks, _warnings(core))


def with_chunk(recipe: Recipe, chunk_bytes: int | None) -> Recipe:
    return dataclasses.replace(recipe, chunk=chunk_bytes) if chunk_bytes else recipe
