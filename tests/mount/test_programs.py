"""Real programs on a real mount."""

import http.client
import itertools
import os
import sqlite3
import sysconfig
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

from gearfs.lab import nginx
from tests.rig import drop_cached_pages, run, wait_until, write_durably


@contextmanager
def shifting(pool):
    """Shifts up and down for as long as the block runs. Gives the list of gears reached."""
    pool("set", "cycle_rating=100000000")
    stop, reached = threading.Event(), []

    def shift():
        for gear in itertools.cycle([2, 1]):
            pool.shift(gear)
            reached.append(gear)
            if stop.wait(0.1):
                return

    thread = threading.Thread(target=shift)
    thread.start()
    try:
        yield reached
    finally:
        stop.set()
        thread.join()


def test_an_unprivileged_nginx_serves_the_standard_library_through_shifts(
    pool, scratch, need_root, need_program
):
    need_program("nginx")
    library = Path(sysconfig.get_path("stdlib"))
    left_out = [f"--exclude={name}" for name in ("site-packages", "dist-packages", "__pycache__")]
    run("rsync", "-r", "--chmod=a+rX", "-q", *left_out, f"{library}/", pool.point / "www")
    names = [
        p.relative_to(pool.point / "www") for p in (pool.point / "www").rglob("*") if p.is_file()
    ]
    assert len(names) > 500
    served = nginx.serving(pool.point / "www", scratch / "nginx", user="nobody nogroup")
    with served as port, shifting(pool) as reached:
        client = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        while len(reached) < 4:
            drop_cached_pages(pool.point)
            for name in names:
                client.request("GET", quote(f"/{name}"))
                response = client.getresponse()
                assert (response.status, response.read() == (library / name).read_bytes()) == (
                    200,
                    True,
                )
        client.close()
    assert all(disk["read_bytes"] for disk in pool.status()["disks"])


@pytest.mark.parametrize("gear", [0, 1, 2, 3])
def test_postmark_completes_in_every_gear(new_pool, need_program, gear):
    pool = new_pool(6, "--gears", "3,4,6").mount()
    pool.shift(gear)
    script = f"set location {pool.point}\nset number 500\nset transactions 2000\n"
    output = run(
        need_program("postmark"), input=script + "set subdirectories 5\nrun\nquit\n"
    ).stdout
    assert "Deleting subdirectories...Done" in output and "Error" not in output
    assert (os.listdir(pool.point), pool.status()["gear"]) == ([], gear)
    pool.unmount()
    pool.check()


def test_git_rsync_and_sqlite_work_during_shifts(pool, scratch, need_root, need_program):
    need_program("rsync"), need_program("setfacl")
    source = scratch / "source"
    run("cp", "-r", Path(sysconfig.get_path("stdlib"), "email"), source)
    os.link(source / "parser.py", source / "link")
    os.symlink("parser.py", source / "soft")
    os.setxattr(source / "link", "user.note", b"kept")
    run("setfacl", "-m", "u:nobody:r,d:g:nogroup:rx", source / "mime")
    git = "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-C"
    for words in ["init", "-q"], ["add", "."], ["commit", "-qm", "start"]:
        run(*git, source, *words)
    with shifting(pool):
        run("rsync", "-aHAX", f"{source}/", pool.point / "copy")
        run(*git, pool.point, "clone", "-q", "--no-local", source, "clone")
        run(*git, pool.point / "clone", "gc", "-q", "--aggressive")
        with closing(sqlite3.connect(pool.point / "db")) as writer:
            assert writer.execute("pragma journal_mode=wal").fetchone() == ("wal",)
            writer.execute("create table t (n, filler)")
            with closing(sqlite3.connect(pool.point / "db")) as reader:
                for number in range(100):
                    with writer:
                        writer.execute("insert into t values (?, randomblob(5000))", [number])
                    assert reader.execute("select count(*) from t").fetchall() == [(number + 1,)]
    pool.remount()
    assert run("rsync", "-aHAXcni", f"{source}/", pool.point / "copy").stdout == ""
    run(*git, pool.point / "clone", "fsck", "--full", "--strict")
    with closing(sqlite3.connect(pool.point / "db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert database.execute("select sum(n) from t").fetchall() == [(4950,)]


def test_auto_shifts_up_under_fio_and_down_after_it(new_pool, need_program):
    pool = new_pool(sim_speed=4).mount()
    pool.shift(1)
    write_durably(pool.point / "data", os.urandom(40 << 20))
    pool("shift", "auto")
    assert pool.states()[3:] == ["standby"] * 2
    earlier = len(pool.status()["wakes"])
    job = "--name=load", "--rw=randread", "--bs=16k", "--direct=1", "--time_based", "--runtime=4"

    def loads_it_into_second_gear():
        run(need_program("fio"), *job, f"--filename={pool.point}/data", "--readonly")
        return len(pool.status()["wakes"]) > earlier

    wait_until(loads_it_into_second_gear, 60)
    pool("set", "sim_speed=20")
    wait_until(lambda: [shift["to_gear"] for shift in pool.status()["shifts"]][-2:] == [2, 1], 100)
    status = pool.status()
    assert status["mode"] == "auto" and pool.states()[3:] == ["standby"] * 2
    # No read woke a disk, so none waited for one.
    assert {wake["cause"] for wake in status["wakes"][earlier:]} == {"a shift to gear 2"}
