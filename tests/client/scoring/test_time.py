"""Which frames are paired."""

from fractions import Fraction

import numpy as np
import pytest

from cvvdp_client import InputError
from reference.cases import pictures
from support import encode, yuv

TEST, REF = pictures(24, 32, 48)


@pytest.fixture
def clip(tmp_path):
    def make(name, video, **options):
        return encode(tmp_path / name, yuv(video), codec="libx264", **options)

    return make


@pytest.fixture
def expected(native, clip):
    """The score of two sets of frames in plain files."""
    return lambda test, ref, **options: (
        native.score(clip("t0.mp4", test, **options), clip("r0.mp4", ref, **options)).jod
    )


def test_start_times_time_bases_and_spellings_of_a_rate(native, clip, expected):
    ntsc = Fraction(24000, 1001)
    late = clip("late.mkv", TEST, rate=ntsc, times=[7000 + round(1000 * index / ntsc) for index in range(24)])
    result = native.score(late, clip("ref.mp4", REF, rate=Fraction(23976, 1000)))
    assert (result.jod, result.fps, result.warnings) == (expected(TEST, REF, rate=ntsc), float(ntsc), ())
    with pytest.raises(InputError, match=r"23\.976.*24.*`temp_resample`"):
        native.score(late, clip("film.mp4", REF, rate=24))


@pytest.mark.parametrize("rate", [120, 240, 480, Fraction(60000, 1001), Fraction(1, 2)])
def test_rates_survive_millisecond_timestamps(native, clip, rate):
    path = clip("a.mkv", TEST, rate=rate)
    assert native.score(path, path).fps == float(rate)


def test_a_gap_is_never_paired_across_in_silence(native, clip, expected):
    shown = [*range(10), *range(11, 24)]
    gappy, ref = (
        clip("gap.mkv", TEST[shown], rate=25, times=[40 * index for index in shown]),
        clip("ref.mkv", REF, rate=25),
    )
    for pair in ((gappy, ref), (ref, gappy)):
        with pytest.raises(InputError, match=r"gap\.mkv .* frame 10 is at 0\.440 s.*`temp_resample`.*`fps`"):
            native.score(*pair, shortest=True)
    alike = native.score(gappy, clip("gap.mp4", REF[shown], rate=25, times=[40 * index for index in shown]))
    assert alike.jod == expected(TEST[shown], REF[shown], rate=25) and "same timestamps" in alike.warnings[0]
    held = native.score(gappy, ref, temp_resample=True)
    assert held.jod == expected(TEST[[*range(10), 9, *range(11, 24)]], REF, rate=25) and "variable" in held.warnings[0]
    indexed = native.score(gappy, ref, fps=25, shortest=True)
    assert indexed.jod == expected(TEST[shown], REF[:23], rate=25) and "by index" in indexed.warnings[0]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_variable_rate_is_refused(native, clip, name):
    path = clip(name, TEST, times=np.cumsum([33] * 12 + [50] * 12).tolist())
    with pytest.raises(InputError, match="variable frame rate"):
        native.score(path, path)


@pytest.mark.parametrize(
    ("rates", "cap", "common"), [((24, 30), True, 120), ((25, 30), 60, 60), ((Fraction(30000, 1001), 30), 45, 45)]
)
def test_temp_resample(native, clip, expected, rates, cap, common):
    counts = [int(rate * 2 // 3) for rate in rates]
    sides = [
        clip(f"{i}.mp4", video[:count], rate=rate)
        for i, (video, count, rate) in enumerate(zip((TEST, REF), counts, rates, strict=True))
    ]
    length = min(int(count * common / rate) for count, rate in zip(counts, rates, strict=True))
    shown = [
        video[[int((f + Fraction(1, 2)) * rate / common) for f in range(length)]]
        for video, rate in zip((TEST, REF), rates, strict=True)
    ]
    result = native.score(*sides, temp_resample=cap, shortest=True)
    assert (result.fps, result.frames, result.jod) == (common, length, expected(*shown, rate=common))


@pytest.mark.parametrize(
    ("options", "test", "ref"),
    [
        ({"nframes": 5}, slice(5), slice(5)),
        ({"nframes": 1}, slice(1), slice(1)),
        ({"frames": "2:3:14"}, slice(2, 15, 3), slice(2, 15, 3)),
        ({"frames": "20:"}, slice(20, 24), slice(20, 24)),
        ({"test_offset": 3, "shortest": True}, slice(3, 24), slice(21)),
        ({"ref_offset": 2, "frames": "1:9"}, slice(1, 10), slice(3, 12)),
    ],
)
def test_choosing_frames(native, clip, expected, options, test, ref):
    assert native.score(clip("t.mp4", TEST), clip("r.mp4", REF), **options).jod == expected(TEST[test], REF[ref])


def test_unequal_length(native, clip, expected):
    ref = clip("ref.mp4", REF)
    with pytest.raises(
        InputError, match=r"short\.mp4 gives 20 frames and .*ref\.mp4 gives 24.*`shortest`"
    ):  # from the headers
        native.score(clip("short.mp4", TEST[:20]), ref)
    with pytest.raises(InputError, match=r"short\.mkv ends after 23 frames.*`shortest`"):
        native.score(ref, clip("short.mkv", TEST[:23]))
    with pytest.raises(InputError, match="differ in length"):
        native.score(TEST[0], ref)
    with pytest.raises(InputError, match="no frame"):
        native.score(ref, ref, frames="30:")
    assert native.score(clip("short.mkv", TEST[:20]), ref, shortest=True).jod == expected(TEST[:20], REF[:20])


def test_avi_with_b_frames_has_a_constant_rate_and_its_gaps_still_show(native, clip):
    options = {"crf": "30", "bf": "3", "b_strategy": "0"}
    assert native.score(clip("a.avi", TEST, options=options), clip("a.mp4", TEST, options=options)).jod == 10
    gap = clip("gap.avi", TEST, times=[round(1000 * (index + 3 * (index > 9)) / 30) for index in range(24)])
    with pytest.raises(InputError, match="gap: frame 10"):
        native.score(gap, clip("b.avi", TEST))
