"""Plays a home server's day, and a small office's, on gearfs and on mergerfs.

    sudo .venv/bin/python benchmarks/days.py [--runs 3] [--only KIND]... [home|office]...

Six modelled drives are three-quarters full, and count their own spin-ups and time in standby.
The clock runs fast, so the time that copying really takes counts heavily against both. It is
300 times as fast as life, unless SPEED is set.
"""

import argparse
import json
import os
import random
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import spindle
from filesystems import Kind, Mounted, gearfs, run
from workloads import MIB

from gearfs.cli.output import print_table
from gearfs.cli.targets import call
from gearfs.disks.profile import load_profile

DISKS, DISK_SIZE, FILL = 6, "700M", 0.75
FILM_BYTES = 200 * MIB
CACHE_BYTES = 3 * FILM_BYTES // 2
MINUTE, HOUR = 60, 3600
TIMER_SECONDS = 20 * MINUTE
PROFILE, WAKE_SECONDS = "wd-red-plus", 10
SPEED = int(os.environ.get("SPEED", "300"))
IDLE_SPEED = 6000
"""The clock's speed while nothing happens, and every drive that will stop has stopped."""

PEER = Kind("mergerfs:cached", disks=DISKS - 1)
HOME, WEB = Kind("home", disks=DISKS), Kind("web", disks=DISKS)
KINDS = {kind.family: kind for kind in (PEER, HOME, WEB)}
BLOCK = random.Random(0).randbytes(MIB)


class Figures(NamedTuple):
    disk_hours: float
    spin_ups: int
    longest_wait_seconds: float
    """Of a viewer, for a piece of a film."""
    watt_hours: float
    """Modelled, from the first two."""


class Server:
    """One filesystem on its drives, and the clock that the day runs on."""

    def __init__(self, mounted: Mounted, drives: Sequence[Path]) -> None:
        self.mounted, self.drives, self.top = mounted, drives, mounted.top
        self.is_peer = mounted.kind is PEER
        self.speed, self.spinning_seconds, self.longest_wait = SPEED, 0.0, 0.0
        self._day_seconds, self._since, self._standby = 0.0, time.monotonic(), self._in_standby()
        self.is_day = False
        self.pick = random.Random(1)

    def meters(self) -> list[dict[str, float]]:
        return [spindle.meters([drive]) for drive in self.drives]

    def _in_standby(self) -> float:
        return sum(meter["standby_seconds"] for meter in self.meters())

    def now(self) -> float:
        return self._day_seconds + (time.monotonic() - self._since) * self.speed

    def set_speed(self, speed: float) -> None:
        now, standby = self.now(), self._in_standby()
        self.spinning_seconds += DISKS * (now - self._day_seconds)
        self.spinning_seconds -= (standby - self._standby) * self.speed
        self._day_seconds, self._since, self._standby = now, time.monotonic(), standby
        if speed != self.speed and not self.is_peer:
            call(self.top, "set", values={"sim_speed": str(speed)})
        self.speed = speed

    def begin_day(self) -> None:
        self._day_seconds, self._since, self._standby = 0.0, time.monotonic(), self._in_standby()
        self.spinning_seconds, self.is_day = 0.0, True

    def record(self, size: int) -> None:
        if not self.is_peer:
            call(self.top, "set", values={"trace_bytes": str(size)})

    def is_resting(self) -> bool:
        idle_seconds = 1.25 * TIMER_SECONDS / SPEED
        return all(meter["stopped"] or meter["idle_for"] > idle_seconds for meter in self.meters())

    def wait_until(self, seconds: float) -> None:
        while (left := seconds - self.now()) > 0:
            may_hurry = left > 10 * MINUTE and self.is_resting()
            if self.speed != (speed := IDLE_SPEED if may_hurry else SPEED):
                self.set_speed(speed)
            time.sleep(min(left / self.speed, 0.02))

    def run_timers(self, stop: threading.Event) -> None:
        """What `hdparm -S` does for mergerfs's drives."""
        while not stop.wait(0.02):
            for drive, meter in zip(self.drives, self.meters(), strict=True):
                if not meter["stopped"] and meter["idle_for"] * SPEED > TIMER_SECONDS:
                    spindle.power_file(drive).write_text("standby")

    def write(self, name: str, size: int, seconds: float = 0) -> None:
        (path := self.top / name).parent.mkdir(parents=True, exist_ok=True)
        began = self.now()
        with path.open("wb", buffering=0) as file:
            for at in range(0, size, MIB):
                file.write(BLOCK[: size - at])
                if seconds and not at % (8 * MIB):
                    self._write_back()
                self.wait_until(began + seconds * at / size)
        self._write_back()

    def _write_back(self) -> None:
        """The kernel's half a minute would be hours on this clock."""
        if self.is_peer and self.is_day:
            run("sync", "-f", *self.mounted.members)

    def read(self, name: str, seconds: float = 0) -> None:
        began, size = self.now(), (self.top / name).stat().st_size
        with (self.top / name).open("rb", buffering=0) as file:
            for at in range(0, size, MIB // 4):
                asked = self.now()
                assert file.read(MIB // 4) == BLOCK[at % MIB :][: min(MIB // 4, size - at)]
                self.longest_wait = max(self.longest_wait, (self.now() - asked) * bool(seconds))
                self.wait_until(began + seconds * at / size)

    def make_parity(self) -> None:
        """Stands for `snapraid sync`, which reads every data drive and writes the last one."""
        if self.is_peer:
            for drive in self.drives:
                (drive / "parity-run").write_bytes(BLOCK)
            run("sync", "-f", *self.drives)


Event = tuple[float, Callable[[Server], object]]


def fill(server: Server) -> None:
    """Photos and documents come between the films, as they would over the years."""
    capacity = (DISKS - 1) * os.statvfs(server.drives[0]).f_blocks * 4096
    for number in range(int(FILL * capacity) // (FILM_BYTES + 9 * MIB)):
        server.write(f"films/{number}.mkv", FILM_BYTES)
        for each in range(12):
            server.write(f"photos/{number}/{each}.jpg", MIB // 2)
            server.write(f"documents/{number}/{each}.odt", MIB // 4)


def old_files(server: Server, folder: str, count: int) -> list[str]:
    paths = sorted((server.top / folder).glob("[0-9]*/*"))
    return [str(path.relative_to(server.top)) for path in server.pick.sample(paths, count)]


def back_up(server: Server) -> None:
    began = server.now()
    for number in range(30):
        server.write(f"backup/{number}", MIB)
        server.wait_until(began + 20 * number)
    server.make_parity()


def save_photos(server: Server) -> None:
    for number in range(5):
        server.write(f"photos/new/{number}.jpg", MIB // 2)


def view_photos(server: Server) -> None:
    for name in old_files(server, "photos", 10):
        server.read(name)
        server.wait_until(server.now() + 20)


def home_day() -> Iterator[Event]:
    yield 3 * HOUR, back_up
    yield 8 * HOUR, save_photos
    yield 12.5 * HOUR, view_photos
    yield 15 * HOUR, lambda server: server.write("films/new.mkv", FILM_BYTES, HOUR / 2)
    yield 19 * HOUR, lambda server: server.read("films/2.mkv", 2 * HOUR)
    yield 21.25 * HOUR, lambda server: server.read("films/6.mkv", 2 * HOUR)


def office_day() -> Iterator[Event]:
    """From nine to five, every six minutes or so, someone saves or opens a document."""
    pick, seconds, saved = random.Random(2), 9.0 * HOUR, list[str]()
    yield 3 * HOUR, back_up
    while seconds < 17 * HOUR:
        if (luck := pick.random()) < 0.4 or not saved:
            saved.append(name := f"documents/new/{len(saved)}.odt")
            yield seconds, lambda server, name=name: server.write(name, MIB // 4)
        elif luck < 0.75:
            name = pick.choice(saved)
            yield seconds, lambda server, name=name: server.read(name)
        else:
            yield seconds, lambda server: server.read(old_files(server, "documents", 1)[0])
        seconds += pick.expovariate(1 / (6 * MINUTE))


DAYS = {"home": home_day, "office": office_day}


def _create(mounted: Mounted) -> None:
    power = "sh -c 'echo {} > \"$0\".drive/power' {{directory}}"
    settings = {
        "standby_command": power.format("standby"),
        "wake_command": power.format("wake"),
        "sim_clock": "on",
        "sim_speed": SPEED,
        "commit_interval": "50ms",
    } | ({"cache_bytes": CACHE_BYTES} if mounted.kind is HOME else {})
    options = [f"--set={key}={value}" for key, value in settings.items()]
    use = "--for", mounted.kind.name, "--power", "command", "--profile", PROFILE
    gearfs("create", mounted.pool, *mounted.members, *use, *options)


@contextmanager
def serving(kind: Kind, program: Path) -> Iterator[Server]:
    with ExitStack() as stack:
        base = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=program.parent)))
        drives = [
            stack.enter_context(
                spindle.mounted(program, base / f"d{n}", DISK_SIZE, 0, WAKE_SECONDS / SPEED)
            )
            for n in range(DISKS)
        ]
        mounted = Mounted(kind, base, drives[: kind.disks], holds_gear=False)
        if kind is not PEER:
            _create(mounted)
        stack.callback(mounted.stop)
        mounted.start()
        server, stop = Server(mounted, drives), threading.Event()
        fill(server)
        mounted.make_durable()
        if server.is_peer:
            (timers := threading.Thread(target=server.run_timers, args=[stop])).start()
            stack.callback(timers.join)
            stack.callback(stop.set)
        else:
            # The files of the day are old ones, which have long left the cache.
            for size in 0, CACHE_BYTES * (kind is HOME):
                gearfs("set", mounted.top, f"cache_bytes={size}")
                gearfs("sync", mounted.top, "--settle")
        # File contents only: a server that has been up for a while has the names at hand.
        run("find", mounted.top, *drives, "-ls")
        for path in (path for top in (mounted.top, *drives) for path in top.rglob("*")):
            with suppress(IsADirectoryError), path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while not server.is_resting():
            time.sleep(0.1)
        yield server


def play(day: Callable[[], Iterator[Event]], server: Server) -> Figures:
    spin_ups = spindle.meters(server.drives)["spin_ups"]
    server.record(64 * MIB)
    server.begin_day()
    for seconds, action in day():
        server.wait_until(seconds)
        server.set_speed(SPEED)
        action(server)
    server.wait_until(24 * HOUR)
    server.set_speed(SPEED)
    server.record(0)
    spin_ups, drive = spindle.meters(server.drives)["spin_ups"] - spin_ups, load_profile(PROFILE)
    joules = DISKS * 24 * HOUR * drive.standby_watts
    joules += server.spinning_seconds * (drive.idle_watts - drive.standby_watts)
    joules += spin_ups * (drive.wake_joules - drive.idle_watts * drive.wake_seconds)
    return Figures(server.spinning_seconds / HOUR, spin_ups, server.longest_wait, joules / HOUR)


def simulate_own_trace(server: Server) -> tuple[float, int]:
    """The watt-hours and the spin-ups that the lab gives for the day that the pool recorded."""
    time.sleep(0.5)
    status = call(server.top, "status")
    capacity = status["used_bytes"] + status["available_bytes"]
    pool = "--for", server.mounted.kind.name, "--gears", ",".join(map(str, status["widths"]))
    disks = (
        "--disk-size",
        capacity // (DISKS - 1),
        "--fill",
        FILL,
        "--file-size",
        FILM_BYTES,
        "--profile",
        PROFILE,
    )
    cache = f"--set=cache_bytes={CACHE_BYTES * (server.mounted.kind is HOME)}"
    said = gearfs("simulate", server.top, *pool, *disks, cache, "--policy=adaptive", "--json")
    result = json.loads(said)["results"]["adaptive"]
    return result["joules"] / HOUR, result["spin_ups"]


def _spread(values: Sequence[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


HEADINGS = {
    "disk-hours spinning": ".1f",
    "spin-ups": ".0f",
    "a viewer's longest wait, s": ".0f",
    "modelled Wh": ".1f",
    "simulated Wh": ".1f",
    "simulated spin-ups": ".0f",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="DAY", help=f"of {', '.join(DAYS)}")
    parser.add_argument("--only", action="append", choices=KINDS, help="leave out the other kinds")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--wakes", action="store_true", help="list gearfs's own account of each")
    parser.add_argument("--scratch", default="/var/tmp", help="a directory with 5 GiB free")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - DAYS.keys():
        parser.error(f"there is no day {unknown.pop()}")
    with tempfile.TemporaryDirectory(prefix="gearfs-days-", dir=arguments.scratch) as scratch:
        program = spindle.build(Path(scratch))
        for name in arguments.names or DAYS:
            rows = [(name, *HEADINGS)]
            for kind in (KINDS[each] for each in arguments.only or KINDS):
                runs = []
                for _ in range(arguments.runs):
                    with serving(kind, program) as server:
                        figures = play(DAYS[name], server)
                        runs.append(
                            figures + (() if server.is_peer else simulate_own_trace(server))
                        )
                        if arguments.wakes and not server.is_peer:
                            print(*map(json.dumps, call(server.top, "status")["wakes"]), sep="\n")
                columns = zip(zip(*runs, strict=True), HEADINGS.values(), strict=False)
                rows.append((kind.family, *(_spread(*column) for column in columns)))
            print_table([*rows, [""]], figures=True)


if __name__ == "__main__":
    main()
