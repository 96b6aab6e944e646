"""A clip of VapourSynth's scores as a file of the same pictures does."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import vapoursynth as vs

from cvvdp_client import InputError
from reference.cases import pictures, write_y4m
from support import encode, run_command, to_rgb, yuv

TEST, REF = pictures(12, 24, 32)
SCRIPT = """
import numpy as np, vapoursynth as vs
print("loading")
video = np.load("pictures.npy")
def fill(n, f):
    print("frame", n)
    frame = f.copy()
    for plane in range(3):
        np.asarray(frame[plane])[:] = video[n, ..., plane]
    return frame
blank = vs.core.std.BlankClip(width=32, height=24, length=len(video), format=vs.RGB24, fpsnum=30)
blank.std.ModifyFrame(blank, fill).set_output()
blank.set_output(2)
"""


def node_of(frames, layout=vs.YUV420P8, asked=None, fps=30, **props):
    def fill(n, f):
        if asked is not None:
            asked.append(n)
        frame = f.copy()
        for index in range(frame.format.num_planes):
            np.asarray(frame[index])[:] = frames[n][index]
        return frame

    height, width = frames[0][0].shape
    blank = vs.core.std.BlankClip(width=width, height=height, length=len(frames), format=layout, fpsnum=fps)
    clip = blank.std.ModifyFrame(blank, fill)
    return clip.std.SetFrameProps(**props) if props else clip


def planar(video):
    return yuv(video, (1, 1))


@pytest.mark.parametrize(
    ("bits", "layout", "pixels", "step", "props", "tags"),
    [
        (8, vs.YUV420P8, "yuv420p", (2, 2), {}, {}),
        (8, vs.YUV420P8, "yuv420p", (2, 2), {"_Range": 1, "_Matrix": 6}, {"color_range": 2, "colorspace": 6}),
        (8, vs.YUV440P8, "yuv440p", (2, 1), {"_Range": 0}, {"color_range": 1}),
        (
            10,
            vs.YUV422P10,
            "yuv422p10le",
            (1, 2),
            {"_Matrix": 9, "_Transfer": 16, "_Primaries": 9},
            {"colorspace": 9, "color_trc": 16, "color_primaries": 9},
        ),
    ],
)
def test_properties_are_tags(native, bits, layout, pixels, step, props, tags):
    sides = [yuv(video, step) for video in pictures(4, 24, 32, bits)]
    files = native.score(*(encode(f"{i}.mkv", side, pixels, **tags) for i, side in enumerate(sides)))
    nodes = native.score(*(node_of(side, layout, **props) for side in sides))
    assert (nodes.jod, nodes.display, nodes.fps, nodes.inputs) == (files.jod, files.display, 30, files.inputs)


@pytest.mark.parametrize(("layout", "dtype"), [(vs.RGB24, "u1"), (vs.RGBH, "f2"), (vs.RGBS, "f4"), (vs.GRAY8, "u1")])
def test_rgb_and_grey_score_as_arrays_do(native, layout, dtype):
    sides = [(side if dtype == "u1" else side / 255).astype(dtype) for side in (TEST, REF)]
    arrays = [side[..., :1] if layout == vs.GRAY8 else side for side in sides]
    assert native.score(*(node_of(planar(side), layout) for side in sides)).jod == native.score(*arrays, fps=30).jod


def test_floating_point_ycbcr(native):
    signal = ((TEST - np.array([16, 128, 128])) / [219, 224, 224]).astype(np.float32)
    right = native.score(to_rgb(planar(TEST), step=(1, 1)), REF, fps=30).jod
    assert native.score(node_of(planar(signal), vs.YUV444PS, _Matrix=1), REF).jod == pytest.approx(right, abs=1e-4)


def test_transparency(native):
    cover = node_of(planar(REF), vs.GRAY8)
    clip = node_of(planar(TEST), vs.RGB24).std.ClipToProp(cover, "_Alpha")
    right = native.score(np.concatenate([TEST, REF[..., :1]], 3), REF, fps=30).jod
    assert native.score(clip, REF).jod == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(("step", "has_a_name"), [((2, 2), True), ((4, 4), True), ((2, 4), False), ((4, 1), False)])
def test_a_filter_takes_the_subsamplings_that_ffmpeg_has(native, step, has_a_name):
    layout = vs.core.query_video_format(vs.YUV, vs.INTEGER, 8, step[1] // 2, step[0] // 2)
    clip = node_of(yuv(REF, step), layout.id)
    if has_a_name:
        assert native.score(clip, clip, test_filter="hflip,hflip").jod == 10
    else:
        with pytest.raises(InputError, match=rf"pixel format yuv\({step[1]}x{step[0]}\)p for a filter"):
            native.score(clip, clip, test_filter="hflip,hflip")


def test_a_part_asks_only_for_its_own_frames(native):
    test, ref = pictures(300, 8, 8)
    part = native.score(node_of(planar(test), vs.RGB24, asked := []), ref, start=8, duration=0.2)
    assert part.jod == native.score(test, ref, fps=30, start=8, duration=0.2).jod
    assert not [number for number in asked if 20 < number < 220 or number > 270]


def test_tests_share_a_clip_as_their_reference(native):
    ref = node_of(planar(REF), vs.RGB24)
    results = native.score_each([node_of(planar(TEST), vs.RGB24), ref], ref)
    assert [result.jod for result in results] == [native.score(TEST, REF, fps=30).jod, 10]


def test_faults_name_their_frame(native):
    clip = node_of(yuv(REF))
    faulty = {
        "fails at frame 5": node_of([*yuv(REF)[:5], *[None] * 7]),
        "changes its range from limited to full at frame 6": clip[:6] + clip[6:].std.SetFrameProps(_Range=1),
        "changes its format from YUV420P8 to YUV444P8 at frame 6": vs.core.std.Splice(
            [clip[:6], node_of(planar(REF[6:]), vs.YUV444P8)], mismatch=True
        ),
        "changes its size from 32x24 to 16x24 at frame 6": vs.core.std.Splice(
            [clip[:6], clip[6:].std.Crop(16)], mismatch=True
        ),
        "ICtCp": clip.std.SetFrameProps(_Matrix=14),
    }
    for message, test in faulty.items():
        with pytest.raises(InputError, match=message):
            native.score(test, clip)
    with pytest.raises(InputError, match="fps"):
        native.score(uneven := clip[:6] + clip[6:].std.AssumeFPS(fpsnum=60), uneven)
    assert "interlaced" in native.score(clip.std.SetFieldBased(2), clip).warnings[0]
    assert "durations" in native.score(clip.std.SetFrameProps(_DurationNum=1, _DurationDen=15), clip).warnings[0]


@pytest.fixture
def script():
    Path("in").mkdir()
    np.save("in/pictures.npy", TEST)
    encode("ref.mkv", [[frame] for frame in REF], "rgb24", "libx264rgb", options={"qp": "0"})
    Path("in/a.vpy").write_text(SCRIPT + "open(__file__ + '.ran', 'w').close()")
    return "in/a.vpy"


def test_a_script_runs_in_its_folder_and_prints_to_stderr(native, script):
    done = run_command("score", script, "ref.mkv", "--json")
    assert json.loads(done.stdout)["jod"] == native.score(TEST, REF, fps=30).jod
    assert b"loading" in done.stderr and b"frame" in done.stderr


def test_stream_picks_an_output(native, cli, script):
    black = native.score(TEST * 0, REF, fps=30).jod
    assert json.loads(cli("score", script, "ref.mkv", "--json", "--stream", "2,auto")[1])["jod"] == black
    assert "no output 1; --stream picks one of 0, 2" in cli("score", script, "ref.mkv", "--stream", "1,auto")[2]


def test_two_scripts_keep_their_own_outputs(native, cli, script):
    shutil.copytree("in", "other", copy_function=shutil.copyfile)  # Wine 8 lacks the usual one
    np.save("other/pictures.npy", REF)
    assert json.loads(cli("score", script, "other/a.vpy", "--json")[1])["jod"] == native.score(TEST, REF, fps=30).jod


@pytest.mark.parametrize("words", [("batch", "--out", "out.json"), ("score", "--json")])
def test_a_cache_follows_the_pictures_and_not_the_text(native, cli, script, words):
    for video in (TEST, TEST // 2, TEST):
        np.save("in/pictures.npy", video)
        status, out, err = cli(*words, "-t", "in/*.vpy", "-r", "ref.mkv", "--cache", "cache")
        result = json.loads(out) if "--json" in words else json.loads(Path("out.json").read_text())["pairs"][0]
        assert status == 0 and result["jod"] == native.score(video, REF, fps=30).jod
    assert "reused 1" in err or "--json" in words


def test_the_size_of_a_script_is_no_bitrate(cli, script):
    Path("in/b.vpy").write_text(SCRIPT.replace("video[n, ..., plane]", "video[n, ..., plane] // 2"))
    for name in ("a.json", "b.json"):
        assert cli("batch", "-t", "in/*.vpy", "-r", "ref.mkv", "--out", name)[0] == 0
    status, out, err = cli("bdrate", "a.json", "b.json")
    assert status == 2 and "bitrate" in out + err


def test_only_the_command_line_runs_a_script(native, cli, script):
    Path("m.csv").write_text(f"test,ref\n{script},ref.mkv")
    Path("list.m3u8").write_text(f"#EXTM3U\n#EXTINF:1,\n{script}\n#EXT-X-ENDLIST\n")
    for words in (("batch", "m.csv"), ("score", "-t", "in/a.*", "-r", "ref.mkv")):
        status, _, err = cli(*words)
        assert status == 2 and "which is a program" in err
    assert cli("score", "list.m3u8", "ref.mkv")[0] == 2
    assert run_command("score", "-t", "in/a.*", "-r", "ref.mkv").returncode == 2  # on Windows, this expands its words
    with pytest.raises(InputError, match="pass its VideoNode"):
        native.score(script, "ref.mkv")
    assert not Path(f"{script}.ran").exists()
    assert cli("score", script, "ref.mkv")[0] == 0 and Path(f"{script}.ran").exists()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("\n1 / 0", "fails at line 2: ZeroDivisionError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("1 +", "SyntaxError"),
        ("1", "set_output"),
    ],
)
def test_a_faulty_script_spoils_only_its_own_pair(cli, script, text, said):
    Path("bad.vpy").write_text(text)
    status, out, err = cli("score", "-q", "-t", script, "bad.vpy", "-r", "ref.mkv")
    assert status == 2 and said in err and out.split()[1] == "nan" and float(out.split()[0]) < 10


def test_what_vspipe_writes_gets_a_warning_about_its_range(native):
    plain = write_y4m(Path("ref.y4m"), REF)
    Path("a.y4m").write_bytes(plain.read_bytes().replace(b"\n", b" XLENGTH=12\n", 1))
    assert "vspipe" in native.score("a.y4m", plain).warnings[0]
    assert not native.score("a.y4m", plain, range="limited").warnings
