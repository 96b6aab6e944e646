"""TIFF and BigTIFF in strips or tiles, by tifffile. Most compressions need the `images` extra."""

import io
import logging
import struct
from itertools import islice
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation
from cvvdp_client.sources import decoder, guards, icc, planes
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still, from_cmyk

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # its remarks on odd tags are not ours to print

_CHANNELS = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1, PHOTOMETRIC.RGB: 3}
_CHANNELS |= {PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.CIELAB: 3, PHOTOMETRIC.SEPARATED: 4}
_BUILT_IN = (COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PACKBITS, COMPRESSION.LZMA)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_CLASSIC = (*_BUILT_IN, *_FAX, COMPRESSION.LZW)
_UNSIGNED, _FLOAT = 1, 3  # sample formats
_UNSPECIFIED, _PREMULTIPLIED, _ALPHA = 0, 1, 2  # extra samples
_LAYOUT_TAGS = (256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 292, 293, 317, 320)
_D50 = np.array([0.9642, 1, 0.8249])


def _is_baseline(data: bytes, page: Any) -> bool:
    """Whether the layout is one of the plain ones that FFmpeg's decoder reads rightly."""
    bits, extra = page.bitspersample, page.samplesperpixel - _CHANNELS[page.photometric]
    if page.is_tiled or page.parent.is_bigtiff or page.compression not in _CLASSIC or extra > 1:
        return False
    if page.extrasamples == (_UNSPECIFIED,) or (page.colormap is not None and page.colormap.max() < 256):
        return False
    if page.compression == COMPRESSION.LZW and data[page.dataoffsets[0]] == 0:
        return False  # the LZW of before 1992, with its bits in the other order
    if page.photometric == PHOTOMETRIC.RGB:
        return bits in ((32,) if page.sampleformat == _FLOAT else (8, 16)) and (page.planarconfig == 1 or bits < 32)
    if page.sampleformat == _FLOAT or (
        extra and (page.planarconfig != 1 or page.photometric != PHOTOMETRIC.MINISBLACK)
    ):
        return False
    depths = {PHOTOMETRIC.MINISBLACK: (1, 4, 8, 16), PHOTOMETRIC.MINISWHITE: (1, 8), PHOTOMETRIC.PALETTE: (4, 8)}
    return bits in depths.get(page.photometric, ())


def _check(page: Any, size: int, name: str) -> None:
    if page.photometric not in _CHANNELS or page.imagedepth > 1:
        kind = "a volume" if page.imagedepth > 1 else getattr(page.photometric, "name", page.photometric)
        raise guards.unsupported(name, f"is a TIFF of the kind {kind}", "convert it to RGB")
    if page.sampleformat not in (_UNSIGNED, _FLOAT) or not isinstance(page.bitspersample, int) or page.dtype is None:
        raise guards.unsupported(name, "has signed, complex or mixed samples", "convert it to unsigned or float")
    if page.is_dng or page.is_reduced:
        raise guards.unsupported(name, "is a camera's raw file or starts with a thumbnail", "export its main image")
    guards.check_room(page.imagelength, page.imagewidth, name, max(page.samplesperpixel, 3) * page.dtype.itemsize)
    if page.is_tiled:
        guards.check_room(page.tilelength, page.tilewidth, f"a tile of {name}")
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    whole = all(start and count and start + count <= size for start, count in pieces)
    if page.compression != COMPRESSION.OJPEG and not (whole and len(pieces) >= np.prod(page.chunked)):
        raise ValueError("it lacks strips or tiles")
    if page.samplesperpixel < _CHANNELS[page.photometric]:
        raise ValueError("it has too few samples for a pixel")


def _by_ffmpeg(data: bytes, page: Any, name: str) -> tuple[np.ndarray, int | None]:
    """The decoder conceals damage unless it is strict, and then it takes a tag that it does not know for damage."""
    entries = [data[tag.offset : tag.offset + 12] for tag in page.tags if tag.code in _LAYOUT_TAGS]
    order = page.parent.byteorder
    directory = struct.pack(f"{order}H", len(entries)) + b"".join(entries) + bytes(4)
    plain = b"".join([data[:4], struct.pack(f"{order}I", len(data)), data[8:], directory])
    with guards.decoding(name, f"is damaged, or is a kind of TIFF that needs {guards.EXTRA}"):
        frame = planes.readable(decoder.decode_picture("tiff", plain, decoder.STRICT), name)
    colour, alpha = planes.split(frame)
    grey = not (frame.format.is_rgb or frame.format.has_palette)
    samples = np.stack(colour[: 1 if grey else 3] + ([] if alpha is None else [alpha]), 2)
    return samples, None if samples.dtype.kind == "f" else 8 * samples.itemsize


def _check_strips(data: bytes, page: Any, pixel_bytes: float) -> None:
    """libtiff goes on after a damaged strip, and reads no checksum once it has enough pixels."""
    decompress = tifffile.TIFF.DECOMPRESSORS[page.compression]
    pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
    size = sum(len(decompress(data[start : start + count])) for start, count in pieces)
    if size < page.imagewidth * page.imagelength * pixel_bytes:
        raise ValueError("it lacks rows")


def _by_libtiff(data: bytes, page: Any, name: str) -> np.ndarray:
    """What tifffile reads wrongly or not at all: Y′CbCr, the first kind of JPEG in TIFF, and fax."""
    if page.bitspersample > 8:
        raise guards.unsupported(name, "is a TIFF of deep Y′CbCr", "convert it to RGB")
    rgba = guards.imagecodecs(name, "is a TIFF of Y′CbCr or a fax").tiff_decode(data, asrgb=True)
    if page.compression in (*_BUILT_IN, COMPRESSION.LZW):
        _check_strips(data, page, 1 + 2 / np.prod(page.subsampling or (2, 2)))
    # libtiff has made the flips of the orientation, but cannot transpose, so they are undone.
    flips = Orientation.from_exif((page.tags.valueof("Orientation", 1) - 1) % 4 + 1)
    return np.stack([flips.plane(rgba[..., index]) for index in range(min(page.samplesperpixel, 3))], 2)


def _from_lab(samples: np.ndarray, bits: int) -> np.ndarray:
    """The sRGB codes of that depth, unrounded."""
    lightness = (samples[..., 0] / (2**bits - 1) * 100 + 16) / 116
    a, b = (samples[..., index].astype(f"i{bits // 8}") / 2 ** (bits - 8) for index in (1, 2))
    roots = np.stack([lightness + a / 500, lightness, lightness - b / 200], 2)
    xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 3 * (6 / 29) ** 2) * _D50
    to_rgb = np.linalg.solve(colours.BT709.to_xyz, colours.adaptation(_D50, colours.white_xyz(*colours.D65)))
    return (2**bits - 1) * colours.to_srgb((xyz @ to_rgb.T).clip(0, 1))


def _stored(data: bytes, page: Any, name: str) -> np.ndarray:
    """[plane, height, width, sample]"""
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        kind = getattr(page.compression, "name", page.compression)
        raise guards.unsupported(name, f"has the TIFF compression {kind}")
    try:
        stored: np.ndarray = page.asarray(squeeze=False, maxworkers=1)
    except RuntimeError as error:
        if "INSUFFICIENT_SPACE" not in str(error):
            raise
        # Some writers fill the last strip up with spare rows, which only libtiff allows for.
        _check_strips(data, page, page.samplesperpixel * page.bitspersample / 8)
        stored = guards.imagecodecs(name, "has a padded strip").tiff_decode(data).reshape(page.shaped)
    return stored[:, 0]


def _by_tifffile(data: bytes, page: Any, name: str, reading: Reading) -> tuple[np.ndarray, int | None]:
    """Grey or RGB, then perhaps alpha."""
    stored = _stored(data, page, name)
    samples = np.moveaxis(stored, 0, 2).reshape(*stored.shape[1:3], -1)
    bits, count = None if page.sampleformat == _FLOAT else page.bitspersample, _CHANNELS[page.photometric]
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    # Writers often leave out the tag that says what the sample after the colours is.
    extra = page.extrasamples[0] if page.extrasamples else _ALPHA
    has_alpha = extra in (_PREMULTIPLIED, _ALPHA)
    colour, alpha = samples[..., :count], samples[..., count : count + has_alpha]
    if samples.shape[2] > count + has_alpha:
        reading.warn(f"{name} has channels beyond its colours and transparency; they are not scored")
    if page.photometric == PHOTOMETRIC.PALETTE and bits:
        # Like libtiff, take the high byte of each entry, unless the writer stored only 8 bits.
        palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        colour, alpha, bits = palette[colour[..., 0]], (alpha * (255 / (2**bits - 1))).astype(np.uint8), 8
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        colour = (2**bits - 1 if bits else 1) - colour
    elif page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB):
        if bits not in (8, 16):
            raise guards.unsupported(name, "is CMYK or Lab of an unusual depth", "convert it to RGB")
        colour = _from_lab(colour, bits) if count == 3 else from_cmyk(colour, bits, page.iccprofile, name, reading)
    samples = np.concatenate([colour, alpha], 2) if alpha.size else colour
    if bits and not 8 <= bits <= 16:
        depth = 8 if bits < 8 else 16
        scaled = samples * ((2**depth - 1) / (2**bits - 1))
        return (scaled.astype(np.uint8) if 8 % bits == 0 else scaled), depth
    return samples, bits


def _samples(data: bytes, page: Any, name: str, reading: Reading) -> tuple[np.ndarray, int | None]:
    built_in = page.compression in _BUILT_IN and page.predictor <= 2 and page.bitspersample in (1, 8, 16, 32, 64)
    if not built_in and _is_baseline(data, page) and not guards.has_imagecodecs():
        return _by_ffmpeg(data, page, name)
    jpeg = page.compression == COMPRESSION.JPEG and page.planarconfig == 1  # libjpeg then gives RGB
    if page.compression in (COMPRESSION.OJPEG, *_FAX) or (page.photometric == PHOTOMETRIC.YCBCR and not jpeg):
        return _by_libtiff(data, page, name), 8
    if not built_in:
        guards.imagecodecs(name, "is a TIFF with a compression or depth that is not built in")
    return _by_tifffile(data, page, name, reading)


def _colour(page: Any, floating: bool, name: str, reading: Reading) -> Colour:
    if page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB):
        return Colour()  # the samples have been converted to sRGB
    if stated := icc.colour(page.iccprofile, name, reading.warn, floating):
        return stated
    ratios = (*page.tags.valueof("PrimaryChromaticities", ()), *page.tags.valueof("WhitePoint", ()))
    points = [top / (bottom or 1) for top, bottom in zip(ratios[::2], ratios[1::2], strict=True)]
    return Colour.of(None, colours.stated_primaries(points, name, reading.warn) if len(points) == 8 else None, floating)


def _has_more_pages(file: tifffile.TiffFile) -> bool:
    """Thumbnails and masks are not pages."""
    try:
        return any(not getattr(page, "subfiletype", 0) & 0b101 for page in islice(file.pages, 1, 4))
    except (IndexError, ValueError):
        return False  # the list of pages leads nowhere, which does not harm the first


def read(data: bytes, name: str, reading: Reading) -> Still:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        if not file.pages:
            raise ValueError("it has no image")
        page: Any = file.pages.first
        _check(page, len(data), name)
        if _has_more_pages(file):
            reading.warn(f"{name} has several pages; only the first is scored")
        samples, bits = _samples(data, page, name, reading)
        premultiplied = page.extrasamples[:1] == (_PREMULTIPLIED,)
        return Still.of(
            samples,
            bits,
            colour=_colour(page, bits is None, name, reading),
            orientation=Orientation.from_exif(page.tags.valueof("Orientation")),
            premultiplied=premultiplied,
            notes={} if _is_baseline(data, page) and not premultiplied else {"layout": "extended TIFF"},
        )
