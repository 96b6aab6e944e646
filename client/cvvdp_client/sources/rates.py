"""Judges a clip's frame rate from many timestamps and their resolution."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise

import numpy as np

SAME_RATE = 2e-4  # 23.98 is 24000/1001, and 24 is not
CLOSE_RATE = 0.01  # by this share two estimates of an unsteady rate may differ
JITTER = 0.25  # of a frame: by this much a timestamp may be early or late
_MILLISECOND = Fraction(1, 1000)
PULLDOWN = Fraction(4, 5)  # frames of film to frames of the video that repeats their fields


def canonical(rate: Fraction | float) -> Fraction:
    """The whole or NTSC rate that `rate` is a spelling of, else itself.

    >>> canonical(23.976), canonical(30.0001), canonical(12.5)
    (Fraction(24000, 1001), Fraction(30, 1), Fraction(25, 2))
    """
    for candidate in (Fraction(round(rate)), Fraction(round(rate * 1.001) * 1000, 1001)):
        if abs(float(candidate) - float(rate)) <= SAME_RATE * rate:
            return candidate
    return Fraction(rate).limit_denominator(10**6)


def usual_rates(rate: Fraction) -> list[Fraction]:
    """The nearest whole rate, and its NTSC twin."""
    whole = round(rate)
    return [Fraction(whole), Fraction(whole * 1000, 1001)] if whole else []


def is_usual(rate: Fraction) -> bool:
    return canonical(rate) in usual_rates(rate * Fraction(2001, 2000))


def same_rate(first: Fraction, second: Fraction) -> bool:
    return abs(first - second) <= SAME_RATE * second


def _stray(times: np.ndarray, rate: Fraction) -> float:
    """How far the timestamps spread around a clock of this rate, in seconds. Gaps of whole frames do not count."""
    steps = np.rint(np.diff(times) * float(rate))
    if np.sort(steps)[(len(steps) - 1) // 2] != 1:
        return np.inf
    return float(np.ptp(times - np.concatenate([[0], steps.cumsum()]) / float(rate)))


def resolution(times: Sequence[Fraction], unit: Fraction) -> Fraction:
    """Timestamps that have been through Matroska or FLV stay whole milliseconds in any finer unit."""
    coarse = unit < _MILLISECOND and all((time - times[0]) % _MILLISECOND == 0 for time in times)
    return _MILLISECOND if coarse else unit


def judge(stated: Sequence[Fraction], times: Sequence[Fraction], tick: Fraction) -> Fraction | None:
    """The first stated rate that the timestamps bear out; failing that, the rate that they show.

    >>> ms = [Fraction(round(index * 1001 / 120), 1000) for index in range(100)]
    >>> judge([Fraction(120), Fraction(120000, 1001)], ms, Fraction(1, 1000))
    Fraction(120000, 1001)
    """
    if len(times) < 2:
        return stated[0] if stated else None
    seconds = np.array([float(time - times[0]) for time in times])
    intervals = np.diff(seconds)
    usual = float(np.sort(intervals)[(len(intervals) - 1) // 2])
    rounding = float(tick) if tick < 0.75 * usual else 0  # a clock that ticks once a frame does not round
    steady = intervals[np.abs(intervals - usual) <= JITTER * usual + rounding]
    measured = Fraction(1 / steady.mean()).limit_denominator(10**6)
    standard = usual_rates(measured)
    film = usual_rates(Fraction(len(intervals)) / (times[-1] - times[0]))  # with pulldown, no interval has the rate
    # Header rates are often averages, so an exact fit counts only for the first of them and for the usual rates.
    exact = [*stated[:1], *(rate for rate in stated if is_usual(rate)), *standard]
    candidates = [*stated, *sorted(film + standard, key=lambda rate: _stray(seconds, rate))]
    fitting = [rate for rate in exact if _stray(seconds, rate) <= rounding + 1e-9]
    fitting += [
        rate for rate in candidates if _stray(seconds, rate) <= rounding + JITTER / rate + SAME_RATE * seconds[-1]
    ]
    fitting += [rate for rate in candidates if abs(rate - measured) < CLOSE_RATE * measured]
    return fitting[0] if fitting else measured


def beyond_doubt(times: Sequence[Fraction], tick: Fraction) -> Fraction | None:
    """The rate of a few timestamps, if they are evenly spaced at a usual rate that rounding cannot have feigned.

    >>> [beyond_doubt([0, step, 2 * step], _MILLISECOND) for step in (40 * _MILLISECOND, 33 * _MILLISECOND)]
    [Fraction(25, 1), None]
    """
    steps = {after - before for before, after in pairwise(times)}
    if len(steps) != 1 or min(steps) <= 0:
        return None
    rate = 1 / steps.pop()
    is_rounded = tick * rate > Fraction(1, 20) and tick * rate != 1  # 8 ms may be 120 frames a second
    return rate if is_usual(rate) and not is_rounded else None


def is_pulldown(durations: Sequence[int]) -> bool:
    """Whether about every other frame is shown for three fields instead of two."""
    shortest = min(durations, default=0)
    long = sum(abs(duration - 1.5 * shortest) <= 0.05 * shortest for duration in durations)
    return shortest > 0 and long > 0 and abs(2 * long - len(durations)) <= max(2, len(durations) / 10)
