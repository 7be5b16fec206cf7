from pathlib import Path

import pytest

from gearfs.reporting.doctor import examine_machine, examine_status
from tests.disks.fake_machine import POOL, FakeMachine

AWAKE, SLEEPER = Path("/mnt/d1"), Path("/mnt/d2")


@pytest.fixture
def fake(tmp_path):
    """A sound machine: sdb stays awake, and sdc should sleep."""
    fake = FakeMachine(tmp_path)
    for drive, point in ("sdb", AWAKE), ("sdc", SLEEPER):
        fake.disk(drive)
        fake.mount(fake.partition(drive, 1), str(point))
    return fake


def findings(fake, folder=POOL, members=None, options="rw,noatime"):
    mounts = fake.root / "proc/self/mountinfo"
    mounts.write_text(mounts.read_text().replace(" rw shared", f" {options} shared"))
    members = members or {AWAKE: False, SLEEPER: True}
    return [" -> ".join(finding) for finding in examine_machine(fake.machine, folder, members)]


def test_a_sound_machine_has_no_findings(fake):
    assert findings(fake) == []


@pytest.mark.parametrize(
    ("conf", "wakes"),
    [
        ("", True),
        ("DEVICESCAN -a", True),
        ("DEVICESCAN -a # -n standby", True),
        ("DEVICESCAN -n sleep", True),
        ("/dev/sdc -a\nDEVICESCAN -n standby", True),
        ("DEFAULT -n standby\n/dev/sdc -n never", True),
        ("DEVICESCAN -d removable -n standby,15,q -m root\n/dev/sdc -a", False),
        ("/dev/sdc -a \\\n  -n idle\nDEVICESCAN -a", False),
        ("DEFAULT -n standby\nDEVICESCAN", False),
        ("/dev/sdc -d ignore\nDEVICESCAN -a", False),
        ("/dev/sdb -a", False),
    ],
)
def test_smartd_is_blamed_only_if_it_polls_a_sleeper_in_standby(fake, conf, wakes):
    fake.write("etc/smartd.conf", conf)
    assert findings(fake) == []
    fake.write("proc/70/comm", "smartd\n")
    found = findings(fake)
    assert len(found) == wakes
    assert all("polls sdc" in f and "-n standby,q" in f and "/etc/smartd.conf" in f for f in found)


def test_the_file_that_smartd_was_started_with_is_the_one_read(fake):
    fake.write("proc/70/comm", "smartd\n")
    fake.write("proc/70/cmdline", "/usr/sbin/smartd\0-n\0-c\0/opt/smart.conf\0")
    fake.write("etc/smartd.conf", "DEVICESCAN -n standby")
    fake.write("opt/smart.conf", "DEVICESCAN")
    assert "/opt/smart.conf" in findings(fake)[0]


def test_udisks_is_found_with_the_drives_that_it_polls(fake):
    fake.write("proc/71/comm", "udisksd\n")
    (found,) = findings(fake)
    assert "udisks polls sdc" in found and "mask" in found


def test_lazy_initialisation_is_found_unless_the_member_has_it_off(fake):
    fake.write("proc/72/comm", "ext4lazyinit\n")
    (found,) = findings(fake)
    assert "lazy initialisation" in found and "/mnt/d2" in found and "/mnt/d1" not in found
    fake.write("proc/fs/ext4/sdc1/options", "rw\nnoinit_itable\n")
    assert findings(fake) == []


def test_access_times_on_a_sleeper_are_found(fake):
    (found,) = findings(fake, options="rw,relatime")
    assert "access times are kept on /mnt/d2," in found and "noatime" in found


def test_a_pool_directory_is_out_of_place_only_on_a_drive_that_should_sleep(fake):
    fake.mount(fake.partition("sdc", 2), "/meta")
    assert findings(fake, AWAKE / "pool") == []
    (found,) = findings(fake, Path("/meta/pool"))
    assert "pool directory is on the drive of /mnt/d2" in found and "SSD" in found


def test_members_that_share_a_filesystem_or_a_drive_are_each_told_once(fake):
    fake.mount(fake.partition("sdc", 2), "/mnt/d3")
    members = {AWAKE / "a": False, AWAKE / "b": False, SLEEPER: True, Path("/mnt/d3"): True}
    first, second = findings(fake, members=members)
    assert "/mnt/d1/a, /mnt/d1/b share the filesystem at /mnt/d1" in first
    assert "/mnt/d2, /mnt/d3 share the drive sdc" in second


def test_outside_wakes_a_spent_ration_and_a_held_gear_are_found():
    disk = {"path": "/mnt/d2", "state": "active", "outside_wakes": 3, "ration_left": 0}
    status = {"warnings": [], "mode": "manual", "gear": 2, "load": {"watched_seconds": 0}}
    outside, ration, held = examine_status(status, [disk | {"driver": "ata"}], parks=True)
    assert "other programs have woken /mnt/d2" in outside.problem and "ration" in ration.problem
    assert held.remedy == "gearfs shift TARGET auto"


def test_a_drive_that_cannot_be_stopped_is_found_mounted_or_not(new_pool, loop_disks):
    pool = new_pool(loop_disks(32, 32, 32), "--gears", "2,3", power="auto")
    for report in pool("doctor").stdout, pool.mount()("doctor").stdout:
        assert f"{pool.disks[2]} cannot be stopped: loop" in report
        assert f"gearfs set {pool.folder} power=sim" in report
