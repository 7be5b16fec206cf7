"""Every setting of a pool, under one flat set of keys."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gearfs.disks.gate import GateSettings
from gearfs.disks.power.driver import PowerSettings
from gearfs.errors import InputError
from gearfs.gears.settings import GearSettings
from gearfs.home.alerts import parse_command
from gearfs.text import fields
from gearfs.text.fields import BYTES, COUNT, FRACTION, SECONDS, SWITCH, TEXT, Kind, choice, setting
from gearfs.text.units import DAY_SECONDS, GIB, shorten


def _parse_folder(value: object) -> str:
    text: str = TEXT.parse(value)
    if text and not text.startswith("/"):
        raise InputError(f"{shorten(text)} is not a whole path, such as /var/cache/tank")
    return text


@dataclass(frozen=True)
class PoolSettings:
    sync: str = setting(
        "full",
        choice("full", "on-demand"),
        "Whether an upshift mends all dirty data first, or only what is read",
    )
    commit_interval: float = setting(
        5.0, SECONDS.within(0.05, 5), "The longest that a change waits to become durable"
    )
    background_share: float = setting(
        0.3,
        FRACTION.within(0.01, 1),
        "The share of time that background jobs take while users wait",
    )
    scrub_interval: float = setting(
        30 * DAY_SECONDS,
        SECONDS,
        "How often a disk is scrubbed while it is awake anyway; 0 is never",
    )
    scrub_deadline: float = setting(
        90 * DAY_SECONDS, SECONDS, "When a disk is woken for a scrub; 0 is never"
    )
    alert_command: str = setting(
        "", Kind(parse_command), "A program to run for each alert, without a shell"
    )
    buffer_requests: int = setting(
        10_000, COUNT.within(1, 10**6), "Destage once this many commits of writes are staged"
    )
    buffer_bytes: int = setting(4 * GIB, BYTES, "Destage once this much data is staged")
    buffer_age: float = setting(DAY_SECONDS, SECONDS, "Destage once staged data is this old")
    buffer_tolerance: int = setting(
        8, COUNT.within(0, 8), "The most failures that buffered data is made to survive"
    )
    write_group_period: float = setting(
        6 * 3600.0, SECONDS.within(1, 365 * DAY_SECONDS), "How long each write group stays active"
    )
    trust_old_parity: bool = setting(
        False, SWITCH, "Whether reads may use parity that format 1 may have computed wrongly"
    )
    even_out: bool = setting(
        False, SWITCH, "Whether old data is spread over added disks, while all spin anyway"
    )
    cache_bytes: int = setting(0, BYTES, "The most that the read cache may hold; 0 is no cache")
    cache_dir: str = setting(
        "", Kind(_parse_folder), "Where the read cache lies, if not in the pool directory"
    )
    trace_bytes: int = setting(
        0, BYTES, "The room for a record of requests, which advise can read; 0 keeps none"
    )
    flash_profile: str = setting("x25-e", TEXT, "The drive profile of buffers and hot disks")
    debug: bool = setting(False, SWITCH, "Whether the log has every detail")


@dataclass(frozen=True)
class Settings:
    power: PowerSettings
    gate: GateSettings
    gears: GearSettings
    pool: PoolSettings
    given: Mapping[str, str]
    """What the user has set, as text. The rest follows the defaults."""

    def spelt(self) -> dict[str, str]:
        parts = self.power, self.gate, self.gears, self.pool
        return {key: text for part in parts for key, text in fields.spell(part).items()}


_PARTS: tuple[Any, ...] = PowerSettings, GateSettings, GearSettings, PoolSettings
FIELDS: dict[str, dataclasses.Field[Any]] = {
    key: field for part in _PARTS for key, field in fields.declared(part).items()
}


def parse_settings(given: Mapping[str, object], base: Settings | None = None) -> Settings:
    """Settings from a user's keys and values, laid over `base`."""
    values = fields.parse_values(FIELDS, base.given if base else {}, "setting")
    values |= fields.parse_values(FIELDS, given, "setting")
    power, gate, gears, pool = (
        part(**{key: values[key] for key in values.keys() & fields.declared(part)})
        for part in _PARTS
    )
    spelt = {key: FIELDS[key].metadata["kind"].spell(value) for key, value in values.items()}
    return Settings(power, gate, gears, pool, spelt)
