"""Running a batch: the cache, resuming and shards."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from batches import STORED, encode, jods, load, manifest, statuses
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import calibration_json
from reference.cases import pictures, write_y4m
from serve import free_port


@pytest.fixture
def scored(monkeypatch):
    """The tests that really get scored."""
    names, run_each = [], Session.run_each

    def noted(session, runs, *rest):
        names.extend(run.test for run in runs)
        return run_each(session, runs, *rest)

    monkeypatch.setattr(Session, "run_each", noted)
    return names


def test_scores_are_those_of_score_and_the_worst_comes_first(batch, cli, native):
    status, out, _ = batch()
    assert status == 0 and [line.split()[0] for line in out.splitlines()[1:4]] == ["c.y4m", "b.y4m", "a.y4m"]
    assert jods() == {f"{name}.y4m": native.score(f"{name}.y4m", "ref.y4m").jod for name in "abc"}
    assert cli("batch", "--test", "[a-c].y4m", "--ref", "ref.y4m", "--out", "glob.json")[0] == 0
    assert jods("glob.json") == jods() and not Path("out.json.journal").exists()


def test_a_pair_that_cannot_be_scored_is_recorded_and_the_rest_go_on(batch, scored):
    Path("a.y4m").unlink()
    Path("b.y4m").write_bytes(Path("b.y4m").read_bytes()[:-7])
    status, _, err = batch("--min-jod", 10)
    assert (status, statuses()) == (2, {"a.y4m": "error", "b.y4m": "error", "c.y4m": "fail"})
    assert err.startswith("warning: a.y4m will not be scored") and "cut off" in err
    encode("a.y4m", 1), encode("b.y4m", 2), scored.clear()
    assert batch()[0] == 0 and jods() == jods("main.json") and sorted(scored) == ["a.y4m", "b.y4m"]


def test_a_bad_row_stops_the_run_before_any_scoring(batch, scored):
    manifest("a.y4m,ref.y4m,standard_fhd", "b.y4m,ref.y4m,fhd", header="test,ref,display")
    assert (batch()[0], scored, Path("out.json").exists()) == (2, [], False)


def test_servers(batch, server):
    assert batch("--server", f"127.0.0.1:{free_port()}")[0] == 3 and set(statuses().values()) == {"error"}
    assert batch("--server", server.address)[0] == 0 and jods() == pytest.approx(jods("main.json"), abs=1e-5)


def test_the_cache_is_keyed_on_contents_settings_and_model(batch, scored):
    def rescored(*words):
        scored.clear()
        assert batch("--cache", "cache", *words)[0] == 0
        return sorted(scored)

    everything = ["a.y4m", "b.y4m", "c.y4m"]
    assert (rescored(), rescored(), jods()) == (everything, [], jods("main.json"))
    Path("cvvdp_parameters.json").write_text(calibration_json(DEFAULT).replace("2.2643", "2.2644"))
    for flags in (["-d", "standard_fhd"], ["--ambient", 0], ["--nframes", 3], ["-c", "cvvdp_parameters.json"]):
        assert rescored(*flags) == everything
    times = Path("a.y4m").stat()
    encode("a.y4m", 3)
    os.utime("a.y4m", ns=(times.st_atime_ns, times.st_mtime_ns))
    shutil.copy("c.y4m", "b.y4m")
    assert rescored() == ["a.y4m"] and jods()["b.y4m"] == jods("main.json")["c.y4m"]
    for entry in Path("cache").glob("*/*.json"):
        entry.write_text(entry.read_text()[:100])
    assert {"a.y4m"} < set(rescored())


DIES_AFTER_FOUR_PAIRS = """
import os, signal, sys
from cvvdp_client.batch.store import Store
from cvvdp_client.cli import main

put, kept = Store.put, []

def put_and_die(*arguments):
    kept.append(put(*arguments))
    if len(kept) == 4:
        os.kill(os.getpid(), signal.SIGKILL)

Store.put = put_and_die
main(sys.argv[1:])
"""


def test_a_killed_run_resumes_and_loses_no_finished_pair(batch, scored):
    for index in range(10):
        write_y4m(Path(f"{index}.y4m"), pictures(30, 64, 64, seed=index)[0])
    manifest(*(f"{index}.y4m,0.y4m" for index in range(10)))
    journal = Path("out.json.journal")
    shutil.copy("main.json", "out.json")
    command = [sys.executable, "-c", DIES_AFTER_FOUR_PAIRS, "batch", "m.csv", "--out", "out.json", "--jobs", "1"]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert jods() == jods("main.json")  # the old scores are kept
    with journal.open("a") as file:
        file.write('{"schema": 1, "key": "torn')
    assert batch()[0] == 0 and len(scored) == 6 and not journal.exists()
    resumed = jods()
    assert batch()[0] == 0 and jods() == resumed


@pytest.mark.usefixtures("batch")
def test_shards(cli):
    for index in range(1, 5):
        assert (
            cli(
                "batch",
                "m.csv",
                "--shard",
                f"{index}/4",
                "--out",
                f"s{index}.json",
                "--baseline",
                "main.json",
                "--max-drop",
                0,
            )[0]
            == 0
        )
    assert [len(jods(f"s{index}.json")) for index in range(1, 5)] == [1, 1, 1, 0]
    assert cli("merge", "s?.json", "--out", "out.json", "--baseline", "main.json", "--max-drop", 0)[0] == 0
    assert load()["pairs"] == load("main.json")["pairs"] and cli("merge", "s?.json", "--min-jod", 10)[0] == 1
    for words, cause in (
        (["merge", "s1.json", "s3.json", "s4.json"], "shard 2/4 is missing"),
        (["merge", "s?.json", "s1.json"], "duplicate"),
        (["merge", "s1.json", "main.json"], "not shards of one run"),
        (["compare", "s1.json", "main.json"], "only shard 1/4"),
        (["batch", "m.csv", "--shard", "0/2"], "--shard"),
    ):
        status, _, err = cli(*words)
        assert status == 2 and cause in err


@pytest.mark.parametrize(("memory", "most"), [(0.001, 1), (1, 3)])
def test_pairs_run_side_by_side_within_the_memory_budget(batch, monkeypatch, memory, most):
    running, counts, pairs, lock = [], [], Run.start, threading.Lock()

    def watched(*arguments):
        with lock:
            running.append(1)
            counts.append(len(running))
        deadline = time.monotonic() + (0.2 if most == 1 else 30)
        while max(counts) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        running.pop()
        return pairs(*arguments)

    monkeypatch.setattr(Run, "start", watched)
    monkeypatch.setattr("cvvdp_client.engines.native.NativeEngine.memory", lambda *_: 0.6e6)
    manifest("a.y4m,ref.y4m", "b.y4m,a.y4m", "c.y4m,b.y4m")
    assert batch("--jobs", 3, "--memory", memory)[0] == 0 and max(counts) == most


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--max-drop", 1], "needs --baseline"),
        (["--baseline", "m.csv"], "not valid JSON"),
        (["--baseline", "out.json"], "also an input"),
        (["--csv", "m.csv"], "also an input"),
    ],
)
def test_usage_errors_come_before_any_scoring(batch, scored, words, cause):
    status, _, err = batch(*words)
    assert (status, scored) == (2, []) and cause in err


def test_results_of_the_first_release_serve_and_its_scores_are_not_reused(batch, scored):
    """tests/stored is what the first release wrote for this workspace. It is never regenerated."""
    shutil.copytree(STORED / "cache-1", "cache")
    shutil.copy(STORED / "journal-1", "out.json.journal")
    status, _, err = batch("--baseline", STORED / "results-1.json", "--max-drop", 1e-5, "--cache", "cache")
    assert (status, err, len(scored)) == (0, "", 3) and not Path("out.json.journal").exists()
    assert jods() == pytest.approx(jods(STORED / "results-1.json"), abs=1e-5)


@pytest.mark.parametrize("words", [["--display", "standard_fhd"], ["--nframes", 3]])
@pytest.mark.usefixtures("batch")
def test_shards_with_other_settings_are_not_merged(cli, words):
    cli("batch", "m.csv", "--shard", "1/2", "--out", "s1.json")
    cli("batch", "m.csv", "--shard", "2/2", "--out", "s2.json", *words)
    status, _, err = cli("merge", "s?.json")
    assert status == 2 and "different flags" in err


@pytest.mark.usefixtures("batch")
def test_numbered_frames_and_configuration_are_never_overwritten(cli):
    Path("f1.png").write_bytes(b"a frame")
    Path("conf").mkdir()
    Path("conf/display_models.json").write_text("{}")
    for words in (
        ["score", "f%d.png", "f%d.png", "--fps", 30, "--html", "f1.png"],
        ["score", "a.y4m", "ref.y4m", "--config-paths", "conf", "--result", "conf/display_models.json"],
        ["batch", "m.csv", "--config-paths", "conf", "--out", "conf/display_models.json"],
    ):
        status, _, err = cli(*words)
        assert status == 2 and "is also an input" in err


def test_results_of_the_second_release_serve_and_its_scores_are_not_reused(batch, cli, scored):
    shutil.copytree(STORED / "cache-2", "cache")
    status, _, err = batch(
        "--baseline", STORED / "results-2.json", "--max-drop", 1e-5, "--cache", "cache", "-m", "psnr"
    )
    assert (status, err, len(scored)) == (0, "", 3)
    assert jods() == pytest.approx(jods(STORED / "results-2.json"), abs=1e-5)
    assert {pair["metrics_revision"] for pair in load()["pairs"]} == {2}
    shutil.copytree(STORED / "shards-2", ".", dirs_exist_ok=True)
    assert cli("merge", "s?.json", "--baseline", "main.json", "--max-drop", 1e-5)[0] == 0


def test_results_and_the_cache_of_the_third_release_serve(batch, scored):
    shutil.copytree(STORED / "cache-3", "cache")
    status, _, err = batch("--baseline", STORED / "results-3.json", "--max-drop", 0, "--cache", "cache", "--shots")
    assert (status, len(scored)) == (0, 0) and "reused 3 of 3" in err
