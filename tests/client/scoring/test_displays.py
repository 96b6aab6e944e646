"""Several displays from one decode, a display's colour space, and --fit."""

import json
from pathlib import Path

import numpy as np
import pytest

from batches import load, manifest
from cvvdp_client import InputError
from cvvdp_client.sources import decoder
from reference.cases import pictures, write_y4m
from support import encode, run_command, yuv
from titles import LENGTH, three_shots, write_pair

TEST, REF = three_shots()
NAMES = ["standard_4k", "standard_phone", "standard_hdr_pq"]
PANEL = {"resolution": [120, 60], "max_luminance": 200, "pixels_per_degree": 30}


@pytest.fixture
def pair(cli):
    return write_pair(TEST, REF)


@pytest.fixture
def decoded(monkeypatch):
    frames, decode = [], decoder.decode
    monkeypatch.setattr(decoder, "decode", lambda *given: (frames.append(1) or each for each in decode(*given)))
    return frames


def test_each_is_as_it_is_alone_from_one_decode(scorer, pair, decoded):
    together = scorer.score(*pair, displays=NAMES, metrics="pu-psnr-y", shots=True)
    assert len(decoded) == 2 * LENGTH * (3 if together[0].engine == "triton" else 1)
    alone = [scorer.score(*pair, display=name, metrics="pu-psnr-y", shots=True) for name in NAMES]
    assert [each.to_dict() for each in together] == [each.to_dict() for each in alone]


@pytest.mark.parametrize(
    "options",
    [{"full_screen_resize": "area"}, {"align": True, "test_offset": 2}, {"sample": 30}, {"start": 1}],
    ids=str,
)
def test_with_other_options_and_several_tests(native, pair, options):
    displays = [PANEL, PANEL | {"resolution": [50, 70]}]
    together = native.score_each(pair, pair[1], displays=displays, **options)
    alone = [native.score(test, pair[1], display=each, **options) for test in pair for each in displays]
    assert [each.to_dict() for each in together] == [each.to_dict() for each in alone]


def test_what_can_be_read_only_once(native, pair):
    expected = [native.score(TEST, REF, fps=30, display=name).jod for name in NAMES]
    assert [each.jod for each in native.score(iter(TEST), iter(REF), fps=30, displays=NAMES)] == expected
    data = write_y4m(Path("a.y4m"), TEST).read_bytes()
    done = run_command("score", "-q", "--displays", *NAMES, "-", pair[1], input=data)
    assert done.stdout.decode().split() == [f"{native.score('a.y4m', pair[1], display=name).jod:.4f}" for name in NAMES]


def test_displays_for_which_the_colours_are_converted_in_other_ways(native, cli):
    test = encode(Path("t.mkv"), yuv(TEST[:9]), color_primaries=12, color_trc=1, colorspace=1)
    ref = encode(Path("r.mkv"), yuv(REF[:9]), color_primaries=1, color_trc=1, colorspace=1)
    names = ["standard_4k", "standard_4k:Display P3 Apple", "standard_fhd"]
    for sides in ((test, ref), (ref, test)):
        alone = [native.score(*sides, display=name).jod for name in names]
        assert [each.jod for each in native.score(*sides, displays=names)] == alone


def test_a_display_that_fails_spoils_only_itself(cli, pair):
    for names in (["standard_hdr_linear", "standard_fhd"], ["standard_fhd", "standard_hdr_linear"]):
        status, out, _ = cli("score", "--displays", *names, *pair, "--json", "-x")
        assert status == 2 and json.loads(out)["display"] == "standard_fhd"
    assert Path("test_standard_fhd_fmap.json").exists()
    assert "unknown display" in cli("score", *pair, "--displays", "standard_fhd", "tv")[2]
    assert "exclude each other" in cli("score", *pair, "--displays", "standard_fhd", "-d", "standard_4k")[2]


def test_in_a_batch(cli, native, pair, decoded):
    manifest("test.mp4,ref.mp4,g", header="test,ref,group")
    assert cli("batch", "--displays", *NAMES, "m.csv", "--out", "out.json")[0] == 0 and len(decoded) == 2 * LENGTH
    found = [(each["name"], each["group"], each["jod"]) for each in load()["pairs"]]
    assert found == [(f"test.mp4 on {name}", f"g on {name}", native.score(*pair, display=name).jod) for name in NAMES]


def test_a_display_takes_a_colour_space(native, cli):
    test, ref = pictures(3, 24, 32, 16)
    Path("display_models.json").write_text(json.dumps({"lab": PANEL, "pq": PANEL | {"colorspace": "BT.2020-PQ"}}))
    scores = [
        native.score(test, ref, fps=30, display=name, config_paths="display_models.json").jod
        for name in ("pq", "lab:BT.2020-PQ", "lab:pq", "lab")
    ]
    assert scores[0] == scores[1] == scores[2] != scores[3]
    assert "(standard_phone:BT.2020-HLG)" in native.score(test[0], ref[0], display="standard_phone:hlg").report_line
    with pytest.raises(InputError, match="unknown colorspace"):
        native.score(test[0], ref[0], display="standard_phone:what")


@pytest.mark.parametrize(("shape", "fitted"), [((30, 40), (60, 80)), ((20, 60), (40, 120)), ((30, 60), (60, 120))])
def test_fit_keeps_the_shape_and_scores_no_bars(native, shape, fitted):
    test, ref = pictures(3, *shape)
    result = native.score(test, ref, fps=30, display=PANEL, full_screen_resize="nearest", fit=True)
    doubled = native.score(*(side.repeat(2, 1).repeat(2, 2) for side in (test, ref)), fps=30, display=PANEL)
    assert (result.height, result.width) == fitted and not result.warnings
    np.testing.assert_allclose(result.jod, doubled.jod, atol=1e-5)
    with pytest.raises(InputError, match="needs `full_screen_resize`"):
        native.score(test, ref, fps=30, fit=True)
