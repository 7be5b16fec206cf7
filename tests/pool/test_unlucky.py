from collections import Counter
from unittest import mock

import pytest

from gearfs.members import verdict
from gearfs.members.roster import Roster
from gearfs.pool import opening, roles
from tests import unlucky


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_the_manual_brings_back_every_acknowledged_byte(tmp_path, first):
    seeds = range(first, first + 50)
    tally = sum((unlucky.play(tmp_path / str(seed), seed) for seed in seeds), Counter())
    assert {"crash", "refused", "forked", "trust --force", "replace was done"} <= set(tally)
    assert tally["files acknowledged"] > 300


def record_a_stamp_that_was_not_written(patch):
    admit = Roster.admit

    async def admit_carelessly(roster, sighting, number):
        gate = await admit(roster, sighting, number)
        roster._config.members[number].stamp = 2 * roster._journal.tip.epoch
        return gate

    patch(Roster, "admit", admit_carelessly)


def never_notice_a_disk_that_is_ahead(patch):
    patch(verdict, "_divergence", mock.Mock(return_value=None))
    patch(opening, "doubt", mock.Mock(return_value=None))


def take_any_disk_of_the_pool_for_a_spare(patch):
    check_spare = roles.check_spare
    patch(roles, "check_spare", lambda seen, word: seen.label or check_spare(seen, word))


@pytest.mark.parametrize(
    ("fault", "complaint", "likely_seed"),
    [
        (record_a_stamp_that_was_not_written, "is stale", 110),
        (never_notice_a_disk_that_is_ahead, "lost", 0),
        (take_any_disk_of_the_pool_for_a_spare, "relabelled", 0),
    ],
)
def test_it_finds_a_fault_whose_fix_is_taken_out(
    tmp_path, monkeypatch, fault, complaint, likely_seed
):
    fault(monkeypatch.setattr)
    with pytest.raises(unlucky.BetrayedError, match=rf"with seed \d+: .*({complaint})"):
        for seed in dict.fromkeys([likely_seed, *range(400)]):
            unlucky.play(tmp_path / str(seed), seed)
