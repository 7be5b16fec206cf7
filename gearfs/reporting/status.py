"""The status JSON. It comes from memory alone, and wakes no disk."""

import os
from typing import Any

import msgspec

import gearfs
from gearfs.coding.code import mask_of
from gearfs.coding.planner import is_whole
from gearfs.disks.gate import Gate, State
from gearfs.members.verdict import Verdict
from gearfs.pool.core import Core
from gearfs.pool.jobs.reshaping import bytes_left
from gearfs.pool.losses import LOST_DATA
from gearfs.pool.pool import Pool
from gearfs.store.reads import shares, stored_parts
from gearfs.store.stripe import COLD_TIERS, Tier
from gearfs.text.paths import printable
from gearfs.text.units import JOULES_PER_KWH

_HISTORY_SHOWN = 50
OLD_PARITY = (
    "an earlier gearfs may have computed the second parity wrongly, so it is used only once "
    "checked. If lost disks prevent that, trust_old_parity=on reads with it, and may misread"
)


def _has_lost_data(pool: Pool) -> bool:
    table, healthy = pool.core.store.table, pool.core.array.healthy()
    for family, sums in table.totals.families.items():
        slots = mask_of(slot for slot, number in enumerate(family.disks) if number in healthy)
        code = table.code(family.code_id)
        if sums.live_bytes and family.disks and not is_whole(code, slots, code.chunks):
            return True
    return any(s.live_bytes for s in map(table.find, pool.jobs.work.lost) if s)


def _health(pool: Pool) -> tuple[str, list[str]]:
    core, committer = pool.core, pool.core.committer
    out = [gate for gate in core.array.gates.values() if not gate.in_service]
    problems = [f"{gate.path} is {gate.state}: {gate.problem}" for gate in out]
    if committer.database_error:
        problems.append(
            f"the pool directory cannot be written: {committer.database_error.strerror}"
        )
    grave = [str(committer.halted)] if committer.halted else []
    grave += [str(committer.error.strerror)] if committer.error else []
    if _has_lost_data(pool) or len(out) == len(core.array.gates):
        grave.append(LOST_DATA)
    return "failed" if grave else "degraded" if problems else "ok", problems + grave


def _warnings(core: Core) -> list[str]:
    warnings = [f"{path} is not used: {what}" for path, what in core.roster.strangers.items()]
    if core.doubt:
        warnings.append(f"the pool directory may be out of date: {core.doubt}")
    if core.store.cache.problem:
        warnings.append(f"the cache is not working: {core.store.cache.problem}")
    if core.store.reader.doubtful:
        warnings.append(OLD_PARITY)
    if branches := [g.path for n, g in core.array.gates.items() if n in core.config.adopting]:
        warnings.append(
            f"gearfs adopt was cut short, so files on {', '.join(map(str, branches))} may not be "
            "in the pool yet, and have no parity; unmount, and run it again"
        )
    return warnings + [
        f"{gate.path}: {warning}"
        for gate in core.array.gates.values()
        if (warning := _power_warning(core, gate))
    ]


def _power_warning(core: Core, gate: Gate) -> str | None:
    shape = core.shape
    lowest = shape.gears(core.array.healthy())[0 if core.settings.gears.park else 1]
    sleeps = gate.in_service and gate.number in shape.data_disks and gate.number not in lowest
    refusal = sleeps and gate.driver.refusal and f"it is never stopped: {gate.driver.refusal}"
    return core.array.warnings.get(gate.number) or refusal or None


def _role(core: Core, number: int) -> str:
    roles = {"leaving": core.config.leaving, "hot": core.shape.hot, "buffer": core.shape.buffers}
    return next((role for role, numbers in roles.items() if number in numbers), "data")


def _verdict(core: Core, gate: Gate) -> str:
    unjudged = Verdict.ABSENT if gate.state is State.MISSING else Verdict.UNREADABLE
    return str(
        Verdict.MEMBER if gate.in_service else core.roster.verdicts.get(gate.number, unjudged)
    )


def _disk(pool: Pool, gate: Gate, gears: list[frozenset[int]]) -> dict[str, Any]:
    core, meter, account = pool.core, gate.meter, gate.meter.account
    sums, member = core.store.table.totals.disks[gate.number], core.config.members[gate.number]
    if pool.mountpoint:
        meter.accrue(gate.state, gate.driver.saves)
    watts = meter.resting_watts(gate.state, gate.driver.saves) + meter.work_watts
    groups = (index for index, group in enumerate(core.shape.groups, 1) if gate.number in group)
    return {
        "path": printable(gate.path),
        "number": gate.number,
        "state": str(gate.state),
        "problem": gate.problem and printable(gate.problem),
        "verdict": _verdict(core, gate),
        "role": _role(core, gate.number),
        "group": next(groups, None),
        "gear": next((gear for gear, disks in enumerate(gears) if gate.number in disks), None),
        "dirty_bytes": sums.dirty_bytes,
        "stored_bytes": sums.stored_bytes,
        "staged_bytes": sums.staged_bytes,
        "trash_bytes": sums.trash_bytes,
        "quarantine_bytes": gate.quarantine.stored_bytes,
        "free_bytes": gate.space.free_bytes,
        "total_bytes": gate.space.total_bytes,
        "requests": account.requests,
        "read_bytes": account.read_bytes,
        "written_bytes": account.written_bytes,
        "spin_ups": account.spin_ups,
        "outside_wakes": account.outside_wakes,
        "outside_flushes": account.outside_flushes,
        "ration_left": pool.governor.ration_left(gate.number),
        "driver": gate.driver.name,
        "scrubbed_at": member.scrubbed_at,
        "seconds": {state: round(seconds, 3) for state, seconds in account.seconds.items()},
        "modelled_watts": round(watts, 2) if gate.in_service else 0.0,
        **_energy(account.joules, account.always_on_joules),
    }


def _energy(joules: float, always_on_joules: float) -> dict[str, float]:
    return {
        "modelled_kwh": joules / JOULES_PER_KWH,
        "modelled_always_on_kwh": always_on_joules / JOULES_PER_KWH,
        "modelled_saving": round(1 - joules / always_on_joules, 4) if always_on_joules else 0.0,
    }


def _gears(pool: Pool, gears: list[frozenset[int]]) -> list[dict[str, Any]]:
    store, shape = pool.core.store, pool.core.shape
    serving = [gear | frozenset(shape.hot + shape.buffers) for gear in gears]
    data = shares(stored_parts(store.table.totals, store.table.code), serving)
    reads = shares(store.reads.parts.items(), serving)
    return [
        {"gear": gear, "disks": sorted(disks), "data_share": data[gear], "read_share": reads[gear]}
        for gear, disks in enumerate(gears)
    ]


def _history(pool: Pool, private: bool) -> dict[str, Any]:
    ledger, alerts = pool.ledger, pool.core.alerts
    wakes = msgspec.to_builtins(ledger.wakes[-_HISTORY_SHOWN:])
    hidden = {} if private else {"file": None, "process": None, "pid": None}
    return {
        "shifts": msgspec.to_builtins(ledger.shifts[-_HISTORY_SHOWN:]),
        "wakes": [wake | hidden for wake in wakes],
        "alerts": [alert._asdict() for alert in alerts.recent],
    }


def build_status(pool: Pool, *, private: bool = True) -> dict[str, Any]:
    """Without `private`, it names no file and no process."""
    core, shape, totals = pool.core, pool.core.shape, pool.core.store.table.totals
    gears, (health, problems) = pool.shifter.gears(), _health(pool)
    order = (*shape.members, *core.config.leaving)
    disks = [_disk(pool, core.array.gates[number], gears) for number in order]
    accounts = [gate.meter.account for gate in core.array.gates.values()]
    return {
        "version": gearfs.__version__,
        "pool": printable(core.folder),
        "mountpoint": pool.mountpoint and printable(pool.mountpoint),
        "pid": os.getpid() if pool.mountpoint else None,
        "time": core.array.clock.now(),
        "health": health,
        "problems": list(map(printable, problems)),
        "warnings": list(map(printable, _warnings(core))),
        "layout": printable(shape.recipe.name),
        "widths": list(shape.layout.widths),
        "chunk_bytes": shape.recipe.chunk,
        "tolerance": shape.tolerance,
        "gear": pool.shifter.gear,
        "wanted_gear": pool.shifter.wanted,
        "top_gear": shape.top_gear,
        "mode": pool.ledger.mode,
        "policy": core.settings.gears.policy,
        "load": pool.governor.utilisation(),
        "files": core.files.inodes.count,
        "used_bytes": pool.intake.used_bytes(),
        "available_bytes": pool.intake.available_bytes(),
        "tiers": {
            "hot": totals.tier(Tier.HOT).live_bytes,
            "cold": totals.tier(*COLD_TIERS).live_bytes,
            "staged": totals.tier(Tier.STAGED).live_bytes,
        },
        "waiting_bytes": totals.tier(Tier.WAITING).live_bytes,
        "cache": {
            "bytes": core.store.cache.stored_bytes,
            "capacity_bytes": core.store.cache.capacity_bytes,
            "hit_bytes": core.store.cache.hit_bytes,
        },
        "stripes": sum(sums.stripes for sums in totals.families.values()),
        "gears": _gears(pool, gears),
        "jobs": sorted(pool.jobs.active),
        "reshape_bytes": bytes_left(core),
        "repaired_shards": pool.jobs.syncing.repaired_shards,
        "energy": {
            "profile": printable(core.equipment.profile.name),
            "modelled_watts": round(sum(disk["modelled_watts"] for disk in disks), 2),
            **_energy(sum(a.joules for a in accounts), sum(a.always_on_joules for a in accounts)),
        },
        "disks": disks,
        **_history(pool, private),
    }
