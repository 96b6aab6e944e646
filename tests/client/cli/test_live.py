"""What `score` shows while it runs, and what a very long title costs."""

import json
import os
import pty
import re
import subprocess
import termios
import tracemalloc
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cvvdp_client.options import Options
from cvvdp_client.reports.frames import frames_text
from cvvdp_client.reports.score_page import score_page
from cvvdp_client.scoring import chunks
from cvvdp_client.scoring.pool import pool
from cvvdp_client.scoring.run import Run
from cvvdp_client.visuals.worst import WorstFrames
from reference.cases import write_y4m
from support import COMMAND
from titles import LENGTH, Killed, kill_at, three_shots, write_pair

TEST, REF = three_shots()


@pytest.fixture
def pair(cli, monkeypatch):
    for name, value in (("LEAST_FRAMES", 16), ("LEAST_SECONDS", 0), ("_MOST_COST", 1e9)):
        monkeypatch.setattr(chunks, name, value)
    return write_pair(TEST, REF)


@pytest.mark.parametrize("words", [[], ["--shots", "-m", "psnr", "psnr-rgb"], ["-m", "vmaf", "--start", 1, "--shots"]])
def test_the_rows_are_those_of_the_file(pair, cli, words):
    summary = cli("score", *pair, *words, "--per-frame", "f.csv", "-q")[1]
    assert cli("score", *pair, *words, "--per-frame", "-", "-q") == (0, Path("f.csv").read_text(), summary)
    result = cli("score", *pair, *words, "--per-frame", "f.json", "--json")[1]
    lines = cli("score", *pair, *words, "--per-frame", "-", "--json")[1].splitlines()
    assert [*map(json.loads, lines)] == [*json.loads(Path("f.json").read_text()), json.loads(result)]


def test_a_resumed_run_gives_all_rows(pair, cli, native):
    with pytest.raises(Killed):
        native.score(*pair, cache="cache", progress=kill_at(50))
    rows = [cli("score", *pair, "--per-frame", "-", *words)[1] for words in ([], *[["--cache", "cache"]] * 2)]
    assert len(set(rows)) == 1 and rows[0].count("\n") == 1 + LENGTH


def test_rows_come_while_the_pipe_is_open(pair):
    data = write_y4m(Path("t.y4m"), TEST).read_bytes()
    words = [*COMMAND, "score", "-", pair[1], "--per-frame", "-", "--shots", "-m", "ssim"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(data[: len(data) // 2]), process.stdin.flush()
        rows = [process.stdout.readline() for _ in range(35)]
        assert rows[-1].startswith(b"33,") and rows[-1].endswith(b",1\n")
        process.stdout.close()
        with suppress(BrokenPipeError):
            process.stdin.write(data[len(data) // 2 :])
        with suppress(BrokenPipeError):
            process.stdin.close()
        assert (process.wait(), process.stderr.read()) == (141, b"")


def test_the_score_so_far_is_that_of_the_frames_so_far(pair, native):
    run, seen = Run(pair[0]), {}
    run.on_progress = lambda done, _: seen.setdefault(done, run.jod_so_far())
    native._session.run(run, pair[1], Options())
    for frames in (2, 16, 17, 50, LENGTH):
        assert seen[frames] == pytest.approx(native.score(*pair, duration=frames / 30).jod, abs=1e-9)


def test_the_progress_line(pair):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    environment = os.environ | {"TQDM_MININTERVAL": "0"}
    subprocess.run(
        [*COMMAND, "score", *pair, "-n", "5"], stderr=theirs, stdout=subprocess.PIPE, env=environment, check=True
    )
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", 0) as terminal, suppress(OSError):  # it passes text on in pieces, and then fails
        while piece := terminal.read(2**16):
            shown += piece
    assert re.search(r"3/5, .* \d\d:\d\d left, \d\.\d{3} JOD so far", shown.decode())


def test_a_very_long_title_needs_little_beside_its_features(pair, native):
    short = native._session.run(Run(pair[0], [worst := WorstFrames()]), pair[1], Options(shots=True), ["psnr"])
    part, times = short._part, 2400  # two hours, with 7,200 shots
    features = np.tile(part.features, (1, times, 2))
    series = {name: np.tile(planes, times) for name, planes in part.series.items()}
    series["cuts"][0, ::LENGTH] = 1
    tracemalloc.start()
    result = pool([replace(part, features=features, series=series, frequencies=np.tile(part.frequencies, 2))])
    assert len(result.to_dict()["shots"]) == 3 * times and result.jod < short.jod
    assert next(frames_text(result._breakdown.frame_tables(), Path("a.csv"))).count("\n") > 1000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < features.nbytes / 2 and len(score_page(result, worst)) < 1e6
