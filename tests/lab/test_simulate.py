import itertools
import random
import shlex

import numpy as np
import pytest

from gearfs.disks.profile import load_profile
from gearfs.home.catalog import shipped_layouts
from gearfs.lab.model import oracle
from gearfs.lab.model.drive import Drive

PROFILE = load_profile("ultrastar-36z15")
POOL = ("--layout", "paraid0", "--gears", "2,4")


def test_an_idle_pool_costs_what_the_profile_says(lab):
    log = lab.log([(0, "/a", 1), (9999, "/a", 0)])
    run = lab.json("simulate", log, *POOL)
    results = run["results"]
    assert list(results) == [
        "always-on",
        "idle-timer",
        "thesis",
        "adaptive",
        "oracle",
        "whole-files",
    ]
    assert results["always-on"]["joules"] == pytest.approx(4 * 10.2 * 10_000)
    assert results["oracle"]["joules"] == pytest.approx(2 * 12.7 * 10_000 + 2 * 13, abs=1)
    assert results["idle-timer"]["joules"] == pytest.approx(
        4 * (18 * 10.2 + 13 + 9982 * 2.5), abs=9
    )
    assert run["ceiling"] == pytest.approx(0.377, abs=0.001)
    assert 0.37 < results["adaptive"]["saving"] < run["ceiling"]


def test_a_drive_in_bulk_matches_one_served_a_request_at_a_time():
    chance = np.random.default_rng(1)
    times = np.cumsum(chance.choice([0.002, 1, 19, 40], 500) * chance.random(500))
    seconds = chance.uniform(0.001, 0.02, 500)
    expected, free_at, wakes = [], 0.0, 0
    for time, length in zip(times, seconds, strict=True):
        if time > free_at + 18:
            free_at, wakes = max(time, free_at + 18 + 1.5) + 10.9, wakes + 1
        free_at = max(free_at, time) + length
        expected.append(free_at)
    drive = Drive(PROFILE, idle_limit_seconds=18, stop_at=18)
    ends = [drive.serve(times[at : at + 70], seconds[at : at + 70])[0] for at in range(0, 500, 70)]
    assert np.concatenate(ends) == pytest.approx(expected)
    assert drive.spin_ups == wakes > 20


def test_queueing_agrees_with_theory():
    times = np.cumsum(np.random.default_rng(1).exponential(0.01 / 0.7, 300_000))
    ends, _ = Drive(PROFILE).serve(times, np.full(len(times), 0.01))
    assert (ends - times).mean() == pytest.approx(0.01 * (1 + 0.7 / (2 * 0.3)), rel=0.03)


@pytest.mark.parametrize("ration", [0, 1, 3, 9])
def test_the_oracle_sleeps_as_well_as_brute_force_does(ration):
    times, end = [5, 30, 100, 112, 400, 430, 445, 700], 1000

    def joules(stops):
        """A plain drive, stopped after some of the requests and woken just in time for the next."""
        drive = Drive(PROFILE)
        for number, time in enumerate(times):
            drive.wake(time - PROFILE.wake_seconds * drive.asleep)
            drive.serve(np.array([time]), np.zeros(1))
            drive.stop_at = time if number in stops else np.inf
            drive.settle(time + 0.001)
        drive.settle(end)
        return drive.joules if drive.spin_ups <= ration else np.inf

    choices = (itertools.combinations(range(8), count) for count in range(9))
    watched = oracle.WatchedDrive(PROFILE)
    watched.serve(np.array(times), np.zeros(8))
    watched.settle(end)
    _, saved = watched.best_sleep(ration, np.array([end]))
    assert watched.joules - saved[-1] == pytest.approx(min(map(joules, itertools.chain(*choices))))


def test_peak_load_scales_the_busiest_ten_minutes_and_adaptive_nears_the_oracle(lab):
    chance = random.Random(1)
    rates = [1, 1, 1, 2, 4, 7, 10, 10, 7, 4, 2, 1, 1, 1, 1, 1, 1, 1]
    seconds = [
        600 * at + chance.randrange(600) for at, n in enumerate(rates) for _ in range(60 * n)
    ]
    log = lab.log([(second, f"/{n % 99}", 9000, f"c{n}") for n, second in enumerate(seconds)])
    run = lab.json("simulate", log, *POOL, "--peak-load", 0.7, "--profile", "travelstar-40gnx")
    always, ours, best = (run["results"][name] for name in ("always-on", "adaptive", "oracle"))
    watts = np.convolve(always["timeline"]["watts"], np.full(10, 0.1), "valid")
    assert (watts.max() / 4 - 2) / (3 - 2) == pytest.approx(0.7, abs=0.02)
    assert ours["requests"] == pytest.approx(len(seconds) * run["scale"], rel=0.001)
    assert 0.9 * best["saving"] < ours["saving"]
    assert ours["p99_ms"] < 1.25 * best["p99_ms"]
    assert ours["spin_up_waits"] == best["spin_up_waits"] == 0
    assert ours["wear"]["within_ration"]
    assert [shift["gear"] for shift in ours["shifts"]] == [1, 2, 1]


def test_an_idle_timer_makes_requests_wait_and_wears_the_disks_out(lab):
    log = lab.log([(second, "/a", 100) for second in range(0, 6000, 100)])
    timer = lab.json("simulate", log, *POOL, "--policy", "idle-timer")["results"]["idle-timer"]
    assert timer["spin_up_waits"] == timer["spin_ups"] == 59
    assert timer["p99_ms"] == pytest.approx(10_900, rel=0.011)
    assert timer["wear"]["years_to_rating"] == pytest.approx(0.06, abs=0.01)
    cached = lab.json("simulate", log, *POOL, "--cache", "1K")["results"]["idle-timer"]
    assert (cached["spin_ups"], cached["requests"], cached["disk_requests"]) == (0, 60, 1)


def test_on_a_full_pool_only_first_reads_wake_disks_and_the_ration_holds(lab):
    def adaptive(path, fill):
        log = lab.log([(s, path(s), 200_000) for s in range(0, 30_000, 100)])
        words = ("--fill", fill, "--policy", "adaptive", "--set", "cycle_rating=2000")
        return lab.json("simulate", log, *POOL, *words)["results"]["adaptive"]

    assert adaptive(lambda s: f"/{s}/a", 0.4)["spin_up_waits"] == 0
    assert adaptive(lambda s: f"/{s}/a", 0.95)["wear"]["busiest_disk_spin_ups"] == 7
    assert adaptive(lambda s: f"/{s % 300}/a", 0.95)["spin_up_waits"] <= 3


def test_buffers_keep_a_parked_pool_asleep_until_they_destage(lab):
    def spin_ups(*words):
        parked = ("--set", "schedule=0-24=0", "--policy", "adaptive")
        run = lab.json("simulate", "poisson:rate=0.01", "--layout", "raid5", *parked, *words)
        return run["results"]["adaptive"]["spin_ups"]

    assert spin_ups("--buffer", 2) == 0
    assert 0 < spin_ups("--buffer", 2, "--set", "buffer_age=40min") <= 5 < spin_ups() / 3


def test_ssds_and_small_groups_let_more_disks_sleep(lab):
    def saving(*words):
        run = lab.json("simulate", "oltp:rate=9", "--layout", "raid5", "--disks", 12, *words)
        assert run["results"]["adaptive"]["saving"] <= run["ceiling"] + 1e-4
        return run["results"]["adaptive"]["saving"]

    parked = saving("--hot", 2, "--set", "park=on", "--set", "park_idle=1min")
    assert 0 == saving() < saving("--group-size", 6) < saving("--group-size", 3) < parked


def test_a_huge_read_is_paced_and_does_not_block_small_ones(lab):
    log = lab.log([(0, "/film", 5 * 10**9), *((s, f"/{s}", 100) for s in range(200))])
    result = lab.json("simulate", log, *POOL, "--policy", "always-on")["results"]["always-on"]
    assert result["p99_ms"] < 50
    assert sum(result["timeline"]["bytes_per_second"]) == pytest.approx(5e9, rel=0.01)


@pytest.mark.parametrize("layout", shipped_layouts())
def test_every_shipped_layout_serves_reads_and_writes(lab, layout):
    run = lab.json("simulate", "oltp:rate=5,duration=200", "--layout", layout)
    assert len({result["requests"] for result in run["results"].values()}) == 1
    assert run["results"]["always-on"]["p99_ms"] < 20
    assert run["results"]["adaptive"]["saving"] <= run["ceiling"] + 0.001


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.log", "cannot read"),
        ("web --peak-load 70", "--peak-load"),
        ("web --gears 4,2", "wider"),
        ("web --disks 7 --group-size 3", "cannot be split"),
        ("web --hot 1", "2 or more hot disks"),
        ("web --set parc=on", "'park'"),
        ("web --set schedule=9-17=5", "no gear 5"),
        ("web --gears 2,99999999999", "at most 256 disks"),
        ("web --policy best", "not one of"),
        ("web:speed=2", "unknown key"),
        ("oltp:rate=90000,duration=1y", "limit"),
        ("web --profile x25-e --disks 40 --peak-load 1", "limits"),
    ],
)
def test_bad_options_are_refused_with_the_cause(lab, words, cause):
    assert cause in lab.refusal("simulate", *words.split())


def test_advice_keeps_to_the_tolerance_the_capacity_and_the_latency(lab):
    ask = ("advise", "oltp:rate=200,writes=0,duration=10min", "--disks", 6, "--data", "4TB")
    loose = lab.json(*ask, "--latency", "1s")["options"]
    tight = lab.json(*ask, "--latency", "25ms")["options"]
    assert all(o["tolerance"] >= 1 and o["capacity_bytes"] >= 4e12 for o in loose)
    assert any(o["ssds"] for o in loose)
    assert any("groups" in o["setup"] for o in loose)
    loose, tight = ([o for o in options if not o["ssds"]] for options in (loose, tight))
    assert tight[0]["p99_ms"] <= 25 < loose[0]["p99_ms"]
    assert 0 < tight[0]["saving"] < loose[0]["saving"]
    assert shlex.split(tight[0]["command"])[:4] == ["gearfs", "create", "POOL", "DISK1"]


def test_advice_says_when_nothing_will_do(lab):
    ask = ("advise", "oltp:duration=1min", "--disks", 3, "--data")
    assert "does not fit" in lab.refusal(*ask, "17TB")
    assert "survives 3" in lab.refusal(*ask, "1TB", "--tolerance", 3)
    assert "needs a unit" in lab.refusal(*ask, "1TB", "--latency", 50)
    assert "too slow" in lab.run(*ask, "1TB", "--latency", "0.001ms", status=1)
