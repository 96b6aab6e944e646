"""The same pictures in any packaging give the same score."""

import os
import socket
import threading
from fractions import Fraction

import av
import numpy as np
import pytest

from cvvdp_client import InputError
from cvvdp_client.sources import planes
from reference.cases import pictures, write_y4m
from support import encode, make_frame, read, run_command, to_rgb, yuv

TEST, REF = pictures(5, 32, 48)


@pytest.fixture
def shows(native):
    """Asserts that a file shows this RGB: any slip in range, matrix or geometry costs far more than the margin."""

    def check(path, rgb, **options):
        result = native.score(path, rgb, **{"fps": 30, "pix_per_deg": 10} | options)
        assert result.jod > 10 - 1e-5 and result.frames == len(rgb)
        return result

    return check


@pytest.mark.parametrize(
    ("pixels", "step", "bits"),
    [
        *(
            ("yuv420p", (2, 2), 8),
            ("yuv422p", (1, 2), 8),
            ("yuv444p", (1, 1), 8),
            ("yuv411p", (1, 4), 8),
            ("yuv440p", (2, 1), 8),
        ),
        *(
            ("yuv410p", (4, 4), 8),
            ("yuv420p9le", (2, 2), 9),
            ("yuv420p10be", (2, 2), 10),
            ("yuv422p12le", (1, 2), 12),
            ("yuv444p16be", (1, 1), 16),
        ),
    ],
)
@pytest.mark.parametrize("size", [(32, 48), (31, 45)])
def test_planar_formats(shows, tmp_path, pixels, step, bits, size):
    frames = yuv(pictures(3, *size, bits)[0], step)
    stored = [[plane.byteswap() if pixels.endswith("be") else plane for plane in frame] for frame in frames]
    shows(encode(tmp_path / "a.nut", stored, pixels, "rawvideo"), to_rgb(frames, bits, step=step))


def packed(order, *channels):
    return [np.stack([channels[index] for index in order], -1)]


@pytest.mark.parametrize(
    ("pixels", "bits", "step", "pack"),
    [
        ("nv12", 8, (2, 2), lambda y, u, v: [y, *packed((0, 1), u, v)]),
        ("nv21", 8, (2, 2), lambda y, u, v: [y, *packed((1, 0), u, v)]),
        ("nv16", 8, (1, 2), lambda y, u, v: [y, *packed((0, 1), u, v)]),
        ("nv42", 8, (1, 1), lambda y, u, v: [y, *packed((1, 0), u, v)]),
        ("p010le", 10, (2, 2), lambda y, u, v: [y << 6, *packed((0, 1), u << 6, v << 6)]),
        ("p210be", 10, (1, 2), lambda y, u, v: [p.byteswap() for p in (y << 6, *packed((0, 1), u << 6, v << 6))]),
        ("p016le", 16, (2, 2), lambda y, u, v: [y, *packed((0, 1), u, v)]),
        ("yuyv422", 8, (1, 2), lambda y, u, v: packed((0, 1), y, np.stack([u, v], -1).reshape(y.shape))),
        ("uyvy422", 8, (1, 2), lambda y, u, v: packed((1, 0), y, np.stack([u, v], -1).reshape(y.shape))),
        ("y210le", 10, (1, 2), lambda y, u, v: packed((0, 1), y << 6, np.stack([u, v], -1).reshape(y.shape) << 6)),
        ("vuyx", 8, (1, 1), lambda y, u, v: packed((2, 1, 0, 0), y, u, v)),
        ("rgb24", 8, (1, 1), lambda *c: packed((0, 1, 2), *c)),
        ("0bgr", 8, (1, 1), lambda *c: packed((0, 2, 1, 0), *c)),
        ("bgr48be", 16, (1, 1), lambda *c: packed((2, 1, 0), *(p.byteswap() for p in c))),
        ("gbrp10le", 10, (1, 1), lambda r, g, b: [g, b, r]),
        ("x2rgb10le", 10, (1, 1), lambda r, g, b: [r.astype("<u4") << 20 | g.astype("<u4") << 10 | b]),
    ],
)
def test_other_layouts_give_their_samples_unchanged(pixels, bits, step, pack):
    expected = yuv(pictures(1, 32, 48, bits)[0], step)[0]
    frame = planes.readable(make_frame(pack(*expected), pixels), "a")
    assert (frame.format.components[0].bits, planes.chroma_step(frame.format)) == (bits, step)
    for actual, wanted in zip(planes.split(frame)[0], expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


def test_grey_and_rgb_video(shows, tmp_path):
    grey = TEST[..., :1]
    shows(encode(tmp_path / "full.mkv", [[frame] for frame in grey], "gray"), grey)
    shows(
        encode(tmp_path / "tv.mkv", [[frame] for frame in grey], "gray", color_range=1),
        ((grey - 16.0) / 219).clip(0, 1),
    )
    shows(encode(tmp_path / "rgb.avi", [[frame[..., ::-1]] for frame in TEST], "bgr24", "rawvideo"), TEST)


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("a.mov", "prores_ks", "yuv422p10le"),
        ("a.mkv", "libsvtav1", "yuv420p"),
        ("a.ivf", "libvpx-vp9", "yuv420p"),
        ("a.ts", "libx264", "yuv420p"),
        ("a.avi", "mpeg4", "yuv420p"),
        ("a.mp4", "libx265", "yuv420p"),
    ],
)
def test_codecs(shows, tmp_path, name, codec, pixels):
    bits, step = (10, (1, 2)) if "10" in pixels else (8, (2, 2))
    path = encode(tmp_path / name, yuv(pictures(6, 64, 64, bits)[0], step), pixels, codec)
    with av.open(path) as file:
        frames = [[p.copy() for p in planes.split(frame)[0]] for frame in file.decode(video=0)]
    assert shows(path, to_rgb(frames, bits, step=step)).warnings == ()


@pytest.mark.parametrize(
    ("tags", "options", "matrix", "full"),
    [
        ({}, {}, "bt709", False),
        ({"color_range": 2}, {}, "bt709", True),
        ({"colorspace": 6}, {}, "bt601", False),
        ({"colorspace": 5, "color_range": 2}, {}, "bt601", True),
        ({"colorspace": 9}, {}, "bt2020", False),
        ({"colorspace": 7}, {}, "smpte240m", False),
        ({"colorspace": 12, "color_primaries": 1}, {}, "bt709", False),
        ({"colorspace": 6, "color_range": 2}, {"matrix": "bt709", "range": "limited"}, "bt709", False),
        ({"colorspace": 14}, {"matrix": "bt2020,auto", "range": "full,auto"}, "bt2020", True),
    ],
)
def test_range_and_matrix(shows, tmp_path, tags, options, matrix, full):
    result = shows(
        encode(tmp_path / "a.mp4", yuv(TEST), codec="libx264", **tags), to_rgb(yuv(TEST), 8, matrix, full), **options
    )
    assert (result.inputs["test"]["matrix"], result.inputs["test"]["range"]) == (matrix, "full" if full else "limited")


@pytest.mark.parametrize(("tag", "name"), [(14, "ICtCp"), (10, "constant luminance"), (8, "YCgCo")])
def test_a_matrix_that_is_not_modelled_is_refused(native, tmp_path, tag, name):
    path = encode(tmp_path / "a.mkv", yuv(TEST), colorspace=tag)
    with pytest.raises(InputError, match=f"{name}.*`matrix`"):
        native.score(path, path)


def test_transfers_choose_and_check_the_display(native, tmp_path):
    pq, hlg, sdr, bare = (
        encode(tmp_path / f"{trc}.mkv", yuv(TEST), color_trc=trc, **({"colorspace": 9} if trc > 2 else {}))
        for trc in (16, 18, 1, 2)
    )
    for path, display in ((pq, "standard_hdr_pq"), (hlg, "standard_hdr_hlg")):
        result = native.score(path, path)
        assert result.display == display and display in result.warnings[0]
    assert "tagged PQ" in native.score(pq, pq, display="standard_4k").warnings[0]
    assert "tagged SDR" in native.score(sdr, sdr, display="standard_hdr_pq").warnings[0]
    assert native.score(sdr, bare).warnings == ()
    for other, cause in ((hlg, "PQ.*HLG"), (sdr, "PQ.*SDR"), (bare, "untagged.*`display`")):
        with pytest.raises(InputError, match=cause):
            native.score(pq, other)
    assert "--matrix" in " ".join(native.score(pq, bare, display="standard_hdr_pq").warnings)


def test_interlacing_and_primaries_get_a_word(native, tmp_path):
    path = encode(tmp_path / "a.mp4", yuv(TEST), codec="libx264", options={"flags": "+ildct+ilme"}, color_primaries=9)
    words = " ".join(native.score(path, path).warnings)
    assert "interlaced" in words and "BT.2020 primaries" in words


@pytest.mark.parametrize("size", [(32, 48), (31, 45)])
@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_rotation_and_flips(shows, tmp_path, degrees, mirror, size):
    frames = yuv(pictures(2, *size)[0], (1, 2))
    path = encode(
        tmp_path / "a.mkv", frames, "yuv422p", prepare=lambda stream: stream.set_display_rotation(degrees, hflip=mirror)
    )
    shown = np.rot90(to_rgb(frames, step=(1, 2)), degrees // 90, (1, 2))  # anticlockwise, then mirrored
    shows(path, shown[:, :, ::-1] if mirror else shown)


@pytest.mark.parametrize("degrees", [0, 180])
def test_a_crop_may_cut_through_chroma_samples(shows, tmp_path, degrees):
    frames = yuv(pictures(2, 31, 45)[0])
    path = encode(tmp_path / "a.mkv", frames, prepare=lambda stream: stream.set_display_rotation(degrees))
    shows(path, np.rot90(to_rgb(frames), degrees // 90, (1, 2))[:, 3:27, 5:45], crop="40:24:5:3,auto")


def test_cover_art_and_audio_come_first(shows, tmp_path):
    path = tmp_path / "a.mp4"
    with av.open(path, "w") as file:
        cover, sound = file.add_stream("png", width=8, height=8, pix_fmt="rgb24"), file.add_stream("aac", 8000)
        cover.disposition = av.stream.Disposition.attached_pic
        video = file.add_stream("libx264", 30, {"qp": "0"}, width=48, height=32)
        silence = av.AudioFrame.from_ndarray(np.zeros((2, 8000), np.float32), "fltp", "stereo")
        silence.sample_rate = 8000
        file.mux([*cover.encode(make_frame([TEST[0, :8, :8]], "rgb24")), *sound.encode(silence), *sound.encode(None)])
        for frame in (*(make_frame(each, "yuv420p") for each in yuv(TEST)), None):
            file.mux(video.encode(frame))
    shows(path, to_rgb(yuv(TEST)))


def test_y4m_from_a_file_a_pipe_and_stdin(native, tmp_path):
    test, ref = write_y4m(tmp_path / "t.y4m", TEST), write_y4m(tmp_path / "r.y4m", REF)
    expected, pipe = native.score(test, ref).jod, tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[test.read_bytes()], daemon=True).start()
    assert native.score(pipe, ref).jod == expected
    assert run_command("score", "-", ref, "-q", input=test.read_bytes()).stdout == f"{expected:.4f}\n".encode()
    cut = run_command("score", "-", ref, "--shortest", input=test.read_bytes()[:-9])
    assert (cut.returncode, cut.stdout) == (2, b"") and b"cut off at frame 4" in cut.stderr


@pytest.mark.parametrize(
    ("name", "options", "bits", "step", "rate", "matrix", "display"),
    [
        ("a_48x32p25_420_8bit.yuv", {}, 8, (2, 2), 25, "bt709", "standard_4k"),
        ("park_444_48x32_422_10b_59.94fps_2020.YUV", {}, 10, (1, 2), 60000 / 1001, "bt2020", "standard_4k"),
        ("a_48x32p24_yuv444p12le_pq.yuv", {}, 12, (1, 1), 24, "bt2020", "standard_hdr_pq"),
        ("a.48x32.50fps.10bit.hlg.yuv", {}, 10, (2, 2), 50, "bt2020", "standard_hdr_hlg"),
        (
            "a.yuv",
            {"raw_size": "48x32", "raw_format": "yuv422p10le", "fps": 12},
            10,
            (1, 2),
            12,
            "bt709",
            "standard_4k",
        ),
    ],
)
def test_raw_video(native, shows, tmp_path, name, options, bits, step, rate, matrix, display):
    frames, path = yuv(pictures(3, 32, 48, bits)[0], step), tmp_path / name
    path.write_bytes(b"".join(plane.tobytes() for frame in frames for plane in frame))
    result = native.score(path, path, **options)
    assert (result.fps, result.display) == (rate, display)
    shows(path, to_rgb(frames, bits, matrix, step=step), **options | {"display": "standard_4k"})


@pytest.mark.parametrize(
    ("name", "size", "cause"),
    [
        ("a.yuv", 4608, "`raw_size`"),
        ("a_48x32_8b.yuv", 4608, "`fps`"),
        ("a_48x32p30_8b.yuv", 4609, "cut off at frame 2"),
        ("a_48x32p30_10b.yuv", 9216, "above 10 bits"),
        ("a_48x32p30_8b_10b.yuv", 9216, "two values of its bit depth"),
        ("a_20000x32p30.yuv", 9216, "16384"),
    ],
)
def test_raw_refusals(native, tmp_path, name, size, cause):
    (tmp_path / name).write_bytes(b"\x80" * size)
    with pytest.raises(InputError, match=cause):
        native.score(tmp_path / name, tmp_path / name)


@pytest.mark.parametrize(
    "name",
    ["a:b.mkv", "pipe:0.mkv", "http:x.mkv", "100%d [é].mkv", "concat:a|b.mkv", "-x.mkv", os.fsdecode(b"\xff.mkv")],
)
def test_a_file_name_is_a_file_name(cli, tmp_path, name):
    encode(tmp_path / "plain.mkv", yuv(TEST)).rename(tmp_path / name)
    assert cli("score", "-q", "--", name, name)[:2] == (0, "10.0000\n")


def test_a_media_file_never_opens_a_connection(native, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        playlists = {
            "a.m3u8": f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nhttp://{address}/a.ts\n#EXT-X-ENDLIST\n",
            "a.mp4": f"ffconcat version 1.0\nfile tcp://{address}\n",
        }
        for name, text in playlists.items():
            (tmp_path / name).write_text(text)
        for source in (*(tmp_path / name for name in playlists), f"tcp://{address}/a.mp4"):
            with pytest.raises(InputError):
                native.score(source, source)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.webm", "libvpx-vp9"),
        ("a.ts", "libx264"),
        ("a.avi", "ffv1"),
        ("a.nut", "rawvideo"),
        ("a.ivf", "libvpx-vp9"),
        ("a.y4m", "wrapped_avframe"),
        ("a.flv", "libx264"),
        ("a.h264", "libx264"),
    ],
)
@pytest.mark.parametrize("kept", [0.35, 0.6, 0.9])
def test_a_cut_off_file_is_never_scored(native, tmp_path, name, codec, kept):
    path = encode(tmp_path / name, yuv(pictures(12, 64, 96)[0]), codec=codec)
    assert native.score(path, path).frames == 12
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size) | 1])
    with pytest.raises(InputError, match=f"{name}.*(cut off|damaged)"):
        native.score(path, path)


def test_a_decode_error_names_the_file_and_frame(native, tmp_path):
    path = encode(tmp_path / "a.mp4", yuv(pictures(8, 64, 96)[0]), codec="libx264", options={"bf": "0", "qp": "10"})
    with av.open(path) as file:
        packet = list(file.demux())[5]
    data = bytearray(path.read_bytes())
    data[packet.pos + 20 : packet.pos + packet.size] = b"\xff" * (packet.size - 20)
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"a\.mp4 is damaged.*frame 5"):
        native.score(path, path)


def test_a_size_change_in_mid_stream(native, tmp_path):
    parts = [
        encode(tmp_path / f"{width}.h264", yuv(TEST[:, :, :width]), codec="libx264").read_bytes() for width in (48, 32)
    ]
    (path := tmp_path / "a.h264").write_bytes(b"".join(parts))
    with pytest.raises(InputError, match="changes its size from 48x32 to 32x32 at frame 5"):
        native.score(path, path)


def test_frames_are_not_copied_or_converted(tmp_path):
    path = encode(tmp_path / "a.mkv", yuv(pictures(2, 32, 48, 10)[0]), "yuv420p10le", rate=Fraction(30000, 1001))
    assert [(plane.dtype, plane.shape, plane.flags.owndata) for plane in read(path)[1][0]] == [
        (np.uint16, shape, False) for shape in ((32, 48), (16, 24), (16, 24))
    ]


@pytest.mark.parametrize("name", ["dump.bin", "dump", "dump.dat", "dump.mp4"])
def test_raw_size_describes_any_file_that_has_no_header(native, tmp_path, name):
    (raw := tmp_path / name).write_bytes(b"".join(plane.tobytes() for frame in yuv(TEST) for plane in frame))
    coded = encode(tmp_path / "a.h264", yuv(TEST), codec="libx264").rename(tmp_path / "stream.bin")
    for ref in (coded, encode(tmp_path / "a.mkv", yuv(TEST))):
        result = native.score(raw, ref, raw_size="48x32", raw_format="yuv420p", fps=30)
        assert (result.jod, result.frames) == (10, len(TEST))
    with pytest.raises(InputError, match="not an image or video"):
        native.score(raw, raw)


def test_the_range_flag_does_not_depend_on_the_packaging(native, tmp_path):
    grey = TEST[0, ..., :1]
    rgb, limited = grey.repeat(3, 2), ((grey - 16.0) / 219).clip(0, 1)
    pictures = [
        encode(tmp_path / "grey.png", [[grey]], "gray", "png"),
        encode(tmp_path / "rgb.png", [[rgb]], "rgb24", "png"),
        encode(tmp_path / "rgb.tiff", [[rgb]], "rgb24", "tiff"),
        encode(tmp_path / "rgb.mkv", [[rgb]], "rgb24", "libx264rgb", options={"qp": "0"}),
    ]
    for test in (*pictures, grey, rgb):
        assert native.score(test, limited, range="limited,auto").jod > 10 - 1e-5
