"""The option `--for`, which several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gearfs.home.uses import USES, settings_for

if TYPE_CHECKING:
    from gearfs.home.settings import Settings


def use_option(meaning: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option("--for", "use", type=click.Choice(USES, case_sensitive=False), help=meaning)


def pick_for(use: str, own: "Settings", cache_place: Path) -> tuple[dict[str, str], list[str]]:
    """The settings for a use, but for the user's `own`, and the lines that say what they are."""
    found = settings_for(use, Path(own.pool.cache_dir or cache_place))
    picked = {key: each for key, each in found.items() if key not in own.given}
    lines = [f"  {f'{key}={value}':20}{meaning}" for key, (value, meaning) in picked.items()]
    return {key: value for key, (value, _) in picked.items()}, [f"\nPicked for {use}:", *lines]
