"""JPEG XL, by the libjxl in the `images` extra."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation
from cvvdp_client.sources import boxes, guards, icc
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.jpegxl_header import GREY, Header, asking_for_floats, read_header
from cvvdp_client.sources.stills.still import Still, warn_of_gain_map
from cvvdp_client.sources.tags import CURVES

_DCI = 17
_MOST_OVERSHOOT = 1.2  # of white, by the ringing of lossy coding
_BRIGHTEST_SDR = 255  # cd/m², which is what the format assumes


def _profile(codecs: Any, data: bytes, name: str) -> bytes:
    """The releases of imagecodecs that Python 3.11 can have do not give it, so there the extra has OpenImageIO."""
    if hasattr(codecs, "jpegxl_info"):
        return bytes(codecs.jpegxl_info(data)["iccprofile"])
    try:
        import OpenImageIO
    except ImportError:
        raise InputError(f"{name} is a JPEG XL with an ICC profile, which needs all of {guards.EXTRA}") from None
    with tempfile.TemporaryDirectory(prefix="cvvdp-") as folder:
        (path := Path(folder, "copy.jxl")).write_bytes(data)
        if not (file := OpenImageIO.ImageInput.open(str(path))):
            raise ValueError(OpenImageIO.geterror())
        try:
            return bytes(file.spec().getattribute("ICCProfile"))
        finally:
            file.close()


def _stated_colour(header: Header, name: str, reading: Reading) -> Colour:
    gamma = 2.6 if header.transfer == _DCI else header.gamma
    curve = colours.gamma(gamma) if gamma else CURVES.get(header.transfer or 0)
    if curve is None or header.space > GREY:
        raise guards.unsupported(name, "has an unknown colour space")
    if header.space == GREY:
        return Colour.of(curve, None, header.is_float)
    primaries = colours.stated_primaries([*header.primaries, *header.white], name, reading.warn)
    return Colour.of(curve, primaries, header.is_float)


def _samples(codecs: Any, data: bytes, header: Header, name: str) -> np.ndarray:
    """As [height, width, channel]."""
    samples = codecs.jpegxl_decode(data, 0, keeporientation=True)
    if header.is_animated:
        try:
            codecs.jpegxl_decode(data, keeporientation=True, out=samples)
        except ValueError:  # they do not fit into one frame
            raise guards.unsupported(name, "is an animated JPEG XL", "convert it to video or frames") from None
    is_planar = header.space == GREY and not header.has_alpha and samples.ndim == 3  # other channels follow the grey
    return np.atleast_3d(samples[0] if is_planar else samples)


def _from_light(samples: np.ndarray, header: Header) -> tuple[np.ndarray, Colour]:
    """The decoder gives these as linear light in BT.709's primaries, unclipped. BT.2020 has room for it.

    No public function gives the profile of a lossy file's original, so it cannot go back into that space.
    """
    count, wide, is_hdr = samples.shape[2] - header.has_alpha, colours.PRIMARIES[9], header.peak > _BRIGHTEST_SDR
    light = samples[..., :count]
    if count == 3:
        light = light @ np.linalg.solve(wide.to_xyz, colours.BT709.to_xyz).T.astype(np.float32)
    curve = colours.PQ if is_hdr else colours.SRGB
    assert curve.to_signal
    samples[..., :count] = curve.to_signal(light.clip(0, None) * (header.peak if is_hdr else 1))
    return samples, Colour.of(curve, wide if count == 3 else None)


def _codes(signal: np.ndarray, dtype: type[np.unsignedinteger[Any]]) -> np.ndarray:
    return np.asarray((signal.clip(0, 1) * np.iinfo(dtype).max).round(), dtype)


def read(data: bytes, name: str, reading: Reading) -> Still:
    codecs, header = guards.imagecodecs(name, "is a JPEG XL"), read_header(data)
    guards.check_room(header.height, header.width, name, 12)
    if header.has_black:
        raise guards.unsupported(name, "is a JPEG XL in CMYK", "convert it to RGB")
    if data[0] == 0 and any(boxes.find(data, b"jhgm")):
        warn_of_gain_map(name, reading)
    bits: int | None
    if header.is_lossy and (header.has_profile or header.is_odd_grey):
        signal, colour = _from_light(_samples(codecs, asking_for_floats(header), header, name), header)
        if header.is_float and signal.max() > _MOST_OVERSHOOT:  # only its profile could say what that means
            raise guards.unsupported(name, "is a lossy JPEG XL with an ICC profile and values above 1", "convert it")
        samples, bits = _codes(signal, np.uint16), 16
    else:
        if header.is_float and header.bits not in (16, 32):
            raise guards.unsupported(name, f"has floating-point samples of {header.bits} bits", "convert it")
        samples, bits = _samples(codecs, data, header, name), None if header.is_float else min(max(header.bits, 8), 16)
        if bits and bits != header.bits:  # fewer bits come as they are stored, and more as floats
            samples = _codes(samples / (2**header.bits - 1), np.uint8) if bits == 8 else _codes(samples, np.uint16)
        if header.has_profile:
            stated = icc.colour(_profile(codecs, data, name), name, reading.warn, header.is_float)
            colour = stated or Colour.of(None, floating=header.is_float)
        else:
            colour = _stated_colour(header, name, reading)
    orientation = Orientation.from_exif(header.orientation)
    return Still.of(samples, bits, colour=colour, orientation=orientation, premultiplied=header.premultiplied)
