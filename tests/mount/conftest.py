import pytest


@pytest.fixture
def small_pool(new_pool, loop_disks):
    """A mounted pool that holds about 100 MiB. It must pass fsck at the end."""
    pool = new_pool(loop_disks(64, 64, 64), "--layout", "raid5").mount()
    yield pool
    if pool.pid is not None:
        pool.unmount()
    pool.check()
