"""What a simulation or a replay found, as the JSON that `report` reads."""

import math
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from gearfs.errors import InputError
from gearfs.lab.traces.records import Floats
from gearfs.text.documents import read_bounded, sniff_encoding
from gearfs.text.units import MIB

MAX_STEPS = 300
MAX_SHIFTS = 500

_MAX_RUN_BYTES = 32 * MIB
_STEP_SECONDS = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600)

_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e18)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
_Offset = Annotated[int, msgspec.Meta(ge=-86_400, le=86_400)]
Series = list[_Amount | None]
"""One mean for each step of the run, or None where nothing was seen."""


class Timeline(msgspec.Struct, omit_defaults=True):
    requests_per_second: Series = []
    bytes_per_second: Series = []
    gear: Series = []
    watts: Series = []
    disk_watts: dict[str, Series] = {}
    measured_watts: dict[str, Series] = {}
    concurrency: Series = []
    failures_per_second: Series = []
    first_byte_ms: Series = []
    completion_ms: Series = []


class Shift(msgspec.Struct):
    second: _Amount
    gear: _Count
    reason: str = ""


class Wear(msgspec.Struct):
    """The trace's spin-ups, carried on at the same rate."""

    busiest_disk_spin_ups: _Count
    within_ration: bool
    spin_ups_per_year: _Amount
    years_to_rating: _Amount | None
    years_with_exchange: _Amount | None


class Result(msgspec.Struct, kw_only=True):
    joules: _Amount | None
    """Modelled. None for a replay that watched no pool."""
    saving: float | None
    spin_ups: _Count | None
    requests: _Count
    disk_requests: _Count | None = None
    """Those whose caller waits for a disk. The latencies are theirs."""
    spin_up_waits: _Count | None = None
    upshift_waits: _Count | None = None
    p50_ms: _Amount
    p99_ms: _Amount
    worst_ms: _Amount | None = None
    moved_bytes: _Count | None = None
    """Between hot and cold."""
    failures: _Count = 0
    failure_examples: list[str] = []
    measured_joules: _Amount | None = None
    modelled_seconds: _Amount | None = None
    wear: Wear | None = None
    shifts: list[Shift] = []
    latency: list[tuple[_Amount, _Amount]] = []
    """Milliseconds, and the share of requests that took no longer."""
    first_byte_latency: list[tuple[_Amount, _Amount]] = []
    timeline: Timeline = msgspec.field(default_factory=Timeline)


class Assumptions(msgspec.Struct, kw_only=True):
    disk_bytes: _Count
    """The mean of `disk_sizes`."""
    disk_sizes: list[_Count] = []
    ssd_bytes: _Count | None
    data_bytes: _Count
    bulk_bytes: _Count = 0
    fill: _Amount
    hot_share: _Amount
    cache_bytes: _Count
    scrub_watts: _Amount
    """What scrubs add to a spinning disk, on average."""
    profile: dict[str, str]
    settings: dict[str, str]
    changed_settings: list[str]


class Run(msgspec.Struct, kw_only=True):
    format: Literal[1]
    kind: Literal["simulate", "replay"]
    trace: str
    setup: str
    synthetic: bool = False
    start: Annotated[float, msgspec.Meta(ge=0, le=1e10)]
    seconds: Annotated[float, msgspec.Meta(gt=0, le=1e9)]
    utc_offset_seconds: _Offset = 0
    clock_changes: list[tuple[_Amount, _Offset]] = []
    """From which second on each later offset from UTC holds."""
    step_seconds: Annotated[int, msgspec.Meta(ge=1, le=10**9)]
    scale: _Amount = 1.0
    ceiling: float | None = None
    """The saving of an idle pool that never leaves its lowest gear."""
    ration: _Count | None = None
    """Each disk's spin-ups for a time as long as the trace."""
    bad_lines: _Count = 0
    assumptions: Assumptions | None = None
    notes: list[str] = []
    results: Annotated[dict[str, Result], msgspec.Meta(min_length=1, max_length=16)]


def step_for(seconds: float) -> int:
    """A round step that cuts a run into `MAX_STEPS` or fewer."""
    least = seconds / MAX_STEPS
    return next((step for step in _STEP_SECONDS if step >= least), math.ceil(least / 3600) * 3600)


def series(totals: Floats, weights: Floats) -> Series:
    pairs = zip(totals.tolist(), weights.tolist(), strict=True)
    return [float(f"{max(total, 0) / weight:.4g}") if weight else None for total, weight in pairs]


def load_run(path: Path) -> Run:
    raw = read_bounded(path, _MAX_RUN_BYTES)
    try:
        return msgspec.json.decode(raw.decode(sniff_encoding(raw), "replace"), type=Run)
    except (msgspec.MsgspecError, RecursionError) as error:
        source = "the output of 'gearfs simulate --json' or 'gearfs replay --json'"
        raise InputError(f"{path} is not {source}: {error}") from None
