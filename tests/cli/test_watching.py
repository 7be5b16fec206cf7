import fcntl
import os
import pty
import select
import signal
import socket
import struct
import subprocess
import sys
import termios
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from gearfs.cli import main
from gearfs.disks.power.machine import Machine
from tests.rig import drop_cached_pages, gearfs, run, wait_until, write_durably


def parse(text):
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    return {
        (s.name, *(v for k, v in sorted(s.labels.items()) if k != "pool")): s.value for s in samples
    }


def test_metrics_follow_the_status_in_every_form_and_keep_paths_as_text(new_pool, scratch, undo):
    pool = new_pool(5, "--gears", "3,5")
    odd = pool.disks[4].rename(scratch / '[red]d"4\\} 1\n# x')
    toml = pool.folder / "pool.toml"
    toml.write_text(
        toml.read_text().replace(str(pool.disks[4]), str(scratch) + r"/[red]d\"4\\} 1\n# x")
    )
    pool.mount().shift(1)
    write_durably(pool.point / "f", os.urandom(2 << 20))
    wait_until(lambda: pool.states()[4] == "standby")
    disk = pool.status()["disks"][4]
    assert disk["path"] == str(odd).replace("\n", "\\n")

    found = parse(gearfs("metrics", pool.point).stdout)
    assert found["gearfs_up",] == found["gearfs_gear",] == found["gearfs_health", "ok"] == 1
    assert found["gearfs_used_bytes",] == 2 << 20
    assert found["gearfs_disk_state", disk["path"], "4", "standby"] == 1
    assert found["gearfs_disk_dirty_bytes", disk["path"], "4"] == disk["dirty_bytes"] > 0
    assert all("modelled" in name for name, *_ in found if "watts" in name or "joules" in name)

    once = gearfs("top", pool.point).stdout
    assert disk["path"] in once and "standby" in once and "\x1b" not in once

    command = [sys.executable, "-m", "gearfs", "metrics", pool.point, "--port", "0"]
    server = undo.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    undo.callback(server.terminate)
    url = server.stdout.readline().split()[-1]
    port = url.split(":")[2].removesuffix("/metrics")
    with open("/proc/net/tcp") as sockets:
        assert f" 0100007F:{int(port):04X} " in sockets.read(), "it must listen on loopback only"
    assert "in use" in gearfs("metrics", pool.point, "--port", port, check=False).stderr

    def scrape():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return parse(reply.read().decode())

    pool.shift(2)
    assert scrape()["gearfs_disk_spin_ups_total", disk["path"], "4"] == 1
    pool.unmount()
    assert scrape() == {("gearfs_up",): 0}
    gearfs("metrics", pool.point, "--textfile", scratch / "tank.prom")
    assert parse((scratch / "tank.prom").read_text()) == {("gearfs_up",): 0}


def test_a_hung_daemon_shows_as_down(new_pool, undo):
    pool = new_pool(2).mount()
    # A change makes the kernel ask the daemon at the next stat of the root.
    (pool.point / "changed").touch()
    os.kill(pool.pid, signal.SIGSTOP)
    undo.callback(os.kill, pool.pid, signal.SIGCONT)
    script = "from gearfs.cli import metrics, run; metrics._PATIENCE_SECONDS = 0.2; run()"
    result = run(sys.executable, "-c", script, "metrics", pool.point, timeout=20)
    assert parse(result.stdout) == {("gearfs_up",): 0}


def test_top_redraws_on_a_terminal_and_puts_it_back(new_pool, undo):
    pool = new_pool().mount()
    pool.shift(1)
    ours, theirs = pty.openpty()
    undo.callback(os.close, ours)
    undo.callback(os.close, theirs)
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 30, 110, 0, 0))
    before, seen = termios.tcgetattr(theirs), bytearray()
    command = [sys.executable, "-m", "gearfs", "top", pool.point]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    top = undo.enter_context(
        subprocess.Popen(
            command, env=os.environ | {"TERM": "xterm", "COLUMNS": "110", "LINES": "30"}, **streams
        )
    )
    undo.callback(top.kill)

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            seen.extend(os.read(ours, 65536))
        return text in seen

    wait_until(lambda: shows(b"Gear    1 of 2") and shows(b"ration") and shows(b"modelled W"))
    pool.shift(2)
    wait_until(lambda: shows(b"Gear    2 of 2") and shows(b"a shift to gear 2"))
    os.write(ours, b"q")
    wait_until(lambda: shows(b"\x1b[?1049l"))
    assert top.wait(30) == 0 and termios.tcgetattr(theirs) == before


def test_watching_wakes_no_disk_and_doctor_names_what_did(new_pool, loop_disks, undo, capsys):
    disks = loop_disks(32, 32, 32)
    pool = new_pool(disks).mount()
    write_durably(pool.point / "film", b"frames")
    pool.shift(0)
    wait_until(lambda: set(pool.states()) == {"standby"})
    machine, members = Machine(), tuple(str(disk.path) for disk in disks)
    mounts = [mount for mount in machine.mounts() if str(mount.point) in members]
    drives = [drive for mount in mounts for drive in machine.drives_of_mount(mount)]
    sectors, logs = machine.io_count(drives).sectors, []

    def note(event, arguments):
        if logs and event in ("open", "os.listdir", "os.scandir"):
            logs[0].append(str(arguments[0]))

    def watch(command, target):
        logs.append(opened := [])
        try:
            assert main([command, str(target)]) == 0
        finally:
            logs.clear()
        assert opened and not [path for path in opened if path.startswith(members)]
        return capsys.readouterr().out

    # A hook cannot be removed, so this one does nothing outside `watch`.
    sys.addaudithook(note)
    undo.callback(socket.setdefaulttimeout, None)
    for command in "status", "top", "doctor", "metrics":
        watch(command, pool.point)
    assert len(drives) == 3 and machine.io_count(drives).sectors == sectors
    assert set(pool.states()) == {"standby"} and not pool.status()["wakes"]

    drop_cached_pages(pool.point)
    run("cat", pool.point / "film")
    wait_until(lambda: pool.status()["wakes"])
    report = watch("doctor", pool.point)
    assert "a read by cat" in report and "/film" in report and "power=sim stops no drive" in report
    pool.unmount()
    assert "/film" in watch("doctor", pool.folder)
    assert parse(watch("metrics", pool.folder)) == {("gearfs_up",): 0}


def test_watching_what_is_not_there_is_a_short_error(scratch, capsys):
    for command in "top", "doctor", "import":
        extra = [str(scratch)] * (command == "import")
        assert main([command, str(scratch / "none"), *extra]) == 2
        assert "not a pool directory" in capsys.readouterr().err
    assert main(["top", str(scratch)]) == 1
    assert "mount the pool first" in capsys.readouterr().err
