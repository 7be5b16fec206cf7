"""What the kernel asks for, and what it need not."""

import os
import subprocess
import sys
import time

import pytest

from tests.mount.calls import KIB, MIB, io_of, opened
from tests.rig import run, wait_until, write_durably

KILLER = """
import os, random, signal, sys, time
path, daemon = sys.argv[1:]
for _ in range(600):
    if not (child := os.fork()):
        while True:
            os.chmod(path, 0o600)
    time.sleep(0.001 + random.random() / 1000)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    for _ in range(50):
        if "fuse_dev" not in open(f"/proc/{daemon}/wchan").read():
            break
        time.sleep(0.002)
    else:
        sys.exit("the daemon is blocked on the FUSE device")
"""


@pytest.mark.parametrize("option", ["defaults", "stock_loop"])
def test_a_request_that_is_withdrawn_does_not_block_the_daemon(new_pool, need_root, option):
    pool = new_pool(2).mount(option)
    (pool.point / "f").touch()
    run(sys.executable, "-c", KILLER, pool.point / "f", pool.pid)


def test_readers_who_wait_for_a_spin_up_hold_up_no_other(new_pool):
    pool = new_pool(5, "--gears", "3,5").mount()
    cold = pool.point / "cold"
    cold.mkdir()
    os.setxattr(cold, "user.gearfs.pin", b"cold")
    for index in range(64):
        (cold / str(index)).write_bytes(bytes([index]) * 512 * KIB)
    write_durably(pool.point / "hot", b"h" * 256 * KIB)
    pool("sync", "--settle")
    pool("set", "sim_speed=3")
    pool.remount()
    pool.shift(1)
    readers = [
        subprocess.Popen(["cmp", "-s", cold / str(index), "/dev/null"]) for index in range(64)
    ]

    def waiting():
        return sum(reader.poll() is None for reader in readers)

    wait_until(lambda: "waking" in pool.states())
    time.sleep(0.5)
    assert run("cat", pool.point / "hot").stdout.count("h") == 256 * KIB
    assert waiting() > 12 and "active" not in pool.states()[3:]
    assert [reader.wait() for reader in readers] == [1] * 64


def test_a_second_listing_and_a_file_just_written_come_from_the_kernel(pool):
    names = {f"name-{index}" for index in range(2000)}
    for name in names:
        (pool.point / name).touch()
    (pool.point / "name-0").write_bytes(data := os.urandom(8 * MIB))
    assert set(os.listdir(pool.point)) == names
    replied = io_of(pool.pid, "wchar")
    assert set(os.listdir(pool.point)) == names
    assert (pool.point / "name-0").read_bytes() == data
    assert io_of(pool.pid, "wchar") - replied < 8 * KIB


def test_a_cached_listing_follows_every_change(pool):
    top = pool.point
    (top / "a/moved").mkdir(parents=True), (top / "b").mkdir()

    def parent_in_listing(folder):
        script = "import ctypes, os, sys; b = ctypes.create_string_buffer(4096);"
        script += "ctypes.CDLL(None).getdents64(os.open(sys.argv[1], 0), b, 4096);"
        script += "print(int.from_bytes(b[24:32], sys.byteorder))"
        return int(run(sys.executable, "-c", script, folder).stdout)

    assert parent_in_listing(top / "a/moved") == (top / "a").stat().st_ino
    assert os.listdir(top / "a") == ["moved"] and os.listdir(top / "b") == []
    times = (top / "b").stat()
    (top / "a/moved").rename(top / "b/moved")
    os.utime(top / "b", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert os.listdir(top / "a") == [] and os.listdir(top / "b") == ["moved"]
    assert parent_in_listing(top / "b/moved") == (top / "b").stat().st_ino


def test_without_the_hook_the_mount_serves_and_the_doctor_says_what_is_missing(new_pool, scratch):
    pool = new_pool(2)
    (scratch / "sitecustomize.py").write_text(
        "import sys; sys.modules['gearfs.mount._hook'] = None"
    )
    pool("mount", pool.point, env=os.environ | {"PYTHONPATH": str(scratch)})
    pool.pid = pool.status()["pid"]
    with opened(pool.point / "f") as fd:
        os.posix_fallocate(fd, 0, 8 * KIB)
        os.pwrite(fd, b"x" * MIB, MIB)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == 2 * MIB
        os.fsync(fd)
    said = " ".join(pool("doctor").stdout.split())
    assert "fallocate, SEEK_HOLE" in said and "libfuse3-dev" in said
    pool.remount()
    assert (pool.point / "f").read_bytes() == bytes(MIB) + b"x" * MIB
    assert "fallocate" not in pool("doctor").stdout


def test_a_write_is_one_request(pool):
    with opened(pool.point / "f") as fd:
        os.write(fd, bytes(4 * KIB))
        replies = io_of(pool.pid, "syscw")
        for _ in range(200):
            os.write(fd, bytes(4 * KIB))
        assert io_of(pool.pid, "syscw") - replies < 260


@pytest.mark.parametrize("change", ["echo x >> f", "truncate -s 1 f", "fallocate -l 1M f", ": > f"])
def test_a_file_that_gains_privileges_while_open_loses_them_at_a_change(pool, need_root, change):
    """The kernel remembers that a file has none to lose."""
    path, capability = pool.point / "f", bytes.fromhex("0100000200200000") + bytes(12)
    with opened(path) as fd:
        os.write(fd, b"before")
        for user, mode in ("root", 0o6777), ("nobody", 0o777):
            path.chmod(0o6777)
            if user == "nobody":
                os.setxattr(path, "security.capability", capability)
            run("sh", "-c", change, cwd=pool.point, user=user)
            assert path.stat().st_mode & 0o7777 == mode and not os.listxattr(path)
        path.chmod(0o6777)
        os.chown(path, -1, -1)
        assert path.stat().st_mode & 0o7777 == 0o777


@pytest.mark.parametrize("change", ["truncate -s 1 f", ": > f"])
def test_root_without_the_capability_clears_setuid_too(pool, need_root, change):
    (path := pool.point / "f").write_text("before")
    path.chmod(0o6777)
    run("setpriv", "--bounding-set=-fsetid", "--inh-caps=-all", "sh", "-c", change, cwd=pool.point)
    assert path.stat().st_mode & 0o7777 == 0o777
