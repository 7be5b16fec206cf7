"""The threads of one lane of a gate. `trio.to_thread` would cost more than a small write does."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import trio

T = TypeVar("T")


async def run_in_thread(work: Callable[[], T], on_end: Callable[[], None]) -> T:
    """If the caller is cancelled the thread goes on, and `on_end` is still called on the loop."""
    token, task = trio.lowlevel.current_trio_token(), trio.lowlevel.current_task()
    is_awaited = True

    def report(outcome: Any) -> None:
        on_end()
        if is_awaited:
            trio.lowlevel.reschedule(task, outcome)

    def deliver(outcome: Any) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(report, outcome)

    def abandon(raise_cancel: object) -> trio.lowlevel.Abort:
        nonlocal is_awaited
        is_awaited = False
        return trio.lowlevel.Abort.SUCCEEDED

    try:
        trio.lowlevel.start_thread_soon(work, deliver)
    except BaseException:
        on_end()
        raise
    result: T = await trio.lowlevel.wait_task_rescheduled(abandon)
    return result


class Threads:
    """A call's time runs from when the one before it ended: a slow disk with a long queue is still
    answering."""

    def __init__(self, count: int) -> None:
        self._free = trio.Semaphore(count)
        self._waiting: dict[trio.CancelScope, float] = {}
        """Each call that has no thread yet, and the seconds that it is allowed."""

    def _release(self) -> None:
        self._free.release()
        for scope, seconds in self._waiting.items():
            scope.relative_deadline = seconds

    async def run(self, work: Callable[[], T], scope: trio.CancelScope, seconds: float) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        try:
            self._free.acquire_nowait()
        except trio.WouldBlock:
            self._waiting[scope] = seconds
            try:
                await self._free.acquire()
            finally:
                del self._waiting[scope]
        return await run_in_thread(work, self._release)
