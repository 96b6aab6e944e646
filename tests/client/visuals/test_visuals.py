"""Heat maps, distograms, features and pages."""

import json
import os

import av
import numpy as np
import pytest
from PIL import Image

from cvvdp_client.cli import naming
from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_client.visuals import distogram
from cvvdp_core import pooling
from cvvdp_core.artefacts import to_srgb
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.presets import PRESETS
from reference.cases import CASES, pictures, sources, write_y4m
from support import PINS, decode

GREY = np.full((30, 96, 128, 3), 0.5, np.float32)


def patched():
    """Noise at rows 16 to 32 and columns 16 to 32, in frames 10 to 14."""
    test = GREY.copy()
    test[10:15, 16:32, 16:32] += np.random.default_rng(0).uniform(-0.15, 0.15, (16, 16, 1))
    return test


def test_a_patch_lights_up_there_and_nowhere_far(scorer):
    result = scorer.score(patched(), GREY, fps=30, display="standard_fhd", heatmap=True)
    heat = result.heatmap
    frame, y, x = np.unravel_index(heat.argmax(), heat.shape)
    assert heat.shape == GREY.shape[:3] and 14 <= frame <= 18 and 16 <= y < 32 and 16 <= x < 32  # the filter lags by 4
    assert heat.max() > 0.1 and heat[:, 64:].max() < 0.02 * heat.max() and heat[:, :, 64:].max() < 0.02 * heat.max()
    assert np.abs(heat[:10]).max() < 1e-6 and np.abs(heat[23:]).max() < 1e-6
    assert 14 <= result.worst_moments(1, seconds=0)[0].frame <= 18 and result.frame_jods()[5] == 10


def test_flicker_is_transient_and_a_hue_shift_chromatic(scorer):
    flicker = GREY + 0.02 * np.sin(2 * np.pi * 6 * np.arange(30) / 30)[:, None, None, None]
    assert scorer.score(flicker, GREY, fps=30).channel_shares()["Y-transient"] > 0.9
    shares = scorer.score(GREY[:4] + np.array([0.04, -0.012, 0]), GREY[:4], fps=30).channel_shares()
    assert shares["red-green"] + shares["yellow-violet"] > 0.9 and sum(shares.values()) == pytest.approx(1)


def test_shares_are_the_scores_elasticities(native):
    result = native.score(*pictures(6, 40, 40), fps=30, pix_per_deg=10)
    features, error = result.features.astype(float), lambda f: np.log(10 - pooling.jod(f, DEFAULT)) / DEFAULT.jod_exp
    for band, share in enumerate(result.band_shares()):
        nudged = features * np.where(np.arange(features.shape[2]) == band, 1.0001, 1)
        assert (error(nudged) - error(features)) / 1e-4 == pytest.approx(share, abs=0.01)


def test_worst_moments_are_pooled_and_apart(native):
    result = native.score(patched(), GREY, fps=30, display="standard_fhd")
    first, second = result.worst_moments(2, seconds=0.2)
    assert first.jod == pytest.approx(
        pooling.jod(result.features[:, first.frame : first.frame + 6].astype(float), DEFAULT)
    )
    assert first.jod < second.jod and abs(first.frame - second.frame) >= 6 and first.time == first.frame / 30
    assert [moment.jod for moment in result.worst_moments(seconds=5)] == [pytest.approx(result.jod)]


def test_heat_map_images(cli, native, tmp_path):
    ref = (GREY[0] * 255).astype(np.uint8)
    for name, pixels in (("t.png", (patched()[10] * 255).astype(np.uint8)), ("r.png", ref)):
        Image.fromarray(pixels).save(tmp_path / name)
    raw = native.score("t.png", "r.png", display="standard_hmd", heatmap=True).heatmap[0]
    shown = {}
    for kind in ("raw", "threshold", "supra-threshold"):
        assert cli("score", "t.png", "r.png", "-d", "standard_hmd", "--heatmap", kind, "-o", kind)[0] == 0
        assert os.listdir(tmp_path / kind) == ["t_heatmap.png"]
        shown[kind] = np.asarray(Image.open(tmp_path / kind / "t_heatmap.png"))
    assert shown["raw"].dtype == np.uint16
    np.testing.assert_allclose(shown["raw"] / 65535, raw.clip(0, 1), atol=1e-5)
    assert raw[24, 24] > 0.1 and shown["threshold"][24, 24].argmax() == 0 and shown["threshold"][90, 120].argmax() == 2
    assert shown["supra-threshold"][90, 120].argmin() == 0


def test_heat_map_video_plays_in_a_browser_and_does_not_flicker(cli, tmp_path, browser):
    video = np.full((12, 45, 63, 3), 128, np.uint8)
    video[6:, :, :20, 0] = 235  # something bright enters on the left
    write_y4m(tmp_path / "a.y4m", video)
    assert cli("score", "a.y4m", "a.y4m", "--heatmap", "threshold")[0] == 0
    frames = decode(tmp_path / "a_heatmap.mp4").astype(int)
    assert frames.shape == (12, 46, 64, 3) and np.ptp(frames[:, :, 32:], axis=0).max() <= 2
    assert frames[-1, 20, 5].sum() > frames[0, 20, 5].sum() + 50
    (tmp_path / "play.html").write_text('<video src="a_heatmap.mp4" muted></video>')
    browser.get((tmp_path / "play.html").as_uri())
    script = """const v = document.querySelector('video');
        v.onended = () => arguments[0]([v.videoWidth, v.duration]);
        v.play().catch(e => arguments[0](`${e}`))"""
    assert browser.execute_async_script(script) == [64, pytest.approx(0.4, abs=0.01)]


def test_a_failed_run_leaves_the_old_output_alone(cli, tmp_path):
    test, ref = pictures(20, 16, 16)
    write_y4m(tmp_path / "t.y4m", test[:15]), write_y4m(tmp_path / "r.y4m", ref)
    (tmp_path / "t_heatmap.mp4").write_text("old")
    assert cli("score", "t.y4m", "r.y4m", "--heatmap", "raw")[0] == 2
    assert (
        sorted(os.listdir(tmp_path)) == ["r.y4m", "t.y4m", "t_heatmap.mp4"]
        and (tmp_path / "t_heatmap.mp4").read_text() == "old"
    )


def test_tests_with_one_base_name_keep_their_own_outputs(cli, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        sources(CASES["yuv420"], tmp_path / folder)
    assert (
        cli("-t", "a/test.y4m", "b/test.y4m", "-r", "a/ref.y4m", "-x", "-o", "one", "--html", "one/page.html")[0] == 0
    )
    assert sorted(os.listdir("one")) == ["a_test_fmap.json", "b_test_fmap.json", "page_a_test.html", "page_b_test.html"]
    for folder in "abab":
        assert cli("score", f"{folder}/test.y4m", "a/ref.y4m", "-x", "-o", "two")[0] == 0
    assert sorted(os.listdir("two")) == ["b_test_fmap.json", "test_fmap.json"]
    assert (
        len(
            {
                stem.name.lower()
                for stem in naming.stems(["x/a.mp4", "x/a.mkv", "x/A.mp4", "x_a.mp4", "x/a.mp4"], tmp_path)
            }
        )
        == 5
    )


def test_features_file(cli, tmp_path):
    sources(CASES["yuv420"], tmp_path)
    cli("score", "test.y4m", "ref.y4m", "-d", "standard_fhd", "--features")
    table = json.loads((tmp_path / "test_fmap.json").read_text())
    expected = np.array(PINS["yuv420"]["features"])
    assert [table.pop(key) for key in ("frames_per_second", "width", "height", "N_frames")] == [30, 50, 36, 6]
    assert table.pop("rho_band") == pytest.approx([18.921252, 6.10778, 3.05389, 1.526945, 0.1])
    assert {key: value[0][-2:] for key, value in table.items()} == {
        f"t{c}_b{b}": pytest.approx(expected[c, :, b], rel=2e-4, abs=2e-4) for c in range(4) for b in range(5)
    }


@pytest.mark.parametrize("frames", [1, 9, 108000])
def test_distogram(native, frames, tmp_path):
    from dataclasses import replace

    result = native.score(*pictures(min(frames, 9), 32, 32), fps=30)
    features = np.zeros((len(result.features), frames, 5), np.float32)
    features[1, frames // 2 + 1 if frames > 1 else 0, 2] = 5  # one bad frame, even in an hour, must show
    outcome = replace(result, frames=frames, _breakdown=Breakdown(features, result.fps, DEFAULT))
    assert outcome._breakdown.cells().max() == pytest.approx(
        0.0439569391310215 * (5 * len(features)) ** 0.9302042722702026
    )
    (tmp_path / "d.png").write_bytes(distogram.distogram_file(outcome._breakdown, outcome.frequencies, None))
    picture = np.asarray(Image.open(tmp_path / "d.png").convert("RGB")).astype(int)
    panels = picture[:, : int(0.8 * picture.shape[1])]  # without the colour bar
    assert (np.abs(panels - [240, 249, 33]).max(2) < 4).any()


def test_page_opens_in_a_browser_with_names_as_text(cli, tmp_path, browser):
    test, _ = sources(CASES["yuv420"], tmp_path)
    name = "<img src=x onerror=document.title=1>&amp;.y4m"
    test.rename(tmp_path / name)
    assert cli("score", name, "ref.y4m", "-d", "standard_fhd", "--html", "page.html")[0] == 0
    browser.get_log("browser")
    browser.get((tmp_path / "page.html").as_uri())
    text = browser.find_element("tag name", "main").text
    assert (
        name in text
        and name in browser.title
        and f"{PINS['yuv420']['jod']:.2f} JOD" in text
        and "37.84 pixels per degree" in text
    )
    assert (
        browser.execute_script("return [...document.images].map(i => i.naturalWidth > 0 && i.src.startsWith('data:'))")
        == [True] * 7  # a crop of each side and of the heat map, and the distogram's four panels
    )
    assert browser.find_elements("css selector", "svg polyline") and browser.get_log("browser") == []


def test_dumps_and_emitted_light(cli, tmp_path):
    light = np.random.default_rng(0).random((20, 24, 3))
    signal = (to_srgb(light) * 255).round().astype(np.uint8)
    Image.fromarray(signal).save(tmp_path / "t.png")
    Image.fromarray(signal // 2).save(tmp_path / "r.png")
    assert (
        cli(
            "score",
            "t.png",
            "r.png",
            "--dm-preview",
            "--dump-channels",
            "temporal",
            "lpyr",
            "difference",
            "--engine",
            "onnx",
            "--pix-per-deg",
            "8",
        )[0]
        == 0
    )
    with av.open(tmp_path / "t_light_test.exr") as file:
        emitted = next(file.decode()).to_ndarray()
    display = PRESETS["standard_4k"]
    np.testing.assert_allclose(emitted, 199.8 * light + 0.2 + display.reflected, atol=1)  # the signal has 8 bits
    channels = np.asarray(Image.open(tmp_path / "t_temp_channels.png"))
    assert np.corrcoef(channels[:20, :24, 0].ravel(), (light @ [0.2126, 0.7152, 0.0722]).ravel())[0, 1] > 0.98
    assert np.ptp(channels[:20, 28:]) == 0  # an image has no transient channel
    assert np.asarray(Image.open(tmp_path / "t_diff.png"))[:20, :24].mean() > 20 and (tmp_path / "t_lpyr.png").exists()
    sources(CASES["yuv420"], tmp_path)
    assert cli("score", "test.y4m", "test.y4m", "--dump-channels", "difference", "--temp-padding", "symmetric")[0] == 0
    assert decode(tmp_path / "test_diff.mp4")[:, :30, :40].max() < 6
