"""One line of a web server's access log: Common, Combined, or the JSON of nginx or Caddy."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import msgspec
import xxhash

from gearfs.lab.traces.lines import BadLines, Line
from gearfs.lab.traces.records import MAX_REQUEST_BYTES
from gearfs.lab.traces.times import parse_time

INDEX = b"index.html"

_MAX_NAME_BYTES = 255
_MAX_PATH_BYTES = 2048
_MAX_DEPTH = 100
_COMMON = re.compile(r'([^\[]*)\[([^\]]{8,40})\]\s+"(.*?)"\s+(\d{3})(?:\s+(\d{1,20}|-))?(?:\s|$)')
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')
_ORIGIN = re.compile(rb"[a-zA-Z]+://[^/]*")
_KEYS = {
    "time": ("msec", "ts", "time_iso8601", "time_local", "time", "timestamp", "@timestamp"),
    "client": ("client_ip", "remote_ip", "remote_addr", "client", "ip"),
    "method": ("request_method", "method"),
    "target": ("request_uri", "uri", "path", "url"),
    "status": ("status", "status_code", "response_status"),
    "size": ("body_bytes_sent", "size", "bytes_sent", "bytes"),
}


class Entry(NamedTuple):
    time: float
    utc_offset_seconds: int
    client: str
    method: str
    path: bytes
    """Relative to the site's root, which it cannot leave."""
    status: int
    size: int

    @property
    def read_bytes(self) -> int:
        """Other answers, such as 304 and 404, need only metadata, and touch no member disk."""
        return self.size if self.method == "GET" and self.status in (200, 206) else 0


def site_path(target: str) -> bytes:
    """The file that a static server would open for a request, without a way out of its root."""
    raw = target.encode(errors="surrogateescape")
    if b"\\" in raw:
        raw = _ESCAPE.sub(lambda match: match[2] or bytes([int(match[1], 16)]), raw)
    if origin := _ORIGIN.match(raw):
        raw = raw[origin.end() :]
    parts = unquote_to_bytes(raw.partition(b"?")[0].partition(b"#")[0]).split(b"/")
    names: list[bytes] = []
    for name in parts:
        if name == b"..":
            del names[-1:]
        elif len(name) > _MAX_NAME_BYTES or b"\0" in name:
            names.append(xxhash.xxh3_64_hexdigest(name).encode())
        elif name not in (b"", b"."):
            names.append(name)
    if parts[-1] in (b"", b".", b".."):
        names.append(INDEX)
    path = b"/".join(names)
    if len(path) > _MAX_PATH_BYTES or len(names) > _MAX_DEPTH:
        return xxhash.xxh3_64_hexdigest(path).encode()
    return path


def _split_request(request: str) -> tuple[str, str]:
    method, _, rest = request.strip().partition(" ")
    target, _, version = rest.rpartition(" ")
    return method, (target if version[:5].upper() == "HTTP/" else rest).strip()


def _entry(time: str, client: str, method: str, target: str, status: str, size: str) -> Entry:
    if not (target and method.isascii() and method.isalpha()):
        raise ValueError("there is no request")
    size = "0" if size in ("", "-") else size
    if not (status.isdecimal() and len(status) == 3 and size.isdecimal() and len(size) < 21):
        raise ValueError("the status or size is not a number")
    if int(size) > MAX_REQUEST_BYTES:
        raise ValueError("the size is above 1 TiB")
    path = site_path(target)
    return Entry(*parse_time(time), client, method.upper(), path, int(status), int(size))


def _from_json(text: str) -> Entry:
    try:
        given: dict[str, Any] = msgspec.json.decode(text.encode(errors="replace"), type=dict)
    except (msgspec.MsgspecError, RecursionError):
        raise ValueError("the JSON is malformed") from None
    keys = {key.lower(): value for key, value in given.items()}
    request = keys.get("request")
    if isinstance(request, dict):
        keys |= {key.lower(): value for key, value in request.items()}
    elif isinstance(request, str):
        keys["method"], keys["request_uri"] = _split_request(request)
    found = {
        name: next((str(keys[key]).strip() for key in spellings if keys.get(key) is not None), "")
        for name, spellings in _KEYS.items()
    }
    found["method"] = found["method"] or "GET"
    for name in ("status", "size"):
        found[name] = found[name].removesuffix(".0")
    return _entry(**found)


def parse_entry(text: str) -> Entry:
    """Raises ValueError with a reason."""
    if text.startswith("{"):
        return _from_json(text)
    match = _COMMON.match(text)
    if not match:
        raise ValueError("this is not an access log line")
    # The client is followed by two identities, and may follow a virtual host.
    words = match[1].split()
    client = words[-3] if len(words) >= 3 else "".join(words[:1])
    return _entry(match[2], client, *_split_request(match[3]), match[4], match[5] or "")


def read_entries(path: Path, lines: Iterable[Line], bad: BadLines) -> Iterator[Entry]:
    for line in lines:
        try:
            yield parse_entry(line[1])
        except ValueError as error:
            if not line[1].startswith("#"):
                bad.add(path, line, error)
