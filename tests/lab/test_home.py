"""The lab on a home server: its own trace, the read cache, and park."""

import os

import pytest

from tests.lab.test_model import result
from tests.lab.test_traces import saved
from tests.rig import drop_cached_pages, wait_until, write_durably

HOME = "--for", "home", "--disks", 6, "--profile", "wd-red-plus", "--set", "scrub_interval=0"
FULL = (*HOME, "--fill", 0.95)
GIB = 1 << 30


def trace(lab, *rows):
    """Each row is (second, op, file, offset, size, the file's size), within one day."""
    rows = [(0, "none", 0, 0, 0, 0), *rows, (86_399, "none", 0, 0, 0, 0)]
    lines = (",".join(map(str, row)) + "\n" for row in rows)
    return saved(lab.folder, "time_s,op,file,offset,size,file_size\n" + "".join(lines))


def film(start, name="film", size=18 * GIB):
    """Two hours."""
    return [(start + 10 * n, "read", name, n * size // 720, size // 720, size) for n in range(720)]


def hours(run):
    """Of spinning disks."""
    return (run["joules"] - 6 * 86_400 * 0.3) / 2.8 / 3600


def test_a_film_wakes_one_disk_and_with_a_cache_only_to_be_fetched(lab):
    day = trace(lab, *film(70_000))
    cached, plain = result(lab, day, *FULL), result(lab, day, *FULL, "--set", "cache_bytes=0")
    assert (cached["spin_ups"], plain["spin_ups"], plain["moved_bytes"]) == (1, 1, 0)
    assert hours(cached) < 0.25 and hours(plain) == pytest.approx(2.1, abs=0.1)
    assert result(lab, day, *FULL, "--set", "cache_bytes=10G")["spin_ups"] == 3
    whole = result(lab, day, *FULL, policy="whole-files")
    assert whole["disk_requests"] == 720 > 5 > cached["disk_requests"]


def test_a_film_starts_from_the_cache_if_there_is_room_for_its_head(lab):
    day, few = trace(lab, *film(70_000, size=GIB)), ("--disk-size", "100G")
    assert result(lab, day, *FULL, *few)["spin_up_waits"] == 0
    assert result(lab, day, *FULL, *few, "--set", "cache_bytes=100M")["spin_up_waits"] == 1


def test_a_film_comes_home_only_when_it_is_watched_again(lab):
    web = "--gears", "3,6", "--fill", 0.95
    assert result(lab, trace(lab, *film(100)), *web)["moved_bytes"] == 0
    assert result(lab, trace(lab, *film(100), *film(9000)), *web)["moved_bytes"] == 18 * GIB


def test_in_park_a_small_write_wakes_two_disks_and_reading_it_back_wakes_none(lab):
    day = trace(lab, (9000, "write", "note", 0, 900, 900), (20_000, "read", "note", 0, 900, 900))
    for gears in "2,6", "4,6":
        run = result(lab, day, *HOME, "--gears", gears)
        assert (run["spin_ups"], run["disk_requests"]) == (2, 0)
        assert [shift["gear"] for shift in run["shifts"]] == [0]


def test_first_gear_returns_for_load_and_never_beside_hot_disks(lab):
    reads = trace(lab, *((400 * n + 900, "read", n, 0, 9000, 9000) for n in range(30)))
    assert 1 in [shift["gear"] for shift in result(lab, reads, *HOME)["shifts"]]
    busy = "oltp:rate=2,writes=0,data=1T,duration=20min"
    run = result(lab, busy, "--layout", "raid5", "--hot", 2, "--fill", 0.75)
    assert [shift["gear"] for shift in run["shifts"]] == [0]


def test_disks_may_differ_in_size(lab):
    ask = "simulate", "web:duration=5min", "--fill", 0.5, "--disk-size"
    given = lab.json(*ask, "4TB,8TB,12TB,12TB")["assumptions"]
    assert (given["data_bytes"], given["disk_bytes"]) == (12e12, 9e12)
    assert "4 + 8 + 12 + 12 TB" in lab.run(*ask, "4TB, 8TB,12TB,12TB")
    assert "one for each disk" in lab.refusal(*ask, "4TB,8TB", "--gears", "3,5")
    advice = "advise", "web:duration=5min", "--disks", 3, "--disk-size", "2TB,8TB,8TB", "--data"
    assert "hold 9.1 TiB at most" in lab.refusal(*advice, "11TB")


def test_a_pool_records_a_bounded_trace_without_names_for_advise(lab, new_pool):
    pool = new_pool(3).mount()
    assert "trace_bytes=64M" in lab.refusal("simulate", pool.point)
    pool("set", "trace_bytes=16K")
    write_durably(pool.point / "secret.mkv", bytes(9 << 20))
    drop_cached_pages(pool.point)
    assert len((pool.point / "secret.mkv").read_bytes()) == 9 << 20
    path = pool.folder / "trace.csv"

    def total(op):
        rows = (line.split(",") for line in path.read_text().splitlines())
        return sum(int(row[5]) for row in rows if row[1] == op and row[6] == str(9 << 20))

    wait_until(lambda: path.exists() and total("read") == 9 << 20)
    assert "secret" not in path.read_text() and ",fsync," in path.read_text()
    advice = lab.json(
        "advise", pool.point, "--disks", 4, "--data", "9TB", "--for", "home", status=None
    )
    assert advice["assumptions"]["profile"]["name"] == "wd-red-plus"
    assert "park=on" in advice["options"][0]["command"]
    for number in range(1000):
        (pool.point / f"f{number}").write_bytes(b"x")
    pool.unmount()
    sizes = [os.path.getsize(each) for each in pool.folder.glob("trace*")]
    assert len(sizes) == 2 and 4096 < max(sizes) <= 8192
    assert lab.json("simulate", pool.folder)["bad_lines"] == 0


def test_mergerfs_too_must_give_its_largest_disk_to_parity(lab):
    def joules(sizes):
        ask = "web:duration=1h", "--disks", 4, "--disk-size", sizes, "--fill", 0.9
        return result(lab, *ask, "--set", "scrub_interval=0", policy="whole-files")["joules"]

    assert joules("2TB,2TB,2TB,20TB") == joules("2TB")


def test_advice_does_not_rest_on_a_moment_or_on_luck(lab):
    moment = saved(lab.folder, "time_s,op,file,offset,size\n0,write,a,0,9\n2,read,a,0,9\n")
    advice = lab.json("advise", moment, "--disks", 4, "--data", "1TB", "--for", "home")
    assert "less than a day" in advice["notes"][0]
    assert {o["problem"] for o in advice["options"] if o["saving"] < -0.01} == {"costs more"}
    for folder in "abc":
        log = lab.log([(300 * n, f"/{folder}/{n}", 500_000 * bool(n)) for n in range(4)])
        best = lab.json("advise", log, "--disks", 4, "--data", "22TB")["options"][0]
        assert best["saving"] < 0.2


def test_the_last_400_days_of_a_pools_trace_are_used(lab):
    rows = "".join(f"{day * 86_400},read,a,b,0,9,9\n" for day in (0, 500, 500.1))
    path = saved(lab.folder, "time_s,op,file,folder,offset,size,file_size\n" + rows)
    run = lab.json("simulate", path, "--policy", "always-on")
    assert run["seconds"] < 9000 and "last 400 days" in " ".join(run["notes"])


def test_a_pool_records_each_commit_and_only_the_bytes_that_were_asked_for(new_pool):
    pool = new_pool(3, trace_bytes="1M", sim_speed=1).mount()
    with open(pool.point / "log", "wb", buffering=0) as file:
        for _ in range(5):
            file.write(bytes(4096))
            os.fsync(file.fileno())
        for _ in range(3):
            os.pwrite(file.fileno(), bytes(1 << 17), 0)
    pool.unmount()
    rows = [line.split(",") for line in (pool.folder / "trace.csv").read_text().splitlines()]
    writes = [(int(row[4]), int(row[5])) for row in rows if row[1] == "write"]
    assert writes == [(4096 * n, 4096) for n in range(5)] + [(0, 1 << 17)] * 3
