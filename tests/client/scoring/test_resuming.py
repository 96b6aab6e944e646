"""A run that is stopped goes on from its last chunk, to the result of one that was not."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from batches import STORED, load, manifest
from cvvdp_client import InputError, score_batch
from cvvdp_client.scoring import chunks, run
from cvvdp_client.sources import contents
from reference.cases import pictures, write_y4m
from support import encode, wait_until, yuv
from titles import LENGTH, Killed, kill_at, three_shots, write_pair

TEST, REF = three_shots()
CHUNK = 16
METRICS = ["vmaf", "xpsnr", "psnr-rgb"]
WITH_SHORT_CHUNKS = """
import sys, time
from cvvdp_client.cli import main
from cvvdp_client.scoring import chunks, run
chunks.LEAST_FRAMES, chunks.LEAST_SECONDS, chunks._MOST_COST, add = 8, 0, 1e9, run.Run.add
run.Run.add = lambda *arguments: (add(*arguments), time.sleep(0.03))
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    for name, value in (("LEAST_FRAMES", CHUNK), ("LEAST_SECONDS", 0), ("_MOST_COST", 1e9)):
        monkeypatch.setattr(chunks, name, value)


@pytest.fixture
def pair(cli):
    return write_pair(TEST, REF)


@pytest.fixture
def scored(monkeypatch):
    """An entry for each frame that is really scored."""
    frames, add = [], run.Run.add
    monkeypatch.setattr(run.Run, "add", lambda *arguments: (frames.append(1), add(*arguments)))
    return frames


def stopped(scorer, pair, frames, **options):
    with pytest.raises(Killed):
        scorer.score(*pair, cache="cache", progress=kill_at(frames), **options)


def kept():
    return sorted(Path("cache").rglob("*.npz"))


def test_chunks_change_nothing(native, pair, monkeypatch):
    chunked = native.score(*pair, metrics=METRICS, shots=True)
    monkeypatch.setattr(chunks, "LEAST_FRAMES", LENGTH)
    whole = native.score(*pair, metrics=METRICS, shots=True)
    assert chunked.to_dict() == whole.to_dict() and chunked._breakdown.frame_table() == whole._breakdown.frame_table()


def test_chunks_of_the_third_release_are_resumed(native, cli, scored):
    pair = [write_y4m(Path(name), side) for name, side in zip(("t.y4m", "r.y4m"), pictures(40, 24, 32), strict=True)]
    shutil.copytree(STORED / "chunks-3", "cache")
    resumed = native.score(*pair, cache="cache")
    assert len(scored) == 40 - 2 * CHUNK and resumed.jod == pytest.approx(native.score(*pair).jod, abs=1e-5)


def test_on_every_engine(scorer, pair, scored):
    whole = scorer.score(*pair)
    stopped(scorer, pair, 50)
    scored.clear()
    np.testing.assert_allclose(scorer.score(*pair, cache="cache").features, whole.features, 5e-6)
    assert len(scored) == LENGTH - 3 * CHUNK


@pytest.mark.parametrize(
    "options",
    [
        {"metrics": METRICS, "shots": True},
        {"shots": [20, 70], "temp_padding": "symmetric"},
        {"start": 0.2, "duration": 9},
        {"temp_resample": True},
        {"test_offset": 3, "align": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("suffix", ["mp4", "ts"])
def test_stopped_twice(native, cli, scored, options, suffix):
    pair = write_pair(TEST, REF, suffix)
    whole = native.score(*pair, **options)
    stopped(native, pair, 20, **options), stopped(native, pair, 70, **options)
    for left in (whole.frames - 4 * CHUNK, 0):
        scored.clear()
        result = native.score(*pair, cache="cache", **options)
        assert result.to_dict() == whole.to_dict() and np.array_equal(result.features, whole.features)
        assert len(scored) == left and len(kept()) == 1


def test_a_process_that_is_killed(pair, cli):
    whole = json.loads(cli("score", *pair, "--shots", "--json", "--html", "whole.html")[1])
    words = ["score", *map(str, pair), "--shots", "--json", "--cache", "cache"]
    for count in (2, 5):
        with subprocess.Popen([sys.executable, "-c", WITH_SHORT_CHUNKS, *words]) as process:
            wait_until(lambda count=count: len(kept()) >= count)
            process.kill()
    status, out, err = cli(*words, "--html", "page.html")
    assert (status, json.loads(out)) == (0, whole) and err.startswith("resuming test.mp4 at frame")
    assert Path("page.html").read_text() == Path("whole.html").read_text()


def test_what_was_seen_before_the_stop_still_counts(native, cli):
    for gaps, is_refused in (([4, 8, 12, 16], False), ([4, 8, 12, 16, 20, 24, 28, *range(52, 70, 3)], True)):
        times = (np.arange(LENGTH) + np.isin(range(LENGTH), gaps).cumsum()) * 40
        pair = [
            encode(Path(n), yuv(side), rate=25, times=times.tolist()) for n, side in (("t.mkv", TEST), ("r.mkv", REF))
        ]
        stopped(native, pair, 50)
        for cache in (None, "cache"):
            try:
                (said,) = native.score(*pair, cache=cache).warnings
            except InputError as error:
                said = str(error)
            assert "a gap: frame 4 is" in said and ("temp_resample" in said) == is_refused

    slipped = write_pair(REF[[*range(10), *range(11, 22), *range(21, LENGTH)]], REF)
    (warning,) = native.score(*slipped).warnings
    stopped(native, slipped, 60)
    assert "seems to lose a frame" in warning and native.score(*slipped, cache="cache").warnings == (warning,)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_changed_file_or_setting_reuses_nothing(native, cli, scored, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(contents, "_LARGE", 0)
        monkeypatch.setattr(contents, "_SAMPLE_BYTES", 1)
        monkeypatch.setattr(contents.hashlib, "file_digest", None)  # no large file is read whole
    pair = write_y4m(Path("t.y4m"), TEST), write_y4m(Path("r.y4m"), REF)
    stopped(native, pair, 50)
    for options in (
        {"peak": 100},
        {"range": "full"},
        {"fps": 25},
        {"metrics": "psnr"},
        {"shots": True},
        {"start": 0.1},
    ):
        scored.clear()
        assert native.score(*pair, cache="cache", **options).frames == len(scored)
    for path in pair:
        stopped(native, pair, 50)
        status = path.stat()
        with path.open("r+b") as file:
            file.seek(1000), file.write(b"\xff")
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        scored.clear()
        result = native.score(*pair, cache="cache")
        assert len(scored) == LENGTH and result.jod == native.score(*pair).jod
        shutil.rmtree("cache")


def test_a_file_that_changes_meanwhile_leaves_no_chunk(native, pair):
    def touch(done, _):
        if done == 3:
            pair[1].touch()

    with pytest.raises(InputError, match="changed while it was being scored"):
        native.score(*pair, cache="cache", progress=touch)
    assert not kept()


def test_damaged_chunks_are_scored_again(native, pair):
    whole, random = native.score(*pair), np.random.default_rng(0)
    stopped(native, pair, 80)
    saved = {path: path.read_bytes() for path in kept()}
    for trial in range(40):
        shutil.rmtree("cache")
        for path, data in saved.items():
            path.parent.mkdir(parents=True, exist_ok=True), path.write_bytes(data)
        data = bytearray(saved[path := list(saved)[trial % len(saved)]])
        data[at := random.integers(len(data))] ^= 1 << random.integers(8)
        path.write_bytes([data, data, data[:at], next(iter(saved.values()))][trial % 4])
        assert np.array_equal(native.score(*pair, cache="cache").features, whole.features)


def test_chunks_of_other_pictures_are_dropped(native, pair, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(run, "checksum", lambda _: 7)
        stopped(native, pair, 50)
    result = native.score(*pair, cache="cache")
    assert result.jod == native.score(*pair).jod and "starts again" in result.warnings[0] and not kept()


def test_what_cannot_resume_says_so(native, pair, cli):
    stopped(native, pair, 50)
    status, _, err = cli("score", *pair, "--cache", "cache", "--heatmap", "raw")
    assert status == 0 and "a heat map needs every frame, so this run cannot resume" in err
    assert "only files" in native.score(TEST, REF, fps=30, cache="cache").warnings[0]
    Path("full").mkdir(), Path("full/parts").touch()
    assert "cannot be written" in native.score(*pair, cache="full").warnings[0]


def test_images_and_other_names(native, cli, scored):
    for name, side in (("t.y4m", TEST), ("r.y4m", REF)):
        shutil.copy(write_y4m(Path(name), side[:1]), f"copy-{name}")
    first, again = (native.score(f"{lead}t.y4m", f"{lead}r.y4m", cache="cache") for lead in ("", "copy-"))
    assert (again.jod, again.fps, again.test, len(scored)) == (first.jod, None, "copy-t.y4m", 1)


def test_a_ladder_in_a_batch(pair, cli, scored, monkeypatch):
    encode(Path("other.mkv"), yuv(TEST), codec="libx264", options={"crf": "35", "g": "10"})
    manifest("test.mp4,ref.mp4,g", "other.mkv,ref.mp4,g", header="test,ref,group")
    whole, add = score_batch("m.csv")["pairs"], run.Run.add
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(run.Run, "add", lambda self, *rest: (add(self, *rest), kill_at(50)(self._done, None)))
        score_batch("m.csv", cache="cache")
    scored.clear()
    assert cli("batch", "m.csv", "--cache", "cache", "--out", "out.json")[0] == 0
    assert load()["pairs"] == whole and whole[1]["video_bytes"] and len(scored) == 2 * (LENGTH - 3 * CHUNK)
    assert not kept()


def test_a_batch_reads_a_large_file_for_its_digest_only_once(pair, monkeypatch):
    monkeypatch.setattr(contents, "_LARGE", 0)
    expected = contents.Contents().of("ref.mp4").sha256
    assert contents.Contents(Path("cache")).of("ref.mp4").sha256 == expected
    with monkeypatch.context() as patch:
        patch.setattr(contents.hashlib, "file_digest", None)
        assert contents.Contents(Path("cache")).of("ref.mp4").sha256 == expected
    (note,) = Path("cache/digests").iterdir()
    note.write_text("0" * 64 + note.read_text()[64:])
    assert contents.Contents(Path("cache")).of("ref.mp4").sha256 == expected
