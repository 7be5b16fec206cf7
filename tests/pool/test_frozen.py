"""A pool of each format version, which every later release must open. Never make them again.

Each is a paraid5 with two buffers, cut off by kill -9: the disks' journal is ahead of the
checkpoint, and it has hot, dirty, cold and buffered stripes. That of version 2 has also grown from
four disks to five, and has a waiting stripe, logged bytes, a reservation and a flag.
"""

import os
import shutil
import struct

import pytest
import xxhash

from gearfs import cli
from tests.rig import contents, run
from tests.simulated import differences

SIZES = {"hot": 300_000, "dirty": 700_001, "cold/film": 600_000, "buffered": 5_000}
FILES = {name: (name.encode() + bytes(range(251))) * (size // 260) for name, size in SIZES.items()}
FILES["cold/link"] = FILES["soft"] = FILES["hot"]


LATER_FILES = {"cold/long": bytes(range(251)) * 12_000, "logged": b"ab" * 500 + bytes(2000) + b"z"}
LATER_FILES["reserved"] = bytes(100_000)


@pytest.fixture(params=[1, 2])
def frozen(thaw, request):
    pool = thaw(f"format-{request.param}")
    pool.version, pool.files = request.param, FILES | (LATER_FILES if request.param > 1 else {})
    return pool


def test_version_2_keeps_what_version_1_lacked(thaw):
    pool = thaw("format-2")
    status = pool.status()
    assert status["waiting_bytes"] > 3_000_000 and not status["reshape_bytes"]
    top = pool.mount().point
    assert (top / "reserved").stat().st_blocks * 512 >= 100_000
    assert "d" in run("lsattr", top / "reserved").stdout.split()[0]


def test_it_opens_whole_and_goes_on(frozen):
    status = frozen.status()
    assert all(status["tiers"].values()) and any(disk["dirty_bytes"] for disk in status["disks"])
    frozen("fsck")
    top = frozen.mount().point
    assert differences(contents(top), frozen.files) == []
    assert (top / "hot").samefile(top / "cold/link") and os.readlink(top / "soft") == "hot"
    assert os.getxattr(top / "hot", "user.note") == b"kept"
    assert (top / "hot").stat().st_mtime_ns == 1_000_000_000_123_456_789
    frozen("sync", "--settle")
    frozen.unmount()
    frozen("fsck")


@pytest.mark.parametrize("lost", [0, 3, 5])
def test_it_is_recovered_without_its_pool_directory_and_one_disk(frozen, scratch, lost):
    shutil.rmtree(frozen.folder)
    disks = [str(disk) for index, disk in enumerate(frozen.disks) if index != lost]
    assert cli.main(["recover", str(frozen.folder), *disks]) == 0
    assert cli.main(["extract", str(frozen.folder), str(scratch / "out")]) == 0
    assert differences(contents(scratch / "out"), frozen.files) == []


def test_its_bytes_are_as_the_format_page_says(frozen):
    """This reader shares no code with gearfs."""
    label = (frozen.disks[0] / "gearfs-disk/label").read_bytes()
    magic, version, pool_id, number, _ = struct.unpack("<8sH16sHQ", label[:36])
    assert (magic, version, number, len(label)) == (
        b"GEARFSLB",
        frozen.version,
        0,
        36 + 8 * version,
    )
    assert label[-8:] == xxhash.xxh3_64_digest(label[:-8])
    for path in frozen.disks[0].glob("*/journal/*"):
        raw = path.read_bytes()
        magic, version, _, size, epoch, commit, _, body_sum, digest = struct.unpack_from(
            "<8sHHI5Q", raw
        )
        assert (magic, version, path.stem) == (
            b"GEARFSJF",
            frozen.version,
            f"{epoch:016x}-{commit:016x}",
        )
        assert digest == xxhash.xxh3_64_intdigest(pool_id + raw[:48])
        assert body_sum == xxhash.xxh3_64_intdigest(raw[56 : 56 + size])
    assert frozen.shards(0)
    for path in frozen.shards(0):
        raw = path.read_bytes()
        magic, version, owner, stripe, _, length, chunk, _, _ = struct.unpack_from(
            "<8sH16sQQIIHH", raw
        )
        assert (magic, version, owner, path.name) == (b"GEARFSSH", 1, pool_id, f"{stripe:016x}")
        assert (path.parent.name, raw[56:64]) == (
            f"{stripe >> 10:x}",
            xxhash.xxh3_64_digest(raw[:56]),
        )
        end, seed = 64 + min(32768, chunk, length), xxhash.xxh3_64_intdigest(raw[:56]) ^ 64
        assert raw[end : end + 8] == xxhash.xxh3_64_digest(raw[64:end], seed)


def test_a_newer_label_is_refused_and_nothing_is_touched(frozen, capsys):
    for path in frozen.disks[2].glob("*/label*"):
        body = path.read_bytes()[:8] + b"\3\0" + b"a longer label" * 9
        path.write_bytes(body + xxhash.xxh3_64_digest(body))
    before = [contents(disk) for disk in frozen.disks], (frozen.folder / "meta.lmdb").read_bytes()
    assert cli.main(["sync", str(frozen.folder)]) == 1
    assert "format version 3" in capsys.readouterr().err
    assert before == (
        [contents(disk) for disk in frozen.disks],
        (frozen.folder / "meta.lmdb").read_bytes(),
    )
