"""A private nginx on loopback, which leaves the system's own configuration alone."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gearfs.errors import GearfsError

_PATIENCE_SECONDS = 20.0

# Every path is relative, because nginx has no way to quote a `$` in one.
_CONFIGURATION = """\
daemon off; {processes}; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off; keepalive_requests 1000000; directio {directio}; {directives}
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server {{ listen 127.0.0.1:{port}; root site; }}
}}
"""


def find_nginx() -> str:
    program = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if program is None:
        raise GearfsError("nginx is missing; on Debian or Ubuntu, apt install nginx-light")
    return os.path.abspath(program)


def end_process(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()


@contextmanager
def serving(
    root: Path, folder: Path, *, uncached: bool = False, user: str = "", directives: str = ""
) -> Iterator[int]:
    """Serves `root`, and gives the port. `folder` is a new directory for nginx's own files.

    With `user`, a worker runs as that user. Otherwise there is one process, which needs no
    allow_other. `directives` go into the http block.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    folder.mkdir()
    (folder / "site").symlink_to(root.absolute())
    directio = "1" if uncached else "off"
    processes = f"user {user}; worker_processes 1" if user else "master_process off"
    values = {"port": port, "directio": directio, "processes": processes, "directives": directives}
    (folder / "nginx.conf").write_text(_CONFIGURATION.format(**values))
    with (folder / "errors").open("wb") as errors:
        server = subprocess.Popen(
            [find_nginx(), "-p", "./", "-c", "nginx.conf"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        # nginx writes this once the port is its own.
        while not (folder / "nginx.pid").exists():
            if server.poll() is not None or time.monotonic() > deadline:
                said = (folder / "errors").read_text(errors="replace").strip().rpartition("\n")[2]
                raise GearfsError(f"nginx did not start: {said}")
            time.sleep(0.02)
        yield port
    finally:
        end_process(server)
