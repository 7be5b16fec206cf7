"""Adoption on twin disks, whose other files are real and take their room."""

import os
import random
import shutil
from unittest import mock

import pytest

from gearfs.admin.adoption import originals
from gearfs.admin.adoption.adopt import carry_out, plan_new, plan_rest
from gearfs.errors import GearfsError, InputError
from tests.pool.test_films import disks_of
from tests.pool.test_reshaping import assert_survives, written
from tests.simulated import KIB, MIB, TwinPool, differences, noise, simulate, simulated
from tests.twin import TwinMedia

BYTES = noise(0, 9 * MIB)


class Branches:
    def __init__(self, base, sizes, spares=1, **options):
        self.twin = TwinPool(base, disks=list(sizes), **options)
        self.paths = self.twin.paths[: len(sizes) - spares]
        self.files, self.origins, self.left = {}, {}, []

    def put(self, branch, name, data):
        (path := self.paths[branch] / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        self.files[name], self.origins[name] = data, path

    def fill(self, shares, pick, sizes=(700, 40 * KIB, 900 * KIB, 2 * MIB)):
        for branch, share in enumerate(shares):
            room = share * self.twin[branch].total_bytes
            while room > 8 * KIB:
                size = int(min(pick.choice(sizes) * pick.uniform(0.5, 1), room))
                number = len(self.files)
                self.put(branch, f"d{number % 3}/f{number}", BYTES[number : number + size])
                room -= -(-size // 4096) * 4096

    def remaining(self):
        return {name for name, path in self.origins.items() if path.exists()}

    def taking_room(self):
        space = TwinMedia.space

        def with_other_files(media):
            held = sum(p.stat().st_blocks * 512 for p in media._path.rglob("*") if p.is_file())
            found = space(media)
            return found._replace(free_bytes=max(0, found.free_bytes - held))

        return mock.patch.object(TwinMedia, "space", with_other_files)

    async def plan(self):
        with self.taking_room():
            return await plan_new(self.twin.folder, self.twin.plan, self.paths, self.twin.hardware)

    async def adopt(self, prospect=None):
        with self.taking_room():
            if prospect:
                await self.twin.create()
            async with self.twin.opened() as live:
                prospect = prospect or await plan_rest(live.pool, self.paths, [])
                assert prospect.refusal is None
                return await carry_out(live.pool, prospect, self.left.append, lambda *_: None)


@pytest.mark.parametrize("gears", [(2, 6), (3, 6)])
@simulated
async def test_five_full_branches_and_a_spare_are_written_once(tmp_path, gears):
    branches = Branches(tmp_path, [32] * 6, gears=gears)
    branches.fill([0.9] * 5, random.Random(1))
    counts, counting = written(branches.twin)
    with counting:
        moved = await branches.adopt(prospect := await branches.plan())
    size = sum(map(len, branches.files.values()))
    assert (moved.files, moved.moved_bytes, moved.left) == (len(branches.files), size, 0)
    assert sum(counts.values()) == pytest.approx(prospect.schedule.written_bytes, rel=0.06)
    assert sum(counts.values()) < 1.3 * size
    assert [os.listdir(path) for path in branches.paths] == [[]] * 5
    await assert_survives(branches.twin, branches.files)


@simulated
async def test_a_film_lands_on_one_disk_or_two_when_there_is_room(tmp_path):
    branches = Branches(tmp_path, [40] * 6)
    for number in range(20):
        branches.put(number % 5, f"film{number}", BYTES[number : 3 * MIB + 40_000 * number])
    await branches.adopt(await branches.plan())
    async with branches.twin.opened() as live:
        assert {len(disks_of(live, name)) for name in branches.files} <= {1, 2}


def _any_adoption(base, seed):
    pick = random.Random(seed)
    layout, least = pick.choice([("paraid5", 3), ("paraid5", 4), ("raid6", 5), ("raid10", 4)])
    count = 4 if layout == "raid10" else least + pick.randrange(3)
    sizes, spares = [pick.choice([12, 16, 16, 24]) for _ in range(count)], pick.choice([1, 1, 2])
    branches = Branches(base, sizes, spares, layout=layout)
    branches.fill([pick.choice([0.3, 0.6, 0.8, 0.9, 0.95]) for _ in branches.paths], pick)

    async def attempt():
        if (prospect := await branches.plan()).refusal:
            assert not branches.twin.folder.exists()
            return False
        assert (await branches.adopt(prospect)).left == 0 and not branches.remaining()
        await branches.twin.assert_holds(branches.files)
        return True

    return simulate(attempt, seed=seed)


def test_a_plan_that_is_not_refused_finishes(tmp_path):
    outcomes = [_any_adoption(tmp_path / str(seed), seed) for seed in range(24)]
    assert 6 < sum(outcomes) < 22


@simulated
async def test_a_power_cut_at_any_step_loses_no_file_and_the_same_command_finishes(tmp_path):
    branches, pick, cuts = Branches(tmp_path, [8] * 4), random.Random(0), []
    twin, unlink = branches.twin, os.unlink
    branches.fill([0.6] * 3, pick, sizes=(700, 300 * KIB, 900 * KIB))

    def cut(what):
        if (twin.folder / "pool.toml").exists() and not (twin.folder / "unfinished").exists():
            cuts.append((twin.image(pick), branches.remaining()))

    for disk in twin.disks.values():
        disk.before_change = cut
    with mock.patch.object(originals.os, "unlink", lambda *a, **k: (unlink(*a, **k), cut(""))):
        await branches.adopt(await branches.plan())
    assert len({len(remaining) for _, remaining in cuts}) > len(branches.files)
    for count, (image, remaining) in enumerate(pick.sample(cuts, 120)):
        twin.restore(image)
        if count % 2:
            # It must be protected by then, too.
            twin[pick.randrange(4)].home = None
        async with twin.opened(writable=False) as live:
            found = await live.everything()
            if 0 < len(found) < len(branches.files):
                assert "adopt was cut short" in str(live.status()["warnings"])
        assert remaining.issuperset(differences(found, branches.files))
        assert all(branches.files[name] == data for name, data in found.items())
        if not count % 8:
            # A deletion may not have reached the disk.
            for name in remaining | set(pick.sample(sorted(branches.files), 2)):
                branches.origins[name].parent.mkdir(exist_ok=True)
                branches.origins[name].write_bytes(branches.files[name])
            assert (await branches.adopt()).left == 0 and not branches.remaining()
            await twin.assert_holds(branches.files)
            async with twin.opened(writable=False) as live:
                assert live.status()["warnings"] == []


@simulated
async def test_a_creation_that_was_cut_short_begins_again(tmp_path):
    twin, pick, cuts = TwinPool(tmp_path, disks=3), random.Random(0), []

    def cut(what):
        files = {path.name: path.read_bytes() for path in twin.folder.iterdir()}
        cuts.append(({path: disk.after_cut(pick) for path, disk in twin.disks.items()}, files))

    for disk in twin.disks.values():
        disk.before_change = cut
    await twin.create()
    for image in cuts[::4]:
        twin.restore(image)
        with pytest.raises(InputError, match="has not finished"):
            await twin.assert_holds({})
        await twin.create()
        await twin.assert_holds({})
    shutil.rmtree(twin.folder)
    twin.restore((twin.disks, {"unfinished": bytes(16)}))
    with pytest.raises(InputError, match="already belongs to a pool"):
        await twin.create()


@pytest.mark.parametrize("fault", ["a wrong write", "a dead disk", "no room"])
@simulated
async def test_nothing_is_deleted_on_the_word_of_a_bad_copy(tmp_path, fault):
    branches, write = Branches(tmp_path, [16] * 4), TwinMedia.write
    branches.fill([0.2] * 3, random.Random(0))
    prospect, spare = await branches.plan(), branches.twin[3]

    def faulty(media, name, offset, buffers):
        if name.startswith("shards") and fault == "no room":
            media._disk.total_bytes = media._disk.used_bytes()
        elif name.startswith("shards") and media._disk is spare:
            spare.fault = "errors" if fault == "a dead disk" else None
            buffers = [b"".join(buffers)[:-20] + bytes(20)]
        return write(media, name, offset, buffers)

    words = {"a wrong write": "read back wrong", "a dead disk": "is failed", "no room": "less room"}
    with mock.patch.object(TwinMedia, "write", faulty), pytest.raises(GearfsError) as raised:
        await branches.adopt(prospect)
    assert words[fault] in str(raised.value) and branches.remaining() == set(branches.files)
    for disk in branches.twin.disks.values():
        disk.fault, disk.total_bytes = None, 16 * MIB
    assert (await branches.adopt()).left == 0
    await branches.twin.assert_holds(branches.files)


@pytest.mark.parametrize("check", [1, 2], ids=["while it is copied", "once it has its name"])
@simulated
async def test_a_file_that_changes_stays_and_its_old_copy_goes(tmp_path, check):
    branches, checks = Branches(tmp_path, [16] * 3), []
    branches.put(0, "busy", b"old")
    branches.put(1, "calm", b"calm")
    check_unchanged = originals.Original.check_unchanged

    def changing(original):
        checks.extend([1] * original.path.endswith(b"busy"))
        if len(checks) == check:
            branches.put(0, "busy", b"newer")
        check_unchanged(original)

    with mock.patch.object(originals.Original, "check_unchanged", changing):
        assert (await branches.adopt(await branches.plan())).left == 1
    assert [remark.reason for remark in branches.left] == ["it changed while it was being copied"]
    await branches.twin.assert_holds({"calm": b"calm"})
    await branches.adopt()
    await branches.twin.assert_holds({"calm": b"calm", "busy": b"newer"})


@simulated
async def test_a_file_that_came_late_or_cannot_be_watched_is_reported(tmp_path):
    branches = Branches(tmp_path, [16] * 3)
    branches.put(0, "unwatched", b"1")
    prospect = await branches.plan()
    branches.put(1, "late", b"2")
    with mock.patch.object(
        originals.fcntl, "fcntl", side_effect=[0, PermissionError(13, "No")] * 2
    ):
        assert (await branches.adopt(prospect)).left == 2
    reasons = ["it cannot be told whether it is in use: No", "it came after the plan was made"]
    assert [remark.reason for remark in branches.left] == reasons
    assert branches.remaining() == {"unwatched", "late"}
