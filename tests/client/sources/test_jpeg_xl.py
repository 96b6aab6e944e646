"""Our reading of a JPEG XL's header, on files from libjxl's own `cjxl`."""

import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from cvvdp_client import InputError
from cvvdp_client.pixels.signals import signal
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills import jpegxl
from packing import fixed, icc, parametric, png, table, write
from reference.cases import pictures
from support import read

RGB = pictures(1, 35, 45)[1][0]
P3_COLUMNS = [[0.5151, 0.2412, -0.0011], [0.292, 0.6922, 0.0419], [0.1571, 0.0666, 0.7841]]
TAGS = {f"{name}XYZ": b"XYZ " + bytes(4) + fixed(*xyz) for name, xyz in zip("rgb", P3_COLUMNS, strict=True)}
TAGS["wtpt"] = b"XYZ " + bytes(4) + fixed(0.9642, 1, 0.8249)
PROFILE = icc(TAGS | dict.fromkeys(("rTRC", "gTRC", "bTRC"), table(np.linspace(0, 1, 256) ** 1.5 * 65535)))


@pytest.fixture
def packed(cjxl):
    def pack(source, *words, distance=0):
        subprocess.run([cjxl, "--quiet", "-d", str(distance), "-e", "3", *words, source, f"{source}.jxl"], check=True)
        return f"{source}.jxl"

    return pack


def shown(path):
    side, frames = read(path, pytest.fail)
    return side.colour, signal(frames[0], side.coding)


def portable(path, samples):
    return write(path, f"P6 {samples.shape[1]} {samples.shape[0]} 255\n".encode() + samples.tobytes())


@pytest.mark.parametrize("size", [(8, 8), (24, 32), (72, 128), (40, 48), (35, 45), (9, 600), (264, 330)])
def test_each_way_to_give_a_size(tmp_path, packed, size):
    picture = pictures(1, *size)[1][0]
    np.testing.assert_allclose(shown(packed(portable(tmp_path / "a.ppm", picture)))[1], picture / 255, atol=1e-6)


@pytest.mark.parametrize("bits", [1, 4, 12, 14])
def test_each_depth(tmp_path, bits):
    picture = (pictures(1, 16, 20, 16)[1][0, ..., 0] >> 16 - bits).astype("u2" if bits > 8 else "u1")
    data = imagecodecs.jpegxl_encode(picture, lossless=True, bitspersample=bits, usecontainer=True)
    samples = shown(write(tmp_path / "a.jxl", data))[1]
    np.testing.assert_allclose(samples[..., 1], picture / (2**bits - 1), atol=1e-6)


@pytest.mark.parametrize("distance", [0, 0.1])
@pytest.mark.parametrize(
    ("space", "curve", "primaries"),
    [
        ("RGB_D65_202_Rel_PeQ", "PQ", "BT.2020"),
        ("RGB_D65_202_Rel_HLG", "HLG", "BT.2020"),
        ("RGB_D65_DCI_Rel_SRG", "sRGB", "P3"),
        ("RGB_DCI_DCI_Rel_DCI", "gamma 2.6", "DCI-P3"),
    ],
)
def test_stated_colours(tmp_path, packed, space, curve, primaries, distance):
    picture = RGB // 2 + 40
    colour, samples = shown(
        packed(portable(tmp_path / "a.ppm", picture), "-x", f"color_space={space}", distance=distance)
    )
    assert (colour.curve.name, colour.primaries.name) == (curve, primaries)
    assert np.abs(samples - picture / 255).mean() < 0.01 * bool(distance) + 1e-6


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("bits", [8, 16])
def test_a_profile(native, tmp_path, packed, bits, alpha):
    """The lossy file must lose no colour that lies outside BT.709. `djxl` is the independent decoder."""
    picture = pictures(1, 35, 45, bits)[1][0]
    samples = np.dstack([picture, *[picture[..., :1] | 2 ** (bits - 1)] * alpha])
    source = write(tmp_path / "a.png", png(samples, bits, iCCP=PROFILE))
    assert native.score(packed(source), source).jod == 10
    lossy, wide = packed(source, distance=1), tmp_path / "wide.npy"
    subprocess.run(["djxl", lossy, wide, "--quiet", "--color_space=RGB_D65_202_Rel_SRG"], check=True)
    still = jpegxl.read(Path(lossy).read_bytes(), "a.jxl", Reading(pytest.fail))
    ours = np.dstack([*still.planes, *[still.alpha] * alpha]) / 65535
    assert still.colour.primaries.name == "BT.2020"
    np.testing.assert_allclose(ours, np.load(wide)[0].clip(0, 1), atol=2e-3)


def test_lossy_floats_above_one_are_not_clipped_in_silence(tmp_path, packed):
    source = write(tmp_path / "a.pfm", b"PF\n45 35\n-1.0\n" + (RGB / 25).astype("<f4").tobytes())
    unbounded = icc(TAGS | {"rTRC": parametric(0, 1), "gTRC": parametric(0, 1), "bTRC": parametric(0, 1.2)})
    with pytest.raises(InputError, match="ICC profile and values above 1"):
        shown(packed(source, "-x", f"icc_pathname={write(tmp_path / 'a.icc', unbounded)}", distance=1))


def test_primaries_and_a_gamma_of_its_own(tmp_path, packed):
    points = (0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
    chunks = {"gAMA": (55556).to_bytes(4), "cHRM": b"".join(round(value * 1e5).to_bytes(4) for value in points)}
    colour, _ = shown(packed(write(tmp_path / "a.png", png(RGB, 8, **chunks))))
    assert (colour.curve.name, colour.primaries.name) == ("gamma 1.8", "Adobe RGB")


def test_orientation_and_animation(native, tmp_path, packed):
    (exif := Image.Exif())[0x0112] = 6
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif, quality=100, subsampling=0)
    assert np.abs(shown(packed(tmp_path / "a.jpg"))[1] - np.rot90(RGB, -1) / 255).max() < 0.02
    animation = write(tmp_path / "b.jxl", imagecodecs.jpegxl_encode(np.stack([RGB, RGB // 2]), lossless=True))
    with pytest.raises(InputError, match="is an animated JPEG XL"):
        shown(animation)
