"""Errors that reach the user. Each message names the cause and, where there is one, the remedy."""


class GearfsError(Exception):
    """An operation failed, or found damage."""

    exit_status = 1


class InputError(GearfsError):
    """The user's command line or file is wrong."""

    exit_status = 2


class DamageError(GearfsError):
    """Stored bytes failed their checksum, or contradict each other."""
