"""What logs and traces call their fields, and what the user says that theirs are called."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gearfs.errors import InputError
from gearfs.text.units import shorten

_TIMES = """
    msec ts time_iso8601 time_local StartLocal StartUTC start_time time timestamp datetime
    time_s time_sec time_seconds timestamp_s seconds
    time_ms timestamp_ms ts_ms time_us timestamp_us ts_us time_ns timestamp_ns ts_ns
"""

# The best name comes first. Case and punctuation do not count, and a dot leads into an object.
WEB = {
    "time": _TIMES,
    "date": "date",
    "client": """
        client_ip request.client_ip remote_ip request.remote_ip remote_addr request.remote_addr
        ClientHost ClientAddr c-ip client request.client ip request.ip source.ip
        httpRequest.remoteIp downstream_remote_address x_forwarded_for
    """,
    "request": "request request_line",
    "method": "request_method method cs-method verb http.request.method httpRequest.requestMethod",
    "path": """
        request_uri uri RequestPath path request.url url cs-uri-stem cs-uri url.path url.original
        httpRequest.requestUrl
    """,
    "status": """
        status status_code response_status DownstreamStatus response_code sc-status response
        response.status_code http.response.status_code httpRequest.status
    """,
    "size": """
        body_bytes_sent size bytes_sent bytes response_size DownstreamContentSize sc-bytes
        response_bytes bytes_out http.response.body.bytes httpRequest.responseSize
    """,
}
BLOCKS = {
    "time": _TIMES,
    "date": "date",
    "host": "hostname host",
    "disk": "DiskNumber disk device_id device asu volume",
    "op": "type op opcode operation rw",
    "offset": "offset offset_bytes",
    "sector": "lba lbn sector",
    "size": "size length bytes size_bytes",
    "file": "file",
    "folder": "folder",
    "file_size": "file_size",
}
FIELDS = tuple(dict.fromkeys([*WEB, *BLOCKS, "count", "rate"]))

Fields = dict[str, str]
"""A line's text, by field."""


def plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower().replace("\N{MICRO SIGN}", "u")))


@dataclass(frozen=True)
class Hints:
    """What the user has said about the form of a trace."""

    log_format: str = ""
    names: tuple[tuple[str, str], ...] = ()
    """Pairs of a field and its name in this trace."""
    time_unit: str = ""


class MissingFieldError(ValueError):
    def __init__(self, field: str, among: Iterable[str] = ()) -> None:
        seen = f" among {shorten(' '.join(among))}" if among else ""
        super().__init__(f"there is no {field} field{seen}; name it with --field {field}=NAME")


class Names:
    """Finds fields among the keys of an object, the columns of a table or a format's variables."""

    def __init__(self, known: Mapping[str, str], hints: Hints) -> None:
        self._wanted = {field: list(map(plain, names.split())) for field, names in known.items()}
        given = {field: [plain(name)] for field, name in hints.names if field in known}
        # A name that the user gave to one field is no other's.
        taken = {names[0] for names in given.values()}
        for field, names in self._wanted.items():
            names[:] = given.get(field) or [name for name in names if name not in taken]
        self.find = functools.lru_cache(maxsize=256)(self._find)

    def _find(self, names: tuple[str, ...]) -> dict[str, int]:
        places = {plain(name): at for at, name in reversed(list(enumerate(names)))}
        return {
            field: places[name]
            for field, wanted in self._wanted.items()
            for name in reversed(wanted)
            if name in places
        }

    def pick(self, names: tuple[str, ...], values: Iterable[object]) -> Fields:
        """`clock` is added: the name of the time, which may tell its unit."""
        cells, places = list(values), self.find(names)
        found = {field: str(cells[at]).strip() for field, at in places.items() if at < len(cells)}
        if "time" in found:
            found["clock"] = names[places["time"]]
        return found


def parse_name(pair: object) -> tuple[str, str]:
    field, _, name = (part.strip() for part in str(pair).partition("="))
    if field.lower() not in FIELDS or not plain(name):
        raise InputError(f"{shorten(pair)} is not FIELD=NAME; the fields are {', '.join(FIELDS)}")
    return field.lower(), name
