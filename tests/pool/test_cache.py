"""The read cache lets disks sleep, and is never believed without its checksums."""

import shutil
import stat
from unittest import mock

import pytest
import trio

from gearfs.errors import InputError
from gearfs.pool.caching import ends
from gearfs.pool.caching.ends import head_sizes
from gearfs.store.cache_files import CacheFiles
from tests.simulated import KIB, MIB, TwinPool, noise, simulated

HOME = {"park": "on", "park_idle": "10min", "linger": "5min", "sync": "on-demand", "gears": (2, 6)}
FILM = noise(0, 40 * MIB)
HOURS = 7200


def entries(twin):
    return [path for path in twin.folder.glob("gearfs-cache-*/*") if path.name != "CACHEDIR.TAG"]


def spinning_seconds(live):
    return sum(disk["seconds"].get("active", 0) for disk in live.status()["disks"])


async def with_films(tmp_path, cache_bytes, count=1):
    twin = await TwinPool(
        tmp_path, disks=6, megabytes=128, cache_bytes=cache_bytes, **HOME
    ).create()
    async with twin.mounted(None) as live:
        await live.fill({f"films/{number}": FILM[number:] for number in range(count)})
        live.pin("films", b"cold")
        await trio.sleep(60)
    return twin


@simulated
async def test_a_film_is_fetched_at_once_and_its_disks_sleep_while_it_plays(tmp_path):
    twin = await with_films(tmp_path, 60 * MIB, count=2)
    async with twin.mounted(None) as live:
        await trio.sleep(1000)
        for number in 0, 1:
            woken, seconds = twin.spin_ups(), spinning_seconds(live)
            assert await live.play(f"films/{number}", HOURS) == FILM[number:]
            assert twin.spin_ups() - woken <= 2 and spinning_seconds(live) - seconds < 1000
            assert sum(path.stat().st_blocks * 512 for path in entries(twin)) <= 60 * MIB
        assert live.status()["tiers"]["hot"] == 0


@simulated
async def test_a_film_larger_than_the_cache_is_fetched_in_a_few_long_pieces(tmp_path):
    twin = await with_films(tmp_path, 24 * MIB)
    async with twin.mounted(None) as live:
        await trio.sleep(1000)
        woken, seconds = twin.spin_ups(), spinning_seconds(live)
        assert await live.play("films/0", HOURS) == FILM
        assert twin.spin_ups() - woken <= 5 and spinning_seconds(live) - seconds < HOURS / 3


@simulated
async def test_a_fast_reader_is_left_to_the_disks(tmp_path):
    twin = await with_films(tmp_path, 60 * MIB)
    async with twin.mounted(None) as live:
        await trio.sleep(1000)
        await live.play("films/0", 0.4)
        assert not [path for path in entries(twin) if path.suffix == ".ahead"]


@simulated
async def test_heads_and_tails_outlast_a_mount_so_that_a_scan_wakes_nothing(tmp_path):
    with mock.patch.object(ends, "_FILM_BYTES", 32 * MIB):
        twin = await with_films(tmp_path, 100 * MIB, count=2)
        async with twin.mounted(None) as live:
            await trio.sleep(1000)
            woken = twin.spin_ups()
            for number in 0, 1:
                film, path = FILM[number:], f"films/{number}"
                assert await live.play(path, 0.1, end=2 * MIB) == film[: 2 * MIB]
                assert await live.read(path, len(film) - MIB) == film[-MIB:]
            await trio.sleep(100)
            assert twin.spin_ups() == woken
            await live.play("films/0", HOURS, end=9 * MIB)
            assert "a read" not in {wake["cause"] for wake in live.status()["wakes"]}


def test_heads_shrink_to_fit_and_films_come_first():
    sizes = dict.fromkeys(range(10), 4 << 30) | dict.fromkeys(range(10, 1000), 3 * MIB)
    assert set(head_sizes(sizes, 1 << 30).values()) == {32 * MIB, 256 * KIB}
    heads = head_sizes(sizes, 64 * MIB)
    assert [heads[number] for number in range(10)] == [4 * MIB] * 10
    assert 10 < len(heads) < 60


@simulated
async def test_small_files_that_were_written_or_read_wake_nothing_even_after_a_merge(tmp_path):
    twin = await TwinPool(tmp_path, disks=6, **HOME).create()
    async with twin.mounted(None) as live:
        files = await live.fill({"old": noise(0, 900 * KIB)})
        await trio.sleep(1000)
        await live.command("set", values={"cache_bytes": "1200K"})
        await trio.sleep(1)
        await live.visit("old")
        for number in range(12):
            files |= await live.fill({f"note{number}": b"%02d" % number})
        await trio.sleep(1500)
        woken = twin.spin_ups()
        assert live.status()["stripes"] < 10 and len(twin.sleepers()) == 6
        assert await live.everything() == files and twin.spin_ups() == woken


@pytest.mark.parametrize("harm", ["flip", "truncate", "swap", "delete", "delete the folder"])
@simulated
async def test_a_damaged_cache_is_passed_over_and_recovers(tmp_path, harm):
    twin = await TwinPool(tmp_path, disks=6, cache_bytes="10M", **HOME).create()
    async with twin.mounted(None) as live:
        await trio.sleep(1)
        files = await live.fill({"a": noise(1, 70_000)}) | await live.fill({"b": noise(2, 70_000)})
        await trio.sleep(1000)
        contents = [path.read_bytes() for path in entries(twin)]
        assert len(contents) == 4
        for path, own in zip(entries(twin), contents, strict=True):
            other = next(each for each in contents if each != own)
            harmed = {"flip": own[:-20] + bytes([own[-20] ^ 1]) + own[-19:], "truncate": own[:100]}
            path.write_bytes(harmed.get(harm, other))
            if harm == "delete":
                path.unlink()
        if harm == "delete the folder":
            shutil.rmtree(entries(twin)[0].parent)
        woken = twin.spin_ups()
        assert await live.everything() == files and twin.spin_ups() > woken
        await trio.sleep(200)
        files |= await live.fill({"c": b"later"})
        await trio.sleep(1500)
        woken = twin.spin_ups()
        assert await live.read("c") == b"later" and twin.spin_ups() == woken
        assert not live.status()["warnings"]


@simulated
async def test_it_is_private_follows_its_settings_and_keeps_nothing_deleted(tmp_path):
    twin = await TwinPool(tmp_path, disks=6, cache_bytes="10M", **HOME).create()
    (elsewhere := tmp_path / "ssd").mkdir()
    (elsewhere / "not ours").touch()
    async with twin.mounted(None) as live:
        await trio.sleep(1)
        await live.fill({"secret": b"secret"})
        await trio.sleep(20)
        modes = {
            stat.S_IMODE(p.stat().st_mode) for each in entries(twin) for p in (each, each.parent)
        }
        assert modes == {0o600, 0o700}
        live.remove("secret")
        await trio.sleep(20)
        assert not entries(twin)
        for bad in "relative", str(twin.paths[0]), str(tmp_path / "absent"):
            with pytest.raises(InputError, match="cache_dir"):
                await live.command("set", values={"cache_dir": bad})
        await live.command("set", values={"cache_dir": str(elsewhere)})
        await trio.sleep(1)
        await live.fill({"note": b"note"})
        await trio.sleep(20)
        assert not list(twin.folder.glob("gearfs-cache-*")) and list(elsewhere.glob("*/*.recent"))
        await live.command("set", values={"cache_bytes": "0"})
        await trio.sleep(1)
        assert [path.name for path in elsewhere.iterdir()] == ["not ours"]


@simulated
async def test_it_gives_room_back_when_its_filesystem_fills(tmp_path):
    twin = await with_films(tmp_path, 60 * MIB)
    async with twin.mounted(None) as live:
        await live.play("films/0", HOURS, end=8 * MIB)
        held = live.status()["cache"]["bytes"]
        assert held > 30 * MIB

        def spare_bytes(files):
            return 10 * MIB - sum(path.stat().st_size for path in entries(twin))

        with mock.patch.object(CacheFiles, "spare_bytes", spare_bytes):
            await trio.sleep(10)
            assert 0 < live.status()["cache"]["bytes"] < 11 * MIB


@simulated
async def test_a_cache_that_was_turned_off_while_unmounted_is_deleted(tmp_path):
    twin = await with_films(tmp_path, 60 * MIB)
    async with twin.opened() as live:
        await live.command("set", values={"cache_bytes": "0"})
    assert entries(twin)
    async with twin.mounted(None):
        await trio.sleep(1)
    assert not entries(twin)
