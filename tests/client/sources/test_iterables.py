"""Frames that arrive one at a time score as the same pictures do in an array or a file."""

import json
import shutil
import subprocess
import threading
import weakref
from itertools import count, islice, tee

import av
import numpy as np
import pytest

import support
from cvvdp_client import InputError, score_batch
from reference.cases import CASES, pictures, sources
from support import PINS

TEST, REF = pictures(12, 35, 52)
EXPECTED = pytest.approx(PINS["video"]["jod"], abs=2e-5)


def decoded(path):
    with av.open(path) as file:
        yield from file.decode(video=0)


def one_buffer(video):
    buffer = np.empty_like(video[0])
    for frame in video:
        buffer[:] = frame
        yield buffer


@pytest.mark.parametrize("wrap", [iter, list, one_buffer, lambda video: map(av.VideoFrame.from_ndarray, video)])
def test_on_every_engine(scorer, wrap):
    assert scorer.score(wrap(TEST), wrap(REF), fps=30).jod == EXPECTED


def test_beside_an_array_and_in_another_order(native):
    assert native.score(iter(TEST), REF, fps=30).jod == EXPECTED
    test, ref = (np.moveaxis(side, 3, 1) for side in (TEST, REF))
    assert native.score(iter(test), ref, fps=30, dim_order="FCHW").jod == EXPECTED
    assert native.score(list(test), iter(ref), fps=30, dim_order="CHW").jod == EXPECTED
    grey = [side[..., 0] for side in (TEST, REF)]
    assert native.score(*map(list, grey), fps=30).jod == native.score(*grey, fps=30, dim_order="FHW").jod
    assert native.score(list(TEST[0]), list(REF[0])).jod == native.score(TEST[0], REF[0]).jod  # rows of one image
    assert native.score(iter(TEST[:1]), iter(REF[:1])).jod == native.score(TEST[0], REF[0]).jod


def test_decoded_frames_keep_their_tags_and_their_rate(native, tmp_path):
    test, ref = sources(CASES["yuv420"], tmp_path)
    result = native.score(decoded(test), decoded(ref), display="standard_fhd")
    assert (result.jod, result.fps) == (pytest.approx(PINS["yuv420"]["jod"], abs=2e-5), 30)
    tagged = [
        support.encode(tmp_path / f"{index}.mkv", support.yuv(side[:, :34]), color_range=2, colorspace=6)
        for index, side in enumerate((TEST, REF))
    ]
    assert native.score(decoded(tagged[0]), tagged[1]).jod == native.score(*tagged).jod
    with pytest.raises(InputError, match="no frame rate"):  # 33 ms could be 30 frames a second, or 29.97
        native.score(*map(decoded, tagged))


def test_frames_are_taken_in_step_on_the_callers_thread_and_let_go(native):
    alive, most, threads, calls = weakref.WeakValueDictionary(), [], set(), []

    def endless():
        for index in count():
            alive[index] = frame = REF[index % 12].copy()
            most.append(len(alive)), threads.add(threading.get_ident())
            yield frame

    test, ref = tee(endless())
    result = native.score(islice(test, 300), islice(ref, 300), fps=30, progress=lambda *both: calls.append(both))
    assert (result.jod, result.frames, threads) == (10, 300, {threading.get_ident()})
    assert max(most) < 70 and calls[-1] == (300, None) and calls == sorted(calls)  # tee keeps blocks of 57
    assert native.score(endless(), endless(), fps=30, nframes=5).frames == 5


def test_refusals(native):
    frames, picture = iter(TEST), av.VideoFrame.from_ndarray(TEST[0])
    for test, ref, cause in (
        (frames, frames, "one iterator"),
        (iter([]), REF, "has no frames"),
        (iter(TEST[:5]), iter(REF), "differ in length"),
        ([TEST[0], TEST[1, :30]], REF[:2], "changes from 52x35 uint8 to 52x30 uint8 at frame 1"),
        ([TEST[0], None], REF[:2], "frame 1 of the test has the type object"),
        ([TEST[0], picture], REF[:2], "frame 1 of the test is a PyAV frame"),
        ([picture, TEST[0]], REF[:2], "frame 1 of the test is not a PyAV frame"),
        (iter([TEST]), REF, "holds 12 pictures"),
        ([TEST[0] / 255, TEST[1] * np.nan], REF[:2], "frame 1 of the test has NaN"),
    ):
        with pytest.raises(InputError, match=cause):
            native.score(test, ref, fps=30)


def test_the_callers_own_errors_come_through(native):
    def failing():
        yield from TEST[:6]
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        native.score(failing(), REF, fps=30)
    with pytest.raises(ZeroDivisionError):
        native.score(TEST, REF, fps=30, progress=lambda *_: 1 / 0)
    assert native.score(TEST, REF, fps=30).jod == EXPECTED


def test_the_manuals_pipe_from_ffmpeg(tmp_path):
    sources(CASES["yuv420"], tmp_path)
    subprocess.run(
        [shutil.which("ffmpeg"), "-v", "error", "-i", "test.y4m", "-qp", "0", "test.mkv"], cwd=tmp_path, check=True
    )
    (recipe,) = [
        line for line in (support.ROOT / "docs/python.md").read_text().splitlines() if line.startswith("    ffmpeg")
    ]
    command = recipe.replace("cvvdp-client", " ".join(support.COMMAND)) + " -q -d standard_fhd"
    done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(PINS["yuv420"]["jod"], abs=1e-4)


def test_a_batch_from_python(batch, tmp_path):
    calls = []
    results = score_batch("m.csv", baseline="main.json", max_drop=0, progress=lambda *both: calls.append(both))
    batch("--baseline", "main.json", "--max-drop", 0)
    assert results == json.loads((tmp_path / "out.json").read_text()) | {"warnings": []}
    assert calls == [(1, 3), (2, 3), (3, 3)]
    results = score_batch([("a.y4m", "ref.y4m"), (tmp_path / "lost.y4m", "ref.y4m")], metrics="psnr", threads=1)
    assert results["gate"]["exit_code"] == 2 and results["pairs"][0]["metrics"]["psnr"] > 20
    for pairs, options, cause in (
        (["a.y4m"], {}, "pairs of paths"),
        ("m.csv", {"min_jod": np.nan}, "must be a number"),
    ):
        with pytest.raises(InputError, match=cause):
            score_batch(pairs, **options)
