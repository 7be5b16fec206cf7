"""Runs each recipe of docs/failures.md as it is written, after staging its failure."""

import os
import re
import shutil
from pathlib import Path

import pytest

from tests.rig import contents, drop_cached_pages, run_recipe, wait_until, write_durably
from tests.simulated import differences, noise

PAGE = (Path(__file__).parents[2] / "docs/failures.md").read_text()
RECIPES = dict(re.findall(r"^## (.*?)\n.*?```sh\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL))
FILES = {f"f{number}": noise(number, 100_000) for number in range(12)}


def kill_disk(pool, index=1):
    shutil.rmtree(pool.disks[index] / "gearfs-disk")


def unplug_and_return(pool):
    pool.disks[1].rename(away := pool.disks[1].with_name("away"))
    wait_until(lambda: "missing" in pool("status").stdout)
    write_durably(pool.point / "f0", FILES["f0"])
    away.rename(pool.disks[1])


def restore_old_image(pool):
    shutil.copytree(pool.disks[1], old := pool.disks[1].with_name("old"))
    pool.remount()
    pool.unmount()
    shutil.rmtree(pool.disks[1])
    old.rename(pool.disks[1])
    assert "stale" in pool.mount().status()["problems"][0]


def rot(pool):
    for path in pool.shards(0):
        path.write_bytes(path.read_bytes()[:-1] + b"?")


def lose_pool_directory(pool):
    pool.kill()
    shutil.rmtree(pool.folder)


def damage_pool_directory(pool):
    pool.unmount()
    database = pool.folder / "meta.lmdb"
    database.write_bytes(database.read_bytes().replace(b"f11", b"f1!"))
    result = pool("mount", pool.point, check=False)
    assert result.returncode == 1 and "pool directory is damaged" in result.stderr


def crash_and_lose_the_journal(pool):
    pool.kill()
    for disk in pool.disks[:2]:
        disk.rename(f"{disk}.away")
    assert "may be out of date" in pool("mount", pool.point, check=False).stderr


def bring_the_journal_back(pool):
    for disk in pool.disks[:2]:
        os.rename(f"{disk}.away", disk)
    pool("sync", "--settle", check=False)


def fork(pool):
    """The last file is only in the history that the journal's two disks hold."""
    (pool.point / "f11").unlink()
    pool("sync", "--settle")
    database = (pool.folder / "meta.lmdb").read_bytes()
    write_durably(pool.point / "f11", FILES["f11"])
    crash_and_lose_the_journal(pool)
    (pool.folder / "meta.lmdb").write_bytes(database)
    pool("recover", "--force")
    bring_the_journal_back(pool.mount())
    assert "forked" in pool.status()["problems"][0]


STAGES = {
    "A disk has died": kill_disk,
    "A disk has died, and there is no spare": kill_disk,
    "A disk was unplugged, and is back": unplug_and_return,
    "A disk is stale, or has lost its label": restore_old_image,
    "Bits have rotted": rot,
    "The power failed, or the daemon was killed": lambda pool: pool.kill(),
    "The pool directory is lost": lose_pool_directory,
    "The pool directory is damaged or out of date": damage_pool_directory,
    "The pool directory may be out of date": crash_and_lose_the_journal,
    "A disk has forked": fork,
    "More disks are gone than the layout tolerates": lambda p: (kill_disk(p, 0), kill_disk(p, 1)),
    "The pool is full": lambda pool: None,
    "The pool directory is full": lambda pool: None,
}


def test_every_section_has_a_recipe():
    assert list(RECIPES) == re.findall(r"^## (.*)", PAGE, re.MULTILINE) == list(STAGES)


@pytest.mark.parametrize("title", RECIPES)
def test_each_recipe_gets_the_files_back(new_pool, scratch, title):
    pool = new_pool().mount()
    for name, data in FILES.items():
        (pool.point / name).write_bytes(data)
    write_durably(pool.point / "f0", FILES["f0"])
    STAGES[title](pool)
    (new := scratch / "new").mkdir()
    places = {"/var/lib/tank": pool.folder, "/srv/tank": pool.point, "/mnt/new": new}
    places |= {f"/mnt/d{number}": disk for number, disk in enumerate(pool.disks, 1)}
    output = run_recipe(RECIPES[title], places)
    if "tolerates" in title:
        lost, saved = set(re.findall(r"^Lost: /(.*)", output, re.MULTILINE)), contents(new)
        assert saved and lost == set(differences(saved, FILES)) == FILES.keys() - saved.keys()
        pool.pid = None
        return
    if "may be out of date" in title:
        bring_the_journal_back(pool)
    pool.pid = 0
    status = pool.status()
    pool.pid, pool.folder = status["pid"], Path(status["pool"])
    drop_cached_pages(pool.point)
    assert (status["health"], differences(contents(pool.point), FILES)) == ("ok", [])
    pool.unmount()
    pool.check()
