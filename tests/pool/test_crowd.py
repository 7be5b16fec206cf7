"""Several users grow, rewrite, read and delete large files, while every job moves them about."""

import errno
import random

import pytest
import trio

from tests.simulated import KIB, MIB, TwinPool, noise, simulate

BYTES = noise(0, MIB + 4096)
POOLS = (
    {"disks": 5},
    {"disks": 6, "gears": (2, 6), "park": "on", "park_idle": "20s", "cache_bytes": "12M"},
    {"disks": 6, "layout": "paraid6", "even_out": "on"},
    {"disks": [12, 12, 20, 24], "layout": "raid5"},
)


async def use(live, files, user, pick):
    for _ in range(150):
        path, luck = f"{user}/{pick.randrange(5)}", pick.random()
        old = files.get(path, b"")
        if luck < 0.7:
            at = len(old) if luck < 0.55 else pick.randint(0, len(old))
            data = BYTES[pick.randrange(4096) :][: pick.choice([KIB, 200 * KIB, MIB, MIB])]
            try:
                await live.write(path, data, at)
                files[path] = old[:at] + data + old[at + len(data) :]
            except OSError as error:
                assert error.errno == errno.ENOSPC
        elif path in files and luck < 0.74:
            live.remove(path)
            del files[path]
        elif path in files and luck < 0.77:
            live.pin(path, pick.choice([b"cold", b"cold", b"hot"]))
        elif path in files and luck < 0.9:
            is_right = await live.visit(path, user) == old
            assert is_right, path
        else:
            await pick.choice([live.fsync, live.commit])()
        await trio.sleep(pick.choice([0, 0, 0, 0.01, 0.3, 6]))


def crowd(base, seed):
    async def play():
        twin = await TwinPool(base, megabytes=16, **POOLS[seed % len(POOLS)]).create()
        new, files = twin.new_disk(16), {}
        for disk in twin.disks.values():
            disk.write_seconds = 0.01
        async with twin.mounted(None) as live, trio.open_nursery() as nursery:
            for user in range(3):
                nursery.start_soon(use, live, files, user, random.Random(f"{seed} {user}"))
            await trio.sleep(100)
            await live.command("add", disks=[str(new)], role="data", widths=(), wait=False)
        await twin.assert_holds(files)

    simulate(play, seed=seed)


@pytest.mark.parametrize("seed", range(4))
def test_every_byte_stays_right(tmp_path, caplog, seed):
    crowd(tmp_path, seed)
    assert not [record for record in caplog.records if record.exc_info]
