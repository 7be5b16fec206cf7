"""The status JSON as Prometheus metrics. They name no file and no process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.registry import Collector

from gearfs.disks.gate import State
from gearfs.text.paths import printable
from gearfs.text.units import JOULES_PER_KWH

Status = dict[str, Any]
_Sample = tuple[str, str, dict[str, str], float]
"""A name, its meaning, the labels and the value. Names that end in `_total` are counters."""

_POOL = (
    ("gear", "gear", "The gear now serving; 0 is park"),
    ("wanted_gear", "wanted_gear", "The gear that a shift is heading for"),
    ("top_gear", "top_gear", "The highest gear"),
    ("tolerance", "tolerance", "The disk failures that the layout survives"),
    ("files", "files", "Inodes in use"),
    ("used_bytes", "used_bytes", "File data"),
    ("available_bytes", "available_bytes", "Room for more file data"),
    ("reshape_bytes", "reshape_bytes", "Data left to rebuild or reshape"),
    ("repaired_shards_total", "repaired_shards", "Damaged shards repaired since the mount"),
)
_DISK = (
    ("dirty_bytes", "dirty_bytes", "What the disk should hold and does not yet"),
    ("stored_bytes", "stored_bytes", "Shards on the disk"),
    ("free_bytes", "free_bytes", "Free space when the disk was last awake"),
    ("size_bytes", "total_bytes", "The size of the disk's filesystem"),
    ("ration_left", "ration_left", "Spin-ups in hand"),
    ("modelled_watts", "modelled_watts", "Power, modelled from the drive profile"),
    ("last_scrub_timestamp_seconds", "scrubbed_at", "When a scrub of the disk last ended"),
    ("requests_total", "requests", "Requests to the disk"),
    ("read_bytes_total", "read_bytes", "Bytes read from the disk"),
    ("written_bytes_total", "written_bytes", "Bytes written to the disk"),
    ("spin_ups_total", "spin_ups", "Spin-ups, whatever caused them"),
    ("outside_wakes_total", "outside_wakes", "Wakes by other programs"),
)


def _pool_samples(status: Status) -> Iterator[_Sample]:
    about = {key: status[key] for key in ("version", "layout", "policy")}
    yield "info", "The daemon's version, the layout and the policy", about, 1
    for health in "ok", "degraded", "failed":
        yield "health", "1 for the pool's health", {"health": health}, status["health"] == health
    yield "gear_held", "1 if the gear is held by hand", {}, status["mode"] == "manual"
    yield "busy_ratio", "How busy the serving gear is", {}, status["load"]["busy"]
    yield "warnings", "The warnings that status shows", {}, len(status["warnings"])
    for name, key, meaning in _POOL:
        yield name, meaning, {}, status[key]
    for tier, size in status["tiers"].items():
        yield "tier_bytes", "Committed file data in each tier", {"tier": tier}, size
    if cache := status.get("cache"):
        yield "cache_bytes", "What the read cache holds", {}, cache["bytes"]
        yield "cache_hit_bytes_total", "Bytes read from the cache", {}, cache["hit_bytes"]
    energy = status["energy"]
    yield "modelled_watts", "Power, modelled from the drive profile", {}, energy["modelled_watts"]
    for name, meaning in ("modelled", "Energy"), ("modelled_always_on", "Energy without standby"):
        joules = energy[f"{name}_kwh"] * JOULES_PER_KWH
        yield f"{name}_joules_total", f"{meaning}, modelled from the drive profile", {}, joules


def _disk_samples(disk: Status) -> Iterator[_Sample]:
    # A disk and its replacement can share a path, so the number keeps their series apart.
    labels = {"disk": disk["path"], "number": str(disk["number"])}
    for state in map(str, State):
        which, seconds = labels | {"state": state}, disk.get("seconds", {})
        yield "disk_state", "1 for the disk's state", which, disk["state"] == state
        yield "disk_state_seconds_total", "Time in each state", which, seconds.get(state, 0)
    for name, key, meaning in _DISK:
        if key in disk:
            yield f"disk_{name}", meaning, labels, disk[key]


def _samples(status: Status | None) -> Iterator[_Sample]:
    yield "up", "1 if a daemon serves the pool", {}, status is not None
    if status is not None:
        yield from _pool_samples(status)
        for disk in status["disks"]:
            yield from _disk_samples(disk)


@dataclass(frozen=True)
class _Collector(Collector):
    target: Path
    read: Callable[[], Status | None]

    def collect(self) -> list[Metric]:
        metrics: dict[str, Metric] = {}
        for name, meaning, labels, value in _samples(self.read()):
            if name not in metrics:
                kind = "counter" if name.endswith("_total") else "gauge"
                metrics[name] = Metric(f"gearfs_{name}".removesuffix("_total"), meaning, kind)
            labels = {"pool": printable(self.target)} | labels
            metrics[name].add_sample(f"gearfs_{name}", labels, float(value))
        return list(metrics.values())


def registry_of(target: Path, read: Callable[[], Status | None]) -> CollectorRegistry:
    """`read` runs at each scrape, and gives None while the pool is down."""
    registry = CollectorRegistry()
    registry.register(_Collector(target, read))
    return registry
