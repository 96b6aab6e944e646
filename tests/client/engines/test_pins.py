"""Every engine against what cvvdp 0.5.7 gives."""

import numpy as np
import pytest

from cvvdp_client.engines import probe
from reference.cases import CASES, pictures, sources
from support import PINS


@pytest.mark.parametrize("name", CASES)
def test_jod_and_features(scorer, name, tmp_path, displays):
    case = CASES[name]
    fps = None if case.chroma else case.fps
    result = scorer.score(
        *sources(case, tmp_path), display=case.display, fps=fps, config_paths=displays, **dict(case.options)
    )
    assert result.jod == pytest.approx(PINS[name]["jod"], abs=2e-5)
    np.testing.assert_allclose(result.features[:, -2:], PINS[name]["features"], rtol=2e-4, atol=2e-4)


def test_raw_heat_map(scorer):
    result = scorer.score(*pictures(3, 21, 26), display="standard_fhd", fps=30, heatmap=True)
    np.testing.assert_allclose(result.heatmap[-1], PINS["heatmap"]["last_frame"], atol=5e-4)  # it has half precision


@pytest.mark.parametrize("frames", [1, 7])
def test_identical_inputs_score_exactly_ten(scorer, frames):
    _, ref = pictures(frames, 37, 61)
    assert scorer.score(ref, ref, fps=30).jod == 10


def test_doctor_pins_the_reference():
    assert {"jod": probe.PINNED_JOD, "hdr_jod": probe.PINNED_HDR_JOD} == PINS["doctor"]
