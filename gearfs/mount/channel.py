"""The client's end of the control socket, which lies in the pool directory.

A request is one line of JSON. The replies are lines too: any number of reports, then the result.
"""

import json
import os
import socket
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gearfs.errors import GearfsError, error_with_status

SOCKET_FILE = "control"
GEAR_XATTR = b"user.gearfs.gear"
STATUS_XATTR = b"user.gearfs.status"


@contextmanager
def socket_address(folder: Path) -> Iterator[str]:
    """A socket's path may have only 108 bytes, so it is reached through the open directory."""
    fd = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{SOCKET_FILE}"
    finally:
        os.close(fd)


def peer_of(connection: Any) -> tuple[int, int]:
    """The process and the user at the other end."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    pid, uid, _ = struct.unpack("iII", credentials)
    return pid, uid


def encode(message: Mapping[str, Any]) -> bytes:
    return json.dumps(message).encode() + b"\n"


def encode_failure(error: GearfsError) -> bytes:
    return encode({"error": str(error), "status": error.exit_status})


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._lines = connection.makefile("rb")
        self.pid = peer_of(connection)[0]

    def close(self) -> None:
        self._lines.close()
        self._connection.close()

    def send(self, command: str, arguments: Mapping[str, Any] | None = None) -> None:
        self._connection.sendall(encode({"command": command, "arguments": arguments or {}}))

    def result(self, report: Callable[[int, int], None] = lambda done, total: None) -> Any:
        try:
            for reply in map(json.loads, self._lines):
                if "error" in reply:
                    raise error_with_status(reply["status"], reply["error"])
                if "result" in reply:
                    return reply["result"]
                report(*reply["report"])
        except ConnectionError:
            pass
        raise GearfsError("the daemon ended before it answered; its log is in the pool directory")


def connect(folder: Path) -> Channel | None:
    """None if no daemon serves the pool. Raises PermissionError to anyone but its owner."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        with socket_address(folder) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, FileNotFoundError | NotADirectoryError | ConnectionRefusedError):
            return None
        raise
    return Channel(connection)


def status_from_xattr(point: Path) -> dict[str, Any]:
    """The way in for other users, and for when the pool directory has gone with its socket."""
    return dict(json.loads(os.getxattr(point, STATUS_XATTR)))
