"""Keeps the journal short and well copied, and sweeps up after a crash."""

from gearfs.pool.jobs.work import Work
from gearfs.store.trash import shard_folders, sweep_folder

_SLACK_BYTES = 4096


async def keep_journal(work: Work) -> None:
    core = work.core
    journal = core.journal
    # A checkpoint of records that have since been deleted keeps room reserved for nothing.
    shrunk = journal.checkpoint_bytes() > core.tables.database.now.used_bytes + _SLACK_BYTES
    if shrunk or journal.lacks_copies() or journal.has_outgrown(core.store.space.shard_bytes):
        await core.committer.checkpoint()
    for gate in list(core.array.gates.values()):
        if gate.ready and journal.obsolete_logs(gate.number):
            await journal.prune(gate)
    core.reserve_for_journal()


async def sweep(work: Work) -> None:
    core = work.core
    # With more disks away than the journal has spare copies, later commits may be on those disks.
    if len(core.config.members) - len(core.array.healthy()) > core.shape.tolerance:
        return
    for number, member in list(core.config.members.items()):
        gate = core.array.gates[number]
        if member.sweep and gate.ready and number not in core.array.leaving:
            with core.array.hold([number]):
                for folder in await shard_folders(gate):
                    async with work.step():
                        await sweep_folder(core.store, gate, folder)
            member.sweep = False
            core.save_config()
