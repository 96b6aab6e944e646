"""Hulls, bitrates, and the comparison of encoders."""

import csv
import json
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import support
from batches import REF, STORED, edit, load, manifest
from cvvdp_client.batch.bdrate import deltas, hull

ANCHOR = [(100, 7.0), (200, 8.0), (400, 8.8), (800, 9.3)]


@pytest.fixture
def results(batch):
    """Writes a results file whose ladders have the given (bitrate, JOD) or (bitrate, JOD, width)."""
    model = load("main.json")

    def write(name, **groups):
        pairs = []
        for group, rungs in groups.items():
            for rate, jod, *width in rungs:
                pair = json.loads(json.dumps(model["pairs"][0]))
                pair["conditions"]["test_reading"]["width"] = width[0] if width else 32
                own = {"name": f"{Path(name).stem} {group} {rate}", "group": group, "bitrate": rate, "jod": jod}
                pairs.append(pair | own | {"metrics": {"psnr": 30 + 4 * np.log(rate) + len(name)}})
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(json.dumps(model | {"pairs": pairs}))

    return write


def scaled(factor, rungs=ANCHOR):
    return [(factor * rate, *rest) for rate, *rest in rungs]


@pytest.mark.parametrize(
    ("anchor", "other", "rate", "quality"),
    [
        (
            [(1358.24, 34.851), (2486.44, 36.845), (4593.60, 38.615), (9487.76, 40.037)],
            [(1356.24, 34.987), (2451.52, 36.970), (4469.00, 38.651), (9787.80, 40.121)],
            -4.417485350589045,
            0.11969278542479489,
        ),
        (
            [(300, 7.1), (520, 7.9), (1100, 8.85), (2500, 9.4), (4100, 9.62)],
            [(250, 7.4), (610, 8.6), (900, 8.9), (2000, 9.5)],
            -31.12797864190918,
            0.37445527367854314,
        ),
    ],
)
def test_against_a_published_implementation(anchor, other, rate, quality):
    """What `bjontegaard` 1.3.0 (Herglotz et al., FAU) gives with method="pchip". The first curves are its example's."""
    assert deltas(anchor, other)[:2] == pytest.approx((rate, quality), rel=1e-10)


def test_two_points_make_a_line():
    assert deltas([(100, 7), (400, 9)], [(200, 7), (800, 9)]) == (pytest.approx(100), pytest.approx(-1), (7, 9))


@pytest.mark.parametrize("seed", range(10))
def test_the_hull_against_scipy(seed):
    points = np.random.default_rng(seed).uniform([100, 5], [5000, 10], (12, 2))
    right, bottom = 1e9, -1e9  # far corners leave only the rising upper part
    corners = [[points[:, 0].min(), bottom], [right, bottom], [right, points[:, 1].max()]]
    expected = {index for index in ConvexHull([*points, *corners]).vertices if index < len(points)}
    assert set(hull(points.tolist())) == expected


def test_encoders_with_other_rung_names(cli, results):
    results("old.json", park=ANCHOR, sea=ANCHOR)
    results("new.json", park=scaled(0.8), sea=scaled(0.6))
    results("slow.json", park=scaled(1.5), sea=scaled(1.5))
    status, out, err = cli("bdrate", "old.json", "new.json", "slow.json", "--json", "--csv", "c", "--markdown", "m")
    new, slow = json.loads(out)["encoders"]
    assert (status, err, new["name"], slow["name"]) == (0, "", "new", "slow")
    assert [group["bd_rate"] for group in new["groups"]] == pytest.approx([-20, -40])
    assert (new["mean_bd_rate"], slow["mean_bd_rate"]) == pytest.approx((-30, 50))
    assert new["groups"][0]["range"] == [7, 9.3] and new["mean_bd_jod"] > 0 > slow["mean_bd_jod"]
    with Path("c").open(encoding="utf-8-sig") as file:
        rows = [(row["encoder"], row["kind"], float(row["bd_rate"])) for row in csv.DictReader(file)]
    assert rows[:3] == [("new", "group", -20), ("new", "group", -40), ("new", "mean", -30)]
    assert "| new | mean | -30.00% |" in Path("m").read_text()
    assert "new needs 30.0% fewer bits than old" in cli("bdrate", "old.json", "new.json")[1]


def test_another_metric(cli, results):
    results("a.json", park=ANCHOR), results("bb.json", park=ANCHOR)  # the longer name has 1 dB more
    (encoder,) = json.loads(cli("bdrate", "a.json", "bb.json", "--metric", "psnr", "--json")[1])["encoders"]
    assert (encoder["mean_bd_rate"], encoder["mean_bd_quality"]) == pytest.approx((100 * np.expm1(-1 / 4), 1))
    status, _, err = cli("bdrate", "a.json", "bb.json", "--metric", "vmaf")
    assert status == 2 and "batch --metric vmaf" in err


def test_files_of_one_name_are_named_after_their_folders(cli, results):
    results("x264/out.json", park=ANCHOR), results("av1/out.json", park=ANCHOR)
    assert "av1 needs 0.0% more bits than x264" in cli("bdrate", "x264/out.json", "av1/out.json")[1]


def test_what_cannot_be_compared_is_named(cli, results):
    results("old.json", park=ANCHOR, sea=ANCHOR)
    results("part.json", park=scaled(0.5))
    status, out, err = cli("bdrate", "old.json", "part.json")
    assert status == 0 and "mean of 1 of 2 groups" in out and "sea: no BD-rate: part has no such group" in err
    results("few.json", park=ANCHOR, sea=ANCHOR[:3])
    assert cli("bdrate", "old.json", "few.json")[::2] == (
        2,
        "error: few, group sea: BD-rate needs 4 rates on both sides; few has 3 and old has 4\n",
    )
    results("none.json", hill=ANCHOR)
    assert cli("bdrate", "old.json", "none.json")[0] == 2
    for change, cause in (
        (lambda c: c["viewing"].update(peak=1.0), "another display"),
        (lambda c: c.update(ref_sha256="0"), "another reference file"),
        (lambda c: c["settings"].update(temp_padding="symmetric"), "another setting"),
    ):
        results("other.json", park=ANCHOR, sea=ANCHOR)
        edit("other.json", lambda content, change=change: [change(pair["conditions"]) for pair in content["pairs"]])
        status, out, err = cli("bdrate", "old.json", "other.json", "--json")
        assert status == 2 and cause in err and json.loads(out)["encoders"][0]["mean_bd_rate"] is None
    assert cli("bdrate", "old.json", "part.json", "--html", "old.json")[0] == 2 and load("old.json")


def test_rows_without_groups_go_by_their_reference(cli, results):
    for name, factor in (("old.json", 1), ("new.json", 0.9)):
        results(name, park=scaled(factor))
        edit(name, lambda content: [pair.update(group=None) for pair in content["pairs"]])
    (group,) = json.loads(cli("bdrate", "old.json", "new.json", "--json")[1])["encoders"][0]["groups"]
    assert (group["group"], group["bd_rate"]) == ("ref.y4m", pytest.approx(-10))


@pytest.mark.parametrize("low", [[(150, 7.2, 16), (300, 7.9, 16)], [(150, 7.1, 16), (190, 7.2, 16)]])
def test_a_ladder_of_two_resolutions_stands_on_its_hull(cli, results, low):
    """In the second, quality does rise with every step, but the small rungs still lie under the hull."""
    results("old.json", park=ANCHOR + low)
    status, out, _ = cli("compare", "old.json", "old.json", "--max-bd-rate", 0.01, "--out", "out.json")
    (ladder,) = load()["gate"]["ladders"]
    names = [f"old park {rate}" for rate, *_ in low]
    assert (status, ladder["bd_rate"], ladder["dropped"]) == (0, 0, names) and ", ".join(names) in out
    results("new.json", park=scaled(1.1))
    assert json.loads(cli("bdrate", "old.json", "new.json", "--json")[1])["encoders"][0][
        "mean_bd_rate"
    ] == pytest.approx(10)


def with_sound(source, target):
    with av.open(source) as old, av.open(target, "w") as new:
        video, sound = new.add_stream_from_template(old.streams.video[0]), new.add_stream("pcm_s16le", 48000)
        for packet in (packet for packet in old.demux(video=0) if packet.size):
            packet.stream = video
            new.mux(packet)
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 19200), np.int16), "s16", "stereo")
        silence.sample_rate, silence.pts, silence.time_base = 48000, 0, Fraction(1, 48000)
        new.mux(sound.encode(silence))


def test_bitrate_counts_the_video_alone_unless_the_baseline_could_not(cli, batch):
    for qp in (10, 20, 30, 40):
        support.encode(f"{qp}.mkv", support.yuv(REF), codec="libx264", options={"qp": str(qp)})
    support.encode("ref.mkv", support.yuv(REF))
    manifest(*(f"{qp}.mkv,ref.mkv,g" for qp in (10, 20, 30, 40)), header="test,ref,group")
    assert cli("batch", "m.csv", "--out", "main.json")[0] == 0
    with av.open("10.mkv") as file:
        coded = sum(packet.size for packet in file.demux(video=0))
    assert load("main.json")["pairs"][0]["bitrate"] == pytest.approx(coded * 8 / 0.2 / 1000)

    def as_released(content):
        for pair in content["pairs"]:
            del pair["video_bytes"]
            pair["bitrate"] = pair["test_bytes"] * 8e-3 / pair["test_seconds"]

    Path("released.json").write_text(Path("main.json").read_text()), edit("released.json", as_released)
    status, out, _ = batch("--baseline", "released.json", "--max-bd-rate", 0.001)
    assert (status, load()["gate"]["ladders"][0]["bd_rate"]) == (0, 0) and "whole files" in out
    for qp in (10, 20, 30, 40):
        with_sound(f"{qp}.mkv", "loud.mkv"), Path("loud.mkv").rename(f"{qp}.mkv")
    status, out, _ = batch("--baseline", "main.json", "--max-bd-rate", 0.001)
    assert (status, load()["gate"]["ladders"][0]["bd_rate"]) == (0, 0) and "whole files" not in out


def test_released_results_open(cli):
    status, out, _ = cli("bdrate", STORED / "results-1.json", STORED / "results-1.json", "--json", "--html", "p.html")
    assert status == 2 and "needs 4 rates" in json.loads(out)["encoders"][0]["groups"][0]["reason"]


def everywhere(cli, *words):
    """The exit code, the first encoder's JSON, and the texts of stderr and of each report."""
    status, out, err = cli("bdrate", *words, "--json", "--csv", "c", "--markdown", "m", "--html", "h")
    reports = [Path(name).read_text("utf-8").replace("\\", "") for name in "cmh"]
    return status, json.loads(out)["encoders"][0], [err, *reports]


@pytest.mark.parametrize("side", ["old", "new"])
@pytest.mark.parametrize(
    ("cells", "status", "why", "counted"),
    [
        ({"group": None}, 0, "no group", 9),
        ({"group": ""}, 0, "no group", 9),
        ({"group": None, "error": {"message": "lost", "exit_code": 2}}, 0, "no group", 9),
        ({"group": "Park"}, 0, "only one side has the group Park", 9),
        ({"error": {"message": "lost", "exit_code": 2}}, 2, "not scored (lost)", 5),
        ({"bitrate": None, "test_seconds": None}, 2, "no bitrate", 5),
        ({"metrics": {"psnr": None}}, 2, "psnr is infinite", 5),
    ],
)
def test_every_row_is_counted_or_named(cli, results, side, cells, status, why, counted):
    for name in ("old.json", "new.json"):
        results(name, park=[*ANCHOR, (1600, 9.6)], sea=[*ANCHOR, (1600, 9.6)])
    edit(f"{side}.json", lambda content: content["pairs"][0].update(cells, name="stray"))
    code, encoder, texts = everywhere(cli, "old.json", "new.json", "--metric", "psnr")
    assert code == status and all("stray" in text and why in text for text in texts)
    rows = encoder["rows" if side == "new" else "anchor_rows"]
    assert rows["counted"] == counted and {"name": "stray", "reason": why} in rows["left_out"]
    for name, rows, key in (("new", encoder["rows"], "rungs"), ("old", encoder["anchor_rows"], "anchor_rungs")):
        used = [rung for group in encoder["groups"] if group["bd_rate"] is not None for rung in group[key]]
        pairs = json.loads(Path(f"{name}.json").read_text())["pairs"]
        assert sorted(row["name"] for row in used + rows["left_out"]) == sorted(pair["name"] for pair in pairs)
    assert f"{counted} of 10 in {side}" in cli("bdrate", "old.json", "new.json", "--metric", "psnr")[1]


@pytest.mark.parametrize(("top", "overlap"), [(8.9, 1.9 / 2.3), (8.6, 1.6 / 2.3), (10, 2.3 / 3)])
def test_a_small_overlap_gets_a_warning(cli, results, top, overlap):
    results("old.json", park=ANCHOR), results("new.json", park=[*ANCHOR[:2], (300, 8.4), (800, top)])
    status, encoder, texts = everywhere(cli, "old.json", "new.json")
    assert status == 0 and encoder["groups"][0]["overlap"] == pytest.approx(overlap)
    assert {"overlap in only" in text for text in texts} == {overlap < 0.75} == {bool(encoder["groups"][0]["warnings"])}


@pytest.mark.parametrize("files", [("old.json", "new.json"), ("new.json", "old.json")])
@pytest.mark.parametrize("rung", [(5, 0.2), (50, 0.2), (300, 0.2), (1600, 8.0), (300, 0.2, 16)])
def test_a_ruined_rung_gets_a_warning(cli, results, files, rung):
    results("old.json", park=ANCHOR), results("new.json", park=[*ANCHOR, rung])
    status, _, texts = everywhere(cli, *files)
    assert status == 0 and all(f"new park {rung[0]} of new may be ruined" in text for text in texts)


@pytest.mark.parametrize("rungs", [[*ANCHOR, (500, 7.5, 16)], [(10, 3.0), (100, 9.0), (400, 9.7), (800, 9.9)]])
def test_sound_ladders_get_no_warning(cli, results, rungs):
    results("old.json", park=rungs), results("new.json", park=scaled(0.5, rungs))
    assert cli("bdrate", "old.json", "new.json")[::2] == (0, "")


@pytest.mark.parametrize(
    "reading", [{"pixel_format": "yuv420p10le"}, {"matrix": "bt601"}, {"range": "full"}, {"width": 16}, {"height": 12}]
)
def test_filter_metrics_of_two_revisions_are_not_compared_after_a_conversion(cli, results, reading):
    def write(name, revision, reading, **groups):
        def change(content):
            for pair in content["pairs"]:
                pair.pop("metrics_revision", None)
                pair |= {"metrics_revision": revision} if revision else {}
                pair["metrics"]["psnr-rgb"] = pair["metrics"]["psnr"]
                pair["conditions"]["test_reading"] |= reading if pair["group"] == "park" else {}

        results(name, **groups or {"park": ANCHOR}), edit(name, change)

    write("old.json", None, reading), write("new.json", 2, reading), write("also.json", 2, reading)
    for files in (("old.json", "new.json"), ("new.json", "also.json", "old.json")):
        status, out, err = cli("bdrate", *files, "--metric", "psnr")
        assert (status, out) == (2, "") and "psnr in old.json," in err and "new.json" not in err
    for words in (("old", "new", "cvvdp"), ("old", "new", "psnr-rgb"), ("old", "old", "psnr"), ("also", "new", "psnr")):
        assert cli("bdrate", f"{words[0]}.json", f"{words[1]}.json", "--metric", words[2])[0] == 0
    write("old.json", None, reading, park=ANCHOR, sea=ANCHOR), write("new.json", 2, {}, sea=ANCHOR)
    assert cli("bdrate", "old.json", "new.json", "--metric", "psnr")[0] == 0  # no compared pair was converted
