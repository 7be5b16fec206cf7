"""Deletes shards that no durable commit uses."""

import functools
import re
from collections.abc import Sequence
from contextlib import suppress

from gearfs.disks.gate import Gate, Lane
from gearfs.disks.media import Media, Space
from gearfs.meta import keys
from gearfs.store.shard import FOLDER, folder_name, shard_name
from gearfs.store.store import Store

_BATCH_SHARDS = 256
_SHARD = re.compile(r"([0-9a-f]{16})(\.new)?")


def _remove(media: Media, names: Sequence[str], active_folder: str) -> Space:
    for name in names:
        media.remove(name)
    for folder in sorted({name.rpartition("/")[0] for name in names}):
        with suppress(FileNotFoundError):
            media.sync(folder)
            if folder != active_folder and not media.names(folder):
                media.remove(folder)
    return media.space()


async def _delete(store: Store, gate: Gate, names: Sequence[str]) -> None:
    active = folder_name(store.writer.next_id)
    work = functools.partial(_remove, names=names, active_folder=active)
    gate.space = await gate.call(Lane.WRITE, work)


def _is_named(store: Store, stripe_id: int, number: int) -> bool:
    """Whether the stripe has, or may be about to have, a shard on the disk."""
    stripe = store.table.find(stripe_id)
    if stripe is None:
        return False
    return not stripe.disks or number in dict(stripe.shards(stripe.present))


async def empty_trash(store: Store, number: int) -> bool:
    """Deletes a batch of one disk's trash. The caller commits before it asks for the next."""
    table, prefix = store.table, keys.one(keys.TRASH, number)
    # Read from the database, not from memory: only a durable commit may cause a deletion.
    records = table.tables.database.now.scan(prefix, prefix, _BATCH_SHARDS)
    stripe_ids = [keys.last_number(key) for key, _ in records]
    stripe_ids = [stripe_id for stripe_id in stripe_ids if stripe_id not in table.pins]
    names = [shard_name(each) for each in stripe_ids if not _is_named(store, each, number)]
    if names and number in store.array.gates:
        await _delete(store, store.array.gates[number], names)
    for stripe_id in stripe_ids:
        table.forget_trash(number, stripe_id)
    return bool(stripe_ids)


async def find_orphans(store: Store, gate: Gate, folder: str) -> list[str]:
    """Shards that no commit names, such as those that a crash cut off.

    A shard that a commit stopped naming is in the trash, and is deleted from there once it is safe.
    """
    orphans, tables = [], store.table.tables
    for name in await gate.call(Lane.READ, lambda media: media.names(f"{FOLDER}/{folder}")):
        if not (match := _SHARD.fullmatch(name)):
            continue
        stripe_id = int(match[1], 16)
        trashed = tables.get(keys.two(keys.TRASH, gate.number, stripe_id)) is not None
        recorded = store.table.is_recorded_on(stripe_id, gate.number)
        named = trashed or recorded or _is_named(store, stripe_id, gate.number)
        if stripe_id not in store.table.pins and (match[2] or not named):
            orphans.append(f"{FOLDER}/{folder}/{name}")
    return orphans


async def shard_folders(gate: Gate) -> list[str]:
    names = await gate.call(Lane.READ, lambda media: media.names(FOLDER))
    return sorted(name for name in names if re.fullmatch("[0-9a-f]+", name))


async def sweep_folder(store: Store, gate: Gate, folder: str) -> None:
    if orphans := await find_orphans(store, gate, folder):
        await _delete(store, gate, orphans)
