"""Bjøntegaard's deltas between two rate-quality curves, with monotone cubic (PCHIP) interpolation.

These few lines spare the client a dependency on SciPy; the tests hold them to it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

Curve = Sequence[Sequence[float]]  # (bitrate, quality), by rate, with both rising


class Deltas(NamedTuple):
    rate: float  # the percentage of extra bits for the same quality
    quality: float | None  # the extra quality for the same bits; None if the curves share no rates
    span: tuple[float, float]  # the range of quality over which `rate` is the mean


def rises(points: Curve) -> bool:
    """Whether quality rises with every step of the rate."""
    return all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(points))


def hull(points: Sequence[Sequence[float]]) -> list[int]:
    """Which of these (bitrate, quality) make up the rising part of their upper convex hull, by rate.

    >>> hull([(100, 7.0), (200, 8.0), (300, 8.1), (400, 9.0), (500, 8.9)])
    [0, 1, 3]
    """

    def slope(first: int, second: int) -> float:
        return (points[second][1] - points[first][1]) / (points[second][0] - points[first][0])

    kept: list[int] = []
    for index in sorted(range(len(points)), key=lambda index: (points[index][0], -points[index][1])):
        if kept and points[index][1] <= points[kept[-1]][1]:
            continue
        while len(kept) > 1 and slope(kept[-2], kept[-1]) < slope(kept[-2], index):
            kept.pop()
        kept.append(index)
    return kept


def _slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fritsch and Butland's derivatives, for data that rise strictly."""
    h, secant = np.diff(x), np.diff(y) / np.diff(x)
    if len(h) == 1:
        return secant.repeat(2)
    left, right = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    ends = [max(((2 * h[a] + h[b]) * secant[a] - h[a] * secant[b]) / (h[a] + h[b]), 0) for a, b in ((0, 1), (-1, -2))]
    return np.array([ends[0], *((left + right) / (left / secant[:-1] + right / secant[1:])), ends[1]])


def log_rates(curve: Curve, qualities: np.ndarray) -> np.ndarray:
    """The logarithm of the bitrate that `curve` needs for each quality. It rises strictly, also beyond the ends.

    >>> np.exp(log_rates([(100, 7.0), (400, 9.0)], np.array([6.0, 8.0, 9.0]))).round(9).tolist()
    [50.0, 200.0, 400.0]
    """
    rates, x = np.array(curve, float).T
    y, h = np.log(rates), np.diff(x)
    slope, inside = _slopes(x, y), np.clip(qualities, x[0], x[-1])
    k = np.searchsorted(x[1:-1], inside)
    t, rise, start, end = (inside - x[k]) / h[k], y[k + 1] - y[k], slope[k] * h[k], slope[k + 1] * h[k]
    cubic = y[k] + start * t + (3 * rise - 2 * start - end) * t**2 + (start + end - 2 * rise) * t**3
    onward = np.maximum(np.where(qualities < x[0], slope[0], slope[-1]), rise / h[k] / 2)  # an end's slope may be 0
    return np.asarray(cubic + onward * (qualities - inside))


def _mean(x: np.ndarray, y: np.ndarray, low: float, high: float) -> float:
    """Of the interpolant from `low` to `high`."""
    h, slope = np.diff(x), _slopes(x, y)
    rise, start, end = np.diff(y), slope[:-1] * h, slope[1:] * h

    def integral(limit: float) -> float:
        t = np.clip((limit - x[:-1]) / h, 0, 1)
        terms = (
            y[:-1] * t
            + start * t**2 / 2
            + (3 * rise - 2 * start - end) * t**3 / 3
            + (start + end - 2 * rise) * t**4 / 4
        )
        return float(h @ terms)

    return (integral(high) - integral(low)) / (high - low)


def _gap(curves: Sequence[Sequence[np.ndarray]]) -> tuple[float | None, tuple[float, float]]:
    """By how much the second (x, y) lies above the first on average, and the range of x that they share."""
    low, high = float(max(x[0] for x, _ in curves)), float(min(x[-1] for x, _ in curves))
    first, second = (_mean(x, y, low, high) if low < high else None for x, y in curves)
    return None if first is None or second is None else second - first, (low, high)


def deltas(anchor: Curve, other: Curve) -> Deltas:
    """Of `other` against `anchor`.

    Raises:
        ValueError: the curves allow no such numbers; it says why.

    >>> ladder = [(100, 7.0), (200, 8.0), (400, 8.8), (800, 9.3)]
    >>> round(deltas(ladder, [(1.1 * rate, jod) for rate, jod in ladder]).rate, 9)
    10.0
    """
    if min(len(anchor), len(other)) < 2:
        raise ValueError("quality does not rise with the bitrate on both sides")
    curves = [(np.log(rate), quality) for rate, quality in (np.array(curve, float).T for curve in (anchor, other))]
    with np.errstate(all="ignore"):
        (log_ratio, span), (quality, _) = _gap([curve[::-1] for curve in curves]), _gap(curves)
        if log_ratio is None:
            raise ValueError("the two ladders have no range of quality in common")
        percent = float(100 * np.expm1(log_ratio))
    if not np.isfinite([percent, quality or 0]).all():  # NaN would be above no limit
        raise ValueError("the rungs are too close together or too far apart to interpolate")
    return Deltas(percent, quality, span)
