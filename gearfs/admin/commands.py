"""What commands do to a pool. The daemon runs them for a mounted one, and the CLI for any other."""

import dataclasses
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

import trio

from gearfs.admin.uncache import uncache
from gearfs.coding.layout import Recipe
from gearfs.disks.array import Cause
from gearfs.disks.gate import Gate
from gearfs.errors import GearfsError
from gearfs.members.roster import Trust
from gearfs.members.sighting import Hardware
from gearfs.pool import roles
from gearfs.pool.culprits import acting_as
from gearfs.pool.jobs import reshaping
from gearfs.pool.jobs.scrubbing import Findings, scrub
from gearfs.pool.losses import LOST_DATA, lost_inodes, paths_of
from gearfs.pool.pool import Pool, open_pool
from gearfs.reporting.status import build_status
from gearfs.text import fields
from gearfs.text.paths import printable

Report = Callable[[int, int], None]
"""Is told the bytes done, and the bytes in all."""

_REPORT_SECONDS = 0.25
_PROBE_SECONDS = 1.0


@asynccontextmanager
async def _reporting(report: Report, bytes_left: Callable[[], int]) -> AsyncIterator[None]:
    async def keep_reporting() -> None:
        total = 0
        while True:
            left = bytes_left()
            total = max(total, left)
            report(total - left, total)
            await trio.sleep(_REPORT_SECONDS)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_reporting)
        yield
        nursery.cancel_scope.cancel()


async def _lost_files(pool: Pool) -> list[str]:
    return await paths_of(pool.core, await lost_inodes(pool.core, pool.jobs.work.lost))


async def _status(pool: Pool, report: Report, lost: bool = False) -> dict[str, Any]:
    if pool.mountpoint:
        await pool.watch.look_now(_PROBE_SECONDS)
    return build_status(pool) | ({"lost_files": await _lost_files(pool)} if lost else {})


async def _shift(
    pool: Pool, report: Report, gear: int | None, wait: bool, force: bool
) -> str | None:
    warning = pool.shifter.hold(gear, force)
    if wait:
        await pool.shifter.wait()
    await pool.save()
    return warning


def _dirty_bytes(pool: Pool, disks: frozenset[int]) -> int:
    return sum(pool.core.store.table.totals.disks[number].dirty_bytes for number in disks)


async def _sync(pool: Pool, report: Report, settle: bool = False) -> None:
    core, jobs = pool.core, pool.jobs
    await pool.watch.readmit(at_once=True)
    await core.committer.commit()
    everyone = core.array.healthy()
    with core.array.hold(everyone):
        core.array.leaving -= everyone
        await core.array.wake(everyone, Cause("gearfs sync"))
        async with _reporting(report, lambda: _dirty_bytes(pool, everyone)):
            await jobs.rechecking.recheck()
            await jobs.run_once("destage")
            await jobs.work.free_space()
            if settle:
                await jobs.settle()
            await jobs.syncing.sync(everyone)
            await core.committer.commit()
            await pool.caching.ends.refresh()
    pool.shifter.return_to_gear()
    gates = core.array.gates.values()
    if behind := [
        g for g in gates if not g.in_service and _dirty_bytes(pool, frozenset([g.number]))
    ]:
        raise GearfsError(f"{behind[0].path} is {behind[0].state}, and was not brought up to date")
    if jobs.work.lost and await _lost_files(pool):
        raise GearfsError(LOST_DATA)


async def _commit(pool: Pool, report: Report) -> None:
    await pool.core.committer.commit()


async def _uncache(pool: Pool, report: Report, inodes: Sequence[int]) -> None:
    await uncache(pool.core, inodes)


async def _set(pool: Pool, report: Report, values: Mapping[str, str]) -> dict[str, str]:
    await pool.change_settings(values)
    return await _settings(pool, report)


async def _settings(pool: Pool, report: Report) -> dict[str, str]:
    return pool.core.settings.spelt()


async def _scrub(pool: Pool, report: Report) -> dict[str, Any]:
    core, jobs, findings = pool.core, pool.jobs, Findings()
    await pool.watch.look_now(_PROBE_SECONDS)
    await core.committer.commit()
    everyone, sums = core.array.healthy(), core.store.table.totals.disks
    total = sum(sums[number].stored_bytes for number in everyone)
    jobs.work.lost.clear()
    with core.array.hold(everyone):
        await core.array.wake(everyone, Cause("gearfs scrub"))
        async with _reporting(report, lambda: max(0, total - findings.checked_bytes)):
            # One that was being emptied may have left the pool by now.
            for number in core.config.members.keys() & everyone:
                core.config.members[number].scrub_from = 0
            await scrub(jobs.work, jobs.syncing, sorted(everyone), findings, wake=True)
            await core.committer.commit()
            lost = await _lost_files(pool)
    pool.shifter.return_to_gear()
    absent = [printable(gate.path) for gate in core.array.gates.values() if not gate.in_service]
    return dataclasses.asdict(findings) | {"lost_files": lost, "absent_disks": absent}


async def _finish_reshaping(pool: Pool, report: Report, wait: bool) -> None:
    core = pool.core
    await core.committer.commit()
    if not wait and pool.mountpoint:
        return
    everyone = core.array.healthy()
    with core.array.hold(everyone):
        await core.array.wake(everyone, Cause("a change of disks or layout"))
        async with _reporting(report, lambda: reshaping.bytes_left(core)):
            await pool.jobs.run_once("reshape")
            while await pool.jobs.rechecking.recheck():
                await pool.jobs.run_once("reshape")
            await pool.jobs.run_once("journal")
    pool.shifter.return_to_gear()
    if core.config.leaving or reshaping.bytes_left(core):
        if pool.jobs.work.lost:
            raise GearfsError(
                "some data could not be rebuilt; gearfs status --lost lists the files.\n"
                "The job ends by itself once they are deleted, or their disks are back"
            )
        raise GearfsError("not all the data could be moved; gearfs status says what is wrong")


@asynccontextmanager
async def _changing_roles(pool: Pool) -> AsyncIterator[None]:
    async with pool.core.roster.changing:
        try:
            yield
        finally:
            pool.core.dismiss_idle_members()


async def _replace(pool: Pool, report: Report, old: str, new: str, wait: bool) -> None:
    # A drive that was swapped as it slept still seems to be in service.
    await pool.core.array.wake([roles.gate_at(pool.core, Path(old)).number], Cause("a replacement"))
    await pool.watch.look_now(_PROBE_SECONDS)
    async with _changing_roles(pool):
        itself = await roles.replace_disk(pool.core, Path(old), Path(new))
    if itself:
        await _bring_up_to_date(pool, report, [itself], wait)
    await _finish_reshaping(pool, report, wait)


async def _bring_up_to_date(pool: Pool, report: Report, gates: Sequence[Gate], wait: bool) -> None:
    core, jobs = pool.core, pool.jobs
    for gate in gates:
        pool.watch.welcome(gate)
    await core.committer.commit()
    if not wait and pool.mountpoint:
        return
    everyone = core.array.healthy()
    with core.array.hold(everyone):
        core.array.leaving -= everyone
        await core.array.wake(everyone, Cause("a disk's return"))
        async with _reporting(report, lambda: _dirty_bytes(pool, everyone)):
            await jobs.run_once("journal")
            await jobs.run_once("sweep")
            await jobs.syncing.sync(everyone)
            await jobs.run_once("reshape")
            await core.committer.commit()
    pool.shifter.return_to_gear()


async def _trust(pool: Pool, report: Report, disks: Sequence[str], force: bool, wait: bool) -> None:
    await pool.watch.look_now(_PROBE_SECONDS)
    async with _changing_roles(pool):
        gates = await roles.trust_disks(pool.core, list(map(Path, disks)), force)
    await _bring_up_to_date(pool, report, gates, wait)


async def _add(
    pool: Pool, report: Report, disks: Sequence[str], role: str, widths: Sequence[int], wait: bool
) -> None:
    async with _changing_roles(pool):
        await roles.add_disks(pool.core, list(map(Path, disks)), role, widths)
    await _finish_reshaping(pool, report, wait)


async def _remove(
    pool: Pool, report: Report, disks: Sequence[str], widths: Sequence[int], wait: bool
) -> None:
    async with _changing_roles(pool):
        await roles.remove_disks(pool.core, list(map(Path, disks)), widths)
    await _finish_reshaping(pool, report, wait)


async def _exchange(pool: Pool, report: Report, first: str, second: str, wait: bool) -> None:
    async with _changing_roles(pool):
        numbers = (roles.gate_at(pool.core, Path(path)).number for path in (first, second))
        roles.exchange_roles(pool.core, *numbers)
    await _finish_reshaping(pool, report, wait)


async def _relayout(
    pool: Pool,
    report: Report,
    recipe: Mapping[str, str] | None,
    widths: Sequence[int],
    chunk_bytes: int | None,
    group_size: int,
    wait: bool,
) -> None:
    chosen = fields.build(Recipe, recipe) if recipe else pool.core.shape.recipe
    async with _changing_roles(pool):
        await roles.relayout(pool.core, chosen.with_chunk(chunk_bytes), widths, group_size)
    await _finish_reshaping(pool, report, wait)


class Command(NamedTuple):
    run: Callable[..., Awaitable[Any]]
    writes: bool = True
    """Whether it changes what is on the disks."""
    exclusive: bool = True
    """Whether it needs an unmounted pool to itself."""


COMMANDS = {
    "status": Command(_status, writes=False, exclusive=False),
    "settings": Command(_settings, writes=False, exclusive=False),
    "commit": Command(_commit),
    "uncache": Command(_uncache),
    "shift": Command(_shift, writes=False),
    "set": Command(_set, writes=False),
    "sync": Command(_sync),
    "scrub": Command(_scrub),
    "replace": Command(_replace),
    "trust": Command(_trust),
    "add": Command(_add),
    "remove": Command(_remove),
    "exchange": Command(_exchange),
    "relayout": Command(_relayout),
}


async def run_command(pool: Pool, name: str, arguments: Mapping[str, Any], report: Report) -> Any:
    if name not in COMMANDS:
        raise GearfsError("the daemon is older than this command; mount the pool again")
    if COMMANDS[name].writes and not pool.core.writable:
        raise GearfsError("the pool is mounted read-only")
    with acting_as(f"the command {name}"):
        return await COMMANDS[name].run(pool, report, **arguments)


async def run_unmounted(
    folder: Path,
    name: str,
    arguments: Mapping[str, Any],
    report: Report,
    hardware: Hardware = Hardware(),  # noqa: B008
) -> Any:
    _, writes, exclusive = COMMANDS[name]
    # The pool may not open at all without the disks that are to be trusted.
    trust = (
        Trust(list(map(Path, arguments["disks"])), arguments["force"])
        if name == "trust"
        else Trust()
    )
    async with open_pool(
        folder, writable=writes, exclusive=exclusive, hardware=hardware, trust=trust
    ) as pool:
        return await run_command(pool, name, arguments, report)
