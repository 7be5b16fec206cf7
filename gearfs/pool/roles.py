"""Changes which disks a pool has, and their roles. The reshaping job then moves the data.

The caller holds the roster's lock.
"""

import dataclasses
import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from gearfs.coding.layout import Recipe, compile_layout
from gearfs.disks.gate import DiskError, Gate
from gearfs.errors import GearfsError, InputError
from gearfs.members.candidates import check_apart, check_spare
from gearfs.members.sighting import Sighting
from gearfs.pool.core import Core
from gearfs.store.shape import MAX_DISKS, Shape, in_groups
from gearfs.text.units import show_bytes

log = logging.getLogger(__name__)


def gate_at(core: Core, path: Path) -> Gate:
    """The member at a path. If several have been there, the one that most needs attention."""
    gates = [gate for gate in core.array.gates.values() if gate.path == path]
    if not gates:
        raise InputError(f"{path} is not a disk of this pool; gearfs status lists them")
    return max(
        gates, key=lambda g: (g.number not in core.config.leaving, not g.in_service, g.number)
    )


def _renumbered(shape: Shape, numbers: Mapping[int, int]) -> Shape:
    def swap(disks: Sequence[int]) -> tuple[int, ...]:
        return tuple(numbers.get(number, number) for number in disks)

    groups = tuple(map(swap, shape.groups))
    return dataclasses.replace(
        shape, groups=groups, hot=swap(shape.hot), buffers=swap(shape.buffers)
    )


def exchange_roles(core: Core, first: int, second: int) -> None:
    if first == second or not {first, second} <= set(core.shape.data_disks):
        raise InputError("roles can be exchanged only between two different data disks")
    if not core.is_whole:
        raise GearfsError("roles cannot be exchanged while a disk is out; replace it first")
    core.reshape(_renumbered(core.shape, {first: second, second: first}))
    paths = core.array.gates[first].path, core.array.gates[second].path
    log.info("%s and %s exchange roles", *paths)


@asynccontextmanager
async def _looking_at(core: Core, paths: Sequence[Path]) -> AsyncIterator[list[Sighting]]:
    in_service = [gate.path for gate in core.array.gates.values() if gate.in_service]
    if taken := [path for path in paths if path in in_service]:
        raise InputError(f"{taken[0]} is already a disk of this pool, and is in service")
    check_apart(core.folder, [*in_service, *paths])
    sightings = await core.roster.look(paths)
    try:
        yield sightings
    finally:
        await core.roster.release_unused(sightings)


@asynccontextmanager
async def _listed(core: Core, path: Path) -> AsyncIterator[None]:
    """pool.toml learns of a path first, so that any commit which names its disk finds it."""
    equipment, before = core.equipment, core.equipment.paths
    equipment.paths = [*dict.fromkeys([*before, path])]
    try:
        await core.save_pool_file()
        yield
    except (GearfsError, OSError):
        equipment.paths = before
        with suppress(OSError):
            await core.save_pool_file()
        raise


def _check_spares(core: Core, sightings: Sequence[Sighting]) -> None:
    if len(core.config.members) + len(sightings) > MAX_DISKS or core.config.next_disk > 0xFF00:
        raise InputError(f"a pool has at most {MAX_DISKS} disks")
    for sighting in sightings:
        check_spare(sighting, core.roster.judge(sighting))


async def _enlist(core: Core, sighting: Sighting) -> int:
    async with _listed(core, sighting.path):
        return await core.roster.enlist(sighting)


async def _trust(core: Core, sighting: Sighting, force: bool) -> Gate:
    number = core.roster.claim(sighting, force)
    async with _listed(core, sighting.path):
        try:
            gate = await core.roster.admit(sighting, number)
        except DiskError as error:
            raise GearfsError(f"{sighting.path} cannot be used: {error}") from None
    return gate


async def trust_disks(core: Core, paths: Sequence[Path], force: bool) -> list[Gate]:
    """Puts disks back in service against their verdict. One that is in service is left so."""
    in_service = {gate.path for gate in core.array.gates.values() if gate.in_service}
    async with _looking_at(core, [path for path in paths if path not in in_service]) as sightings:
        for sighting in sightings:
            core.roster.claim(sighting, force)
        return [await _trust(core, sighting, force) for sighting in sightings]


async def _take_shape(core: Core, shape: Shape) -> None:
    core.reshape(shape)
    for gate in core.array.gates.values():
        core.equipment.equip(gate, core.config)
    await core.committer.commit()


def _check_is_large_enough(core: Core, old: Gate, sighting: Sighting) -> None:
    """A smaller disk will do if the data fits the pool that it makes."""
    space, totals = core.store.space, core.store.table.totals
    assert sighting.space
    # What a disk that left the pool still holds is given up once its room is needed.
    size = sighting.space.total_bytes if sighting.evidence.has_shards else sighting.space.free_bytes
    room = size - space.journal_reserve.get(old.number, 0)
    if room >= totals.disks[old.number].stored_bytes + totals.disks[old.number].dirty_bytes:
        return
    live = core.files.used_bytes()
    if live > (capacity := space.capacity_with(old.number, room)):
        raise GearfsError(
            f"{sighting.path} is too small: the pool holds {show_bytes(live)}, and would take only "
            f"{show_bytes(capacity)}.\nUse a larger disk, or delete some files first"
        )


async def replace_disk(core: Core, old_path: Path, new_path: Path) -> Gate | None:
    """If the new disk turns out to be the old one, it is trusted again, and returned."""
    resumed = (
        (core.array.gates[old].path, core.array.gates[new].path)
        for old, new in core.config.leaving.items()
        if new is not None and core.array.gates[new].in_service
    )
    if (old_path, new_path) in resumed:
        return None
    old = gate_at(core, old_path)
    if old.number in core.config.leaving:
        raise InputError(f"{old_path} is already leaving the pool")
    async with _looking_at(core, [new_path]) as (sighting,):
        if core.roster.identify(sighting) == old.number and not old.in_service:
            return await _trust(core, sighting, force=False)
        _check_spares(core, [sighting])
        _check_is_large_enough(core, old, sighting)
        new = await _enlist(core, sighting)
    # If the old disk was itself taking over from another, the new one now does that too.
    leaving = {n: new if heir == old.number else heir for n, heir in core.config.leaving.items()}
    core.config.leaving = leaving | {old.number: new}
    await _take_shape(core, _renumbered(core.shape, {old.number: new}))
    return None


def _regrouped(shape: Shape, disks: Sequence[int], widths: Sequence[int]) -> Shape:
    """The shape with other data disks. One group changes size; several keep theirs."""
    size = len(disks) if len(shape.groups) == 1 else shape.layout.disks
    if not disks or len(disks) % size:
        raise InputError(f"this pool's disks come and go in groups of {size or 1}")
    if not widths and shape.recipe.pattern == "skewed":
        widths = sorted({min(width, size) for width in shape.widths[:-1]} | {size})
    recipe = dataclasses.replace(shape.recipe, disks=0, gears=())
    layout = compile_layout(recipe, size, widths)
    groups = in_groups(disks, size)
    hot_groups = min(shape.hot_groups, len(groups))
    return Shape(recipe, layout.widths, groups, shape.hot, shape.buffers, hot_groups)


def _check_fits(core: Core, shape: Shape) -> None:
    core.settings.gears.check_against(shape.top_gear)
    shape.check()
    capacity, live = core.store.space.capacity_of(shape), core.files.used_bytes()
    if live > capacity:
        raise GearfsError(
            f"the pool holds {show_bytes(live)}, and would take only {show_bytes(capacity)}"
        )


def _codes(shape: Shape) -> frozenset[int]:
    home = shape.home(0, set(shape.members))
    return frozenset((*shape.layout.code_ids, *(home.layout.code_ids if home else ())))


async def add_disks(core: Core, paths: Sequence[Path], role: str, widths: Sequence[int]) -> None:
    def with_disks(numbers: tuple[int, ...]) -> Shape:
        shape = core.shape
        if role == "buffer":
            return dataclasses.replace(shape, buffers=shape.buffers + numbers)
        if role == "hot":
            return dataclasses.replace(shape, hot=shape.hot + numbers)
        return _regrouped(shape, shape.data_disks + numbers, widths)

    first = core.config.next_disk
    planned = with_disks(tuple(range(first, first + len(paths))))
    core.settings.gears.check_against(planned.top_gear)
    planned.check()
    async with _looking_at(core, paths) as sightings:
        _check_spares(core, sightings)
        numbers = tuple([await _enlist(core, sighting) for sighting in sightings])
    core.config.former_codes |= _codes(core.shape) - _codes(planned)
    await _take_shape(core, with_disks(numbers))


async def remove_disks(core: Core, paths: Sequence[Path], widths: Sequence[int]) -> None:
    numbers = {gate_at(core, path).number for path in paths} - core.config.leaving.keys()
    shape = core.shape
    if left := [number for number in shape.data_disks if number not in numbers]:
        shape = _regrouped(shape, left, widths) if len(left) < len(shape.data_disks) else shape
    else:
        raise InputError("a pool needs at least one data disk")
    hot, buffers = (
        tuple(n for n in disks if n not in numbers) for disks in (shape.hot, shape.buffers)
    )
    shape = dataclasses.replace(shape, hot=hot, buffers=buffers)
    _check_fits(core, shape)
    leaving = {n: None if heir in numbers else heir for n, heir in core.config.leaving.items()}
    core.config.leaving = leaving | dict.fromkeys(numbers)
    await _take_shape(core, shape)


async def relayout(core: Core, recipe: Recipe, widths: Sequence[int], group_size: int) -> None:
    old = core.shape
    disks, size = old.data_disks, group_size or old.layout.disks
    if not core.is_whole:
        raise GearfsError(
            "the layout cannot change while a disk is out; replace or remove it first"
        )
    groups = in_groups(disks, size)
    alike = (recipe.pattern, recipe.parity) == (old.recipe.pattern, old.recipe.parity)
    if not widths and alike and size == old.layout.disks:
        widths = recipe.gears or old.widths
    shape = Shape(recipe, compile_layout(recipe, size, widths).widths, groups, old.hot, old.buffers)
    _check_fits(core, shape)
    core.config.former_codes = frozenset()
    await _take_shape(core, shape)
