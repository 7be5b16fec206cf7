"""The parts of an open pool that its jobs and commands work on."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import trio

from gearfs.disks.array import Array
from gearfs.files.files import Files
from gearfs.home.alerts import Alerts
from gearfs.home.folder import write_pool_file
from gearfs.home.settings import Settings
from gearfs.members.config import Config
from gearfs.members.equipment import Equipment
from gearfs.members.roster import Roster
from gearfs.meta import keys
from gearfs.meta.journal import Journal
from gearfs.meta.tables import Tables
from gearfs.pool.commit import Committer
from gearfs.store.shape import Shape
from gearfs.store.store import Store

# About what a small file adds to a checkpoint.
INODE_BYTES = 240


def journal_candidates(store: Store, buffer_tolerance: int) -> tuple[list[int], int]:
    """Disks that are awake anyway come first. One more copy than the tolerance survives both the
    failures that the layout allows and the loss of the pool directory."""
    shape, healthy, serving = store.shape, store.array.healthy(), store.array.serving
    buffers = sorted(shape.buffers, key=lambda n: not store.table.totals.disks[n].staged_bytes)
    spinning = [number for number in shape.data_disks if number in serving]
    order = dict.fromkeys((*shape.hot, *spinning, *buffers, *shape.data_disks))
    buffered = not spinning and not shape.hot and healthy.intersection(shape.buffers)
    tolerance = min(shape.tolerance, buffer_tolerance) if buffered else shape.tolerance
    return [number for number in order if number in healthy], tolerance + 1


@dataclass
class Core:
    folder: Path
    settings: Settings
    config: Config
    roster: Roster
    equipment: Equipment
    array: Array
    tables: Tables
    journal: Journal
    store: Store
    files: Files
    committer: Committer
    alerts: Alerts
    writable: bool
    doubt: str | None = None
    """Why the pool directory may be out of date. Only a pool that is not writable has one."""
    on_reshape: Callable[[], None] = lambda: None

    @property
    def shape(self) -> Shape:
        return self.store.shape

    @property
    def is_whole(self) -> bool:
        """Whether every disk that has a role is in service."""
        return self.array.healthy().issuperset(self.shape.members)

    @property
    def is_parked(self) -> bool:
        return self.array.serving.isdisjoint(self.shape.data_disks)

    def steady_disks(self) -> frozenset[int]:
        """Those that spin whatever the load."""
        healthy, parks = self.array.healthy(), self.settings.gears.park or self.is_parked
        first = self.shape.gears(healthy)[0 if parks else 1]
        return first | healthy.intersection(self.shape.hot)

    def dismiss_idle_members(self) -> None:
        """A member that an unfinished `disk add` left without a role leaves again."""
        for number in self.config.members.keys() - set(self.shape.members):
            self.config.leaving.setdefault(number, None)

    def save_config(self) -> None:
        given = self.settings.given.items()
        self.config.settings = {os.fsencode(key): os.fsencode(text) for key, text in given}
        self.tables.put(keys.CONFIG, self.config.pack())

    async def save_pool_file(self) -> None:
        assert self.roster.changing.locked()
        content = self.folder, list(self.equipment.paths), self.settings.given
        await trio.to_thread.run_sync(write_pool_file, *content)

    def weigh_old_parity(self) -> None:
        """Keeps reads from parity that format 1 may have computed wrongly."""
        reader, trusted = self.store.reader, self.settings.pool.trust_old_parity
        reader.doubtful = range(0) if trusted else range(*self.config.unproven)
        if self.config.miscomputed:
            reader.sound_epochs = frozenset()

    def reshape(self, shape: Shape) -> None:
        self.config.take_shape(shape)
        self.store.space.shape = shape
        self.save_config()
        self.array.note_change()
        self.on_reshape()

    def reserve_for_journal(self) -> None:
        """A disk that holds the journal needs room for it to grow, and for the next checkpoint."""
        space, expected = self.store.space, INODE_BYTES * self.files.inodes.count
        checkpoint = max(expected, self.journal.checkpoint_bytes())
        holders, sizes = self.journal.disks(), self.journal.archive.sizes
        wanted = {
            n: space.shard_bytes
            + (3 * checkpoint + space.shard_bytes if n in holders else checkpoint)
            for n in self.array.gates
        }
        space.journal_reserve = {
            n: max(space.shard_bytes, size - sum(sizes.get(n, {}).values()))
            for n, size in wanted.items()
        }
