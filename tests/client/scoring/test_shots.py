"""Shots are the title's frames, pooled again between its cuts."""

import csv
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from batches import load, manifest
from cvvdp_client import InputError, join, score_batch
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from support import encode, to_rgb, yuv
from titles import CUTS, LENGTH, ruined, three_shots, write_pair

TEST, REF = three_shots()
DELAY = 4  # half of the nine taps at 30 frames a second
AV1AN = [{"start_frame": a, "end_frame": b, "zone_overrides": None} for a, b in zip(CUTS, [30, 55, 90], strict=True)]
HEADER = "Scene Number,Start Frame,Start Timecode,End Frame"
LISTS = {
    "av1an.json": json.dumps({"frames": 90, "scenes": AV1AN, "split_scenes": [{"start_frame": 7}]}),
    "first-av1an.json": '{"scenes": [30, 55], "frames": 90}',
    "scenes.csv": f"Timecode List:,00:00:01.000,00:00:01.833\r\n{HEADER}\r\n1,1,x,30\r\n2,31,x,55\r\n3,56,x,90\r\n",
    "old-scenes.csv": f"{HEADER}\n1,0,x,30\n2,30,x,55\n3,55,x,90".replace(",", ";"),
    "resaved-scenes.csv": f"{HEADER}\n1,1.0,x,30\n,,,\n2,31.0,x,55\n3,56.0,x,90\n,,,",
    "frames.txt": "\ufeff# cuts\n0\n55  # the last\n\n30\n30\n90\n",
    "line": "30, 55",
    "seconds.txt": "1\n1.833\n",
    "times.txt": "00:00:01.000\n0:01.84\n",
    "mixed.txt": "1s\n55\n",
    "list.json": "[\n 30,\n 55\n]",
}


@pytest.fixture
def pair(cli):
    return write_pair(TEST, REF)


def starts(result):
    return [shot.frame for shot in result.shots]


def test_the_cuts_are_ffmpegs_and_the_score_stays(pair, scorer):
    words = ["ffmpeg", "-i", pair[1], "-vf", "scdet", "-f", "null", "-"]
    times = re.findall(r"scd\.time: (\S+)", subprocess.run(words, capture_output=True, text=True, check=True).stderr)
    plain, result = scorer.score(*pair), scorer.score(*pair, shots=True)
    assert starts(result) == [0, *(round(30 * float(time)) for time in times)] == CUTS
    assert [(shot.frames, shot.time) for shot in result.shots] == [(30, 0), (25, 1), (35, 55 / 30)]
    assert result.jod == plain.jod and "shots" not in plain.to_dict() and not result.metrics


def test_the_cuts_are_the_same_in_any_packaging(native, cli):
    rgb, deep = to_rgb(yuv(REF)), encode(Path("a.mkv"), yuv(REF.astype(np.uint16) << 2), "yuv420p10le")
    for given, options in (
        (deep, {}),
        (rgb, {}),
        ((rgb * 65535).astype(np.uint16), {}),
        (rgb**2.4 * 1500, {"display": "standard_hdr_linear"}),
        (REF.repeat(16, 1).repeat(12, 2)[:40], {}),
    ):
        result = native.score(given, given, fps=30, shots=True, **options)
        assert starts(result) == [cut for cut in CUTS if cut < result.frames]


def test_a_ruined_shot_gets_the_error_that_trails_it(native, cli):
    result = native.score(*write_pair(ruined(REF, slice(30, 55)), REF), shots=True)
    before, bad, after = (shot.jod for shot in result.shots)

    def pooled(first, stop):
        return pooling.jod(result.features[:, first:stop].astype(float), DEFAULT)

    assert [before, bad, after] == pytest.approx([pooled(0, 30 + DELAY), pooled(34, 55 + DELAY), pooled(59, 90)])
    assert bad < pooled(30, 55) and 10 - after < (10 - pooled(55, 90)) / 2
    assert max(10 - before, 10 - after) < (10 - bad) / 4


def test_shots_shorter_than_the_delay_and_images(native, pair):
    result = native.score(*pair, shots=[1, 2, 88, 89])
    assert [shot.frames for shot in result.shots] == [1, 1, 86, 1, 1] and all(s.jod < 10 for s in result.shots)
    image = native.score(TEST[0], REF[0], shots=True)
    assert image.shots == [(0, 0, 1, image.jod)]


@pytest.mark.parametrize("name", LISTS)
def test_lists(name, pair, cli):
    Path(name).write_text(LISTS[name], "utf-16" if name == "times.txt" else "utf-8")
    status, out, _ = cli("score", "--shots", name, *pair, "--json")
    assert status == 0 and [shot["frame"] for shot in json.loads(out)["shots"]] == CUTS


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "lists no shots"),
        ("1,5\n2,5\n", '"1,5", which is no frame number'),
        ("-3", "no frame number"),
        ("00:00:01:12", "no frame number"),
        ("0:75.0", "must be seconds"),
        ("91", "cut at frame 91, but ref.mp4 has 90 frames"),
        ('{"scenes": [30], "frames": 60}', "of a video of 60 frames"),
        ('{"scenes": [{"start": 3}]}', "start_frame"),
        ('{"shots": []}', "not a scenes file"),
        (f"{HEADER}\n1,1,x,30\n2,3", "scene 2 lacks a column"),
    ],
)
def test_bad_lists(text, complaint, pair, cli):
    Path("cuts").write_text(text)
    status, out, err = cli("score", *pair, "--shots", "cuts")
    assert (status, out) == (2, "") and "cuts" in err and complaint in err


def test_a_list_of_another_video_is_refused_where_only_the_end_tells(native, cli):
    with pytest.raises(InputError, match="cut at frame 200, but"):
        native.score(*write_pair(TEST, REF, "mkv"), shots=[30, 200])


def test_a_list_counts_the_frames_of_the_reference(native, pair):
    for options, expected in (
        ({"ref_offset": 10, "test_offset": 10}, [0, 20, 45]),
        ({"frames": "0:2:"}, [0, 15, 28]),
        ({"start": 1.5}, [45, 55]),
        ({"nframes": 40}, [0, 30]),
    ):
        assert starts(native.score(*pair, shots=CUTS, **options)) == expected
        assert starts(native.score(*pair, shots=True, **options)) == expected


@pytest.mark.parametrize("bound", [29, 30, 31])
def test_parts_join_with_their_shots(native, pair, bound):
    first, second = ({"duration": bound / 30}, {"start": bound / 30})
    parts = [native.score(*pair, shots=True, **part) for part in (first, second)]
    assert join(parts).shots == native.score(*pair, shots=True).shots
    with pytest.raises(InputError, match="only some of the parts"):
        join([parts[0], native.score(*pair, **second)])


def test_the_text_the_rows_and_the_page(cli, browser):
    test, ref = write_pair(ruined(REF, slice(30, 55)), REF)
    for words in (["--shots", test, ref], [test, "--shots", ref], [test, ref, "--shots"]):
        status, out, _ = cli("score", *words, "--per-frame", "f.csv", "--html", "p.html")
        assert status == 0 and re.search(r"worst of 3 shots:\n  \S+ JOD: shot 1 at 0:01.00, frames 30 to 54\n", out)
    with Path("f.csv").open() as file:
        assert [int(row["shot"]) for row in csv.DictReader(file)] == [0] * 30 + [1] * 25 + [2] * 35
    browser.get(Path("p.html").absolute().as_uri())
    assert browser.find_element("css selector", ".plot .shots").get_attribute("d").count("M") == 3
    browser.find_element("css selector", ".timeline .plot").click()
    assert "shot 1, from frame 30" in browser.find_element("css selector", ".tip").text


def test_the_gate_names_the_worst_shot(cli, native):
    result = native.score(*write_pair(ruined(REF, slice(30, 55)), REF), shots=True)
    floor, gate = (result.jod + result.shots[1].jod) / 2, ("batch", "--out", "out.json", "--cache", "cache")
    manifest("test.mp4,ref.mp4")
    assert cli(*gate, "m.csv", "--min-jod", floor)[0] == 0 and "shots" not in load()["pairs"][0]
    status, _, err = cli("compare", "out.json", "out.json", "--min-shot-jod", 1)
    assert status == 2 and "score it with --shots" in err
    for _ in range(2):  # the second time from the cache
        status, out, _ = cli(*gate, "m.csv", "--min-shot-jod", floor, "--per-frame", "rows")
        assert status == 1 and "shot 1 at 0:01.00, frames 30 to 54" in out
        assert load()["pairs"][0]["shots"] == result.to_dict()["shots"]
        assert next(Path("rows").iterdir()).read_text().partition("\n")[0].endswith(",shot")
    assert cli(*gate, "--shots", "m.csv", "--min-shot-jod", result.shots[1].jod - 0.01)[0] == 0
    Path("one.txt").write_text("0")
    manifest("test.mp4,ref.mp4,one.txt", header="test,ref,shots")
    assert cli(*gate, "m.csv", "--min-shot-jod", floor)[0] == 0 and load()["pairs"][0]["shots"][0]["frames"] == LENGTH
    assert score_batch([("test.mp4", "ref.mp4")], min_shot_jod=floor)["gate"]["exit_code"] == 1
