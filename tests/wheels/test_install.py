"""The wheel works, with the kernels that suit the processor. Nothing here starts a process, as QEMU could not."""

import json
from pathlib import Path

import imagecodecs
import psutil
import pytest
from numpy._core._multiarray_umath import __cpu_features__ as features

import cvvdp_client
import cvvdp_core
from reference.cases import CASES, DISPLAYS, pictures, sources
from support import PINS


def test_doctor_names_the_processors_best_instruction_set(cli):
    """numpy finds out what the processor has, independently of us."""
    has_avx2 = features["AVX2"] and features["FMA3"]
    best = "avx512" if has_avx2 and features["AVX512F"] else "avx2" if has_avx2 else "baseline"
    status, out, _ = cli("doctor", "--engine", "native")
    assert status == 0 and f"on cpu ({best})" in out
    assert all("site-packages" in package.__file__ for package in (cvvdp_client, cvvdp_core))
    free = float(out.partition(" GB free")[0].rpartition(" ")[2])
    assert 0 < free <= psutil.virtual_memory().total / 1e9


@pytest.mark.parametrize("name", CASES)
def test_the_references_scores(native, name, tmp_path):
    case = CASES[name]
    Path("display_models.json").write_text(json.dumps(DISPLAYS))
    options = {"display": case.display, "fps": None if case.chroma else case.fps, **dict(case.options)}
    result = native.score(*sources(case, tmp_path), config_paths="display_models.json", **options)
    assert result.jod == pytest.approx(PINS[name]["jod"], abs=2e-5)


def test_jpeg_xl_is_read_with_its_profile(native):
    """`cjxl` has made the two files from the PNG, whose profile has P3's primaries and a gamma of 1.5."""
    source, lossless, lossy = (Path(__file__).with_name(name) for name in ("p3.png", "p3-lossless.jxl", "p3-lossy.jxl"))
    assert native.score(lossless, source).jod == 10 and native.score(lossy, source).jod > 9.95
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(picture := pictures(1, 32, 48)[1][0], lossless=True))
    assert native.score("a.jxl", picture).jod == 10
