import random

import pytest

from gearfs.files.heat import HALF_LIFE_SECONDS, Heat
from tests.simulated import KIB, MIB, TwinPool, simulated


@pytest.mark.parametrize("chunk", [4 * KIB, 36 * KIB, MIB])
@simulated
async def test_random_writes_and_truncations_across_a_segment_edge_match_a_bytearray(
    tmp_path, chunk
):
    twin, pick, model = (
        await TwinPool(tmp_path, "raid6", 5, chunk=chunk).create(),
        random.Random(chunk),
        bytearray(),
    )
    base = 8 * MIB - 100 * KIB
    async with twin.mounted() as live:
        await live.write("f", b"")
        live.truncate("f", base)
        for step in range(600):
            at, size, action = (
                pick.randrange(200 * KIB),
                int(2 ** pick.uniform(0, 17)),
                pick.random(),
            )
            if action < 0.6:
                model.extend(bytes(max(0, at - len(model))))
                model[at : at + size] = data = pick.randbytes(size)
                await live.write("f", data, base + at)
            elif action < 0.65:
                model = model[:at].ljust(at, b"\0")
                live.truncate("f", base + at)
            elif action < 0.75:
                await live.commit()
            assert await live.read("f", base + at, size) == model[at : at + size]
            if step == 400:
                twin[0].fault = twin[3].fault = "errors"
        assert await live.read("f", base) == model


def test_heat_fades_survives_a_restart_and_discounts_a_scan():
    heat = Heat(0)
    heat.note_open(1, pid=10), heat.note_open(1, pid=10), heat.note_open(2, pid=10)
    for number in range(1000, 2000):
        heat.note_open(number, pid=20)
    later = Heat(HALF_LIFE_SECONDS, heat.pack())
    assert (later.score(1), later.score(2), later.score(1999)) == (1, 0.5, 0.01)
    assert Heat(0, b"\xc1 damaged").score(1) == 0
