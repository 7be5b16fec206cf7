"""The pool that a simulation models."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gearfs.coding.layout import Recipe
from gearfs.disks.profile import Profile, load_profile
from gearfs.errors import InputError
from gearfs.home.settings import Settings, parse_settings
from gearfs.pool.jobs.tiering import DEMOTE_BELOW, DEMOTE_UP_TO
from gearfs.store.shape import Home, Shape, new_shape
from gearfs.store.space import dense_capacity, home_capacity, margin_of
from gearfs.text.units import GIB, MIB

BULK_BYTES = {"web": MIB, "home": 4 * GIB}
_FREE_MARGINS = (DEMOTE_BELOW + DEMOTE_UP_TO) / 2


@dataclass(frozen=True, kw_only=True)
class Scenario:
    shape: Shape
    settings: Settings = field(default_factory=lambda: parse_settings({}))
    cache_bytes: int = 0
    fill: float = 0.0
    """The share of the pool's capacity that holds data."""
    disk_sizes: Sequence[int] = (8 * 10**12,)
    """One for all the hard disks, or one for each."""
    flash_bytes: int = 10**12
    bulk_bytes: int = BULK_BYTES["web"]
    """The size of the files that hold most of the data."""

    def __post_init__(self) -> None:
        self.settings.gears.check_against(self.shape.top_gear)
        if len(self.disk_sizes) not in (1, count := len(self.shape.data_disks)):
            raise InputError(f"--disk-size needs one size, or {count}: one for each disk")

    @functools.cached_property
    def sizes(self) -> dict[int, int]:
        return dict(zip(self.shape.data_disks, itertools.cycle(self.disk_sizes)))

    @property
    def disk_bytes(self) -> int:
        return sum(self.disk_sizes) // len(self.disk_sizes)

    @property
    def home_sleeps(self) -> bool:
        return self.settings.gears.park and not self.shape.hot

    @functools.cached_property
    def profile(self) -> Profile:
        return load_profile(self.settings.power.profile)

    @functools.cached_property
    def flash_profile(self) -> Profile:
        return load_profile(self.settings.pool.flash_profile)

    @functools.cached_property
    def gears(self) -> list[frozenset[int]]:
        return self.shape.gears(frozenset(self.shape.members))

    @property
    def lowest_gear(self) -> int:
        return 0 if self.settings.gears.park else 1

    @functools.cached_property
    def scrubbed_profile(self) -> Profile:
        """The hard disks' profile, with the energy of scrubs spread evenly over their interval."""
        profile, limits = self.profile, self.settings.pool
        seconds = (
            self.fill * self.disk_bytes / profile.bytes_per_second * bool(limits.scrub_interval)
        )
        spinning, stopped = (
            min(seconds / interval, 1.0) if interval else 0.0
            for interval in (limits.scrub_interval, limits.scrub_deadline)
        )
        added = spinning * (profile.active_watts - profile.idle_watts)
        standby = profile.standby_watts + stopped * (profile.active_watts - profile.standby_watts)
        return replace(
            profile,
            active_watts=profile.active_watts + added,
            idle_watts=profile.idle_watts + added,
            standby_watts=min(standby, profile.idle_watts + added),
        )

    def profile_of(self, disk: int) -> Profile:
        return self.scrubbed_profile if disk in self.gears[-1] else self.flash_profile

    @property
    def kept_spinning(self) -> frozenset[int]:
        return self.gears[self.lowest_gear] | set(self.shape.hot)

    @property
    def ceiling(self) -> float:
        """The saving of an idle pool that never leaves its lowest gear."""
        spinning = self.kept_spinning
        idle = resting = 0.0
        for disk in self.shape.members:
            profile = self.profile_of(disk)
            idle += profile.idle_watts
            resting += profile.idle_watts if disk in spinning else profile.standby_watts
        return 1 - resting / idle

    def _geared_bytes(self, group: int) -> float:
        return home_capacity(Home(self.shape.layout, self.shape.groups[group]), self.sizes)

    def _dense_bytes(self, group: int) -> float:
        shape = self.shape
        sizes = (self.sizes[disk] for disk in shape.groups[group])
        return (
            dense_capacity(sizes, shape.tolerance)
            if shape.recipe.dense
            else self._geared_bytes(group)
        )

    @functools.cached_property
    def capacity_bytes(self) -> float:
        return sum(map(self._dense_bytes, range(len(self.shape.groups))))

    @property
    def data_bytes(self) -> float:
        return self.fill * self.capacity_bytes

    @property
    def _margin(self) -> float:
        """The share of a disk at home that one of the daemon's margins takes."""
        size = self.flash_bytes if self.shape.hot else self.sizes[self.shape.data_disks[0]]
        return margin_of(size) / size

    @functools.cached_property
    def _home_bytes(self) -> float:
        shape = self.shape
        if shape.hot:
            return (len(shape.hot) - shape.tolerance) * self.flash_bytes
        return sum(map(self._geared_bytes, range(shape.hot_groups)))

    @functools.cached_property
    def demoted_bytes(self) -> float:
        """How much goes cold at a time, to make room for as much new hot data."""
        least = (DEMOTE_UP_TO - DEMOTE_BELOW) * self._margin * self._home_bytes
        return max(least, self.hot_bytes / 2 * self.home_sleeps)

    @functools.cached_property
    def hot_bytes(self) -> float:
        """How much data the first gear can hold, beside the cold data that shares its disks."""
        shape, geared, usable = self.shape, self._home_bytes, 1 - _FREE_MARGINS * self._margin
        if shape.hot:
            return geared * usable
        dense = sum(map(self._dense_bytes, range(shape.hot_groups)))
        if geared >= dense:
            return dense
        # Each byte moved from the dense code into the geared one takes this much more room.
        extra = dense / geared - 1
        return min(geared * usable, max(usable - self.fill, 0) * self.capacity_bytes / extra)

    @functools.cached_property
    def hot_share(self) -> float:
        """Where home has overflowed, this is the mean between one demotion and the next."""
        if self.data_bytes <= self.hot_bytes:
            return 1.0
        return self.hot_bytes * (0.75 if self.home_sleeps else 1) / self.data_bytes

    def describe(self) -> str:
        shape = self.shape
        parts = [f"{shape.recipe.name} {','.join(map(str, shape.layout.widths))}"]
        if len(shape.groups) > 1:
            parts[0] += f" in {len(shape.groups)} groups"
        parts += [f"{len(shape.hot)} SSDs"] * bool(shape.hot)
        parts += [f"{len(shape.buffers)} buffers"] * bool(shape.buffers)
        return ", ".join([*parts, *["parking"] * self.settings.gears.park])


def shape_of(
    recipe: Recipe,
    widths: Sequence[int] = (),
    disks: int = 0,
    group_disks: int = 0,
    ssds: int = 0,
    buffers: int = 0,
) -> Shape:
    """Gears, where given, are those of one group. Counts that are left out follow from them."""
    group_disks = group_disks or (widths[-1] if widths and not disks else disks)
    group_disks = group_disks or recipe.usual_disks
    return new_shape(recipe, widths, disks or group_disks, group_disks, ssds, buffers)
