import itertools
import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.rig import LoopDisk, RealPool


def need(condition, what):
    """In CI, a test that cannot run is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


@pytest.fixture
def need_root():
    need(os.geteuid() == 0, "root")


@pytest.fixture
def need_program():
    def find(name):
        path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
        need(path, f"the program {name}")
        return path

    return find


@pytest.fixture
def scratch():
    """A directory that other users can pass through. All that a test mounts in it is undone."""
    base = Path(tempfile.mkdtemp(prefix="gearfs-test-"))
    base.chmod(0o755)
    yield base
    shutil.rmtree(base)


@pytest.fixture
def undo(scratch):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def loop_disks(scratch, undo, need_root):
    """`loop_disks(64, 64)` gives loop mounts of so many MiB: ext4, unless `kind` says another."""
    need(Path("/dev/loop-control").exists(), "loop devices")
    names = itertools.count()

    def make(*megabytes, **options):
        disks = []
        for size in megabytes:
            disks.append(LoopDisk(scratch / f"loop{next(names)}", size, **options))
            undo.callback(disks[-1].unmount)
        return disks

    return make


@pytest.fixture
def new_pool(scratch, undo):
    """`new_pool(5, "--gears", "3,5", sync="full")` creates a pool, on `sim` disks that run fast.

    In place of a count it takes a list of loop disks. Call `.mount()` on the result.
    """
    need(os.access("/dev/fuse", os.R_OK | os.W_OK), "/dev/fuse")
    names = itertools.count()

    def make(disks=5, *options, **settings):
        base = scratch / f"p{next(names)}"
        base.mkdir()
        if isinstance(disks, int):
            paths = [base / f"d{number}" for number in range(disks)]
            for path in paths:
                path.mkdir()
        else:
            paths = [disk.path for disk in disks]
        pool = RealPool(base, paths)
        undo.callback(pool.clean_up)
        return pool.create(*options, **settings)

    return make


@pytest.fixture
def pool(new_pool):
    """A mounted 5-disk paraid5 pool, held in first gear. It must pass fsck at the end."""
    pool = new_pool().mount("allow_other" if os.geteuid() == 0 else "defaults")
    pool.shift(1)
    yield pool
    if pool.pid is not None:
        pool.unmount()
    pool.check()
