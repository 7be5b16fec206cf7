"""A state machine that does the same to a mount and to a plain directory, and compares them."""

import itertools
import os
import stat

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from gearfs.cli.targets import call
from tests.rig import drop_cached_pages
from tests.simulated import noise

paths = st.sampled_from(["a", "b", "c", "d/a", "d/b", "d", "e"])
offsets = st.sampled_from([0, 1, 4095, 20_000, 131_072, 700_000, (8 << 20) - 5])
sizes = st.sampled_from([1, 100, 4096, 33_000, 300_000, 1_200_000])


def describe(top):
    found = {}
    for path in top.rglob("*"):
        status, detail = path.lstat(), None
        if stat.S_ISREG(status.st_mode):
            detail = hash(path.read_bytes()), status.st_size
        elif stat.S_ISLNK(status.st_mode):
            detail = os.readlink(path)
        names = [name for name in os.listxattr(path, follow_symlinks=False) if name[:6] == "user.x"]
        xattrs = {name: os.getxattr(path, name) for name in names}
        links = 0 if stat.S_ISDIR(status.st_mode) else status.st_nlink
        found[path.relative_to(top)] = status.st_mode, links, detail, xattrs
    return found


def write_at(path, data, offset):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    try:
        return os.pwrite(fd, data, offset)
    finally:
        os.close(fd)


def read_at(path, size, offset):
    fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        return hash(os.pread(fd, size, offset))
    finally:
        os.close(fd)


def test_the_mount_behaves_like_a_plain_directory(pool, scratch):
    pool("set", "cycle_rating=100000000", "sim_speed=1000")
    examples, done = itertools.count(), set()

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            name = f"example{next(examples)}"
            self.tops, self.remounts, self.writes = (pool.point / name, scratch / name), 0, 0
            for top in self.tops:
                (top / "d").mkdir(parents=True)
            for path in "a", "d/a":
                self.write(path, 0, 300_000)

        def both(self, operation):
            outcomes = []
            for top in self.tops:
                try:
                    outcomes.append(operation(top))
                except OSError as error:
                    outcomes.append(os.strerror(error.errno))
            assert outcomes[0] == outcomes[1]

        @rule(path=paths, offset=offsets, size=sizes)
        def write(self, path, offset, size):
            self.writes += 1
            self.both(lambda top: write_at(top / path, noise(self.writes, size), offset))

        @rule(path=paths, offset=offsets, size=sizes)
        def read(self, path, offset, size):
            self.both(lambda top: read_at(top / path, size, offset))

        @rule(path=paths, size=offsets)
        def truncate(self, path, size):
            self.both(lambda top: os.truncate(top / path, size))

        @rule(path=paths, operation=st.sampled_from([os.unlink, os.mkdir, os.rmdir]))
        def change_one(self, path, operation):
            self.both(lambda top: operation(top / path))

        @rule(old=paths, new=paths, operation=st.sampled_from([os.rename, os.link]))
        def change_two(self, old, new, operation):
            self.both(lambda top: operation(top / old, top / new))

        @rule(path=paths, mode=st.sampled_from([0o700, 0o755]), value=st.binary(max_size=20))
        def set_attributes(self, path, mode, value):
            self.both(lambda top: os.chmod(top / path, mode))
            self.both(lambda top: os.setxattr(top / path, f"user.x{mode}", value))

        @rule(path=paths)
        def symlink(self, path):
            self.both(lambda top: os.symlink("nowhere", top / path))

        @rule()
        def commit(self):
            call(pool.point, "commit")

        @rule(gear=st.sampled_from([b"0", b"1", b"2"]))
        def start_shifting(self, gear):
            os.setxattr(pool.point, "user.gearfs.gear", gear)
            done.add("shift")

        @rule(pin=st.sampled_from([b"cold", b"hot"]))
        def rewrite(self, pin):
            os.setxattr(self.tops[0], "user.gearfs.pin", pin)
            call(pool.point, "sync", settle=True)
            done.add(f"rewrite {pin}")

        @precondition(lambda self: self.remounts < 1)
        @rule()
        def remount(self):
            self.remounts += 1
            pool.remount()
            done.add("remount")

        def teardown(self):
            drop_cached_pages(self.tops[0])
            assert describe(self.tops[0]) == describe(self.tops[1])

    limits = settings(
        max_examples=12,
        stateful_step_count=40,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(1)(Machine), settings=limits)
    assert len(done) == 4, done
