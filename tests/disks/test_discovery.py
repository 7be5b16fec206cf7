import os
from pathlib import Path

import pytest

from gearfs.disks.power.choose import Probe, is_rotating, probe
from gearfs.disks.power.driver import PowerError, PowerSettings
from gearfs.disks.power.machine import Machine
from tests.disks.fake_machine import POOL, PROFILE, FakeMachine


@pytest.fixture
def box(tmp_path):
    box = FakeMachine(tmp_path)
    box.disk("sdb")
    box.disk("sdc")
    return box


def refusal_of(box, directory, **settings):
    """Checks too that the refused driver claims nothing and sends nothing."""
    driver = box.driver(directory, **settings)
    with pytest.raises(PowerError) as raised:
        driver.standby()
    driver.wake()
    assert (str(raised.value), driver.saves) == (driver.refusal, False)
    assert not any(drive.commands for drive in box.drives.values())
    return driver.refusal


def test_a_partition_leads_to_its_drive_from_any_depth(box):
    member = box.mount(box.partition("sdb", 1), "/mnt/my disk - 1")
    driver = box.driver(member / "pool/a")
    assert (driver.drives, driver.name, driver.refusal) == ({"sdb"}, "scsi", None)


def test_lvm_on_dm_crypt_on_md_leads_to_every_drive(box):
    md = box.stack("md0", box.partition("sdb", 1), "sdc")
    volume = box.stack("dm-1", box.stack("dm-0", md))
    assert box.driver(box.mount(volume, "/mnt/d")).drives == {"sdb", "sdc"}


@pytest.mark.parametrize("source", ["/dev/dm-0", "/dev/mapper/secret", "/dev/disk/by-label/d"])
def test_btrfs_leads_to_all_its_drives_whatever_its_source_is_called(box, source):
    box.stack("dm-0", "sdb", mapper="secret")
    box.link("dev/disk/by-label/d", "dev/dm-0")
    for name, uuid in ("dm-0", "one"), ("sdc", "one"), ("sda1", "other"):
        box.link(f"sys/fs/btrfs/{uuid}/devices/{name}", f"sys/class/block/{name}")
    assert box.driver(box.mount(source, "/mnt/d", "btrfs")).drives == {"sdb", "sdc"}


def test_a_mount_hides_those_made_earlier_at_or_beneath_it(box):
    box.mount("sdb", "/mnt/d")
    box.mount("sdc", "/mnt/d", parent=2)
    assert box.driver(Path("/mnt/d")).drives == {"sdc"}
    box.mount("tmpfs", "/mnt", "tmpfs")
    assert "tmpfs" in refusal_of(box, Path("/mnt/d"))


def test_an_unmounted_mount_point_is_on_the_root_drive_and_refused(box):
    box.mount("sdb", "/mnt/d1")
    assert refusal_of(box, Path("/mnt/d10")) == "sda also holds the root filesystem"


def test_another_partition_of_the_root_drive_is_refused(box):
    member = box.mount(box.partition("sda", 2), "/mnt/d")
    assert refusal_of(box, member, power="ata") == "sda also holds the root filesystem"


@pytest.mark.parametrize("swap", ["/dev/sdb2", "/mnt/d/swapfile"])
def test_a_drive_with_swap_is_refused(box, swap):
    member = box.mount(box.partition("sdb", 1), "/mnt/d")
    box.partition("sdb", 2)
    box.swap_on(swap)
    assert refusal_of(box, member) == "sdb also holds swap"


def test_the_drive_of_the_pool_directory_is_refused(box):
    assert refusal_of(box, box.mount("sdb", "/var") / "d") == "sdb also holds the pool directory"


def test_another_filesystem_on_the_drive_is_a_refusal_unless_it_is_a_member(box):
    first, second = (box.mount(box.partition("sdb", n), f"/mnt/d{n}") for n in (1, 2))
    assert refusal_of(box, first) == "sdb also holds the filesystem mounted at /mnt/d2"
    driver = box.driver(first, members=[first, second])
    assert (driver.drives, driver.refusal) == ({"sdb"}, None)


def test_a_bind_mount_of_the_member_is_not_another_filesystem(box):
    box.mount("sdb", "/srv/bound")
    assert box.driver(box.mount("sdb", "/mnt/d")).refusal is None


def test_a_filesystem_mounted_later_prevents_the_next_stop(box):
    driver = box.driver(box.mount(box.partition("sdb", 1), "/mnt/d"))
    box.mount(box.partition("sdb", 2), "/home")
    with pytest.raises(PowerError, match="mounted at /home"):
        driver.standby()
    assert box.drives["sdb"].state == "active"


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("loop3", "loop device"),
        ("vdb", "virtual disk"),
        ("nvme0n1", "NVMe"),
        ("mmcblk0", "neither ATA nor SCSI"),
    ],
)
@pytest.mark.parametrize("power", ["auto", "ata", "scsi"])
def test_a_device_without_a_motor_is_refused(box, name, reason, power):
    assert reason in refusal_of(box, box.mount(box.block(name), "/mnt/d"), power=power)


def test_a_hypervisors_scsi_disk_is_refused_unless_a_driver_is_named(box):
    box.disk("sdd", vendor="VMware")
    member = box.mount("sdd", "/mnt/d")
    assert "virtual disk" in refusal_of(box, member)
    assert box.driver(member, power="scsi").refusal is None


def test_ata_needs_the_raw_io_capability_and_scsi_does_not(box):
    box.disk("sdd", vendor="ATA")
    member = box.mount("sdd", "/mnt/d")
    box.write("proc/self/status", "CapEff:\t0000000000000000\n")
    assert "no privilege to send ATA commands" in refusal_of(box, member)
    assert box.driver(member, power="scsi").refusal is None


def test_a_device_node_that_is_closed_to_us_or_absent_is_refused(box, monkeypatch):
    member = box.mount("sdb", "/mnt/d")
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert "no privilege to open" in refusal_of(box, member)
    (box.root / "dev/sdb").unlink()
    assert "does not exist" in refusal_of(box, member)


def test_a_machine_without_proc_is_a_refusal_and_not_a_crash(box):
    (box.root / "proc/self/mountinfo").unlink()
    assert "no drive can be found" in refusal_of(box, Path("/mnt/d"))


@pytest.mark.parametrize("power", ["sim", "none"])
def test_io_is_counted_only_on_a_device_that_is_the_members_own(box, power):
    own = box.mount(box.block("loop0"), "/mnt/own")
    shared = box.mount(box.block("loop1"), "/mnt/shared")
    members = [own / "inner", shared / "a", shared / "b", Path("/tmp/c")]
    assert box.driver(own, power=power).io_count().sectors == 56 + 40
    assert box.driver(shared / "a", power=power).io_count() is None
    drivers = [box.driver(member, members, power=power) for member in members]
    assert [driver.io_count() for driver in drivers] == [(56 + 40, 4), None, None, None]
    assert [driver.drives for driver in drivers] == [{"loop0"}, set(), set(), set()]


def test_probe_reports_the_drives_and_sends_them_nothing(box):
    box.disk("sdd", vendor="ATA")
    member = box.mount(box.stack("md0", "sdb", "sdd"), "/mnt/d")
    found = probe(member, POOL, PowerSettings(), PROFILE, machine=box.machine)
    assert found == Probe(("sdb", "sdd"), "SEAGATE ST4000, ST4000", True, "ata+scsi", None)
    assert not any(drive.commands for drive in box.drives.values())


def test_only_a_real_drive_is_believed_about_its_platters(box):
    box.disk("sdd", rotational=0)
    sources = ["sdb", "sdd", box.block("nvme0n1", rotational=0), box.block("vdb"), "tmpfs"]
    answers = [is_rotating(box.mount(s, f"/mnt/{s}"), machine=box.machine) for s in sources]
    assert answers == [True, False, False, None, None]


def test_discards_count_as_io_and_flushes_are_counted_apart(tmp_path):
    (folder := tmp_path / "sys/class/block/sdb").mkdir(parents=True)
    (folder / "stat").write_text("1 0 8 0 2 0 16 0 0 0 0 3 0 4096 0 7 0\n")
    assert Machine(tmp_path).io_count(["sdb"]) == (8 + 16 + 4096, 7)
