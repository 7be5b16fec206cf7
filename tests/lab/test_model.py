"""What the model must count for its advice to be right."""

import json
import re
import tracemalloc

import pytest

from tests.lab.test_simulate import POOL, PROFILE
from tests.lab.test_traces import saved

FULL = ("--gears", "3,6", "--fill", 0.75)


def result(lab, trace, *words, policy="adaptive"):
    return lab.json("simulate", trace, *words, "--policy", policy)["results"][policy]


def test_answers_that_need_no_disk_do_not_hide_a_wait(lab):
    reads = [(600 * n + 300, f"/{n}/big", 500_000) for n in range(5)]
    log = lab.log([*((3 * n, "/a", 0, "c", 304) for n in range(995)), *reads])
    options = lab.json("advise", log, "--disks", 6, "--data", "36TB")["options"]
    assert {option["disk_requests"] for option in options} == {5}
    assert 0 < options[0]["p99_ms"] <= options[0]["worst_ms"] < 100
    waiting = [option for option in options if option["spin_up_waits"]]
    assert waiting
    assert all(o["problem"] == "too slow" and o["p99_ms"] > 10_000 for o in waiting)


@pytest.mark.parametrize("words", [["simulate"], ["advise", "--disks", 4, "--data", "1TB"]])
def test_a_trace_that_reaches_no_disk_is_refused(lab, words):
    log = lab.log([(0, "/a", 0), (9, "/a", 77, "c", 404)])
    assert "reaches a disk" in lab.refusal(*words, log)


def test_a_sparse_trace_of_writes_is_refused_before_it_is_scaled(lab):
    trace = saved(lab.folder, "time_s,op,offset,size\n0,w,0,8192\n600,w,0,8192\n")
    tracemalloc.start()
    said = lab.refusal("simulate", trace, "--peak-load", 0.7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "small writes" in said and peak < 100e6


@pytest.mark.parametrize("keys", ["writes=0.5", "writes=1,size=1M", "writes=0.5,fsyncs=0.1"])
def test_a_trace_with_writes_is_scaled_to_the_load_that_was_asked_for(lab, keys):
    trace = f"oltp:rate=2,duration=10min,{keys}"
    always = result(lab, trace, *POOL, "--peak-load", 0.5, policy="always-on")
    busy = (always["joules"] / 600 / 4 - 10.2) / (13.5 - 10.2)
    assert busy == pytest.approx(0.5, rel=0.1)


def test_a_full_pool_keeps_small_files_hot_and_brings_large_ones_home(lab):
    def reads(size, turns=1, path="/{}/a"):
        files = [
            (200 * (40 * turn + n), path.format(n), size)
            for turn in range(turns)
            for n in range(40)
        ]
        return result(lab, lab.log(files), *FULL)

    small, large, again = reads(100_000), reads(200_000), reads(200_000, turns=2)
    assert (small["spin_up_waits"], small["moved_bytes"]) == (0, 0)
    assert 0 < large["spin_up_waits"] == again["spin_up_waits"]
    assert reads(200_000, path="/album/{}")["spin_up_waits"] <= 1
    # A fifth of the data is hot.
    assert again["moved_bytes"] == large["moved_bytes"] == pytest.approx(32 * 200_000, rel=0.2)


def test_new_data_on_a_full_pool_pushes_old_data_cold_and_disk_size_says_when(lab):
    def writing(size):
        return result(lab, "poisson:rate=0.2,size=1M,duration=30min", *FULL, "--disk-size", size)

    assert (writing("8TB")["spin_ups"], writing("8TB")["moved_bytes"]) == (0, 0)
    small = writing("4G")
    assert small["moved_bytes"] == pytest.approx(2 * 4 * 2**30 / 64 * 2, rel=0.05)
    assert small["spin_ups"] == 2 * 3


def test_scrubs_cost_the_time_that_it_takes_to_read_the_data(lab):
    def joules(*words):
        log = lab.log([(0, "/a", 1), (9999, "/a", 1)])
        return result(lab, log, "--layout", "raid5", "--fill", 0.5, *words)["joules"]

    duty = 0.5 * 8e12 / 55e6 / (30 * 86_400)
    added = joules() - joules("--set", "scrub_interval=0")
    assert added == pytest.approx(5 * 10_000 * duty * (13.5 - 10.2), rel=0.001)


def test_an_fsync_waits_for_its_own_commit(lab):
    def writing(op):
        rows = "".join(f"{n}.1,write,0,4096\n{n}.2,{op},0,0\n" for n in range(100))
        trace = saved(lab.folder, "time_s,op,offset,size\n" + rows + "100.5,fsync,0,0")
        return result(lab, trace, "--layout", "raid5", policy="always-on")

    lazy, forced = writing("write"), writing("fsync")
    assert (lazy["disk_requests"], forced["disk_requests"]) == (0, 100)
    assert forced["p50_ms"] == pytest.approx(3 * 1000 * PROFILE.access_seconds, rel=0.03)
    idle = 5 * 10.2 * 101
    assert forced["joules"] - idle == pytest.approx(5 * (lazy["joules"] - idle), rel=0.1)


def bursts(lab, count):
    """Quiet, but for some half minutes that first gear cannot carry."""
    rows = [(600 * n + 300 + at / 500, at) for n in range(count) for at in range(15_000)]
    text = "".join(f"{time:.3f},r,{at * 7 << 20},512\n" for time, at in [(0, 0), *rows])
    return saved(lab.folder, "time_s,op,offset,size\n" + text)


def test_requests_that_queue_during_an_upshift_are_counted_and_overspending_is_flagged(lab):
    run = lab.json("simulate", bursts(lab, 3), *POOL, "--policy", "adaptive,oracle")
    always, ours, best = run["results"].values()
    assert (ours["spin_up_waits"], always["upshift_waits"]) == (0, 0)
    assert 3 * 500 * PROFILE.wake_seconds < ours["upshift_waits"] < 45_000
    assert ours["wear"]["busiest_disk_spin_ups"] == 3 > run["ration"]
    assert best["joules"] < ours["joules"]
    (lab.folder / "run.json").write_text(json.dumps(run))
    lab.run("report", lab.folder / "run.json", lab.folder / "run.html")
    assert "overspent by adaptive" in (lab.folder / "run.html").read_text()


def test_the_oracle_beats_idle_timers_on_a_pool_that_may_park(lab):
    trace = "oltp:rate=0.05,writes=0,data=1T"
    results = lab.json("simulate", trace, "--layout", "raid5", "--hot", 2, "--fill", 0.5)["results"]
    best, _ = results.pop("oracle"), results.pop("whole-files")
    assert results["idle-timer"]["spin_up_waits"] > best["spin_up_waits"] == 0
    assert best["joules"] < min(each["joules"] for each in results.values())


def test_whole_files_wake_one_disk_and_all_that_are_in_use_for_parity(lab):
    log = lab.log([(0, "/a", 9), (7200, "/a", 9), (7800, "/a", 9), (19_999, "/a", 9)])
    whole = result(lab, log, *FULL, "--set", "scrub_interval=0", policy="whole-files")
    # Two reads find the disk stopped. At 03:00, four data disks and the parity disk start.
    assert (whole["spin_up_waits"], whole["spin_ups"]) == (2, 2 + 5)
    spinning = 6 * 1200 + 1800 + 5 * 1200
    expected = 6 * 20_000 * 2.5 + spinning * (10.2 - 2.5) + 7 * 135
    assert whole["joules"] == pytest.approx(expected, rel=0.005)


def test_advice_says_when_mergerfs_is_as_good_and_only_then(lab):
    log = lab.log([(s, f"/{s}", 9000) for s in range(0, 4000, 20)])
    ask = ("advise", log, "--disks", 4, "--data")
    assert "mergerfs with idle timers and nightly parity does as well" in lab.run(*ask, "1TB")
    advice = lab.json(*ask, "17TB")
    assert not advice["whole_files_as_good"]
    assert advice["whole_files"]["watts"] > advice["options"][0]["watts"]
    assert advice["assumptions"]["data_bytes"] == 17e12


def test_a_run_states_what_it_assumed(lab):
    ask = ("simulate", "web:duration=5min", *FULL, "--cache", "1M", "--set", "linger=2min")
    given = lab.json(*ask, "--disk-size", "4TB")["assumptions"]
    assert (given["fill"], given["cache_bytes"], given["data_bytes"]) == (0.75, 2**20, 15e12)
    assert (given["settings"]["linger"], given["settings"]["up_threshold"]) == ("2min", "0.8")
    assert given["profile"]["idle_watts"] == "10.2"
    assert re.search(r"8 TB.*75% full.*1.0 MiB of cache.*linger=2min", lab.run(*ask))


def test_the_latency_chart_gives_the_tail_room(lab):
    log = lab.log([*((n // 100, f"/{n}", 9) for n in range(999)), (99, "/late", 9)])
    run = lab.json("simulate", log, *POOL, "--policy", "idle-timer")
    timer = run["results"]["idle-timer"]
    assert timer["p99_ms"] < 100 and timer["latency"][-1] == [timer["worst_ms"], 1]
    (lab.folder / "run.json").write_text(json.dumps(run))
    lab.run("report", lab.folder / "run.json", lab.folder / "run.html")
    chart = (lab.folder / "run.html").read_text().partition("<h2>Latency")[2]
    *_, before, end = re.findall(r'd="M([^"]*)" fill="none"', chart)[-1].split()
    # One request in a thousand takes the last two fifths of the chart's height.
    assert float(before.split(",")[1]) - float(end.split(",")[1]) == pytest.approx(80, abs=1)


def test_a_rate_curve_runs_on_a_full_pool(lab):
    curve = saved(lab.folder, "time_s,requests\n0,50\n300,50\n")
    assert result(lab, curve, *FULL)["spin_up_waits"] < 3
    assert result(lab, curve, "--gears", "3,6", "--fill", 1)["spin_up_waits"] >= 3


def test_files_stay_hot_if_the_bulk_of_the_data_is_in_a_larger_class(lab):
    log = lab.log([(200 * n, f"/{n}/a", 200_000) for n in range(40)])
    waits = [result(lab, log, *FULL, "--file-size", s)["spin_up_waits"] for s in ("1M", "1G")]
    assert waits[0] > 5 and waits[1] == 0
