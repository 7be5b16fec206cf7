"""Takes the jobs' steps in turn behind users' I/O, and several at once while the pool is idle."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

import trio

from gearfs.disks.clock import Bell
from gearfs.errors import ungrouped
from gearfs.pool.core import Core
from gearfs.text.units import MIB

T = TypeVar("T")

_MAX_PAUSE_SECONDS = 2.0
# Enough for the disks to read while others write, and for several shards to share a flush.
_WINDOW_BYTES = 160 * MIB
_WINDOW_STEPS = 32


class Steps:
    def __init__(self, core: Core) -> None:
        self.taken = 0
        self._core = core
        self._turn = trio.Lock()
        self._subjects: set[object] = set()
        self._ended = Bell()
        self._urgent = 0

    @contextmanager
    def urgently(self) -> Iterator[None]:
        """A writer is waiting for the work, so it is not held back."""
        self._urgent += 1
        try:
            yield
        finally:
            self._urgent -= 1

    def _user_requests(self) -> int:
        return sum(gate.meter.user_requests for gate in self._core.array.gates.values())

    def _may_overlap(self) -> bool:
        return not self._core.array.is_in_use()

    @asynccontextmanager
    async def step(self, subject: object = None) -> AsyncIterator[None]:
        """A step that names its subject, such as a stripe, may run beside those on others."""
        async with self._turn:
            is_alone = subject is None or not self._may_overlap()
            while self._subjects and (is_alone or subject in self._subjects):
                await self._ended.next().wait()
            self.taken += 1
            if is_alone:
                began, requests = trio.current_time(), self._user_requests()
                yield
                if not self._urgent and self._user_requests() != requests:
                    share = self._core.settings.pool.background_share
                    pause = (trio.current_time() - began) * (1 / share - 1)
                    await trio.sleep(min(pause, _MAX_PAUSE_SECONDS))
                return
            self._subjects.add(subject)
        try:
            yield
        finally:
            self._subjects.remove(subject)
            self._ended.ring()

    async def overlap(
        self, items: Iterable[T], act: Callable[[T], Awaitable[object]], weigh: Callable[[T], int]
    ) -> None:
        """Acts on the items in order. `weigh` gives the memory that one takes meanwhile.

        After a failure no more are begun, and those under way are finished before it is raised.
        """
        weights: list[int] = []
        failures, ended = list[Exception](), Bell()

        async def run(item: T, weight: int) -> None:
            try:
                await act(item)
            except Exception as error:
                failures.append(error)
            weights.remove(weight)
            ended.ring()

        def is_full() -> bool:
            is_heavy = len(weights) >= (2 if sum(weights) >= _WINDOW_BYTES else _WINDOW_STEPS)
            return bool(weights) and (is_heavy or not self._may_overlap())

        with ungrouped():
            async with trio.open_nursery() as nursery:
                for item in items:
                    weights.append(weight := weigh(item))
                    nursery.start_soon(run, item, weight)
                    await trio.lowlevel.checkpoint()
                    while is_full():
                        await ended.next().wait()
                    if failures:
                        break
        if failures:
            raise failures[0]
