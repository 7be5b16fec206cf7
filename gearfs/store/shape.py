"""Which disk plays which role, and so what each gear is. Pure: the simulator uses it too."""

import dataclasses
import functools
from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from gearfs.coding.code import MAX_SLOTS, slots_of
from gearfs.coding.layout import Layout, Recipe, compile_layout
from gearfs.errors import InputError

MAX_DISKS = 4 * MAX_SLOTS


class Home(NamedTuple):
    """A layout with a disk in each slot."""

    layout: Layout
    disks: tuple[int, ...]

    def numbers(self, slots: int) -> frozenset[int]:
        return frozenset(self.disks[slot] for slot in slots_of(slots))


def striped_home(disks: tuple[int, ...], parity: int, chunk_bytes: int) -> Home:
    recipe = Recipe(name="striped", pattern="striped", parity=parity, chunk=chunk_bytes)
    return Home(compile_layout(recipe, len(disks)), disks)


@dataclass(frozen=True)
class Shape:
    recipe: Recipe
    widths: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    """Disk numbers in slot order. Each group is one instance of the layout."""
    hot: tuple[int, ...] = ()
    """Disks, usually SSDs, that hold the hot data in place of the first group."""
    buffers: tuple[int, ...] = ()
    hot_groups: int = 1
    """How many groups the hot data needs for its load."""

    @functools.cached_property
    def layout(self) -> Layout:
        return compile_layout(self.recipe, len(self.groups[0]), self.widths)

    @functools.cached_property
    def tolerance(self) -> int:
        return self.layout.tolerance

    @functools.cached_property
    def data_disks(self) -> tuple[int, ...]:
        return tuple(number for group in self.groups for number in group)

    @property
    def members(self) -> tuple[int, ...]:
        return self.data_disks + self.hot + self.buffers

    def group_of(self, disk: int) -> tuple[int, ...]:
        return next(group for group in self.groups if disk in group)

    @property
    def is_skewed(self) -> bool:
        """Whether hot data takes more room than the dense code would."""
        return self.recipe.dense and self.layout.gear_capacity(1) < self.layout.capacity

    @property
    def is_tiered(self) -> bool:
        """Whether data must leave its home for the pool to fill."""
        return bool(self.hot) or len(self.groups) > 1 or self.is_skewed

    @property
    def top_gear(self) -> int:
        return 1 if self.hot else self.layout.top_gear + len(self.groups) - 1

    @property
    def homes(self) -> int:
        return 1 if self.hot else self.hot_groups

    def check(self) -> None:
        """Raises InputError if the hot disks are too few to keep the tolerance."""
        if len(self.hot) in range(1, self.tolerance + 1):
            raise InputError(
                f"{self.recipe.name} needs {self.tolerance + 1} or more hot disks to keep its "
                "tolerance, or none"
            )

    def group_home(self, index: int, healthy: Set[int]) -> Home | None:
        """A group's layout. With disks gone it narrows, keeping what tolerance it can."""
        disks = tuple(number for number in self.groups[index] if number in healthy)
        if len(disks) == self.layout.disks:
            return Home(self.layout, disks)
        if not disks:
            return None
        if self.recipe.pattern != "skewed" or len(disks) <= self.tolerance:
            return striped_home(disks, min(self.tolerance, len(disks) - 1), self.recipe.chunk)
        widths = sorted({min(width, len(disks)) for width in self.layout.widths})
        recipe = dataclasses.replace(self.recipe, disks=0)
        return Home(compile_layout(recipe, len(disks), widths), disks)

    def home(self, index: int, healthy: Set[int]) -> Home | None:
        """Where hot data belongs. None if that cannot keep the tolerance and other disks can."""
        if self.hot:
            disks = tuple(number for number in self.hot if number in healthy)
            enough = len(disks) > self.tolerance
            return striped_home(disks, self.tolerance, self.recipe.chunk) if enough else None
        home = self.group_home(index, healthy)
        weakened = home is not None and home.layout.tolerance < self.tolerance
        return None if weakened and len(self.groups) > 1 else home

    def gears(self, healthy: Set[int], turn: int = 0) -> list[frozenset[int]]:
        """The data disks that spin in each gear, from park up. `turn` picks a write group."""
        usable = frozenset(self.data_disks) & frozenset(healthy)
        if self.hot:
            return [frozenset(), usable]
        gears = [frozenset[int]()]
        homes = [self.group_home(index, healthy) for index in range(self.hot_groups)]
        for gear in range(1, self.layout.top_gear + 1):
            spinning = (
                home.numbers(home.layout.gear_slots(min(gear, home.layout.top_gear), turn))
                for home in homes
                if home
            )
            gears.append(frozenset[int]().union(*spinning))
        for group in self.groups[1:]:
            gears.append(gears[-1] | (usable & frozenset(group)))
        return gears


def in_groups(disks: Sequence[int], size: int) -> tuple[tuple[int, ...], ...]:
    if not disks or len(disks) % size:
        raise InputError(f"{len(disks)} disks cannot be split into groups of {size}")
    return tuple(tuple(disks[first : first + size]) for first in range(0, len(disks), size))


def new_shape(
    recipe: Recipe, widths: Sequence[int], disks: int, group_size: int, hot: int, buffers: int
) -> Shape:
    """Numbers the data disks from 0, then the hot disks, then the buffers."""
    if disks + hot + buffers > MAX_DISKS:
        raise InputError(f"a pool has at most {MAX_DISKS} disks")
    groups, extra = in_groups(range(disks), group_size), range(disks, disks + hot + buffers)
    widths = compile_layout(recipe, group_size, widths).widths
    shape = Shape(recipe, widths, groups, tuple(extra[:hot]), tuple(extra[hot:]))
    shape.check()
    return shape
