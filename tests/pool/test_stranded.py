"""Pools that the release of format 1 left stranded, frozen as it left them. Never make them again.

all-stale   Every disk of a paraid5 dropped and came back under fsyncs; the daemon was killed.
relabelled  d1 died, d1 and d2 changed places, and `disk replace d1 d1` relabelled the live one.
wrong-parity  A raid6 on six disks, written with ISA-L 2.32 on a processor with GFNI.
raid6       The same, with an ISA-L that gave right parity.
"""

import shutil
from unittest import mock

import pytest

from gearfs import cli
from gearfs.pool import opening
from tests.rig import contents, wait_until
from tests.simulated import differences

SIZES = {"small": 5_000, "middle": 300_000, "large": 1_500_001}
FILES = {name: (name.encode() + bytes(range(251))) * (size // 260) for name, size in SIZES.items()}


def lose(*disks):
    for disk in disks:
        shutil.rmtree(disk / "gearfs-disk")


def extracted(pool, target):
    cli.main(["extract", str(pool.folder), str(target)])
    return contents(target)


@pytest.mark.parametrize("recovered", [False, True])
def test_a_pool_whose_disks_were_all_called_stale_opens_whole(thaw, scratch, recovered):
    pool = thaw("format-1-all-stale")
    if recovered:
        shutil.rmtree(pool.folder)
        pool("recover", *pool.disks)
    assert differences(extracted(pool, scratch / "out"), FILES) == []
    assert differences(contents(pool.mount().point), FILES) == []
    assert pool.status()["health"] == "ok"
    pool.unmount()
    pool.check()


def test_a_pool_whose_member_was_relabelled_opens_whole(thaw, scratch):
    pool, files = thaw("format-1-relabelled"), FILES | {"later": b"later"}
    assert differences(extracted(pool, scratch / "out"), files) == []
    assert differences(contents(pool.mount().point), files) == []
    pool("disk replace", pool.disks[2], pool.disks[2])
    assert pool.status()["health"] == "ok"
    pool.unmount()
    pool("fsck", "--repair")
    lose(pool.disks[0])
    assert differences(extracted(pool, scratch / "again"), files) == []


@pytest.mark.parametrize("cure", ["scrub", "mount"])
def test_wrong_parity_is_found_and_repaired(thaw, scratch, cure):
    pool = thaw("format-1-wrong-parity")
    assert "disagrees with the stripe's data" in pool("fsck", check=False).stdout
    if cure == "scrub":
        assert "0 damaged" not in pool("scrub").stdout
    else:
        pool.mount()
        wait_until(lambda: (s := pool.status())["repaired_shards"] and "parity" not in s["jobs"])
        pool.unmount()
    pool.check()
    lose(*pool.disks[:2])
    assert differences(extracted(pool, scratch / "out"), FILES) == []


def test_wrong_parity_that_cannot_be_checked_gives_an_error_and_not_wrong_bytes(thaw, scratch):
    pool = thaw("format-1-wrong-parity")
    lose(*pool.disks[:2])
    saved = extracted(pool, scratch / "out")
    assert "large" not in saved and saved.items() <= FILES.items()
    pool("set", "trust_old_parity=on")
    assert extracted(pool, scratch / "anyway").keys() == FILES.keys()


@pytest.mark.parametrize("lost", [(0, 1), (1, 4), (3, 5)])
def test_right_parity_is_told_from_wrong_even_with_two_disks_lost(thaw, scratch, lost):
    pool = thaw("format-1-raid6")
    lose(*(pool.disks[index] for index in lost))
    with mock.patch.object(opening, "misleads_format_1", return_value=False):
        assert differences(extracted(pool, scratch / "out"), FILES) == []
