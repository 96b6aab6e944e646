"""The contract of every engine: the torch core's features, however the work is divided."""

from contextlib import closing
from functools import cache

import numpy as np
import pytest

from cvvdp_client import InputError
from cvvdp_client.engines import Setup
from cvvdp_client.engines.onnx.devices import Device
from cvvdp_client.engines.onnx.engine import OnnxEngine
from cvvdp_client.engines.triton.engine import TritonEngine
from cvvdp_client.system import resources
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from reference.cases import pictures
from scenarios import assert_close, clip, scenario
from support import run_engine, run_torch


@cache
def solved(seed, size=None):
    """A scenario and what torch makes of it, once for all engines."""
    plan, pairs = scenario(seed, size)
    return plan, pairs, run_torch(plan, pairs)


@pytest.mark.parametrize("seed", range(15))
def test_matches_torch(scorer, seed):
    plan, pairs, expected = solved(seed)
    assert_close(run_engine(scorer._session.engine, plan, pairs), expected[0])
    for actual, wanted in zip(run_engine(scorer._session.engine, plan, pairs, heat=True), expected, strict=True):
        assert_close(actual, wanted, 1e-3 if actual.ndim == 3 and actual.shape == expected[1].shape else 2e-4)


@pytest.mark.parametrize(("seed", "size"), [(1, (451, 470)), (3, (222, 1001)), (5, (16384, 4)), (10, (5, 16384))])
def test_matches_torch_across_tiles(scorer, seed, size):
    plan, pairs, expected = solved(seed, size)
    for actual, wanted in zip(run_engine(scorer._session.engine, plan, pairs, heat=True), expected, strict=True):
        assert_close(actual, wanted, 1e-3)


@pytest.mark.parametrize("block", [1, 2, 5, 40])
def test_block_size_does_not_change_the_result(block, server, native):
    plan, pairs = clip()
    expected = pooling.jod(run_torch(plan, pairs)[0].astype(float), DEFAULT)
    for engine in (
        OnnxEngine(Device("cpu"), 2, block=block),
        TritonEngine(Setup(server=(server.address,)), print, block),
    ):
        with closing(engine):
            assert pooling.jod(run_engine(engine, plan, pairs).astype(float), DEFAULT) == pytest.approx(
                expected, abs=1e-6
            )


def test_a_segment_needs_only_its_warm_up(scorer):
    plan, pairs = clip()
    assert_close(
        run_engine(scorer._session.engine, plan, pairs[7:]),
        run_engine(scorer._session.engine, plan, pairs)[:, 7:],
        2e-5,
    )


@pytest.mark.parametrize("name", ["native", "onnx"])
def test_a_history_that_cannot_fit_is_refused_with_its_size(name, request, monkeypatch):
    scorer = request.getfixturevalue(name)
    monkeypatch.setattr(resources, "memory", lambda: 2e9)
    video = np.broadcast_to(np.uint8(0), (3, 1080, 1920, 1))
    with pytest.raises(InputError, match=r"history of 120 frames.*needs 6\.\d+ GB.*may use 2\.00 GB"):
        scorer.score(video, video, fps=480)


def test_480_frames_a_second(scorer, native):
    test, ref = pictures(4, 16, 16)
    assert scorer.score(test, ref, fps=480).jod == pytest.approx(native.score(test, ref, fps=480).jod, abs=1e-5)
