"""What a file can state about its colours: a curve from signal to light, and primaries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cvvdp_core.colour import ColourSpace
from cvvdp_core.errors import Warn

Function = Callable[[np.ndarray], np.ndarray]  # on [..., 3]

D65 = (0.3127, 0.3290)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_SAME_CURVE = 1 / 255  # of the signal: the sRGB profiles in use are tables that differ by less
_SAME_PRIMARIES = 0.003  # in the matrix to XYZ: above the rounding of profiles, and far below any real difference
_M1, _M2, _C1, _C2, _C3 = 1305 / 8192, 2523 / 32, 107 / 128, 2413 / 128, 299 / 16  # SMPTE ST 2084
_A = 0.17883277  # BT.2100
_B, _C = 1 - 4 * _A, 0.5 - _A * math.log(4 * _A)


@dataclass(frozen=True)
class Curve:
    """Light is 1 at white, except that PQ gives cd/m² and HLG gives scene light. Its functions must pickle."""

    name: str
    to_light: Function = field(compare=False)
    to_signal: Function | None = field(default=None, compare=False)

    def matches(self, other: "Curve") -> bool:
        ramp = np.linspace(0, 1, 256)[:, None].repeat(3, 1)
        first, second = (to_srgb(curve.to_light(ramp).clip(0, None)) for curve in (self, other))
        return bool(np.abs(first - second).max() <= _SAME_CURVE)


def _from_srgb(signal: np.ndarray) -> np.ndarray:
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def to_srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.04045 / 12.92, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)


def _from_pq(signal: np.ndarray) -> np.ndarray:
    root = signal.astype(float) ** (1 / _M2)
    return 10000 * ((root - _C1).clip(0, None) / (_C2 - _C3 * root)) ** (1 / _M1)


def _to_pq(light: np.ndarray) -> np.ndarray:
    power = (light.astype(float) / 10000) ** _M1
    return ((_C1 + _C2 * power) / (1 + _C3 * power)) ** _M2


def _from_hlg(signal: np.ndarray) -> np.ndarray:
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - _C) / _A) + _B) / 12)


def _to_hlg(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 1 / 12, np.sqrt(3 * light), _A * np.log(np.maximum(12 * light, 1) - _B) + _C)


SRGB = Curve("sRGB", _from_srgb, to_srgb)
PQ = Curve("PQ", _from_pq, _to_pq)
HLG = Curve("HLG", _from_hlg, _to_hlg)
LINEAR = Curve("linear", np.asarray, np.asarray)


def _power(exponent: float, values: np.ndarray) -> np.ndarray:
    return values**exponent


def gamma(exponent: float) -> Curve:
    if abs(exponent - 1) < 1e-3:
        return LINEAR
    return Curve(f"gamma {exponent:.3g}", partial(_power, exponent), partial(_power, 1 / exponent))


def white_xyz(x: float, y: float) -> np.ndarray:
    return np.array([x, y, 1 - x - y]) / y


def adaptation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Bradford's transform of XYZ, which takes one white to another."""
    return np.linalg.solve(_BRADFORD, ((_BRADFORD @ target) / (_BRADFORD @ source))[:, None] * _BRADFORD)


@dataclass(frozen=True)
class Primaries:
    name: str
    to_xyz: np.ndarray = field(compare=False)  # with white adapted to D65

    def matches(self, other: "Primaries") -> bool:
        return bool(np.abs(self.to_xyz - other.to_xyz).max() <= _SAME_PRIMARIES)


def _adapted(to_xyz: np.ndarray) -> np.ndarray:
    return adaptation(to_xyz.sum(1), white_xyz(*D65)) @ to_xyz


def _matrix(points: Sequence[float]) -> np.ndarray:
    columns = np.array([[x, y, 1 - x - y] for x, y in zip(points[0:6:2], points[1:6:2], strict=True)]).T
    return columns * np.linalg.solve(columns, white_xyz(*points[6:]))


def _standard(name: str, *points: float) -> Primaries:
    return Primaries(name, _adapted(_matrix(points)))


BT709 = _standard("BT.709", 0.64, 0.33, 0.3, 0.6, 0.15, 0.06, *D65)
XYZ = Primaries("XYZ", np.eye(3))
_SMPTE_C = _standard("BT.601 (525)", 0.63, 0.34, 0.31, 0.595, 0.155, 0.07, *D65)
PRIMARIES = {  # by their numbers in ITU-T H.273
    1: BT709,
    4: _standard("BT.470M", 0.67, 0.33, 0.21, 0.71, 0.14, 0.08, 0.31, 0.316),
    5: _standard("BT.601 (625)", 0.64, 0.33, 0.29, 0.6, 0.15, 0.06, *D65),
    6: _SMPTE_C,
    7: _SMPTE_C,
    8: _standard("generic film", 0.681, 0.319, 0.243, 0.692, 0.145, 0.049, 0.31, 0.316),
    9: _standard("BT.2020", 0.708, 0.292, 0.17, 0.797, 0.131, 0.046, *D65),
    10: XYZ,
    11: _standard("DCI-P3", 0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.314, 0.351),
    12: _standard("P3", 0.68, 0.32, 0.265, 0.69, 0.15, 0.06, *D65),
    22: _standard("EBU 3213", 0.63, 0.34, 0.295, 0.605, 0.155, 0.077, *D65),
}
_ADOBE = _standard("Adobe RGB", 0.64, 0.33, 0.21, 0.71, 0.15, 0.06, *D65)
_NAMED = (*PRIMARIES.values(), _ADOBE)

# The names that flags and files use: ours, FFmpeg's, and those of the Color Interop Forum.
NAMED_CURVES = {
    name: curve
    for names, curve in (
        ("sdr srgb bt709 bt1886 iec61966-2-1", SRGB),
        ("pq smpte2084", PQ),
        ("hlg arib-std-b67", HLG),
        ("linear lin", LINEAR),
        *((f"gamma{tenths} g{tenths}", gamma(tenths / 10)) for tenths in (18, 22, 24, 26, 28)),
    )
    for name in names.split()
}
NAMED_PRIMARIES = {
    name: primaries
    for names, primaries in (
        ("bt709 srgb rec709", BT709),
        ("bt2020 rec2020", PRIMARIES[9]),
        ("p3 display-p3 smpte432 p3d65", PRIMARIES[12]),
        ("dci-p3 smpte431", PRIMARIES[11]),
        ("bt601 bt601-525 smpte170m", _SMPTE_C),
        ("bt601-625 bt470bg", PRIMARIES[5]),
        ("adobe-rgb adobergb", _ADOBE),
        ("xyz ciexyzd65", XYZ),
        ("ap0", _standard("ACES AP0", 0.7347, 0.2653, 0, 1, 0.0001, -0.077, 0.32168, 0.33767)),
        ("ap1", _standard("ACES AP1", 0.713, 0.293, 0.165, 0.83, 0.128, 0.044, 0.32168, 0.33767)),
    )
    for name in names.split()
}


def from_matrix(to_xyz: np.ndarray) -> Primaries:
    """The standard primaries that a matrix stands for, else its own. Raises ValueError if it has none."""
    if np.allclose(to_xyz, XYZ.to_xyz, atol=1e-4):
        return XYZ  # these are measurements, and have no white to adapt
    with np.errstate(all="ignore"):
        adapted = _adapted(to_xyz)
        points = (adapted[:2] / adapted.sum(0)).T.ravel()
    if not (np.isfinite(adapted).all() and np.abs(adapted).max() < 100 and abs(np.linalg.det(adapted)) > 1e-4):
        raise ValueError("the primaries span no colour space")
    own = Primaries(f"({', '.join(f'{value:.3f}' for value in points)})", adapted)
    return next((known for known in _NAMED if known.matches(own)), own)


def stated_primaries(points: Sequence[float], name: str, warn: Warn) -> Primaries | None:
    """From x and y of red, green, blue and white."""
    try:
        with np.errstate(all="ignore"):
            return from_matrix(_matrix(points))
    except ValueError:
        warn(f"{name} states primaries that are not valid; they are ignored")
        return None


@dataclass(frozen=True)
class Colour:
    """None stands for what the file does not state."""

    transfer: str | None = None  # the kind of display that it needs: "SDR", "PQ", "HLG" or "linear"
    curve: Curve | None = None
    primaries: Primaries | None = None
    profile: bytes | None = None  # an ICC profile made of look-up tables, in place of a curve and primaries
    literal: Curve | None = None  # the gamma that the file gives, where that is a usual way to say `curve`

    @classmethod
    def of(cls, curve: Curve | None, primaries: Primaries | None = None, floating: bool = False) -> "Colour":
        """Floating-point samples are taken for cd/m² unless they state a curve. Integer codes never are."""
        if floating and curve in (None, LINEAR):
            return cls("linear", curve, primaries)
        if curve is None:
            return cls(primaries=primaries)
        return cls(curve.name if curve in (PQ, HLG) else "SDR", curve, primaries)

    @classmethod
    def of_display(cls, space: ColourSpace) -> "Colour":
        named = {curve.name: curve for curve in (SRGB, PQ, HLG, LINEAR)}
        curve = named[space.eotf] if isinstance(space.eotf, str) else gamma(space.eotf)
        try:
            primaries = from_matrix(np.array(space.rgb_to_xyz, float))
        except ValueError:
            primaries = None  # a monochrome display
        return cls.of(curve, primaries, space.eotf == "linear")

    def with_defaults(self) -> "Colour":
        if self.profile:
            return self
        curve = self.curve or (LINEAR if self.transfer == "linear" else SRGB)
        usual = PRIMARIES[9] if curve in (PQ, HLG) else BT709
        return Colour(self.transfer or "SDR", curve, self.primaries or usual)

    def matches(self, other: "Colour") -> bool:
        """Whether the same codes give the same light."""
        first, second = self.with_defaults(), other.with_defaults()
        if first == second or not (first.curve and first.primaries and second.curve and second.primaries):
            return first == second
        same = first.curve.matches(second.curve) and first.primaries.matches(second.primaries)
        return same and first.transfer == second.transfer

    def __str__(self) -> str:
        if self.profile:
            return "an ICC profile of look-up tables"
        curve = self.curve.name if self.curve else self.transfer
        parts = [f"the {curve} curve"] if curve else []
        parts += [f"{self.primaries.name} primaries"] if self.primaries else []
        return " and ".join(parts) or "no colour space"
