"""What files state about colour, and what a pair of them means. The expected light comes from colour-science."""

import io
import json
import struct
import sys

import av
import colour
import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, ImageCms

import packing
from cvvdp_client import InputError
from packing import CHROMATICITIES, fixed, icc, parametric, png, table, write
from reference.cases import pictures
from support import encode, yuv

TEST, REF = (side[0] for side in pictures(1, 32, 48))
VIDEO = pictures(3, 64, 64, 10)
LIGHT = colour.cctf_decoding(REF / 255, "sRGB")  # in BT.709
SRGB = parametric(3, 2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
RAMP = np.linspace(0, 1, 1024)
SAME = 10 - 2e-3  # 16-bit codes and a profile's numbers are rounded; taking P3 for BT.709 costs twenty times more
PQ_TAGS = {"color_primaries": 9, "color_trc": 16, "colorspace": 9}


def to_xyz(gamut):
    points = np.reshape(CHROMATICITIES[gamut], (4, 2))
    return colour.normalised_primary_matrix(points[:3], points[3])


def in_gamut(gamut, light=LIGHT):
    return (light @ np.linalg.solve(to_xyz(gamut), to_xyz("BT.709")).T).clip(0, None)


def codes(signal):
    return (signal.clip(0, 1) * 65535).round().astype(np.uint16)


def srgb(light):
    return colour.cctf_encoding(light, "sRGB")


def colorants(gamut):
    d50 = colour.adaptation.matrix_chromatic_adaptation_VonKries(to_xyz(gamut).sum(1), [0.9642, 1, 0.8249], "Bradford")
    return d50 @ to_xyz(gamut)


def profile(gamut="P3", curve=SRGB):
    white = {"wtpt": b"XYZ " + bytes(4) + fixed(0.9642, 1, 0.8249)}
    columns = {f"{c}XYZ": b"XYZ " + bytes(4) + fixed(*xyz) for c, xyz in zip("rgb", colorants(gamut).T, strict=True)}
    return icc(columns | dict.fromkeys(("rTRC", "gTRC", "bTRC"), curve) | white)


def chrm(gamut):
    points = CHROMATICITIES[gamut]
    return struct.pack(">8I", *(round(value * 1e5) for value in points[6:] + points[:6]))


def gama(exponent):
    return round(1e5 / exponent).to_bytes(4)


def exr(path, light, gamut=None):
    header = {"type": OpenEXR.scanlineimage} | ({"chromaticities": CHROMATICITIES[gamut]} if gamut else {})
    with OpenEXR.File(header, {"RGB": light.astype(np.float32, order="C")}) as file:
        file.write(str(path))
    return path


@pytest.fixture
def plain(tmp_path):
    return write(tmp_path / "plain.png", png(REF))


@pytest.mark.parametrize(
    ("gamut", "encoded", "chunks"),
    [
        ("P3", srgb, {"iCCP": profile()}),
        ("P3", srgb, {"iCCP": profile(curve=table(colour.cctf_decoding(RAMP, "sRGB") * 65535))}),
        ("BT.2020", lambda x: x ** (1 / 1.5), {"iCCP": profile("BT.2020", table([384]))}),
        ("BT.709", lambda x: x**0.5, {"iCCP": profile("BT.709", parametric(0, 2))}),
        ("BT.709", lambda x: (x**0.5 + 0.25) / 1.25, {"iCCP": profile("BT.709", parametric(1, 2, 1.25, -0.25))}),
        ("BT.709", lambda x: x ** (1 / 3), {"iCCP": profile("BT.709", table(RAMP**3 * 65535))}),
        ("BT.709", lambda x: x ** (1 / 1.8), {"gAMA": gama(1.8)}),
        ("BT.709", lambda x: x, {"gAMA": gama(1)}),
        ("P3", lambda x: x ** (1 / 2.2), {"gAMA": gama(2.2), "cHRM": chrm("P3")}),
        ("BT.2020", srgb, {"cHRM": chrm("BT.2020")}),
        ("BT.2020", lambda x: x ** (1 / 2.8), {"cICP": bytes([9, 5, 0, 1]), "iCCP": profile(), "gAMA": gama(1)}),
        ("P3", lambda x: (16 + 219 * srgb(x)) * 256 / 65535, {"cICP": bytes([12, 13, 0, 0])}),
    ],
)
def test_the_same_light_scores_ten(native, tmp_path, plain, gamut, encoded, chunks):
    samples = codes(encoded(in_gamut(gamut)))
    path = write(tmp_path / "a.png", png(samples, 16, **chunks))
    result = native.score(path, plain)
    assert result.jod > SAME and native.score(plain, path).jod > SAME
    assert len(result.warnings) == 1 and "converted" in result.warnings[0]
    assert "conversion" in result.inputs["test"] and "conversion" not in result.inputs["ref"]
    assert result.inputs["test"]["bit_depth"] == 16
    assert native.score(write(tmp_path / "stripped.png", png(samples, 16)), path).jod < 9.96


@pytest.mark.parametrize("kind", ["jpeg", "webp", "avif", "tiff"])
def test_every_format_passes_its_profile_on(native, tmp_path, kind):
    Image.fromarray(REF).save(tmp_path / "a", kind, icc_profile=profile())
    Image.fromarray(REF).save(tmp_path / "b", kind)
    result = native.score(tmp_path / "a", tmp_path / "b")
    assert result.inputs["test"]["primaries"] == "P3" and result.jod < 9.96


def test_jpeg_xl_and_tiff_state_their_colours_in_their_own_ways(native, tmp_path, plain):
    wide = srgb(in_gamut("P3"))
    Image.fromarray((codes(wide) >> 8).astype(np.uint8)).save(
        file := io.BytesIO(), "jpeg", icc_profile=profile(), quality=100, subsampling=0
    )
    recompressed = write(tmp_path / "a.jxl", imagecodecs.jpegxl_encode_jpeg(file.getvalue()))
    result = native.score(recompressed, write(tmp_path / "a.jpg", file.getvalue()))
    assert result.inputs["test"]["primaries"] == "P3" and "conversion" not in result.inputs["test"]
    ratios = [part for value in CHROMATICITIES["P3"] for part in (round(value * 1e4), 10**4)]
    tags = [(319, "2I", 6, ratios[:12]), (318, "2I", 2, ratios[12:])]
    tifffile.imwrite(tmp_path / "a.tif", codes(wide), photometric="rgb", extratags=tags)
    assert native.score(tmp_path / "a.tif", plain).jod > SAME


def test_a_profile_of_look_up_tables(native, tmp_path, plain, monkeypatch):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T @ colorants("P3").T
    tables = [np.tile(RAMP**2 * 65535, 3), corners.clip(0).ravel() * 32768, [0, 65535] * 3]
    lut = b"mft2" + bytes(4) + bytes([3, 3, 2, 0]) + fixed(*np.eye(3).ravel()) + struct.pack(">HH", len(RAMP), 2)
    tagged = icc({"A2B0": lut + np.concatenate(tables).round().astype(">u2").tobytes()})
    path = write(tmp_path / "a.png", png(codes(in_gamut("P3") ** 0.5), 16, iCCP=tagged))
    assert native.score(path, plain).jod > 9.99  # the tables hold 16 bits of linear light, and no negative Z
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert "not applied" in native.score(path, path).warnings[0]
    with pytest.raises(InputError, match="images extra"):
        native.score(path, plain)


@pytest.mark.parametrize(
    "chunks",
    [
        {"iCCP": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()},
        {"iCCP": profile("BT.709", table(colour.cctf_decoding(RAMP[::33], "sRGB") * 65535))},
        {"sRGB": b"\0", "gAMA": gama(1)},
        {"gAMA": gama(2.2), "cHRM": chrm("BT.709")},
        {"gAMA": gama(1.961)},
        {"cICP": bytes([1, 1, 0, 1])},
    ],
)
def test_every_way_to_say_srgb_changes_nothing(native, tmp_path, plain, chunks):
    result = native.score(write(tmp_path / "a.png", png(TEST, **chunks)), plain)
    assert (result.jod, result.warnings) == (native.score(TEST, REF).jod, ())


def test_a_gamma_that_an_encoder_took_at_its_word_still_matches(native, tmp_path):
    source = write(tmp_path / "a.png", png(REF, gAMA=gama(2.2)))
    assert native.score(write(tmp_path / "b.png", png(REF, cICP=bytes([1, 4, 0, 1]))), source).jod == 10


def test_sides_that_state_the_same_keep_their_code_values(native, tmp_path):
    test = write(tmp_path / "a.png", png(TEST, iCCP=profile()))
    ref = write(tmp_path / "b.png", png(REF, cICP=bytes([12, 13, 0, 1])))
    result = native.score(test, ref)
    assert result.jod == native.score(TEST, REF).jod and "conversion" not in result.inputs["ref"]
    assert len(result.warnings) == 1 and "P3 primaries" in result.warnings[0]


@pytest.mark.parametrize(
    "spoilt", [profile()[:150], *(profile(curve=parametric(0, g)) for g in (-2, 3e4))], ids=["cut", "falling", "steep"]
)
def test_a_profile_that_cannot_be_read_is_ignored_with_a_warning(native, tmp_path, plain, spoilt):
    result = native.score(write(tmp_path / "a.png", png(REF, iCCP=spoilt)), plain)
    assert result.jod == 10 and "ICC profile that cannot be read" in result.warnings[0]


def test_conversion_reaches_displays_with_other_curves_and_gamuts(native, tmp_path):
    test = write(tmp_path / "a.png", png(TEST, gAMA=gama(1.8)))
    ref = write(tmp_path / "b.png", png(REF, cICP=bytes([12, 13, 0, 1])))
    display = {"resolution": [1920, 1080], "viewing_distance_meters": 1, "diagonal_size_inches": 24}
    display |= {"max_luminance": 200, "colorspace": "Adobe RGB (1998)"}
    config = write(tmp_path / "display_models.json", json.dumps({"wide": display}).encode())
    options = {"display": "wide", "config_paths": config}
    lights = (TEST / 255) ** 1.8 @ to_xyz("BT.709").T, LIGHT @ to_xyz("P3").T
    adobe = colour.RGB_COLOURSPACES["Adobe RGB (1998)"].matrix_XYZ_to_RGB
    expected = native.score(*((light @ adobe.T).clip(0, 1) ** (1 / 2.2) for light in lights), **options).jod
    assert native.score(test, ref, **options).jod == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:colour")
def test_hdr_in_other_gamuts_and_curves(native, tmp_path):
    light = LIGHT * 500 + 0.1
    narrow, wide = exr(tmp_path / "a.exr", light), exr(tmp_path / "b.exr", in_gamut("BT.2020", light), "BT.2020")
    pq = [
        write(
            tmp_path / f"{code}.png",
            png(codes(colour.models.eotf_inverse_ST2084(rgb)), 16, cICP=bytes([code, 16, 0, 1])),
        )
        for code, rgb in ((9, in_gamut("BT.2020", light)), (12, in_gamut("P3", light)))
    ]
    hlg = [
        write(
            tmp_path / f"h{code}.png",
            png(codes(colour.models.oetf_ARIBSTDB67(rgb * 12)), 16, cICP=bytes([code, 18, 0, 1])),
        )
        for code, rgb in ((9, in_gamut("BT.2020")), (1, LIGHT))
    ]
    for pair, display in (
        ((wide, narrow), "linear"),
        (pq, "pq"),
        ((narrow, pq[0]), "pq"),
        ((pq[1], wide), "linear"),
        (hlg, "hlg"),
    ):
        result = native.score(*pair)
        assert result.jod > SAME and result.display == f"standard_hdr_{display}"


def test_linear_light_against_sdr_needs_a_display(native, tmp_path):
    linear, tagged = exr(tmp_path / "a.exr", LIGHT), write(tmp_path / "a.png", png(REF, sRGB=b"\0"))
    with pytest.raises(InputError, match=r"transfer functions differ.*`display`"):
        native.score(linear, tagged)
    assert native.score(linear, tagged, display="standard_4k").jod > SAME
    with pytest.raises(InputError, match="cannot show both"):
        native.score(linear, tagged, display="standard_hdr_linear")


def test_integer_codes_are_never_luminance(native, tmp_path):
    deep = [side[0] for side in VIDEO]
    expected = native.score(*(side / 1023 for side in deep)).jod
    dpx = [write(tmp_path / f"{index}.dpx", packing.dpx(side)) for index, side in enumerate(deep)]
    video = [
        encode(tmp_path / f"{index}.mkv", [[side[..., c] for c in (1, 2, 0)]], "gbrp10le", color_trc=8)
        for index, side in enumerate(deep)
    ]
    for pair, warnings in ((dpx, 0), (video, 1)):
        result = native.score(*pair)
        assert (result.display, len(result.warnings)) == ("standard_4k", warnings)
        assert result.jod == pytest.approx(expected, abs=1e-5)
        with pytest.raises(InputError, match=r"integer codes.*`exposure`"):
            native.score(*pair, display="standard_hdr_linear")


def y4m(path, video, header="F30:1 C420p10"):
    frames = (b"FRAME\n" + b"".join(plane.tobytes() for plane in frame) for frame in yuv(video))
    return write(path, f"YUV4MPEG2 W64 H64 {header}\n".encode() + b"".join(frames))


def test_the_container_speaks_where_the_stream_is_silent(native, tmp_path):
    def remux(index):
        bare = encode(tmp_path / "bare.mp4", yuv(VIDEO[index]), "yuv420p10le", "libx265", options=quiet)
        with av.open(bare) as source, av.open(tmp_path / f"{index}.mkv", "w") as target:
            stream = target.add_stream_from_template(source.streams.video[0])
            for name, value in PQ_TAGS.items():
                setattr(stream.codec_context, name, value)
            for packet in source.demux():
                if packet.size:
                    packet.stream = stream
                    target.mux(packet)
        return tmp_path / f"{index}.mkv"

    quiet = {"x265-params": "lossless=1:log-level=none", "preset": "ultrafast"}
    sources = [y4m(tmp_path / f"{index}.y4m", side) for index, side in enumerate(VIDEO)]
    expected = native.score(*sources, display="standard_hdr_pq", matrix="bt2020").jod
    assert native.score(remux(0), remux(1)).jod == expected


@pytest.mark.parametrize("source", ["a.y4m", "a_64x64p30_10bit.yuv"])
@pytest.mark.parametrize(("transfer", "display"), [(16, "standard_hdr_pq"), (18, "standard_hdr_hlg"), (1, None)])
def test_an_untagged_source_takes_the_tags_of_its_encode(native, tmp_path, source, transfer, display):
    test = encode(tmp_path / "a.mkv", yuv(VIDEO[0]), "yuv420p10le", **PQ_TAGS | {"color_trc": transfer})
    ref = y4m(tmp_path / source, VIDEO[1])
    if source.endswith("yuv"):
        write(ref, b"".join(plane.tobytes() for frame in yuv(VIDEO[1]) for plane in frame))
    expected = native.score(y4m(tmp_path / "t.y4m", VIDEO[0]), ref, display=display, matrix="bt2020").jod
    result = native.score(test, ref)
    assert result.jod == expected and sum(source in warning for warning in result.warnings) == 1
    assert result.inputs["ref"]["inherited"] == ("transfer and matrix" if display else "matrix")
    assert native.score(test, ref, matrix="auto,bt709").inputs["ref"]["matrix"] == "bt709"


def test_hdr_without_primaries_takes_the_others_even_if_they_are_unusual(native, tmp_path):
    pair = [
        encode(tmp_path / f"{code}.mkv", yuv(VIDEO[0]), "yuv420p10le", **PQ_TAGS | {"color_primaries": code})
        for code in (1, 2)
    ]
    assert native.score(*pair).jod == 10


def test_a_guess_that_could_hide_a_mistake_is_not_made(native, tmp_path):
    video = pictures(3, 64, 64)[0]
    bare, full = y4m(tmp_path / "a.y4m", video, "F30:1"), encode(tmp_path / "a.mkv", yuv(video), color_range=2)
    result = native.score(full, bare)
    assert result.jod < 9.9 and len(result.warnings) == 1 and "--range" in result.warnings[0]
    for ref, options in ((bare, {"range": "full"}), (y4m(tmp_path / "b.y4m", video, "F30:1 XCOLORRANGE=FULL"), {})):
        result = native.score(full, ref, **options)
        assert (result.jod, result.warnings) == (10, ())
    rgb = encode(tmp_path / "rgb.mkv", [[frame[..., [2, 1, 0, 0]]] for frame in video], "bgr0")
    result = native.score(bare, rgb)
    assert result.inputs["test"]["matrix"] == "bt709" and "--matrix" in result.warnings[0]
    assert native.score(bare, rgb, matrix="bt601").warnings == ()
