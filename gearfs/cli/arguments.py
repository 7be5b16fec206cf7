"""How the values on a command line are read."""

from pathlib import Path
from typing import Any

import click

from gearfs.errors import InputError
from gearfs.home.mountinfo import resolve
from gearfs.text.fields import Kind


class _UntouchedPath(click.Path):
    """click would stat the path, and so hang on a mount whose daemon does not answer."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(value)


PATH = _UntouchedPath()


def parse_assignments(pairs: tuple[str, ...]) -> dict[str, str]:
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"{bad[0]!r} is not KEY=VALUE; gearfs set TARGET lists the keys")
    values = dict(pair.split("=", 1) for pair in pairs)
    for key, value in values.items():
        # The daemon has no working directory.
        if key.lower().endswith("profile") and Path(value).is_file():
            values[key] = str(resolve(value))
        elif key.lower().replace("-", "_") == "cache_dir" and value.strip():
            values[key] = str(resolve(Path(value).expanduser()))
    return values


class Typed(click.ParamType[Any]):
    """An option that is read as the same value would be in a settings file."""

    def __init__(self, kind: Kind, name: str) -> None:
        self.name = name
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._kind.parse(value)
        except InputError as error:
            raise InputError(f"{param.opts[-1] if param else self.name}: {error}") from None
