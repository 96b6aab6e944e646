"""A part of a title has the whole's features for its frames, and parts join to the whole."""

import csv
import json
import pickle
import random
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from batches import load, manifest
from cvvdp_client import InputError, join
from reference.cases import pictures, write_y4m
from support import encode, run_command, yuv

TEST, REF = pictures(45, 40, 48)
GOP = {"x264-params": "open-gop=1:keyint=10:bframes=2:scenecut=0:crf=30"}
METRICS = ["vmaf", "psnr", "ssim-y", "xpsnr", "xpsnr-y", "psnr-rgb", "pu-psnr-y"]


@pytest.fixture
def pair(cli):
    return encode(Path("t.mp4"), yuv(TEST), codec="libx264", options=GOP), write_y4m(Path("r.y4m"), REF)


def parts(scorer, pair, bounds, rate=30, **options):
    """The last one has no duration."""
    durations = [*(np.diff(bounds) / rate), None]
    spans = zip(bounds, durations, strict=True)
    return [scorer.score(*pair, start=first / rate, duration=duration, **options) for first, duration in spans]


def rounding(result):
    """The graphs sum the base band in an order that follows the size of the block. The other engines are exact."""
    return 5e-6 if "onnx" in result.engine + result.device else 0


def assert_of_whole(results, bounds, whole):
    for result, first, stop in zip(results, bounds, [*bounds[1:], whole.frames], strict=True):
        assert (result.first_frame, result.frames, result.fps) == (first, stop - first, whole.fps)
        np.testing.assert_allclose(result.features, whole.features[:, first:stop], rounding(whole))


@pytest.mark.parametrize("padding", ["replicate", "symmetric"])
def test_a_part_has_the_wholes_features_on_every_engine(scorer, pair, padding):
    bounds, options = [0, 1, 3, 8, 9, 20, 31, 44], {"temp_padding": padding, "heatmap": True}
    whole, results = scorer.score(*pair, **options), parts(scorer, pair, bounds, **options)
    assert_of_whole(results, bounds, whole)
    joined = join(random.Random(0).sample(results, len(results)))
    assert (
        joined.jod == pytest.approx(whole.jod, abs=1e-6)
        and joined.worst_moments()[0][:3] == whole.worst_moments()[0][:3]
    )
    np.testing.assert_allclose(joined.heatmap, whole.heatmap, rounding(whole))


@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ({"test_offset": 3, "ref_offset": 3}, 30),
        ({"frames": "2:2:43"}, 30),
        ({"nframes": 30}, 30),
        ({"ref_offset": 2, "align": True}, 30),
        ({"test_offset": 4, "shortest": True}, 30),
        ({"fps": 60, "crop": "36:34"}, 60),
        ({"fps": 12.5, "temp_resample": 20}, 20),
    ],
    ids=str,
)
def test_parts_under_other_options(native, pair, options, rate):
    bounds, whole = [0, 2, 13, 18], native.score(*pair, **options)
    assert_of_whole(results := parts(native, pair, bounds, rate, **options), bounds, whole)
    assert join(results).to_dict() == whole.to_dict() and whole.shift == 2 * ("align" in options)


def test_sources_of_every_kind(native, pair, tmp_path):
    whole = native.score(TEST, REF, fps=30).features[:, 15:30]
    for index, frame in enumerate(TEST, 100):
        encode(f"f{index}.png", [[frame]], "rgb24", "png")
    for test in (TEST, iter(TEST), "f%d.png"):
        np.testing.assert_array_equal(native.score(test, REF, fps=30, start=0.5, duration="0:00.5").features, whole)
    piped = run_command("score", pair[0], "-", "--start", "1", "--json", input=pair[1].read_bytes())
    assert json.loads(piped.stdout)["jod"] == native.score(*pair, start=1).jod


def test_the_other_metrics_join_too(native, pair):
    for options in ({}, {"fps": 60}):  # XPSNR looks two frames back at high rates
        whole, rate = native.score(*pair, metrics=METRICS, **options), options.get("fps", 30)
        results = parts(native, pair, [0, 1, 2, 17, 44], rate, metrics=METRICS, **options)
        assert join(pickle.loads(pickle.dumps(results))).metrics == pytest.approx(whole.metrics, abs=1e-9)


def test_joined_results_join_again(native, pair):
    first, second, third = parts(native, pair, [0, 10, 30])
    tail = join([second, third])
    assert (tail.first_frame, tail.frames) == (10, 35) and tail.jod == native.score(*pair, start=1 / 3).jod
    assert join([tail, first]).jod == native.score(*pair).jod


def test_what_join_refuses(native, pair):
    def later(test=pair[0], start=0.5, **options):
        return native.score(test, pair[1], start=start, **options)

    first, array = native.score(*pair, duration=0.5), native.score(TEST, REF, fps=30, duration=0.5)
    for results, cause in (
        ([first, later(start=0.6)], "gap: frames 15 to 17"),
        ([first, later(start=0.4)], "overlap: frames 12 to 14"),
        ([first, first], "overlap"),
        ([first, later(pair[1])], "differ in their test"),
        ([first, later(display="standard_fhd")], "differ in their display"),
        ([first, later(range="full")], "differ in their inputs"),
        ([first, later(temp_padding="symmetric")], "differ in their padding"),
        ([first, later(test_offset=1, ref_offset=1)], "selection of frames"),
        ([first, later(metrics="psnr")], "psnr was measured for only some"),
        ([first, later(heatmap=True)], "heatmap"),
        ([array, native.score(TEST[::-1], REF, fps=30, start=0.5)], "pictures differ at frame 15"),
        ([], "one or more results"),
        (first, "one or more results"),
    ):
        with pytest.raises(InputError, match=cause):
            join(results)


def test_a_range_beyond_the_end(native, pair):
    for start in (1.5, 1.6, 1000):
        with pytest.raises(InputError, match=rf"`start` is at frame {round(start * 30)}, which is beyond the end"):
            native.score(*pair, start=start)
    assert not native.score(*pair, start=1, duration=0.5).warnings
    (warning,) = native.score(*pair, start=1, duration=1).warnings
    assert "15 frames are scored, and not 30" in warning


def test_a_part_is_refused_where_the_whole_would_pair_it_wrongly(native, pair):
    """The test has lost a frame long before the part. And a reference that goes on must not go unnoticed."""
    times = [round(1000 * index / 30) for index in range(46) if index != 12]
    lost = encode("lost.mkv", yuv(TEST), times=times)
    with pytest.raises(InputError, match=r"lost\.mkv has a variable frame rate or a gap"):
        native.score(lost, pair[1], start=1.1, duration=0.1)
    assert native.score(lost, pair[1], start=0.5, test_offset=14, ref_offset=14).frames == 16
    with pytest.raises(InputError, match="ends after 30 frames"):
        native.score(write_y4m(Path("short.y4m"), TEST[:30]), pair[1], start=0.5, duration=0.5)


def test_tests_share_the_reference_in_a_part(native, pair):
    tests = [pair[0], pair[1], write_y4m(Path("plain.y4m"), TEST)]
    for test, result in zip(tests, native.score_each(tests, pair[1], start=0.7, duration=0.4), strict=True):
        np.testing.assert_array_equal(result.features, native.score(test, pair[1]).features[:, 21:33])


def test_every_output_counts_from_the_start_of_the_title(cli, native):
    test = REF.copy()
    test[33] = TEST[33]
    files, rate = (write_y4m(Path("t.y4m"), test), write_y4m(Path("r.y4m"), REF)), 30
    asked = ("--per-frame", "f.csv", "--worst-frames", "worst", "--html", "page.html", "--dm-preview", "-g")
    status, out, _ = cli("score", *files, "--start", "00:01", "--duration", "0.4", *asked)
    assert status == 0 and "12 frames at 30 fps, from frame 30 at 0:01.00" in out and "frame is 33, at 0:01.10" in out
    with Path("f.csv").open() as file:
        rows = [(int(row["frame"]), float(row["time"]), float(row["jod"])) for row in csv.DictReader(file)]
    jods = native.score(*files).frame_jods()
    assert rows == [pytest.approx((frame, frame / rate, jods[frame]), abs=1e-7) for frame in range(30, 42)]
    assert Path("worst/t_frame00033_test.png").exists()
    assert sorted(int(path.stem[-5:]) for path in Path().glob("t_light_ref_*.exr")) == list(range(30, 42))
    page = Path("page.html").read_text()
    assert "<b>Frame 33</b>, at 0:01.10" in page and re.search(r'data-frames="\[30, 31', page)
    summary = json.loads(cli("score", *files, "--start", 1, "--json")[1])
    assert (summary["first_frame"], summary["worst_second"]["frame"], summary["worst_second"]["time"]) == (30, 30, 1)


def test_a_manifest_gives_each_row_its_part(cli, native, pair):
    rows = ["t.mp4,r.y4m,,0.5", "t.mp4,r.y4m,0:00.5,0.5", "t.mp4,r.y4m,1,", "t.mp4,r.y4m,,"]
    manifest(*rows, header="test,ref,start,duration")
    expected = [*parts(native, pair, [0, 15, 30]), native.score(*pair)]
    for reused in ("", "reused 4 of 4"):
        status, _, err = cli("batch", "m.csv", "--out", "out.json", "--cache", "cache")
        assert status == 0 and reused in err
        assert [each["jod"] for each in load()["pairs"]] == [result.jod for result in expected]
    assert [each["name"] for each in load()["pairs"]] == ["t.mp4@0+0.5", "t.mp4@0.5+0.5", "t.mp4@1", "t.mp4"]
    assert [bool(each["bitrate"]) for each in load()["pairs"]] == [False, False, False, True]
    assert load()["pairs"][2]["timeline"][0][0] == 1
    manifest("t.mp4,r.y4m,0.5,t.mp4@1", header="test,ref,start,name")
    status, _, err = cli("batch", "m.csv", "--baseline", "out.json")
    assert status == 2 and "start" in err
    manifest("t.mp4,r.y4m,1:75", header="test,ref,start")
    assert "line 2: start must be seconds or [HH:]MM:SS.mmm" in cli("batch", "m.csv")[2]


def test_parts_that_meet_in_time_meet_in_frames(native, tmp_path):
    pair = [encode(tmp_path / f"{i}.mkv", yuv(side), rate=Fraction(24000, 1001)) for i, side in enumerate((TEST, REF))]
    results = [native.score(*pair, start=f"{0.23 * index:.2f}", duration=0.23) for index in range(9)]
    assert join(results).jod == native.score(*pair).jod
