"""The power drivers against a real kernel, without the daemon."""

import os
import subprocess
from pathlib import Path

import pytest
import rig

from gearfs.disks.power.choose import choose_driver
from gearfs.disks.power.driver import PowerError, PowerSettings
from gearfs.disks.power.machine import Machine
from gearfs.disks.power.port import Port
from gearfs.disks.profile import load_profile


def driver_for(directory: Path, **settings):
    profile = load_profile("ultrastar-36z15")
    return choose_driver(directory, Path("/run/pool"), PowerSettings(**settings), profile)


def test_a_scsi_disk_stops_fails_io_and_starts_again(tmp_path):
    [drive] = rig.add_scsi_disks(1)
    member = rig.mount_ext4(f"/dev/{drive}", tmp_path / "member")
    os.sync()
    driver = driver_for(member)
    assert (driver.name, driver.drives, driver.spinning()) == ("scsi", {drive}, True)
    count = driver.io_count()
    driver.standby()
    assert rig.is_stopped(drive)
    assert driver.spinning() is False
    assert driver.io_count().sectors == count.sectors, (
        "power commands would be taken for outside I/O"
    )

    # ext4 answers any sync with an empty cache flush, which is no reason to spin a disk up.
    os.sync()
    assert driver.io_count().sectors == count.sectors

    # This is what makes an empty kernel log mean something in the daemon's tests.
    read = ["dd", f"if=/dev/{drive}", "of=/dev/null", "bs=4096", "count=1", "iflag=direct"]
    rig.clear_kernel_log()
    assert subprocess.run(read, capture_output=True).returncode
    assert rig.kernel_io_errors()
    assert driver.io_count().sectors > count.sectors

    driver_for(member).wake()
    assert not rig.is_stopped(drive)
    rig.run(*read)


def test_ata_commands_succeed_on_an_ahci_disk_and_agree_with_hdparm(tmp_path):
    drive = rig.sata_disk()
    driver = driver_for(rig.mount_ext4(f"/dev/{drive}", tmp_path / "member"))
    assert (driver.name, driver.refusal) == ("ata", None)
    for step in (driver.standby, driver.wake):
        step()
        state = rig.run("hdparm", "-C", f"/dev/{drive}").split()[-1]
        assert driver.spinning() is {"active/idle": True, "standby": False}[state]
    # QEMU's disk always says that it is active, by the older ioctl too.
    assert Port(Machine(), drive).drive_command(0xE5).count == 0xFF


def test_a_disk_that_takes_no_ata_commands_says_so_and_keeps_spinning(tmp_path):
    [drive] = rig.add_scsi_disks(1)
    driver = driver_for(rig.mount_ext4(f"/dev/{drive}", tmp_path / "member"), power="ata")
    with pytest.raises(PowerError, match="rejects the ATA standby command"):
        driver.standby()
    driver.wake()
    assert not rig.is_stopped(drive)


def test_the_command_driver_stops_a_disk_with_sg_start(tmp_path):
    [drive] = rig.add_scsi_disks(1)
    member = rig.mount_ext4(f"/dev/{drive}", tmp_path / "member")
    os.sync()
    driver = driver_for(
        member,
        power="command",
        standby_command="sg_start --readonly --stop {device}",
        wake_command="sg_start --readonly --start {device}",
        check_command="sg_turs --low {device}",
    )
    driver.standby()
    assert (rig.is_stopped(drive), driver.spinning()) == (True, False)
    driver.wake()
    assert (rig.is_stopped(drive), driver.spinning()) == (False, True)


def test_drives_are_found_under_lvm_on_dm_crypt_on_md_on_a_partition(tmp_path, monkeypatch):
    monkeypatch.setenv("DM_DISABLE_UDEV", "1")
    first, second = rig.add_scsi_disks(2)
    rig.run("modprobe", "-a", "raid0", "dm-crypt", "ecb", "aes_generic")
    rig.run("sfdisk", "-q", f"/dev/{first}", given=",48M\n,\n")
    rig.run("mdadm", "--build", "/dev/md0", "-l0", "-n2", f"/dev/{first}1", f"/dev/{second}")
    cipher = ("--type=plain", "--cipher=aes-ecb", "--key-file=/dev/urandom")
    rig.run("cryptsetup", "open", *cipher, "/dev/md0", "secret")
    rig.run("vgcreate", "group", "/dev/mapper/secret")
    rig.run("lvcreate", "-Zn", "-L16M", "-n", "volume", "group")
    member = rig.mount_ext4("/dev/mapper/group-volume", tmp_path / "member")
    driver = driver_for(member)
    assert (driver.drives, driver.refusal) == ({first, second}, None)

    rig.run("mkswap", f"/dev/{first}2")
    rig.run("swapon", f"/dev/{first}2")
    assert driver_for(member).refusal == f"{first} also holds swap"
    with pytest.raises(PowerError, match="also holds swap"):
        driver.standby()
    rig.run("swapoff", f"/dev/{first}2")


def test_both_drives_of_a_btrfs_are_found(tmp_path):
    drives = rig.add_scsi_disks(2)
    nodes = [f"/dev/{drive}" for drive in drives]
    rig.run("modprobe", "btrfs")
    rig.run("mkfs.btrfs", "-q", "--mixed", "-d", "single", "-m", "single", *nodes)
    rig.run("mount", "-t", "btrfs", "-o", f"device={nodes[1]}", nodes[0], tmp_path)
    driver = driver_for(tmp_path)
    rig.run("umount", tmp_path)
    assert (driver.drives, driver.refusal) == (set(drives), None)
