"""Image files, numbered frames and arrays."""

import numpy as np
import pytest
from PIL import Image, ImageOps

from cvvdp_client import InputError
from reference.cases import pictures
from support import encode

TEST, REF = (side[0] for side in pictures(1, 32, 48))
DEEP = pictures(1, 32, 48, 16)[0][0]
LIGHT = (DEEP / 2048).astype(np.float32) ** 2


def save(path, pixels, **options):
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def exr(path, light):
    return encode(path, [[light[..., index] for index in (1, 2, 0)]], "gbrpf32le", "exr")


@pytest.mark.parametrize("name", ["a.png", "a.tiff", "a.webp", "a.ppm", "a.bmp", "100%d.png"])
def test_lossless_formats(native, tmp_path, name):
    assert native.score(save(tmp_path / name, TEST, lossless=True), REF).jod == native.score(TEST, REF).jod


@pytest.mark.parametrize(("codec", "pixels"), [("png", "rgb48be"), ("tiff", "rgb48le"), ("ppm", "rgb48be")])
def test_sixteen_bits_are_kept(native, tmp_path, codec, pixels):
    path = encode(tmp_path / f"a.{codec}", [[DEEP.byteswap() if pixels.endswith("be") else DEEP]], pixels, codec)
    assert native.score(path, DEEP).jod == 10 > native.score(path, TEST).jod


@pytest.mark.parametrize("mode", ["P", "L", "LA", "1", "RGBA"])
def test_png_modes(native, tmp_path, mode):
    image = Image.fromarray(TEST).convert(mode)
    result = native.score(save(tmp_path / "a.png", image), np.asarray(image.convert("RGB")))
    assert (result.jod, result.warnings) == (10, ())


@pytest.mark.parametrize("kind", ["jpg", "png", "tiff", "webp", "avif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(native, tmp_path, orientation, kind):
    exif = Image.Exif()
    exif[0x0112] = orientation
    path = (
        save(tmp_path / f"a.{kind}", TEST // 2 + 64, exif=exif, quality=100, subsampling="4:4:4")
        if kind != "tiff"
        else save(tmp_path / "a.tiff", TEST, exif=exif)
    )
    with Image.open(path) as image:
        upright = np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    assert native.score(path, upright).jod > (9.99 if kind == "avif" else 10 - 1e-9)  # Pillow rounds AVIF's RGB


@pytest.mark.parametrize(
    ("background", "colour"), [(None, 0), ("white", 1), ("#ff8000", np.array([255, 128, 0]) / 255)]
)
@pytest.mark.parametrize("kind", ["png", "webp", "array"])
def test_transparency(native, tmp_path, background, colour, kind):
    rgba = np.dstack([TEST, REF[..., 0] | 1])
    alpha = rgba[..., 3:] / 255
    source = rgba if kind == "array" else save(tmp_path / f"a.{kind}", rgba, lossless=True)
    result = native.score(source, TEST / 255 * alpha + colour * (1 - alpha), background=background)
    assert result.jod > 10 - 1e-6 and (background or "black") in result.warnings[0]


def test_transparency_in_avif_and_video(native, tmp_path):
    clear = np.dstack([TEST, np.zeros_like(TEST[..., 0])])
    assert native.score(save(tmp_path / "a.avif", clear), np.ones((32, 48)), background="white").jod > 10 - 1e-6
    frames = [[TEST[..., 0], TEST[::2, ::2, 1], TEST[::2, ::2, 2], clear[..., 3]]] * 2
    orange = np.broadcast_to(np.uint8([255, 128, 0]), (2, 32, 48, 3))
    assert (
        native.score(encode(tmp_path / "a.mkv", frames, "yuva420p"), orange, background="#ff8000", fps=30).jod
        > 10 - 1e-5
    )


def test_linear_images(native, tmp_path):
    path = exr(tmp_path / "a.exr", LIGHT)
    result = native.score(path, path)
    assert result.display == "standard_hdr_linear" and len(result.warnings) == 1
    assert native.score(path, LIGHT, display="standard_hdr_linear").jod == 10
    radiance = encode(tmp_path / "a.hdr", [[LIGHT[..., index] for index in (1, 2, 0)]], "gbrpf32le", "hdr")
    assert 9.9 < native.score(radiance, path).jod < 10  # its mantissas have 8 bits
    dim = exr(tmp_path / "dim.exr", LIGHT / LIGHT.max())
    assert "looks relative" in native.score(dim, dim).warnings[1]
    assert len(native.score(dim, dim, exposure=200).warnings) == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_what_is_not_a_number_is_refused(native, tmp_path, value):
    spoilt = LIGHT.copy()
    spoilt[5, 7, 1] = value
    with pytest.raises(InputError, match=r"a\.exr has NaN or infinite"):
        native.score(exr(tmp_path / "a.exr", spoilt), LIGHT, display="standard_hdr_linear")
    with pytest.raises(InputError, match="reference array has NaN or infinite pixels in frame 2"):
        native.score(np.stack([LIGHT] * 3), np.stack([LIGHT, LIGHT, spoilt]), fps=30)


@pytest.mark.parametrize("kind", ["png", "jpg", "webp", "tiff", "ppm", "bmp", "avif"])
def test_a_cut_off_image(native, tmp_path, kind):
    path = save(tmp_path / f"a.{kind}", TEST)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=f"a.{kind}"):
        native.score(path, REF)


def test_numbered_frames(native, tmp_path):
    test, ref = pictures(6, 32, 48)
    for index in range(6):
        save(tmp_path / f"t{index + 998:03d}.png", test[index])
        save(tmp_path / f"r{index + 998}.png", ref[index])
    patterns = tmp_path / "t%03d.png", tmp_path / "r%d.png"
    assert native.score(*patterns, fps=24).jod == native.score(test, ref, fps=24).jod
    assert native.score(*patterns, fps=24, frames="999:2:1003").jod == native.score(test[1::2], ref[1::2], fps=24).jod
    with pytest.raises(InputError, match="`fps`"):
        native.score(*patterns)
    save(tmp_path / "t1002.png", test[0, :20])
    with pytest.raises(InputError, match=r"changes from 48x32 .* to 48x20 .* at frame 1002"):
        native.score(*patterns, fps=24)
    (tmp_path / "t1002.png").unlink()
    with pytest.raises(InputError, match="lacks frame 1002"):
        native.score(*patterns, fps=24)


def test_arrays_of_every_type_and_order(native):
    test, ref = pictures(3, 32, 48)
    expected = native.score(test, ref, fps=30).jod
    for convert in (
        lambda x: x * np.uint16(257),
        lambda x: (x * np.uint16(257)).astype(">u2"),
        lambda x: x / 255,
        np.asfortranarray,
    ):
        assert native.score(convert(test), ref, fps=30).jod == pytest.approx(expected, abs=1e-5)
    turned = [side.transpose(3, 0, 1, 2)[None] for side in (test, ref)]
    assert native.score(*turned, fps=30, dim_order="BCFHW").jod == expected
    assert native.score(TEST[..., 0], REF[..., 0]).jod == native.score(TEST[..., [0] * 3], REF[..., [0] * 3]).jod
    assert "takes 0 to 1" in native.score(TEST.astype(float), REF.astype(float)).warnings[0]


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (TEST.astype(int), {}, "int64"),
        (TEST.transpose(2, 0, 1), {}, "dim_order"),
        (TEST, {"dim_order": "HW"}, "dim_order"),
        (TEST[:3], {}, "48x3.*from 4"),
        (np.zeros((4, 16385)), {}, "16384"),
        (np.stack([TEST] * 2), {}, "`fps`"),
        (np.stack([TEST] * 2), {"fps": 1001}, "1000"),
        (None, {}, "object"),
    ],
)
def test_bad_arrays(native, array, options, cause):
    with pytest.raises(InputError, match=cause):
        native.score(array, array, **options)


def test_ten_bit_values_in_a_sixteen_bit_array_get_a_warning(native):
    assert "reaches only" in native.score(DEEP >> 6, DEEP >> 6).warnings[0]
    assert not native.score(DEEP, DEEP).warnings
