"""Reads everything back, and repairs what has rotted."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import trio

from gearfs.coding.code import slots_of
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError, Gate, Lane
from gearfs.disks.label import is_intact
from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.archive import Log
from gearfs.pool.core import Core
from gearfs.pool.jobs.syncing import Syncing
from gearfs.pool.jobs.work import Work
from gearfs.store.mend import is_shard_sound
from gearfs.store.stripe import Stripe

_CAUSE = Cause("a scrub")
_SAVE_SECONDS = 60.0


@dataclass
class Findings:
    checked_bytes: int = 0
    damaged: int = 0
    """Shards, labels, and journal and checkpoint files."""
    repaired: int = 0


async def is_label_sound(gate: Gate) -> bool:
    try:
        return await gate.call(Lane.READ, is_intact)
    except DiskError:
        return False


async def is_log_sound(core: Core, gate: Gate, log: Log) -> bool:
    archive = core.journal.archive
    if log.is_checkpoint:
        try:
            async for _ in archive.pages(log, [gate]):
                pass
        except DamageError:
            return False
        return True
    if core.tables.get(keys.RECOVERED) is not None:
        return True
    # A crash may tear the last commits of a file. But every one that LMDB has must be there, up to
    # the first of the next file.
    later = (other.number for other in core.journal.needed_logs() if other > log)
    end = min([*later, core.tables.database.now.tip.number + 1])
    numbers = {frame.head.number for frame in await archive.frames(gate, log)}
    return numbers.issuperset(range(log.number, end))


async def unsound_logs(core: Core, gate: Gate) -> list[Log]:
    held = core.journal.archive.sizes.get(gate.number, {})
    logs = [log for log in core.journal.needed_logs() if log in held]
    return [log for log in logs if not await is_log_sound(core, gate, log)]


async def unsound_slots(core: Core, stripe: Stripe, slots: Sequence[int]) -> list[int]:
    unsound: list[int] = []

    async def check(slot: int) -> None:
        if await is_shard_sound(core.store, stripe, slot) is False:
            unsound.append(slot)

    with core.store.table.pinned(stripe.id):
        async with trio.open_nursery() as nursery:
            for slot in slots:
                nursery.start_soon(check, slot)
    return sorted(unsound)


async def _scrub_metadata(core: Core, gates: Sequence[Gate], findings: Findings) -> None:
    logs = 0
    for gate in gates:
        if gate.ready and not await is_label_sound(gate):
            await core.members.stamp([gate], core.config, core.stamp)
            findings.damaged += 1
            findings.repaired += gate.ready
        logs += len(await unsound_logs(core, gate)) if gate.ready else 0
    if logs:
        findings.damaged += logs
        core.journal.distrusted = True
        with suppress(DiskError):
            await core.committer.checkpoint()
            findings.repaired += logs


async def scrub(work: Work, syncing: Syncing, numbers: Sequence[int], findings: Findings) -> None:
    """Each disk goes on from where it was. One that goes to sleep meanwhile is left for later."""
    core, saved_at = work.core, trio.current_time()
    members = {number: core.config.members[number] for number in numbers}
    await _scrub_metadata(core, [core.array.gates[number] for number in numbers], findings)
    start = min(member.scrub_from for member in members.values())
    for stripe in core.store.table.everything(start):
        members = {n: member for n, member in members.items() if n in core.array.awake()}
        if not members:
            break
        due = {number for number, member in members.items() if member.scrub_from <= stripe.id}
        slots = [slot for slot in slots_of(stripe.present) if stripe.disks[slot] in due]
        async with work.step():
            unsound = await unsound_slots(core, stripe, slots) if stripe.live_bytes else []
        findings.checked_bytes += sum(stripe.geometry.shard_bytes[slot] for slot in slots)
        for slot in unsound if core.store.table.find(stripe.id) else ():
            findings.damaged += 1
            findings.repaired += await syncing.repair(stripe, slot)
        for number in due & core.array.awake():
            members[number].scrub_from = stripe.id + 1
        if trio.current_time() - saved_at > _SAVE_SECONDS:
            saved_at = trio.current_time()
            core.save_config()
    for number in members.keys() & core.array.awake():
        members[number].scrub_from, members[number].scrubbed_at = 0, core.array.clock.now()
    core.save_config()


async def run_scheduled(work: Work, syncing: Syncing) -> None:
    core, limits = work.core, work.core.settings.pool
    now, array = core.array.clock.now(), core.array
    ages = {n: now - core.config.members[n].scrubbed_at for n in array.healthy()}
    overdue = [number for number, age in ages.items() if 0 < limits.scrub_deadline <= age]
    due = {number for number, age in ages.items() if 0 < limits.scrub_interval <= age}
    # Only disks in the gear: a scrub must not keep awake one that was woken for a moment.
    due &= array.awake() & array.serving if core.journal.is_awake() else set()
    if limits.scrub_interval and (overdue or due):
        with array.hold(overdue):
            await array.wake(overdue, _CAUSE)
            await scrub(work, syncing, sorted({*overdue, *due}), Findings())
