"""Gets shards onto one disk. Those that queue for it are made durable together."""

import functools
import itertools
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import trio

from gearfs.coding.field import Bytes
from gearfs.disks.clock import Bell
from gearfs.disks.gate import DiskError, Gate, Lane, Request
from gearfs.disks.media import Media, Space
from gearfs.store.shard import folder_name, make_folders, shard_name
from gearfs.text.units import MIB

# A flush costs a hard disk about as much as writing 5 MiB.
_GROUP_BYTES = 48 * MIB


@dataclass(eq=False)
class Parcel:
    stripe_id: int
    slices: Iterable[list[Bytes]]
    replacing: bool
    """Whether there is an old shard, which stays readable until this one is whole."""
    keep_cached: bool
    gently: bool
    """If so, a read queues behind one slice at the drive, and not behind the whole shard."""
    is_durable: bool | None = None

    @property
    def draft(self) -> str:
        return shard_name(self.stripe_id) + ".new" * self.replacing


def _send(media: Media, parcel: Parcel) -> None:
    media.verify()
    make_folders(media, parcel.stripe_id)
    offset, slices = 0, parcel.slices
    try:
        for parts in slices if parcel.gently else [list(itertools.chain.from_iterable(slices))]:
            media.write(parcel.draft, offset, parts)
            media.push(parcel.draft)
            offset += sum(map(len, parts))
    except OSError:
        media.remove(parcel.draft)
        raise


def _secure(media: Media, parcels: list[Parcel]) -> Space:
    try:
        for parcel in parcels:
            media.sync(parcel.draft)
    except OSError:
        for parcel in parcels:
            media.remove(parcel.draft)
        raise
    for parcel in parcels:
        if parcel.replacing:
            media.rename(parcel.draft, shard_name(parcel.stripe_id))
    for folder in sorted({folder_name(parcel.stripe_id) for parcel in parcels}):
        media.sync(folder)
    for parcel in parcels:
        if not parcel.keep_cached:
            media.advise(shard_name(parcel.stripe_id), 0, 0, wanted=False)
    return media.space()


class Outbox:
    """It serves one attachment of its disk: one that has been away may have lost what it was
    sent, and would show no error."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._attachment = gate.attachments
        self._sending = 0
        self._sent: dict[Parcel, int] = {}
        self._is_securing = False
        self._news = Bell()

    def serves(self, gate: Gate) -> bool:
        return gate is self._gate and gate.attachments == self._attachment

    async def deliver(self, parcel: Parcel, request: Request) -> bool:
        """Returns whether the shard is durable."""
        self._sending += 1
        try:
            await self._gate.call(Lane.WRITE, functools.partial(_send, parcel=parcel), request)
        except DiskError:
            return False
        finally:
            self._sending -= 1
            self._news.ring()
        self._sent[parcel] = request.size
        try:
            while parcel.is_durable is None:
                has_company = self._sending and sum(self._sent.values()) < _GROUP_BYTES
                if self._is_securing or has_company:
                    await self._news.next().wait()
                else:
                    await self._secure_all()
        finally:
            self._sent.pop(parcel, None)
        return parcel.is_durable

    async def _secure_all(self) -> None:
        parcels, self._is_securing, gate = list[Parcel](), True, self._gate
        is_done = False

        def work(media: Media) -> Space:
            # Those that were sent while this call waited for the thread are in time too.
            parcels.extend(self._sent.copy())
            return _secure(media, parcels)

        try:
            # The others' shards must not fail because this one's writer is cancelled.
            with trio.CancelScope(shield=True), suppress(DiskError):
                if self.serves(gate):
                    gate.space, is_done = await gate.call(Lane.WRITE, work), True
        finally:
            for parcel in parcels or list(self._sent):
                parcel.is_durable = is_done
                self._sent.pop(parcel, None)
            self._is_securing = False
            self._news.ring()
