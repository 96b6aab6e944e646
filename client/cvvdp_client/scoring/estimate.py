"""--sample: chooses short windows of a title, and estimates its score from them.

The metric pools a title as the mean of a power of each frame's error. So the windows are a stratified sample of that
power, and the interval for its mean becomes one for the JOD.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.resolving.timing import unequal_lengths
from cvvdp_client.result import Estimate, Result
from cvvdp_client.scoring.pool import Part, merged, pool
from cvvdp_client.sources.source import Source, at_once
from cvvdp_core import pooling
from cvvdp_core.calibration import Calibration
from cvvdp_core.errors import Warn

WINDOW = 2  # frames; longer ones gain almost nothing
_NORMAL = NormalDist().inv_cdf(0.975)


class Window(NamedTuple):
    start: int
    stop: int
    weight: float  # its stretch's share of the title


def windows(start: int, stop: int, count: int, seed: int = 0) -> list[Window]:
    """One at a random place in each of `count` equal stretches, or all that there is room for."""
    places, chance = -(-(stop - start) // WINDOW), random.Random(seed)
    count, chosen = min(count, places), []
    for low, high in pairwise(index * places // count for index in range(count + 1)):
        first = start + WINDOW * (low + int(chance.random() * (high - low)))
        last = min(first + WINDOW, stop)
        chosen.append(Window(first, last, (high - low) * (last - first) / (stop - start)))
    total = sum(window.weight for window in chosen)
    return [window._replace(weight=window.weight / total) for window in chosen]


def _gamma_quantile(mean: float, variance: float, normal: float) -> float:
    """By Wilson and Hilferty's cube, from the normal quantile."""
    spread = variance / (9 * mean**2) if mean else 0
    return mean * max(1 - spread + normal * math.sqrt(spread), 0) ** 3


def _interval(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Of 95%, for the mean of values that are not negative, one from each stretch in order.

    Most of a title's error lies in few shots, so a normal interval is too short above. This is Fay and Feuer's gamma
    interval (1997), whose upper end allows for one more window as bad as the worst. A stretch has only one value, so
    the variance comes from the differences between neighbours.
    """
    mean, worst = float(values @ weights), float((values * weights).max())
    variance = float(np.square(np.diff(values)).mean() / 2 * np.square(weights).sum())
    normal = _NORMAL + (_NORMAL**3 + _NORMAL) / (8 / 3 * (len(values) - 1))  # Student's, as the variance is estimated
    return _gamma_quantile(mean, variance, -normal), _gamma_quantile(mean + worst, variance + worst**2, normal)


def jods(powers: np.ndarray, chosen: Sequence[Window], calibration: Calibration) -> list[float]:
    """The estimate and the ends of its interval, from each window's mean power of the error."""
    weights = np.array([window.weight for window in chosen])
    means = np.array([powers @ weights, *_interval(powers, weights)[::-1]])
    return list((10 - pooling.jod_loss(pooling.spow(means, 1 / calibration.beta_t), calibration)).tolist())


def _length(job: Job, sources: Sequence[Source]) -> int:
    """Of the title. The windows would not show that one side is cut short."""
    for source, side in zip(sources, job.sides, strict=True):
        if not source.can_be_read_again:
            raise InputError(f"--sample has to seek, which is not possible in {side.name}")
    timing, counts = job.timing, at_once(sources, lambda source, _: source.count())
    lengths = [
        len(range(count)[slice(*side.selection)][max(shift, 0) :][: timing.limit])
        for side, count, shift in zip(job.sides, counts, (timing.shift, -timing.shift), strict=True)
    ]
    if abs(lengths[0] - lengths[1]) > abs(timing.shift) and not timing.shortest:
        raise unequal_lengths(f"{job.test.name} gives {lengths[0]} frames and {job.ref.name} gives {lengths[1]}")
    return min(lengths)


class Sample(NamedTuple):
    windows: list[Window]
    ranges: list[tuple[int, int]]  # that are scored. Windows that would share frames of context are in one.
    start: int
    stop: int

    @classmethod
    def of(cls, job: Job, sources: Sequence[Source], count: int, warn: Warn) -> "Sample":
        if not job.rate or (length := _length(job, sources)) == 1:
            raise InputError("--sample takes windows of a video, but this is an image")
        if job.start >= length:
            raise InputError(f"--start is at frame {job.start}, but there are only {length} frames to score")
        if (stop := min(job.stop or length, length)) < (job.stop or 0):
            warn(f"--duration reaches beyond the end, so the estimate is for {stop - job.start} frames")
        chosen, ranges = windows(job.start, stop, count), list[tuple[int, int]]()
        for start, end, _ in chosen:
            is_near = bool(ranges) and start <= ranges[-1][1] + job.plan.history + 1
            ranges.append((ranges.pop()[0] if is_near else start, end))
        return cls(chosen, ranges, job.start, stop)

    def pool(self, parts: Sequence[Part], warn: Warn) -> Result:
        """From the Parts of the ranges, in their order."""
        whole, lengths = merged(parts), [stop - start for start, stop, _ in self.windows]
        numbers = np.concatenate([np.arange(start, stop) for start, stop, _ in self.windows])
        places = np.searchsorted(np.concatenate([np.arange(part.first, part.stop) for part in parts]), numbers)
        series = {name: planes[:, places] for name, planes in whole.series.items()}
        result = pool([replace(whole, first=self.start, features=whole.features[:, places], series=series)])
        owners, c = np.repeat(np.arange(len(lengths)), lengths), whole.calibration
        powers = np.bincount(owners, pooling.spow(result._breakdown.errors(), c.beta_t)) / lengths
        length = self.stop - self.start
        jod, low, high = [result.jod] * 3 if len(numbers) == length else jods(powers, self.windows, c)
        warning = (
            f"this is an estimate from {len(numbers)} of {length} frames, and can miss a brief fault; "
            f"the score is {low:.4f} to {high:.4f} JOD, with 95% confidence"
        )
        warn(warning)
        return replace(
            result,
            jod=jod,
            estimate=Estimate(low, high, len(self.windows)),
            warnings=(*result.warnings, warning),
            _breakdown=result._breakdown._replace(sampled=np.stack([numbers, owners])),
            _part=None,
        )
