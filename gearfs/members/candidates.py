"""Checks a directory that is to become a member."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from gearfs.disks.media import HOME
from gearfs.errors import InputError
from gearfs.home.mountinfo import pool_mounts
from gearfs.members.sighting import Sighting
from gearfs.members.verdict import Verdict


def check_apart(folder: Path, paths: Sequence[Path]) -> None:
    for first, second in itertools.combinations(paths, 2):
        if first == second:
            raise InputError(f"{first} is named twice")
        if first.is_relative_to(second) or second.is_relative_to(first):
            raise InputError(f"{first} and {second} are one inside the other")
    for path in paths:
        if folder.is_relative_to(path / HOME) or path == folder:
            raise InputError(f"the pool directory cannot be the disk {path}; an SSD is best for it")
    for path, mount in itertools.product((folder, *paths), pool_mounts()):
        if path.is_relative_to(mount.point) and mount.folder == folder:
            raise InputError(f"{path} is inside the pool's own mount")


def check_spare(sighting: Sighting, verdict: Verdict) -> None:
    """Raises InputError unless it is sure that no pool needs what the directory holds."""
    path, evidence = sighting.path, sighting.evidence
    if verdict is Verdict.UNREADABLE:
        raise InputError(f"{path} cannot be used: {evidence.error}")
    if sighting.space is None:
        raise InputError(f"{path} is not a directory; mount the disk there first")
    if verdict is Verdict.FOREIGN:
        raise InputError(
            f"{path} already belongs to a pool. Use gearfs recover to get that pool back, "
            f"or delete {path / HOME} to destroy it"
        )
    # A journal that the pool's own history accounts for is no reason to refuse a directory.
    is_spent = verdict is Verdict.UNLABELLED and evidence.pool and not evidence.has_shards
    is_empty = verdict not in (Verdict.MEMBER, Verdict.CLONE) and not evidence.has_files
    if verdict is Verdict.RETIRED or is_spent or is_empty:
        return
    if evidence.pool is None:
        raise InputError(f"{path / HOME} is in the way; move or delete it")
    what = "" if verdict is Verdict.MEMBER else f" ({verdict})"
    raise InputError(
        f"{path} holds a disk of this pool{what}, and is left as it is. Are mount points swapped?\n"
        f"Use gearfs disk trust to put it in service, or delete {path / HOME} to destroy it"
    )
