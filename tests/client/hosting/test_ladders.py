"""Several tests of one reference through the fused model; and the model short of memory, or dead."""

import resource
from contextlib import closing

import numpy as np
import pytest

from cvvdp_client import EngineError, Scorer
from cvvdp_client.engines import Setup
from cvvdp_client.engines.triton import wire
from cvvdp_client.engines.triton.engine import TritonEngine
from reference.cases import pictures
from scenarios import assert_same_alone_and_together, scenario
from serving import ENSEMBLE, FUSED, fused_process
from titles import write_pair

REF = pictures(40, 96, 128)[1]
RUNGS = [REF // step * step for step in (2, 4, 8, 16)]


@pytest.fixture
def sent(monkeypatch):
    """The size of each request."""
    sizes, encode = [], wire.encode

    def counted(request):
        sizes.append(len(encoded := encode(request)))
        return encoded

    monkeypatch.setattr(wire, "encode", counted)
    return sizes


@pytest.mark.parametrize(("seed", "count", "block"), [(1, 8, None), (3, 2, 1), (6, 3, 4), (9, 3, None)])
def test_a_test_gives_the_same_bits_alone_and_among_others(server, seed, count, block):
    with closing(TritonEngine(Setup(server=(server.address,)), print, block)) as engine:
        assert_same_alone_and_together(engine, *scenario(seed, (37, 70)), count)


@pytest.mark.parametrize("fast", [False, True])
def test_four_rungs_send_their_reference_once(triton, sent, fast):
    alone = [triton.score(rung, REF, fps=30, fast=fast) for rung in RUNGS]
    one_by_one = sum(sent)
    together = triton.score_each(RUNGS, REF, fps=30, fast=fast)
    assert sum(sent) - one_by_one <= 0.68 * one_by_one
    assert [each.features.tobytes() for each in together] == [each.features.tobytes() for each in alone]


def test_rungs_on_several_displays_hold_one_slot_at_a_time(tmp_path, cli):
    test, ref = write_pair(*pictures(6, 32, 32))
    words = "score", "-t", test, ref, "-r", ref, "-q", "--displays", "standard_4k", "standard_fhd"
    with FUSED.server(tmp_path, slots=1) as server:
        assert cli(*words, "--server", server.address, "--timeout", 20) == cli(*words)


def assert_scores(results, native, rungs=RUNGS, ref=REF):
    expected = [each.jod for each in native.score_each(rungs, ref, fps=30)]
    assert [each.jod for each in results] == pytest.approx(expected, abs=1e-5)


def test_a_server_of_an_earlier_release_takes_them_one_by_one(tmp_path, native):
    with FUSED.server(tmp_path, *FUSED.without_inputs(r'"test\d')) as server, FUSED.scorer(server.address) as scorer:
        results = scorer.score_each(RUNGS, REF, fps=30)
    assert_scores(results, native)
    assert not any(each.warnings for each in results)


def test_what_cannot_fit_is_refused_before_any_frame_is_sent(tmp_path, native, sent):
    ref = np.broadcast_to(pictures(1, 720, 1280)[1], (2, 720, 1280, 3))
    rungs = [ref // step * step for step in (8, 16, 32)]
    with FUSED.server(tmp_path) as server, FUSED.scorer(server.address) as scorer:
        fused_process(server).rlimit(resource.RLIMIT_DATA, (550_000_000,) * 2)
        with pytest.raises(
            EngineError, match="never fit in the server's memory: scoring 1280x720 with a history of 30"
        ):
            scorer.score(ref, ref, fps=120)
        assert len(sent) == 2 and sum(sent) < 1e5  # its opening, and its end
        results = scorer.score_each(rungs, ref, fps=30)  # which fit only one at a time
    assert_scores(results, native, rungs, ref)
    assert not any(each.warnings for each in results)


# Triton itself aborts if the process dies while it holds the lock on their shared memory. So it first waits until the
# client has sent all that it may send ahead. Those blocks never get an answer, as after a kill for lack of memory.
DIES_AT_ITS_FIFTH_BLOCK = """
import itertools, os, signal, time
from cvvdp_client.hosting.state import SequenceState

def submit(*arguments, sound=SequenceState.submit, blocks=itertools.count(1)):
    if next(blocks) == 5:
        time.sleep(2)
        os.kill(os.getpid(), signal.SIGKILL)
    return sound(*arguments)

SequenceState.submit = submit
"""


def test_the_ensemble_stands_in_for_a_model_that_dies_during_a_ladder(tmp_path, native):
    server = FUSED.server(tmp_path, *FUSED.idle_limit(18))  # the client asks after a third of that
    with (server.repositories[0] / FUSED.name / "1" / "model.py").open("a") as code:
        code.write(DIES_AT_ITS_FIFTH_BLOCK)
    server.repositories.append(ENSEMBLE.repository)
    *rungs, ref = (np.tile(clip[:, :24, :24], (2, 1, 1, 1)) for clip in (*RUNGS[2:], REF))
    with server, Scorer(server=server.address) as scorer:
        results = scorer.score_each(rungs, ref, fps=30)
    assert_scores(results, native, rungs, ref)
    assert all("[cvvdp: onnx" in each.device and "fused model" in each.warnings[-1] for each in results)
