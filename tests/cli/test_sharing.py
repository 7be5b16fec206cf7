"""What other users get: files through Samba or allow_other, and nothing else."""

import json
import os
import socket
import stat
import subprocess
import sys

from tests.rig import contents, drop_cached_pages, run, wait_until, write_durably

NOBODY = 65534

# Python itself may lie where only root can read, so all is loaded before the user changes.
AS_NOBODY = f"""
import contextlib, io, json, os, sys
from gearfs import cli
point, folder, *commands = sys.argv[1:]
with contextlib.redirect_stdout(io.StringIO()):
    cli.main(["--help"])
    for command in "top", "metrics", "doctor", "set":
        cli.main([command, point])
os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
results = []
for command in commands:
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(out):
        status = cli.main(command.split())
    results.append([status, out.getvalue()])
print(json.dumps(results))
"""

SMB_CONF = """\
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = {port}
disable netbios = yes
disable spoolss = yes
load printers = no
map to guest = Bad User
log file = {own}/log
private dir = {own}
lock directory = {own}
state directory = {own}
cache directory = {own}
pid directory = {own}
ncalrpc dir = {own}/rpc

[tank]
path = {share}
read only = no
guest ok = yes
"""


def as_nobody(*command):
    return run(*command, user=NOBODY, group=NOBODY, extra_groups=[], cwd="/", check=False)


def test_another_user_gets_the_files_but_no_control_and_no_private_name(
    new_pool, undo, need_root, need_program
):
    undo.callback(os.umask, os.umask(0))
    pool = new_pool().mount("allow_other")
    point = pool.point
    point.chmod(0o777)
    (point / "private").mkdir(0o700)
    write_durably(point / "private/secret-plans", b"x")
    pool.shift(0)
    wait_until(lambda: set(pool.states()) == {"standby"})
    drop_cached_pages(point)
    run("sha256sum", point / "private/secret-plans")
    pool.shift(1)
    assert "secret-plans" in json.dumps(pool.status()) and "sha256sum" in json.dumps(pool.status())
    settings = (pool.folder / "pool.toml").read_text()

    for top in pool.folder, *(disk / "gearfs-disk" for disk in pool.disks):
        assert not [p for p in (top, *top.rglob("*")) if stat.S_IMODE(p.lstat().st_mode) & 0o077]
        assert "Permission denied" in as_nobody("ls", top).stderr
    assert (pool.folder / "control").is_socket() and pool.shards(0) + pool.shards(1)
    assert as_nobody("touch", point / "theirs").returncode == 0
    shift = as_nobody(need_program("setfattr"), "-n", "user.gearfs.gear", "-v", "2", point)
    assert "not permitted" in shift.stderr

    watching = [
        f"{name} {point}" for name in ("status", "status --json", "top", "doctor", "metrics")
    ]
    controlling = [f"shift {point} 2", f"set {point} park=on", f"set {point}", f"sync {point}"]
    controlling += [f"status --lost {point}", f"import {point} /nowhere", f"unmount {point}"]
    controlling += [f"doctor {pool.folder}", f"scrub {point}"]
    script = sys.executable, "-c", AS_NOBODY, point, pool.folder
    results = json.loads(run(*script, *watching, *controlling).stdout)
    seen = [text for status, text in results[: len(watching)] if status == 0]
    seen.append(as_nobody("getfattr", "--only-values", "-n", "user.gearfs.status", point).stdout)
    assert len(seen) == len(watching) + 1, results
    for text in seen:
        assert str(pool.disks[0].parent) in text
        assert "secret" not in text and "private" not in text and "sha256sum" not in text
    for status, text in results[len(watching) :]:
        assert status == 1 and "only root and the owner" in text
    assert (pool.status()["gear"], pool.status()["wanted_gear"]) == (1, 1)
    assert (pool.folder / "pool.toml").read_text() == settings


def test_samba_serves_the_pool_across_a_shift(new_pool, scratch, undo, need_root, need_program):
    pool = new_pool().mount("allow_other")
    pool.shift(1)
    share, own, local = pool.point / "share", scratch / "samba", scratch / "local"
    for folder in share, own, local:
        folder.mkdir()
    os.chown(share, NOBODY, NOBODY)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (conf := own / "smb.conf").write_text(SMB_CONF.format(port=port, own=own, share=share))
    command = need_program("smbd"), "--foreground", "-s", conf, "-l", own
    server = undo.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL))

    def client(commands, **options):
        words = "//127.0.0.1/tank", "-p", port, "-s", conf, "-N", "-c", commands
        return run(need_program("smbclient"), *words, cwd=local, **options)

    try:
        wait_until(lambda: client("ls", check=False).returncode == 0)
        (local / "sent").write_bytes(data := os.urandom(3 << 20))
        client("mkdir Films; put sent Films/Été.bin; put sent doomed; setmode Films/Été.bin +h")
        pool.shift(2)
        drop_cached_pages(share)
        listing = client("del doomed; rename films/ÉTÉ.BIN kept; get kept back; ls").stdout
    finally:
        server.terminate()
        server.wait(30)
    assert (local / "back").read_bytes() == data and contents(share) == {"kept": data}
    assert "AH" in next(line for line in listing.split("\n") if "kept" in line)
    assert (share / "kept").stat().st_uid == NOBODY
