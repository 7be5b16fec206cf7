import shlex

import pytest

from benchmarks.agreement import compare, slow_scenario, write_log


@pytest.mark.usefixtures("new_pool")
def test_a_replay_through_nginx_on_a_mount_agrees_with_the_simulator(scratch, need_program):
    quiet = list(range(0, 200, 10))
    seconds = [*quiet, *(200 + n / 5 for n in range(750)), *(350 + n * 10 for n in range(26))]
    write_log(scratch / "log", [(1.7e9 + second + 0.01, 30_000) for second in seconds])
    scenario = slow_scenario(scratch, 0.4)
    need_program("nginx")
    # Much faster, and a stall of a busy machine would last long enough to shift a gear.
    simulated, played = compare(scratch, scenario, scratch / "log", 15)
    assert (played.requests, played.failures) == (simulated.requests, 0)
    assert [s.gear for s in played.shifts] == [s.gear for s in simulated.shifts] == [1, 2, 1]
    assert played.joules == pytest.approx(simulated.joules, rel=0.1)
    assert len(played.timeline.disk_watts) == 4


def test_every_advised_command_creates_its_pool(lab, monkeypatch):
    ask = (
        "advise",
        "oltp:duration=5",
        "--disks",
        6,
        "--data",
        "1TB",
        "--set",
        "schedule=sat 1-2=1",
    )
    for number, option in enumerate(lab.json(*ask, "--latency", "1h")["options"]):
        words = shlex.split(option["command"])
        for word in filter(lambda word: word.startswith(("DISK", "SSD")), words):
            (lab.folder / str(number) / word).mkdir(parents=True)
        monkeypatch.chdir(lab.folder / str(number))
        lab.run(*words[1:], "--power", "sim")
        assert lab.json("status", "POOL")["tolerance"] == option["tolerance"]
