"""The fused kernels against the torch core, for each instruction set; and the binding's checks."""

import weakref
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from cvvdp_client import _native
from cvvdp_client.engines.base import FrameSet, drive, joined
from cvvdp_client.engines.fused import kernel_inputs
from cvvdp_client.engines.native import NativeEngine
from cvvdp_core.coding import Coding
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from scenarios import EXPONENTS, assert_close, assert_same_alone_and_together, scenario
from support import run_engine, run_torch

SETS = _native.instruction_sets()


def assert_matches_torch(plan, pairs):
    features, heat = run_torch(plan, pairs)
    for name in SETS:
        for tile in (None, (16, 32)):
            with closing(NativeEngine(2, name, tile)) as engine:
                actual = run_engine(engine, plan, pairs, heat=True)
            assert_close(actual[0], features)
            assert_close(actual[1], heat, 1e-3)


@pytest.mark.parametrize("seed", range(100, 220))
def test_matches_torch(seed):
    assert_matches_torch(*scenario(seed))


@pytest.mark.parametrize("exponents", EXPONENTS)
@pytest.mark.parametrize("seed", [1, 7])
def test_exponents_to_their_limits(seed, exponents):
    assert_matches_torch(*scenario(seed, (33, 70), exponents))


@pytest.mark.parametrize("ppd", [0.5, 37.8, 75.4, 130, 2000])
@pytest.mark.parametrize("seed", [5, 7, 14])
def test_steep_sensitivity(seed, ppd):
    assert_matches_torch(*scenario(seed, (33, 70), fixed_ppd=ppd))


@pytest.mark.parametrize("exposure", [1e-3, 1.01, 40, 319, 320, 1e5])
def test_srgb_clips_on_either_side_of_its_knee(exposure):
    coding = Coding(32, 48, None)
    plan = make_plan(coding, coding, replace(PRESETS["standard_fhd"], exposure=exposure), None)
    test, ref = 1.2 * np.random.default_rng(0).random((2, 3, 32, 48), np.float32) ** 6 - 0.001
    assert_matches_torch(plan, [(tuple(test), tuple(ref))])


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("exponents", EXPONENTS)
def test_equal_sides_differ_by_exactly_nothing(name, exponents):
    for seed in (1, 2, 4, 5, 8):
        plan, pairs = scenario(seed, (33, 70), exponents)
        with closing(NativeEngine(2, name)) as engine:
            features, _ = run_engine(engine, replace(plan, test=plan.ref), [(ref, ref) for _, ref in pairs], heat=True)
        assert np.abs(features).max() < 1e-17  # what is left of ε^½ − ε^½ in double precision


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("seed", "size"), [(1, (300, 141)), (6, (203, 1990)), (8, (70, 960)), (9, (270, 1950))])
def test_bit_identical_for_any_thread_count(name, seed, size):
    plan, pairs = scenario(seed, size)
    results = []
    for threads in (1, 1, 2, 3, 16):
        with closing(NativeEngine(threads, name)) as engine:
            results.append([array.tobytes() for array in run_engine(engine, plan, pairs, heat=True)])
    assert all(result == results[0] for result in results)
    assert_close(np.frombuffer(results[0][0], np.float32), run_torch(plan, pairs)[0].ravel())


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("seed", "size", "count"), [(1, (150, 141), 8), (6, (61, 1990), 2), *((seed, (37, 70), 3) for seed in range(2, 12))]
)
def test_a_test_gives_the_same_bits_alone_and_among_others(name, seed, size, count):
    plan, pairs = scenario(seed, size)
    with closing(NativeEngine(3, name)) as engine:
        assert_same_alone_and_together(engine, plan, pairs, count)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("fps", [5, 24, 30, 60])
def test_a_frame_has_the_same_bits_wherever_the_stream_starts(name, fps):
    coding = Coding(40, 70, bits=8)
    plan = make_plan(coding, coding, PRESETS["standard_fhd"], fps)
    codes = np.random.default_rng(0).integers(0, 256, (plan.history + 6, 2, 3, 40, 70), np.uint8)
    pairs = [(tuple(test), tuple(ref)) for test, ref in codes]
    with closing(NativeEngine(2, name)) as engine:
        whole = run_engine(engine, plan, pairs, heat=True)
        for first in range(1, 5):
            with closing(engine.open([plan], first, True, print)) as stream:
                sets = list(map(FrameSet.of, pairs[first:]))
                with pytest.raises(ValueError, match="a warm-up must come first, and have"):
                    stream.warm_up(sets[:1])
                stream.warm_up(sets[: plan.history])
                part = joined([outputs[0] for _, outputs in drive(stream, sets[plan.history :])])
            np.testing.assert_array_equal(part.features, whole.features[:, first:])
            np.testing.assert_array_equal(part.heat, whole.heat[first:])


def spoilt(array):
    yield array.astype(np.int32)
    yield array.astype(np.float32 if array.dtype == np.float64 else np.float64)
    yield array[..., :-1].copy()
    yield array[None]
    yield np.repeat(array, 2, -1)[..., ::2]
    if array.itemsize > 1:
        yield np.ndarray(array.shape, array.dtype, bytearray(array.nbytes + 1), 1)


def test_one_earlier_frame_is_held_when_the_next_is_taken():
    coding, taken, held = Coding(32, 32, bits=8), [], []
    plan = make_plan(coding, coding, PRESETS["standard_fhd"], 30)

    def pairs():
        for _ in range(plan.history + 12):
            held.append(sum(plane() is not None for plane in taken[plan.history :]))
            frame = (np.zeros((32, 32), np.uint8),) * 3
            taken.append(weakref.ref(frame[0]))
            yield frame, frame

    sets = map(FrameSet.of, pairs())
    with closing(NativeEngine(2)) as engine, closing(engine.open([plan], 0, False, print)) as stream:
        stream.warm_up(list(islice(sets, plan.history)))
        assert sum(map(bool, drive(stream, sets))) == 12
    assert max(held) == 1


def new_clip(plans, name=SETS[0], tile=(64, _native.TILE_WIDTH)):
    """No thread is lent to it, so whoever waits does the work."""
    return _native.Clip(_native.Workers(1), plans, name, *tile)


def test_binding_checks_every_array():
    plan, pairs = scenario(1, (40, 40))
    clip, (test, ref) = new_clip([kernel_inputs(plan)]), pairs[0]
    energy, heat = np.empty((1, plan.bands + 1, 4)), np.empty((40, 40), np.float32)
    sides = [-(-40 >> band) for band in range(plan.bands + 1)]
    traces = [np.empty((side, _native.TRACED, side), np.float32) for side in sides]
    calls = [
        (lambda *a: clip.remember(0, [(0, a[:3]), (1, a[3:])], 1), [*ref, *test]),
        (
            lambda *a: clip.score(0, [(0, a[:3]), (1, a[3:6])], a[6], a[7:8], a[8:]),
            [*ref, *test, energy, heat, *traces],
        ),
    ]
    assert plan.history
    for call, good in calls:
        call(*good).wait()
        for index, array in enumerate(good):
            for bad in spoilt(array):
                with pytest.raises((ValueError, TypeError)):
                    call(*good[:index], bad, *good[index + 1 :])
    frames, read_only = [(0, ref), (1, test)], np.broadcast_to(heat, heat.shape)
    for call in (
        lambda: clip.score(-1, frames, energy, [], []),
        lambda: clip.score(0, frames[:1], energy[:0], [], []),
        lambda: clip.score(0, frames[::-1], energy, [], []),
        lambda: clip.score(0, [*frames, (1, test)], energy.repeat(2, 0), [], []),
        lambda: clip.score(0, frames, energy, [heat, heat], []),
        lambda: clip.score(0, frames, energy, [read_only], []),
        lambda: clip.score(0, frames, energy, [], traces[:-1]),
        lambda: clip.remember(0, frames, plan.history + 1),
        lambda: clip.remember(0, [(0, ref), (2, test)], 1),
    ):
        with pytest.raises((ValueError, TypeError)):
            call()


def test_tasks_keep_their_arrays_and_end_before_they_are_freed():
    plan, pairs = scenario(1, (90, 140))
    pairs = pairs[: plan.history + 1]
    with closing(NativeEngine(1)) as engine:
        _, expected = run_engine(engine, plan, pairs, heat=True)
    clip, heat = new_clip([kernel_inputs(plan)]), np.zeros((90, 140), np.float32)
    moments = [[(side, tuple(map(np.array, frame))) for side, frame in enumerate(pair[::-1])] for pair in pairs]
    pending = [clip.remember(at, frames, 1) for at, frames in enumerate(moments[:-1])]
    pending.append(clip.score(plan.history, moments[-1], np.empty((1, plan.bands + 1, 4)), [heat], []))
    del clip, moments
    assert not heat.any()
    del pending
    np.testing.assert_array_equal(heat, expected[0])


def test_binding_checks_the_plan():
    good = kernel_inputs(scenario(1, (40, 40))[0])
    changes = [
        ("transfer", np.array([7])),
        ("taps", np.ones((4, 2), np.float32)),
        ("taps", np.arange(12, dtype=np.float32).reshape(4, 3)),
        ("test_layout", np.array([40, 40, 0, 1, 0, 0, 0])),
        ("ref_layout", np.array([40, 40, 2, 2, 1, 0, 0])),
        ("ref_row_index", good["ref_row_index"] + 1),
        ("log2_sensitivity", np.zeros((9, 4, 32), np.float32)),
        ("mask_p", np.array([np.nan], np.float32)),
        ("luminance_floor", np.array([1e-3], np.float32)),
        ("blur", np.ones(5, np.float32)),
        ("curve", None),
    ]
    for name, value in changes:
        with pytest.raises(ValueError, match=name.split("_index")[0]):
            new_clip([good | {name: value}])
    with pytest.raises(ValueError, match="instruction set"):
        new_clip([good], "mmx")
    with pytest.raises(ValueError, match="tile size"):
        new_clip([good], tile=(0, 64))
    for plans in ([], [good] * (_native.MOST_TESTS + 1), [good, kernel_inputs(scenario(1, (40, 42))[0])]):
        with pytest.raises(ValueError, match="plans"):
            new_clip(plans)
