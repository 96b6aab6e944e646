"""Reads an ICC profile by its colorants and curves (ICC.1:2022)."""

import struct
import zlib
from functools import lru_cache, partial

import numpy as np

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour, Curve
from cvvdp_client.sources import tags
from cvvdp_core.errors import Warn

_PARAMETERS = (1, 3, 4, 5, 7)  # of each type of parametric curve


def _numbers(tag: bytes, start: int, count: int) -> list[float]:
    return [value / 65536 for value in struct.unpack_from(f">{count}i", tag, start)]


def _parametric(signal: np.ndarray, kind: int, given: list[float]) -> np.ndarray:
    g, a, b, c, d, e, f = given + [1, 1, 0, 0, 0, 0, 0][len(given) :]
    if not 0.05 <= g <= 20:
        raise ValueError("an exponent that no curve has")
    power = (a * signal + b).clip(0, 2) ** g
    return power + c if kind < 3 else np.where(signal >= d, power + e, c * signal + f)


def _channel_light(tag: bytes, signal: np.ndarray) -> np.ndarray:
    if tag[:4] == b"curv":
        table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
        if len(table) > 1:
            return np.interp(signal, np.linspace(0, 1, len(table)), table / 65535)
        return colours.gamma(int(table[0]) / 256 if len(table) else 1).to_light(signal)
    if tag[:4] != b"para":
        raise ValueError("an unknown type of curve")
    kind = int.from_bytes(tag[8:10])
    return _parametric(signal, kind, _numbers(tag, 12, _PARAMETERS[kind]))


def _light(entries: list[bytes], signal: np.ndarray) -> np.ndarray:
    return np.stack([_channel_light(tag, signal[..., index]) for index, tag in enumerate(entries)], -1).clip(0, 1)


def _curve(entries: list[bytes]) -> Curve:
    curve = Curve(f"ICC {zlib.crc32(b''.join(entries)):08x}", partial(_light, entries))
    ends = curve.to_light(np.linspace(0, 1, 256)[:, None].repeat(3, 1))
    if not (np.isfinite(ends).all() and (ends[-1] > ends[0]).all()):
        raise ValueError("a curve does not rise")
    usual = (colours.SRGB, colours.LINEAR, *map(colours.gamma, (1.8, 2.2, 2.4, 2.6)))
    return next((known for known in usual if known.matches(curve)), curve)


@lru_cache(4)  # numbered frames repeat theirs
def _read(profile: bytes, floating: bool) -> Colour:
    space, (count,) = profile[16:20], struct.unpack_from(">I", profile, 128)
    if profile[36:40] != b"acsp" or space not in (b"RGB ", b"GRAY") or 132 + 12 * count > len(profile):
        raise ValueError("not a profile of RGB or grey")
    view, entries = memoryview(profile), {}
    for name, start, size in struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count]):
        entries[name] = view[start : start + size]
    if b"cicp" in entries:
        code = tags.Tags(*entries[b"cicp"][8:10])
        if code.is_hdr:  # a profile's own curves can only tone-map these
            return Colour.of(tags.CURVES[code.transfer], colours.PRIMARIES.get(code.primaries))
    if space == b"GRAY" and profile[20:24] == b"XYZ ":
        return Colour.of(_curve([bytes(entries[b"kTRC"])] * 3), None, floating)
    if space == b"GRAY" or (b"A2B0" in entries and b"rXYZ" not in entries):
        return Colour("SDR", profile=profile)
    to_xyz = np.array([_numbers(bytes(entries[name]), 8, 3) for name in (b"rXYZ", b"gXYZ", b"bXYZ")]).T
    curve = _curve([bytes(entries[name]) for name in (b"rTRC", b"gTRC", b"bTRC")])
    return Colour.of(curve, colours.from_matrix(to_xyz), floating)


def colour(profile: bytes | None, name: str, warn: Warn, floating: bool = False) -> Colour | None:
    """What a profile states. One that cannot be read is passed over with a warning, as viewers pass it over."""
    if not profile:
        return None
    try:
        with np.errstate(all="ignore"):
            return _read(bytes(profile), floating)
    except (ValueError, LookupError, struct.error):
        warn(f"{name} has an ICC profile that cannot be read or is not for RGB; it is ignored")
        return None
