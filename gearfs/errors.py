"""Errors that reach the user. Each message names the cause and, where there is one, the remedy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class GearfsError(Exception):
    """An operation failed, or found damage."""

    exit_status = 1


class InputError(GearfsError):
    """The user's command line or file is wrong."""

    exit_status = 2


class DamageError(GearfsError):
    """Stored bytes failed their checksum, or contradict each other."""


def error_with_status(exit_status: int, message: str) -> GearfsError:
    """Makes again an error that another process reported."""
    return (InputError if exit_status == InputError.exit_status else GearfsError)(message)


def fail(code: int) -> OSError:
    return OSError(code, os.strerror(code))


@contextmanager
def ungrouped() -> Iterator[None]:
    """Lets an error out of a task group as itself, so that callers can catch it by its type."""
    try:
        yield
    except BaseExceptionGroup as group:
        first: BaseException = group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, Exception | KeyboardInterrupt):
            raise first from first.__cause__
        raise


def describe(error: BaseException) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)


def describe_with_path(error: OSError) -> str:
    named = isinstance(error.filename, str | bytes)
    return f"{os.fsdecode(error.filename)}: {describe(error)}" if named else describe(error)
