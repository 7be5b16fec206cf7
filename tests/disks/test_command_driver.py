import shlex
import time
from pathlib import Path

import pytest

from gearfs.disks.power.driver import PowerError
from gearfs.errors import InputError
from tests.disks.fake_machine import FakeMachine


@pytest.fixture
def box(tmp_path):
    return FakeMachine(tmp_path / "machine")


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def recorder(log: Path) -> str:
    """A command that appends each of its arguments to `log`, a line each."""
    return shlex.join(["sh", "-c", 'printf "%s\\n" "$@" >>"$0"', str(log)])


def is_running(pid: int) -> bool:
    try:
        # A zombie's command line is empty.
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


def driver_for(box, directory=Path("/mnt/d"), standby="true", wake="true", **settings):
    return box.driver(
        directory, power="command", standby_command=standby, wake_command=wake, **settings
    )


def test_a_directory_stays_one_word_whatever_it_holds(box, log):
    directory = Path("/mnt/Ann's disk; $HOME {device} *")
    driver_for(box, directory, f"{recorder(log)} --at={{Directory}} $HOME {{print}}").standby()
    assert log.read_text().splitlines() == [f"--at={directory}", "$HOME", "{print}"]


def test_a_command_that_names_the_device_runs_once_for_each_drive(box, log):
    box.disk("sdb")
    box.disk("sdc")
    member = box.mount(box.stack("md0", "sdb", "sdc"), "/mnt/d")
    driver_for(box, member, wake=f"{recorder(log)} {{device}}").wake()
    assert log.read_text().splitlines() == [str(box.root / "dev/sdb"), str(box.root / "dev/sdc")]


def test_the_root_drive_is_never_handed_to_a_command(box):
    assert driver_for(box, standby="true {device}").refusal == "sda also holds the root filesystem"


def test_a_failed_stop_is_reported_in_the_programs_words_and_undone(box, log):
    driver = driver_for(box, standby="sh -c 'echo busy >&2; exit 5'", wake=f"{recorder(log)} up")
    with pytest.raises(PowerError, match=r"^sh exited with status 5: busy$"):
        driver.standby()
    assert log.read_text() == "up\n"


def test_a_program_that_hangs_is_ended_with_its_children(box, log):
    hang = shlex.join(["sh", "-c", 'sleep 100 & echo $! >"$0"; wait', str(log)])
    with pytest.raises(PowerError, match="did not finish within command_timeout"):
        driver_for(box, wake=hang, command_timeout=1).wake()
    deadline = time.monotonic() + 30
    while is_running(int(log.read_text())):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("check", "spinning"), [("true", True), ("sh -c 'exit 2'", False), ("false", None), ("", None)]
)
def test_the_check_commands_status_says_whether_the_disk_spins(box, check, spinning):
    assert driver_for(box, check_command=check).spinning() is spinning


def test_no_disk_is_stopped_if_the_program_that_wakes_it_is_missing(box):
    assert "/no/such/program is missing" in driver_for(box, wake="/no/such/program").refusal


@pytest.mark.parametrize(
    ("standby", "message"),
    [
        ("", "needs standby_command and wake_command"),
        ("hdparm -y 'oops", "standby_command: no closing quotation"),
        ("hdparm -y {dev}", "unknown placeholder {dev}; the nearest is {device}"),
        ("stop {dir}", "the nearest is {directory}"),
    ],
)
def test_a_bad_command_is_an_input_error(box, standby, message):
    with pytest.raises(InputError) as raised:
        driver_for(box, standby=standby)
    assert message in str(raised.value)
