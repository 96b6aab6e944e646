"""`frames(start, stop)` gives the pictures and the times of a decode from the first frame, whatever the stream."""

import os
import random
import subprocess
import zlib
from contextlib import closing

import av
import numpy as np
import pytest

from cvvdp_client import InputError
from cvvdp_client.sources import decoder
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.source import Source

STARTS = int(os.environ.get("CVVDP_SEEK_STARTS", "10"))  # that are tried in each clip
FRAMES = 130
X264 = "-c:v libx264 -x264-params keyint=14:scenecut=0:bframes=3:b-adapt=0"
X265 = "-c:v libx265 -x265-params keyint=14:scenecut=0:bframes=3:b-adapt=0:log-level=none:pools=none"
OPEN = f"{X264}:open-gop=1"
HALVES = f"-frames:v 60 {X264} one.ts -vf trim=start_frame=60,setpts=PTS-STARTPTS -r 24000/1001 {X264} -crf 35 two.ts"
TWO_PASSES = "-auto-alt-ref 1 -lag-in-frames 16 -g 30 -pass"


def recipe(*steps):
    return steps


# For each clip, FFmpeg's words for each step that makes it. These must be entered near the wanted frame.
SEEKABLE = {
    **{f"closed.{kind}": recipe(f"{X264} closed.{kind}") for kind in ("mp4", "mkv", "ts", "avi", "h264", "flv", "nut")},
    **{f"open.{kind}": recipe(f"{OPEN} open.{kind}") for kind in ("mp4", "mkv", "ts")},
    **{f"cra.{kind}": recipe(f"{X265} cra.{kind}") for kind in ("mp4", "mkv", "ts")},
    **{f"av1.{kind}": recipe(f"-c:v libsvtav1 -g 16 av1.{kind}") for kind in ("mp4", "mkv", "ivf", "obu")},
    "idr.hevc": recipe(f"{X265}:open-gop=0 idr.hevc"),
    "radl.mp4": recipe(f"{X265}:open-gop=0:min-keyint=14:radl=2 radl.mp4"),
    "fragments.mp4": recipe(f"{OPEN} -movflags frag_keyframe+empty_moov fragments.mp4"),
    "sound.mp4": recipe(f"-f lavfi -i sine=d=6 {X264} sound.mp4"),
    "edited.mp4": recipe(f"{X264} whole.mp4", "-ss 0.35 -i whole.mp4 -c copy edited.mp4"),
    "edited-open.mp4": recipe(f"{OPEN} whole.mp4", "-ss 0.9 -i whole.mp4 -c copy edited-open.mp4"),
    "cut-open.mkv": recipe(f"{OPEN} whole.mkv", "-ss 0.7 -i whole.mkv -c copy cut-open.mkv"),
    "cut-cra.mkv": recipe(f"{X265} whole.mkv", "-ss 0.7 -i whole.mkv -c copy cut-cra.mkv"),
    "late.ts": recipe(f"{X264} -output_ts_offset 1000 late.ts"),
    "wrapped.ts": recipe(f"{X264} -output_ts_offset 95440 wrapped.ts"),
    "joined.ts": recipe(HALVES),
    "spliced.mp4": recipe(  # the second half has other parameters than the header
        HALVES.replace(".ts", ".mp4").replace(X264, f"{X264}:cabac=0"), "-f concat -i list.txt -c copy spliced.mp4"
    ),
    "mbaff.ts": recipe(f"{X264}:interlaced=1 mbaff.ts"),
    "uneven.mkv": recipe(f"-vf select=mod(n\\,7) -fps_mode passthrough {X264} uneven.mkv"),
    "mpeg2.ts": recipe("-c:v mpeg2video -g 12 -bf 2 mpeg2.ts"),
    "vp9.webm": recipe(
        f"-c:v libvpx-vp9 {TWO_PASSES} 1 first.webm", f"PATTERN -c:v libvpx-vp9 {TWO_PASSES} 2 vp9.webm"
    ),
    "prores.mov": recipe("-c:v prores prores.mov"),
    "mjpeg.avi": recipe("-c:v mjpeg mjpeg.avi"),
    "ffv1.mkv": recipe("-c:v ffv1 -g 12 ffv1.mkv"),
    "plain.y4m": recipe("plain.y4m"),
}
# These may be decoded from further back, or from the start.
OTHERS = {
    **{f"refresh.{kind}": recipe(f"{X264}:intra-refresh=1 refresh.{kind}") for kind in ("mp4", "mkv", "ts")},
    "open.h264": recipe(f"{OPEN} open.h264"),
    "open.avi": recipe(f"{OPEN} open.avi"),
    "cra.hevc": recipe(f"{X265} cra.hevc"),
    "vp8.webm": recipe(f"-c:v libvpx {TWO_PASSES} 1 first.webm", f"PATTERN -c:v libvpx {TWO_PASSES} 2 vp8.webm"),
    "mpeg4.avi": recipe("-c:v mpeg4 -g 12 -bf 2 mpeg4.avi"),
    "mpeg2.mpg": recipe("-c:v mpeg2video -g 12 -bf 2 mpeg2.mpg"),
    "mpeg2.m2v": recipe("-c:v mpeg2video -g 12 -bf 2 mpeg2.m2v"),
    "one-keyframe.mp4": recipe("-c:v libx264 -x264-params keyint=infinite:scenecut=0 one-keyframe.mp4"),
    "all-marked.mp4": recipe(f"{X264} all-marked.mp4"),
}


def make(name, folder):
    pattern = f"-f lavfi -i testsrc2=s=96x64:r=24000/1001,trim=end_frame={FRAMES},noise=alls=8:allf=t"
    (folder / "list.txt").write_text("file one.mp4\nfile two.mp4\n")
    first, *others = (SEEKABLE | OTHERS)[name]
    for step in (f"PATTERN {first}", *others):
        words = ["ffmpeg", "-nostdin", "-v", "error", *step.replace("PATTERN", pattern).split()]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
    path = folder / name
    if name == "joined.ts":  # each part starts its clock anew
        path.write_bytes((folder / "one.ts").read_bytes() + (folder / "two.ts").read_bytes())
    if name == "all-marked.mp4":  # without its list of keyframes, every sample counts as one
        path.write_bytes(path.read_bytes().replace(b"stss", b"free"))
    return path


def read(path, *span, threads=1):
    with closing(Source(path, Reading(threads=threads))) as source:
        source.probe()
        return [(zlib.crc32(picture.planes[0].tobytes()), picture.time) for picture in source.frames(*span)]


def luma(frame):
    plane, size = frame.planes[0], -(-frame.format.components[0].bits // 8)
    return np.frombuffer(plane, np.uint8).reshape(frame.height, -1)[:, : frame.width * size].tobytes()


@pytest.fixture
def decoded(monkeypatch):
    """The frames that have come out of any decoder."""
    frames, decode = [], decoder.decode

    def counted(*arguments):
        for frame in decode(*arguments):
            frames.append(1)
            yield frame

    monkeypatch.setattr(decoder, "decode", counted)
    return frames


@pytest.mark.parametrize("name", SEEKABLE | OTHERS)
def test_any_range_is_that_of_a_linear_decode(name, tmp_path, decoded):
    path, chance = make(name, tmp_path), random.Random(name)
    with av.open(path) as file:
        expected = [zlib.crc32(luma(frame)) for frame in file.decode(video=0)]
    whole, count = read(path), len(expected)
    assert [checksum for checksum, _ in whole] == expected and len(set(expected)) == count > 90
    for start in [*chance.sample(range(count), min(STARTS, count)), count - 1, count, count + 40]:
        stop = chance.choice([start + 1, start + 20, None])
        decoded.clear()
        found = read(path, start, stop, threads=chance.choice([1, 1, 3]))
        assert found == whole[start:stop], (start, stop)
        assert name in OTHERS or len(decoded) - len(found) <= 36, (start, "was decoded from too far back")
    with closing(Source(path, Reading())) as source:  # one source goes back and forth, and learns where keyframes are
        source.probe()
        for start in [*chance.sample(range(count), 3), None, *chance.sample(range(count), min(STARTS, count))]:
            if start is None:
                assert source.count() == count
                continue
            decoded.clear()
            found = [(zlib.crc32(each.planes[0].tobytes()), each.time) for each in source.frames(start, start + 9, 2)]
            assert found == whole[start : start + 9 : 2], start
            assert name in OTHERS or len(decoded) <= 48, (start, "was decoded from too far back")


@pytest.mark.parametrize("name", ["closed.mp4", "open.mkv", "open.ts", "joined.ts", "closed.avi", "closed.h264"])
def test_a_later_seek_does_not_read_the_file_from_its_start(name, tmp_path, monkeypatch):
    given, packets = [], Container.packets
    monkeypatch.setattr(Container, "packets", lambda self: (given.append(1) or each for each in packets(self)))
    with closing(Source(make(name, tmp_path), Reading())) as source:
        assert source.count() == FRAMES and next(source.frames(0, 1))
        given.clear()
        assert next(source.frames(110, 111)) and len(given) < 50


def test_the_coded_bytes_are_all_counted_after_a_seek(tmp_path):
    with av.open(path := make("sound.mp4", tmp_path)) as file:
        expected = sum(packet.size for packet in file.demux(video=0))
    for span in ((0, None), (0, 5), (100, None)):
        with closing(Source(path, Reading())) as source:
            assert source.probe() and list(source.frames(*span))
        assert source.coded_bytes() == expected


def test_raw_video(tmp_path):
    codes = np.random.default_rng(0).integers(0, 1024, (20, 16 * 24), "<u2")
    codes.tofile(path := tmp_path / "a_16x16p30_420_10bit.yuv")
    expected = [(zlib.crc32(frame[:256].tobytes()), None) for frame in codes]
    for start in (0, 1, 13, 19, 20, 30):
        assert read(path, start, start + 5) == expected[start : start + 5]


@pytest.mark.parametrize("name", ["closed.mkv", "closed.ts", "plain.y4m"])
def test_a_file_that_is_cut_off_fails_only_for_frames_that_it_lacks(name, tmp_path):
    whole = read(path := make(name, tmp_path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10 + 1])
    assert read(path, 70, 75) == whole[70:75]
    for start in (80, 120):
        with pytest.raises(InputError, match="cut off"):
            read(path, start)
