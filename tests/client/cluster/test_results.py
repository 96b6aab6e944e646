"""A cluster gives the results, the warnings and the errors of one pass."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from batches import load, manifest
from clusters import CHUNK, assert_same
from cvvdp_client import InputError, score, score_batch
from cvvdp_client.cluster import feeder
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import calibration_json
from origin import Origin, ffmpeg
from reference.cases import pictures, write_y4m
from support import encode, remux, wait_until, yuv
from titles import GOP, LENGTH, ruined, three_shots

TEST, REF = three_shots()
SMALL = {"resolution": [40, 30], "max_luminance": 90, "pixels_per_degree": 40}


@pytest.fixture
def packs(monkeypatch):
    """The chunks of each task."""
    found, submit = [], feeder.Feeder._submit
    monkeypatch.setattr(
        feeder.Feeder, "_submit", lambda self, pack: (found.append([x.chunk for x in pack]), submit(self, pack))[1]
    )
    return found


def outcome(scorer, *pair, **options):
    try:
        return scorer.score(*pair, **options).to_dict()
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shots": True, "metrics": ["vmaf", "xpsnr", "psnr-rgb"]},
        {"shots": [30, 55], "temp_padding": "symmetric", "display": "standard_phone"},
        {"start": 0.1, "duration": 2},
        {"start": 1, "duration": 60},
        {"frames": "3:2:80", "crop": "32:32"},
        {"test_offset": 2, "shortest": True},
        {"nframes": 3 * CHUNK},
        {"temp_resample": 60, "ref_filter": "fps=20"},
        {"test_filter": "tmix", "full_screen_resize": "area", "display": SMALL},
        {"sample": 30},
        {"fast": True, "display": "standard_fhd"},
    ],
    ids=str,
)
def test_a_title_scores_as_it_does_here(remote, native, pair, packs, options):
    assert_same(remote.score(*pair, **options), native.score(*pair, **options))
    assert packs[1:] or "sample" in options


@pytest.mark.parametrize("name", ["t.mkv", "t.ts", "t.264", "t.y4m", "t.webm", "t_64x48p30.yuv", "t.m3u8", "%03d.png"])
def test_any_packaging(remote, native, pair, name):
    coding = {"264": "-c:v libx264", "webm": "-c:v libvpx", "y4m": "", "yuv": "", "png": ""}.get(
        name.rpartition(".")[2], "-c copy"
    )
    ffmpeg(f"-i test.mp4 {coding} {'-hls_time 0.4 -hls_list_size 0' * ('m3u8' in name)} {name}")
    options = {"fps": 30} if "%" in name else {}
    assert_same(remote.score(name, f"./{pair[1]}", **options), native.score(name, f"./{pair[1]}", **options))


def test_a_chunk_does_not_count_the_packets_before_it(remote, native, cli):
    ffmpeg("-f lavfi -i testsrc2=s=64x48:r=24,noise=alls=60:allf=t -t 100 -preset ultrafast -qp 1 -g 8 t.mkv")
    Path("r.mkv").symlink_to("t.mkv")
    with Origin() as origin:
        assert remote.score(f"{origin.url}/t.mkv", "r.mkv", start=92).jod == 10
    size, starts = Path("t.mkv").stat().st_size, [headers["Range"][6:].split("-") for _, headers in origin.requests]
    assert sum(int(first) <= size // 2 <= int(last) for first, last in starts) == 1


def damage(kind):
    frames, times = yuv(TEST), None
    if kind == "shorter":
        del frames[70:]
    elif kind == "shorter by a chunk's end":
        del frames[4 * CHUNK :]
    elif kind == "a lost frame":
        times = [round(1000 * (index + (index >= 3 * CHUNK)) / 30) for index in range(LENGTH)]
    elif kind == "a gap at the very end":
        times = [round(1000 * (index + (index >= LENGTH - 3)) / 30) for index in range(LENGTH)]
    elif kind == "shifted":
        frames = frames[:1] * 3 + frames[:-3]
    elif kind == "shifted and shorter":
        frames = (frames[:1] * 3 + frames)[: 4 * CHUNK + 2]
    elif kind == "stretched":
        frames = [[((y - 16.0) * 255 / 219).clip(0, 255).astype(np.uint8), *rest] for y, *rest in yuv(REF)]
    return encode("t.mkv", frames, times=times), encode("r.mkv", yuv(REF))


@pytest.mark.parametrize(
    ("kind", "options", "said"),
    [
        ("shorter", {}, "ends after 70 frames"),
        ("shorter", {"shortest": True}, "'frames': 70"),
        ("shorter by a chunk's end", {}, "ends after 64 frames"),
        ("shorter by a chunk's end", {"shortest": True}, "'frames': 64"),
        ("a lost frame", {}, "gap: frame 48"),
        ("a lost frame", {"fps": 30}, "paired by index"),
        ("a gap at the very end", {}, "both clips end there"),
        ("shifted", {}, "shifted by +3"),
        ("shifted", {"align": True}, "'shift': 3"),
        ("shifted and shorter", {"align": True}, "ends after"),
        ("stretched", {}, "stretched by 255/219"),
        ("none", {"start": 9}, "beyond the end"),
        ("none", {"shots": "scenes.json"}, "1000"),
    ],
)
def test_what_only_the_whole_title_shows(remote, native, cli, kind, options, said):
    Path("scenes.json").write_text('{"scenes": [30], "frames": 1000}')
    local = outcome(native, *(pair := damage(kind)), **options)
    assert outcome(remote, *pair, **options) == local and said in str(local)


def test_a_variable_rate_that_no_one_chunk_shows(remote, native, cli):
    times = [round(1000 * (index + max(index - 30, 0) // 3) / 30) for index in range(LENGTH)]
    clip = encode("t.mkv", yuv(TEST), times=times)
    assert outcome(remote, clip, clip) == outcome(native, clip, clip) and "variable" in outcome(native, clip, clip)


def test_a_stream_that_changes_its_size_starts_again_as_a_whole(remote, native, pair):
    ffmpeg("-i test.mp4 -frames:v 60 -c:v libx264 a.264 -vf select='gte(n,60)',scale=32:24 -vsync 0 -c:v libx264 b.264")
    Path("t.264").write_bytes(Path("a.264").read_bytes() + Path("b.264").read_bytes())
    assert outcome(remote, "t.264", pair[1]) == outcome(native, "t.264", pair[1])
    assert_same(*(scorer.score("t.264", pair[1], resize_to_ref=True) for scorer in (remote, native)))


def test_rungs_and_displays_stay_together_and_a_bad_rung_spoils_only_itself(cluster, cli, pair, packs):
    encode("b.mp4", yuv(ruined(REF, slice(20, 40))), codec="libx264", options=GOP)
    remux(pair[0], "short.mkv", slice(60))
    words = ["score", "-t", pair[0], "short.mkv", "b.mp4", "-r", pair[1], "--json"]
    words += ["--displays", "standard_4k", "standard_fhd"]
    status, out, _ = found = cli(*words, "--cluster", cluster.address)
    assert found == cli(*words) and (status, len(out.splitlines())) == (2, 4)
    assert len(packs[0][0].rungs) == 6


def test_a_ladder_on_an_origin_is_scored_and_cached_as_it_is_here(cluster, cli, pair, packs):
    variants = (
        "-map 0 -map 0 -c:v libx264 -g 15 -b:v:0 40k -b:v:1 20k -s:v:1 32x24 -hls_time 0.5 -hls_playlist_type vod"
    )
    command = ["ffmpeg", "-v", "error", "-i", pair[1], *variants.split(), "-var_stream_map", "v:0 v:1"]
    subprocess.run([*command, "-master_pl_name", "master.m3u8", "v%v.m3u8"], check=True)
    with Origin() as origin:
        ladder, options = [(f"{origin.url}/master.m3u8", pair[1])], {"resize_to_ref": True}
        found = score_batch(ladder, cluster=cluster.client, cache="cache", **options)["pairs"]
        assert found == score_batch(ladder, **options)["pairs"] and all(each["bitrate"] for each in found)
        assert {len(chunk.rungs) for pack in packs for chunk in pack} == {2}
        packs.clear()
        assert score_batch(ladder, cluster=cluster.client, cache="cache", **options)["pairs"] == found and not packs


def test_short_pairs_are_packed(cluster, cli, packs, monkeypatch):
    monkeypatch.setattr(feeder, "PACK_SECONDS", 0.5)
    monkeypatch.setattr(feeder, "_LINGER", 1)
    test, ref = pictures(40, 32, 32)
    for index in range(40):
        Image.fromarray(test[index]).save(f"t{index}.png")
        Image.fromarray(ref[index]).save(f"r{index}.png")
    Path("t7.png").write_bytes(b"junk")
    pairs = [(f"t{index}.png", f"r{index}.png") for index in range(40)]
    found, local = (score_batch(pairs, **where)["pairs"] for where in ({"cluster": cluster.client}, {}))
    assert found == local and [bool(each["error"]) for each in found].count(True) == 1
    assert len(packs) < 10
    wait_until(lambda: not cluster.tasks())


def test_the_gate_and_its_reports(cluster, cli, pair):
    encode("b.mkv", yuv(ruined(REF, slice(30, 55))))
    manifest("test.mp4,ref.mp4,g", "b.mkv,ref.mp4,g", header="test,ref,group")
    runs = {}
    for name, where in (("here", []), ("there", ["--cluster", cluster.address])):
        files = ["--out", f"{name}.json", "--html", f"{name}.html", "--per-frame", name]
        runs[name] = cli("batch", "m.csv", "--min-shot-jod", 9.9, "-m", "psnr", "-q", *files, *where)
    assert runs["here"] == runs["there"] and runs["here"][0] == 1
    assert load("here.json")["pairs"] == load("there.json")["pairs"]
    assert [path.read_text() for path in sorted(Path("here").iterdir())] == [
        path.read_text() for path in sorted(Path("there").iterdir())
    ]
    assert Path("here.html").read_text().count("<img") == Path("there.html").read_text().count("<img") > 0


def test_rows_progress_and_the_page(cluster, remote, cli, pair):
    words = ["score", *pair, "--per-frame", "-", "--shots", "--worst-frames", "w", "--html", "p.html", "-g"]
    there, stills = cli(*words, "--cluster", cluster.address), {p: p.read_bytes() for p in Path("w").iterdir()}
    assert there == cli(*words) and stills == {p: p.read_bytes() for p in Path("w").iterdir()} and stills
    counts = []
    remote.score(*pair, progress=lambda *count: counts.append(count))
    assert counts == [(done, LENGTH) for done in (*range(CHUNK, LENGTH - CHUNK // 2, CHUNK), LENGTH)]


@pytest.mark.parametrize("words", ["--heatmap raw", "--dump-channels lpyr", "--dm-preview"])
def test_what_needs_every_frame_is_refused(cluster, cli, pair, words):
    status, out, err = cli("score", *pair, *words.split(), "--cluster", cluster.address)
    assert (status, out) == (2, "") and f"{words.split()[0]} needs every frame in one place" in err


def test_what_a_worker_cannot_read_is_refused(remote, pair):
    os.mkfifo("pipe")
    Path("list.ffconcat").write_text("ffconcat version 1.0\nfile test.mp4\n")
    for test, said in ((TEST, "an array"), (iter(TEST), "an iterable"), ("pipe", "a pipe"), ("list.ffconcat", "lists")):
        with pytest.raises(InputError, match=said):
            remote.score(test, pair[1], fps=30)
    with pytest.raises(InputError, match="a heat map needs every frame"):
        remote.score(*pair, heatmap=True)


@pytest.mark.parametrize("given", ["local:0", "local:x", "host", "http://host:1/x", "", 7])
def test_a_wrong_address(pair, given):
    with pytest.raises(InputError, match="`cluster` must be"):
        score(*pair, cluster=given)


def test_the_workers_get_the_clients_calibration(remote, native, pair):
    Path("cvvdp_parameters.json").write_text(calibration_json(replace(DEFAULT, mask_p=2.0)))
    write_y4m(Path("t.y4m"), TEST)
    with Origin() as origin:
        test = f"{origin.url}/t.y4m?token=hunter2"
        found = remote.score(test, pair[1], config_paths=["."])
        assert_same(found, native.score(test, pair[1], config_paths=["."]))
    assert found.jod != native.score("t.y4m", pair[1]).jod
    assert "hunter2" not in json.dumps(found.to_dict())
