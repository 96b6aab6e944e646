"""Each image format gives the samples that were put into it, or a refusal that says why not."""

import io
import itertools
import os
import struct
import sys
import threading

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image

import packing
from cvvdp_client import InputError
from cvvdp_client.pixels.signals import signal
from cvvdp_client.system import resources
from packing import box, clap, heif, lossless_hevc, nclx, png, write
from reference.cases import pictures
from support import encode, read, run_command, yuv

RGB = pictures(1, 35, 45)[0][0]
DEEP = pictures(1, 35, 45, 16)[0][0]
NOISE = np.random.default_rng(0).integers(0, 256, (64, 96, 3), np.uint8)
TURNS = {  # what each orientation of EXIF and TIFF does to the stored picture
    1: lambda x: x,
    2: np.fliplr,
    3: lambda x: np.rot90(x, 2),
    4: np.flipud,
    5: lambda x: x.swapaxes(0, 1),
    6: lambda x: np.rot90(x, -1),
    7: lambda x: np.rot90(x, 2).swapaxes(0, 1),
    8: np.rot90,
}


def shown(path, warnings=None, **reading):
    """Without a list for them, there must be no warnings."""
    side, frames = read(path, pytest.fail if warnings is None else warnings.append, **reading)
    picture = signal(frames[0], side.coding)
    return picture.clip(0, 1) if side.coding.bits else picture


def assert_shows(path, expected, within=1e-6, **options):
    expected = np.atleast_3d(expected)
    np.testing.assert_allclose(shown(path, **options), np.broadcast_to(expected, (*expected.shape[:2], 3)), atol=within)


def saved(pixels, kind, **options):
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def tiff(path, samples, **options):
    tifffile.imwrite(path / "a.tif", samples, **{"photometric": "rgb", "metadata": None} | options)
    return path / "a.tif"


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_png_grey_at_every_depth_with_a_transparent_level(tmp_path, bits, interlaced):
    grey, top = DEEP[..., 0] >> 16 - bits, 2**bits - 1
    assert_shows(write(tmp_path / "a.png", png(grey, bits, interlaced)), grey / top)
    key, warnings = int(grey.max()), []
    path = write(tmp_path / "a.png", png(grey, bits, interlaced, tRNS=key.to_bytes(2)))
    assert_shows(path, np.where(grey == key, 0, grey / top), warnings=warnings)
    assert len(warnings) == 1 and "transparency" in warnings[0]


def test_png_with_a_transparent_colour_or_palette_entry(tmp_path):
    path = write(tmp_path / "a.png", png(DEEP, 16, tRNS=DEEP[3, 4].astype(">u2").tobytes()))
    assert_shows(path, DEEP / 65535 * (DEEP != DEEP[3, 4]).any(2, keepdims=True), warnings=[])
    indices, palette = RGB[..., 0] >> 6, NOISE[0, :4]
    path = write(tmp_path / "a.png", png(indices, 2, PLTE=palette.tobytes(), tRNS=b"\xff\x33"))
    assert_shows(path, (palette / 255 * np.array([[1], [0.2], [1], [1]]))[indices], warnings=[])


def test_a_png_that_lacks_rows(tmp_path):
    with pytest.raises(InputError, match=r"a\.png is damaged.*lacks rows"):
        shown(write(tmp_path / "a.png", png(RGB[:-1], size=RGB.shape[:2])))


@pytest.mark.parametrize(
    "options",
    [
        {"tile": (16, 16), "compression": "zlib"},
        {"tile": (16, 32), "compression": "lzw", "predictor": True, "byteorder": ">"},
        {"bigtiff": True, "rowsperstrip": 4},
        {"compression": "zstd"},
        {"compression": "packbits", "planarconfig": "separate"},
        {"tile": (32, 16), "compression": "lzma", "planarconfig": "separate"},
    ],
)
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "f2", "f4", "f8"])
def test_tiff_layouts(tmp_path, dtype, options):
    top = np.iinfo(dtype).max if dtype[0] == "u" else 1
    samples = (DEEP / 65535 * top).astype(dtype)
    stored = np.moveaxis(samples, 2, 0) if "planarconfig" in options else samples
    assert_shows(tiff(tmp_path, stored, **options), samples.astype(float) / top)


@pytest.mark.parametrize("bits", [1, 2, 3, 4, 10, 12, 14])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_tiff_depths(tmp_path, bits, photometric):
    grey = (DEEP[..., 0] >> 16 - bits).astype(bool if bits == 1 else "u1" if bits < 8 else "u2")
    level = grey / (2**bits - 1)
    path = tiff(tmp_path, grey, photometric=photometric, bitspersample=bits)
    assert_shows(path, level if photometric == "minisblack" else 1 - level)


def test_tiff_colour_models(tmp_path):
    palette = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16)
    for scale in (257, 256, 1):  # the standard's way, and two that writers use
        path = tiff(tmp_path, RGB[..., 0], photometric="palette", colormap=palette * np.uint16(scale))
        assert_shows(path, palette.T[RGB[..., 0]] / 255)
    inks = np.dstack([255 - RGB, np.zeros_like(RGB[..., 0])])
    assert_shows(tiff(tmp_path, inks, photometric="separated"), RGB / 255, warnings=[])
    ycbcr = np.asarray(Image.fromarray(RGB).convert("YCbCr"))
    assert_shows(tiff(tmp_path, ycbcr, photometric="ycbcr", subsampling=(1, 1)), RGB / 255, 3.5 / 255)  # two roundings
    red = np.broadcast_to(np.array([54.29 * 655.35, 80.80 * 256, 69.89 * 256], np.uint16), RGB.shape)  # of sRGB, in D50
    assert_shows(tiff(tmp_path, red, photometric="cielab"), np.broadcast_to([1, 0, 0], RGB.shape), 0.005)


@pytest.mark.parametrize("compression", ["jpeg", "group3", "group4"])
def test_tiff_compressions_agree_with_libtiff(tmp_path, compression):
    image = Image.fromarray(RGB) if compression == "jpeg" else Image.fromarray(NOISE).convert("1")
    path = write(tmp_path / "a.tif", saved(image, "tiff", compression=compression))
    with Image.open(path) as image:
        assert_shows(path, np.asarray(image.convert("RGB")) / 255)


@pytest.mark.parametrize("orientation", TURNS)
def test_orientation_of_tiff_and_dpx(tmp_path, orientation):
    ycbcr = np.dstack([RGB[..., 0], np.full((*RGB.shape[:2], 2), 128, np.uint8)])
    tag = [(274, "H", 1, orientation)]
    path = tiff(tmp_path, ycbcr, photometric="ycbcr", subsampling=(1, 1), extratags=tag)
    assert_shows(path, TURNS[orientation](RGB[..., 0]) / 255)
    code = (0, 1, 3, 2, 4, 5, 7, 6)[orientation - 1]
    assert_shows(write(tmp_path / "a.dpx", packing.dpx(DEEP >> 6, code)), TURNS[orientation](DEEP >> 6) / 1023)


def test_tiff_transparency_pages_and_thumbnails(tmp_path):
    alpha = RGB[..., :1] | 1
    covered = (RGB * (alpha / 255)).astype(np.uint8)
    path = tiff(tmp_path, np.dstack([covered, alpha]), extrasamples=["assocalpha"])
    assert_shows(path, covered / 255 + 1 - alpha / 255, warnings=[], background="white")
    tiff(tmp_path, RGB)
    assert_shows(tiff(tmp_path, RGB[::4, ::4], append=True, subfiletype=1), RGB / 255)
    assert_shows(tiff(tmp_path, NOISE, append=True), RGB / 255, warnings=(warnings := []))
    assert "several pages" in warnings[0]


@pytest.mark.parametrize("extra", [True, False])
@pytest.mark.parametrize("options", [{"compression": "zlib", "tile": (16, 16)}, {"compression": "lzw"}])
def test_a_damaged_tiff_is_never_scored(tmp_path, monkeypatch, options, extra):
    data = bytearray(tiff(tmp_path, NOISE, **options).read_bytes())
    data[5000:7000] = b"\xff" * 2000
    if not extra:
        monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match=r"a\.tif is damaged"):
        shown(write(tmp_path / "a.tif", data))


def test_without_the_extra_a_file_is_read_rightly_or_names_it(tmp_path, monkeypatch):
    plain = [{"compression": "lzw", "predictor": True, "extratags": [(65000, "H", 1, 7)]}, {"tile": (16, 16)}]
    rare = [{"compression": "lzw", "tile": (16, 16)}, {"compression": "zstd"}]
    data = [tiff(tmp_path, DEEP, **options).read_bytes() for options in plain + rare]
    data.append(imagecodecs.jpegxl_encode(DEEP, lossless=True))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    for each in data[:2]:
        assert_shows(write(tmp_path / "a", each), DEEP / 65535)
    for each in data[2:]:
        with pytest.raises(InputError, match=r"needs the images extra.*cvvdp-client\[images\]"):
            shown(write(tmp_path / "a", each))


def test_only_the_first_image_of_a_jpeg_counts_and_a_gain_map_is_mentioned(tmp_path):
    expected = shown(write(tmp_path / "a.jpg", saved(RGB, "jpeg")))
    second = {"save_all": True, "append_images": [Image.fromarray(NOISE)]}
    assert_shows(write(tmp_path / "a.jpg", saved(RGB, "mpo", **second)), expected)
    xmp = b'<x xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/"/>'
    assert_shows(write(tmp_path / "a.jpg", saved(RGB, "mpo", xmp=xmp, **second)), expected, warnings=(warnings := []))
    assert len(warnings) == 1 and "gain map" in warnings[0]


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"subsampling": 0, "restart_marker_rows": 1}])
def test_a_jpeg_that_lacks_data_is_refused_even_with_its_end_marker(tmp_path, options):
    data = saved(NOISE, "jpeg", **options)
    assert_shows(write(tmp_path / "a.jpg", data), np.asarray(Image.open(io.BytesIO(data))) / 255)
    ends = [len(data) - 2 - count for count in (3, 10, 40, 500)] + [data.rindex(b"\xff\xda")]
    for broken in [data[:end] + data[-2:] for end in ends] + [data[:1500] + data[2000:]]:
        with pytest.raises(InputError, match=r"a\.jpg is damaged or cut off"):
            shown(write(tmp_path / "a.jpg", broken))


def test_twelve_bit_jpeg(tmp_path):
    data = imagecodecs.jpeg_encode(DEEP >> 4, 100, bitspersample=12, subsampling="444")
    assert_shows(write(tmp_path / "a.jpg", data), DEEP / 65535, 0.002)


@pytest.mark.parametrize("bits", [8, 10, 16, None])
@pytest.mark.parametrize("channels", [1, 3])
def test_jpeg_xl(tmp_path, bits, channels):
    samples = (DEEP >> 16 - bits).astype("u1" if bits == 8 else "u2") if bits else DEEP / np.float32(1000)
    data = imagecodecs.jpegxl_encode(samples[..., :channels].copy(), lossless=True, bitspersample=bits, effort=1)
    assert_shows(write(tmp_path / "a.jxl", data), samples[..., :channels] / (2**bits - 1 if bits else 1))
    with pytest.raises(InputError, match=r"a\.jxl is damaged or cut off"):
        shown(write(tmp_path / "a.jxl", data[:-20]))


def ycbcr(planes, tmp_path, pixels="yuv420p"):
    """The same planes as a frame of video."""
    return shown(encode(tmp_path / "frame.mkv", [planes], pixels))


@pytest.mark.parametrize("bits", [8, 10])
def test_heic_grid_of_odd_size_with_a_thumbnail(tmp_path, bits):
    planes, pixels = yuv(pictures(1, 128, 192, bits)[0])[0], "yuv420p" + "10le" * (bits > 8)
    tiles = [
        lossless_hevc([np.hsplit(np.vsplit(plane, 2)[row], 3)[column] for plane in planes], pixels)
        for row, column in itertools.product(range(2), range(3))
    ]
    grid = b"grid", bytes([0, 0, 1, 2]) + struct.pack(">HH", 187, 125), [nclx()]
    data = heif([tiles[0], grid, *tiles], [(b"thmb", 1, [2]), (b"dimg", 2, range(3, 9))], primary=2)
    cut = [planes[0][:125, :187], *(plane[:63, :94] for plane in planes[1:])]
    assert_shows(write(tmp_path / "a.heic", data), ycbcr(cut, tmp_path, pixels))
    with pytest.raises(InputError, match=r"a\.heic is damaged or cut off"):
        shown(write(tmp_path / "a.heic", data[:-10]))


def test_heic_crop_turn_and_mirror_in_any_order(tmp_path):
    planes = yuv(NOISE[None])[0]
    (kind, data, own), whole = lossless_hevc(planes, "yuv420p"), ycbcr(planes, tmp_path)
    for turns, axis, order in itertools.product(range(4), range(2), ("crm", "rmc", "mcr")):
        expected, steps = whole, []
        for step in order:
            if step == "c":
                steps.append(clap(41, 30, 3, 5, expected.shape[1::-1]))
                expected = expected[5:35, 3:44]
            else:
                steps.append(box(b"irot", bytes([turns])) if step == "r" else box(b"imir", bytes([axis])))
                expected = np.rot90(expected, turns) if step == "r" else np.flip(expected, axis)
        actual = shown(write(tmp_path / "a.heic", heif([(kind, data, [*own, nclx(), *steps])])))
        np.testing.assert_allclose(actual[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-6)  # edges have no neighbours


def test_heic_transparency_gain_map_and_what_is_not_supported(tmp_path):
    green, blue, red = np.moveaxis(NOISE, 2, 0)
    kind, data, own = lossless_hevc([green, blue, red], "yuv444p")
    colour = kind, data, [*own, nclx(matrix=0, full=True)]
    kind, data, own = lossless_hevc([green[::-1]], "gray")
    for role, expected, word in (
        (b"urn:mpeg:hevc:2015:auxid:1", green[::-1, :, None] / 255, "transparency"),
        (b"urn:com:apple:photo:2020:aux:hdrgainmap", 1, "gain map"),
    ):
        extra, warnings = (kind, data, [*own, box(b"auxC", role, b"\0", version=0)]), []
        path = write(tmp_path / "a.heic", heif([colour, extra], [(b"auxl", 2, [1])]))
        assert_shows(path, np.dstack([red, green, blue]) / 255 * expected, warnings=warnings)
        assert len(warnings) == 1 and word in warnings[0]
    with pytest.raises(InputError, match=r"a\.heic is a HEIF image of the kind overlaid, which is not supported"):
        shown(write(tmp_path / "a.heic", heif([(b"iovl", bytes(10), [])])))


@pytest.mark.parametrize(("matrix", "primaries"), [(1, 1), (2, 2), (4, 1), (7, 1), (8, 1), (9, 9), (12, 1), (12, 12)])
def test_avif_matrices_agree_with_libavif(tmp_path, matrix, primaries):
    options = {"bitspersample": 12, "pixelformat": "yuv444", "speed": 10, "primaries": primaries, "matrix": matrix}
    data = imagecodecs.avif_encode(DEEP >> 4, 90, **options)
    assert_shows(write(tmp_path / "a.avif", data), imagecodecs.avif_decode(data) / 4095, 1 / 4095)


def exr(path, channels, **header):
    with OpenEXR.File({"type": OpenEXR.scanlineimage} | header, channels) as file:
        file.write(str(path / "a.exr"))
    return path / "a.exr"


@pytest.mark.parametrize("corner", [(0, 0), (5, -3), (-10, 8), (100, 0)])
def test_exr_shows_its_display_window(tmp_path, corner):
    light, (x, y) = DEEP.astype(np.float32), corner
    window = np.int32([x, y]), np.int32([x + 39, y + 29])
    path = exr(tmp_path, {"RGB": light}, displayWindow=window, compression=OpenEXR.PIZ_COMPRESSION)
    assert_shows(path, np.pad(light, ((200, 200), (200, 200), (0, 0)))[200 + y :, 200 + x :][:30, :40])


def test_exr_layers_and_refusals(tmp_path, capfd):
    red, green, blue = (plane.astype(np.float16) for plane in np.moveaxis(RGB, 2, 0).copy())
    assert_shows(exr(tmp_path, {"Y": red, "Z": blue}), red)
    path = exr(tmp_path, {"beauty.R": red, "beauty.G": green, "beauty.B": blue})
    assert_shows(path, RGB)
    with pytest.raises(InputError, match=r"a\.exr is damaged or cut off"):
        shown(write(path, path.read_bytes()[:-30]))
    with pytest.raises(InputError, match="luminance and chroma, which is not supported"):
        shown(exr(tmp_path, {"Y": red, "RY": green, "BY": blue}))
    with pytest.raises(InputError, match="integers, which is not supported"):
        shown(exr(tmp_path, {"Y": red.astype(np.uint32)}))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("order", "scale"), [("<", "-1.0"), (">", "1")])
@pytest.mark.parametrize(("magic", "channels"), [("PF", 3), ("Pf", 1)])
def test_pfm(tmp_path, order, scale, magic, channels):
    light = DEEP[..., :channels] / np.float32(64)
    data = f"{magic}\n45 35\n{scale}\n".encode() + light[::-1].astype(f"{order}f4").tobytes()
    assert_shows(write(tmp_path / "a.pfm", data), light)
    with pytest.raises(InputError, match="lacks rows"):
        shown(write(tmp_path / "a.pfm", data[:-1]))


def test_an_image_from_a_pipe_is_read_as_from_a_file_and_a_run_of_them_is_video(native, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")

    def piped(data):
        threading.Thread(target=pipe.write_bytes, args=[data], daemon=True).start()
        return pipe

    for data in (tiff(tmp_path, DEEP, tile=(16, 16), compression="zlib").read_bytes(), png(DEEP, 16)):
        assert_shows(piped(data), DEEP / 65535)
    for source in (piped(png(RGB) * 3), write(tmp_path / "run", png(RGB) * 3)):
        result = native.score(source, np.stack([RGB] * 3), fps=30)
        assert (result.jod, result.frames) == (10, 3)


def claiming(side):
    """Tiny files whose headers claim a square of this side."""
    jpeg, square = saved(RGB, "jpeg"), struct.pack("<II", side, side)
    at = jpeg.index(b"\xff\xc0") + 5
    tif = saved(RGB, "tiff")
    for tag, value in ((256, 45), (257, 35)):
        tif = tif.replace(struct.pack("<HHII", tag, 4, 1, value), struct.pack("<HHII", tag, 4, 1, side))
    return {
        "png": png(RGB, size=(side, side)),
        "jpg": jpeg[:at] + struct.pack(">HH", side, side) + jpeg[at + 4 :],
        "tif": tif,
        "bmp": saved(RGB, "bmp").replace(struct.pack("<II", 45, 35), square, 1),
        "ppm": b"P6 %d %d 255\n" % (side, side) + bytes(100),
        "pfm": b"PF %d %d -1\n" % (side, side) + bytes(100),
        "y4m": b"YUV4MPEG2 W%d H%d F30:1\nFRAME\n" % (side, side),
        "heic": heif([(b"grid", bytes(4) + struct.pack(">HH", side, side), [])]),
        "webp": b"RIFF\0\0\0\0WEBPVP8X" + bytes(8) + (side - 1).to_bytes(3, "little") * 2,
    }


@pytest.mark.parametrize("kind", claiming(4))
def test_the_size_is_checked_before_decoding(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(resources, "memory", lambda: 2e9)
    with pytest.raises(InputError, match=r"16385x16385; each side must be from 4 to 16384"):
        shown(write(tmp_path / f"a.{kind}", claiming(16385)[kind]))
    with pytest.raises(InputError, match=r"16384x16384; decoding .* GB of memory, and this process may use 2\.00 GB"):
        shown(write(tmp_path / f"a.{kind}", claiming(16384)[kind]))


def test_the_limit_of_ffmpeg_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "memory", lambda: 1e12)
    with pytest.raises(InputError, match="16384x16384; the limit for this format is the area of 16255x16255"):
        shown(write(tmp_path / "a.png", claiming(16384)["png"]))


def test_an_error_is_one_line_while_the_other_side_is_still_being_decoded(tmp_path):
    large = exr(tmp_path, {"RGB": np.tile(NOISE, (8, 8, 1)).astype(np.float32)})
    done = run_command("score", write(tmp_path / "a.png", png(RGB)[:-20]), large, "--engine", "native")
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (2, b"", 1)
