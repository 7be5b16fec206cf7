import functools
import http.server
import json
import socket
import threading
import time
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from gearfs.lab.replay.pacing import paced
from gearfs.lab.traces.sources import open_trace


class _Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def send_head(self):
        self.server.seen.append((self.command, self.path, self.client_address[1]))
        if self.path.startswith("/slow"):
            self.server.gate.wait(20)
        self.close_connection |= self.path == "/last"
        return super().send_head()

    def log_message(self, *words):
        pass


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(_Handler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def visitors(lab, paths):
    log = lab.log([(10 * n, path, 1000, f"c{n}") for n, path in enumerate(paths)])
    lab.run("populate", log, lab.folder / "site")
    return log


def test_speed_brings_visits_closer_and_keeps_the_pauses_within_them(lab):
    visits = [(0, "ann"), (30, "ann"), (100, "bob"), (105, "bob"), (900, "ann")]
    log = lab.log([(second, f"/{second}", 1, client) for second, client in visits])
    with open_trace([str(log)]) as workload:
        due = {int(request.path): request.due_seconds for request in paced(workload, 10)}
    assert list(due) == [0, 100, 105, 30, 900]
    assert list(due.values()) == pytest.approx([0, 10, 15, 30, 90], abs=1.1)


def test_connections_are_kept_alive_capped_and_reopened(lab, server):
    log = visitors(lab, ["/a%20b", "/b", "/last", "/c", "/d", "/e"])
    ask = ("replay", log, server.url, "--speed", 500, "--connections", 1)
    result = lab.json(*ask)["results"]["replay"]
    assert (result["requests"], result["failures"], result["joules"]) == (6, 0, None)
    assert server.seen[0][:2] == ("GET", "/a%20b")
    assert len({port for _, _, port in server.seen}) == 2
    server.seen.clear()
    lab.run(*ask, "--no-keep-alive")
    assert len({port for _, _, port in server.seen}) == 6


def test_the_loop_is_open_so_requests_go_out_before_earlier_ones_end(lab, server):
    server.gate = threading.Barrier(4)
    log = visitors(lab, [f"/slow{n}" for n in range(4)])
    result = lab.json("replay", log, server.url, "--speed", 100)["results"]["replay"]
    assert result["failures"] == 0
    assert result["p99_ms"] >= 250


def test_warm_up_is_played_but_not_recorded_and_failures_are_counted(lab, server):
    log = visitors(lab, ["/a", "/b", "/c", "/gone"])
    (lab.folder / "site/gone").unlink()
    run = lab.json("replay", log, server.url, "--speed", 500, "--warm-up", "15s", status=1)
    result = run["results"]["replay"]
    assert (len(server.seen), result["requests"], result["failures"]) == (4, 2, 1)
    assert "/gone: status 404" in lab.err


def test_generated_writes_go_to_their_own_files(lab):
    trace, root = "oltp:duration=5,data=16M", lab.folder / "site"
    lab.run("populate", trace, root)
    [file] = (path for path in root.rglob("*") if path.is_file())
    before = file.read_bytes()
    assert lab.json("replay", trace, root, "--speed", 50)["results"]["replay"]["requests"] > 400
    assert len(before) == file.stat().st_size
    assert before != file.read_bytes()


def test_a_bad_target_is_refused_before_anything_is_played(lab):
    assert "not a URL" in lab.refusal("replay", "poisson", "ftp://127.0.0.1/")
    assert "neither a directory" in lab.refusal("replay", "poisson", lab.folder / "none")
    assert "not in a gearfs mount" in lab.refusal("replay", "poisson", ".", "--mount", lab.folder)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        lab.run("replay", "poisson", f"http://127.0.0.1:{unused.getsockname()[1]}", status=1)
    assert "start the web server" in lab.err


class _Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, text):
        self.texts.append(text)


def test_a_report_is_self_contained_and_keeps_names_as_text(lab):
    name = "<img src=x onerror=y>\udcff.log"
    log = lab.log([(second, "/a", 100) for second in range(0, 3600, 30)], name)
    run, html, svg = (lab.folder / f"run.{suffix}" for suffix in ("json", "html", "svg"))
    run.write_text(lab.run("simulate", log, "--gears", "2,4", "--json"), "utf-16")
    lab.run("report", run, html, "--price", 2)
    page = _Page(html)
    assert not {"script", "img", "link"} & page.tags
    assert not {"src", "href"} & page.attributes
    assert any(text.startswith("<img src=x onerror=y>") for text in page.texts)
    assert {"Gear", "Modelled watts", "Share of requests done within"} <= set(page.texts)
    assert any(text.startswith("714.") for text in page.texts)  # 40.8 W for a year, at 2 a kWh
    lab.run("report", run, svg)
    assert "adaptive" in ElementTree.parse(svg).getroot().itertext()
    assert "not the output" in lab.refusal("report", log.rename(lab.folder / "log"), html)
    assert ".html" in lab.refusal("report", run, run)


@pytest.mark.parametrize(
    "rows",
    [
        "seconds,sda watts\n0,9\n",
        "Bench 2\n\nTime;SDA 12V;SDA 5V\n{iso};0,05;0,06\n",
        "timestamp\tsda_12v (mV)\tsda_5v (mV)\n{unix}\t-50\t60\nend of log\n",
        "Date,Time,sda Power (mW)\n{date},{clock},9000\n",
    ],
)
def test_meter_readings_join_the_time_line(lab, rows):
    log = visitors(lab, ["/a"])
    run = lab.json("replay", log, lab.folder / "site", "--speed", 100) | {"seconds": 400}
    (lab.folder / "run.json").write_text(json.dumps(run))
    date, clock = time.strftime("%F %T", time.localtime(run["start"] + 5)).split()
    meter, html = lab.folder / "meter.csv", lab.folder / "run.html"
    meter.write_text(
        rows.format(iso=f"{date}T{clock}", unix=run["start"] + 5, date=date, clock=clock)
    )
    lab.run("report", lab.folder / "run.json", html, "--meter", meter)
    assert {"Measured watts", "sda", "0.001"} <= set(_Page(html).texts)  # 9 W for 400 s, in kWh


def test_a_useless_meter_file_is_named_and_the_replay_is_kept(lab):
    log, meter = visitors(lab, ["/a"]), lab.folder / "meter.csv"
    ask = ("replay", log, lab.folder / "site", "--speed", 100, "--meter", meter)
    meter.write_text("time,watts\n0,7\n")
    run = lab.json(*ask)
    assert run["results"]["replay"]["timeline"]["measured_watts"] == {"pool": [7]}
    for rows, cause in (("1,2\n", "header"), ("time,watts\n2001-01-01,5\n", "no reading in")):
        meter.write_text(rows)
        assert lab.json(*ask, status=2)["results"]["replay"]["requests"] == 1
        assert cause in lab.err
