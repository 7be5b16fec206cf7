"""The forms that traces come in, as data. `names.py` has what their fields are called."""

import re

_ANSWER = '[$time_local] "$request" $status'
_PROXIED = (
    '$status - $request_method $scheme $host "$request_uri" [Client $remote_addr] '
    "[Length $body_bytes_sent]"
)

LOG_LINES = {
    "Common": f"$remote_addr $ident $user {_ANSWER} $body_bytes_sent",
    "Common, after a virtual host": f"$host $remote_addr $ident $user {_ANSWER} $body_bytes_sent",
    "Envoy": (
        '[$start_time] "$request" $status $flags $bytes_received $body_bytes_sent $took $upstream '
        '"$x_forwarded_for"'
    ),
    "HAProxy": (
        "$remote_addr [$time_local] $frontend $backend $timers $status $body_bytes_sent "
        '$others"$request"'
    ),
    "Amazon S3": (
        '$owner $bucket [$time_local] $remote_addr $requester $id $operation $key "$request" '
        "$status $error $body_bytes_sent"
    ),
    "Nginx Proxy Manager": f"[$time_local] {_PROXIED}",
    "Nginx Proxy Manager, a proxy host": f"[$time_local] $cache $upstream {_PROXIED}",
    "Common, with any client": f"$remote_addr{_ANSWER} $body_bytes_sent",
    "Common, without a size": f"$remote_addr{_ANSWER}",
}
"""Each is the start of a line, written as nginx's `log_format` is. The first that fits wins."""

BLOCK_COLUMNS = {
    "MSR Cambridge": "time hostname disk op offset size",
    "Alibaba": "disk op offset size time_us",
    "SPC": "disk lba size op time_s",
    "CloudPhysics": "version time_s op size lbn",
}
"""The columns of a block trace that has no header."""

BLOCK_OPERATIONS = {
    # The numbers are SCSI operation codes.
    **dict.fromkeys(("read", "r", "08", "28", "a8", "88"), "read"),
    **dict.fromkeys(("write", "w", "0a", "2a", "aa", "8a"), "write"),
    **dict.fromkeys(("fsync", "sync", "flush", "f", "35", "91"), "fsync"),
    "none": "none",
}

ENVELOPE_KEYS = ("log", "MESSAGE", "message")
"""Where Docker's json-file, `journalctl -o json` and log shippers put the server's own line."""

_ISO_TIME = r"\d{4}-\d\d-\d\dT\S++"
ENVELOPE = re.compile(
    rf"(?:\S{{3,9}} ++\d\d? [\d:.]{{8,15}}|{_ISO_TIME}) \S++ [^\s:\"]++: "  # journalctl and syslog
    rf"|[\w.-]++ ++\| (?:{_ISO_TIME} )?"  # docker compose logs
    rf"|{_ISO_TIME} (?:std(?:out|err) F )?"  # docker logs -t, and Kubernetes
)
"""What a collector puts in front of the server's own line."""

REMARK = re.compile(r"#|-- .* --$")
W3C_HEADER = "#fields:"
