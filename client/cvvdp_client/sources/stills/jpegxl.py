"""JPEG XL, by the libjxl in the `images` extra.

The library is called directly, because the package's own function tells neither the size beforehand nor the colour
space of the pixels that it gives.
"""

import ctypes
from ctypes import POINTER, Structure, byref, c_double, c_float, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation
from cvvdp_client.sources import boxes, guards, icc
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still, warn_of_gain_map
from cvvdp_client.sources.tags import CURVES

_NEED_BUFFER, _BASIC_INFO, _COLOUR, _FULL_IMAGE = 5, 0x40, 0x100, 0x1000  # the decoder's events
_ORIGINAL, _DECODED = 0, 1  # whose colour space is asked for
_TYPES = {"float32": 0, "uint8": 2, "uint16": 3}
_FROM_CODESTREAM, _BLACK, _GREY, _DCI, _GAMMA = 1, 4, 1, 17, 65535


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _BasicInfo(Structure):
    _fields_ = (
        *_fields(c_uint32, "container width height bits exponent_bits"),
        *_fields(c_float, "intensity_target darkest"),
        *_fields(c_uint32, "relative linear_below original_profile preview animated orientation"),
        *_fields(c_uint32, "channels extra_channels alpha_bits alpha_exponent_bits premultiplied"),
        ("rest", c_uint32 * 64),
    )


class _Encoding(Structure):
    _fields_ = (
        *_fields(c_int, "space white_point"),
        ("white", c_double * 2),
        ("primaries", c_int),
        ("points", c_double * 6),
        ("transfer", c_int),
        ("gamma", c_double),
        ("intent", c_int),
    )


class _PixelFormat(Structure):
    _fields_ = (*_fields(c_uint32, "channels type byte_order"), ("align", c_size_t))


class _ColourManager(Structure):
    _fields_ = (("functions", c_void_p * 8),)


@cache
def _library() -> Any:
    """The extension's handle also finds the functions of the libraries that it links."""
    library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
    library.JxlDecoderCreate.restype = c_void_p
    library.JxlGetDefaultCms.restype = POINTER(_ColourManager)
    return library


class _Decoder:
    def __init__(self, library: Any) -> None:
        self.library, self._handle = library, c_void_p(library.JxlDecoderCreate(None))

    def ask(self, function: str, *arguments: Any) -> int:
        status: int = getattr(self.library, f"JxlDecoder{function}")(self._handle, *arguments)
        return status

    def call(self, function: str, *arguments: Any, expected: int = 0) -> None:
        if self.ask(function, *arguments) != expected:
            raise ValueError("libjxl cannot decode it")

    def profile(self, whose: int) -> bytes:
        size = c_size_t()
        self.call("GetICCProfileSize", whose, byref(size))
        self.call("GetColorAsICCProfile", whose, buffer := ctypes.create_string_buffer(size.value), size)
        return buffer.raw


def _colour(decoder: _Decoder, info: _BasicInfo, name: str, reading: Reading) -> Colour:
    """Have the pixels come in the colour space of the original, and say which that is."""
    encoding, floating = _Encoding(), bool(info.exponent_bits)
    if decoder.ask("GetColorAsEncodedProfile", _ORIGINAL, byref(encoding)):
        profile = decoder.profile(_ORIGINAL)
        if not info.original_profile:  # a lossy file would come as linear sRGB
            decoder.call("SetCms", decoder.library.JxlGetDefaultCms().contents)
            decoder.call("SetOutputColorProfile", None, profile, c_size_t(len(profile)))
        return icc.colour(profile, name, reading.warn, floating) or Colour.of(None, floating=floating)
    decoder.call("GetColorAsEncodedProfile", _DECODED, byref(encoding))
    curve = CURVES.get(encoding.transfer)
    if encoding.transfer in (_GAMMA, _DCI):
        curve = colours.gamma(2.6 if encoding.transfer == _DCI else 1 / encoding.gamma)
    if curve is None or encoding.space > _GREY:
        raise guards.unsupported(name, "has an unknown colour space")
    if encoding.space == _GREY:
        return Colour.of(curve, None, floating)
    return Colour.of(curve, colours.stated_primaries([*encoding.points, *encoding.white], name, reading.warn), floating)


def _decode(decoder: _Decoder, data: bytes, name: str, reading: Reading) -> Still:
    info, extra = _BasicInfo(), (c_uint32 * 64)()
    decoder.call("SubscribeEvents", _BASIC_INFO | _COLOUR | _FULL_IMAGE)
    decoder.call("SetKeepOrientation", 1)
    decoder.call("SetInput", data, c_size_t(len(data)))
    decoder.ask("CloseInput")
    decoder.call("ProcessInput", expected=_BASIC_INFO)
    decoder.call("GetBasicInfo", byref(info))
    guards.check_room(info.height, info.width, name, 12)
    for index in range(info.extra_channels):
        decoder.call("GetExtraChannelInfo", c_size_t(index), extra)
        if extra[0] == _BLACK:
            raise guards.unsupported(name, "is a JPEG XL in CMYK", "convert it to RGB")
    decoder.call("ProcessInput", expected=_COLOUR)
    colour = _colour(decoder, info, name, reading)
    decoder.call("ProcessInput", expected=_NEED_BUFFER)
    bits = None if info.exponent_bits else min(max(info.bits, 8), 16)
    dtype = "float32" if bits is None else "uint8" if bits == 8 else "uint16"
    samples = np.empty((info.height, info.width, info.channels + bool(info.alpha_bits)), dtype)
    layout = _PixelFormat(samples.shape[2], _TYPES[dtype])
    decoder.call("SetImageOutBuffer", byref(layout), c_void_p(samples.ctypes.data), c_size_t(samples.nbytes))
    if bits == info.bits:
        decoder.call("SetImageOutBitDepth", (c_uint32 * 3)(_FROM_CODESTREAM))
    decoder.call("ProcessInput", expected=_FULL_IMAGE)
    if info.animated and decoder.ask("ProcessInput"):
        raise guards.unsupported(name, "is an animated JPEG XL", "convert it to video or frames")
    orientation = Orientation.from_exif(info.orientation)
    return Still.of(samples, bits, colour=colour, orientation=orientation, premultiplied=bool(info.premultiplied))


def read(data: bytes, name: str, reading: Reading) -> Still:
    guards.imagecodecs(name, "is a JPEG XL")
    with guards.decoding(name, "is a JPEG XL, but this build of imagecodecs does not give access to libjxl"):
        decoder = _Decoder(_library())
    if data[0] == 0 and any(boxes.find(data, b"jhgm")):
        warn_of_gain_map(name, reading)
    try:
        return _decode(decoder, data, name, reading)
    finally:
        decoder.ask("Destroy")
