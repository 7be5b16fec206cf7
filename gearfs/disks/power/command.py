"""The `command` driver: the user's own programs, run without a shell."""

import difflib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gearfs.disks.power.driver import PowerError, PowerSettings
from gearfs.disks.power.hardware import any_spinning
from gearfs.disks.power.machine import IoCount, Machine
from gearfs.errors import InputError

_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)\}")
_PLACEHOLDERS = ("directory", "device")
_SPINS_BY_STATUS = {0: True, 2: False}
_TAIL_BYTES = 200


@dataclass(frozen=True)
class Commands:
    """Each command split into words, with its placeholders still in."""

    standby: tuple[str, ...]
    wake: tuple[str, ...]
    check: tuple[str, ...]
    timeout_seconds: float

    @property
    def name_a_device(self) -> bool:
        return _names_a_device(self.standby + self.wake + self.check)

    @property
    def missing_program(self) -> str | None:
        programs = (words[0] for words in (self.standby, self.wake, self.check) if words)
        return next((name for name in programs if not shutil.which(name)), None)


def _names_a_device(words: tuple[str, ...]) -> bool:
    return any(name.lower() == "device" for word in words for name in _PLACEHOLDER.findall(word))


def _split(key: str, text: str) -> tuple[str, ...]:
    try:
        words = tuple(shlex.split(text))
    except ValueError as error:
        raise InputError(f"{key}: {str(error).lower()}") from None
    for name in _PLACEHOLDER.findall(text):
        # Other braces may be the program's own, as in an awk script.
        near = difflib.get_close_matches(name.lower(), _PLACEHOLDERS, n=1, cutoff=0.5)
        if near and name.lower() not in _PLACEHOLDERS:
            raise InputError(f"{key}: unknown placeholder {{{name}}}; the nearest is {{{near[0]}}}")
    return words


def parse_commands(settings: PowerSettings) -> Commands:
    commands = Commands(
        _split("standby_command", settings.standby_command),
        _split("wake_command", settings.wake_command),
        _split("check_command", settings.check_command),
        settings.command_timeout,
    )
    if not commands.standby or not commands.wake:
        raise InputError(
            "power=command needs standby_command and wake_command, such as 'hdparm -y {device}'"
        )
    return commands


def _run(words: list[str], timeout_seconds: float) -> tuple[int, str]:
    """The exit status, and the end of what the program printed."""
    try:
        # A file rather than a pipe, which a child left in the background would hold open.
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                status = process.wait(timeout_seconds)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                # A program stuck in an ioctl outlives even this signal.
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1)
                raise PowerError(
                    f"{words[0]} did not finish within command_timeout ({timeout_seconds:g} s)"
                ) from None
            output.seek(max(0, output.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return status, " ".join(output.read().decode(errors="replace").split())
    except OSError as error:
        raise PowerError(f"cannot run {words[0]}: {error.strerror}") from None


@dataclass(frozen=True)
class CommandDriver:
    commands: Commands
    directory: Path
    drives: frozenset[str]
    machine: Machine
    objection: Callable[[], str | None]
    name: str = "command"
    saves: bool = True
    refusal: None = None

    def standby(self) -> None:
        if reason := self.objection():
            raise PowerError(reason)
        try:
            self._order(self.commands.standby)
        except PowerError:
            # It may have stopped some of the drives, and the caller will go on using them.
            with suppress(PowerError):
                self.wake()
            raise

    def wake(self) -> None:
        self._order(self.commands.wake)

    def spinning(self) -> bool | None:
        if not self.commands.check:
            return None
        try:
            statuses = [status for status, _ in self._results(self.commands.check)]
        except PowerError:
            return None
        return any_spinning({_SPINS_BY_STATUS.get(status) for status in statuses})

    def io_count(self) -> IoCount | None:
        return self.machine.io_count(self.drives)

    def _order(self, words: tuple[str, ...]) -> None:
        for status, said in list(self._results(words)):
            if status:
                raise PowerError(f"{words[0]} exited with status {status}{said and ': '}{said}")

    def _results(self, words: tuple[str, ...]) -> Iterator[tuple[int, str]]:
        for drive in sorted(self.drives) if _names_a_device(words) else [""]:
            yield _run([self._fill(word, drive) for word in words], self.commands.timeout_seconds)

    def _fill(self, word: str, drive: str) -> str:
        # After the split and in one pass, so that a path stays one word whatever it holds.
        values = {"directory": str(self.directory), "device": str(self.machine.node(drive))}
        return _PLACEHOLDER.sub(lambda match: values.get(match[1].lower(), match[0]), word)
