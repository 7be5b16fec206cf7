"""A steady stream of visitors to a loopback web server, who check every byte they are sent."""

import http.client
import random
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass

_TIMEOUT_SECONDS = 10.0
_NAP_SECONDS = 0.002
# After a stall, only this much of the missed traffic is made up.
_BACKLOG_SECONDS = 0.25


@dataclass
class Visitors:
    per_second: float = 0.0
    served: int = 0
    failed: int = 0


def _fetch(connection: http.client.HTTPConnection, name: str) -> bytes | None:
    try:
        connection.request("GET", f"/{name}")
        response = connection.getresponse()
        body = response.read()
    except (OSError, http.client.HTTPException):
        connection.close()
        return None
    return body if response.status == http.HTTPStatus.OK else None


def _visit(visitors: Visitors, port: int, site: Mapping[str, bytes], done: threading.Event) -> None:
    names, due = list(site), time.monotonic()
    with closing(http.client.HTTPConnection("127.0.0.1", port, _TIMEOUT_SECONDS)) as connection:
        while not done.is_set():
            now, rate = time.monotonic(), visitors.per_second
            if now < due or not rate:
                time.sleep(_NAP_SECONDS)
                continue
            due = max(due, now - _BACKLOG_SECONDS) + 1 / rate
            name = random.choice(names)
            if _fetch(connection, name) == site[name]:
                visitors.served += 1
            else:
                visitors.failed += 1


@contextmanager
def visiting(port: int, site: Mapping[str, bytes]) -> Iterator[Visitors]:
    """Asks for the files of `site` at random, at whatever rate the caller sets on the result."""
    visitors, done = Visitors(), threading.Event()
    thread = threading.Thread(target=_visit, args=(visitors, port, site, done))
    thread.start()
    try:
        yield visitors
    finally:
        done.set()
        thread.join()
