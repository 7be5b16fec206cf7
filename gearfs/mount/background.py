"""Forks a daemon off, and waits until it serves or says why it cannot."""

import json
import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from gearfs.errors import GearfsError, describe_with_path, error_with_status

Daemon = Callable[[Callable[[], None]], None]


def _be_daemon(daemon: Daemon, pipe: int) -> NoReturn:
    """Runs in the child. The parent waits for one line on the pipe."""

    def tell(status: int, message: str) -> None:
        nonlocal pipe
        if pipe >= 0:
            with suppress(OSError):
                os.write(pipe, json.dumps([status, message]).encode())
            os.close(pipe)
            pipe = -1

    status = 1
    try:
        os.setsid()
        if os.fork():
            os._exit(0)
        os.chdir("/")
        null = os.open(os.devnull, os.O_RDWR)
        for fd in range(3):
            os.dup2(null, fd)
        os.closerange(3, pipe)
        os.closerange(pipe + 1, 1 << 16)
        daemon(lambda: tell(0, ""))
        status = 0
    except GearfsError as error:
        tell(error.exit_status, str(error))
    except OSError as error:
        tell(1, describe_with_path(error))
    except Exception as error:
        tell(1, f"the daemon failed: {traceback.format_exception_only(error)[-1].strip()}")
    finally:
        os._exit(status)


def in_background(daemon: Daemon) -> None:
    reading, writing = os.pipe()
    if not (child := os.fork()):
        _be_daemon(daemon, writing)
    os.close(writing)
    os.waitpid(child, 0)
    with open(reading, "rb") as pipe:
        status, message = json.loads(pipe.read() or '[1, "the daemon died; try gearfs fsck"]')
    if status:
        raise error_with_status(status, message)
