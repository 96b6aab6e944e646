"""Clips as phones, cutters and packagers leave them: accepted where they are sound, and refused where they are not."""

import gc
import itertools
import subprocess
import weakref
from fractions import Fraction

import av
import numpy as np
import pytest

from cvvdp_client import InputError
from cvvdp_client.scoring.preparing import Preparer
from packing import box, clap, write
from reference.cases import pictures, write_y4m
from support import encode, make_frame, read, remux, wait_until, yuv

VIDEO = pictures(48, 32, 48)[0]
FILM = Fraction(24000, 1001)
GOPS = {
    "libx264": {"x264-params": "open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0"},
    "libx265": {"x265-params": "keyint=12:bframes=3:b-adapt=0:scenecut=0:log-level=none:pools=none"},
    "mpeg2video": {"g": "12", "bf": "2", "sc_threshold": "1000000000"},
}


def lossless(path, video=VIDEO, **options):
    return encode(path, yuv(video), codec="libx264", **options)


def stamped(path, stamps, unit=90000):
    """A clip with these timestamps."""
    video = np.resize(VIDEO[:, :16, :16], (len(stamps), 16, 16, 3))
    with av.open(path, "w") as file:
        stream = file.add_stream("libx264", 30, {"qp": "0", "preset": "ultrafast"}, width=16, height=16)
        stream.codec_context.time_base = stream.time_base = Fraction(1, unit)
        for stamp, planes in zip(stamps, yuv(video), strict=True):
            frame = make_frame(planes, "yuv420p")
            frame.pts, frame.time_base = int(stamp), Fraction(1, unit)
            file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return path


def decoded(path, **options):
    """The frames that FFmpeg gives when it is left alone, as raw video next to the file."""
    with av.open(path) as file:
        file.streams.video[0].codec_context.options = options
        frames = list(file.decode(video=0))
    name = f"{path.stem}_{frames[0].width}x{frames[0].height}p30_8bit.yuv"
    return write(path.with_name(name), b"".join(frame.to_ndarray().tobytes() for frame in frames))


def test_a_phone_clip_that_wanders_pairs_with_its_remux(native, tmp_path):
    intervals = np.r_[[3000] * 320, [3080] * 80] + np.random.default_rng(0).integers(-90, 90, 400)
    phone = stamped(tmp_path / "a.mp4", intervals.cumsum())
    result = native.score(remux(phone, tmp_path / "a.mkv"), phone)
    assert (result.jod, result.frames, result.warnings) == (10, 400, ()) and result.fps == pytest.approx(30, abs=0.2)
    with pytest.raises(InputError, match=r"a\.mp4 has a variable frame rate"):  # it ends two frames late
        native.score(stamped(tmp_path / "steady.mp4", np.arange(400) * round(90000 / result.fps)), phone)


def test_two_estimates_of_an_unsteady_rate_pair_while_the_nearest_frames_do(native, tmp_path):
    def pair(count):
        phone = stamped(tmp_path / "a.mp4", np.resize([3017, 3017, 3005], count).cumsum())
        return stamped(tmp_path / "b.mp4", np.arange(count) * 3000), phone

    assert native.score(*pair(100)).jod == 10  # they end 0.43 frames apart
    with pytest.raises(InputError, match="variable frame rate"):
        native.score(*pair(150))


@pytest.mark.parametrize("rate", [Fraction(120000, 1001), 600])
def test_a_rate_survives_milliseconds_and_a_second_remux(native, tmp_path, rate):
    exact = stamped(tmp_path / "a.mp4", np.arange(200) * rate.denominator, rate.numerator)
    again = remux(rounded := remux(exact, tmp_path / "a.mkv"), tmp_path / "b.mp4")
    for pair in ((rounded, exact), (exact, rounded), (again, rounded), (again, again)):
        result = native.score(*pair)
        assert (result.jod, result.warnings) == (10, ()) and result.fps == float(rate)


def test_soft_pulldown_is_film(native, tmp_path):
    fields = stamped(tmp_path / "a.ts", np.cumsum([3003, 2002] * 24), 60000)
    result = native.score(fields, stamped(tmp_path / "film.mp4", np.arange(48) * 1001, 24000))
    assert (result.jod, result.fps, result.warnings) == (10, float(FILM), ())
    stream = encode(tmp_path / "a.m2v", yuv(VIDEO), codec="mpeg2video", rate=Fraction(30000, 1001), options={"bf": "0"})
    film, data, index = decoded(stream), bytearray(stream.read_bytes()), 0
    for at in (at + 4 for at in range(len(data) - 8) if data[at : at + 4] == b"\0\0\1\xb5"):
        if data[at] >> 4 == 1:  # the sequence extension, which says progressive
            data[at + 1] &= ~8
        elif data[at] >> 4 == 8:  # a picture's: which field is first, and whether it is repeated
            data[at + 3], index = data[at + 3] & ~0x82 | (0x82, 0, 2, 0x80)[index % 4], index + 1
    result = native.score(write(stream, data), film.rename(tmp_path / "a_48x32p23.976_8bit.yuv"))
    assert (result.jod, result.fps, result.warnings) == (10, float(FILM), ())


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize("codec", GOPS)
def test_a_cut_without_re_encoding(native, tmp_path, codec, suffix):
    whole = encode(tmp_path / "whole.mp4", yuv(np.tile(VIDEO, (2, 2, 1))), codec=codec, options=GOPS[codec])
    with av.open(whole) as file:
        packets = [(packet.is_keyframe, packet.pts) for packet in file.demux() if packet.size]
    start = next(index for index, (key, _) in enumerate(packets) if key and index)
    assert packets[start + 1][1] < packets[start][1], "the GOP is open"
    end = next(index for index in range(start + 15, 48) if packets[index][1] < packets[index - 1][1])
    cut = remux(whole, tmp_path / f"cut.{suffix}", slice(start, end))
    result = native.score(cut, decoded(cut))
    assert result.jod == 10 and len(result.warnings) == 1 and "both clips end there" in result.warnings[0]
    with pytest.raises(InputError, match="gap"):  # the frames after the gap are not the same ones
        native.score(cut, whole, ref_offset=12, shortest=True)


def test_damage_after_a_cut_in_an_open_gop_is_still_found(native, tmp_path):
    whole = encode(tmp_path / "whole.mp4", yuv(VIDEO), codec="libx264", options=GOPS["libx264"] | {"qp": "10"})
    cut = remux(whole, tmp_path / "cut.mkv", slice(9, None))
    with av.open(cut) as file:
        packets = [bytes(packet) for packet in file.demux() if packet.size]
    assert native.score(cut, cut).frames == 36
    for packet, threads in itertools.product(packets[-8:], (1, 4)):
        broken = write(tmp_path / "a.mkv", cut.read_bytes().replace(packet, packet[:5].ljust(len(packet), b"\0")))
        with pytest.raises(InputError, match=r"a\.mkv is damaged"):
            read(broken, threads=threads)


@pytest.mark.parametrize("restart", [False, True])
def test_joined_transport_streams(native, tmp_path, restart):
    def segment(start):
        times = [40 * (index + start * (not restart)) for index in range(16)]
        return lossless(tmp_path / "a.ts", VIDEO[start : start + 16], rate=25, times=times).read_bytes()

    parts = [segment(start) for start in (0, 16, 32)]
    whole, data = lossless(tmp_path / "whole.mp4", rate=25), b"".join(parts)
    result = native.score(write(tmp_path / "a.ts", data), whole)
    assert (result.jod, result.frames, result.warnings) == (10, 48, ())
    middles = [at for at in range(0, len(data), 188) if data[at + 1 : at + 3] == b"\1\0"]
    for at in (middles[len(middles) // 2], middles[-2]):
        with pytest.raises(InputError, match=r"a\.ts is damaged"):
            native.score(write(tmp_path / "a.ts", data[:at] + data[at + 188 :]), whole)
    if not restart:
        with pytest.raises(InputError, match="gap: frame 16"):
            native.score(write(tmp_path / "a.ts", parts[0] + parts[2]), whole, shortest=True)


def test_avi_whose_sound_starts_first(native, tmp_path):
    with av.open(tmp_path / "a.avi", "w") as file:
        video, sound = file.add_stream("ffv1", 30, width=48, height=32), file.add_stream("pcm_s16le", 8000)
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 16000), np.int16), "s16", "stereo")
        silence.sample_rate = 8000
        file.mux(sound.encode(silence))
        for index, planes in enumerate(yuv(VIDEO)):
            frame = make_frame(planes, "yuv420p")
            frame.pts = index + bool(index)
            file.mux(video.encode(frame))
    result = native.score(tmp_path / "a.avi", lossless(tmp_path / "a.mp4"))
    assert (result.jod, result.warnings) == (10, ())


def test_halving_a_rate_leaves_part_of_a_frame_over_and_is_no_shift(native, tmp_path):
    ref, half = lossless(tmp_path / "a.mp4", VIDEO[:23]), lossless(tmp_path / "b.mp4", VIDEO[:23:2], rate=15)
    result = native.score(half, ref, temp_resample=True)
    held = lossless(tmp_path / "held.mp4", VIDEO[np.arange(23) // 2 * 2])
    assert (result.jod, result.warnings) == (native.score(held, ref).jod, ())
    for short in (lossless(tmp_path / "c.mp4", VIDEO[:20:2], rate=15), lossless(tmp_path / "d.mp4", VIDEO[:22])):
        with pytest.raises(InputError, match="differ in length"):
            native.score(short, ref, temp_resample=True)


@pytest.mark.parametrize(
    ("rate", "cap", "cause"),
    [
        ("1:1000000", True, "limit with `temp_resample` is 60 s"),
        ("1000000000:1", True, "at most 1000"),
        ("30000:1001", 1e9, r"common rate of 1e\+09, and the limit is 1000"),
    ],
)
def test_absurd_rates_are_refused_at_once(native, tmp_path, rate, cap, cause):
    path = write(tmp_path / "a.y4m", f"YUV4MPEG2 W4 H4 F{rate} Cmono\n".encode() + (b"FRAME\n" + bytes(16)) * 3)
    with pytest.raises(InputError, match=cause):
        native.score(path, path, temp_resample=cap)


@pytest.mark.parametrize("kind", ["mjpeg", "obu", "y4m"])
def test_a_rate_is_never_invented(native, tmp_path, kind):
    codec, pixels = {"mjpeg": ("mjpeg", "yuvj420p"), "obu": ("libsvtav1", "yuv420p")}.get(kind, ("ffv1", "yuv420p"))
    video = pictures(4, 64, 64)[0]
    timed = encode(tmp_path / "a.mkv", yuv(video), pixels, codec, rate=60)
    if kind == "y4m":
        frames = (b"FRAME Xa\n" + b"".join(plane.tobytes() for plane in planes) for planes in yuv(video))
        bare = write(tmp_path / "a.y4m", b"YUV4MPEG2 W64 H64 F0:0 X" + b"long" * 100 + b"\n" + b"".join(frames))
    else:
        bare = encode(tmp_path / f"a.{kind}", yuv(video), pixels, codec, rate=60)
    with pytest.raises(InputError, match=r"no frame rate.*`fps`"):
        native.score(bare, bare)
    result = native.score(timed, bare)
    assert (result.jod, result.fps) == (10, 60) and "takes the 60" in result.warnings[0]


def test_film_grain_can_be_left_out(native, tmp_path):
    noisy = pictures(4, 128, 128)[0] // 2 + np.random.default_rng(0).integers(0, 24, (4, 128, 128, 3), np.uint8)
    path = encode(tmp_path / "a.ivf", yuv(noisy), codec="libsvtav1", options={"svtav1-params": "film-grain=50"})
    clean = decoded(path, export_side_data="film_grain")
    assert native.score(path, clean).jod < 10
    result = native.score(path, clean, film_grain="off")
    assert result.jod == 10 and result.inputs["test"]["film_grain"] == "off"
    assert "film_grain" not in result.inputs["ref"]


def with_crop(path):
    """States the window 40:24:6:2 in the place of something else of the same length."""
    data = path.read_bytes()
    if path.suffix == ".mkv":
        at = data.index(b"\x55\xb0")  # the colour element
        size = 3 + data[at + 2] - 0x80
        crop = b"\x54\xcc\x81\6\x54\xbb\x81\2\x54\xdd\x81\2\x54\xaa\x81\6"
        return write(path, data[:at] + crop + bytes([0xEC, 0x80 + size - 18]) + bytes(size - 18) + data[at + size :])
    at = data.index(b"colr") - 4
    size = data.index(b"stts") - 4 - at
    return write(path, data[:at] + clap(40, 24, 6, 2, (48, 32)) + box(b"free", bytes(size - 48)) + data[at + size :])


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_the_crop_that_a_container_states(native, tmp_path, suffix):
    tags = {"color_range": 1, "colorspace": 1, "color_trc": 1, "color_primaries": 1, "sample_aspect_ratio": Fraction(1)}
    path = with_crop(lossless(tmp_path / f"a.{suffix}", VIDEO[:3], **tags))
    result = native.score(path, lossless(tmp_path / "part.mp4", VIDEO[:3, 2:26, 6:46]))
    assert (result.jod, result.inputs["test"]["stated_crop"]) == (10, "40:24:6:2")
    whole = lossless(tmp_path / "whole.mp4", VIDEO[:3])
    assert native.score(path, whole, crop="off").jod == 10
    with pytest.raises(InputError, match=r"sizes differ.*`crop='off'`"):
        native.score(path, whole)


def test_crop(native, tmp_path):
    test, ref = pictures(3, 32, 48)
    expected = native.score(test[:, 3:27, 5:45], ref[:, 3:27, 5:45], fps=30).jod
    result = native.score(test, ref, fps=30, crop="40:24:5:3")
    assert (result.jod, result.width, result.inputs["ref"]["crop"]) == (expected, 40, "40:24:5:3")
    assert native.score(test[:, 4:28, 4:44], test, fps=30, crop="auto,40:24").jod == 10
    for crop, cause in (("48:32:1:0", "does not fit"), ("3:3", "from 4"), ("48x32", "W:H:X:Y")):
        with pytest.raises(InputError, match=cause):
            native.score(test, ref, fps=30, crop=crop)
    with pytest.raises(InputError, match="different parts"):
        native.score(test[:, ::2, ::2], ref, fps=30, crop="16:16", resize_to_ref=True)


@pytest.mark.parametrize("name", ["a.y4m", "a.mkv", "missing.mkv"])
def test_a_failed_clip_lets_go_of_its_frames_without_the_collector(native, tmp_path, monkeypatch, name):
    ref, seen, finish = lossless(tmp_path / "ref.mkv"), [], Preparer.__call__
    if name != "missing.mkv":
        path = write_y4m(tmp_path / name, VIDEO) if name == "a.y4m" else lossless(tmp_path / name)
        write(path, path.read_bytes()[: path.stat().st_size // 2])

    def watched(self, *arguments):
        seen.extend(map(weakref.ref, (frame := finish(self, *arguments)).planes))
        return frame

    def video_frames():
        return sum(type(thing) is av.VideoFrame for thing in gc.get_objects())

    monkeypatch.setattr(Preparer, "__call__", watched)
    gc.collect()
    before = video_frames()
    gc.disable()
    try:
        with pytest.raises(InputError, match=name):
            native.score(tmp_path / name, ref)
        wait_until(lambda: all(each() is None for each in seen), 10)  # the engine's threads let go a moment later
        assert video_frames() <= before
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("codec", "name"),
    [("libx264", "a.h264"), ("libx265", "a.hevc"), ("mpeg4", "a.nut"), ("libsvtav1", "a.nut"), ("prores", "a.mov")],
)
def test_damage_is_found_with_any_number_of_threads(tmp_path, codec, name):
    video = pictures(12, 64, 64)[0].astype("<u2" if codec == "prores" else "u1")
    planes, pixels = (yuv(video, (1, 2)), "yuv422p10le") if codec == "prores" else (yuv(video), "yuv420p")
    whole = encode(tmp_path / name, planes, pixels, codec, options=GOPS.get(codec, {"g": "12"}))

    def verdict(path, threads):
        try:
            return len(read(path, threads=threads)[1])
        except InputError:
            return "refused"

    verdicts = set()
    for place in range(4, 12):
        with av.open(whole) as old, av.open(cut := tmp_path / f"cut{name}", "w") as new:
            stream = new.add_stream_from_template(old.streams.video[0], opaque=True)
            for index, packet in enumerate(itertools.islice(old.demux(), 12)):
                short = av.Packet(bytes(packet)[: packet.size // 2 if index == place else None])
                short.stream, short.is_keyframe, short.time_base = stream, packet.is_keyframe, Fraction(1, 30)
                short.pts = short.dts = index
                new.mux(short)
        alone = verdict(cut, 1)
        assert [verdict(cut, threads) for threads in (2, 4, 8)] == [alone] * 3, place
        verdicts.add(alone)
    assert verdict(whole, 8) == 12 and ("refused" in verdicts or codec == "libx265")  # its decoder notices little


def test_packets_that_give_no_frame_are_no_damage_on_several_threads(tmp_path):
    video = pictures(40, 64, 64)[0]
    source = write_y4m(tmp_path / "a.y4m", video)
    for number in "12":  # VP8 makes hidden frames only in two passes
        words = f"-c:v libvpx -auto-alt-ref 1 -lag-in-frames 16 -pass {number} a.webm".split()
        subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", source, *words], cwd=tmp_path, check=True)
    assert len(read(tmp_path / "a.webm", threads=8)[1]) == 40
