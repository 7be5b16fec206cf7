"""A lean request loop for pyfuse3.

For every request the stock loop takes a lock, re-arms epoll and often spawns a task. pyfuse3
reaches trio through its replaceable `trio` attribute, as its own asyncio mode does, so this module
stands in for the few calls that it makes. One task serves requests inline. Another takes over
only when a handler really waits.
"""

import math
import select
import time
import types
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from contextlib import asynccontextmanager
from typing import Any

import pyfuse3
import trio

TESTED_VERSIONS = ("3.5.",)

# Polling costs energy, so it happens only within a burst: when the last two waits were this short.
_BURST_SECONDS = 300e-6
_POLL_SECONDS = 100e-6
# A caller that needs this core cannot ask while the loop polls. After a run of misses, only one
# wait in so many is a poll, until one hits.
_MISSES, _RETRY_EVERY = 4, 64
# A streaming writer pauses for longer, to copy. Then the loop sleeps, but still not through trio.
_STREAM_SECONDS = 1e-3
_DOZE_MILLISECONDS = 1
_TURN_SECONDS = 2e-3
_SHARED_TURN_SECONDS = 200e-6


class _NoLock:
    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *exception: object) -> None:
        pass


class RequestLoop:
    def __init__(self, lean: bool = True) -> None:
        self.lean = lean and pyfuse3.__version__.startswith(TESTED_VERSIONS)
        self._nursery: trio.Nursery
        self._new_worker: Callable[[], Coroutine[Any, Any, None]] | None = None
        self._workers = 0
        self._reader: object = None
        self._running: object = None
        self._reader_is_waiting = False
        self._stopping = False
        self._poll = select.poll()
        self._fd = -1
        self._waits = math.inf, math.inf
        self._turn_ends = 0.0
        self._since_hit = 0

    async def run(self) -> None:
        """Serves until the filesystem is unmounted, or `stop` is called."""
        try:
            await (self._run_lean() if self.lean else pyfuse3.main(max_tasks=4096))
        finally:
            self._stopping = True

    async def _run_lean(self) -> None:
        lowlevel = types.SimpleNamespace(
            **{**vars(trio.lowlevel), "wait_readable": self._wait_for_request}
        )
        stand_in = types.SimpleNamespace(
            Lock=_NoLock,
            ClosedResourceError=trio.ClosedResourceError,
            open_nursery=self._open_nursery,
            lowlevel=lowlevel,
        )
        vars(pyfuse3)["trio"] = stand_in
        try:
            return await pyfuse3.main(max_tasks=1)
        finally:
            vars(pyfuse3)["trio"] = trio

    def stop(self) -> None:
        # Once the loop has ended its session is freed, and terminating that crashes the process.
        if not self._stopping:
            self._stopping = True
            pyfuse3.terminate()

    @asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator["RequestLoop"]:
        async with trio.open_nursery() as self._nursery:
            yield self

    def start_soon(self, worker: Callable[..., Any], *arguments: object, name: str) -> None:
        """pyfuse3's first call shows how to make a worker. When to make more is decided here."""
        if self._new_worker is None:
            self._new_worker = lambda: worker(*arguments)
            self._hand_over()

    def _hand_over(self) -> None:
        self._reader, self._reader_is_waiting = object(), False
        self._workers += 1
        self._nursery.start_soon(self._work, self._reader)

    async def _work(self, identity: object) -> None:
        assert self._new_worker is not None
        try:
            await self._watch(self._new_worker(), identity)
        finally:
            self._workers -= 1

    @types.coroutine
    def _watch(
        self, worker: Coroutine[Any, Any, None], identity: object
    ) -> Generator[Any, Any, None]:
        """Runs a worker. If it suspends anywhere but in the wait for a request, a handler waits."""
        reply = None
        while True:
            self._running = identity
            try:
                suspension = worker.send(reply)
            except StopIteration:
                return
            if identity is self._reader and not self._reader_is_waiting:
                self._hand_over()
            reply = yield suspension

    async def _wait_for_request(self, fd: int) -> None:
        if self._running is not self._reader:
            raise trio.ClosedResourceError  # It makes pyfuse3 end this worker.
        if fd != self._fd:
            self._fd = fd
            self._poll.register(fd, select.POLLIN)
        began = time.perf_counter()
        in_turn = began < self._turn_ends
        if in_turn and self._linger(began):
            self._waits = self._waits[1], time.perf_counter() - began
            return
        if self._stopping:
            raise trio.ClosedResourceError
        self._reader_is_waiting = True
        await trio.lowlevel.wait_readable(fd)
        self._reader_is_waiting = False
        now = time.perf_counter()
        # At the end of a turn the other tasks run, and their time is no pause of the caller's.
        if in_turn or now - began < _BURST_SECONDS:
            self._waits = self._waits[1], now - began
        self._turn_ends = now + (_TURN_SECONDS if self._workers == 1 else _SHARED_TURN_SECONDS)

    def _linger(self, began: float) -> bool:
        """Waits for the next request without the scheduler, if one is likely to come soon."""
        poll, longest = self._poll.poll, max(self._waits)
        # A waiting handler needs the scheduler to run before it can reply.
        if self._workers > 1 or longest > _STREAM_SECONDS:
            return bool(poll(0))
        if longest > _BURST_SECONDS:
            return bool(poll(_DOZE_MILLISECONDS))
        if poll(0):
            return True
        self._since_hit += 1
        if self._since_hit > _MISSES and self._since_hit % _RETRY_EVERY:
            return bool(poll(_DOZE_MILLISECONDS))
        clock, until = time.perf_counter, began + _POLL_SECONDS
        while not poll(0):
            if clock() > until:
                return False
        self._since_hit = 0
        return True
