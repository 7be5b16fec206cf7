"""Runs the recipe of docs/cluster.md as it is written, on three nodes and a client."""

import os
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.cluster.rig import LIFETIME_SECONDS, Machine
from tests.conftest import need
from tests.mount.calls import MIB, allocated, fallocate, opened
from tests.rig import contents, drop_cached_pages, run, wait_until, write_durably
from tests.simulated import differences, noise

PAGE = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
STEPS = dict(re.findall(r"^### (.*?)\n.*?```sh\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL))
CREATE, MOUNT = STEPS["On each node"].splitlines()
CREATE_OPTIONS = [word for word in CREATE.split()[2:] if not word.startswith("/")]
MOUNT_OPTIONS = re.findall(r" -o (\S+)", MOUNT)
VOLUMES = "replica 3", "disperse 3 redundancy 1"

# Longer than the period of a brick's check of its free space (5 s) and of its janitor (10 s).
QUIET_SECONDS = 12


def eventually(condition):
    """Each look starts programs, so it looks seldom."""
    wait_until(lambda: condition() or time.sleep(0.3), 120)


@pytest.fixture
def machines(new_pool, scratch, undo, need_root, need_program):
    for name in "glusterd", "gluster", "mount.glusterfs", "ip", "nsenter", "pgrep":
        need_program(name)
    unshare = need_program("unshare"), "--net", "--mount", "--pid", "--fork", "true"
    need(run(*unshare, check=False).returncode == 0, "namespaces")

    def make(*arguments):
        machine = Machine(scratch, *arguments)
        undo.callback(machine.print_errors)
        undo.callback(machine.stop)
        return machine

    # Without a cache every read reaches the disks. Days of spin-ups fall into one minute here, and
    # the high rating keeps the pools from putting off park for that.
    pools = [new_pool(5, *CREATE_OPTIONS, cache_bytes=0, cycle_rating=10**7) for _ in range(3)]
    switch = make("switch").start()
    nodes = [make(f"node{number}", switch, pool) for number, pool in enumerate(pools, 1)]
    with ThreadPoolExecutor() as threads:
        list(threads.map(boot, nodes))
    return *nodes, make("client", switch).start()


def peers_of(node):
    return node("gluster peer status").stdout.count("Peer in Cluster (Connected)")


def bricks_seen_by(client):
    states = client.path("/srv/big/.meta/graphs/active").glob("big-client-*/private")
    return sum("connected = 1" in state.read_text() for state in states)


def mount(client):
    client(STEPS["On each client"])
    eventually(lambda: bricks_seen_by(client) == 3)


def cut_power(node, nodes, client):
    """The client is mounted afresh beforehand, so that no cache can answer its next reads."""
    client("umount /srv/big")
    mount(client)
    node.pool.kill()
    node.stop()
    eventually(lambda: bricks_seen_by(client) == 2)
    for other in set(nodes) - {node}:
        drop_cached_pages(other.pool.point)


def boot(node):
    node.pool.mount(*MOUNT_OPTIONS)
    node.start()("glusterd")


def is_healed(node):
    """A brick that is down has no number."""
    report = node("gluster volume heal big info", check=False).stdout
    return report.count("Number of entries: 0\n") == 3


def is_parked(pool):
    return pool.status()["gear"] == 0 and set(pool.states()) == {"standby"}


def disk_work(pools):
    disks = (disk for pool in pools for disk in pool.status()["disks"])
    return [(disk["spin_ups"], disk["requests"]) for disk in disks]


def starts_a_crawl(node):
    """The self-heal daemons make one every ten minutes. It is refused until all are connected."""
    return node("gluster volume heal big", check=False).returncode == 0


def stays_parked(nodes, client):
    """Whether no disk gets a request through a crawl, what monitoring does, and a quiet spell."""
    pools = [node.pool for node in nodes]
    eventually(lambda: all(map(is_parked, pools)))
    before, deadline = disk_work(pools), time.monotonic() + QUIET_SECONDS
    nodes[0]("gluster volume status big detail")
    client("df /srv/big; ls -lR /srv/big")
    is_sound = starts_a_crawl(nodes[0]) and is_healed(nodes[0])
    wait_until(lambda: time.monotonic() > deadline)
    print("The last wakes:", *(pool.status()["wakes"][-1:] for pool in pools))
    return is_sound and disk_work(pools) == before and all(map(is_parked, pools))


@pytest.mark.timeout(LIFETIME_SECONDS)
@pytest.mark.parametrize("volume", VOLUMES)
def test_files_outlive_a_node_and_a_disk_and_the_healed_cluster_parks(machines, scratch, volume):
    *nodes, client = one, two, three, _ = machines
    pools, big = [node.pool for node in nodes], client.path("/srv/big")
    one(STEPS["Join the nodes"])
    eventually(lambda: all(peers_of(node) == 2 for node in nodes))
    one(next(step for step in STEPS.values() if f"create big {volume} " in step))
    one(STEPS["Start it"])
    mount(client)

    files = {}

    def write(name, size):
        files[name] = noise(len(files) + size, size)
        (big / name).parent.mkdir(exist_ok=True)
        write_durably(big / name, files[name])

    for number, size in enumerate((0, 1, 5000, 100_000, 300_001, 3 * MIB)):
        write(f"before/f{number}", size)
    with opened(big / "reserved") as fd:
        fallocate(fd, 0, 0, 2 * MIB)
        os.fsync(fd)
    files["reserved"] = bytes(2 * MIB)
    share = 2 * MIB if "replica" in volume else MIB
    eventually(lambda: all(allocated(pool.point / "brick/reserved") >= share for pool in pools))

    cut_power(one, nodes, client)
    two.pool("sync", "--settle")
    assert two.pool.shards(1)
    shutil.rmtree(two.pool.disks[1] / "gearfs-disk")
    # The loss of a sleeping disk goes unseen, and reads could pass it by.
    two.pool.shift(1)
    eventually(lambda: two.pool.status()["health"] == "degraded")
    os.setxattr(two.pool.point, "user.gearfs.gear", b"auto")
    assert differences(contents(big), files) == []

    write("during/new", 2 * MIB)
    write("before/f3", 70_000)
    (big / "before/f4").rename(big / "during/moved")
    files["during/moved"] = files.pop("before/f4")
    (big / "before/f2").unlink()
    del files["before/f2"]

    boot(one)
    (spare := scratch / "spare").mkdir()
    two.pool("disk replace", two.pool.disks[1], spare)
    eventually(lambda: is_healed(two))
    eventually(lambda: all(pool.status()["health"] == "ok" for pool in pools))

    # The first crawl after a heal may still delete a spent index entry, so this too is polled.
    eventually(lambda: bricks_seen_by(client) == 3 and starts_a_crawl(one))
    eventually(lambda: stays_parked(nodes, client))
    assert bricks_seen_by(client) == 3
    # The health check's period is longer than the quiet spell, so look for its thread.
    for node in nodes:
        threads = node("ps -eLo comm").stdout
        assert "glfs_iotwr" in threads and "glfs_posixhc" not in threads

    # A dispersed read now needs the healed node. A replicated one may not, so its brick is read.
    cut_power(three, nodes, client)
    assert differences(contents(big), files) == []
    if "replica" in volume:
        copy = contents(one.pool.point / "brick")
        assert differences({name: copy[name] for name in copy if name[0] != "."}, files) == []
