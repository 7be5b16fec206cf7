"""The power-cut sweep. `python -m tests.sweep CUTS` runs it as a soak.

A seeded workload runs on twin disks. Before every write, sync, rename and removal on a disk, and
around every LMDB commit, the sweep takes the state that a power cut could leave. Each such state is
then opened, sometimes without its pool directory or without as many disks as the layout tolerates.
It must hold the tree as of the last acknowledged fsync or later, and pass fsck.
"""

import itertools
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import trio

from gearfs.admin import fsck
from gearfs.errors import GearfsError
from gearfs.files import extents
from gearfs.files.allocation import KEEP_SIZE, PUNCH_HOLE
from gearfs.gears.ledger import Ledger
from gearfs.home.catalog import load_recipe
from gearfs.meta.database import Database
from gearfs.pool.opening import open_core
from gearfs.pool.pool import Pool
from tests.simulated import KIB, Live, TwinPool, differences, simulate

POOLS = {
    "paraid5": {},
    "paraid0": {"layout": "paraid0", "disks": 4},
    "paraid6": {"layout": "paraid6", "disks": 6},
    "mirror-gears": {"disks": 4, "gears": (2, 3, 4), "sync": "on-demand"},
    "raid0": {"layout": "raid0", "disks": 2},
    "raid4": {"layout": "raid4", "disks": 4},
    "raid5": {"layout": "raid5", "disks": 3},
    "raid6": {"layout": "raid6", "disks": 4},
    "raid10": {"layout": "raid10", "disks": 4},
    "flat-5-3": {"layout": "flat-5-3", "disks": 8, "write_group_period": 20},
    "flat-4-4-2": {"layout": "flat-4-4-2", "disks": 8},
    "mds-6-2": {"layout": "mds-6-2", "disks": 8},
    "buffers": {"disks": 4, "buffers": 2},
    "hot-disks": {"layout": "raid5", "disks": 3, "hot": 2},
    "groups": {"layout": "raid5", "disks": 6, "group_size": 3},
}


ACTIONS = ["write"] * 7 + ["remove", "rename", "truncate", "punch", "reserve"]


class NotSurvivedError(Exception):
    pass


class Cut(NamedTuple):
    phase: str
    point: str
    image: tuple
    trees: list
    """The trees that may be found: the last acknowledged one, and each one since."""


class Workload:
    def __init__(self, twin, seed, share):
        self.twin, self.random, self.share = twin, random.Random(seed), share
        self.cut_random = random.Random(f"cuts {seed}")
        self.trees, self.cuts, self.phase = [{}], [], "mount"

    def note(self, point):
        if self.cut_random.random() < self.share:
            image = self.twin.image(self.cut_random)
            self.cuts.append(Cut(self.phase, point, image, list(self.trees)))

    async def change(self, live):
        pick, tree = self.random, dict(self.trees[-1])
        path, old = f"d{pick.randrange(2)}/f{pick.randrange(4)}", pick.choice(list(tree) or [None])
        action = pick.choice(ACTIONS) if old else "write"
        if action == "write":
            data = pick.randbytes(pick.choice([10, 3 * KIB, 20 * KIB, 70 * KIB, 150 * KIB]))
            before = tree.get(path, b"")
            at = pick.randint(0, min(len(before) + 100, 100 * KIB))
            await live.write(path, data, at)
            tree[path] = before[:at].ljust(at, b"\0") + data + before[at + len(data) :]
        elif action == "remove":
            live.remove(old)
            del tree[old]
        elif action == "rename":
            live.rename(old, path)
            tree[path] = tree.pop(old)
        elif action in ("punch", "reserve"):
            start, end = sorted(pick.sample(range(len(tree[old]) + 20 * KIB), 2))
            if action == "punch":
                tree[old] = tree[old][:start] + bytes(len(tree[old][start:end])) + tree[old][end:]
            # A commit may come between the steps.
            self.trees.append(tree)
            await live.fallocate(old, KEEP_SIZE | PUNCH_HOLE * (action == "punch"), start, end)
        else:
            live.truncate(old, size := pick.randint(0, len(tree[old])))
            tree[old] = tree[old][:size]
        self.trees.append(tree)

    async def fsync(self, live, changes=3, call=None):
        for _ in range(changes):
            await self.change(live)
        acknowledged = len(self.trees) - 1
        await (call or self.random.choice([live.commit, live.fsync]))()
        del self.trees[:acknowledged]
        self.note("acknowledged")

    async def during(self, live, phase, job):
        """Users go on writing while each job runs."""
        self.phase = phase
        async with trio.open_nursery() as nursery:
            nursery.start_soon(job)
            await self.fsync(live, 2)

    async def run(self):
        twin = self.twin
        spare = twin.new_disk()
        for disk in twin.disks.values():
            disk.before_change = self.note
        low = 0 if twin.shape.buffers or twin.shape.hot else 1
        async with twin.mounted(low) as live:
            await self.stages(live, low, spare)
            self.phase = "unmount"
        for disk in twin.disks.values():
            disk.before_change = lambda point: None

    async def stages(self, live, low, spare):
        twin, shape = self.twin, self.twin.shape
        self.phase = "fsync"
        for _ in range(3):
            await self.fsync(live)
        self.phase = "log"
        await live.commit()
        for _ in range(8):
            await self.fsync(live, 1, live.fsync)
        self.phase = "write"
        await self.change(live)
        await trio.sleep(25)
        await self.during(live, "shift", lambda: live.shift(shape.top_gear))
        await self.during(live, "shift", lambda: live.shift(low))
        await self.fsync(live)
        await self.during(live, "mend", lambda: live.command("sync"))
        for pin in b"cold", b"hot":
            live.pin(self.random.choice(list(self.trees[-1]) or ["d0/"]).split("/")[0], pin)
            await self.during(live, "rewrite", lambda: live.command("sync", settle=True))
        await self.during(live, "checkpoint", live.core.committer.checkpoint)
        old = str(self.random.choice(twin.paths))
        replace = {"old": old, "new": str(spare), "wait": True}
        await self.during(live, "rebuild", lambda: live.command("replace", **replace))
        if shape.recipe.name == "paraid5" and not shape.buffers:
            recipe = load_recipe("raid5").spelt()
            change = {"widths": (), "chunk_bytes": 16 * KIB, "group_size": 0, "wait": True}
            await self.during(
                live, "rewrite", lambda: live.command("relayout", recipe=recipe, **change)
            )
        await self.change(live)


async def survive(twin, cut, pick):
    twin.restore(cut.image)
    members = [path for path, disk in twin.disks.items() if disk.home and disk.home.entries]
    lost = pick.sample(members, pick.choice([0, twin.shape.tolerance]))
    for path in lost:
        twin.disks[path].home = None
    if lost_folder := pick.random() < 0.3:
        await twin.recover()
    story = f"with {lost=} and {lost_folder=}"
    async with open_core(twin.folder, twin.hardware, {}, writable=True) as core:
        found = await Live(Pool(core, Ledger())).everything()
        assert found in cut.trees, f"{differences(found, cut.trees[0])} differ {story}"
        verdict, _ = await fsck.check(core, lambda done, total: None)
        expected = [f"{gate.path} is" for gate in core.array.gates.values() if not gate.in_service]
        assert len(expected) <= len(lost), f"a disk was not trusted {story}"
        problems = [text for text in verdict.problems if not text.startswith(tuple(expected))]
        assert not problems and not verdict.lost_files, f"{problems} {story}"


def sweep(base, name, seed, share=1.0):
    """Returns how many cuts were survived in each phase. `share` of the points are cut."""

    async def run():
        twin = await TwinPool(base, **POOLS[name]).create()
        workload, apply = Workload(twin, seed, share), Database.apply

        def noted_apply(database, changes, tip):
            workload.note("before an LMDB commit")
            apply(database, changes, tip)
            workload.note("after an LMDB commit")

        # Files are freed an extent at a time, so that cuts find that half done.
        small_steps = mock.patch.object(extents, "_STEP_EXTENTS", 1)
        with mock.patch.object(Database, "apply", noted_apply), small_steps:
            await workload.run()
        pick = random.Random(seed)
        for cut in workload.cuts:
            try:
                await survive(twin, cut, pick)
            except (AssertionError, GearfsError) as error:
                raise NotSurvivedError(f"a cut at '{cut.point}' in {cut.phase}: {error}") from error
        return Counter(cut.phase for cut in workload.cuts)

    return simulate(run, seed=seed)


def soak(wanted_cuts, first_seed):
    logging.disable()
    total = Counter()
    for seed, name in zip(itertools.count(first_seed), itertools.cycle(POOLS)):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as base:
            print(f"{total.total()} cuts survived; next is {name} with seed {seed}", flush=True)
            total += sweep(Path(base), name, seed)
        if total.total() >= wanted_cuts:
            print(f"{total.total()} cuts survived: {dict(total)}")
            return


if __name__ == "__main__":
    soak(int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
