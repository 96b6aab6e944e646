"""The gate, the cache, resuming, shards and reports."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jsonschema
import junitparser
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from cvvdp_client import Scorer
from cvvdp_client.batch.bdrate import bd_rate
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import calibration_json
from reference.cases import pictures, write_y4m
from serve import free_port
from support import ROOT

TEST, REF = pictures(6, 24, 32)
SCHEMA = json.loads((ROOT / "docs" / "results.schema.json").read_text())
STORED = Path(__file__).with_name("stored")


def encode(name, strength):
    """A test clip whose error is `strength` times the sample's."""
    write_y4m(Path(name), (REF + strength * (TEST.astype(float) - REF)).round().clip(0, 255).astype(np.uint8))


def manifest(*rows, header="test,ref"):
    Path("m.csv").write_text("\n".join([header, *rows]))


def load(name="out.json"):
    results = json.loads(Path(name).read_text())
    jsonschema.validate(results, SCHEMA)
    return results


def jods(name="out.json"):
    return {pair["name"]: pair.get("jod") for pair in load(name)["pairs"]}


def statuses():
    return {finding["name"]: finding["status"] for finding in load()["gate"]["findings"]}


@pytest.fixture(autouse=True)
def _workspace(cli):
    write_y4m(Path("ref.y4m"), REF)
    for name, strength in (("a", 1), ("b", 2), ("c", 4)):
        encode(f"{name}.y4m", strength)
    manifest("a.y4m,ref.y4m", "b.y4m,ref.y4m", "c.y4m,ref.y4m")
    assert cli("batch", "m.csv", "--out", "main.json")[0] == 0


@pytest.fixture
def batch(cli):
    return lambda *words: cli("batch", "m.csv", "--out", "out.json", *words)


@pytest.fixture
def scored(monkeypatch):
    """The tests that really get scored."""
    names, run = [], Scorer._run
    monkeypatch.setattr(
        Scorer, "_run", lambda self, test, *rest, **more: names.append(test) or run(self, test, *rest, **more)
    )
    return names


def test_scores_are_those_of_score_and_the_worst_comes_first(batch, cli, native):
    status, out, _ = batch()
    assert status == 0 and [line.split()[0] for line in out.splitlines()[1:4]] == ["c.y4m", "b.y4m", "a.y4m"]
    assert jods() == {f"{name}.y4m": native.score(f"{name}.y4m", "ref.y4m").jod for name in "abc"}
    assert cli("batch", "--test", "[a-c].y4m", "--ref", "ref.y4m", "--out", "glob.json")[0] == 0
    assert jods("glob.json") == jods() and not Path("out.json.journal").exists()


def test_floors(batch):
    floor = (jods("main.json")["b.y4m"] + jods("main.json")["c.y4m"]) / 2
    assert (batch("--min-jod", floor)[0], statuses()) == (1, {"c.y4m": "fail"})
    manifest("a.y4m,ref.y4m,10", "b.y4m,ref.y4m,", "c.y4m,ref.y4m,0", header="test,ref,min_jod")
    assert (batch("--min-jod", floor)[0], statuses()) == (1, {"a.y4m": "fail"})


def test_drops_and_missing_pairs(batch, cli):
    encode("a.y4m", 2)
    encode("c.y4m", 1)
    drop = jods("main.json")["a.y4m"] - jods("main.json")["b.y4m"]
    assert batch("--baseline", "main.json", "--max-drop", drop * 1.01)[0] == 0
    assert (batch("--baseline", "main.json", "--max-drop", drop * 0.99)[0], statuses()) == (1, {"a.y4m": "fail"})
    assert [cli("compare", "main.json", "out.json", "--max-drop", drop * share)[0] for share in (0.99, 1.01)] == [1, 0]
    encode("new.y4m", 1)
    manifest("new.y4m,ref.y4m", "a.y4m,ref.y4m", "c.y4m,ref.y4m")
    assert (batch("--baseline", "main.json")[0], statuses()) == (1, {"b.y4m": "missing"})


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


@pytest.mark.parametrize("change", ["display", "peak", "calibration", "reference file", "setting", "reading"])
def test_a_baseline_of_other_conditions_is_refused(batch, cli, change):
    Path("cvvdp_parameters.json").write_text(calibration_json(DEFAULT).replace("2.2643", "2.2644"))
    flags = {"display": ["-d", "standard_fhd"], "peak": ["--peak", 201], "calibration": ["-c", "cvvdp_parameters.json"]}
    flags |= {"setting": ["--temp-padding", "symmetric"], "reading": ["--range", "full"], "reference file": []}
    if change == "reference file":
        encode("ref.y4m", 0.5)
    cause = "another " + change.replace("peak", "display")
    status, _, err = batch("--baseline", "main.json", "--max-drop", 9, *flags[change])
    assert status == 2 and cause in err
    assert batch(*flags[change])[0] == 0
    status, out, err = cli("compare", "main.json", "out.json", "--max-drop", 9)
    assert status == 2 and cause in err and "change" not in out.splitlines()[0]


def test_a_baseline_survives_a_change_of_folder(cli, tmp_path):
    shutil.copytree(tmp_path, tmp_path / "moved", ignore=shutil.ignore_patterns("moved"))
    assert cli("batch", tmp_path / "moved" / "m.csv", "--baseline", "main.json", "--max-drop", 0)[0] == 0


def test_the_worst_second(batch, native):
    ref = pictures(90, 16, 16)[1]
    test = ref.copy()
    test[50:56] //= 2
    write_y4m(Path("long.y4m"), ref), write_y4m(Path("glitch.y4m"), test), manifest("glitch.y4m,long.y4m")
    features = native.score("glitch.y4m", "long.y4m").features.astype(float)
    windows = [pooling.jod(features[:, first : first + 30], DEFAULT) for first in range(61)]
    assert batch("--min-window-jod", min(windows) - 0.01)[0] == 0
    pair = load()["pairs"][0]
    assert (
        pair["worst_second"]["jod"] == pytest.approx(min(windows))
        and 34 / 30 <= pair["worst_second"]["time"] <= 50 / 30
    )
    status, out, _ = batch("--min-window-jod", min(windows) + 0.01, "--min-jod", min(windows) + 0.01)
    assert status == 1 and "the second from 0:01." in out and "below the floor" not in out


@pytest.mark.parametrize("seed", range(20))
def test_bd_rate_against_scipy(seed):
    random = np.random.default_rng(seed)
    curves = [
        np.column_stack([np.sort(random.uniform(50, 9000, n)), np.linspace(6, 9, n) + random.uniform(-0.25, 0.25, n)])
        for n in (4, 6)
    ]
    low, high = max(curve[0, 1] for curve in curves), min(curve[-1, 1] for curve in curves)
    areas = [PchipInterpolator(curve[:, 1], np.log10(curve[:, 0])).integrate(low, high) for curve in curves]
    assert bd_rate(*(curve[::-1] for curve in curves)) == pytest.approx(
        100 * (10 ** ((areas[1] - areas[0]) / (high - low)) - 1)
    )


def test_ladders(batch, cli):
    def ladder(rates):
        manifest(
            *(f"{name}.y4m,ref.y4m,clip,{rate}" for name, rate in zip("abcd", rates, strict=False)),
            header="test,ref,group,bitrate",
        )

    encode("d.y4m", 7)
    ladder([800, 400, 200, 100])
    assert cli("batch", "m.csv", "--out", "main.json")[0] == 0
    ladder([880, 440, 220, 110])
    assert [batch("--baseline", "main.json", "--max-bd-rate", limit)[0] for limit in (9, 11)] == [1, 0]
    assert load()["gate"]["ladders"][0]["bd_rate"] == pytest.approx(10)
    ladder([400, 800, 200, 100])
    status, out, _ = batch("--baseline", "main.json", "--max-bd-rate", 50)
    assert status == 1 and "does not rise" in out
    ladder([800, 400, 200])
    assert batch("--baseline", "main.json", "--max-bd-rate", 50)[0] == 2
    ladder([""])
    assert batch()[0] == 0 and load()["pairs"][0]["bitrate"] == pytest.approx(
        Path("a.y4m").stat().st_size * 8 / 0.2 / 1000
    )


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
    assert jods() == jods("main.json")  # the old file is whole
    with journal.open("a") as file:
        file.write('{"schema": 1, "key": "torn')
    assert batch()[0] == 0 and len(scored) == 6 and not journal.exists()
    resumed = jods()
    assert batch()[0] == 0 and jods() == resumed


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
    running, counts, features, lock = [], [], Scorer._features, threading.Lock()

    def watched(*arguments):
        with lock:
            running.append(1)
            counts.append(len(running))
        deadline = time.monotonic() + (0.2 if most == 1 else 30)
        while max(counts) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        running.pop()
        return features(*arguments)

    monkeypatch.setattr(Scorer, "_features", watched)
    monkeypatch.setattr("cvvdp_client.engines.native.NativeEngine.memory", lambda *_: 0.6e6)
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


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [('"schema": 1', '"schema": 2', "newer release"), ('"jod": ', '"jod": NaN, "x": ', "damaged")],
)
def test_a_damaged_baseline(batch, old, new, cause):
    Path("main.json").write_text(Path("main.json").read_text().replace(old, new))
    status, _, err = batch("--baseline", "main.json")
    assert status == 2 and cause in err


def test_stored_results_and_caches_of_schema_1_still_serve(batch, scored):
    """tests/stored is what the first release wrote for this workspace. It is never regenerated."""
    shutil.copytree(STORED / "cache-1", "cache")
    assert batch("--baseline", STORED / "results-1.json", "--max-drop", 1e-5, "--cache", "cache")[0] == 0
    assert scored == [] and jods() == pytest.approx(jods("main.json"), abs=1e-5)


def test_reports_keep_names_as_text(batch, cli, browser, tmp_path):
    names = ["=cmd|' /C calc'!A0", "<script>document.title=1</script> & [x](y) @me", "tab\tbell\a"]
    quoted = ['"' + name + '"' for name in names]
    manifest(
        *(f"{file}.y4m,ref.y4m,{name},{name}" for file, name in zip("abc", quoted, strict=True)),
        header="test,ref,name,group",
    )
    assert cli("batch", "m.csv", "--out", "main.json")[0] == 0
    encode("b.y4m", 6), Path("c.y4m").write_text("junk")
    reports = ["--csv", "r.csv", "--junit", "r.xml", "--markdown", "r.md", "--html", "r.html"]
    status, out, _ = batch("--baseline", "main.json", "--max-drop", 0.001, *reports)
    assert status == 2 and "\a" not in out

    with Path("r.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["name"], row["status"]) for row in rows] == [
        ("tab\\tbell\\x07", "error"),
        (names[1], "fail"),
        (f"'{names[0]}", "pass"),
    ]
    assert float(rows[1]["change"]) < 0 and rows[2]["group"][0] == "'"

    (suite,) = junitparser.JUnitXml.fromfile("r.xml")
    assert (suite.tests, suite.failures, suite.errors) == (6, 1, 1)
    assert [(case.name, case.is_passed) for case in suite][1:3] == [(names[1], False), (names[0], True)]

    markdown = Path("r.md").read_text()
    assert not any(text in markdown for text in ("<script", "[x](", "@me")) and "=cmd\\|" in markdown

    browser.get_log("browser")
    browser.get((tmp_path / "r.html").as_uri())

    def column():
        return [cell.text for cell in browser.find_elements("css selector", "td:first-child")]

    assert browser.title.startswith("ColorVideoVDP ERROR") and column()[1:] == [names[1], names[0]]
    for wanted in ([names[1], names[0]], [names[0], names[1]]):
        browser.find_element("xpath", "//th[.='JOD']/button").click()
        assert column()[:2] == wanted
    assert len(browser.find_elements("css selector", "#pair-1 polyline")) == 2  # now, and the baseline
    assert browser.find_elements("css selector", "#pair-1 img") and not browser.find_elements(
        "css selector", "#pair-2 img"
    )
    assert browser.find_elements("css selector", "circle.baseline") and browser.get_log("browser") == []


@pytest.mark.parametrize("words", [["--display", "standard_fhd"], ["--nframes", 3]])
def test_shards_with_other_settings_are_not_merged(cli, words):
    cli("batch", "m.csv", "--shard", "1/2", "--out", "s1.json")
    cli("batch", "m.csv", "--shard", "2/2", "--out", "s2.json", *words)
    status, _, err = cli("merge", "s?.json")
    assert status == 2 and "different flags" in err


def test_a_hole_in_the_baseline_is_named(cli, batch):
    Path("b.y4m").rename("away.y4m")
    assert cli("batch", "m.csv", "--out", "holed.json")[0] == 2
    Path("away.y4m").rename("b.y4m")
    status, _, err = batch("--baseline", "holed.json", "--max-drop", 0)
    assert status == 0 and "no score for b.y4m" in err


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
