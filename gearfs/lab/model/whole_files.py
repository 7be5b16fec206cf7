"""The alternative to gearfs: whole files on single disks with idle timers, as under mergerfs."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gearfs.lab.model.commits import Commit
from gearfs.lab.model.pilots import Pilot
from gearfs.lab.model.routes import Reads, Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.model.traffic import Traffic
from gearfs.lab.traces.records import AHEAD, scramble
from gearfs.text.units import DAY_SECONDS

_PARITY_RUN_SECONDS = 3 * 3600
_UTILISATION = 0.7


class _OneDiskEach(Router):
    def __init__(self, scenario: Scenario, disks: int) -> None:
        super().__init__(scenario)
        self._disks = np.uint64(disks)

    def reads(self, block: Block, gear: int) -> Reads:
        """Writes too, since they go straight to the file's disk."""
        profile, ends = self._scenario.profile, block.offset + block.size
        follows = np.append(
            False, (block.key[1:] == block.key[:-1]) & (block.offset[1:] == ends[:-1])
        )
        # An fsync also writes the journal of the disk's own filesystem.
        seeks = (~follows[: len(ends)] & (block.size > 0)).astype(np.int64) + block.fsync
        seconds = block.size / profile.bytes_per_second + seeks * profile.access_seconds
        disks = (scramble(block.key) % self._disks).astype(np.int64)
        return Reads(np.arange(len(ends)), disks, block.size, seconds)


class WholeFiles(Pilot):
    """Files lie on as few disks as hold them and carry their load. Parity is made each night."""

    def __init__(self, scenario: Scenario, traffic: Traffic) -> None:
        shape, workload = replace(scenario.shape, hot=(), buffers=()), traffic.workload
        parities = shape.tolerance * len(shape.groups)
        # The largest disks must take the parity.
        held = itertools.accumulate(sorted(scenario.sizes.values(), reverse=True)[parities:])
        filled = 1 + sum(size < scenario.data_bytes for size in held)
        needed = max(filled, traffic.peak_disks / _UTILISATION)
        used = min(max(math.ceil(needed), 1), len(shape.data_disks) - parities)
        scenario = replace(scenario, shape=shape)
        super().__init__(scenario, _OneDiskEach(scenario, used))
        self.set_timers(scenario.settings.gears.park_idle)
        if scenario.settings.gears.park:
            # The pool that it stands beside begins parked.
            self.bank.release(scenario.gears[-1], 0, scenario.settings.gears.park_idle)
        self._readers = self.bank.drives[:used]
        self._parities = self.bank.drives[len(self.bank.drives) - parities :]
        self._written_bytes = 0
        local_start = workload.start + workload.utc_offset_seconds
        self._run_at = (_PARITY_RUN_SECONDS - local_start) % DAY_SECONDS if parities else math.inf

    def run(self, block: Block, stripes: Sequence[Commit], end: int) -> None:
        block = block._replace(moved=0 * block.moved).pick(block.via != AHEAD)
        if self._run_at < end:
            super().run(block, (), math.ceil(self._run_at))
            seconds = self.scenario.profile.service_seconds(self._written_bytes, False)
            for drive in self._readers:
                drive.work_aside(self.now, seconds / len(self._readers))
            for drive in self._parities:
                drive.work_aside(self.now, seconds)
            self._run_at, self._written_bytes = self._run_at + DAY_SECONDS, 0
        self._written_bytes += int(block.size[block.write].sum())
        super().run(block, (), end)
