"""Fitting, on pairs that are model-labelled: their ratings come from the metric under perturbed parameters."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cvvdp_calibrate import fitting
from cvvdp_calibrate.cli import main
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import Config, calibration_json
from reference.cases import pictures, write_y4m


def label(folder, native, truth):
    """Seven scenes, as stills and as clips, under noise, a tint and flicker of several strengths."""
    (folder / "cvvdp_parameters_truth.json").write_text(calibration_json(truth))
    random, rows = np.random.default_rng(0), ["test,reference,jod,display,scene"]
    for scene in range(7):
        for frames in (1, 8):
            ref = (pictures(frames, 24, 24, seed=scene)[1] * random.uniform(0.3, 1)).astype(np.uint8)
            write_y4m(folder / f"{scene}-{frames}.y4m", ref, fps=8)
            errors = (
                random.normal(0, 1, ref.shape),
                np.array([0, 1, -1]),
                np.sin(3 * np.arange(frames) + 1)[:, None, None, None],
            )
            for index, error in enumerate(errors):
                name, display = f"{scene}-{frames}-{index}.y4m", ("standard_fhd", "standard_hmd")[(scene + index) % 2]
                write_y4m(folder / name, (ref + random.uniform(1, 14) * error).clip(0, 255).astype(np.uint8), fps=8)
                jod = native.score(
                    folder / name,
                    folder / f"{scene}-{frames}.y4m",
                    display=display,
                    config_paths=folder / "cvvdp_parameters_truth.json",
                ).jod
                rows.append(f"{name},{scene}-{frames}.y4m,{jod},{display},scene{scene}")
    (folder / "ratings.csv").write_text("\n".join(rows))


def fit(folder, capfd, rounds):
    out = folder / "cvvdp_parameters.json"
    assert main([str(folder / "ratings.csv"), "--out", str(out), "--rounds", str(rounds), "--json"]) == 0
    return json.loads(capfd.readouterr().out), Config([out], pytest.fail).calibration()


def test_pooling_parameters_are_recovered(tmp_path, native, onnx, capfd):
    truth = replace(DEFAULT, jod_a=DEFAULT.jod_a * 1.4, image_int=np.array(0.75))
    label(tmp_path, native, truth)
    report, fitted = fit(tmp_path, capfd, 0)
    assert (report["trained_on"], report["held_out"], len(report["held_out_scenes"])) == (30, 12, 2)
    assert report["after"]["rmse"] < report["before"]["rmse"] / 20 and report["after"]["srocc"] > 0.99
    assert (fitted.jod_a, fitted.image_int, fitted.mask_p) == (
        pytest.approx(truth.jod_a, rel=0.05),
        pytest.approx(0.75, rel=0.05),
        DEFAULT.mask_p,
    )
    name, ref, jod, display, _ = (tmp_path / "ratings.csv").read_text().splitlines()[4].split(",")
    result = onnx.score(
        tmp_path / name, tmp_path / ref, display=display, config_paths=tmp_path / "cvvdp_parameters.json"
    )
    assert result.jod == pytest.approx(float(jod), abs=0.03)


def test_end_to_end_steps_recover_what_pooling_cannot(tmp_path, native, capfd):
    label(tmp_path, native, replace(DEFAULT, mask_p=np.array(1.9)))
    pooled, _ = fit(tmp_path, capfd, 0)
    report, fitted = fit(tmp_path, capfd, 6)
    assert report["after"]["rmse"] < min(pooled["after"]["rmse"] / 2, report["before"]["rmse"] / 5)
    assert fitted.mask_p == pytest.approx(1.9, abs=0.05)


def test_splits_keep_scenes_whole_and_statistics_are_the_usual_ones():
    scenes = [f"s{index % 14}" for index in range(100)]
    assert len(fitting.held_out_scenes(scenes, 2 / 7, 0)) == 4
    assert fitting.held_out_scenes(scenes, 2 / 7, 0) == fitting.held_out_scenes(scenes[::-1], 2 / 7, 0)
    assert fitting.agreement([1, 2, 3, 10], [1, 2, 3, 4]) == pytest.approx(
        (3, stats.linregress([1, 2, 3, 10], [1, 2, 3, 4]).rvalue, 1)
    )


@pytest.fixture
def calibrate(tmp_path, native, capfd):
    """Runs the command on four scenes of four pairs, rated by `rate(score, scene, index)`. Returns what it did."""

    def run(rate, strengths=(8, 16, 28, 48)):
        random, rows = np.random.default_rng(0), ["test,reference,jod,scene"]
        for scene in range(4):
            ref = pictures(1, 24, 24, seed=scene)[1]
            write_y4m(tmp_path / f"{scene}.y4m", ref)
            for strength in strengths:
                test = (ref + random.normal(0, strength, ref.shape)).clip(0, 255).astype(np.uint8)
                path = write_y4m(tmp_path / f"test{len(rows)}.y4m", test)
                score = native.score(path, tmp_path / f"{scene}.y4m").jod
                rows.append(f"{path.name},{scene}.y4m,{rate(score, str(scene), len(rows))},{scene}")
        (tmp_path / "r.csv").write_text("\n".join(rows))
        out = tmp_path / "cvvdp_parameters.json"
        code = main([str(tmp_path / "r.csv"), "-o", str(out), "--rounds", "0"])
        return code, out.read_text() if out.exists() else None, *capfd.readouterr()

    return run


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        (lambda score, *_: 20 + 30 * (10 - score), "not JODs"),
        (lambda score, *_: 10 * score, "not JODs"),
        (lambda score, *_: score - 10, "not JODs"),
        (lambda score, *_: score / 10, "not JODs"),
        (lambda score, *_: score / 2, "such as MOS"),
        (lambda score, *_: 12 - score, "look inverted"),
        (lambda score, *_: 9 + (10 - score) / 4, "look inverted"),
        (lambda *_: 9, "the same rating"),
        (lambda score, scene, index: (9, 8, 8, 9)[(index - 1) % 4], "no better than chance"),
    ],
)
def test_useless_ratings_are_refused(calibrate, rate, cause):
    code, written, out, err = calibrate(rate)
    assert (code, written, out) == (2, None, "") and cause in err


def test_pairs_with_no_distortion_are_refused(calibrate):
    code, written, _, err = calibrate(lambda score, scene, index: 10 - index / 10, strengths=(0, 0))
    assert (code, written) == (2, None) and "the same score" in err


def test_a_worse_fit_is_refused_and_leaves_an_earlier_file(calibrate, tmp_path):
    """The starting parameters are exact on the held-out scene, and the other scenes are rated more harshly."""
    held_out = fitting.held_out_scenes(list("0123"), 2 / 7, 0)
    (tmp_path / "cvvdp_parameters.json").write_text("earlier")
    code, written, out, err = calibrate(lambda score, scene, _: score if scene in held_out else 2 * score - 10)
    assert (code, written, out) == (2, "earlier", "") and "worse than the starting parameters" in err


@pytest.mark.parametrize(
    "rate", [lambda score, *_: score, lambda score, scene, index: 10.3 if index == 1 else 3 * score - 20]
)
def test_ratings_that_need_no_fit_or_pass_10_a_little_are_taken(calibrate, rate):
    code, written, out, _ = calibrate(rate)
    assert code == 0 and "jod_a" in json.loads(written) and "Use it with" in out


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("a.y4m,a.y4m,9", "two scenes"), ("b.y4m,a.y4m,9", "line 2: cannot read"), ("a.y4m,a.y4m,good", "line 2: jod")],
)
def test_bad_ratings(tmp_path, capfd, rows, cause):
    write_y4m(tmp_path / "a.y4m", pictures(1, 8, 8)[0])
    (tmp_path / "r.csv").write_text(f"test,reference,jod\n{rows}")
    assert main([str(tmp_path / "r.csv"), "-o", str(tmp_path / "cvvdp_parameters.json")]) == 2
    assert cause in capfd.readouterr().err
