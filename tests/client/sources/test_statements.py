"""Files that state their colours, tracks and timing in less usual ways."""

import io
import re
import struct
import subprocess
from pathlib import Path

import av
import imagecodecs
import numpy as np
import OpenEXR
import pytest
from PIL import Image

from cvvdp_client import InputError
from cvvdp_client.pixels.signals import signal
from cvvdp_client.sources import stated
from packing import box, icc, parametric, write
from reference.cases import pictures, write_y4m
from support import encode, read, to_rgb, yuv

VIDEO = pictures(12, 64, 64)[0]
RGB = VIDEO[0]
LIGHT = (RGB / 2).astype(np.float32)
SAME = 10 - 1e-4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_y4m(Path("plain.y4m"), VIDEO)


def ffmpeg(words):
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *words.split()], check=True, capture_output=True)
    return Path(words.split()[-1])


def shown(path, **options):
    side, frames = read(path, **options)
    return np.stack([signal(frame, side.coding) for frame in frames])


@pytest.mark.parametrize(("profile", "is_refused"), [(5, True), (8, False)])
def test_dolby_vision_in_the_container(native, profile, is_refused):
    """The record takes the place of another box of the same length."""
    data = ffmpeg("-i plain.y4m -c:v libx264 -vf setsar=1 a.mp4").read_bytes()
    at = data.index(b"pasp") - 4
    path = write(Path("a.mp4"), data[:at] + box(b"dvcC", bytes([1, 0, profile << 1]).ljust(8, b"\0")) + data[at + 16 :])
    if is_refused:
        with pytest.raises(InputError, match=r"a\.mp4 is Dolby Vision profile 5"):
            native.score(path, path)
    else:
        assert native.score(path, path).jod == 10


@pytest.mark.parametrize(("rpu_profile", "full_range", "is_refused"), [(0, 1, True), (1, 0, False), (0, 0, False)])
def test_dolby_vision_in_the_frames(native, monkeypatch, rpu_profile, full_range, is_refused):
    """The metadata is laid out as FFmpeg's AVDOVIMetadata: an offset, and there the header."""
    metadata = struct.pack("@N", 16).ljust(16, b"\0") + bytes([2, 0, 18, 0, rpu_profile, 0, 0, 0, 23, 1, full_range])
    monkeypatch.setattr(stated, "side_data", lambda _: {av.sidedata.sidedata.Type.DOVI_METADATA: metadata})
    path = encode(Path("a.h264"), yuv(VIDEO), codec="libx264")
    if is_refused:
        with pytest.raises(InputError, match="Dolby Vision profile 5"):
            native.score(path, path)
    else:
        assert native.score(path, path).jod == 10


@pytest.mark.parametrize(
    ("words", "matrix"),
    [
        ("-s 256x120 -c:v dnxhd -profile:v dnxhr_hq -pix_fmt yuv422p -colorspace bt2020nc -color_primaries bt2020"
         " -color_trc bt709 -movflags write_colr a.mov", "bt2020"),
        ("-c:v libvpx -colorspace bt709 a.webm", "bt709"),
        ("-c:v libvpx a.webm", "bt601"),
        ("-c:v mjpeg -colorspace bt709 a.mkv", "bt709"),
        ("-c:v mjpeg a.avi", "bt601"),
    ],
)  # fmt: skip
def test_the_containers_matrix_beats_a_decoders_default(words, matrix):
    assert read(ffmpeg(f"-i plain.y4m {words}"), pytest.fail)[0].coding.matrix == matrix


@pytest.mark.parametrize("writer", [59, 63])
def test_dnxhr_hqx_from_the_other_side_of_ffmpeg_9(writer):
    path = Path(ffmpeg("-i plain.y4m -s 256x120 -c:v dnxhd -profile:v dnxhr_hqx -pix_fmt yuv422p10le a.mov"))
    warnings = []
    read(write(path, re.sub(rb"Lavc\d\d", b"Lavc%d" % writer, path.read_bytes())), warnings.append)
    assert len(warnings) == ((writer == 63) == av.__version__.startswith("18.")) and all("HQX" in w for w in warnings)


def test_a_container_that_contradicts_its_stream():
    ffmpeg("-i plain.y4m -c:v libx264 -colorspace bt709 a.mkv")
    warnings, data = [], Path("a.mkv").read_bytes()
    assert data.count(b"\x55\xb1\x81\x01") == 1  # Matroska's MatrixCoefficients
    path = write(Path("b.mkv"), data.replace(b"\x55\xb1\x81\x01", b"\x55\xb1\x81\x06"))
    assert read(path, warnings.append)[0].coding.matrix == "bt709" and read("a.mkv", pytest.fail)
    assert len(warnings) == 1 and "b.mkv differ in their matrix" in warnings[0]


@pytest.mark.parametrize(("codec", "pixels"), [("libx264rgb", "rgb24"), ("ffv1", "bgr0")])
def test_rgb_video_in_the_limited_range(codec, pixels):
    codes = RGB // 2 + 40
    packed = codes if pixels == "rgb24" else np.dstack([codes[..., ::-1], codes[..., 0]])
    path = encode(
        Path("a.mkv"), [[packed]], pixels, codec, options={"qp": "0"} if pixels == "rgb24" else None, color_range=1
    )
    np.testing.assert_allclose(shown(path)[0], (codes - 16.0) / 219, atol=1e-6)


@pytest.mark.parametrize(
    ("pixels", "bits"), [("rgb565le", (5, 6, 5)), ("bgr555be", (5, 5, 5)), ("rgb444le", (4, 4, 4))]
)
def test_pixels_of_fewer_than_eight_bits_reach_white(pixels, bits):
    codes = RGB.astype(np.uint16) >> (8 - np.array(bits, np.uint16))
    first, second, third = np.moveaxis(codes[..., :: 1 if pixels[0] == "r" else -1], 2, 0)
    words = (first << bits[1] | second) << bits[2] | third
    words.astype("<u2" if pixels.endswith("le") else ">u2").tofile("a_64x64.yuv")
    np.testing.assert_allclose(
        shown("a_64x64.yuv", raw_format=pixels)[0], codes / (2 ** np.array(bits) - 1), atol=0.51 / 255
    )


def test_profiles_in_bmp_and_jpeg_2000():
    profile, grey = icc({"kTRC": parametric(0, 1.5)}, b"GRAY"), RGB[..., 0]
    header = struct.pack("<IiiHH40x4s48xIII4x", 124, 64, -64, 1, 24, b"DEBM", 0, 124 + RGB.size, len(profile))
    start = struct.pack("<2sI4xI", b"BM", 138 + RGB.size + len(profile), 138)
    write(Path("a.bmp"), start + header + RGB.tobytes() + profile)
    Image.fromarray(grey).save(plain := io.BytesIO(), "JPEG2000")
    data = plain.getvalue()
    at = data.index(b"jp2h") - 4
    boxes = data[at + 8 : data.index(b"colr") - 4] + box(b"colr", b"\2\0\0" + profile)
    write(Path("a.jp2"), data[:at] + box(b"jp2h", boxes) + data[at + int.from_bytes(data[at : at + 4]) :])
    for name in ("a.bmp", "a.jp2"):
        assert read(name, pytest.fail)[0].colour.curve.to_light(np.full(3, 0.5))[0] == pytest.approx(0.5**1.5)


def exr(name, *parts):
    """Each part is its attributes, and its layers by their channels' names."""
    made = []
    for attributes, layers in parts:
        planes = {
            channel: np.ascontiguousarray(picture[..., index])
            for channels, picture in layers.items()
            for index, channel in enumerate(channels.split())
        }
        made.append(OpenEXR.Part(dict(attributes), planes, attributes.get("name", "")))
    OpenEXR.File(made).write(name)
    return name


def test_exr_in_xyz_or_with_an_interop_id(native):
    to_xyz = np.array([[0.412391, 0.357584, 0.180481], [0.212639, 0.715169, 0.072192], [0.019331, 0.119195, 0.950532]])
    to_2020 = np.array([[0.627404, 0.329283, 0.043313], [0.069097, 0.91954, 0.011362], [0.016391, 0.088013, 0.895595]])
    to_ap1 = np.array([[0.613097, 0.339523, 0.047379], [0.070194, 0.916354, 0.013452], [0.020616, 0.10957, 0.869815]])
    plain = exr("ref.exr", ({"colorInteropID": "lin_rec709_scene"}, {"R G B": LIGHT}))
    for attributes, channels, matrix in (
        ({}, "X Y Z", to_xyz),
        ({"colorInteropID": "lin_rec2020_scene"}, "R G B", to_2020),
        ({"colorInteropID": "lin_ap1_scene"}, "R G B", to_ap1),
    ):
        test = exr("a.exr", (attributes, {channels: (LIGHT @ matrix.T).astype(np.float32)}))
        assert native.score(test, plain).jod > 9.995
    unknown = exr("a.exr", ({"colorInteropID": "ocio:acescc_ap1_scene"}, {"R G B": LIGHT}))
    assert any("'ocio:acescc_ap1_scene'" in warning for warning in native.score(unknown, plain).warnings)


def test_the_layers_and_parts_of_an_exr():
    other = LIGHT[::-1].copy()
    layered = exr(
        "l.exr", ({}, {"V.Albedo.R V.Albedo.G V.Albedo.B": other, "V.Combined.R V.Combined.G V.Combined.B": LIGHT})
    )
    parts = exr("p.exr", ({"name": "albedo"}, {"R G B": other}), ({"name": "beauty"}, {"R G B": LIGHT}))
    for name, stream, expected in (
        *((each, None, LIGHT) for each in (layered, parts)),
        (layered, "Albedo", other), (layered, "V.Albedo", other), (parts, "albedo", other), (parts, 1, LIGHT),
    ):  # fmt: skip
        np.testing.assert_array_equal(shown(name, stream=stream)[0], expected)
    with pytest.raises(InputError, match="no layer or part 'depth', only albedo, beauty"):
        read(parts, stream="depth")
    with pytest.raises(InputError, match="choose among a, b with --stream"):
        read(exr("n.exr", ({}, {"a.R a.G a.B": LIGHT, "b.R b.G b.B": other, "N.X N.Y N.Z": other})))


def test_stream_chooses_a_video_track(native):
    both = ffmpeg("-i plain.y4m -i plain.y4m -map 0 -map 1 -filter:v:0 hflip -metadata:s:1 title=true -c:v ffv1 a.mkv")
    assert "several video streams" in native.score(both, "plain.y4m").warnings[0]
    for stream in ("1,auto", "true,0"):
        result = native.score(both, "plain.y4m", stream=stream, start=0.35)
        assert (result.jod, result.warnings, result.inputs["test"]["stream"]) == (10, (), "1")
    for stream, cause in (("2,auto", "no video track '2', only 0, 1 true"), (1, "plain.y4m has no track")):
        with pytest.raises(InputError, match=cause):
            native.score(both, "plain.y4m", stream=stream)


def test_an_avif_sequence_has_its_alpha_and_bt601():
    alpha = VIDEO[:3, ..., :1] // 2 + 60
    write(Path("a.avif"), imagecodecs.avif_encode(np.concatenate([VIDEO[:3], alpha], 3), 100))
    np.testing.assert_allclose(shown("a.avif"), VIDEO[:3] / 255 * alpha / 255, atol=1e-5)
    write(Path("b.avif"), imagecodecs.avif_encode(VIDEO[:3], 90, matrix=2))
    assert read("b.avif", pytest.fail)[0].coding.matrix == "bt601"


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("a_64x64p30_yv12.yuv", "yuv420p -vf shuffleplanes=0:2:1"),
        ("a_64x64p30.yv12", "yuv420p -vf shuffleplanes=0:2:1"),
        ("a_64x64p30_YUY2.yuv", "yuyv422"),
        ("a_64x64p30_uyvy.yuv", "uyvy422"),
        ("a_64x64p30.rgb", "rgb24"),
        ("a_64x64p30_16bit.rgb", "rgb48le"),
        ("a_64x64p30.bgra", "bgra"),
        ("a_64x64p30_420.rgb", "yuv420p"),
    ],
)
def test_raw_names(name, pixels):
    ffmpeg(f"-i plain.y4m -pix_fmt {pixels.split()[0]} -c:v rawvideo a.nut")
    np.testing.assert_array_equal(shown(ffmpeg(f"-i a.nut -f rawvideo -pix_fmt {pixels} {name}")), shown("a.nut"))


@pytest.mark.parametrize(
    ("end", "rate"), [("50", 50), ("59.94_420", 59.94), ("420", None), ("10", None), ("50_25fps", 25)]
)
def test_a_bare_rate_after_the_size(end, rate):
    side = read(ffmpeg(f"-i plain.y4m -f rawvideo Park_64x64_{end}.yuv"))[0]
    assert side.interpretation()["fps"] == rate


def test_transfer_and_primaries_override_the_tags(native):
    deep = yuv(VIDEO.astype("<u2") << 2)
    right = encode(Path("r.mkv"), deep, "yuv420p10le", color_trc=16, color_primaries=9)
    wrong = encode(Path("w.mkv"), deep, "yuv420p10le", color_trc=1, color_primaries=1)
    result = native.score(wrong, right, transfer="PQ,auto", primaries="bt2020")
    assert (result.jod, result.display) == (10, "standard_hdr_pq")
    assert native.score(wrong, right, transfer="pq").jod < SAME
    assert native.score("plain.y4m", "plain.y4m", primaries="p3,auto").jod < SAME  # the flag stays on its side
    with pytest.raises(InputError, match=r"is PQ and plain\.y4m is untagged, and untagged usually means SDR"):
        native.score("plain.y4m", "plain.y4m", transfer="pq,auto")
    with pytest.raises(InputError, match="unknown `transfer` 'log'"):
        native.score(wrong, right, transfer="log")


@pytest.mark.parametrize(
    ("scale", "options", "said"),
    [
        ("48:64,setsar=1", {"resize_to_ref": True}, "from an aspect ratio of 0.750 to 1.000"),
        ("48:64", {"resize_to_ref": True}, None),
        ("42:44,setsar=1", {"resize_to_ref": True}, None),
        ("64:64,setsar=2", {}, "their aspect is 2"),
        ("64:64,setsar=1000/1001", {}, None),
        ("64:64", {"full_screen_resize": "area", "display": {"resolution": [96, 64], "max_luminance": 100,
         "pixels_per_degree": 30}}, "to 1.500"),
    ],
)  # fmt: skip
def test_only_a_wrong_shape_gets_a_warning(native, scale, options, said):
    ffmpeg("-i plain.y4m -vf setsar=1 -c:v ffv1 square.mkv")
    warnings = native.score(
        ffmpeg(f"-i square.mkv -vf scale={scale} -c:v libx264 a.mp4"), "square.mkv", **options
    ).warnings
    warnings = [warning for warning in warnings if "aspect" in warning]
    assert bool(warnings) == bool(said) and all(said in warning for warning in warnings)


def test_chroma_siting_that_differs(native):
    def clip(name):
        if name.endswith("y4m"):
            return write(Path(name), Path("plain.y4m").read_bytes().replace(b"C420", b"C420" + name[:-4].encode(), 1))
        return ffmpeg(f"-i plain.y4m -c:v libx264 -qp 0 -chroma_sample_location {name.split('.')[0]} {name}")

    for first, second, differs in (
        ("mpeg2.y4m", "paldv.y4m", True),
        ("topleft.mp4", "left.ts", True),
        ("center.mkv", "mpeg2.y4m", True),
        ("topleft.mp4", "paldv.y4m", False),
        ("left.mp4", "jpeg.y4m", False),
        ("left.mp4", "center.mp4", False),  # H.264 has no way to state left, other than by saying nothing
    ):
        assert any("chroma" in warning for warning in native.score(clip(first), clip(second)).warnings) == differs


@pytest.mark.parametrize(
    ("codec", "opacity", "warns"), [("ffv1", 255, False), ("libvpx-vp9", 255, False), ("libvpx-vp9", 9, True)]
)
def test_only_true_transparency_gets_a_warning(codec, opacity, warns):
    warnings = []
    read(ffmpeg(f"-i plain.y4m -vf format=yuva420p,lut=a={opacity} -c:v {codec} a.mkv"), warnings.append)
    assert ["transparency" in warning for warning in warnings] == [True] * warns


@pytest.mark.parametrize("flags", ["-movflags frag_keyframe+empty_moov", "-use_editlist 0"])
def test_an_mp4_whose_sound_starts_first(native, flags):
    result = native.score(ffmpeg(f"-i plain.y4m -f lavfi -i sine=d=0.4 -c:v libx264 -qp 0 {flags} a.mp4"), "plain.y4m")
    assert (result.jod, result.frames, result.warnings) == (10, 12, ())


@pytest.mark.parametrize(
    "codec", ["libx265 -x265-params lossless=1:scenecut=0:keyint=5:open-gop=0", "libx264 -qp 0 -g 5"]
)
def test_a_capture_that_starts_between_keyframes(native, codec):
    ffmpeg(f"-i plain.y4m -c:v {codec} whole.ts")
    with av.open("whole.ts") as file:
        start = [packet.pos for packet in file.demux()][2]
    data = Path("whole.ts").read_bytes()
    result = native.score(write(Path("a.ts"), data[: 3 * 188] + data[start:]), "plain.y4m", ref_offset=5)
    assert (result.jod, result.frames) == (10, 7) and "starts between keyframes" in result.warnings[0]


@pytest.mark.parametrize(("order", "name"), [("tff", "a.hevc"), ("bff", "a.mp4")])
def test_hevc_with_a_picture_for_each_field(native, order, name):
    coding = f"-c:v libx265 -x265-params lossless=1:keyint=4:interlace={order}"
    fields = ffmpeg(f"-i plain.y4m -vf setfield={order},separatefields {coding} {name}")
    for options in ({}, {"start": 0.35}):
        result = native.score(fields, "plain.y4m", **options)
        assert (result.jod, result.fps, result.height) == (10, 30, 64) and "interlaced" in result.warnings[0]


def test_a_size_that_changes_is_resized_if_that_is_asked_for(scorer):
    small = yuv(VIDEO[6:, ::2, ::2], (1, 1))
    halves = [
        encode(Path(f"{index}.h264"), planes, "yuv444p", "libx264").read_bytes()
        for index, planes in enumerate((yuv(VIDEO[:6], (1, 1)), small))
    ]
    shown_frames = [to_rgb(yuv(VIDEO[:6], (1, 1)), step=(1, 1)), to_rgb(small, step=(1, 1)).repeat(2, 1).repeat(2, 2)]
    for order in (slice(None), slice(None, None, -1)):
        path, expected = write(Path("a.h264"), b"".join(halves[order])), np.concatenate(shown_frames[order])
        result = scorer.score(path, expected, fps=30, resize_to_ref="nearest", heatmap=True, metrics="psnr")
        assert result.jod > SAME and result.frames == len(result.heatmap) == 12 and "at frame 6" in result.warnings[0]
    with pytest.raises(InputError, match="changes its size"):
        scorer.score(path, path)


def test_what_is_not_damaged_is_called_what_it_is(native):
    key = "0" * 32
    locked = ffmpeg(f"-i plain.y4m -encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key} a.mp4")
    whole = ffmpeg("-i plain.y4m -movflags frag_keyframe+empty_moov+default_base_moof b.mp4").read_bytes()
    webm = ffmpeg("-i plain.y4m -c:v libvpx c.webm").read_bytes()
    for path, cause in (
        (locked, "is encrypted"),
        (write(Path("1.m4s"), whole[whole.index(b"moof") - 4 :]), "without its initialisation"),
        (write(Path("1.webm"), webm[webm.index(b"\x1fC\xb6u") :]), "without its initialisation"),
    ):
        with pytest.raises(InputError, match=cause) as raised:
            native.score(path, "plain.y4m")
        assert "damaged" not in str(raised.value)
