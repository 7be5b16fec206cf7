"""A home server's pool, through a real mount."""

import json
import os
import time

import pytest

from tests.mount.calls import KIB, MIB
from tests.rig import drop_cached_pages, run, wait_until


def asleep(pool):
    wait_until(lambda: set(pool.states()) == {"standby"})
    return sum(disk["spin_ups"] for disk in pool.status()["disks"])


@pytest.mark.parametrize(
    ("script", "cause", "file", "process"),
    [
        ("touch -c -d 2020-01-01 old", "a change of attributes", "/old", "touch"),
        ("mkdir new; rmdir new", "a new name", "/new", "mkdir"),
        ("rm old", "a deletion", "/old", "rm"),
        ("mv old renamed", "a rename", "/renamed", "mv"),
        ("echo x | tee -a old", "a write", "/old", "tee"),
    ],
)
def test_a_wake_names_the_file_and_a_process_that_has_exited(
    new_pool, script, cause, file, process
):
    pool = new_pool(3, commit_interval="0.5s").mount()
    (pool.point / "old").write_text("old")
    pool.shift(0)
    asleep(pool)
    run("sh", "-c", script, cwd=pool.point)
    wakes = wait_until(lambda: len(found := pool.status()["wakes"]) == 2 and found)
    assert {(w["cause"], w["file"], w["process"]) for w in wakes} == {(cause, file, process)}


def test_a_file_that_is_made_and_deleted_at_once_is_named_if_it_wakes_a_disk(new_pool):
    pool = new_pool(3, commit_interval="0.5s").mount()
    pool.shift(0)
    asleep(pool)
    run("sh", "-c", "touch probe; rm probe", cwd=pool.point)
    wake = wait_until(lambda: pool.status()["wakes"])[0]
    assert (wake["file"], wake["process"]) == ("/probe", "touch")


def test_for_home_says_what_it_picked_and_the_users_own_settings_win(new_pool, scratch):
    pool = new_pool(6, "--for", "HOME", linger="2min")
    settings = json.loads(pool("set", "--json").stdout)
    assert (settings["park"], settings["linger"], settings["max_gear"]) == ("on", "2min", "1")
    assert settings["cache_bytes"] != "0" and pool.status()["widths"] == [2, 6]
    said = pool("set", "--for", "web").stdout
    assert "Picked for web" in said and "park=off" in said
    plain = json.loads(new_pool(6, linger="1min")("set", "--json").stdout)
    assert json.loads(pool("set", "--json").stdout) == plain


def test_the_doctor_suggests_home_for_a_pool_that_mostly_idles(new_pool):
    pool = new_pool(3, sim_speed=40_000).mount()
    wait_until(lambda: pool.status()["load"]["watched_seconds"] > 13 * 3600)
    assert "--for home" in pool("doctor").stdout
    pool("set", "--for", "home")
    assert "--for home" not in pool("doctor").stdout


def test_a_film_plays_from_the_cache_and_a_scan_and_a_note_wake_nothing(new_pool, loop_disks):
    disks = loop_disks(*[256] * 4)
    pool = new_pool(
        disks, "--for", "home", cache_bytes="120M", sim_speed=600, commit_interval=0.1
    ).mount()
    (pool.point / "film").write_bytes(film := os.urandom(72 * MIB))
    (pool.point / "note").write_text("hi")
    os.setxattr(pool.point / "film", "user.gearfs.pin", b"cold")
    pool("sync", "--settle")
    spin_ups = asleep(pool)
    drop_cached_pages(pool.point)
    counts = [disk.io_counts() for disk in disks]
    with (pool.point / "film").open("rb", buffering=0) as file:
        assert file.read(256 * KIB) == film[: 256 * KIB]
        assert os.pread(file.fileno(), 64 * KIB, len(film) - 64 * KIB) == film[-64 * KIB :]
    assert (pool.point / "note").read_text() == "hi"
    time.sleep(0.3)
    assert asleep(pool) == spin_ups and [disk.io_counts() for disk in disks] == counts
    with (pool.point / "film").open("rb", buffering=0) as file:
        parts = []
        while len(parts) < 64:
            parts.append(file.read(256 * KIB))
            time.sleep(0.01)
        wait_until(lambda: pool.status()["cache"]["bytes"] > 60 * MIB)
        spin_ups = asleep(pool)
        assert b"".join([*parts, file.readall()]) == film
    assert asleep(pool) == spin_ups


@pytest.mark.parametrize("kind", ["xfs", "btrfs"])
def test_a_member_is_left_usable_by_being_quieted(new_pool, loop_disks, kind):
    disks = loop_disks(320, 320, kind=kind)
    pool = new_pool(disks).mount()
    for turn in range(2):
        (pool.point / f"f{turn}").write_bytes(os.urandom(MIB))
        pool.shift(0)
        asleep(pool)
        pool.shift(1)
    assert pool.status()["health"] == "ok" and not pool.status()["warnings"]


def test_a_change_on_a_synchronous_mount_is_named(new_pool):
    pool = new_pool(5, "--for", "home").mount("sync")
    pool.shift(0)
    (pool.point / "folder").mkdir()
    wake = pool.status()["wakes"][-1]
    assert (wake["cause"], wake["file"], wake["pid"]) == ("a new name", "/folder", os.getpid())
