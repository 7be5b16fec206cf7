import json

import pytest

from gearfs.cli import main


class Lab:
    """Runs gearfs commands in this process."""

    def __init__(self, capsys, folder):
        self._capsys = capsys
        self.folder = folder

    def run(self, *words, status=0):
        code = main([str(word) for word in words])
        self.out, self.err = self._capsys.readouterr()
        assert code == status or (status is None and code < 2), self.err
        return self.out

    def json(self, *words, status=0):
        return json.loads(self.run(*words, "--json", status=status))

    def refusal(self, *words):
        self.run(*words, status=2)
        assert self.err.count("\n") == 1
        return self.err

    def log(self, requests, name="access.log"):
        """Each request is (second, path, size), and may add a client and a status."""

        def line(second, path, size, client="c", status=200):
            when = f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
            return (
                f'{client} - - [01/Jan/2024:{when} +0000] "GET {path} HTTP/1.1" {status} {size}\n'
            )

        path = self.folder / name
        path.write_text("".join(line(*request) for request in requests))
        return path


@pytest.fixture
def lab(capsys, tmp_path):
    return Lab(capsys, tmp_path)
