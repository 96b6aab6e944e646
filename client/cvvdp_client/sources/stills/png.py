"""PNG at every depth. FFmpeg undoes the filters; all that the chunks state is read here."""

import struct
import zlib
from dataclasses import replace
from fractions import Fraction

import numpy as np

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import decoder, guards, icc, planes
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still, exif_orientation, warn_of_gain_map
from cvvdp_client.sources.tags import Tags
from cvvdp_core.coding import Coding

_GREY, _RGB, _PALETTE = 0, 2, 3
_LAYOUTS = {0: (1, (1, 2, 4, 8, 16)), 2: (3, (8, 16)), 3: (1, (1, 2, 4, 8)), 4: (2, (8, 16)), 6: (4, (8, 16))}
_ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
_LARGEST_PROFILE = 2**24
_STAND_INS = (2.2, 1.961)  # the gammas that writers give for the curves of sRGB and BT.709


def _chunks(data: bytes) -> dict[bytes, bytes]:
    """The first chunk of each type, but all of the picture's data."""
    found: dict[bytes, bytes] = {}
    pixels, at, view = [], 8, memoryview(data)
    while b"IEND" not in found:
        size, kind = int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        end = at + 8 + size
        if end + 4 > len(data):
            raise ValueError("it ends before its last chunk")
        if zlib.crc32(view[at + 4 : end]) != int.from_bytes(data[end : end + 4]):
            raise ValueError(f"the checksum of chunk {kind.decode('latin-1')!r} is wrong")
        if kind == b"IDAT":
            pixels.append(view[at + 8 : end])
        else:
            found.setdefault(kind, data[at + 8 : end])
        at = end + 4
    return found | {b"IDAT": b"".join(pixels)}


def _chunk(kind: bytes, content: bytes) -> bytes:
    return b"".join([len(content).to_bytes(4), kind, content, zlib.crc32(content, zlib.crc32(kind)).to_bytes(4)])


def _rows(stream: bytes, width: int, height: int, pixel_bits: int, interlaced: bool) -> bytes:
    """The filtered rows. FFmpeg would leave missing ones black without a word."""
    passes = _ADAM7 if interlaced else ((0, 0, 1, 1),)
    sizes = [(len(range(x, width, dx)), len(range(y, height, dy))) for x, y, dx, dy in passes]
    needed = sum(rows * (1 + -(-columns * pixel_bits // 8)) for columns, rows in sizes if columns)
    rows = zlib.decompressobj().decompress(stream, needed + 1)  # one more, so that the checksum is reached
    if len(rows) < needed:
        raise ValueError("it lacks rows")
    return rows[:needed]


def _profile(chunk: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(chunk.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:
        return chunk  # it is then reported as unreadable


def _colour(chunks: dict[bytes, bytes], name: str, reading: Reading) -> Colour:
    """The chunks in their order of precedence."""
    if len(code := chunks.get(b"cICP", b"")) == 4 and (colour := Tags(*code[:2]).colour(name, reading)).transfer:
        return colour
    if b"iCCP" in chunks and (stated := icc.colour(_profile(chunks[b"iCCP"]), name, reading.warn)):
        return stated
    if b"sRGB" in chunks:
        return Colour.of(colours.SRGB, colours.BT709)
    primaries = curve = None
    if len(points := chunks.get(b"cHRM", b"")) == 32:
        values = [value / 1e5 for value in struct.unpack(">8I", points)]
        primaries = colours.stated_primaries(values[2:] + values[:2], name, reading.warn)
    if 1000 <= (inverse := int.from_bytes(chunks.get(b"gAMA", b""))) <= 10**7:
        exponent = 1e5 / inverse
        curve, stand_ins = colours.gamma(exponent), _STAND_INS if primaries in (None, colours.BT709) else _STAND_INS[1:]
        if any(abs(exponent - usual) < 0.025 for usual in stand_ins):
            return Colour("SDR", colours.SRGB, primaries, literal=curve)
    return Colour.of(curve, primaries)


def read(data: bytes, name: str, reading: Reading) -> Still | None:
    chunks = _chunks(data)
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        return None  # animated
    width, height, bits, layout, _, _, interlaced = struct.unpack(">IIBBBBB", chunks.get(b"IHDR", b""))
    channels, depths = _LAYOUTS.get(layout, (0, ()))
    if bits not in depths or (layout == _PALETTE and b"PLTE" not in chunks):
        raise ValueError("its header is not valid")
    guards.check_room(height, width, name, 6 if bits == 16 else 3)
    guards.check_ffmpeg_area(height, width, name)
    rows = _rows(chunks[b"IDAT"], width, height, channels * bits, bool(interlaced))
    kept = [kind for kind in (b"IHDR", b"PLTE", b"tRNS") if kind in chunks][: 3 if layout == _PALETTE else 1]
    plain = [
        *(_chunk(kind, chunks[kind]) for kind in kept),
        _chunk(b"IDAT", zlib.compress(rows, 0)),
        _chunk(b"IEND", b""),
    ]
    frame = decoder.decode_picture("png", b"".join([data[:8], *plain]), {"err_detect": "explode"})
    samples, alpha = planes.split(planes.readable(frame, name))
    depth = max(bits, 8)
    if layout in (_GREY, _RGB) and len(key := chunks.get(b"tRNS", b"")) == 2 * channels:
        codes = [code % 2**bits * ((2**depth - 1) // (2**bits - 1)) for code in struct.unpack(f">{channels}H", key)]
        opaque = np.any([plane != code for plane, code in zip(samples, codes, strict=False)], 0)
        alpha = opaque * np.uint16(2**depth - 1)
    coding = Coding(height, width, depth, full_range=chunks.get(b"cICP", b"")[3:] != b"\0")
    if b"gmAP" in chunks:
        warn_of_gain_map(name, reading)
    still = Still(samples, alpha, coding, frame.format.name, _colour(chunks, name, reading))
    if bits < 8 and layout == _GREY and alpha is not None:
        still.notes["layout"] = "packed grey with transparency"
    across, down = struct.unpack(">II", chunks.get(b"pHYs", b"")[:8].ljust(8, b"\0"))
    aspect = Fraction(down, across) if across and down else Fraction(1)
    return replace(still, orientation=exif_orientation(chunks.get(b"eXIf")), aspect=aspect)
