import pyfuse3
import pytest
import trio

from gearfs.mount.loop import RequestLoop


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
