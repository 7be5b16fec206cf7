"""Reads everything back, and repairs what has rotted."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import trio

from gearfs.coding.code import slots_of
from gearfs.disks.array import Cause
from gearfs.disks.gate import DiskError, Gate, Lane
from gearfs.disks.label import is_intact
from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.logs import Log, frame_source, pages, read_commits
from gearfs.pool.core import Core
from gearfs.pool.jobs.syncing import Syncing
from gearfs.pool.jobs.work import Work
from gearfs.store.inspection import inspect
from gearfs.store.shard import shard_name
from gearfs.store.stripe import Stripe
from gearfs.store.trash import remove_files

_CAUSE = Cause("a scrub")
_SAVE_SECONDS = 60.0
# Every symbol is held, and so is the data that they give.
_MEMORY_FACTOR = 4
_MISMATCH = (
    "a shard on {path} disagreed with its stripe, though every checksum held. It was written again "
    "from the data, and the old one is in quarantine. Test this machine's memory"
)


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
    pool_id, read = core.config.pool_id, functools.partial(gate.call, Lane.READ)
    if log.is_checkpoint:
        try:
            async for _ in pages(log, [frame_source(read, pool_id, log.name)]):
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
    try:
        commits = await gate.call(Lane.READ, lambda media: read_commits(media, pool_id, log.name))
    except DiskError:
        commits = []
    return {frame.head.number for frame in commits}.issuperset(range(log.number, end))


async def unsound_logs(core: Core, gate: Gate) -> list[Log]:
    held = core.journal.archive.sizes.get(gate.number, {})
    logs = [log for log in core.journal.needed_logs() if log in held]
    return [log for log in logs if not await is_log_sound(core, gate, log)]


async def scrub_stripe(work: Work, syncing: Syncing, stripe: Stripe, findings: Findings) -> bool:
    """Checks the shards on all disks that are awake. Returns whether all are now proven."""
    core = work.core
    slots = list(slots_of(stripe.present & core.array.masks(stripe.disks).ready))
    async with work.step(stripe.id):
        unsound, comparison, is_complete = await inspect(core.store, stripe, slots)
    if not core.store.table.find(stripe.id):
        return True
    if comparison.wrong and stripe.id in range(*core.config.unproven):
        core.config.miscomputed = True
        core.save_config()
        core.weigh_old_parity()
    repaired = 0
    for slot in (*sorted(comparison.wrong), *unsound):
        gate = core.array.gates.get(stripe.disks[slot])
        if gate and slot in comparison.wrong and not comparison.is_sure:
            core.alerts.send("mismatch", _MISMATCH.format(path=gate.path))
            with suppress(DiskError):
                await remove_files(core.store, gate, spared=[shard_name(stripe.id)])
        repaired += await syncing.repair(stripe, slot, comparison.chunks)
    findings.damaged += len(comparison.wrong) + len(unsound)
    findings.repaired += repaired
    return (
        is_complete and comparison.is_complete and repaired == len(comparison.wrong) + len(unsound)
    )


async def _scrub_metadata(core: Core, gates: Sequence[Gate], findings: Findings) -> None:
    logs = 0
    for gate in gates:
        if gate.ready and not await is_label_sound(gate):
            async with core.roster.changing:
                await core.roster.stamp([gate] * (gate.number in core.config.members))
            findings.damaged += 1
            findings.repaired += gate.ready
        logs += len(await unsound_logs(core, gate)) if gate.ready else 0
    if logs:
        findings.damaged += logs
        core.journal.distrusted = True
        with suppress(DiskError):
            await core.committer.checkpoint()
            findings.repaired += logs


async def scrub(
    work: Work, syncing: Syncing, numbers: Sequence[int], findings: Findings, *, wake: bool
) -> None:
    """Each disk goes on from where it was. One that goes to sleep meanwhile is left for later."""
    core, saved_at = work.core, trio.current_time()
    members = {n: core.config.members[n] for n in numbers if n in core.config.members}
    await _scrub_metadata(core, [core.array.gates[number] for number in members], findings)
    start = min((member.scrub_from for member in members.values()), default=0)
    is_proven = not start
    under_way: dict[int, bool] = {}
    """In order, each with whether it is done. A disk's place moves only past those that are."""

    async def check(stripe: Stripe) -> None:
        nonlocal is_proven, members, saved_at
        due = {number for number, member in members.items() if member.scrub_from <= stripe.id}
        slots = [slot for slot in slots_of(stripe.present) if stripe.disks[slot] in due]
        is_sound = not stripe.live_bytes
        if slots and stripe.live_bytes:
            # Parity can be checked only beside its data.
            lacks_data = not stripe.geometry.without_products.is_whole(
                stripe.present & core.array.masks(stripe.disks).ready
            )
            with core.array.hold(sleepers := stripe.disks if wake and lacks_data else ()):
                await core.array.wake(sleepers, _CAUSE)
                is_sound = await scrub_stripe(work, syncing, stripe, findings)
        is_proven &= is_sound
        findings.checked_bytes += sum(stripe.geometry.shard_bytes[slot] for slot in slots)
        members = {n: member for n, member in members.items() if n in core.array.awake()}
        under_way[stripe.id] = True
        for done in list(itertools.takewhile(under_way.__getitem__, under_way)):
            del under_way[done]
            for member in members.values():
                member.scrub_from = max(member.scrub_from, done + 1)
        if trio.current_time() - saved_at > _SAVE_SECONDS:
            saved_at = trio.current_time()
            core.save_config()

    def stripes() -> Iterator[Stripe]:
        nonlocal is_proven, members
        for stripe in core.store.table.everything(start):
            members = {n: member for n, member in members.items() if n in core.array.awake()}
            if not members:
                is_proven = False
                return
            under_way[stripe.id] = False
            yield stripe

    await work.steps.overlap(stripes(), check, lambda stripe: _MEMORY_FACTOR * stripe.length)
    for number in members.keys() & core.array.awake():
        members[number].scrub_from, members[number].scrubbed_at = 0, core.array.clock.now()
    if is_proven:
        core.config.unproven = 0, 0
        core.weigh_old_parity()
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
            await scrub(work, syncing, sorted({*overdue, *due}), Findings(), wake=bool(overdue))
