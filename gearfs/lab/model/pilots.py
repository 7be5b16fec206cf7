"""The ways to run a gearfs pool that a simulation compares."""

import math
from dataclasses import replace

import numpy as np

from gearfs.gears.governor import Governor
from gearfs.gears.observation import Decision, Observation
from gearfs.lab.histogram import Histogram
from gearfs.lab.model import oracle
from gearfs.lab.model.bank import Bank, Served, Stripes
from gearfs.lab.model.drive import Drive
from gearfs.lab.model.routes import Router
from gearfs.lab.model.scenario import Scenario
from gearfs.lab.model.stream import Block
from gearfs.lab.results import MAX_SHIFTS, Shift
from gearfs.lab.traces.records import Floats, Integers, Workload, offset_at

IDLE_TIMER_SECONDS = 18.0
QUEUED_SECONDS = 0.1
"""A request that queues for longer during an upshift is counted as waiting for it."""


class Pilot:
    """Keeps every disk spinning. The other pilots change what this one leaves alone."""

    def __init__(self, scenario: Scenario, router: Router, kind: type[Drive] = Drive) -> None:
        self.scenario = scenario
        self.bank = Bank(scenario, router, kind)
        self.latencies = Histogram()
        self.spin_up_waits = self.upshift_waits = 0
        self.gear_seconds = 0.0
        self.shifts: list[Shift] = []
        self.now = 0
        self._joining: tuple[int, Decision] | None = None
        self._drained_at = 0.0
        """When the queue that the last upshift left has gone."""

    def set_timers(self, seconds: float) -> None:
        for drive in self.bank.drives:
            if drive.profile.rotating:
                drive.idle_limit_seconds = drive.stop_at = seconds

    @property
    def joules(self) -> float:
        return sum(drive.joules for drive in self.bank.drives)

    def run(self, block: Block, stripes: Stripes, end: int) -> None:
        while self.now < end:
            until = min(end, self._joining[0]) if self._joining else end
            start, gear = self.now, self.bank.gear
            self.now, served, decision = self._advance(block, stripes, until)
            self.latencies.add(served.latencies)
            self.spin_up_waits += served.spin_up_waits
            if self._drained_at > start:
                behind = (served.arrivals < self._drained_at) & (served.queued > QUEUED_SECONDS)
                self.upshift_waits += int(behind.sum())
            self.gear_seconds += gear * (self.now - start)
            self.bank.destage_if_due(self.now)
            if decision:
                self._shift(decision)
            if self._joining and self._joining[0] <= self.now:
                self.bank.gear = self._joining[1].gear
                self._note(self._joining[1])
                self._joining = None
                self._drained_at = max(drive.free_at for drive in self.bank.drives)

    def _advance(
        self, block: Block, stripes: Stripes, until: int
    ) -> tuple[int, Served, Decision | None]:
        """Serves up to `until`, or up to a decision to shift if that comes first."""
        return until, self.bank.serve(block, stripes, self.now, until), None

    def _shift(self, decision: Decision) -> None:
        if decision.gear < self.bank.gear:
            self.bank.shift_down(decision.gear, self.now)
            self._note(decision)
        else:
            # The old gear serves until the new one is ready.
            self._joining = math.ceil(self.bank.join(decision.gear, self.now)), decision
            self._drained_at = math.inf

    def _note(self, decision: Decision) -> None:
        if len(self.shifts) < MAX_SHIFTS:
            self.shifts.append(Shift(self.now, decision.gear, decision.reason))


class IdleTimer(Pilot):
    """Stays in the top gear, and stops each disk that has been idle for a while. No ration."""

    def __init__(self, scenario: Scenario, router: Router) -> None:
        super().__init__(scenario, router)
        self.set_timers(IDLE_TIMER_SECONDS)


class Governed(Pilot):
    """Feeds the daemon's governor one observation a second."""

    def __init__(self, scenario: Scenario, router: Router, workload: Workload, policy: str) -> None:
        super().__init__(scenario, router)
        settings = replace(scenario.settings.gears, policy=policy)
        self._governor = Governor(scenario.gears, scenario.profile, settings, workload.start)
        self._workload = workload
        self._reported = [0] * len(self.bank.drives)
        self.bank.rest_buffers(0)
        if settings.park:
            self._shift(Decision(0, "it begins in park"))

    def _ration(self) -> None:
        governor = self._governor
        for disk in self.scenario.gears[-1]:
            drive = self.bank.drives[disk]
            for _ in range(self._reported[disk], drive.spin_ups):
                governor.spun_up(disk)
            self._reported[disk] = drive.spin_ups
            drive.wakes_left = max(governor.ration_left(disk), governor.may_rest(disk))
            if disk not in self.bank.awake:
                patience = 1 if self.bank.gear else governor.patience(disk)
                drive.idle_limit_seconds = self.scenario.settings.power.linger * patience

    def _advance(
        self, block: Block, stripes: Stripes, until: int
    ) -> tuple[int, Served, Decision | None]:
        # Shifts are rare, so serve the whole stretch on a copy, and go back if one falls inside.
        self._ration()
        start, trial = self.now, self.bank.fork()
        served = trial.serve(block, stripes, start, until)
        observe, gear, shifting = self._governor.observe, trial.gear, bool(self._joining)
        workload = self._workload
        epoch = workload.start
        offset = offset_at(until - 1, workload.utc_offset_seconds, workload.clock_changes)
        sync = [self.bank.sync_seconds(each) for each in range(len(self.scenario.gears))]
        wakes = served.wakes(start)
        for now, loads in enumerate(served.loads(self.scenario.shape, start, until), start + 1):
            for disk in wakes.get(now - 1, ()):
                if disk in self.scenario.gears[-1]:
                    self._governor.spun_up(disk)
                    self._reported[disk] += 1
            decision = observe(Observation(epoch + now, 1.0, gear, loads, sync, offset, shifting))
            if decision:
                return now, self.bank.serve(block, stripes, start, now), decision
        self.bank = trial
        return until, served, None


class Oracle(Pilot):
    """Serves each minute in the gear that it needs. Its disks sleep afterwards, in the accounts."""

    def __init__(self, scenario: Scenario, router: Router, gears: Integers) -> None:
        super().__init__(scenario, router, oracle.WatchedDrive)
        changes = np.flatnonzero(np.diff(gears, prepend=self.bank.gear))
        self._plan = [(at * oracle.WINDOW_SECONDS, int(gears[at])) for at in changes.tolist()][::-1]

    def sleep(self, ration: int, edges: Floats) -> tuple[list[int], Floats]:
        """Each disk's spin-ups, and the joules that they have saved by each of `edges`."""
        scenario, counts, saved = self.scenario, [], np.zeros(len(edges))
        kept = scenario.kept_spinning
        for disk, drive in enumerate(self.bank.drives):
            assert isinstance(drive, oracle.WatchedDrive)
            limit = ration if disk in scenario.gears[-1] else math.inf
            count, joules = (0, 0 * edges) if disk in kept else drive.best_sleep(limit, edges)
            counts.append(count)
            saved += joules
        return counts, saved

    def _advance(
        self, block: Block, stripes: Stripes, until: int
    ) -> tuple[int, Served, Decision | None]:
        decision = None
        if self._plan and not self._joining:
            at, gear = self._plan[-1]
            if self.scenario.gears[gear] - self.bank.awake:
                at -= math.ceil(self.bank.sync_seconds(gear))
            if at <= until:
                until, decision = max(at, self.now), Decision(gear, "planned")
                self._plan.pop()
        return until, self.bank.serve(block, stripes, self.now, until), decision
