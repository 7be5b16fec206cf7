"""Finds what the branches hold, as the one tree that mergerfs shows. It changes nothing."""

import os
import re
import stat
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gearfs.admin.adoption.sharing import doubtful_bytes
from gearfs.admin.attributes import Attributes, outline, permissions, read_attributes
from gearfs.admin.copying import data_spans, has_same_bytes, names_in, reading
from gearfs.disks.media import HOME
from gearfs.disks.power.machine import Machine, mount_holding
from gearfs.errors import describe
from gearfs.files import acl
from gearfs.text.paths import printable

_SNAPRAID = re.compile(rb"\.?snapraid.*(content|parity)(\.\d+|\.lock|\.tmp)?", re.IGNORECASE)
_SNAPRAID_MAGIC = b"SNAPCNT"
_FILESYSTEMS_OWN = b"lost+found", b"aquota.user", b"aquota.group"


class Source(NamedTuple):
    branch: int
    name: bytes
    """The path from the branch's root, and from the pool's. It starts with a slash."""


@dataclass(slots=True)
class Item:
    """One file of the pool: its hard links, and its equal copies on other branches."""

    sources: list[Source]
    data_bytes: int
    frees: list[tuple[int, int]] = field(default_factory=list)
    """The room that comes free on each branch once the sources are deleted."""
    is_in_pool: bool = False

    @property
    def names(self) -> list[bytes]:
        return list(dict.fromkeys(source.name for source in self.sources))


class Folder(NamedTuple):
    name: bytes
    branches: list[int]
    attributes: Attributes


class Remark(NamedTuple):
    path: bytes
    reason: str


@dataclass
class Holdings:
    roots: list[bytes]
    folders: list[Folder] = field(default_factory=list)
    """Parents come first."""
    items: list[Item] = field(default_factory=list)
    skipped: list[Remark] = field(default_factory=list)
    """What belongs to SnapRAID or to a filesystem."""
    merged: list[Remark] = field(default_factory=list)
    left: list[Remark] = field(default_factory=list)
    """What the user would expect in the pool, but cannot be moved."""
    doubtful_bytes: int = 0
    """The room that deleting the originals may not free."""

    def path(self, source: Source) -> bytes:
        return self.roots[source.branch] + source.name


_Found = dict[Source, os.stat_result]
_Identity = tuple[int, int]


def _is_snapraids(path: bytes) -> bool:
    """Its list of content may have any name, but that usually says so."""
    name = os.path.basename(path)
    if _SNAPRAID.fullmatch(name):
        return True
    if b"content" in name.lower():
        with suppress(OSError), reading(path.removesuffix(b".lock")) as fd:
            return os.read(fd, len(_SNAPRAID_MAGIC)) == _SNAPRAID_MAGIC
    return False


def _data_bytes(path: bytes, status: os.stat_result) -> int:
    if not stat.S_ISREG(status.st_mode):
        return 0
    if status.st_blocks * 512 >= status.st_size:
        return status.st_size
    # It has holes, or its filesystem has compressed it.
    with reading(path) as fd:
        return sum(end - start for start, end in data_spans(fd))


def _keeps_more_out(folder: Attributes, model: Attributes) -> bool:
    """Whether a directory's files would be open to more users in one like `model`."""

    def rules(each: Attributes) -> object:
        return each.mode & 0o555, each.uid, each.gid, each.xattrs.get(acl.ACCESS)

    is_open = folder.mode & 0o055 == 0o055 and acl.ACCESS not in folder.xattrs
    return (
        not is_open
        and bool(model.mode & 0o055 or model.uid != folder.uid)
        and rules(folder) != rules(model)
    )


class _Walk:
    def __init__(self, roots: Sequence[Path], own: Iterable[Path]) -> None:
        self.holdings = Holdings([bytes(root).rstrip(b"/") for root in roots])
        self._own = set(map(bytes, own)) | {bytes(root / HOME) for root in roots}
        self._devices = [root.stat().st_dev for root in roots]
        mounts = (mount_holding(root, Machine().mounts()) for root in roots)
        self._may_share = [not (mount and mount.filesystem.startswith("ext")) for mount in mounts]
        self._linked: dict[_Identity, Item] = {}
        self._links = Counter[_Identity]()
        self._held_back: set[_Identity] = set()

    def _leave(self, found: _Found, reason: str) -> None:
        self.holdings.left += (Remark(self.holdings.path(source), reason) for source in found)
        self._held_back.update((each.st_dev, each.st_ino) for each in found.values())

    def _is_wanted(self, source: Source, status: os.stat_result) -> bool:
        path, is_at_top = self.holdings.path(source), source.name.count(b"/") == 1
        is_folder, is_file = stat.S_ISDIR(status.st_mode), stat.S_ISREG(status.st_mode)
        if path in self._own:
            return False
        if is_at_top and source.name[1:] in _FILESYSTEMS_OWN:
            with suppress(OSError):
                if not is_folder or names_in(path):
                    self.holdings.skipped.append(Remark(path, "it belongs to the filesystem"))
        elif is_file and (_is_snapraids(path) or source.name == b"/.content"):
            self.holdings.skipped.append(Remark(path, "it belongs to SnapRAID"))
        elif status.st_dev != self._devices[source.branch]:
            self._leave({source: status}, "it is another filesystem, a subvolume or a snapshot")
        elif is_folder and os.path.lexists(path + b"/label") and path.endswith(HOME.encode()):
            self._leave({source: status}, "it holds another pool's shards")
        else:
            return True
        return False

    def _entries(self, folder: Folder) -> dict[bytes, _Found]:
        entries = defaultdict[bytes, _Found](dict)
        for branch in folder.branches:
            try:
                names = names_in(path := self.holdings.path(Source(branch, folder.name or b"/")))
            except OSError as error:
                self.holdings.left.append(Remark(path, describe(error)))
                continue
            for name in names:
                source = Source(branch, folder.name + b"/" + name)
                try:
                    if self._is_wanted(source, status := os.lstat(self.holdings.path(source))):
                        entries[source.name][source] = status
                except OSError as error:
                    self.holdings.left.append(Remark(self.holdings.path(source), describe(error)))
        return entries

    def _take_folder(self, name: bytes, found: _Found) -> Folder:
        """As in mergerfs, the first branch that has a directory gives it its permissions."""
        (source, status), *others = found.items()
        attributes = read_attributes(first := self.holdings.path(source) or b"/", status)
        branches = [source.branch]
        for source, other in others:
            theirs = read_attributes(path := self.holdings.path(source) or b"/", other)
            if _keeps_more_out(theirs, attributes):
                reason = f"it may let in fewer users than {printable(first)}; make them agree"
                self._leave({source: other}, reason)
                continue
            if theirs[:4] != attributes[:4]:
                reason = f"it takes the owner, mode and xattrs of {printable(first)}"
                self.holdings.merged.append(Remark(path, reason))
            branches.append(source.branch)
        times_ns = attributes.times_ns[0], max(each.st_mtime_ns for each in found.values())
        self.holdings.folders.append(Folder(name, branches, attributes._replace(times_ns=times_ns)))
        return self.holdings.folders[-1]

    def _fault(self, found: _Found) -> str | None:
        (first, model), *others = ((self.holdings.path(s), each) for s, each in found.items())
        for path, status in (first, model), *others:
            if not os.access(os.path.dirname(path), os.W_OK | os.X_OK):
                return "its directory cannot be written to, so it could not be deleted"
            if stat.S_ISREG(status.st_mode) and not os.access(path, os.R_OK):
                return "it cannot be read"
            if os.geteuid() not in (0, status.st_uid):
                return "it is another user's, so only root can tell whether it is in use"
        for path, status in others:
            if outline(path, status) != outline(first, model) or (
                stat.S_ISREG(status.st_mode) and not has_same_bytes(first, path, lambda _: None)
            ):
                return "it differs between branches; rename or delete all but one"
            if permissions(path, status) != permissions(first, model):
                return "its owner, mode or xattrs differ between branches; make them agree"
        return None

    def _freed_bytes(self, source: Source, status: os.stat_result) -> int:
        size = status.st_blocks * 512
        if self._may_share[source.branch] and size and stat.S_ISREG(status.st_mode):
            doubtful = min(doubtful_bytes(self.holdings.path(source)), size)
            self.holdings.doubtful_bytes += doubtful
            size -= doubtful
        return size

    def _take_file(self, found: _Found) -> None:
        if reason := self._fault(found):
            return self._leave(found, reason)
        identities = [(each.st_dev, each.st_ino) for each in found.values()]
        item = next(filter(None, map(self._linked.get, identities)), None)
        if item is None:
            source, status = next(iter(found.items()))
            item = Item([], _data_bytes(self.holdings.path(source), status))
            self.holdings.items.append(item)
        for identity, (source, status) in zip(identities, found.items(), strict=True):
            item.sources.append(source)
            if status.st_nlink > 1:
                self._links[identity] += self._linked.setdefault(identity, item) is item
            if self._links.get(identity, 1) == status.st_nlink:
                item.frees.append((source.branch, self._freed_bytes(source, status)))
        return None

    def _keep_links_together(self) -> None:
        holdings = self.holdings
        held = {id(self._linked[each]) for each in self._held_back & self._linked.keys()}
        for item in (item for item in holdings.items if id(item) in held):
            reason = "it is a hard link to a file that is left"
            holdings.left += (Remark(holdings.path(source), reason) for source in item.sources)
        holdings.items = [item for item in holdings.items if id(item) not in held]

    def run(self) -> Holdings:
        tops = {Source(n, b""): os.stat(r or b"/") for n, r in enumerate(self.holdings.roots)}
        stack = [self._take_folder(b"", tops)]
        while stack:
            below = []
            for name, found in sorted(self._entries(stack.pop()).items()):
                try:
                    if all(stat.S_ISDIR(status.st_mode) for status in found.values()):
                        below.append(self._take_folder(name, found))
                    else:
                        self._take_file(found)
                except OSError as error:
                    self._leave(found, describe(error))
            stack += reversed(below)
        self._keep_links_together()
        return self.holdings


def survey_branches(roots: Sequence[Path], own: Iterable[Path]) -> Holdings:
    """`own` are the pool's other directories, in case they lie on a branch."""
    return _Walk(roots, own).run()
