"""Seeded random Plans with frames to match: awkward sizes, every layout and curve, extreme pixels."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from cvvdp_client.engines.base import FrameSet, drive, joined, score_pairs
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.coding import Coding
from cvvdp_core.colour import COLOUR_SPACES
from cvvdp_core.fast import LEAST_SIDE, Effort
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from cvvdp_core.resize import MODES
from reference.cases import pictures
from support import run_torch

_SIDES = (4, 5, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17, 27, 31, 32, 33, 47, 48, 65, 70, 97, 130)
_SPACES = ("sRGB", "ProPhoto RGB", "BT.2020-PQ", "BT.2020-HLG", "BT.709-linear")
EXPONENTS = [
    {"mask_p": 0.1, "mask_q": [0.1, 0.5, 1.5, 4.5]},
    {"mask_p": 2.0, "mask_q": [1.0, 2.0, 3.0, 4.0]},
    {"mask_p": 4.5, "d_max": -2.0},
    {"sensitivity_correction": -40.0, "d_max": 6.0},
]


def _pick(random, options):
    return options[random.integers(len(options))]


def _coding(random, height, width):
    if random.random() < 0.3:
        return Coding(height, width, _pick(random, (8, 16, None)))
    step = _pick(random, ((1, 1), (2, 2), (2, 2), (1, 2), (2, 1), (1, 4), (4, 1), (4, 4)))
    phase = tuple(int(random.integers(2)) * (-size % each) for size, each in zip((height, width), step, strict=True))
    matrix = _pick(random, ("bt709", "bt601", "bt2020"))
    return Coding(height, width, _pick(random, (8, 10, 12, 16)), matrix, bool(random.integers(2)), step, phase)


def _frame(random, coding, kind, scale):
    planes = []
    for shape in ((coding.height, coding.width), coding.chroma_shape, coding.chroma_shape):
        smooth = 0.5 + 0.4 * np.sin(np.add.outer(np.arange(shape[0]) / 5, np.arange(shape[1]) / 7) + random.random())
        values = {
            "noise": random.random(shape),
            "smooth": smooth + 0.05 * random.random(shape),
            "extreme": random.integers(2, size=shape).astype(float),
            "sparks": (random.random(shape) < 0.05).astype(float),
        }[kind]
        if coding.bits is None:
            planes.append(((values * 1.2 - 0.1) * scale).astype(np.float32))
        else:
            planes.append((values * (2**coding.bits - 1)).astype(np.uint8 if coding.bits == 8 else np.uint16))
    return tuple(planes)


def scenario(seed, size=None, parameters=None, fast=False, **viewing):
    """A Plan, and its pairs with the warm-up in front. `parameters` change the calibration."""
    random = np.random.default_rng(seed)
    height, width = size or (_pick(random, _SIDES), _pick(random, _SIDES))
    display = replace(
        _pick(random, list(PRESETS.values())),
        space=COLOUR_SPACES[_SPACES[seed % len(_SPACES)]],
        exposure=_pick(random, (1, 1, 0.5, 3)),
        fixed_ppd=_pick(random, (None, None, 3.0, 300.0)),
    )
    calibration = (
        DEFAULT
        if seed % 4
        else replace(DEFAULT, mask_p=np.array(1.7), mask_q=DEFAULT.mask_q * 0.8, beta_tch=np.array(3.0))
    )
    display = replace(display, **viewing)
    calibration = replace(calibration, **{name: np.array(value) for name, value in (parameters or {}).items()})
    test_size = (_pick(random, _SIDES), _pick(random, _SIDES)) if seed % 3 == 0 else (height, width)
    codings = _coding(random, *test_size), _coding(random, height, width)
    fps = _pick(random, (None, 7, 12, 24, 30, 59.94))
    plan = make_plan(*codings, display, fps, calibration, resize=_pick(random, MODES), fast=fast)
    kind, scale = (
        _pick(random, ("noise", "smooth", "smooth", "extreme", "sparks")),
        2e4 if display.transfer == "linear" else 1,
    )
    count = plan.history + (3 if plan.history else 1)
    return plan, [tuple(_frame(random, coding, kind, scale) for coding in codings) for _ in range(count)]


def fast_scenario(seed, size=None, parameters=None):
    """One that is large enough for the fast mode."""
    sides = [side for side in _SIDES if side >= LEAST_SIDE]
    return scenario(seed, size or np.random.default_rng(seed).choice(sides, 2).tolist(), parameters, fast=True)


def assert_bounds(features, plan, pairs):
    """What `Effort` promises of the features at the Plan's effort."""
    true, lower, upper = run_torch(plan, pairs)[0], features[..., 0], features[..., -1]
    assert_close(features[..., 1:-1], true[..., 1:])
    margin = 2e-4 * true[..., 0] + 2e-5 * true.max() + 1e-7  # as in `assert_close`
    assert (lower <= true[..., 0] + margin).all()
    if plan.effort == Effort.ALL_CHANNELS:
        assert_close(features[..., :-1], true)
    else:
        assert (upper >= true[..., 0] - margin).all()
    if plan.effort != Effort.NO_CHANNELS:
        achromatic_maskers = plan.masking._replace(cross=plan.masking.cross * np.float32([[1], [0], [0], [1]]))
        assert_close(upper[::3], run_torch(replace(plan, masking=achromatic_maskers), pairs)[0][::3, :, 0], 1e-3)


def assert_same_alone_and_together(engine, plan, pairs, count):
    pairs = pairs + pairs[::-1] * bool(plan.history)
    plans = [plan] * (count - 1) + [replace(plan, test=plan.ref)]  # the last is decoded in another way
    tests = [[tuple(np.roll(plane, at, 1) for plane in pair[at == count - 1]) for pair in pairs] for at in range(count)]
    tests[0] = tests[0][: plan.history + 2]  # and the first leaves early
    sets = [
        FrameSet(ref, {test: frames[at] for test, frames in enumerate(tests) if at < len(frames)})
        for at, (_, ref) in enumerate(pairs)
    ]
    heat = not plan.fast
    with closing(engine.open(plans, 0, heat, print)) as stream:
        stream.warm_up(sets[: plan.history])
        together = [outputs for _, outputs in drive(stream, sets[plan.history :])]
    for test, (own, frames) in enumerate(zip(plans, tests, strict=True)):
        alone = score_pairs(engine, own, [(a, ref) for a, (_, ref) in zip(frames, pairs, strict=False)], heat)
        for actual, expected in zip(joined([each[test] for each in together if test in each]), alone, strict=True):
            assert actual is expected is None or (actual.tobytes() == expected.tobytes() and expected.any())


def assert_close(actual, expected, tolerance=2e-4):
    """Relative to each value; or for small ones, to the largest."""
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * 0.1 * np.abs(expected).max() + 1e-7)


def clip(frames=23, height=30, width=41):
    coding = Coding(height, width, 8)
    plan = make_plan(coding, coding, PRESETS["standard_fhd"], 30)
    sides = [[tuple(np.moveaxis(frame, 2, 0).copy()) for frame in side] for side in pictures(frames, height, width)]
    return plan, list(zip(*sides, strict=True))
