"""What --max-bd-rate promises. CVVDP_GATE_SEEDS sets the number of seeds of the property."""

import math
import os
import random
from collections import Counter

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from batches import STORED, load
from cvvdp_client.batch.bdrate import log_rates
from cvvdp_client.batch.gate import Limits, judge
from cvvdp_client.batch.reasons import Cause
from cvvdp_client.reports.wording import about_ladder

MODEL = load(STORED / "results-1.json")["pairs"][0]


def on_curve(rate):
    """From 6.4 JOD at 100 kbit/s to 9.94 at 3200. The gate's interpolation of this curve is exact."""
    return rate, 10 - (math.log(11000 / rate) / 3.07) ** 3


LADDER = [on_curve(rate) for rate in (100, 200, 400, 800, 1600, 3200)]
TWO_SIZES = [*LADDER, (60, 5.6, 16), (120, 6.5, 16), (240, 7.0, 16), (480, 7.2, 16)]


def records(rungs):
    """Of (bitrate, JOD) or (bitrate, JOD, width), named by their places."""
    return [
        MODEL
        | {"name": f"r{index}", "group": "g", "bitrate": rate, "jod": jod, "test_sha256": f"{rate} {jod}"}
        | {"conditions": MODEL["conditions"] | {"test_reading": {"width": width[0] if width else 32, "height": 24}}}
        for index, (rate, jod, *width) in enumerate(rungs)
    ]


def gate(rungs, baseline=LADDER, limit=2):
    verdict = judge(records(rungs), records(baseline), Limits(max_bd_rate=limit))
    (ladder,) = verdict.ladders
    assert verdict.exit_code == (ladder.status == "fail") and about_ladder(ladder)
    return ladder


def causes(*arguments, **keywords):
    return {reason.cause for reason in gate(*arguments, **keywords).reasons}


def scaled(factor, rungs):
    return [(factor * rate, *rest) for rate, *rest in rungs]


def replaced(rungs, index, *rung):
    return [*rungs[:index], (*rung, *rungs[index][2:]), *rungs[index + 1 :]]


def any_baseline(chance):
    """Of one to three resolutions, with noise that may keep it from rising. Its top may be a perfect 10."""
    step, power, rungs = chance.uniform(1.2, 2.5), chance.uniform(0.4, 1.4), []
    for size in range(chance.choice([1, 1, 2, 3])):
        for index in range(chance.randint(4, 7)):
            rate = 100 * step**index / 2**size * chance.uniform(0.9, 1.1)
            jod = 10 - 0.9 * size - 4 * step ** (-index * power) + chance.gauss(0, chance.choice([0, 0.1]))
            rungs.append((rate, min(jod, 10), 32 >> size))
    return rungs


def any_change(chance, rungs):
    """A little noise, a better or worse encoder, a ladder moved along its curve, or rungs anywhere; and new rungs."""
    factor, gain, noise = chance.choice([0.5, 1, 1, 1.05, 3]), chance.choice([0, 0, 0.5, 0.95]), chance.random() / 20
    rungs = [(factor * rate * chance.lognormvariate(0, noise), q + gain * (10 - q), w) for rate, q, w in rungs]
    for _ in range(chance.choice([0, 0, 1, 2])):
        rung = 10 ** chance.uniform(1, 4), chance.uniform(4, 10)
        rungs = chance.choice([replaced(rungs, chance.randrange(len(rungs)), *rung), [*rungs, rung]])
    return rungs


def worsened(chance, rungs):
    index = chance.randrange(len(rungs))
    (rate, jod, *_), (other_rate, other_jod, *_) = rungs[index], chance.choice(rungs)
    rates = rate, rate, rate * chance.uniform(1, 1.1), rate * chance.uniform(1, 4), max(rate, other_rate)
    jods = jod, jod - chance.uniform(0, 0.05), jod - chance.uniform(0, 1), min(jod, other_jod), min(jod, 0.2)
    return replaced(rungs, index, chance.choice(rates), chance.choices(jods, [4, 4, 4, 2, 1])[0])


@pytest.mark.parametrize("seed", range(int(os.environ.get("CVVDP_GATE_SEEDS", 4))))
def test_a_worse_rung_never_turns_a_red_gate_green(seed):
    """Nor does it lower the gated BD-rate or clear any one reason, so the rule holds at every limit."""
    chance, seen = random.Random(seed), Counter()
    for _ in range(60):
        baseline, limit = any_baseline(chance), chance.choice([-10, 0, 2, 10, 50, 400])
        rungs = any_change(chance, baseline)
        before = gate(rungs, baseline, limit)
        for _ in range(8):
            after = gate(rungs := worsened(chance, rungs), baseline, limit)
            old, new = ({reason.cause for reason in ladder.reasons} - {Cause.CURVES} for ladder in (before, after))
            assert (before.status, after.status) != ("fail", "pass") and old <= new
            assert after.gated_bd_rate >= before.gated_bd_rate
            seen.update([(before.status, after.status), *old])
            seen["the BD-rate fell"] += bool(before.deltas and after.deltas and after.bd_rate < before.bd_rate - 1)
            before = after
    wanted = [("pass", "pass"), ("pass", "fail"), ("fail", "fail"), "the BD-rate fell"]
    wanted += [Cause.BD_RATE, Cause.RUNG_RUINED, Cause.TOP_LOST, Cause.BOTTOM_LOST]
    assert all(seen[case] for case in wanted)  # or the rule would hold for want of cases


@pytest.mark.parametrize("seed", range(20))
def test_the_same_percentage_on_every_rung_is_held_against_the_limit(seed):
    baseline = any_baseline(random.Random(seed))
    for percent in (0, -30, 0.5, 10, 300):
        rungs = scaled(1 + percent / 100, baseline)
        assert gate(rungs, baseline, percent).gated_bd_rate == percent and not causes(rungs, baseline, percent)
        assert causes(rungs, baseline, percent - 0.01) == {Cause.BD_RATE}


def test_the_gated_rate_is_the_mean_over_the_baselines_range():
    """With 20% more bits on the upper half of the range, and a step so steep that it does not count."""
    low, high = LADDER[0][1], LADDER[-1][1]
    jods = [low, (low + high) / 2 - 1e-6, (low + high) / 2 + 1e-6, high]
    baseline = list(zip((100, 300, 301, 3200), jods, strict=True))
    ladder = gate([*baseline[:2], *scaled(1.2, baseline[2:])], baseline)
    assert ladder.gated_bd_rate == pytest.approx(100 * (math.sqrt(1.2) - 1))


@pytest.mark.parametrize("seed", range(5))
def test_log_rates_against_scipy(seed):
    chance = np.random.default_rng(seed)
    rates, qualities = np.sort(chance.uniform([50, 5], [9000, 10], (6, 2)), axis=0).T
    inside = np.linspace(qualities[0], qualities[-1], 50)
    curve = np.column_stack([rates, qualities])
    assert log_rates(curve, inside) == pytest.approx(PchipInterpolator(qualities, np.log(rates))(inside))
    assert (np.diff(log_rates(curve, np.linspace(0, 15, 500))) > 0).all()


def test_rungs_may_move_along_the_curve():
    ladder = gate([on_curve(rate) for rate in (100, 270, 330, 1100, 1300, 3200)], limit=0)
    assert (ladder.status, ladder.gated_bd_rate) == ("pass", 0)


@pytest.mark.parametrize(
    ("index", "allowed", "too_far", "cause"),
    [(0, 100 * 1.49, 100 * 1.51, Cause.BOTTOM_LOST), (5, 3200 / 1.49, 3200 / 1.51, Cause.TOP_LOST)],
)
def test_an_end_may_move_inwards_by_a_factor_of_one_and_a_half(index, allowed, too_far, cause):
    assert not causes(replaced(LADDER, index, *on_curve(allowed)), limit=0.1)
    ladder = gate(replaced(LADDER, index, *on_curve(too_far)), limit=0.1)
    assert [reason.cause for reason in ladder.reasons] == [cause] and "no longer covers" in about_ladder(ladder)


def test_a_narrow_ladder_may_not_lose_an_end():
    narrow = [on_curve(100 * 1.1**step) for step in range(4)]
    assert causes(replaced(narrow, 3, *narrow[2]), narrow) == {Cause.TOP_LOST}
    assert causes(replaced(narrow, 0, *narrow[1]), narrow, 0.1) == {Cause.BOTTOM_LOST}


def test_a_close_neighbour_does_not_pin_an_end():
    rates = (100, 101, 400, 800, 3190, 3200)
    for factor in (1.15, 1 / 1.15):
        found = causes([on_curve(factor * rate) for rate in rates], [on_curve(rate) for rate in rates])
        assert not found


def test_a_top_near_ten_may_lose_what_no_one_sees():
    baseline = [*LADDER[:4], (1600, 9.995), (6400, 10.0)]
    assert not causes([*LADDER[:4], (1600, 9.985), (6400, 9.99)], baseline, 10)


@pytest.mark.parametrize("baseline", [LADDER, TWO_SIZES])
@pytest.mark.parametrize("share", [1, 0.01])
def test_any_ruined_rung_is_red_at_any_limit(baseline, share):
    """A black picture is cheap too."""
    for index, (rate, *_) in enumerate(baseline):
        ladder = gate(replaced(baseline, index, share * rate, 0.2), baseline, 1e6)
        assert ladder.status == "fail" and f"its rung r{index} is ruined" in about_ladder(ladder)


def test_a_ladder_too_good_for_a_bd_rate_is_green():
    """It could not be red, since worse rungs would turn it into the baseline."""
    ladder = gate([(rate, 9.95 + index / 200) for index, (rate, _) in enumerate(LADDER)])
    assert (ladder.status, ladder.standing, ladder.bd_rate) == ("pass", "judged", None) and ladder.gated_bd_rate < -50


def test_a_baseline_that_does_not_rise_is_red():
    flat = [(rate, 9.0) for rate, _ in LADDER]
    assert causes(flat, flat) == causes(LADDER, flat) == {Cause.CURVES}


def test_new_rungs_count_only_in_a_ladders_favour():
    assert not causes([*LADDER, on_curve(20), on_curve(9000), (900, 7.0, 16)], limit=0)
    dearer = scaled(1.1, LADDER)
    assert causes(dearer) == {Cause.BD_RATE} and not causes([*dearer, *scaled(0.8, LADDER)], limit=10)
    assert gate([*dearer, *scaled(0.8, LADDER)]).gated_bd_rate < 10
