"""The journal and checkpoint files on the members: which disk has which, and reading them back."""

import re
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import NamedTuple

from gearfs.disks.array import Array
from gearfs.disks.gate import DiskError, Gate, Lane
from gearfs.disks.media import Media
from gearfs.errors import DamageError
from gearfs.meta.database import Changes, Tip
from gearfs.meta.frames import HEAD_BYTES, Frame, Kind, parse_frames, parse_head
from gearfs.text.units import MIB

FOLDER = "journal"

_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{16})\.(journal|checkpoint)")
_READ_BYTES = 256 * 1024
_MAX_PAGE_BYTES = 2048 * MIB


class Log(NamedTuple):
    """A journal file is named for its first commit, and a checkpoint for the one it captures."""

    epoch: int
    number: int
    is_checkpoint: bool

    @property
    def name(self) -> str:
        kind = "checkpoint" if self.is_checkpoint else "journal"
        return f"{FOLDER}/{self.epoch:016x}-{self.number:016x}.{kind}"


def _list_logs(media: Media) -> dict[Log, int]:
    matches = filter(None, map(_NAME.fullmatch, media.names(FOLDER)))
    logs = (Log(int(match[1], 16), int(match[2], 16), match[3] != "journal") for match in matches)
    return {log: media.size(log.name) for log in logs}


def _read_around_errors(media: Media, name: str) -> bytes:
    """A bad sector reads as zeros, so that it costs only the frames that it touches."""
    parts, size = [], media.size(name)
    for offset in range(0, size, _READ_BYTES):
        try:
            parts.append(media.read(name, offset, _READ_BYTES))
        except OSError:
            parts.append(bytes(min(_READ_BYTES, size - offset)))
    return b"".join(parts)


class Archive:
    def __init__(self, pool_id: bytes, array: Array) -> None:
        self.pool_id = pool_id
        self.sizes: dict[int, dict[Log, int]] = {}
        """The files of each disk, and their sizes."""
        self._array = array

    async def list_disk(self, gate: Gate) -> None:
        self.sizes[gate.number] = {}
        with suppress(DiskError):
            self.sizes[gate.number] = await gate.call(Lane.READ, _list_logs)

    def holders(self, log: Log) -> list[Gate]:
        gates = self._array.gates
        numbers = (n for n, logs in self.sizes.items() if log in logs and n in gates)
        return [gates[number] for number in numbers if gates[number].in_service]

    def logs(self, checkpoints: bool) -> list[Log]:
        """Those on disks in service, oldest first."""
        healthy = self._array.healthy()
        found = {log for number, logs in self.sizes.items() if number in healthy for log in logs}
        return sorted(log for log in found if log.is_checkpoint == checkpoints)

    def journals_from(self, tip: Tip) -> list[Log]:
        """The files that may hold the commit `tip`, or any later one."""
        journals = self.logs(checkpoints=False)
        first = max((log for log in journals if log[:2] <= tip[:2]), default=None)
        return [log for log in journals if first is None or log >= first]

    async def frames(self, gate: Gate, log: Log) -> list[Frame]:
        try:
            raw = await gate.call(Lane.READ, lambda media: _read_around_errors(media, log.name))
        except DiskError:
            return []
        return [f for f in parse_frames(self.pool_id, raw) if f.head.kind == Kind.BATCH]

    async def batches(self, logs: Iterable[Log]) -> dict[int, Frame]:
        """The sound commits of every copy of the files, by digest."""
        found: dict[int, Frame] = {}
        for log in logs:
            for gate in self.holders(log):
                found |= {frame.head.digest: frame for frame in await self.frames(gate, log)}
        return found

    async def commits_after(self, tip: Tip) -> tuple[list[Frame], bool]:
        """The commits that follow `tip`, and whether the disks vouch for `tip` itself.

        Raises DamageError if the newest commit on the disks does not descend from `tip`.
        """
        found = await self.batches(self.journals_from(tip))
        checkpoints = self.logs(checkpoints=True)
        newest = max(found.values(), key=lambda frame: frame.head.tip, default=None)
        chain: list[Frame] = []
        if newest and newest.head.tip[:2] > tip[:2]:
            chain.append(newest)
            while chain[-1].head.link != tip.digest:
                if (earlier := found.get(chain[-1].head.link)) is None:
                    raise DamageError(f"no disk has commit {chain[-1].head.number - 1}")
                chain.append(earlier)
        if checkpoints and checkpoints[-1][:2] > (chain[0].head.tip if chain else tip)[:2]:
            raise DamageError(f"the disks are at commit {checkpoints[-1].number}")
        vouched = bool(chain) or tip.digest in found or Log(*tip[:2], True) in checkpoints
        return chain[::-1], vouched

    def _read_frame(self, media: Media, log: Log, offset: int) -> Frame | None:
        raw = bytes(media.read(log.name, offset, HEAD_BYTES))
        head = parse_head(self.pool_id, raw)
        if not head or (head.epoch, head.number) != log[:2] or head.payload_bytes > _MAX_PAGE_BYTES:
            return None
        payload = bytes(media.read(log.name, offset + HEAD_BYTES, head.payload_bytes))
        return Frame(head, raw + payload) if head.covers(payload) else None

    async def _frame_at(self, log: Log, offset: int, gates: list[Gate]) -> Frame:
        for gate in gates:
            with suppress(DiskError):
                if frame := await gate.call(Lane.READ, lambda m: self._read_frame(m, log, offset)):
                    return frame
        raise DamageError(f"{log.name} is damaged at byte {offset}")

    async def pages(self, log: Log, gates: list[Gate]) -> AsyncIterator[tuple[Changes, Tip | None]]:
        """A checkpoint's pages, each from whichever copy has it sound. The last brings its tip."""
        offset = page = 0
        while (frame := await self._frame_at(log, offset, gates)).head.kind != Kind.END:
            if (frame.head.kind, frame.head.link) != (Kind.PAGE, page):
                raise DamageError(f"{log.name} has a page out of order at byte {offset}")
            yield frame.changes(), None
            offset, page = offset + len(frame.raw), page + 1
        yield {}, Tip(log.epoch, log.number, frame.head.link)
