"""Follows a reader through a file, so that disks read ahead together and wake before they are
needed."""

import math
from collections.abc import Sequence

import trio

from gearfs.disks.array import Cause
from gearfs.files.extents import Extent
from gearfs.files.files import Files
from gearfs.store.stripe import Tier
from gearfs.text.units import GIB, KIB, MIB

_STREAM_BYTES = 256 * KIB
# Two whole stripes or more are always on their way, so that every disk has a run to read.
_WINDOW_BYTES = 64 * MIB
_STEP_BYTES = 2 * MIB
# The kernel's own read-ahead sends requests a little out of order.
_SLACK_BYTES = 4 * MIB
_MAX_HORIZON_BYTES = 4 * GIB
_MAX_EXTENTS = 2560
_CHECK_SECONDS = 0.05


class Stream:
    """One open file."""

    def __init__(self, cause: Cause) -> None:
        self.cause = cause
        self.start = self.end = self.advised_to = self.woken_for = self.check_at = 0
        self.began = self.checked = 0.0
        self.length = 0
        """The size of the last read."""
        self.awaited: Sequence[int] = ()
        """Disks that were woken for the reader, which reaches them at `woken_for`."""
        self.busy = False

    def note_read(self, offset: int, length: int) -> bool:
        """Returns whether it is time to call `look_ahead`."""
        now, self.length = trio.current_time(), length
        if not self.check_at or not -_SLACK_BYTES <= offset - self.end <= length:
            self.start = self.end = self.advised_to = self.woken_for = offset
            self.check_at, self.began, self.checked = offset + length + _STREAM_BYTES, now, math.inf
        self.end = max(self.end, offset + length)
        if self.busy or (self.end < self.check_at and now - self.checked < _CHECK_SECONDS):
            return False
        self.check_at = self.end + min(_STEP_BYTES, self.end - self.start)
        self.checked, self.busy = now, True
        return True


def _extents(files: Files, stream: Stream, start: int, end: int) -> list[Extent]:
    """Those that the cache lacks."""
    inode = files.inodes.find(stream.cause.inode)
    if inode is None or min(end, inode.size) <= start:
        return []
    extents = files.extents.survey(inode, start, min(end, inode.size), _MAX_EXTENTS)[0]
    return [
        (at + low - place, size, stripe, low)
        for at, length, stripe, place in extents
        for low, size in files.store.cache.missing(stripe, place, length)
    ]


def _wake_next_disk(files: Files, stream: Stream) -> None:
    """Starts the next sleeping disk in time for the reader, and none after it until then."""
    array = files.store.array
    if stream.end <= stream.woken_for:
        for number in array.gates.keys() & stream.awaited:
            array.gates[number].used_at = trio.current_time()
        return
    hot = files.store.table.totals.tier(Tier.HOT).live_bytes
    all_hot = (
        hot == files.store.table.totals.live_bytes and not files.store.shape.layout.write_groups
    )
    if (
        all_hot and not array.serving.isdisjoint(files.store.shape.data_disks)
    ) or array.awake() == array.healthy():
        return
    wake_seconds = max(gate.meter.profile.wake_seconds for gate in array.gates.values())
    lead_seconds = 2 * (wake_seconds + array.settings.stagger) / array.clock.speed
    rate = (stream.end - stream.start) / max(0.001, trio.current_time() - stream.began)
    # A reader is trusted to go only as far again as it has come: most read a header and stop.
    horizon = min(int(rate * lead_seconds) + 2 * stream.length, stream.end - stream.start)
    horizon = min(horizon, _MAX_HORIZON_BYTES)
    for at, size, stripe, place in _extents(files, stream, stream.end, stream.end + horizon):
        if sleepers := files.store.reader.sleepers_for(stripe, place, size):
            array.start_waking(sleepers, stream.cause._replace(reason="reading ahead"))
            stream.woken_for, stream.awaited = at, sleepers
            return


async def _advise(files: Files, extents: list[Extent], wanted: bool) -> None:
    runs: list[tuple[int, int, int]] = []
    for _, size, stripe_id, place in extents:
        if runs and (runs[-1][0], runs[-1][1] + runs[-1][2]) == (stripe_id, place):
            _, place, before = runs.pop()
            size += before
        runs.append((stripe_id, place, size))
    async with trio.open_nursery() as nursery:
        for stripe_id, place, size in runs:
            stripe = files.store.table.find(stripe_id)
            if size >= _STREAM_BYTES and stripe and stripe.disks:
                nursery.start_soon(files.store.reader.advise, stripe, place, size, wanted)
                # Each disk must be asked in the order of the file.
                await trio.lowlevel.checkpoint()


async def look_ahead(files: Files, stream: Stream) -> None:
    try:
        _wake_next_disk(files, stream)
        window = min(_WINDOW_BYTES, 2 * (stream.end - stream.start))
        if stream.advised_to - stream.end < window:
            start, stream.advised_to = max(stream.advised_to, stream.end), stream.end + 2 * window
            await _advise(files, _extents(files, stream, start, stream.advised_to), wanted=True)
            # The mount's page cache has what was read, so the members need not keep it too.
            behind = stream.end - _SLACK_BYTES
            passed = _extents(files, stream, max(stream.start, behind - 2 * window), behind)
            await _advise(files, passed, wanted=False)
    finally:
        stream.busy = False
