import json
import math
import random

import pytest

from gearfs.disks.profile import load_profile
from gearfs.errors import InputError
from gearfs.gears.governor import Governor
from gearfs.gears.observation import Load, Observation
from gearfs.gears.settings import GearSettings
from gearfs.text import fields

PROFILE = load_profile("ultrastar-36z15")
DAY = 86_400
WEEK = 7 * DAY
MONDAY = 1_704_067_200  # 1 January 2024


class Rig:
    """A pool that obeys its governor at once. Demand is in disks' worth of busy time."""

    def __init__(self, widths=(2, 4, 8), gear=1, now=MONDAY, saved=None, **keys):
        self.gears = [frozenset(range(width)) for width in (0, *widths)]
        self.settings = fields.build(GearSettings, keys)
        self.governor = Governor(self.gears, PROFILE, self.settings, now, saved)
        self.gear, self.now = gear, now
        self.shifts = []
        self.spin_ups = dict.fromkeys(self.gears[-1], 0)

    def run(self, seconds, demand=0.0, waiting=0.0, tick=1, sync=(), disks=None):
        for _ in range(seconds // tick):
            busy = disks or self.gears[self.gear or 1]
            load = Load(tick, 0, min(demand / len(busy), 1) * tick, waiting * tick / len(busy))
            loads = dict.fromkeys(busy, load) if demand else {}
            self.now += tick
            if decision := self.governor.observe(
                Observation(self.now, tick, self.gear, loads, sync)
            ):
                assert decision.reason
                self.wake(self.gears[decision.gear] - self.gears[self.gear])
                self.gear = decision.gear
                self.shifts.append((self.now, decision.gear))
        return self.gear

    def wake(self, disks):
        for disk in disks:
            self.governor.spun_up(disk)
            self.spin_ups[disk] += 1

    def left(self, disk=7):
        return self.governor.ration_left(disk)

    def restarted(self, now):
        return Rig(now=now, saved=json.loads(json.dumps(self.governor.saved())))


def test_heavy_load_jumps_to_the_top_gear_in_seconds_and_comes_down_in_two_minutes():
    rig = Rig()
    for _ in range(4):
        rig.run(30)
        assert rig.run(5, demand=9, waiting=30) == 3
        rig.run(90, demand=9, waiting=20)
        assert rig.run(130) == 1
    assert rig.spin_ups[7] == 4


def test_a_few_clients_that_wait_for_each_answer_shift_up_and_stay_up():
    rig = Rig((3, 5))
    rig.run(60)
    assert rig.run(10, demand=2.1, waiting=1.9) == 2
    assert rig.run(600, demand=2.7, waiting=1.3) == 2
    assert len(rig.shifts) == 1


def test_after_a_jump_that_went_too_far_bursts_go_up_one_gear_for_a_day():
    def burst():
        rig.run(600)
        rig.run(13, demand=2.5, waiting=30)
        return rig.run(60, demand=2.5)

    rig = Rig()
    assert [burst(), burst(), burst()] == [3, 2, 2]
    assert rig.spin_ups[7] == 1
    rig.run(DAY, tick=60)
    assert burst() == 3


def test_a_queue_that_shrinks_wakes_no_more_disks():
    def gear_after(queues):
        rig = Rig(shift_interval="0")
        rig.run(30, demand=1)
        rig.governor.observe(Observation(rig.now, 20, 1, {0: Load(9, 0, 40, 8000)}, (), 0, True))
        rig.gear = 2
        return [rig.run(1, demand=4, waiting=waiting) for waiting in queues][-1]

    assert (gear_after(range(300, 0, -30)), gear_after([400] * 10)) == (2, 3)


def test_a_day_of_bursts_sleeps_between_them_until_its_share_is_spent_and_no_further():
    rig = Rig((2, 4))
    asleep = []
    for _ in range(24):
        rig.run(600, demand=3, tick=20)
        asleep.append(rig.run(600, tick=20) == 1)
        rig.run(2400, tick=60)
    assert asleep == [True] * 10 + [False] * 14
    assert rig.spin_ups[3] == 11
    assert rig.run(7200, tick=60) == 1


def test_a_two_second_burst_wakes_nothing():
    rig = Rig()
    for _ in range(20):
        rig.run(30)
        rig.run(2, demand=2, waiting=40)
    assert rig.shifts == []


def test_a_long_pending_sync_makes_a_burst_prove_itself():
    rig = Rig()
    rig.run(60)
    assert rig.run(10, demand=2, waiting=30, sync=(0, 0, 600, 600)) == 1
    assert rig.run(10, demand=2, waiting=30, sync=(0, 0, 600, 600)) == 3


def test_a_trickle_holds_the_top_gear_only_under_the_thesis_policy():
    assert Rig(gear=3).run(120, demand=0.05) == 1
    assert Rig(policy="thesis").run(600, demand=0.05) == 3


def test_load_on_disks_outside_the_gear_causes_no_upshift():
    assert Rig().run(300, demand=3, waiting=30, disks={6, 7, 20}) == 1


def test_thesis_policy_shifts_up_one_gear_when_every_disk_passes_the_threshold():
    rig = Rig(policy="thesis")
    assert rig.run(300, demand=1, disks={0}) == 1
    assert rig.run(48, demand=0.1) == 1
    assert rig.run(1, demand=0.1) == 2


def test_thesis_policy_comes_down_only_on_a_falling_trend_or_when_idle():
    rig = Rig(policy="thesis", gear=3)
    assert rig.run(20, demand=0.1) == 3
    assert rig.run(400) == 1
    assert [gear for _, gear in rig.shifts] == [2, 1]
    assert Rig(policy="thesis", gear=3).run(30) == 1


def test_each_gear_has_its_own_thresholds():
    assert Rig(up_threshold="30%,90%").run(600, demand=0.7) == 2
    assert Rig(gear=3, down_threshold="0.1,0.7").run(900, demand=0.7) == 2


@pytest.mark.parametrize("key", ["shift_interval", "monitor_interval"])
def test_intervals_delay_a_shift(key):
    rig = Rig(**{key: "5min"})
    assert rig.run(299, demand=9) == 1
    assert rig.run(2, demand=9) > 1


def test_a_monitor_that_is_off_never_shifts_but_still_warns():
    rig = Rig(gear=3, monitor="off")
    assert rig.run(600, demand=2.5) == 3
    assert "125% busy" in rig.governor.overload_warning(1)
    assert rig.governor.overload_warning(0)
    assert rig.governor.overload_warning(2) is None
    assert rig.governor.utilisation()["busy"] == pytest.approx(2.5 / 8, abs=0.001)


def test_a_schedule_holds_its_gear_on_its_days_and_past_midnight():
    rig = Rig(schedule="Mon-Fri 9-17=2, sat 23:30-1=3")
    rig.run(WEEK, tick=60)
    ups = [((at - MONDAY) / 3600, gear) for at, gear in rig.shifts if gear > 1]
    assert ups == [*((24 * day + 9, 2) for day in range(5)), (5 * 24 + 23.5, 3)]
    assert rig.shifts[-1] == (MONDAY + 6 * DAY + 3600, 1)


def test_a_schedule_follows_local_time():
    tick = Observation(MONDAY + 7 * 3600, 60, 1, {}, utc_offset_seconds=7200)
    assert Rig(schedule="9-10=2").governor.observe(tick).gear == 2


def test_an_idle_pool_parks_only_if_asked_and_stays_so_until_there_is_load():
    assert Rig().run(7200, tick=10) == 1
    rig = Rig(park="on", park_idle="5min")
    assert rig.run(290) == 1
    assert rig.run(600) == 0
    assert rig.run(60, demand=0.5, disks={20}) == 0
    assert rig.run(1, demand=0.01) == 0
    assert rig.run(60, demand=1) >= 1


def _office_day(rig, rush):
    rig.run(9 * 3600, demand=0.1, tick=30)
    ready = rig.gear
    rig.run(3600, demand=5 if rush else 0.1, tick=30)
    rig.run(14 * 3600, demand=0.1, tick=30)
    return ready


def test_a_rush_seen_twice_wakes_disks_ahead_of_it_even_after_a_restart():
    rig = Rig()
    assert [_office_day(rig, True) for _ in range(3)] == [1, 1, 3]
    assert _office_day(rig.restarted(rig.now), True) == 3


def test_quiet_weekends_are_learned():
    rig = Rig()
    ready = [_office_day(rig, day % 7 < 5) for day in range(21)]
    assert ready[14:] == [3, 3, 3, 3, 3, 1, 1]


def test_the_ration_is_76_a_week_and_carries_over():
    rig = Rig()
    assert rig.left() == 76
    rig.wake([7] * 6)
    rig.run(WEEK, tick=3600)
    assert (rig.left(7), rig.left(6)) == (147, 153)


def test_seasons_move_spin_ups_without_adding_any():
    rig = Rig(season_weights="3,1,0,0")
    assert rig.left() == pytest.approx(3 * 76.7, abs=3)
    rig.run(51 * WEEK, tick=DAY)
    assert rig.left() == pytest.approx(4000, rel=0.01)


def test_clock_jumps_earn_no_spin_ups_and_lose_none():
    rig = Rig()
    rig.wake([7] * 70)
    assert rig.restarted(rig.now - 400 * DAY).left() == 6
    late = rig.restarted(rig.now + 400 * DAY)
    assert late.left() == 83
    assert late.restarted(rig.now).restarted(late.now).left() == 83
    for jump in (900 * DAY, -1800 * DAY):
        rig.now += jump
        rig.run(5)
        assert rig.left() == 6


def test_a_spent_disk_keeps_spinning_and_a_manual_shift_is_refused():
    rig = Rig(gear=3)
    rig.wake([2] * 76)
    assert rig.run(DAY, tick=60) == 2
    assert not rig.governor.may_rest(2)
    assert "disk 2 has no spin-ups left" in rig.governor.refusal(2, 1)
    assert rig.governor.refusal(2, 3) is None
    assert rig.run(WEEK, tick=60) == 1


@pytest.mark.parametrize(("default", "demand"), [(1, 9), (3, 0)])
def test_the_default_gear_holds_once_the_ration_is_spent(default, demand):
    rig = Rig(gear=2, default_gear=default)
    rig.wake([2] * 76)
    assert rig.run(3600, demand=demand, tick=10) == default
    assert len(rig.shifts) == 1


@pytest.mark.parametrize("policy", ["thesis", "adaptive"])
def test_a_year_of_swings_stays_within_the_ration_and_exchange_evens_the_wear(policy):
    rig = Rig((2, 4, 6), policy=policy, exchange_threshold=200)
    chance, swaps = random.Random(1), 0
    for day in range(364):
        for _ in range(24):
            # The thesis policy sees only activity, so its quiet half must be wholly idle.
            rig.run(600, demand=chance.uniform(1.7, 2.4), tick=600)
            rig.run(3000, demand=chance.uniform(0.2, 1.4) * (policy == "adaptive"), tick=600)
        assert max(rig.spin_ups.values()) <= math.ceil((day + 2) / 7) * 20_000 * 7 / (5 * 365)
        if pair := rig.governor.exchange(rig.spin_ups):
            swap = {pair[0]: pair[1], pair[1]: pair[0]}
            rig.gears = [frozenset(swap.get(disk, disk) for disk in gear) for gear in rig.gears]
            rig.governor.configure(rig.gears, PROFILE, rig.settings)
            assert rig.governor.exchange(rig.spin_ups) is None
            swaps += 1
    least, most = min(rig.spin_ups.values()), max(rig.spin_ups.values())
    assert least > 800
    assert most - least < 400
    assert swaps < 100


@pytest.mark.parametrize("policy", ["thesis", "adaptive"])
def test_without_exchange_a_year_of_swings_uses_the_ration_and_no_more(policy):
    rig = Rig((2, 4), policy=policy)
    for week in range(1, 53):
        for _ in range(7 * 24):
            rig.run(600, demand=1.9, tick=600)
            rig.run(3000, tick=1000)
        assert rig.spin_ups[3] <= (week + 1) * 20_000 * 7 / (5 * 365)
    assert 2500 < rig.spin_ups[3] <= 53 * 76.72
    assert rig.spin_ups[0] == 0


@pytest.mark.parametrize("junk", [None, 7, "x", [], [1, "x"], {"a": {}}, -5, math.nan, 10**400])
def test_damaged_saved_state_is_survived(junk):
    whole = Rig().governor.saved()
    damaged = [junk, *({**whole, key: junk} for key in whole)]
    for key in ("ration", "pattern", "exchange"):
        damaged += [{**whole, key: {**whole[key], inner: junk}} for inner in whole[key]]
    for saved in damaged:
        rig = Rig(gear=3, saved=saved)
        assert rig.run(100, tick=10) == 1
        assert 76 <= rig.left() <= 153
        assert len(json.dumps(rig.governor.saved(), allow_nan=False)) < 16_000


def test_every_setting_reads_back_from_its_spelling():
    keys = {
        "Policy": "THESIS",
        "up-threshold": "70%, 0.9",
        "schedule": ["Saturday,SUN 0-24=1", "fri - mon 22:15 - 6 = 0"],
        "season_weights": [2, 1, 1, 0.5],
        "lifetime": "3 years",
    }
    for settings in (GearSettings(), fields.build(GearSettings, keys)):
        assert fields.build(GearSettings, fields.spell(settings)) == settings


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("schedule", "9-17=4", "no gear 4"),
        ("schedule", "9-25=1", "not a time of day"),
        ("schedule", "moonday 9-17=1", "not a day"),
        ("schedule", "always", "FROM-TO=GEAR"),
        ("default_gear", "4", "no gear 4"),
        ("up_threshold", "0.5,0.6,0.7,0.8", "too many"),
        ("up_threshold", "", "need a value"),
        ("season_weights", "1,2,3,4,5", "12 weights"),
        ("season_weights", "0,0", "not all"),
        ("lifetime", "2d", "longer than lifetime"),
    ],
)
def test_a_bad_setting_is_named(key, value, words):
    with pytest.raises(InputError, match=words):
        fields.build(GearSettings, {key: value}).check_against(3)
