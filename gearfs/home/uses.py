"""The settings that suit each use of a pool."""

import shutil
from pathlib import Path

from gearfs.coding.layout import Recipe
from gearfs.text.fields import BYTES
from gearfs.text.units import GIB, MIB

USES = "home", "web"

_MOST_CACHE_BYTES = 64 * GIB


def _cache_bytes(place: Path | None) -> int:
    """Half of what is free there, up to a size that holds a film of the largest kind."""
    if place is None:
        return _MOST_CACHE_BYTES
    existing = next(path for path in (place, *place.parents) if path.exists())
    half = shutil.disk_usage(existing).free // 2
    unit = GIB if half >= GIB else MIB
    return min(half // unit * unit, _MOST_CACHE_BYTES)


def settings_for(use: str, cache_place: Path | None) -> dict[str, tuple[str, str]]:
    """Each key's value, and what that does. `web` gives the same keys their defaults."""
    if use == "web":
        return {
            "park": ("off", "first gear never stops, so no request for hot data waits"),
            "park_idle": ("20min", "it applies only with park=on"),
            "linger": ("1min", "a disk that was woken for cold data soon stops again"),
            "max_gear": ("0", "the load may call for any gear"),
            "sync": ("full", "a gear is brought up to date before it serves"),
            "cache_bytes": ("0", "there is no read cache"),
        }
    return {
        "park": ("on", "every disk may stop, and a request wakes only those that it needs"),
        "park_idle": ("10min", "first gear stops this long after a busy spell"),
        "linger": ("5min", "a disk that was woken stays up for the next photo or song"),
        "max_gear": ("1", "a large copy wakes no further disks"),
        "sync": ("on-demand", "no copies are written for gears that are not used"),
        "cache_bytes": (
            BYTES.spell(_cache_bytes(cache_place)),
            "a film plays from the cache while its disk sleeps",
        ),
    }


def home_gears(recipe: Recipe, disks: int) -> tuple[int, ...]:
    """The narrowest first gear lets a write wake only one disk more than the tolerance."""
    is_open = recipe.pattern == "skewed" and not recipe.gears
    return (recipe.parity + 1, disks) if is_open and recipe.parity + 1 < disks else ()
