import os
from types import SimpleNamespace

import pyfuse3
import pytest
import trio

from gearfs.mount import loop as loop_module
from gearfs.mount.loop import RequestLoop
from tests.rig import run, write_durably


@pytest.mark.parametrize("lean", [True, False])
def test_a_stop_that_comes_after_the_unmount_leaves_the_freed_session_alone(monkeypatch, lean):
    async def unmounted_at_once(max_tasks):
        pass

    terminations = []
    monkeypatch.setattr(pyfuse3, "main", unmounted_at_once)
    monkeypatch.setattr(pyfuse3, "terminate", lambda: terminations.append(True))
    loop = RequestLoop(lean)
    trio.run(loop.run)
    loop.stop()
    assert terminations == []


@pytest.mark.parametrize(
    ("pauses", "spins", "dozes"),
    [([50e-6], True, False), ([20e-6, 600e-6], False, True), ([20e-6, 0.1], False, False)],
    ids=["a burst", "a stream", "now and then"],
)
def test_the_loop_polls_only_within_a_burst(monkeypatch, pauses, spins, dozes):
    now, due, timeouts = 0.0, 0.0, []

    def poll(milliseconds):
        nonlocal now
        timeouts[-1].append(milliseconds)
        now = min(max(due, now), now + milliseconds / 1000) + 5e-6
        return now >= due

    async def wait_readable(fd):
        nonlocal now
        now = max(now, due)

    async def serve():
        nonlocal due
        for pause in pauses * 20:
            due = now + pause
            timeouts.append([])
            await loop._wait_for_request(loop._fd)

    monkeypatch.setattr(loop_module, "time", SimpleNamespace(perf_counter=lambda: now))
    monkeypatch.setattr(trio.lowlevel, "wait_readable", wait_readable)
    loop = RequestLoop()
    loop._workers, loop._poll = 1, SimpleNamespace(poll=poll)
    trio.run(serve)
    assert any(len(wait) > 1 for wait in timeouts) == spins
    assert any(any(wait) for wait in timeouts) == dozes


def test_only_the_thread_that_serves_requests_is_given_priority(need_root, pool):
    write_durably(pool.point / "f", b"starts the disks' threads")
    threads = map(int, os.listdir(f"/proc/{pool.pid}/task"))
    niceness = {thread: os.getpriority(os.PRIO_PROCESS, thread) for thread in threads}
    ours = os.getpriority(os.PRIO_PROCESS, 0)
    # A container may withhold the right to raise a priority, even from root.
    allowed = int(run("nice", "-n", "-10", "nice").stdout) < 0
    assert niceness.pop(pool.pid) == (-10 if allowed and not ours else ours)
    assert set(niceness.values()) == {ours}


def test_polling_stops_while_it_misses_and_resumes_once_it_hits(monkeypatch):
    caller = SimpleNamespace(now=0.0, asks_at=0.0, dozes=0)

    def poll(milliseconds):
        caller.now += 10e-6
        caller.dozes += milliseconds > 0
        return milliseconds > 0 or caller.now >= caller.asks_at

    monkeypatch.setattr(loop_module, "time", SimpleNamespace(perf_counter=lambda: caller.now))
    loop = RequestLoop()
    loop._poll, loop._waits = SimpleNamespace(poll=poll), (0.0, 0.0)

    def polls_among(waits, pause):
        caller.dozes = 0
        for _ in range(waits):
            caller.asks_at = caller.now + pause
            loop._linger(caller.now)
        return waits - caller.dozes

    assert polls_among(100, 50e-6) == 100
    # A caller on the daemon's own core asks only once the daemon sleeps.
    assert polls_among(1000, float("inf")) < 25
    assert polls_among(1000, 50e-6) > 900
