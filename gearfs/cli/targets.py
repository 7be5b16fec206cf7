"""Runs a command on a TARGET: in its daemon if it is mounted, and here if it is not."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click

from gearfs.errors import GearfsError, InputError
from gearfs.mount.channel import Channel, connect
from gearfs.pool.mountinfo import find_mount, resolve


class _UntouchedPath(click.Path):
    """click would stat the path, and so hang on a mount whose daemon does not answer."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(value)


PATH = _UntouchedPath()


def pool_folder(target: Path) -> Path:
    path = resolve(target)
    mount = find_mount(point=path)
    return mount.folder if mount else path


@contextmanager
def progress(title: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function that takes the bytes done and the bytes in all. It draws on a terminal."""
    if not title or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    columns = *Progress.get_default_columns(), DownloadColumn(binary_units=True)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


def _run_here(folder: Path, name: str, arguments: dict[str, Any], report: Any) -> Any:
    # These take most of a second to import, which a command for a daemon need not wait for.
    import trio

    from gearfs.pool.commands import COMMANDS, run_command
    from gearfs.pool.pool import open_pool

    async def run() -> Any:
        _, writes, exclusive = COMMANDS[name]
        async with open_pool(folder, writable=writes, exclusive=exclusive) as pool:
            return await run_command(pool, name, arguments, report)

    return trio.run(run)


def connect_as_owner(folder: Path) -> Channel | None:
    try:
        return connect(folder)
    except PermissionError:
        raise NotOwnerError(folder) from None


def call(target: Path, name: str, *, title: str = "", **arguments: Any) -> Any:
    folder = pool_folder(target)
    channel = connect_as_owner(folder)
    with progress(title) as report:
        if channel is None:
            return _run_here(folder, name, arguments, report)
        with closing(channel):
            channel.send(name, arguments)
            return channel.result(report)


class NotOwnerError(GearfsError):
    def __init__(self, folder: Path) -> None:
        super().__init__(f"only root and the owner of {folder} may do that")


def parse_assignments(pairs: tuple[str, ...]) -> dict[str, str]:
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"{bad[0]!r} is not KEY=VALUE; gearfs set TARGET lists the keys")
    values = dict(pair.split("=", 1) for pair in pairs)
    for key, value in values.items():
        # The daemon has no working directory.
        if key.lower().endswith("profile") and Path(value).is_file():
            values[key] = str(resolve(value))
    return values


def say(text: str, *, err: bool = False) -> None:
    click.echo(text.encode(errors="backslashreplace").decode(), err=err)
