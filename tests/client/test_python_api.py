"""Displays made in code, batches, tensors, coloured heat maps, and errors in Python's terms."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

from cvvdp_client import Display, InputError, Scorer, score, score_batch
from cvvdp_core import ColorVideoVDP
from reference.cases import CASES, PANEL, pictures, sources
from support import PINS, encode, to_rgb, yuv


def test_a_display_made_in_code(native, tmp_path):
    test, ref = sources(CASES["gamma"], tmp_path)
    expected, fields = pytest.approx(PINS["gamma"]["jod"], abs=2e-5), PANEL | {"resolution": (70, 45)}
    for display in (PANEL, Display(**fields)):
        result = native.score(test, ref, display=display)
        assert (result.jod, result.display) == (expected, "A small panel")
        tensors = (torch.tensor(side[0] / 65535) for side in (test, ref))
        assert ColorVideoVDP(display)(*tensors, dim_order="HWC").item() == expected
    with Scorer(display=fields) as scorer:
        fields["max_luminance"] = 1
        assert scorer.score(test, ref).jod == expected
    for display, cause in (({}, "lacks the field"), (PANEL | {"contast": 5}, "'contrast'"), (5, "a name, a Display")):
        with pytest.raises(InputError, match=cause):
            native.score(test, ref, display=display)


def test_such_a_display_is_part_of_a_batchs_cache_key(batch):
    def jod(peak):
        display = PANEL | {"max_luminance": peak}
        return score_batch([("a.y4m", "ref.y4m")], display=display, cache="cache")["pairs"][0]["jod"], display

    for found, display in (jod(350), jod(20)):
        assert found == score("a.y4m", "ref.y4m", display=display).jod


def test_batches_and_tensors(native):
    tests, refs = pictures(3, 24, 32)
    alone = [native.score(test, ref).jod for test, ref in zip(tests, refs, strict=True)]
    against_one = [native.score(test, refs[0]).jod for test in tests]

    def jods(*pair, **options):
        return [result.jod for result in native.score_each(*pair, **options)]

    assert jods(tests, refs) == alone and jods(tests[:1], refs[:1]) == alone[:1]
    assert jods(tests, refs[0]) == jods(tests, refs[:1]) == jods(list(tests), refs[0]) == against_one
    learnt, fixed = (torch.from_numpy(side).permute(0, 3, 1, 2) / 255 for side in (tests, refs))
    assert jods(learnt.requires_grad_(), fixed, dim_order="BCHW") == pytest.approx(alone, abs=1e-5)
    half = [side.bfloat16() for side in (learnt, fixed)]
    assert jods(*half, dim_order="BCHW") == jods(*(side.float() for side in half), dim_order="BCHW")
    with pytest.raises(InputError, match="score_each"):
        native.score(tests, refs, dim_order="BHWC")
    for pair, cause in (((tests, refs[:2]), "3 tests cannot be paired with 2"), (("a.png", refs), "must be a list")):
        with pytest.raises(InputError, match=cause):
            jods(*pair)


@pytest.mark.parametrize("kind", ["threshold", "supra-threshold"])
def test_a_coloured_heat_map_is_the_commands(native, cli, kind):
    test, ref = (side[0] for side in pictures(1, 24, 32))
    Image.fromarray(test).save("t.png"), Image.fromarray(ref).save("r.png")
    assert cli("score", "t.png", "r.png", "--heatmap", kind)[0] == 0
    (found,) = native.score(test, ref, heatmap=kind).heatmap
    np.testing.assert_array_equal((found * 255).round(), Image.open("t_heatmap.png"))
    assert native.score(test, ref, heatmap="none").heatmap is None
    np.testing.assert_array_equal(*(native.score(test, ref, heatmap=raw).heatmap for raw in ("raw", True)))


def test_errors_name_keywords(native):
    test, ref = pictures(3, 24, 32)
    for attempt, words in (
        (lambda: native.score(test, ref), "set `fps`"),
        (lambda: native.score(test[0], ref[0, :20]), "`resize_to_ref` or `full_screen_resize`"),
        (lambda: native.score(test, ref[:2], fps=30), "`shortest` or `nframes`"),
        (lambda: score(test, ref, pix_per_deg=-1), "`pix_per_deg` must be"),
        (lambda: Scorer(gpu_mem=-1), "`gpu_mem` must be"),
        (lambda: score_batch([], max_drop=1), "`max_drop` needs `baseline`"),
        (lambda: native.score("--a.png", "b"), "cannot read --a.png"),
    ):
        with pytest.raises(InputError, match=words):
            attempt()


def test_the_references_other_flags(cli, tmp_path):
    sources(CASES["yuv420"], tmp_path)
    words = ("-t", "test.y4m", "-r", "ref.y4m", "-d", "standard_fhd")
    assert json.loads(cli(*words, "--device", "auto", "--json")[1])["jod"] == pytest.approx(PINS["yuv420"]["jod"])
    for extra, advice in (
        (("--interactive",), "cvvdp-client batch"),
        (("-i",), "cvvdp-client batch"),
        (("-m", "dm-preview"), "--dm-preview"),
        (("-m", "cvvdp", "dm-preview-exr-sbs"), "--dm-preview"),
        (("-m", "cvvdp-ml-saliency"), "cvvdp itself"),
    ):
        status, _, err = cli(*words, *extra)
        assert status == 2 and advice in err
    assert "cvvdp-client batch" in cli("--interactive")[2]


def test_resize_to_ref(scorer, tmp_path):
    small = yuv(pictures(3, 18, 26)[0] // 4 + 96)  # mild enough that nothing clips before the resize
    path, rgb = encode(tmp_path / "small.mkv", small), torch.tensor(to_rgb(small)).permute(0, 3, 1, 2)
    large = torch.nn.functional.interpolate(rgb, (45, 64), mode="bicubic").clamp(0, 1).permute(0, 2, 3, 1).numpy()
    with pytest.raises(InputError, match=r"26x18.*64x45.*`resize_to_ref`"):
        scorer.score(path, large, fps=30)
    assert scorer.score(path, large, fps=30, resize_to_ref=True).jod > 10 - 1e-5


@pytest.mark.parametrize("name", ["take --final", "x264 --crop off/a.png", "(--fps) 2.y4m", "enc --align/f%02d.png"])
def test_errors_leave_the_dashes_in_a_files_name_alone(native, tmp_path, name):
    for call in (native.score, lambda test, ref: native.score_each([test], ref), score):
        with pytest.raises(InputError) as raised:
            call(tmp_path / name, tmp_path / name)
        assert f"cannot read {tmp_path / name}:" in str(raised.value)
