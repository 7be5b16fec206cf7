import ctypes
import time

import pytest

from gearfs.disks.power.driver import PowerError
from gearfs.disks.power.port import Port, SgHeader
from gearfs.disks.power.scsi import ScsiControl
from tests.disks.fake_machine import FakeMachine, fixed_sense

STANDBY, STOP, START = (bytes((0x1B, 0, 0, 0, how, 0)) for how in (0x30, 0x00, 0x01))


def ata(opcode: str) -> bytes:
    return bytes.fromhex(f"85 06 20 00 00 00 00 00 00 00 00 00 00 40 {opcode} 00")


@pytest.fixture
def box(tmp_path):
    return FakeMachine(tmp_path)


@pytest.fixture
def naps(monkeypatch):
    """Sleeping passes no real time."""
    taken = []
    monkeypatch.setattr(time, "sleep", taken.append)
    return taken


def attach(box, **traits):
    return box.disk("sdb", **traits), box.driver(box.mount("sdb", "/mnt/d"))


def cycle(drive, driver):
    """The drive's state and the driver's belief, after a standby and after a wake."""
    driver.standby()
    asleep = drive.state, driver.spinning()
    driver.wake()
    return asleep, (drive.state, driver.spinning())


def test_the_header_is_the_size_that_the_kernel_expects():
    assert ctypes.sizeof(SgHeader) == {8: 88, 4: 64}[ctypes.sizeof(ctypes.c_void_p)]


def test_ata_flushes_before_standby_and_wakes_with_idle(box):
    drive, driver = attach(box, vendor="ATA", passes_ata=True)
    assert cycle(drive, driver) == (("standby", False), ("active", True))
    assert [cdb for cdb in drive.commands if cdb != ata("e5")] == [ata("ea"), ata("e0"), ata("e1")]


def test_ata_falls_back_to_the_older_ioctl(box):
    drive, driver = attach(box, vendor="ATA", knows_hdio=True)
    assert cycle(drive, driver) == (("standby", False), ("active", True))


def test_an_ata_reply_without_registers_leaves_the_state_unknown(box):
    drive, driver = attach(box, vendor="ATA", passes_ata=True, returns_registers=False)
    assert cycle(drive, driver) == (("standby", None), ("active", None))


def test_an_ata_drive_that_fails_the_idle_command_is_started_instead(box):
    drive, driver = attach(box, vendor="ATA", passes_ata=True, refuses=(ata("e1"),))
    assert cycle(drive, driver) == (("standby", False), ("active", True))
    assert START in drive.commands


def test_an_ata_error_in_the_registers_is_a_failure(box):
    drive, driver = attach(box, vendor="ATA", passes_ata=True)
    drive.ata = lambda opcode: 0xFF
    drive.overrides = {ata("e0"): [fixed_sense(1, 0, 0x1D, bytes((4, 0x51, 0x40, 0)))]}
    with pytest.raises(PowerError, match="status 51, error 04"):
        driver.standby()


def test_an_unwilling_bridge_fails_the_stop_and_not_the_wake(box):
    drive, driver = attach(box, vendor="ATA")
    with pytest.raises(PowerError, match="sdb or its bridge rejects the ATA standby command"):
        driver.standby()
    driver.wake()
    assert (drive.state, driver.spinning()) == ("active", None)


def test_a_bridge_that_stops_the_drive_but_reports_an_error_counts_as_stopped(box):
    drive, driver = attach(box, vendor="ATA", passes_ata=True)
    drive.overrides = {ata("e0"): [fixed_sense(4, 0, 0)]}
    assert cycle(drive, driver) == (("standby", False), ("active", True))


@pytest.mark.parametrize("passes_ata", [True, False])
def test_a_usb_drive_is_stopped_by_ata_if_its_bridge_allows_and_else_by_scsi(box, passes_ata):
    drive, driver = attach(box, bus="pci/usb2/2-1", passes_ata=passes_ata)
    assert cycle(drive, driver) == (("standby", False), ("active", True))
    assert (STANDBY in drive.commands) is not passes_ata


def test_scsi_prefers_standby_to_a_stop(box):
    drive, driver = attach(box)
    assert cycle(drive, driver) == (("standby", False), ("active", True))
    assert STOP not in drive.commands


def test_scsi_stops_a_drive_that_rejects_standby(box):
    drive, driver = attach(box, knows_standby=False)
    assert cycle(drive, driver) == (("stopped", False), ("active", True))


def test_a_drive_left_stopped_is_waited_for_through_a_30_second_wake(box, naps):
    drive, driver = attach(box, state="stopped", polls_until_ready=120)
    driver.wake()
    assert (drive.state, drive.polls_until_ready, sum(naps)) == ("active", 0, 30)


def test_a_drive_that_never_becomes_ready_is_given_up_on(box):
    box.disk("sdb", polls_until_ready=10**9)
    control = ScsiControl(Port(box.machine, "sdb"), ready_seconds=0.05, poll_seconds=0.01)
    with pytest.raises(PowerError, match=r"not ready after 0\.05 s"):
        control.wake()


def test_a_unit_attention_is_answered_by_sending_the_command_again(box):
    drive, driver = attach(box, overrides={STANDBY: [fixed_sense(6, 0x29, 0)]})
    driver.standby()
    assert drive.commands == [STANDBY, STANDBY]


def test_a_drive_that_has_gone_fails_the_wake_and_its_state_is_unknown(box):
    _, driver = attach(box, host_status=0x04)
    with pytest.raises(PowerError, match="sdb did not answer"):
        driver.wake()
    assert driver.spinning() is None


def test_when_one_drive_of_a_member_will_not_stop_the_others_are_started_again(box):
    first, _ = box.disk("sdb", knows_standby=False), box.disk("sdc", refuses=(STANDBY,))
    driver = box.driver(box.mount(box.stack("md0", "sdb", "sdc"), "/mnt/d"))
    with pytest.raises(PowerError, match=r"sdc failed standby \(hardware error"):
        driver.standby()
    assert (STOP in first.commands, first.state) == (True, "active")


def test_a_dead_drive_does_not_keep_its_mirror_stopped(box):
    _, second = box.disk("sdb", host_status=0x04), box.disk("sdc", state="stopped")
    with pytest.raises(PowerError, match="sdb"):
        box.driver(box.mount(box.stack("md0", "sdb", "sdc"), "/mnt/d")).wake()
    assert second.state == "active"


def test_sim_takes_the_modelled_time_to_wake_only_when_it_was_stopped(box, naps, tmp_path):
    driver = box.driver(tmp_path, power="sim", sim_speed=10)
    driver.wake()
    driver.standby()
    assert (naps, driver.spinning(), driver.saves) == ([], False, True)
    driver.wake()
    assert (naps, driver.spinning()) == ([pytest.approx(1.09)], True)


def test_none_accepts_a_standby_and_claims_no_saving(box):
    drive = box.disk("sdb")
    driver = box.driver(box.mount("sdb", "/mnt/d"), power="none")
    driver.standby()
    assert (drive.commands, driver.saves, driver.refusal) == ([], False, None)
