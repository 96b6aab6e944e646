"""The fast mode on the engines that have it: its bounds and its scores against the torch core, and its efforts."""

import os
from contextlib import closing
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from attacks import KINDS, Attack
from cvvdp_client import _native
from cvvdp_client.engines.base import FrameSet, drive, joined
from cvvdp_client.engines.fast import FastStream
from cvvdp_client.engines.native import NativeEngine
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.coding import Coding
from cvvdp_core.fast import TOLERANCE, Effort, allowance, is_left_out
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from scenarios import EXPONENTS, assert_bounds, assert_close, fast_scenario
from support import run_engine, run_torch

SETS = _native.instruction_sets()
NONE, ACHROMATIC, ALL = Effort


@pytest.fixture(scope="module", params=[*SETS, "opencl"])
def engine(request):
    if request.param == "opencl":
        yield request.getfixturevalue("opencl")._session.engine
    else:
        with closing(NativeEngine(2, request.param, (16, 32))) as opened:
            yield opened


def efforts_of(engine):
    return [NONE, ALL] if engine.name == "opencl" else list(Effort)


def assert_bounds_hold(engine, plan, pairs):
    for effort in efforts_of(engine):
        settled = replace(plan, effort=effort)
        assert_bounds(run_engine(engine, settled, pairs), settled, pairs)


@pytest.mark.parametrize("seed", range(300, 325))
def test_the_bounds_hold_the_torch_cores_features(engine, seed):
    assert_bounds_hold(engine, *fast_scenario(seed))


@pytest.mark.parametrize("size", [(16, 16), (17, 19), (129, 120), (130, 121), (131, 243)])
def test_sizes_about_the_edges_of_cells_and_strips(engine, size):
    assert_bounds_hold(engine, *fast_scenario(1, size))


@pytest.mark.parametrize("exponents", EXPONENTS)
def test_exponents_to_their_limits(engine, exponents):
    assert_bounds_hold(engine, *fast_scenario(7, (33, 70), exponents))


def jod(features, attack):
    return float(pooling.jod(features[: 4 if attack.plan.history else 3].astype(float), attack.calibration))


def strongest(engine, attack, channel):
    """By bisection, the greatest strength at which some frame still leaves that channel out."""
    low, high = -18.0, 0.0
    for _ in range(9):
        middle = (low + high) / 2
        left_out = is_left_out(run_engine(engine, attack.plan, attack.pairs(2**middle)))[channel, :, 0]
        low, high = (middle, high) if left_out.any() else (low, middle)
    return 2**low


@pytest.mark.parametrize("seed", range(int(os.environ.get("CVVDP_FAST_SEEDS", 2 * len(KINDS)))))
def test_no_attack_moves_the_score(seed, native, opencl):
    """Each is made as strong as the check lets through, which is where it does the most harm."""
    attack, engines = Attack(seed), [native._session.engine, opencl._session.engine]
    for strength in (1, *(strongest(engines[0], attack, channel) for channel in (0, 1))):
        pairs = attack.pairs(strength)
        expected = jod(run_torch(attack.plan, pairs)[0], attack)
        for engine in engines:
            assert jod(run_engine(engine, attack.plan, pairs), attack) == pytest.approx(expected, abs=TOLERANCE)


def test_the_attacks_would_beat_a_blind_omission_and_reach_every_outcome(native):
    engine, harm, outcomes = native._session.engine, [], set()
    for attack in map(Attack, range(len(KINDS))):
        features = run_engine(engine, replace(attack.plan, fast=None), attack.pairs(1))
        harm.append(jod(features * (np.arange(features.shape[2]) > 0), attack) - jod(features, attack))
        for strength in (1e-4, 1e-2, 1):
            outcomes.update(is_left_out(run_engine(engine, attack.plan, attack.pairs(strength))).sum((0, 2)))
    assert np.median(harm) > 10 * TOLERANCE and outcomes == {0, 2, 4}


def eventful(fps=30, height=36, width=70):
    """A calm clip, with a burst of grey checkerboard and later one of a coloured checkerboard."""
    coding, random = Coding(height, width, None), np.random.default_rng(0)
    plan = make_plan(coding, coding, PRESETS["standard_4k"], fps, fast=True)
    ref = 0.5 + 0.01 * random.random((plan.history + 130, 3, height, width))
    test, board = ref + 0.01 * np.sin(np.arange(width) / 5), np.indices((height, width)).sum(0) % 2 - 0.5
    test[plan.history + 3 : plan.history + 10] += 0.6 * board
    test[plan.history + 75 : plan.history + 78, 0] += 0.9 * board
    return plan, [(tuple(a), tuple(b)) for a, b in zip(test.astype(np.float32), ref.astype(np.float32), strict=True)]


def streamed(stream, plan, sets, warm_up=True):
    """Each test's output, and the efforts that the stream went through."""
    outputs, efforts = [], []
    with closing(stream):
        if warm_up:
            stream.warm_up(sets[: plan.history])
        for _, each in drive(stream, sets[plan.history * warm_up :]):
            outputs.append(each)
            efforts.append(stream.effort)
    by_test = [joined([each[test] for each in outputs if test in each]) for test in outputs[0]]
    return by_test, [effort for effort, _ in groupby(efforts)]


@pytest.mark.parametrize("fps", [12, 30])
def test_the_effort_follows_the_clip_and_changes_no_bit(engine, fps):
    plan, pairs = eventful(fps)
    sets = list(map(FrameSet.of, pairs))
    (whole,), efforts = streamed(engine.open([plan], 0, False, print), plan, sets)
    assert efforts[:2] == efforts_of(engine)[:2] and efforts.count(NONE) == 3 and ALL in efforts
    assert set(is_left_out(whole.features).sum((0, 2))) == {0, 2, 4}
    for least in efforts_of(engine)[1:]:
        (output,), _ = streamed(FastStream(engine, sorted({least, ALL}), [plan], 0, False, print), plan, sets)
        assert output.features.tobytes() == whole.features.tobytes()
    for first in (1, 4, 77):
        (part,), _ = streamed(engine.open([plan], first, False, print), plan, sets[first : first + plan.history + 9])
        assert part.features.tobytes() == whole.features[:, first : first + 9].tobytes()


def test_a_failed_check_in_a_stream_with_no_warm_up(engine):
    """Its history starts as zeros, and is not yet full when the effort changes."""
    plan, pairs = eventful()
    sets = list(map(FrameSet.of, pairs[plan.history + 73 :][:12]))
    (output,), efforts = streamed(engine.open([plan], 0, False, print), plan, sets, False)
    (expected,), _ = streamed(FastStream(engine, [ALL], [plan], 0, False, print), plan, sets, False)
    assert efforts[0] < efforts[-1]
    assert_close(output.features, expected.features, 1e-6)


def test_a_heat_map_stays_exact_and_changes_no_feature(engine):
    plan, pairs = eventful()
    pairs = pairs[: plan.history + 8]
    features, heat = run_engine(engine, plan, pairs, heat=True)
    assert features.tobytes() == run_engine(engine, plan, pairs).tobytes() and is_left_out(features).any()
    assert_close(heat, run_torch(plan, pairs)[1], 1e-3)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("effort", Effort)
def test_bit_identical_for_any_thread_count(name, effort):
    plan, pairs = fast_scenario(1, (203, 1990))
    results = []
    for threads in (1, 3, 16):
        with closing(NativeEngine(threads, name)) as engine:
            results.append(run_engine(engine, replace(plan, effort=effort), pairs).tobytes())
    assert len(set(results)) == 1


@pytest.mark.parametrize("name", SETS)
def test_a_test_gives_the_same_bits_alone_and_among_others(name):
    """One rung's failed check raises the effort for all of them, and one rung ends early."""
    plan, pairs = eventful()
    refs = [ref for _, ref in pairs]
    calm = [tuple(plane * np.float32(0.98) for plane in ref) for ref in refs]
    tests = [calm[:40], [test for test, _ in pairs], calm]
    sets = [
        FrameSet(ref, {test: frames[at] for test, frames in enumerate(tests) if at < len(frames)})
        for at, ref in enumerate(refs)
    ]
    with closing(NativeEngine(3, name)) as engine:
        together, efforts = streamed(engine.open([plan] * 3, 0, False, print), plan, sets)
        for output, frames in zip(together, tests, strict=True):
            alone = run_engine(engine, plan, list(zip(frames, refs, strict=False)))
            assert output.features.tobytes() == alone.tobytes()
    assert set(efforts) == set(Effort) and is_left_out(together[2].features)[..., 0].all()


@pytest.mark.parametrize("change", [{"jod_exp": 1.1}, {"beta_t": 0.9}])
def test_a_calibration_for_which_nothing_can_be_proved_allows_nothing(change):
    assert allowance(replace(DEFAULT, **{name: np.array(value) for name, value in change.items()}), False) is None
