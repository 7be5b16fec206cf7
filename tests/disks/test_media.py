import fcntl
import os
import resource
import time
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from gearfs.disks import freezer
from gearfs.disks.media import Directory
from tests.rig import run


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


def test_a_read_on_the_event_loop_sends_the_drive_nothing(loop_disks):
    """A hung drive's queue is full, so even a request that is not waited for would block."""
    (disk,) = loop_disks(32)
    with closing(Directory(disk.path)) as directory:
        directory.open(create=True)
        directory.write("f", 0, [content := os.urandom(8 << 20)])
        directory.sync("f")
        directory.advise("f", 0, 0, wanted=False)
        for offset in range(0, 1 << 18, 1 << 15):
            directory.read("f", offset, 1 << 15)
        time.sleep(0.2)
        before = disk.io_counts()[0]
        found = [directory.read_cached("f", at, 1 << 15) for at in range(0, 8 << 20, 1 << 15)]
        time.sleep(0.2)
        assert disk.io_counts()[0] == before
    assert found[0] == content[: 1 << 15] and found[-1] is None


def test_a_member_that_a_killed_freezer_left_frozen_is_thawed_when_it_is_opened(loop_disks, undo):
    (disk,) = loop_disks(300, kind="xfs")
    undo.callback(run, "fsfreeze", "-u", disk.path, check=False)
    undo.callback((media := Directory(disk.path)).close)
    media.open(create=True)
    assert media.quiet() and run("fsfreeze", "-u", disk.path, check=False).returncode
    for is_ours in False, True:
        run("fsfreeze", "-f", disk.path)
        if is_ours:
            Path(f"/run/gearfs-freezing-{disk.path.stat().st_dev}").touch()
        media.close()
        media.open()
        assert bool(run("fsfreeze", "-u", disk.path, check=False).returncode) == is_ours


def test_a_member_that_shuts_down_while_frozen_is_still_let_go(loop_disks, monkeypatch):
    """Left frozen, it would hold its device until a reboot."""
    (disk,) = loop_disks(300, kind="xfs")
    ioctl, asked = fcntl.ioctl, []

    def cut_once_frozen(fd, request, argument):
        ioctl(fd, request, argument)
        if not asked:
            asked.append(request)
            disk.cut_power()

    fd = os.open(disk.path, os.O_RDONLY)
    monkeypatch.setattr(freezer, "fcntl", SimpleNamespace(ioctl=cut_once_frozen))
    monkeypatch.setattr(freezer.signal, "pthread_sigmask", lambda *arguments: None)
    assert freezer.main(fd, note := freezer.note_of(fd)) == 0
    os.close(fd)
    disk.unmount()
    disk.mount()
    assert not os.path.exists(note)
