import bz2
import gzip
import json
import lzma
import random
import tracemalloc

import numpy as np
import pytest

from gearfs.errors import InputError
from gearfs.lab.traces import sources, spool
from gearfs.lab.traces.logs import site_path
from gearfs.lab.traces.sources import open_trace

NOON = 1_704_110_400
LINE = 'c - - [01/Jan/2024:12:00:00 +0000] "GET /a%20b?q=1 HTTP/1.1" 200 500\n'
CADDY = {
    "ts": NOON + 0.25,
    "request": {"remote_ip": "::1", "method": "GET", "uri": "/a%20b"},
    "status": 200,
    "size": 500,
}


def read(*names):
    with open_trace([str(name) for name in names]) as workload:
        records = np.concatenate(list(workload.batches()))
        return workload, records, [workload.path_of(record) for record in records[:100]]


def saved(tmp_path, content, name="trace"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        LINE,
        LINE.replace("\n", ' "http://x/" "Agent [1] \\"q\\" 404 7"\r\n'),
        "site:443 " + LINE,
        'c - a user [01/JAN/2024:17:30:00 +0530] "get http://site/a b" 200 500',
        json.dumps(CADDY),
        '{"time_iso8601":"2024-01-01T07:00:00-05:00","request":"GET /a%20b HTTP/2.0",'
        '"status":"200","body_bytes_sent":"500"}',
        LINE.encode("utf-16"),
        LINE.encode("utf-8-sig"),
        *(pack.compress(LINE.encode()) for pack in (gzip, bz2, lzma)),
    ],
    ids=range(11),
)
def test_every_form_of_log_gives_the_same_request(tmp_path, content):
    workload, records, paths = read(saved(tmp_path, content))
    assert (workload.start, records["size"].tolist(), paths) == (NOON, [500], [b"a b"])


def test_rotated_logs_with_lines_out_of_order_are_merged(lab):
    seconds = random.Random(1).sample(range(80_000), 3000)
    logs = [lab.log([(s, f"/{s}", s + 1) for s in seconds[n::3]], f"log.{n}") for n in range(3)]
    _, records, _ = read(*logs, saved(lab.folder, "", "empty"))
    assert (records["size"] - 1).tolist() == sorted(seconds)


def test_bad_lines_are_counted_and_shown(lab):
    bad = b'\xff\xfe junk\n\n# note\nc - - [01/Jan/2024:12:00:00 +0000] "-" 400 0\n' + b"x" * 70_000
    odd = LINE.encode().replace(b"a%20b", b"caf\xe9")
    path = saved(lab.folder, odd + bad + b"\n" + LINE.replace("500", "9" * 15).encode())
    workload, _, paths = read(path)
    assert (paths, workload.bad.count) == ([b"caf\xe9"], 4)
    assert lab.json("simulate", path)["bad_lines"] == 4
    assert "trace, line 5: there is no request" in lab.err


def test_a_truncated_archive_gives_what_it_has(lab):
    whole = gzip.compress(lab.log([(s, f"/{s * s}", s) for s in range(9000)]).read_bytes())
    workload, _, _ = read(saved(lab.folder, whole[: len(whole) // 2]))
    assert 3000 < workload.requests < 6000
    assert "damaged" in workload.bad.examples[-1]


def test_a_line_from_a_wrong_clock_does_not_stretch_the_trace(tmp_path):
    workload, _, _ = read(saved(tmp_path, LINE * 200 + LINE.replace("2024", "1999")))
    assert (workload.seconds, workload.requests, workload.bad.count) == (1, 200, 1)


def test_only_answers_with_a_body_read_a_disk(lab):
    _, records, _ = read(lab.log([(s, "/a", 9, "c", s) for s in (200, 206, 304, 404)]))
    assert records["size"].tolist() == [9, 9, 0, 0]


@pytest.mark.parametrize(
    ("target", "path"),
    [
        ("/../../etc/passwd", b"etc/passwd"),
        ("/a/%2e%2e/%2E%2E%2fb", b"b"),
        ("//x/./y/", b"x/y/index.html"),
        ("/..", b"index.html"),
        ("/\\x2e\\x2e/caf\\xc3\\xa9", "café".encode()),
    ],
)
def test_a_logged_path_stays_under_the_root(target, path):
    assert site_path(target) == path


@pytest.mark.parametrize(
    "content",
    [
        "128166372003061629,hm,1,Read,4096,512,41286\n128166372016382155,hm,1,Write,0,8192,9\n",
        "Export\nSize;Type;Offset;Disk Number;Hostname;Timestamp\n"
        '512;READ;4096;1;hm;1172163600,3061629\n;;;;;\n"8192";w;0;1;HM;1172163601,6382155\n',
    ],
)
def test_block_traces_keep_their_offsets_and_writes(tmp_path, content):
    workload, records, _ = read(saved(tmp_path, content))
    assert records[["offset", "size", "write"]].tolist() == [(4096, 512, False), (0, 8192, True)]
    assert records["time"] + workload.start - 1172163600 == pytest.approx([0.306, 1.638], abs=0.01)
    assert len(set(records["key"])) == 1


def test_a_rate_curve_is_followed_and_a_missing_row_is_idle(tmp_path):
    rows = "".join(
        f"2024-01-01 00:0{m}:00Z,{n}\n" for m, n in ((0, 9000), (1, 900), (2, 0), (4, 4000))
    )
    workload, records, _ = read(saved(tmp_path, "period,count\n" + rows))
    assert workload.synthetic
    made = np.bincount((records["time"] // 60).astype(int))
    assert made == pytest.approx([9000, 900, 0, 0, 4000], rel=0.1)


def test_a_rate_curve_with_a_header_may_have_any_columns(tmp_path):
    rows = "Requests per minute;Note;Date\n600;;13 Jan 2024 10:00:00Z\n60;x;2024/1/13 10:01Z\n"
    workload, _, _ = read(saved(tmp_path, rows))
    assert (workload.start, workload.seconds, workload.requests) == (1_705_140_000, 120, 660)


def test_generators_repeat_for_a_seed_and_have_their_shape():
    _, oltp, _ = read("OLTP:duration=5min")
    assert oltp.tolist() == read("oltp:duration=300")[1].tolist()
    assert oltp.tolist() != read("oltp:duration=300,seed=2")[1].tolist()
    assert (len(oltp), oltp["write"].mean()) == pytest.approx((30_000, 0.33), rel=0.05)
    assert read("poisson")[1]["write"].all()
    assert read("scan:duration=9")[1]["offset"][:3].tolist() == [0, 1 << 20, 2 << 20]
    hours = np.bincount((read("web")[1]["time"] // 3600).astype(int))
    assert hours[14] > 10 * hours[2]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "holds no requests"),
        ("Dear reader\n", "not an access log"),
        ('[\n{\n"status": 200\n}\n]', "one JSON object on each line"),
        ("time,count\n45304.41,5\n45304.42,5\n", "write dates as"),
        (b"PK\x03\x04", "zip"),
        ("01/02/2024 10:00,5\n01/02/2024 10:01,5\n", "order of day and month"),
        (LINE + LINE.replace("2024", "2019"), "limit is 400 days"),
    ],
)
def test_a_useless_file_is_refused_with_the_reason(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, content))


def test_memory_does_not_grow_with_the_trace(lab, monkeypatch):
    for module in (sources, spool):
        monkeypatch.setattr(module, "BATCH_RECORDS", 500)
    peaks = []
    for count in (1500, 12_000):
        log = lab.log([(n // 5, f"/{n}", 5, f"c{n}") for n in range(count)])
        tracemalloc.start()
        with open_trace([str(log)]) as workload:
            assert sum(map(len, workload.batches())) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
