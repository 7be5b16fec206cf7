"""Which data is coldest, and which is pinned."""

import itertools
import stat
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Iterator

import trio

from gearfs.files.extents import SEGMENT_BYTES
from gearfs.files.heat import Heat
from gearfs.files.inodes import ROOT, Inode
from gearfs.files.rewrite import Span, live_spans, total_bytes
from gearfs.files.xattrs import PIN
from gearfs.meta import keys
from gearfs.pool.jobs.lanes import is_large
from gearfs.pool.jobs.work import MAX_BATCH_SPANS, Work
from gearfs.store.stripe import Tier
from gearfs.text.units import KIB

LARGE_BYTES, HUGE_BYTES = 128 * KIB, SEGMENT_BYTES
_PAUSE_EVERY = 128
_MAX_FILE_SPANS = 4 * MAX_BATCH_SPANS


class Ranking:
    """It remembers directories' pins, so make one for each pass."""

    def __init__(self, work: Work, heat: Heat) -> None:
        self._work = work
        self._files = work.core.files
        self._table = work.core.store.table
        self._heat = heat
        self._directory_pins: dict[int, bytes | None] = {}
        self._piecemeal: set[int] = set()
        self._any_pins = any(work.core.tables.scan(keys.PIN, page_records=1))

    def pin(self, number: int) -> bytes | None:
        """A file's own pin, or else that of its nearest pinned directory."""
        passed, pin = [], None
        while self._any_pins and pin is None and (inode := self._files.inodes.find(number)):
            if number in self._directory_pins:
                pin = self._directory_pins[number]
                break
            if stat.S_ISDIR(inode.mode):
                passed.append(number)
            pin, number = self._files.xattrs.all(inode).get(PIN), inode.parent
            if inode.number == ROOT:
                break
        self._directory_pins |= dict.fromkeys(passed, pin)
        return pin

    def spans(self, number: int, tiers: Collection[Tier]) -> Iterator[Span]:
        """The parts of a file that lie in the tiers."""
        inode = self._files.inodes.find(number)
        for extent in self._files.extents.everything(inode) if inode and inode.stored_bytes else ():
            stripe = self._table.find(extent[2])
            if (
                stripe
                and stripe.disks
                and stripe.tier in tiers
                and stripe.id not in self._work.lost
            ):
                yield Span(number, *extent)

    def _peak_bytes(self, spans: list[Span]) -> int:
        """How much lies in two places at once, while the spans move in file order."""
        moved, doubled, peak = Counter[int](), 0, 0
        for span in spans:
            moved[span.stripe] += span.length
            peak = max(peak, doubled := doubled + span.length)
            stripe = self._table.find(span.stripe)
            doubled -= moved[span.stripe] * (not stripe or moved[span.stripe] >= stripe.live_bytes)
        return peak

    async def whole(self, number: int, tiers: Collection[Tier]) -> list[Span] | None:
        """A large file's spans, if they can move in one go.

        A scattered file frees no stripe until nearly all of it has moved, and may lack that room.
        """
        core, found = self._work.core, list[Span]()
        if number in self._piecemeal or not is_large(core, number):
            return None
        for span in itertools.islice(self.spans(number, tiers), _MAX_FILE_SPANS):
            found.append(span)
            if not len(found) % _PAUSE_EVERY:
                await trio.lowlevel.checkpoint()
        room = max(self._work.cold_batch_bytes(), 3 * core.store.space.hot_stripe_bytes)
        if self._peak_bytes(found) <= room:
            return found
        self._piecemeal.add(number)
        return None

    async def pinned_files(self, pin: bytes) -> AsyncIterator[Inode]:
        for key, value in self._work.core.tables.scan(keys.PIN):
            top = self._files.inodes.find(keys.last_number(key))
            if top is None or value != pin:
                continue
            below = self._files.tree.walk(top.number) if stat.S_ISDIR(top.mode) else [(b"", top)]
            for count, (_, inode) in enumerate(below):
                if inode.stored_bytes and self.pin(inode.number) == pin:
                    yield inode
                if not count % _PAUSE_EVERY:
                    await trio.lowlevel.checkpoint()

    def _by_rising_heat(self, below_score: float) -> Iterator[Iterable[Span]]:
        """Files never read come first, in three classes of falling size: a byte of room at home
        answers more requests when it holds small files."""
        heat, table = self._heat, self._table
        for stripe in table.of_tier(Tier.HOT):
            huge = {n for n, segment in table.owners(stripe.id) if segment and not heat.score(n)}
            fit = huge and stripe.disks and stripe.id not in self._work.lost
            spans = live_spans(self._files, stripe.id) if fit else ()
            yield (span for span in spans if span.inode in huge)
        for large in True, False:
            for stripe in table.of_tier(Tier.HOT):
                has_large = stripe.length >= LARGE_BYTES * table.owner_count(stripe.id)
                fit = stripe.disks and has_large == large and stripe.id not in self._work.lost
                spans = live_spans(self._files, stripe.id) if fit else ()
                yield (span for span in spans if not heat.score(span.inode))
        for number in reversed(heat.hottest_first()):
            if heat.score(number) >= below_score:
                return
            yield self.spans(number, [Tier.HOT])

    async def coldest(self, limit_bytes: int, below_score: float) -> list[Span]:
        """About `limit_bytes` of the hot data that has the least claim to stay, in file order.

        A large file is taken whole, so that it can be kept together.
        """
        chosen, whole, pieces = defaultdict[int, set[Span]](set), set[int](), 0
        for count, group in enumerate(self._by_rising_heat(below_score)):
            for span in group:
                number = span.inode
                if number in whole or span in chosen[number] or self.pin(number) == b"hot":
                    continue
                if taken := await self.whole(number, [Tier.HOT]):
                    # It may have grown large since its first pieces were taken.
                    limit_bytes += total_bytes(chosen.pop(number))
                    whole.add(number)
                else:
                    taken, pieces = [span], pieces + 1
                chosen[number].update(taken)
                limit_bytes -= total_bytes(taken)
                if limit_bytes <= 0 or pieces >= MAX_BATCH_SPANS:
                    return sorted(itertools.chain(*chosen.values()))
            if not count % _PAUSE_EVERY:
                await trio.lowlevel.checkpoint()
        return sorted(itertools.chain(*chosen.values()))
