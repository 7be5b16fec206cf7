"""Paths as users give them, and as they are shown."""

import os
from pathlib import Path

from gearfs.errors import InputError


def printable(text: str | bytes | Path) -> str:
    """A name as valid Unicode on one line, whatever bytes it holds."""
    try:
        decoded = os.fsencode(text).decode(errors="backslashreplace")
    except UnicodeEncodeError:
        decoded = str(text)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in decoded)


def require_empty(folder: Path, *harmless: str) -> None:
    """A directory that is missing will do, and so will the root of a new filesystem."""
    ignored = {"lost+found", *harmless}
    if folder.exists() and (not folder.is_dir() or set(os.listdir(folder)) - ignored):
        raise InputError(f"{folder} is not an empty directory; name a new one")
