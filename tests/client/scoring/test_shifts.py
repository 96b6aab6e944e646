"""Shifts, lost frames and wrong ranges are noticed from the pictures, and --align never hides damage."""

import os

import numpy as np
import pytest

from cvvdp_client import InputError
from reference.cases import pictures
from support import encode, yuv

TEST, REF = pictures(24, 32, 48)
SEEDS = int(os.environ.get("CVVDP_ALIGN_SEEDS", "100"))


def panning(count, speed=0.7, seed=0):
    """Smooth texture that moves at an uneven pace, as float frames."""
    random, (y, x) = np.random.default_rng(seed), np.ogrid[:32, :48]
    places = np.cumsum(speed * random.uniform(0.5, 1.5, count))[:, None, None]
    waves = [np.sin(a * (x + places) + b * y + c) for a, b, c in random.uniform(0.05, 0.6, (12, 3)) * [1, -1, 10]]
    return (0.5 + 0.07 * sum(waves)).clip(0, 1)[..., None].repeat(3, 3)


def noisy(video, level=0.01, seed=1):
    return (video + np.random.default_rng(seed).normal(0, level, video.shape)).clip(0, 1)


@pytest.mark.parametrize("shift", [-3, -1, 0, 1, 4])
def test_a_shift_is_noticed_and_can_be_removed(native, shift):
    start, other = max(-shift, 0), max(shift, 0)  # the reference starts later if the test has extra frames in front
    test, ref = TEST[start : start + 20], REF[other : other + 20]
    plain, aligned = (native.score(test, ref, fps=30, align=align) for align in (False, True))
    assert bool(plain.warnings) == bool(shift) and all(f"{shift:+d} frames" in warning for warning in plain.warnings)
    common = slice(abs(shift), 20)
    assert (aligned.shift, aligned.jod) == (shift, native.score(TEST[common], REF[common], fps=30).jod)


@pytest.mark.parametrize(("length", "still"), [(32, 0), (33, 0), (64, 0), (75, 66)])
@pytest.mark.parametrize("shift", [-8, 2])
def test_a_shift_is_noticed_anywhere_in_a_long_clip(native, length, still, shift):
    frames = np.random.default_rng(0).integers(0, 256, (length + 16, 16, 16, 3), np.uint8)
    frames[: still + 8] = frames[0]
    warnings = native.score(frames[8 - shift :][:length], frames[8:][:length], fps=30).warnings
    assert len(warnings) == 1 and f"{shift:+d} frames" in warnings[0]


def test_still_or_unrelated_clips_do_not_look_shifted(native):
    noise = np.random.default_rng(0).integers(0, 256, (2, 20, 32, 48, 3), np.uint8)
    for test, ref in ((TEST[[0] * 20], REF[[0] * 20]), noise):
        assert native.score(test, ref, fps=30).warnings == ()


def test_align_still_refuses_clips_of_another_length(native):
    with pytest.raises(InputError, match="differ in length"):
        native.score(TEST[1:15], REF, fps=30, align=True)


@pytest.mark.parametrize(("fps", "shift"), [(30, 12), (30, 60), (30, -60), (24, -47), (60, 120)])
@pytest.mark.parametrize("kind", [np.asarray, iter])
def test_align_reaches_two_seconds(native, fps, shift, kind):
    video = panning(420)
    test, ref = noisy(video)[max(-shift, 0) :][:300], video[max(shift, 0) :][:300]
    result = native.score(kind(test), kind(ref), fps=fps, align=True)
    assert (result.shift, result.frames, len(result.warnings)) == (shift, 300 - abs(shift), 1)


@pytest.mark.parametrize("shift", [61, 63, -62])
def test_the_edge_of_the_search_is_never_taken_for_the_shift(native, shift):
    video = panning(300, speed=0.1)
    result = native.score(video[max(-shift, 0) :][:200], video[max(shift, 0) :][:200], fps=30, align=True)
    assert (
        result.shift == 0 and "cannot tell" in result.warnings[0] and "more than --align can find" in result.warnings[1]
    )


@pytest.mark.parametrize("length", [30, 200])
@pytest.mark.parametrize(("change", "said"), [(1, "lose a frame"), (-1, "repeat a frame"), (3, "lose 3 frames")])
def test_a_frame_that_is_lost_or_repeated_is_named(native, length, change, said):
    video, at = panning(length + 3), length * 3 // 5
    test = noisy(video)[[*range(at), *range(at + change, length + change)]]
    for options in ({}, {"start": 0.2}):
        (warning,) = native.score(test, video[:length], fps=30, **options).warnings
        assert f"seems to {said} at frame {at}," in warning
    assert native.score(test, video[:length], fps=30, align=True).shift == 0


def test_a_slip_after_a_shift_that_align_removes(native):
    video = panning(120)
    test = video[[*range(70), *range(71, 101)]]
    result = native.score(test, video[4:104], fps=30, align=True)
    assert result.shift == 4 and "lose a frame at frame 66," in result.warnings[1]


def test_align_says_what_it_found(native):
    moving, still = panning(20), panning(20, speed=0)
    assert "found no shift" in native.score(noisy(moving), moving, fps=30, align=True).warnings[0]
    assert "cannot tell" in native.score(noisy(still), still, fps=30, align=True).warnings[0]


@pytest.mark.parametrize("speed", [0, 0.01, 0.05, 1])
def test_coarse_encodes_of_still_and_slow_clips_get_no_warning(native, tmp_path, speed):
    planes = yuv((noisy(panning(90, speed), 0.02) * 219 + 16).astype(np.uint8))
    test = encode(tmp_path / "t.mkv", planes, codec="libx264", options={"crf": "42"})
    assert native.score(test, encode(tmp_path / "r.mkv", planes)).warnings == ()


def test_align_never_raises_the_score_of_a_pair_in_step(native):
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        count = int(random.integers(10, 70))
        ref = panning(count, random.choice([0, 0.05, 0.5, 2]), seed)
        if random.random() < 0.3:  # a cut
            cut = random.integers(1, count)
            ref[cut:] = panning(count, random.choice([0, 1]), seed + 1)[cut:]
        if random.random() < 0.2:  # a fade
            ref *= np.linspace(1, 0.2, count)[:, None, None, None]
        test, length = noisy(ref, random.choice([0, 0.01, 0.05])), int(random.integers(1, count // 2))
        ruined = random.choice([slice(length), slice(-length, None), slice(count // 3, count // 3 + length)])
        part, neighbour = test[ruined], test[length if ruined.start is None else ruined.start - 1]
        ruins = [0, part * 0.5, noisy(part, 0.3), part[:, ::-1], neighbour, part[::-1], panning(length, 1, seed + 2)]
        test[ruined] = np.copy(ruins[random.integers(len(ruins))])
        plain, aligned = (native.score(test, ref, fps=30, align=align) for align in (False, True))
        assert (aligned.shift, aligned.jod) == (0, plain.jod), seed
        assert not any("look shifted" in warning for warning in plain.warnings), seed


@pytest.mark.parametrize("frames", [1, 12])
def test_levels_that_are_stretched_name_the_range(native, tmp_path, frames):
    signal = panning(frames)
    limited, full = (
        yuv(np.stack([luma, *[np.full_like(luma, 128)] * 2], 3).round().astype(np.uint8))
        for luma in (16 + 219 * signal[..., 0], 255 * signal[..., 0])
    )
    right, wrong = encode(tmp_path / "right.mkv", limited), encode(tmp_path / "wrong.mkv", full)
    for pair in ((wrong, right), (right, wrong)):
        (warning,) = native.score(*pair).warnings
        assert "wrong.mkv are those of" in warning and "--range" in warning
    assert not native.score(wrong, right, range="full,limited").warnings
    for other in (signal * 1.16, (signal - 0.5) * 1.4 + 0.5, signal + 0.05):
        assert not native.score(other.clip(0, 1), signal, fps=30).warnings
