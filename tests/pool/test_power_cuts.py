from collections import Counter
from unittest import mock

import pytest

from tests import sweep
from tests.twin import TwinMedia

PHASES = {"mount", "write", "fsync", "log", "shift", "mend", "rewrite", "checkpoint", "rebuild"}


def test_a_cut_at_every_point_loses_nothing_acknowledged(tmp_path):
    cuts = Counter()
    for name in "paraid5", "raid5":
        cuts += sweep.sweep(tmp_path / name, name, seed=1)
    assert cuts.total() >= 1000
    assert set(cuts) == PHASES | {"unmount"}


@pytest.mark.parametrize("name", sweep.POOLS)
def test_every_layout_survives_cuts(tmp_path, name):
    assert sweep.sweep(tmp_path, name, seed=2, share=0.12).total() >= 20


@pytest.mark.parametrize(
    "skipped",
    [
        lambda name: name.startswith("shards/") and name.count("/") == 2,
        lambda name: name.startswith("shards/") and name.count("/") == 1,
        lambda name: name.endswith(".journal"),
        lambda name: name == "journal",
        lambda name: name.endswith("checkpoint.new"),
    ],
    ids=["shard", "shard folder", "journal", "journal folder", "checkpoint"],
)
def test_the_sweep_catches_a_removed_fsync(tmp_path, skipped):
    real = TwinMedia.sync
    without = mock.patch.object(TwinMedia, "sync", lambda m, name: skipped(name) or real(m, name))
    with without, pytest.raises(sweep.NotSurvivedError):
        sweep.sweep(tmp_path, "raid5", seed=1)
