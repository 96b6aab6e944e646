"""The exported file gives the reference's scores, whoever runs it."""

import json
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import calibration_json
from reference.cases import CASES, pictures, sources
from support import PINS, ROOT, read

TEST, REF = pictures(12, 35, 52)
STATE = ("history", "totals")


@pytest.fixture
def exported(cli):
    def session(*words):
        assert cli("export", "model.onnx", *words)[0] == 0
        return onnxruntime.InferenceSession("model.onnx")

    return session


def jods(session, clips, blocks=None):
    """The score after each block. The state starts as zeros."""
    state = {
        each.name: np.zeros(each.shape, each.type[7:-1].replace("float", "f4"))
        for each in session.get_inputs()
        if each.name in STATE
    }
    found = []
    for block in np.split(np.arange(len(next(iter(clips.values())))), blocks or 1):
        jod, *after = session.run(None, {name: clip[block] for name, clip in clips.items()} | state)
        state = dict(zip(state, after, strict=True))
        found.append(jod.item())
    return found


@pytest.mark.parametrize(
    "name", ["smallest", "odd-by-even", "gamma", "linear", "slow", "pq", "hlg", "yuv420", "yuv422p10"]
)
def test_the_references_scores(exported, displays, tmp_path, name):
    case, sides = CASES[name], dict(zip(("test", "ref"), sources(CASES[name], tmp_path), strict=True))
    words = ["--size", f"{case.width}x{case.height}", "-d", case.display, "-c", displays]
    words += ["--fps", case.fps] * bool(case.fps) + (["--float"] if case.linear else ["--bits", case.bits])
    if case.chroma:
        words += ["--ycbcr", case.chroma]
        planes = {side: zip(*read(path)[1], strict=True) for side, path in sides.items()}
        sides = {
            f"{side}_{part}": np.stack(plane)
            for side in sides
            for part, plane in zip(("y", "cb", "cr"), planes[side], strict=True)
        }
    assert jods(exported(*words), sides) == pytest.approx([PINS[name]["jod"]], abs=2e-5)


@pytest.mark.parametrize("words", [(), ("--for-gpu",)])
def test_any_blocks_give_the_score_so_far(exported, native, words):
    session, clips = exported("--size", "52x35", "--fps", 30, *words), {"test": TEST, "ref": REF}
    whole, parts = jods(session, clips), jods(session, clips, [1, 2, 7])
    assert parts[-1] == whole[0] == pytest.approx(PINS["video"]["jod"], abs=2e-5)
    assert parts[:3] == pytest.approx([native.score(TEST[:end], REF[:end], fps=30).jod for end in (1, 2, 7)], abs=2e-5)
    assert jods(session, {"test": REF, "ref": REF}) == [10]
    for test, ref in ((TEST[:2], REF[:3]), (TEST[:0], REF[:0])):
        with pytest.raises(Exception, match="the same number of frames, and at least one"):
            session.run(
                None, {"test": test, "ref": ref, "history": np.zeros((6, 9, 35, 52), "f4"), "totals": np.zeros(3)}
            )


def test_a_model_for_images_refuses_video(exported):
    with pytest.raises(Exception, match="one frame, since there is no --fps"):
        jods(exported("--size", "52x35"), {"test": TEST, "ref": REF})


def test_a_frame_of_several_tiles_with_other_parameters(exported, native):
    (test, ref), changed = pictures(2, 231, 250), {"mask_c": -0.6, "beta_t": 3, "jod_a": 0.05, "beta_tch": 3}
    Path("cvvdp_parameters.json").write_text(json.dumps(json.loads(calibration_json(DEFAULT)) | changed))
    session = exported(
        "--size", "250x231", "--fps", 23.976, "-c", "cvvdp_parameters.json", "--peak", 300, "--range", "limited"
    )
    right = native.score(test, ref, fps=23.976, config_paths="cvvdp_parameters.json", peak=300, range="limited")
    assert jods(session, {"test": test, "ref": ref}) == pytest.approx([right.jod], abs=2e-5)
    assert session.get_modelmeta().custom_metadata_map["report_line"] == right.report_line


def test_a_sample_that_is_not_finite_spoils_the_score_for_good(exported):
    session, clips = (
        exported("--size", "52x35", "--fps", 30, "--float"),
        {"test": TEST / np.float32(255), "ref": REF / np.float32(255)},
    )
    clips["test"][1, 3, 4, 0] = np.inf
    first, *later = jods(session, clips, [1, 2])
    assert first < 10 and np.isnan(later).all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--size", "wide"), "--size must be like"),
        (("--size", "3x100"), "from 4"),
        (("--size", "8x8", "--float", "--ycbcr", 420), "cannot go with"),
        (("--size", "8x8", "--matrix", "bt601"), "--ycbcr"),
        (("--size", "8x8", "-d", "standard_hdr_linear"), "takes cd/m²"),
        (("--size", "16000x16000", "--fps", 120), "too large"),
    ],
)
def test_refusals(cli, words, cause):
    status, _, err = cli("export", "model.onnx", *words)
    assert status == 2 and cause in err and not Path("model.onnx").exists()


def test_the_example_in_c_on_the_oldest_runtime(cli, onnxruntime_for_c):
    source, lib = ROOT / "examples" / "score_onnx.c", onnxruntime_for_c / "lib"
    include = onnxruntime_for_c / "include" / "onnxruntime" / "core" / "session"
    words = ["-Wall", "-Werror", f"-I{include}", f"-L{lib}", f"-Wl,-rpath,{lib}", "-lonnxruntime", "-o", "score"]
    subprocess.run(["cc", source, *words], check=True)
    assert cli("export", "model.onnx", "--size", "52x35", "--fps", 30)[0] == 0
    TEST.tofile("test.rgb"), REF.tofile("ref.rgb"), REF[:-1].tofile("short.rgb")
    good, bad = (
        subprocess.run(["./score", "model.onnx", "test.rgb", ref], capture_output=True, text=True)
        for ref in ("ref.rgb", "short.rgb")
    )
    assert float(good.stdout.split()[0]) == pytest.approx(PINS["video"]["jod"], abs=2e-5) and "12 frames" in good.stdout
    assert bad.returncode == 2 and not bad.stdout and len(source.read_text().splitlines()) < 80
