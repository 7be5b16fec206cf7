import os
import resource
from contextlib import ExitStack, closing

import pytest

from gearfs.disks.media import Directory


@pytest.mark.parametrize(("members", "least", "most"), [(2, 130, 200), (40, 40, 200)])
def test_members_keep_shards_open_within_half_the_limit(
    tmp_path, monkeypatch, members, least, most
):
    monkeypatch.setattr(resource, "getrlimit", lambda which: (400, 400))
    with ExitStack() as stack:
        directories = []
        for number in range(members):
            (tmp_path / str(number)).mkdir()
            directories.append(stack.enter_context(closing(Directory(tmp_path / str(number)))))
            directories[-1].open(create=True)
        before = len(os.listdir("/proc/self/fd"))
        for directory in directories:
            for name in map(str, range(400 // members)):
                (tmp_path / str(directories.index(directory)) / "gearfs-disk" / name).write_text(
                    "x"
                )
                assert directory.read(name, 0, 1) == b"x"
        assert least <= len(os.listdir("/proc/self/fd")) - before <= most


def test_a_file_written_in_pushed_slices_reads_back_whole(tmp_path):
    with closing(Directory(tmp_path)) as directory:
        directory.open(create=True)
        directory.write("f", 0, [b"one ", b"two "])
        directory.push("f")
        directory.write("f", 8, [b"three"])
        directory.sync("f")
        assert directory.read("f", 0, 99) == b"one two three"
