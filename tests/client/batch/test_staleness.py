"""Nothing stale is believed: old reports, shards of another run, settings and files that change."""

import json
import shutil
from dataclasses import make_dataclass
from pathlib import Path

import numpy as np
import pytest

from batches import LAB, REPORTS, STORED, define_display, edit, encode, jods, load, manifest
from cvvdp_client.cli import flags
from cvvdp_client.option_table import option, whole
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Side
from cvvdp_client.scoring.session import Session


def before_each_pair(monkeypatch, action):
    run = Session.run_each

    def one_at_a_time(session, requests, *rest):
        for request in requests:
            action()
            yield from run(session, [request], *rest)

    monkeypatch.setattr(Session, "run_each", one_at_a_time)


def assert_withdrawn():
    assert load()["stale"] and load()["gate"]["exit_code"] == 2
    for suffix in ("csv", "xml", "md", "html"):
        text = Path(f"r.{suffix}").read_text()
        assert "has not finished" in text and "PASS" not in text and "a.y4m" not in text


@pytest.mark.parametrize(
    "words",
    [
        ["batch", "m.csv", "--min-jod", "high"],
        ["batch", "m.csv", "--no-such-flag"],
        ["batch", "absent.csv"],
        ["batch", "m.csv", "--baseline", "m.csv"],
        ["compare", "main.json", "absent.json"],
        ["merge", "absent*.json"],
    ],
)
def test_a_refused_run_leaves_no_pass_behind(batch, cli, words):
    assert batch(*REPORTS)[0] == 0
    assert cli(*words, "--out=out.json", *REPORTS)[0] == 2
    assert_withdrawn()
    assert jods() == jods("main.json")
    for command in (["merge", "out.json"], ["compare", "main.json", "out.json"]):
        status, _, err = cli(*command)
        assert status == 2 and "out.json is stale" in err
    assert cli("compare", "out.json", "main.json", "--max-drop", 0)[0] == 0  # it still serves as a baseline
    assert batch(*REPORTS)[0] == 0 and "stale" not in load()


def test_reports_of_any_release_are_withdrawn_before_the_first_pair(batch, monkeypatch):
    shutil.copytree(STORED / "reports-1", ".", dirs_exist_ok=True)
    shutil.copy(STORED / "results-1.json", "out.json")
    before_each_pair(monkeypatch, assert_withdrawn)
    assert batch(*REPORTS)[0] == 0


def test_a_refused_run_touches_no_input_and_no_stranger(batch, cli):
    batch(*REPORTS)
    Path("notes.md").write_text("mine")
    kept = {path: path.read_bytes() for path in Path().iterdir()}
    for words in (
        ["batch", "absent.csv", "--csv", "m.csv", "--markdown", "notes.md", "--out", "a.y4m"],
        ["batch", "m.csv", "--baseline=./main.json", "--out", "main.json"],
        ["batch", "r.csv", "--csv", "r.csv"],
        ["merge", "ou*.json", "--out", "out.json"],
    ):
        assert cli(*words)[0] == 2
    with pytest.raises(SystemExit):
        batch("--help")
    assert {path: path.read_bytes() for path in Path().iterdir()} == kept


@pytest.mark.parametrize("through", ["flag", "environment"])
def test_a_display_file_is_read_once(batch, cli, native, monkeypatch, through):
    define_display(20)
    wanted = {f"{n}.y4m": native.score(f"{n}.y4m", "ref.y4m", display="lab", config_paths=".").jod for n in "abc"}
    words = LAB if through == "flag" else LAB[:2]
    monkeypatch.setenv("CVVDP_PATH", "" if through == "flag" else ".")
    before_each_pair(monkeypatch, lambda: define_display(120))
    assert batch(*words, "--cache", "cache", "--jobs", 1)[0] == 0 and jods() == wanted
    define_display(20)
    out = cli("score", "-t", *wanted, "-r", "ref.y4m", "--json", *words)[1]
    assert [json.loads(line)["jod"] for line in out.splitlines()] == list(wanted.values())


def test_a_file_that_is_changed_and_put_back_is_not_cached(batch, monkeypatch):
    manifest("a.y4m,ref.y4m")
    run, original = Session.run_each, Path("a.y4m").read_bytes()

    def meddling(*arguments, **more):
        shutil.copy("c.y4m", "a.y4m")
        outcome = list(run(*arguments, **more))
        Path("back").write_bytes(original)
        Path("back").replace("a.y4m")
        return outcome

    monkeypatch.setattr(Session, "run_each", meddling)
    status, _, err = batch("--cache", "cache")
    assert status == 2 and "changed while" in err and not list(Path("cache").iterdir())


def shard(cli, index, *words):
    assert cli("batch", "m.csv", "--shard", f"{index}/2", "--out", f"s{index}.json", *words)[0] == 0


def merge_elsewhere(cli, monkeypatch):
    """As a CI job that has only the shards."""
    Path("job").mkdir(exist_ok=True)
    with monkeypatch.context() as patch:
        patch.chdir("job")
        return cli("merge", "../s?.json")


ROWS = ("a.y4m,ref.y4m,a,,", "b.y4m,ref.y4m,b,,")
HEADER = "test,ref,name,min_jod,group"
CHANGES = {
    "floor": (lambda: manifest(ROWS[0], "b.y4m,ref.y4m,b,1,", header=HEADER), "manifests differ", "m.csv"),
    "group": (lambda: manifest(ROWS[0], "b.y4m,ref.y4m,b,,g", header=HEADER), "manifests differ", "m.csv"),
    "path": (lambda: manifest(ROWS[0], "c.y4m,ref.y4m,b,,", header=HEADER), "manifests differ", "m.csv"),
    "display": (lambda: define_display(120), "display definitions", "display_models.json"),
    "reference": (lambda: encode("ref.y4m", 0.5), "versions of ref.y4m", "ref.y4m"),
    "emptied test": (lambda: Path("b.y4m").write_bytes(b""), None, "b.y4m"),
    "test": (lambda: encode("b.y4m", 9), None, "b.y4m"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.usefixtures("batch")
def test_a_shard_from_before_a_change_is_not_merged(cli, monkeypatch, change):
    apply, difference, file = CHANGES[change]
    manifest(*ROWS, header=HEADER), define_display(20)
    shard(cli, 1, *LAB), shard(cli, 2, *LAB)
    assert cli("merge", "s?.json")[0] == merge_elsewhere(cli, monkeypatch)[0] == 0
    apply()
    status, _, err = cli("merge", "s?.json")
    assert status == 2 and f"is stale: {file} has changed" in err
    shard(cli, 1, *LAB)
    assert cli("merge", "s?.json")[0] == 2
    if difference:  # a test that is not there cannot be checked
        status, _, err = merge_elsewhere(cli, monkeypatch)
        assert status == 2 and difference in err
    encode("b.y4m", 9), shard(cli, 2, *LAB)
    assert cli("merge", "s?.json")[0] == 0


@pytest.mark.usefixtures("batch")
def test_shards_merge_across_checkouts_and_spellings(cli, tmp_path):
    shutil.copytree(tmp_path, tmp_path / "other", ignore=shutil.ignore_patterns("other"))
    assert cli("batch", tmp_path / "other" / "m.csv", "--shard", "1/2", "--out", "s1.json")[0] == 0
    shard(cli, 2)
    manifest("ref.y4m;./c.y4m", "ref.y4m;a.y4m", "ref.y4m;b.y4m", header="Reference;Test")
    Path("ref.y4m").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert cli("merge", "s?.json", "--out", "out.json")[0] == 0 and jods() == jods("main.json")


@pytest.mark.usefixtures("batch")
def test_shards_of_the_first_release(cli):
    shutil.copytree(STORED / "shards-1", ".", dirs_exist_ok=True)
    assert cli("merge", "s?.json", "--baseline", "main.json", "--max-drop", 1e-5, "--out", "out.json")[0] == 0
    assert jods() == jods("s1.json") | jods("s2.json") and len(jods()) == 3
    edit("s2.json", lambda results: results["pairs"][0]["conditions"]["viewing"].update(peak=100))
    assert "definitions of the display standard_4k" in cli("merge", "s?.json")[2]
    shard(cli, 2)
    assert "releases whose scores differ" in cli("merge", "s?.json")[2]


@pytest.mark.parametrize(("test", "ref", "side"), [("t.yuv", "r.yuv", "reference"), ("t.yuv", "ref.y4m", "test")])
def test_a_baseline_in_another_raw_format_is_refused(batch, cli, test, ref, side):
    for seed, name in enumerate(("t.yuv", "r.yuv")):
        np.random.default_rng(seed).integers(16, 235, 6 * 24 * 32 * 3 // 2, np.uint8).tofile(name)
    manifest(f"{test},{ref}")
    raw = ("--raw-size", "32x24", "--fps", 30)
    assert cli("batch", "m.csv", "--out", "main.json", *raw)[0] == 0
    status, _, err = batch("--baseline", "main.json", *raw, "--raw-format", "nv12")
    assert status == 2 and f"another reading of the {side} (pixel_format yuv420p, now nv12)" in err
    assert batch("--baseline", "main.json", *raw, "--raw-format", "yuv420p", "--max-drop", 0)[0] == 0


def test_flags_that_change_nothing_or_only_follow_the_encoder_still_compare(batch):
    for words in (["--range", "limited"], ["--fps", 30], ["--shortest"], ["--align"], ["--threads", 1]):
        assert batch("--baseline", "main.json", "--max-drop", 0, *words)[0] == 0
    for words, cause in (
        (["--range", "full,auto"], "reading of the test"),
        (["--fps", 60], "fps 30, now 60"),
        (["--temp-resample", 30], "temp_resample unset, now 30"),
    ):
        status, _, err = batch("--baseline", "main.json", *words)
        assert status == 2 and cause in err


@pytest.mark.parametrize("baseline", ["main.json", STORED / "results-1.json"], ids=["current", "first"])
def test_options_and_readings_of_later_releases_are_compared_too(batch, monkeypatch, baseline):
    interpretation = Side.interpretation

    def gate(**facts):
        monkeypatch.setattr(
            Side, "interpretation", lambda clip: interpretation(clip) | {"novel": facts.get(clip.name[0])}
        )
        return batch("--baseline", baseline, "--max-drop", 1e-5)

    assert gate()[0] == 0
    assert "reading of the reference (novel unset, now [1, 2])" in gate(r=(1, 2))[2]
    assert "reading of the test (novel unset, now on)" in gate(a="on")[2]
    later = make_dataclass(
        "Later", [("novel", int, option("reading", whole(0), "", default=0))], bases=(Options,), frozen=True
    )
    for value, status in ((0, 0), (1, 2)):
        monkeypatch.setattr(flags, "read_options", lambda _, value=value: later(novel=value))
        assert gate()[0] == status


def test_an_option_that_the_first_release_did_not_record_is_assumed_with_a_warning(batch):
    status, _, err = batch("--baseline", STORED / "results-fps-1.json", "--max-drop", 1e-5, "--fps", 30)
    assert status == 0 and "do not record --fps" in err
