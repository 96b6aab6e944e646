"""Each example at a small size, against the paper's finding; and as a script."""

import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import adaptive_chroma
import chroma_subsampling
import contrast_matching
import find_crf
import observer_metamerism
import primary_tolerances
import train_denoiser
from common import load
from cvvdp_client import score
from cvvdp_client.scene import scene
from support import ROOT, encode, yuv

PICTURE = load(None, 128)


def script(name, *words, folder):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{name}.py", *words],
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_ycbcr_bears_subsampling_best_and_rgb_worst():
    jods = {name: np.array(values) for name, values in chroma_subsampling.run(PICTURE)[0].items()}
    assert (jods["YCbCr"] > jods["Yxy"]).all() and (jods["Yxy"] > jods["RGB"]).all()
    assert all((np.diff(values[1:]) < 0).all() for values in jods.values())
    assert jods["Yxy"][-1] < jods["RGB"][0]  # heavy chroma subsampling is worse than light blur, which SSIM misses


def test_adaptive_subsampling_saves_bytes_unseen():
    found = adaptive_chroma.run(load(None, 256))[0]
    assert found["JOD"] > 9.9 and found["share of the PNG size saved"] > 0.03


def test_tolerances_depend_on_the_primary_and_the_direction():
    for jods in primary_tolerances.run(PICTURE)[0].values():
        assert (jods[:, 4] == 10).all() and (np.diff(jods[:, :5]) > 0).all() and (np.diff(jods[:, 4:]) < 0).all()
        loss = 10 - jods[:, [0, -1]]
        assert loss.max(0)[0] > 1.3 * loss.min(0)[0] and np.abs(np.log(loss[:, 0] / loss[:, 1])).max() > 0.1


def test_narrow_primaries_part_observers_more_than_wide_ones():
    jods = observer_metamerism.run(PICTURE)[0]
    assert (jods[0] < jods[-1]).all()


def test_matched_contrasts_score_alike():
    jods = contrast_matching.run()[0]
    by_the_reference = [  # cvvdp 0.5.7, given the same gratings
        [9.856514, 9.845659, 9.835278],
        [9.441083, 9.387129, 9.350754],
        [7.608910, 7.482742, 7.397963],
        [5.325654, 5.396745, 5.329186],
        [3.628305, 3.563243, 3.513820],
    ]
    np.testing.assert_allclose(jods, by_the_reference, rtol=0, atol=2e-5)
    assert np.ptp(jods, axis=1).max() < 0.25  # the paper's level lines, over a range of 6 JOD


def test_a_denoiser_wins_by_the_loss_that_it_was_fitted_with():
    found = train_denoiser.run(load(None, 128), steps=100)[0]
    assert found["L1"][0] > found["metric"][0] and found["L1"][0] > found["noisy"][0]  # in PSNR
    assert found["metric + 10 L1"][1] > found["noisy"][1]  # in JOD


@pytest.mark.parametrize(
    "name",
    [
        "chroma_subsampling",
        "adaptive_chroma",
        "primary_tolerances",
        "observer_metamerism",
        "contrast_matching",
        "train_denoiser",
    ],
)
def test_scripts_draw_their_figures(name, tmp_path):
    Image.fromarray((PICTURE * 255).astype(np.uint8)).save(tmp_path / "mine.jpg")
    script(name, *["mine.jpg"] * (name != "contrast_matching"), "--size", "24", folder=tmp_path)
    assert np.ptp(Image.open(tmp_path / f"{name}.png")) > 0


def test_a_worse_x264_setting_turns_the_gate_red(tmp_path):
    assert "baseline 0, unchanged 0, worse 1" in script("x264_gate", "gate", folder=tmp_path)
    assert json.loads((tmp_path / "gate" / "results.json").read_text())["gate"]["ladders"][0]["bd_rate"] > 20


@pytest.fixture
def footage(tmp_path):
    video = np.stack([scene(128, 192, index / 30) * 200 + 16 for index in range(10)]).astype(np.uint8)
    return encode(tmp_path / "clip.mp4", yuv(video), codec="libx264")


def test_two_encoders_end_in_a_page(footage, tmp_path):
    assert "bits than x264 for the same JOD" in script("compare_encoders", footage, "--out", "out", folder=tmp_path)
    page = (tmp_path / "out" / "comparison.html").read_text()
    assert page.count('class="mark') == 16 and "192×128" in page and "96×64" in page


def test_the_crf_that_is_found_is_the_last_to_reach_the_target(footage, tmp_path):
    *tried, answer = script("find_crf", footage, "--jod", "9", folder=tmp_path).splitlines()
    crf = int(answer.removeprefix("Use CRF ").rstrip("."))
    jods = [score(find_crf.through_x264(footage, n), footage, display="standard_fhd").jod for n in (crf, crf + 1)]
    assert jods[0] >= 9 > jods[1] and len(tried) <= 5
    assert find_crf.search(lambda crf: 5, 9) is None and find_crf.search(lambda crf: 10, 9) == 51
