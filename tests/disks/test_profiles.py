import re
from importlib import resources

import pytest

from gearfs.disks.profile import load_profile
from gearfs.errors import InputError

SHIPPED = resources.files("gearfs.disks") / "profiles"


def text_of(name: str) -> str:
    return (SHIPPED / f"{name}.toml").read_text()


@pytest.mark.parametrize("name", sorted(path.stem for path in SHIPPED.glob("*.toml")))
def test_each_shipped_figure_has_a_source_or_is_called_an_estimate(name):
    assert load_profile(name.upper()).name == name
    text = text_of(name)
    for line in re.findall(r'^\w+ = "?\d.*', text, re.MULTILINE):
        sources = re.findall(r"\[\d\]", line)
        assert sources or "estimate" in line, line
        assert all(f"# {source} " in text.partition("name =")[0] for source in sources), line


def test_stopping_a_solid_state_drive_never_pays():
    profile = load_profile("x25-e")
    assert (profile.rotating, profile.break_even_seconds) == (False, float("inf"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_profile_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text(text_of("barracuda-es"), encoding, newline="\r\n")
    assert load_profile(str(path)) == load_profile("barracuda-es")


def test_a_misspelt_key_is_named_with_the_nearest(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(text_of("exos-x18").replace("idle_watts", "idel_watts"))
    with pytest.raises(InputError, match="'idel_watts'; the nearest is 'idle_watts'"):
        load_profile(str(path))
