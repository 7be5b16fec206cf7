import random
from contextlib import closing

import lmdb
import pytest

from gearfs.errors import DamageError
from gearfs.meta import keys
from gearfs.meta.database import Database, Tip
from gearfs.meta.tables import Tables


def test_tables_match_a_dict_through_cuts_failures_and_commits(tmp_path):
    pick, model, batch = random.Random(1), {}, None
    with closing(Database(tmp_path, create=True)) as database:
        tables = Tables(database)
        for step in range(6000):
            key, action = keys.two(keys.ENTRY, pick.randrange(3), pick.randrange(30)), pick.random()
            if action < 0.5:
                tables.put(key, b"%d" % step, fresh=key not in model)
                model[key] = b"%d" % step
            elif action < 0.9:
                tables.delete(key)
                model.pop(key, None)
            elif action < 0.97:
                expected = sorted(
                    item for item in model.items() if key <= item[0] and key[:9] == item[0][:9]
                )
                assert list(tables.scan(key[:9], key, pick.randint(1, 5))) == expected
            elif batch is None:
                batch = tables.cut()
            elif pick.random() < 0.3:
                batch = tables.uncut(batch)
            else:
                database.apply(batch, Tip(1, step, 0))
                batch = tables.settle(batch)
            assert tables.get(key) == model.get(key)


@pytest.fixture
def filled(tmp_path):
    with closing(Database(tmp_path, create=True)) as database:
        database.apply({b"key%03d" % number: b"value" for number in range(100)}, Tip(1, 1, 0))
    return tmp_path / "meta.lmdb"


@pytest.mark.parametrize("rotten", [b"key040", b"key\x0050", b"kez050"])
def test_a_record_whose_key_has_rotted_is_not_taken_for_absent(filled, rotten):
    filled.write_bytes(filled.read_bytes().replace(b"key050", rotten))
    with closing(Database(filled.parent)) as database, pytest.raises(DamageError):
        database.now.get(b"key050")


def test_a_record_that_has_vanished_is_noticed_by_a_full_pass(filled):
    with (
        lmdb.open(str(filled), subdir=False) as environment,
        environment.begin(write=True) as change,
    ):
        change.delete(b"key050")
    with closing(Database(filled.parent)) as database, pytest.raises(DamageError, match="missing"):
        list(database.now.everything())
