"""Seeded properties: packaging never moves a score, and no spoilt file gets anything but a score or a clear error."""

import io
import os
import random

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, ImageCms

import packing
import support
from cvvdp_client import InputError
from cvvdp_client.sources import icc
from packing import box, clap, heif, lossless_hevc, nclx, png, write
from reference.cases import pictures
from support import encode, yuv

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def deepened(rgb, chance):
    return chance.choice([rgb, rgb * np.uint16(257)])


def as_png(rgb, chance, folder):
    samples = deepened(rgb, chance)
    if chance.random() < 0.5:
        samples = np.dstack([samples, np.full_like(samples[..., 0], np.iinfo(samples.dtype).max)])
    tags = chance.choice(
        [{}, {"sRGB": b"\0"}, {"iCCP": SRGB}, {"cICP": bytes([1, 13, 0, 1])}, {"gAMA": b"\0\0\xb1\x8f"}]
    )
    return png(samples, 8 * samples.itemsize, chance.random() < 0.5, **tags)


def as_tiff(rgb, chance, folder):
    planar, turned = chance.random() < 0.5, chance.random() < 0.5
    samples = np.rot90(deepened(rgb, chance), turned)
    tifffile.imwrite(
        file := io.BytesIO(),
        np.moveaxis(samples, 2, 0) if planar else samples,
        photometric="rgb",
        planarconfig="separate" if planar else "contig",
        compression=chance.choice([None, "lzw", "zlib", "zstd", "packbits"]),
        tile=chance.choice([None, (16, 16), (32, 48)]),
        rowsperstrip=chance.randint(1, 40),
        bigtiff=chance.random() < 0.3,
        byteorder=chance.choice("<>"),
        iccprofile=chance.choice([None, SRGB]),
        extratags=[(274, "H", 1, 6 if turned else 1)],
    )
    return file.getvalue()


def as_jpeg_xl(rgb, chance, folder):
    return imagecodecs.jpegxl_encode(rgb, lossless=True, effort=1, usecontainer=chance.random() < 0.5)


def as_avif(rgb, chance, folder):
    return imagecodecs.avif_encode(rgb, 100, speed=10, matrix=0, pixelformat="yuv444")


def as_heic(rgb, chance, folder):
    turns, left, top = chance.randrange(4), chance.randrange(8), chance.randrange(8)
    stored = np.rot90(rgb, -turns)
    height, width = stored.shape[:2]
    padded = np.pad(stored, ((top, 64 - height - top), (left, 64 - width - left), (0, 0)))
    kind, data, own = lossless_hevc([padded[..., index] for index in (1, 2, 0)], "yuv444p")
    steps = [nclx(matrix=0, full=True), clap(width, height, left, top, (64, 64)), box(b"irot", bytes([turns]))]
    return heif([(kind, data, own + steps)])


def by_pillow(rgb, chance, folder):
    Image.fromarray(rgb).save(file := io.BytesIO(), chance.choice(["webp", "bmp", "ppm", "tiff", "png"]), lossless=True)
    return file.getvalue()


def as_video(rgb, chance, folder):
    name, codec = chance.choice([("a.mkv", "ffv1"), ("a.nut", "rawvideo"), ("a.mov", "png")])
    planes, pixels = ([rgb[..., [2, 1, 0, 0]]], "bgr0") if codec == "ffv1" else ([rgb], "rgb24")
    return encode(folder / name, [planes], pixels, codec).read_bytes()


PACKERS = [as_png, as_tiff, as_jpeg_xl, as_avif, as_heic, by_pillow, as_video]


@pytest.mark.parametrize("seed", range(10))
def test_one_picture_packed_in_many_ways_gets_one_score(native, tmp_path, seed):
    chance = random.Random(seed)
    test, ref = (side[0] for side in pictures(1, chance.randint(9, 56), chance.randint(9, 56)))
    expected = native.score(test, ref).jod
    assert expected < 9.95
    for first, second in zip(PACKERS, chance.sample(PACKERS, len(PACKERS)), strict=True):
        pair = (
            write(tmp_path / "t", first(test, chance, tmp_path)),
            write(tmp_path / "r", second(ref, chance, tmp_path)),
        )
        result = native.score(*pair)
        assert (result.jod, result.warnings) == (pytest.approx(expected, abs=1e-5), ()), (first, second)


def spoilt(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(min(len(data), chance.choice([60, 400, 1000, len(data)])) or 1)
        word = chance.choice([b"\0", b"\xff", b"\0" * 4, b"\xff" * 4, b"\x7f\xff", b" ", b"\n", b"9" * 12, b":0"])
        word = word if chance.random() < 0.5 else chance.randbytes(1)
        data[at : at + (len(word) if chance.random() < 0.85 else chance.randrange(20))] = word
    return bytes(data[: chance.randrange(len(data) + 1)] if chance.random() < 0.1 else data)


def sound(kind, folder):
    """A small file of each kind whose structure we read ourselves."""
    chance, video = random.Random(0), pictures(3, 16, 16)[0]
    if kind in ("y4m", "mkv", "mp4", "ts"):
        codec = "wrapped_avframe" if kind == "y4m" else "libx264"
        return encode(folder / f"sound.{kind}", yuv(video), codec=codec).read_bytes() * (1 + (kind == "ts"))
    if kind == "jpg":
        Image.fromarray(video[0]).save(file := io.BytesIO(), "jpeg", progressive=True, icc_profile=SRGB)
        return file.getvalue()
    if kind == "exr":
        OpenEXR.File({"type": OpenEXR.scanlineimage}, {"RGB": video[0].astype("f2")}).write(str(folder / "sound.exr"))
        return (folder / "sound.exr").read_bytes()
    simple = {"pfm": b"PF\n16 16\n-1\n" + video[0].astype("<f4").tobytes(), "dpx": packing.dpx(video[0])}
    packers = {"png": as_png, "tif": as_tiff, "jxl": as_jpeg_xl, "avif": as_avif, "heic": as_heic}
    return simple.get(kind) or packers[kind](video[0], chance, folder)


@pytest.mark.parametrize(
    "kind", ["y4m", "mkv", "mp4", "ts", "jpg", "exr", "pfm", "dpx", "png", "tif", "jxl", "avif", "heic"]
)
def test_a_spoilt_file_gives_frames_or_one_line(tmp_path, kind):
    data, chance, refused = sound(kind, tmp_path), random.Random(kind), 0
    for _ in range(ROUNDS):
        path = write(tmp_path / f"a.{kind}", spoilt(data, chance))
        try:
            clip, frames = support.read(path)
            for planes in frames:
                assert planes[0].shape == (clip.coding.height, clip.coding.width)
                assert planes[1].shape == planes[2].shape == clip.coding.chroma_shape
        except InputError as error:
            assert str(path) in str(error) and "\n" not in str(error)
            refused += 1
    assert refused


@pytest.mark.filterwarnings("error")
def test_a_spoilt_profile_gives_a_usable_colour_or_a_warning():
    chance, ramp = random.Random(0), np.linspace(0, 1, 300, dtype=np.float32).reshape(-1, 3)
    for _ in range(ROUNDS * 10):
        warnings = []
        colour = icc.colour(spoilt(SRGB, chance) or b"\0", "a", warnings.append)
        assert bool(colour) != bool(warnings)
        if colour and colour.curve:
            assert np.isfinite(colour.curve.to_light(ramp)).all()


def test_any_raw_name_gives_frames_or_one_line(tmp_path):
    chance, read = random.Random(0), 0
    words = (
        "8x8 8x8p30 0x0 8x8p0 99999x4 420 422 444 400 411 410 440 441 424 p010 nv12 rgb48 uyvy422 8bit 9b 10-bit 16be"
    )
    words += " 14le 0fps 29.97fps 999999.999999hz pq hlg2020 sdr 601 fullrange yuv420p10le i420 é 1e9 -"
    for _ in range(ROUNDS * 10):
        name = chance.choice("_-. ").join(chance.sample(words.split(), chance.randint(1, 4))) + ".yuv"
        path = write(tmp_path / f"a_{name}", bytes(1152))
        try:
            side, frames = support.read(path)
            assert len(frames) == side.facts.count
            read += 1
        except InputError as error:
            assert "\n" not in str(error)
        path.unlink()
    assert read
