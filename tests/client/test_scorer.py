"""A Scorer in other processes, and after a pair that failed."""

import gc
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

from batches import TEST, manifest
from cvvdp_client import EngineError, InputError, Scorer
from cvvdp_client.sources.source import Source
from cvvdp_client.system import threads
from cvvdp_client.system.resources import Budget
from reference.cases import CASES, sources
from support import PINS, run_command, wait_until

WORKERS = """
import multiprocessing, sys
from cvvdp_client import Scorer

scorer = Scorer(engine=sys.argv[1], device="cpu", threads=2, display="standard_fhd")

def inherited(*pair):
    return scorer.score(*pair).jod

scorer.score(*sys.argv[2:])
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(inherited, sys.argv[2:]).get(200))
    print(pool.apply_async(scorer.score, sys.argv[2:]).get(200).jod)
print(inherited(*sys.argv[2:]))
"""


@pytest.mark.parametrize("engine", ["native", "onnx"])
def test_a_used_scorer_works_in_forked_workers_and_still_in_the_parent(tmp_path, engine):
    out = subprocess.check_output([sys.executable, "-c", WORKERS, engine, *sources(CASES["yuv420"], tmp_path)])
    assert list(map(float, out.split())) == pytest.approx([PINS["yuv420"]["jod"]] * 3, abs=2e-5)


def test_a_gpu_is_refused_after_a_fork_and_the_cpu_is_not(monkeypatch):
    monkeypatch.setattr("cvvdp_client.scorer._driver_inherited", True)
    for named in ({"engine": "opencl"}, {"device": "cuda"}):
        with pytest.raises(EngineError, match="spawn"):
            Scorer(**named)
    with Scorer() as scorer:
        assert scorer.score(TEST[0], TEST[0]).device.startswith("cpu")


def test_a_scorer_pickles_as_its_settings(tmp_path):
    pair = sources(CASES["yuv420"], tmp_path)
    with Scorer(engine="native", display="standard_fhd") as scorer:
        scorer.score(*pair)
        pickled = pickle.dumps(scorer)
    with pickle.loads(pickled) as copy:
        assert len(pickled) < 2000 and copy.score(*pair).jod == pytest.approx(PINS["yuv420"]["jod"], abs=2e-5)
    with pytest.raises(EngineError, match="closed"):
        pickle.loads(pickle.dumps(copy)).score(*pair)


@pytest.fixture
def open_sources(batch, monkeypatch):
    """The sources that are still alive, with the collector of cycles switched off. Each may hold frames."""
    Path("cut.y4m").write_bytes(Path("a.y4m").read_bytes()[:-7])
    alive, start = weakref.WeakSet(), Source.__init__
    monkeypatch.setattr(Source, "__init__", lambda self, *rest: (alive.add(self), start(self, *rest))[1])
    gc.disable()
    yield alive
    gc.enable()


@pytest.mark.parametrize("pair", [("cut.y4m", "ref.y4m"), ("cut.y4m", "cut.y4m"), ("m.csv", "ref.y4m")])
def test_a_failed_pair_is_freed_at_once(open_sources, batch, native, pair):
    manifest(",".join(pair))
    assert batch()[0] == 2
    with pytest.raises(InputError) as kept:
        native.score(*pair)
    assert pair[0] in str(kept.value) and not any(entry.locals for entry in kept.traceback[2:])
    del kept
    wait_until(lambda: not open_sources)  # a decoder's thread may still be ending


@pytest.mark.parametrize("ref", ["ref.y4m", "cut.y4m", "m.csv"])
def test_tests_that_fail_among_others_are_freed_at_once(open_sources, cli, native, ref):
    tests = ["b.y4m", "cut.y4m", "m.csv", "c.y4m"]
    assert cli("batch", "-t", *tests, "-r", ref)[0] == 2
    with pytest.raises(InputError):
        native.score_each(tests, ref)
    wait_until(lambda: not open_sources)


def test_an_error_on_a_thread_makes_no_cycle(open_sources):
    def failing():
        yield 1
        raise InputError("cut off")

    ahead = threads.ReadAhead(failing(), 1)
    with pytest.raises(InputError, match="cut off"):
        list(ahead)
    with pytest.raises(RuntimeError):
        next(ahead)
    ahead.close()
    future = threads.start(lambda: list(failing()))
    assert isinstance(future.exception(), InputError)
    gone = [weakref.ref(ahead), weakref.ref(future)]
    del ahead, future
    wait_until(lambda: not any(each() for each in gone))


@pytest.mark.usefixtures("open_sources")
def test_a_cut_off_clip_ends_with_one_line():
    done = run_command("score", "cut.y4m", "ref.y4m", text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1) and "cut off" in done.stderr


def test_a_program_may_end_while_a_daemon_thread_scores():
    program = """
import threading, numpy as np, cvvdp_client
begun, clip = threading.Event(), np.broadcast_to(np.uint8(9), (10**6, 600, 900, 3))
score = lambda: cvvdp_client.score(clip, clip, fps=30, threads=1, progress=lambda *_: begun.set())
threading.Thread(target=score, daemon=True).start()
begun.wait()
"""
    for _ in range(5):
        ended = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False, timeout=120)
        assert ended.returncode == 0, ended.stderr


def test_memory_is_a_keyword_that_pickles(monkeypatch):
    sizes, budget = [], Budget.__init__
    monkeypatch.setattr(Budget, "__init__", lambda self, size: sizes.append(size) or budget(self, size))
    picture = np.zeros((8, 8, 3), np.uint8)
    with Scorer(memory=0.5) as scorer, pickle.loads(pickle.dumps(scorer)) as copy:
        assert copy.score(picture, picture).jod == 10 and sizes == [0.5e9] * 2
    with pytest.raises(InputError, match="`memory`"):
        Scorer(memory="2GB")
