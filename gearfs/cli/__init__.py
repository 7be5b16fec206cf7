"""The commands and their output."""

import difflib
import gc
import importlib
import keyword
import os
import sys
from collections.abc import Sequence

import click

import gearfs
from gearfs.cli.output import say
from gearfs.errors import GearfsError, describe_with_path

__all__ = ["main"]

# Each command has a module of its own name, imported on use so that `status` starts quickly.
_TASKS = {
    "Set up": ("demo", "layouts", "create", "adopt", "import", "mount", "unmount", "boot"),
    "Watch and steer": ("status", "top", "metrics", "doctor", "shift", "sync", "set"),
    "Change and repair": ("disk", "relayout", "scrub", "fsck", "recover", "extract"),
    "Plan and measure": ("advise", "simulate", "capture", "populate", "replay", "report"),
}
_COMMANDS = tuple(name for names in _TASKS.values() for name in names)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_COMMANDS)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for task, names in _TASKS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(task):
                formatter.write_dl(
                    [(f"{each.name:{width}}", each.get_short_help_str(100)) for each in commands]
                )

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(
            f"gearfs.cli.{cmd_name}" + "_" * keyword.iskeyword(cmd_name)
        )
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        # click suggests only commands that are already loaded.
        nearest = difflib.get_close_matches(args[0].lower(), _COMMANDS, n=1)
        if nearest and args[0] not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"There is no command {args[0]!r}; the nearest is {nearest[0]!r}.")
        return super().resolve_command(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(gearfs.__version__, message="gearfs %(version)s")
def _gearfs() -> None:
    """Pool hard disks, and keep spinning only as many as the load needs.

    \b
    Examples:
      gearfs demo
      gearfs create /var/lib/tank /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5
      gearfs mount /var/lib/tank /srv/tank
      gearfs adopt /var/lib/films /mnt/disk1 /mnt/disk2 --spare /mnt/parity --for home
      gearfs top /srv/tank

    \b
    Tab completion (in zsh, use zsh_source):
      eval "$(_GEARFS_COMPLETE=bash_source gearfs)"
    """


def _complain(message: str) -> None:
    say(f"gearfs: {message}", err=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status: 0, 1 for failure, or 2 for bad input."""
    # gearfs needs no BLAS, but importing numpy would start a spinning thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        status = _gearfs.main(argv, "gearfs", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "gearfs"
        _complain(f"{error.format_message()}\nSee '{command} --help'.")
        return 2
    except GearfsError as error:
        _complain(str(error))
        return error.exit_status
    except click.Abort:
        _complain("interrupted")
        return 1
    except OSError as error:
        _complain(describe_with_path(error))
        return 1
    return status if isinstance(status, int) else 0


def run() -> None:
    # Imports leave no garbage, nor need an exit collect any: the search costs a quarter of a start.
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    sys.exit(status)
