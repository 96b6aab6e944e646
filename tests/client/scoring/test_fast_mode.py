"""`--fast` as its users meet it: on each engine, in each output, in caches and in the gate."""

import json
from pathlib import Path

import numpy as np
import pytest

from batches import encode, jods, load
from cvvdp_client import join
from cvvdp_client.scoring import chunks
from cvvdp_core.fast import TOLERANCE
from reference.cases import CASES, pictures, sources
from serving import FUSED
from support import PINS
from titles import Killed, kill_at, three_shots, write_pair

TEST, REF = pictures(12, 40, 50)


def test_the_references_scores_hold(scorer, tmp_path, displays):
    for name, case in CASES.items() if scorer._session.engine.name != "onnx" else list(CASES.items())[:3]:
        options = {"display": case.display, "fps": None if case.chroma else case.fps, **dict(case.options)}
        result = scorer.score(*sources(case, tmp_path), config_paths=displays, fast=True, **options)
        assert result.jod == pytest.approx(PINS[name]["jod"], abs=TOLERANCE), name


@pytest.mark.parametrize("name", ["native", "opencl", "triton"])
def test_the_fused_engines_leave_out_the_finest_band_and_nothing_else(name, request):
    exact, fast = (request.getfixturevalue(name).score(TEST, REF, fps=30, fast=each) for each in (False, True))
    assert fast.left_out()[..., 0].all() and not fast.left_out()[..., 1:].any() and not exact.left_out().any()
    np.testing.assert_allclose(fast.features[..., 1:], exact.features[..., 1:], rtol=1e-3, atol=1e-6)
    assert (fast.fast, exact.fast) == (True, False) and fast.report_line == f"{exact.report_line}, fast"


@pytest.mark.parametrize("name", ["onnx", "ensemble"])
def test_the_graphs_stay_exact(name, request):
    exact, fast = (request.getfixturevalue(name).score(TEST, REF, fps=30, fast=each) for each in (False, True))
    assert fast.features.tobytes() == exact.features.tobytes() and fast.to_dict()["left_out"] == []


def test_so_does_a_fused_model_of_an_earlier_release(tmp_path):
    edits = FUSED.without_inputs("fast_")
    with FUSED.server(tmp_path, *edits) as server, FUSED.scorer(server.address) as scorer:
        exact, fast = (scorer.score(TEST, REF, fps=30, fast=each) for each in (False, True))
    assert fast.features.tobytes() == exact.features.tobytes()


def test_so_does_a_tiny_picture(native):
    exact, fast = (native.score(TEST[:, :15], REF[:, :15], fps=30, fast=each) for each in (False, True))
    assert fast.features.tobytes() == exact.features.tobytes()


def test_frames_are_scored_again_though_a_generator_has_reused_its_buffer(native):
    def frames(video):
        buffer = np.empty_like(video[0])
        for frame in video:
            buffer[:] = frame
            yield buffer

    ref = np.full((30, 32, 32, 3), 128, np.uint8)
    test = ref.copy()
    test[15:18, ::2, ::2, 0] = 255
    result = native.score(frames(test), frames(ref), fps=30, fast=True)
    assert result.left_out()[:, :15, 0].all() and not result.left_out()[..., 0].all()
    assert result.jod == pytest.approx(native.score(test, ref, fps=30).jod, abs=TOLERANCE)


def test_parts_and_resumed_runs_keep_what_was_left_out(cli, native, monkeypatch):
    for name, value in (("LEAST_FRAMES", 16), ("LEAST_SECONDS", 0), ("_MOST_COST", 1e9)):
        monkeypatch.setattr(chunks, name, value)
    pair = write_pair(*three_shots())
    whole = native.score(*pair, fast=True)
    with pytest.raises(Killed):
        native.score(*pair, fast=True, cache="cache", progress=kill_at(50))
    exact = native.score(*pair, cache="cache")
    assert exact.features.tobytes() == native.score(*pair).features.tobytes() and whole.left_out().any()
    parts = [native.score(*pair, fast=True, start=second, duration=1) for second in range(3)]
    for result in (join(parts), native.score(*pair, fast=True, cache="cache")):
        assert result.features.tobytes() == whole.features.tobytes() and result.to_dict() == whole.to_dict()


def test_each_output_says_what_was_left_out(cli):
    pair = write_pair(TEST, REF)
    counts = [
        {"channel": name, "band": 0, "frames": 12}
        for name in ("Y-sustained", "red-green", "yellow-violet", "Y-transient")
    ]
    status, said, _ = cli("score", *pair, "--fast", "--features", "--html", "r.html", "--dump-channels", "difference")
    words = "of the finest band, all channels in 12 of 12 frames"
    assert status == 0 and f"left out:  {words}\n" in said and words in Path("r.html").read_text("utf-8")
    assert json.loads(Path("test_fmap.json").read_text())["left_out"] == counts
    fast, exact = (json.loads(cli("score", *pair, "--json", *flags)[1]) for flags in (["--fast"], []))
    assert fast["fast"] and fast["left_out"] == counts and exact["fast"] is False and "left_out" not in exact
    assert "left out:  nothing\n" in cli("score", *pair, "--fast", "--pix-per-deg", 8)[1]
    assert "left out" not in cli("score", *pair)[1]


def test_the_gate_compares_it_with_an_exact_baseline(batch, cli):
    limits = "--max-drop", 2 * TOLERANCE
    assert batch("--fast", "--baseline", "main.json", *limits)[0] == 0
    assert jods() == pytest.approx(jods("main.json"), abs=TOLERANCE)
    assert all(pair["fast"] and pair["left_out"] for pair in load()["pairs"])
    assert cli("compare", "out.json", "main.json", *limits)[0] == 0
    encode("a.y4m", 2)
    assert batch("--fast", "--baseline", "main.json", *limits)[0] == 1


def test_a_cached_fast_score_is_never_given_for_an_exact_one(batch):
    batch("--fast", "--cache", "cache")
    batch("--cache", "cache")
    assert jods() == jods("main.json") and not any("fast" in pair for pair in load()["pairs"])
