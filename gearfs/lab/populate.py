"""Recreates a captured tree, or the tree that a trace implies, filled with random bytes.

Nothing escapes the target: it starts empty, no path holds `..`, and symlinks are made last, in
real directories, pointing inwards.
"""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from gearfs.errors import InputError
from gearfs.lab.capture import CAPTURED_TREE, Node
from gearfs.lab.traces.lines import BadLines, read_lines
from gearfs.lab.traces.logs import INDEX
from gearfs.lab.traces.records import Workload
from gearfs.text.paths import require_empty
from gearfs.text.units import MIB, shorten, show_bytes

_BATCH_FILES = 200_000
_NOWHERE = "missing-target"


@dataclass
class Populated:
    files: int = 0
    size_bytes: int = 0
    bad: BadLines = field(default_factory=BadLines)


class _Builder:
    def __init__(self, root: Path, advance: Callable[[float], None]) -> None:
        require_empty(root)
        self.root = root.resolve()
        self.done = Populated()
        self._advance = advance
        self._chance = np.random.default_rng(1)

    def reserve(self, size_bytes: int) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        if size_bytes > (free := shutil.disk_usage(self.root).free):
            raise InputError(
                f"the files need {show_bytes(size_bytes)}, and {self.root} has {show_bytes(free)}"
            )

    def grow(self, path: Path, size: int) -> None:
        self.done.files += not path.exists()
        with path.open("ab") as file:
            for at in range(file.tell(), size, MIB):
                written = file.write(self._chance.bytes(min(MIB, size - at)))
                self.done.size_bytes += written
                self._advance(written)

    def inside(self, name: str) -> Path:
        if any(part in ("", ".", "..") or "\0" in part for part in name.split("/")):
            raise InputError(f"the captured path {shorten(name)} is not a plain relative path")
        return self.root / name


def _make_folder(folder: Path) -> None:
    """A log may serve /a as a page and /a/b too. The page becomes the index of /a."""
    if folder.is_dir():
        return
    _make_folder(folder.parent)
    if folder.exists():
        aside = folder.rename(folder.with_name(f".gearfs-{os.urandom(8).hex()}"))
        folder.mkdir()
        aside.rename(folder / INDEX.decode())
    else:
        folder.mkdir()


def _implied_files(workload: Workload) -> Iterator[dict[bytes, int]]:
    sizes: dict[bytes, int] = {}
    for records in workload.batches():
        records = records[records["size"] > 0]
        ends = records["offset"] + records["size"]
        largest_first = np.argsort(-ends)
        _, firsts = np.unique(records["key"][largest_first], return_index=True)
        for at in largest_first[firsts]:
            path = workload.path_of(records[at])
            sizes[path] = max(sizes.get(path, 0), int(ends[at]))
        if len(sizes) >= _BATCH_FILES:
            yield sizes
            sizes = {}
    yield sizes


def populate_from_trace(
    workload: Workload, root: Path, advance: Callable[[float], None]
) -> Populated:
    """Each file is as large as the largest answer that the trace shows for it."""
    builder = _Builder(root, advance)
    for sizes in _implied_files(workload):
        builder.reserve(sum(sizes.values()))
        for name, size in sorted(sizes.items()):
            path = builder.root / os.fsdecode(name)
            _make_folder(path.parent)
            while path.is_dir():
                path /= INDEX.decode()
            builder.grow(path, size)
    builder.done.bad = workload.bad
    return builder.done


def _read_nodes(capture: Path, *kinds: str) -> Iterator[Node]:
    path, damage = capture / CAPTURED_TREE, BadLines()
    for number, text in read_lines(path, damage):
        try:
            node = msgspec.json.decode(text.encode(errors="replace"), type=Node)
        except (msgspec.MsgspecError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        if node.kind in kinds:
            yield node
    if damage.count:
        raise InputError(damage.examples[0])


def populate_from_capture(capture: Path, root: Path, advance: Callable[[float], None]) -> Populated:
    builder = _Builder(root, advance)
    builder.reserve(sum(node.size for node in _read_nodes(capture, "file")))
    for node in _read_nodes(capture, "directory", "file", "hardlink"):
        path = builder.inside(node.path)
        if node.kind == "directory":
            path.mkdir(exist_ok=True)
        elif node.kind == "file":
            builder.grow(path, node.size)
        else:
            os.link(builder.inside(node.target or ""), path)
    for node in _read_nodes(capture, "symlink"):
        path = builder.inside(node.path)
        if os.path.realpath(path.parent) != str(path.parent):
            raise InputError(f"the captured path {shorten(node.path)} passes through a symlink")
        if node.target is None:
            path.symlink_to(_NOWHERE)
        else:
            target = builder.inside(node.target) if node.target else builder.root
            path.symlink_to(os.path.relpath(target, path.parent))
    # Times go last, because making an entry changes the time of its directory.
    for node in _read_nodes(capture, "directory", "file", "symlink"):
        with suppress(OverflowError):
            times = (node.atime_ns, node.mtime_ns)
            os.utime(builder.inside(node.path), ns=times, follow_symlinks=False)
    return builder.done
