import os
import pty
import signal
import stat
import subprocess
import sys

from gearfs.admin import importing
from gearfs.cli import main
from gearfs.cli.targets import call
from gearfs.home.mountinfo import find_mount
from tests.rig import contents, gearfs, run, wait_until

HUGE_BYTES = 1 << 40


def described(top):
    """All that a copy must keep, by name. Names that share an inode give the first of them."""
    found, first_names = {}, {}
    for path in sorted([top, *top.rglob("*")]):
        status, name = path.lstat(), str(path.relative_to(top))
        names = os.listxattr(path, follow_symlinks=False)
        found[name] = (
            (status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, status.st_rdev),
            {key: os.getxattr(path, key, follow_symlinks=False) for key in names},
            first_names.setdefault(status.st_ino, name),
            os.readlink(path) if path.is_symlink() else None,
        )
        if stat.S_ISREG(status.st_mode):
            with path.open("rb") as file:
                ends = file.read(4 << 20), os.pread(file.fileno(), 99, max(0, status.st_size - 99))
            found[name] += (status.st_size, hash(ends))
    return found


def small_tree(top, **files):
    top.mkdir(exist_ok=True)
    for name, data in files.items():
        (top / name).write_bytes(data)
    return top


def job(pool, source, told, uncache=None):
    return importing.Import(
        source,
        pool.point,
        pool.folder,
        uncache or (lambda inodes: call(pool.folder, "uncache", inodes=inodes)),
        lambda label, path, reason: told.append((os.path.basename(path).decode(), reason)),
        lambda size: None,
    )


def every_kind(top):
    odd = os.fsdecode(b"caf\xe9\n" + b"n" * 250)
    top = small_tree(top, big=os.urandom(3 << 20), empty=b"", zeros=bytes(300_000))
    (top / "sub/locked").mkdir(parents=True)
    (top / "sub/locked" / odd).write_text("odd")
    (top / "sub/plain").write_text("no ACL, in a directory that has a default one")
    os.link(top / "big", top / "sub/same")
    (top / "dangling").symlink_to("no/where")
    (top / "to-sub").symlink_to("sub")
    os.link(top / "dangling", top / "sub/linked-link", follow_symlinks=False)
    os.mkfifo(top / "pipe")
    os.mknod(top / "device", stat.S_IFCHR | 0o640, os.makedev(1, 3))
    os.mknod(top / "socket", stat.S_IFSOCK | 0o600)
    with open(top / "sparse", "wb") as sparse:
        sparse.write(b"head")
        sparse.seek(HUGE_BYTES)
        sparse.write(b"tail")
    for name in "big", "dangling", "sub":
        os.chown(top / name, 1234, 5678, follow_symlinks=False)
    (top / "big").chmod(0o6755)
    os.setxattr(top / "big", "user.note", b"\0binary\xff")
    os.setxattr(top / "sub", "trusted.note", b"")
    run("setfacl", "-m", "u:77:rw,d:g:88:rx", top / "sub")
    run("setfacl", "-m", "u:77:r", top / "empty")
    (top / "sub/locked").chmod(0o500)
    for number, path in enumerate([top, *top.rglob("*")]):
        os.utime(path, ns=(10**18 + 7, 10**18 + 123_456_789 + number), follow_symlinks=False)
    return top


def test_every_kind_of_file_and_attribute_goes_in_and_comes_out(
    new_pool, scratch, need_root, need_program
):
    need_program("setfacl")
    top = every_kind(scratch / "old")
    pool = new_pool(3)
    assert "Imported and verified 13 files" in pool("import", top).stdout
    assert not find_mount(source=pool.folder) and not (pool.folder / "mount").exists()
    pool.mount()
    assert (pool.point / "big").stat().st_atime_ns == (top / "big").stat().st_atime_ns == 10**18 + 7
    assert described(pool.point) == described(top)
    assert (pool.point / "sparse").stat().st_blocks < 100

    (top / "sub/late").write_text("must not inherit the default ACL")
    os.removexattr(top / "sub/late", "system.posix_acl_access")
    again = gearfs("import", pool.point, top)
    assert "1 files" in again.stdout and "13 were there already" in again.stdout
    assert described(pool.point) == described(top) and not again.stderr
    pool.unmount()
    pool("extract", scratch / "out")
    assert described(scratch / "out") == described(top)


def test_a_killed_import_leaves_no_partial_file_and_resumes(new_pool, scratch):
    top = small_tree(scratch / "old", **{f"f{n}": os.urandom(200_000) for n in range(60)})
    pool, private = new_pool(3), scratch / "p0/pool/mount"
    # Small batches, and a stop in the third, make the moment of the kill certain.
    script = """if True:
        import os, signal, sys
        from gearfs import cli
        from gearfs.admin import importing
        importing._BATCH_ENTRIES, copy = 20, importing.copy_bytes
        def copy_and_stop(source, *rest):
            copy(source, *rest)
            if source.endswith(b"f55"):
                os.kill(os.getpid(), signal.SIGSTOP)
        importing.copy_bytes = copy_and_stop
        cli.main(sys.argv[1:])
    """
    with subprocess.Popen([sys.executable, "-c", script, "import", pool.folder, top]) as first:
        try:
            assert os.WSTOPSIG(os.waitpid(first.pid, os.WUNTRACED)[1]) == signal.SIGSTOP
            named = {name: data for name, data in contents(private).items() if name[0] == "f"}
            assert len(named) == 40 and named.items() <= contents(top).items()
            assert len(os.listdir(private)) > 40
            assert "another import" in pool("import", top, check=False).stderr
        finally:
            first.kill()
    (top / "f54").unlink()
    assert "19 files" in (said := pool("import", top).stdout) and "40 were there already" in said
    assert not find_mount(source=pool.folder)
    assert described(pool.mount().point) == described(top)


def test_nothing_in_the_pool_is_replaced_and_bad_sources_are_refused(new_pool, scratch):
    pool = new_pool(2).mount()
    top = small_tree(scratch / "old", twin=b"aaaa", longer=b"aa", mode=b"x", new=b"n", over=b"o")
    for name in "folder", "merged":
        (top / name).mkdir(0o700)
        (top / name / "inner").write_text("i")
    for name, data in ("twin", b"bbbb"), ("longer", b"aaa"), ("mode", b"x"):
        (pool.point / name).write_bytes(data)
        os.utime(pool.point / name, ns=(0, (top / name).stat().st_mtime_ns))
    (pool.point / "mode").chmod(0o777)
    (pool.point / "over").mkdir()
    (pool.point / "merged").mkdir(0o755)
    (pool.point / "folder").symlink_to(small_tree(scratch / "elsewhere"))
    before = contents(pool.point)
    result = gearfs("import", pool.point, top, check=False)
    assert result.returncode == 1 and "5 were NOT imported" in result.stdout
    for name in "twin", "longer", "mode", "over", "folder":
        assert f"Not imported: {top / name}: the pool" in result.stderr
    assert f"Merged: {top / 'merged'}" in result.stderr
    assert contents(pool.point) == before | {"new": b"n", "merged/inner": b"i"}
    assert not os.listdir(scratch / "elsewhere")

    (scratch / "alias").symlink_to(pool.point / "merged")
    for source in scratch / "alias", pool.disks[0] / "gearfs-disk":
        result = gearfs("import", pool.point, source, check=False)
        assert result.returncode == 2 and "inside the pool" in result.stderr
    told = []
    job(pool, pool.point.parent, told).run()
    assert sorted(name for name, _ in told if name != "p0") == ["gearfs-disk"] * 2 + ["mnt", "pool"]


def test_a_copy_that_does_not_match_never_gets_its_name(new_pool, scratch):
    pool = new_pool(2).mount()
    top, told = small_tree(scratch / "old", rotten=b"r", filled=b"f", changed=b"c"), []
    os.truncate(top / "filled", 8 << 20)

    def spoil_then_uncache(inodes):
        for draft in pool.point.glob(".gearfs-import-*"):
            letter = draft.read_bytes()[:1]
            with open(top / "changed" if letter == b"c" else draft, "r+b") as file:
                file.seek(5 << 20 if letter == b"f" else 0)
                file.write(b"xx" if letter == b"c" else b"x")
        return call(pool.folder, "uncache", inodes=inodes)

    assert job(pool, top, told, spoil_then_uncache).run().failures == 3
    reasons = dict(told)
    assert "read back wrong" in reasons["rotten"] and "read back wrong" in reasons["filled"]
    assert "changed while" in reasons["changed"] and not os.listdir(pool.point)


def test_the_check_reads_the_drives_and_a_full_pool_ends_the_import(new_pool, loop_disks, scratch):
    disks = loop_disks(48, 48)
    pool = new_pool(disks).mount()
    top = small_tree(scratch / "old", file=os.urandom(4 << 20))

    def read_bytes():
        numbers = (disk.path.stat().st_dev for disk in disks)
        with_counts = (f"/sys/dev/block/{os.major(n)}:{os.minor(n)}/stat" for n in numbers)
        return sum(int(run("cat", path).stdout.split()[2]) * 512 for path in with_counts)

    for _ in range(2):
        before = read_bytes()
        assert not job(pool, top, []).run().failures
        assert read_bytes() - before >= 4 << 20

    (top / "too-big").write_bytes(b"x" * (60 << 20))
    result = pool("import", top, check=False)
    assert result.returncode == 1 and "the pool is full" in result.stderr
    assert os.listdir(pool.point) == ["file"]


def test_progress_is_drawn_and_a_bind_mount_is_not_taken_for_the_root(
    new_pool, scratch, undo, need_root
):
    pool = new_pool(2).mount()
    run("mount", "--bind", small_tree(pool.point / "part"), small_tree(scratch / "bound"))
    undo.callback(run, "umount", scratch / "bound")
    top = small_tree(scratch / "old", file=os.urandom(1 << 20))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "gearfs", "import", pool.folder, top]
    subprocess.run(
        command, stderr=theirs, env=os.environ | {"TERM": "xterm"}, timeout=60, check=True
    )
    drawn = os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert b"Copying and verifying" in drawn and b"1.0/1.0 MiB" in drawn
    assert sorted(os.listdir(pool.point)) == ["file", "part"]


def test_a_mergerfs_pool_moves_over_one_disk_at_a_time(
    new_pool, loop_disks, scratch, undo, need_program, capsys
):
    disks, union = loop_disks(64, 64, 64, 64), small_tree(scratch / "union")
    parity, *branches = (disk.path for disk in disks)
    for number, branch in enumerate(branches):
        (branch / "films").mkdir()
        (branch / f"films/{number}").write_bytes(os.urandom(3 << 20))
    run(need_program("mergerfs"), "-o", "use_ino", ":".join(map(str, branches)), union)
    undo.callback(run, "umount", "-l", union, check=False)
    expected = contents(union)
    run("umount", union)

    pool = new_pool(disks[:2]).mount()

    def step(command, *arguments):
        assert main([*command.split(), str(pool.point), *map(str, arguments)]) == 0
        return capsys.readouterr().err

    for width, branch in enumerate(branches, 2):
        said = step("import", branch)
        assert ("gearfs-disk" in said) == ("top gear" in said) == (branch == branches[0])
        run("rm", "-r", branch / "films")
        if branch != branches[0]:
            step("disk add", branch, "--gears", width)
    assert pool.status()["mode"] == "auto"
    step("relayout", "--layout", "paraid5", "--gears", "3,4")
    wait_until(lambda: not pool.status()["reshape_bytes"])
    assert os.listdir(pool.point) == ["films"] and pool.status()["widths"] == [3, 4]
    pool.unmount()
    run("rm", "-r", parity / "gearfs-disk")
    assert contents(pool.mount().point) == expected
