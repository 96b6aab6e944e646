"""--sample scores windows in context, and its interval holds the title's score."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from batches import manifest
from cvvdp_client import InputError, join, score_batch
from cvvdp_client.scoring import estimate
from cvvdp_client.sources import decoder
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from reference.cases import pictures, write_y4m
from titles import write_pair

TEST, REF = pictures(1200, 16, 16)


@pytest.fixture
def pair(cli):
    return write_pair(TEST, REF)


def frames_of(windows):
    return np.concatenate([np.arange(start, stop) for start, stop, _ in windows])


def film(seed):
    """The errors of ten minutes: shots whose levels spread widely, with a ripple that follows the keyframes."""
    random = np.random.default_rng(seed)
    levels = np.repeat(random.lognormal(1.5, 0.5, 400), random.integers(24, 240, 400))[:14400]
    return levels * (0.7 + 0.6 * (np.arange(14400) % 48) / 48) * random.lognormal(0, 0.1, 14400)


@pytest.mark.parametrize(("count", "widest"), [(30, 0.6), (60, 0.35), (240, 0.12)])
def test_the_interval_holds_95_times_in_100_and_the_estimate_is_not_biased(count, widest):
    found = []
    for title in range(10):
        errors = film(title)
        powers, true = (
            pooling.spow(errors, DEFAULT.beta_t),
            10 - pooling.jod_loss(pooling.pool_frames(errors, DEFAULT), DEFAULT),
        )
        for seed in range(100):
            windows = estimate.windows(0, len(errors), count, 100 * title + seed)
            found.append(estimate.jods(powers[frames_of(windows)].reshape(-1, 2).mean(1), windows, DEFAULT) - true)
    jod, low, high = np.transpose(found)
    assert np.mean((low <= 0) & (high >= 0)) >= 0.95 and np.mean(high - low) < widest
    assert abs(jod.mean()) < jod.std() / 4


@pytest.mark.parametrize(("start", "stop", "count"), [(0, 1000, 30), (7, 108, 31), (0, 61, 30), (3, 20, 30)])
def test_each_stretch_has_a_window_and_each_frame_its_share(start, stop, count):
    shares = np.zeros(stop)
    for seed in range(4000):
        windows = estimate.windows(start, stop, count, seed)
        for index, (first, last, weight) in enumerate(windows):
            assert abs(first - start - (index + 0.5) * (stop - start) / len(windows)) < (stop - start) / count / 2 + 4
            shares[first:last] += weight / (last - first) / 4000
    np.testing.assert_allclose(shares[start:] * (stop - start), 1, 0.25)


def test_the_windows_are_the_wholes_on_every_engine(scorer, pair):
    whole, sampled = scorer.score(*pair, duration=20), scorer.score(*pair, duration=20, sample=30)
    expected = whole.features[:, frames_of(estimate.windows(0, 600, 30))]
    assert np.array_equal(sampled.features, expected) or "onnx" in whole.engine + whole.device
    assert sampled.jod == pytest.approx(pooling.jod(expected.astype(float), DEFAULT), abs=1e-6)
    assert sampled.estimate.low < whole.jod < sampled.estimate.high and sampled.estimate.windows == 30


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "y4m"])
@pytest.mark.parametrize("options", [{"start": 3}, {"test_offset": 5, "ref_offset": 5, "temp_padding": "symmetric"}])
def test_in_any_container_with_other_metrics_and_tests(native, cli, suffix, options):
    sides = {"t": TEST, "r": REF}
    pair = (
        [write_y4m(Path(f"{k}.y4m"), v) for k, v in sides.items()] if suffix == "y4m" else write_pair(TEST, REF, suffix)
    )
    whole = native.score(*pair, metrics="xpsnr-y", **options)
    sampled, same = native.score_each([pair[0], pair[1]], pair[1], sample=40, metrics="xpsnr-y", **options)
    places = frames_of(estimate.windows(0, whole.frames, 40))
    assert np.array_equal(sampled.features, whole.features[:, places]) and same.estimate == (10, 10, 40)
    assert np.array_equal(sampled._breakdown.metrics["xpsnr-y"], whole._breakdown.metrics["xpsnr-y"][places])


def test_the_frames_that_are_decoded_follow_the_windows(native, cli, monkeypatch):
    frames, decode = [], decoder.decode
    monkeypatch.setattr(decoder, "decode", lambda *given: (frames.append(1) or each for each in decode(*given)))
    native.score(*write_pair(np.tile(TEST, (4, 1, 1, 1)), np.tile(REF, (4, 1, 1, 1)), "mkv"), sample=30)
    assert len(frames) < 2 * 30 * 30


def test_a_short_clip_is_scored_whole(native):
    whole, sampled = (native.score(TEST[:45], REF[:45], fps=30, sample=count) for count in (None, 30))
    assert sampled.estimate == (whole.jod, whole.jod, 23) and sampled.jod == whole.jod


def test_every_output_says_that_it_is_an_estimate(pair, cli):
    words = ("score", *pair, "--sample", 30)
    status, out, err = cli(*words, "--html", "p.html", "--per-frame", "f.csv", "--cache", "cache", "-m", "psnr")
    assert status == 0 and re.search(r"\[JOD\] \(estimate\)\nPSNR=\S+ \[dB\] \(estimate\)\n95% interval", out)
    assert "estimated from 30 windows" in out and "never kept" in err and not list(Path("cache").iterdir())
    assert re.search("<title>An estimate.*<h1>An estimate", Path("p.html").read_text(), re.S)
    with Path("f.csv").open() as file:
        rows = [(int(row["frame"]), int(row["estimate_window"])) for row in csv.DictReader(file)]
    assert rows == [(frame, index // 2) for index, frame in enumerate(frames_of(estimate.windows(0, 1200, 30)))]
    _, out, err = cli(*words, "-q")
    result = json.loads(cli(*words, "--json")[1])
    assert "estimate from 60 of 1200 frames" in err and float(out) == round(result["jod"], 4)
    assert list(result["estimate"]) == ["low", "high", "windows"] and result["worst_second"] is None
    live = cli(*words, "--per-frame", "-")[1]
    assert cli(*words, "--per-frame", "f.csv")[0] == 0 and live == Path("f.csv").read_text()


def test_an_estimate_is_never_taken_for_a_score(pair, cli, native):
    manifest("test.mp4,ref.mp4")
    Path("e.json").write_text(cli("score", *pair, "--sample", 30, "--json")[1])
    for words in (
        ["batch", "m.csv", "--sample", 30, "--min-jod", 1],
        ["compare", "e.json", "e.json"],
        ["score", *pair, "--sample", 30, "--result", "r.csv"],
    ):
        status, out, err = cli(*words)
        assert (status, out) == (2, "") and "an estimate" in err
    for call in (lambda: score_batch([pair], sample=30), lambda: join([native.score(*pair, sample=30)])):
        with pytest.raises(InputError, match="an estimate"):
            call()


def test_what_cannot_be_sampled(pair, cli, native):
    for flag in (["--shots"], ["--heatmap", "raw"], ["-x"], ["-g"], ["--temp-resample"]):
        assert "cannot go with --sample" in cli("score", *pair, "--sample", 30, *flag)[2]
    short = write_pair(TEST[:900], REF, "mkv")
    for sides, options, complaint in (
        (pair, {"sample": 29}, "from 30"),
        (pair, {"start": 50}, "only 1200 frames"),
        ((TEST[0], REF[0]), {}, "an image"),
        ((iter(TEST), iter(REF)), {"fps": 30}, "has to seek"),
        (short, {}, "gives 900 frames and"),
    ):
        with pytest.raises(InputError, match=complaint):
            native.score(*sides, **{"sample": 30} | options)
    assert "of 900 frames" in native.score(*short, sample=30, shortest=True).warnings[-1]
