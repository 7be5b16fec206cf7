"""Machines made of namespaces, on a network that the host is no part of."""

import os
import re
import shlex
import subprocess
import tempfile
from pathlib import Path

from tests.rig import TIMEOUT_SECONDS, run

ADDRESSES = {"node1": "10.0.0.1", "node2": "10.0.0.2", "node3": "10.0.0.3", "client": "10.0.0.4"}
ENVIRONMENT = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin", "LC_ALL": "C"}

# No signal frees a test from a FUSE request that gets no answer, but the end of the server does.
LIFETIME_SECONDS = 400

_SPACES = "--net", "--mount", "--uts", "--pid"

_INIT = """
own=$1 tank=$2 lifetime=$3
hostname "${own##*/}"
mount -n -t tmpfs run /run
mkdir /run/gluster
mount -n --bind "$own/hosts" /etc/hosts
mount -n --bind "$own/state" /var/lib/glusterd
mount -n --bind "$own/log" /var/log/glusterfs
mount -n --bind "$own/srv" /srv
[ -z "$tank" ] || mount -n --bind "$tank" /srv/tank
ip link set lo up
echo ready
timeout "$lifetime" cat || true
"""


class Machine:
    """Its first process ends when its input does, and the kernel then ends all else in it."""

    def __init__(self, base, name, switch=None, pool=None):
        self.name, self.own, self.switch, self.pool = name, base / name, switch, pool
        self._process = self._init = None
        for folder in "state", "log", "srv/tank":
            (self.own / folder).mkdir(parents=True)
        hosts = {"localhost": "127.0.0.1"} | ADDRESSES
        (self.own / "hosts").write_text("".join(f"{ip} {host}\n" for host, ip in hosts.items()))

    def start(self):
        arguments = self.own, self.pool.point if self.pool else "", LIFETIME_SECONDS
        command = "unshare", *_SPACES, "--mount-proc", "--propagation=private", "--kill-child"
        command += "sh", "-ec", _INIT, "init", *arguments
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(list(map(str, command)), env=ENVIRONMENT, **pipes)
        assert self._process.stdout.readline() == b"ready\n"
        self._init = int(run("pgrep", "--parent", self._process.pid).stdout)
        self._drop_scratch_mounts()
        if self.switch is None:
            self("ip link add name switch up type bridge")
            return self
        # Neither end of the cable is ever on the host. The port has a new name at
        # each start, because the kernel takes a while to remove the last one.
        number, port = ADDRESSES[self.name].rpartition(".")[2], f"port{self._init}"
        cable = f"ip link add name {port} master switch up type veth peer name eth0"
        cable += f" address 02:00:00:00:00:0{number} netns {self._init}"
        run("nsenter", "--target", self.switch._init, "--net", *cable.split(), env=ENVIRONMENT)
        self(f"ip address add {ADDRESSES[self.name]}/24 dev eth0; ip link set eth0 up")
        return self

    def _drop_scratch_mounts(self):
        """While the machine held its copies of them, other tests could not finish unmounting."""
        top = Path(tempfile.gettempdir())
        lines = Path(f"/proc/{self._init}/mounts").read_bytes().splitlines()
        fields = (line.split()[1].decode("unicode_escape").encode("latin-1") for line in lines)
        points = (Path(os.fsdecode(field)) for field in fields)
        copies = [str(p) for p in points if top in p.parents and p not in self.own.parents]
        self(shlex.join(["umount", "-ncil", *copies]), check=False)

    def stop(self):
        if self._process is not None:
            self._process.communicate(timeout=TIMEOUT_SECONDS)
            self._process = self._init = None

    def __call__(self, script, **options):
        """Runs shell commands in the machine. `gluster` asks no questions."""
        script = f'gluster() {{ command gluster --mode=script "$@"; }}\n{script}'
        command = "nsenter", "--target", self._init, *_SPACES, "sh", "-ec", script
        return run(*command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, **options)

    def path(self, inside):
        return Path(f"/proc/{self._init}/root{inside}")

    def print_errors(self):
        """pytest shows them if the test has failed."""
        for log in sorted((self.own / "log").rglob("*.log")):
            errors = re.findall(r"^\[.*?\] [ECM] .*", log.read_text(errors="replace"), re.MULTILINE)
            print(*(f"{self.name} {log.name} {line}" for line in errors[-10:]), sep="\n")
