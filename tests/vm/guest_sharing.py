"""Uses of a pool that would change the host: a mount by an ordinary user, and an NFS export."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import rig
from pools import Pool, gearfs

import gearfs as package

NOBODY = 65534
START_NFSD = ("rpc.nfsd", "--no-nfs-version", "4", "2")

# This kernel is older than the host's, and writes mapped pages back in another way.
MAPPER = """
import mmap, os, sys, time
fd = os.open(sys.argv[1], os.O_RDWR | os.O_TMPFILE)
os.posix_fallocate(fd, 0, 4 << 20)
pages = mmap.mmap(fd, 0)
pages[1 << 20 : 2 << 20] = b"m" * (1 << 20)
# The first seeks may come before the slow guest has started the process that collects pages.
for _ in range(20):
    if (start := os.lseek(fd, 0, os.SEEK_DATA)) == 1 << 20:
        break
# A page that was collected twice counts twice until a commit.
for _ in range(20):
    if os.fstat(fd).st_blocks > 8192:
        time.sleep(1)
        os.utime(fd)
print(start >> 10, os.lseek(fd, start, os.SEEK_HOLE) >> 10, os.fstat(fd).st_blocks >> 1, end="")
"""


def open_to_all(*paths: Path) -> None:
    """Python may live in root's home. Only the guest's own copy of a directory changes."""
    for folder in {parent for path in paths for parent in (path, *path.resolve().parents)}:
        if not folder.stat().st_mode & 0o001:
            folder.chmod(folder.stat().st_mode | 0o001)


def create_on_directories(folder: Path, user: int = 0) -> Pool:
    pool = Pool(folder / "pool", folder / "mount")
    members = [folder / f"disk{number}" for number in range(4)]
    rig.run("mkdir", pool.point, *members, user=user, group=user)
    gearfs("create", pool.directory, *members, "--power", "sim", "--set", "sim_speed=10", user=user)
    return pool


def test_an_unprivileged_user_mounts_shifts_and_unmounts_a_pool_of_their_own(tmp_path):
    # The guest has no udev, which does this on an ordinary system.
    Path("/dev/fuse").chmod(0o666)
    open_to_all(tmp_path, Path(sys.executable), Path(sys.prefix), Path(package.__file__).parent)
    os.chown(tmp_path, NOBODY, NOBODY)
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": [], "cwd": tmp_path}
    pool = create_on_directories(tmp_path, NOBODY)

    # A program of its own, so that it inherits nothing that root has loaded or opened.
    rig.run(sys.executable, "-m", "gearfs", "mount", pool.directory, pool.point, **user)
    rig.run("tee", pool.point / "note", given="mine", **user)
    gearfs("shift", pool.point, "1", "--wait", user=NOBODY)
    status = json.loads(gearfs("status", pool.point, "--json", user=NOBODY))
    assert (status["gear"], status["mode"]) == (1, "manual")
    assert f"Uid:\t{NOBODY}\t{NOBODY}" in Path(f"/proc/{status['pid']}/status").read_text()
    assert rig.run("cat", pool.point / "note", **user) == "mine"
    assert rig.run(sys.executable, "-c", MAPPER, pool.point, **user) == "1024 2048 4096"
    with pytest.raises(PermissionError):
        (pool.point / "note").read_text()

    gearfs("unmount", pool.point, user=NOBODY)
    assert list(pool.point.iterdir()) == []


@pytest.fixture
def nfs_server():
    rig.run("modprobe", "-a", "nfsd", "nfsv3")
    rig.run("mount", "-t", "nfsd", "nfsd", "/proc/fs/nfsd")
    # The packages were unpacked, so what their install scripts set up is missing.
    for folder in "/var/lib/nfs", "/run/rpcbind":
        os.makedirs(folder, exist_ok=True)
    for name in "/var/lib/nfs/etab", "/var/lib/nfs/rmtab":
        Path(name).write_text("")
    with open("/etc/passwd", "a") as users:
        users.write("_rpc:x:64000:64000::/run/rpcbind:/usr/sbin/nologin\n")
    rig.run("rpcbind")
    rig.run(*START_NFSD)
    mountd = subprocess.Popen(["rpc.mountd", "--foreground", "--no-nfs-version", "4"])
    rig.wait_until(lambda: " 100005 " in rig.run("rpcinfo", "-p"), "mountd has registered")
    yield
    mountd.terminate()


def test_nfs_handles_survive_dropped_caches_and_a_remount(nfs_server, tmp_path):
    pool = create_on_directories(tmp_path)
    pool.mount()
    share = f"127.0.0.1:{pool.point}"
    export = ("exportfs", "-i", "-o", "rw,no_root_squash,no_subtree_check,fsid=7", share)
    rig.run(*export)
    client = tmp_path / "client"
    client.mkdir()
    # Version 3 keeps no open file on the server, so each request stands on its handle alone.
    rig.run("mount", "-t", "nfs", "-o", "vers=3,nolock,noac,soft", share, client)

    content = os.urandom(300_000)
    (client / "a/b/c").mkdir(parents=True)
    for name in "kept", "doomed":
        (client / "a/b/c" / name).write_bytes(content)
    folder, kept, doomed = (
        os.open(client / "a/b/c" / n, os.O_RDONLY) for n in ("", "kept", "doomed")
    )

    def read_through_the_handles() -> tuple[list[str], bytes]:
        rig.run("exportfs", "-f")
        rig.drop_caches()
        return sorted(os.listdir(folder)), os.pread(kept, len(content) + 1, 0)

    def stop_serving_and_unmount() -> None:
        # While it runs, the server keeps the mount busy with the files that it has cached.
        rig.run("exportfs", "-u", share)
        rig.run("rpc.nfsd", "0")
        pool.unmount()

    assert read_through_the_handles() == (["doomed", "kept"], content)

    stop_serving_and_unmount()
    pool.mount()
    rig.run(*export)
    rig.run(*START_NFSD)
    assert read_through_the_handles() == (["doomed", "kept"], content)

    # The handle of a deleted file must not lead to whichever file is made next.
    (pool.point / "a/b/c/doomed").unlink()
    (pool.point / "a/b/c/next").write_bytes(b"other")
    assert read_through_the_handles() == (["kept", "next"], content)
    with pytest.raises(OSError) as raised:
        os.pread(doomed, 5, 0)
    assert raised.value.errno == errno.ESTALE

    for descriptor in folder, kept, doomed:
        os.close(descriptor)
    rig.run("umount", client)
    stop_serving_and_unmount()
