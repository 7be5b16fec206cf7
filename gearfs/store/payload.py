"""A stripe's bytes in memory, left in the pieces that they arrived in."""

import bisect
import itertools
from collections.abc import Sequence

from gearfs.coding.field import Bytes


class Payload:
    def __init__(self, pieces: Sequence[Bytes]) -> None:
        self._pieces = pieces
        self._starts = [0, *itertools.accumulate(map(len, pieces))]
        self.length = self._starts[-1]

    def parts(self, offset: int, length: int) -> list[Bytes]:
        end, parts = min(offset + length, self.length), list[Bytes]()
        index = bisect.bisect_right(self._starts, offset) - 1
        while offset < end:
            start = self._starts[index]
            parts.append(memoryview(self._pieces[index])[offset - start : end - start])
            index += 1
            offset = self._starts[index]
        return parts

    def view(self, offset: int, length: int) -> Bytes:
        return joined(self.parts(offset, length))


def joined(parts: Sequence[Bytes]) -> Bytes:
    return parts[0] if len(parts) == 1 else b"".join(parts)
