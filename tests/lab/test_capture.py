import gzip
import json
import os

import pytest


@pytest.fixture
def site(tmp_path):
    root = tmp_path / "site"
    (root / "exams").mkdir(parents=True)
    (root / "exams/index.html").write_bytes(b"secret" * 50)
    (root / os.fsdecode(b"odd\xff\n")).write_bytes(b"x" * 7)
    os.link(root / "exams/index.html", root / "twin")
    (root / "inner").symlink_to("exams")
    (root / "outer").symlink_to(tmp_path)
    os.mkfifo(root / "pipe")
    os.utime(root / "twin", (1000, 2000))
    os.utime(root / "exams", (3000, 4000))
    return root


def contents(capture):
    return b"".join(gzip.decompress(path.read_bytes()) for path in sorted(capture.iterdir()))


def test_a_capture_hides_names_and_replays_on_the_tree_that_it_recreates(lab, site):
    paths = ("/exams/", "/exams", "/inner/index.html?user=alice", "/twin")
    log = lab.log([(0, path, 300, "alice.example") for path in paths])
    shared, copy = lab.folder / "shared", lab.folder / "copy"
    lab.run("capture", log, shared, "--tree", site)
    for word in (b"exams", b"secret", b"alice", b"html", b"twin", bytes(lab.folder)):
        assert word not in contents(shared)
    lab.run("populate", shared, copy)
    files = [path.stat() for path in copy.rglob("*") if path.is_file()]
    assert sorted((each.st_size, each.st_nlink) for each in files) == [(7, 1), (300, 2), (300, 2)]
    assert {2000, 4000} < {path.lstat().st_mtime for path in copy.rglob("*")}
    links = [path for path in copy.iterdir() if path.is_symlink()]
    assert sorted(link.is_dir() for link in links) == [False, True]
    result = lab.json("replay", shared, copy, "--speed", 100)["results"]["replay"]
    assert (result["requests"], result["failures"]) == (4, 0)


def test_one_key_gives_the_same_names_and_another_does_not(lab):
    log, key = lab.log([(0, "/a", 1)]), lab.folder / "key"
    for name, options in (("a", ["--key", key]), ("b", ["--key", key]), ("c", [])):
        lab.run("capture", log, lab.folder / name, *options)
    assert contents(lab.folder / "a") == contents(lab.folder / "b") != contents(lab.folder / "c")
    assert key.stat().st_mode & 0o077 == 0
    assert "outside" in lab.refusal("capture", log, lab.folder / "d", "--key", lab.folder / "d/k")


def test_a_log_alone_implies_a_tree_inside_the_target(lab):
    requests = [("/a", 5), ("/a/b", 9), ("/a/b", 4), ("/../../up", 2), ("/" + "n" * 300, 3)]
    log = lab.log([*((0, *request) for request in requests), (0, "/gone", 8, "c", 404)])
    root = lab.folder / "deep/root"
    lab.run("populate", log, root)
    sizes = {p.stat().st_size: str(p.relative_to(root)) for p in root.rglob("*") if p.is_file()}
    assert sizes.pop(3)
    assert sizes == {5: "a/index.html", 9: "a/b", 2: "up"}
    assert sorted(os.listdir(lab.folder)) == ["access.log", "deep"]
    assert "not an empty directory" in lab.refusal("populate", log, root)


@pytest.mark.parametrize(
    "nodes",
    [
        [{"kind": "file", "path": "../escaped"}],
        [{"kind": "hardlink", "path": "a", "target": "../capture/tree.jsonl.gz"}],
        [{"kind": "symlink", "path": "a", "target": ".."}],
        [
            {"kind": "directory", "path": "d"},
            {"kind": "symlink", "path": "d/up", "target": ""},
            {"kind": "symlink", "path": "d/up/out", "target": ""},
        ],
        [{"kind": "file", "path": "a", "size": 1 << 59}],
        [{"kind": "device", "path": "a"}],
    ],
)
def test_an_edited_capture_cannot_reach_outside_or_fill_the_disk(lab, nodes):
    (capture := lab.folder / "capture").mkdir()
    lines = "".join(json.dumps({"format": 1, **node}) + "\n" for node in nodes)
    (capture / "tree.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    lab.refusal("populate", capture, lab.folder / "root")
    assert set(os.listdir(lab.folder)) <= {"capture", "root"}
