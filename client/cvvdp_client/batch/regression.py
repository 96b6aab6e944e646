"""Judges a ladder against its baseline's under --max-bd-rate.

A rung that gets worse must never turn a red gate green. The BD-rate cannot promise that: the rung may leave the hull or
shift the range that is compared. So the decision does not use it. Here the curve, the range and the choice of rungs
come from the baseline and the rungs' names alone, and every measure can only grow when a rate rises or a JOD falls.
A new rule must keep to that. docs/encoders.md shows the allowances on real ladders.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cvvdp_client.batch.bdrate import log_rates
from cvvdp_client.batch.reasons import Cause, Reason
from cvvdp_client.batch.rungs import Rung, curve

_END_FACTOR = 1.5  # of the bitrate, by which an end of the ladder may move inwards at most
_UNSEEN = 0.02  # JOD that the top may always lose, since near 10 a great many bits buy next to nothing
_RUIN = 2  # JOD that one rung may lose
_SAMPLES = 1000


def _needed(baseline: Sequence[Rung], jods: np.ndarray) -> np.ndarray:
    """The log rates that the baseline needs. The cube root straightens the curve, which flattens towards 10 JOD."""
    return log_rates([(rate, math.cbrt(jod - 10)) for rate, jod in curve(baseline)], np.cbrt(jods - 10))


def _extra_bits(rungs: Sequence[Rung], baseline: Sequence[Rung]) -> float:
    """The mean percentage of extra bits over the baseline's whole range of quality.

    Rates and JODs are sorted separately. That leaves a rising ladder as it is, and a worse rung can then only move
    points towards more bits or less quality. So it is with the straight lines between the points, and beyond the ends.
    """
    rates, jods = np.sort([(rung.bitrate, rung.quality) for rung in rungs], axis=0).T
    (_, low), *_, (_, high) = curve(baseline)
    needed = _needed(baseline, jods)
    samples = _needed(baseline, low + (high - low) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    excess = np.interp(samples, needed, np.log(rates) - needed).mean()
    return round(float(100 * np.expm1(excess)), 9)  # so that rounding errors do not fail an unchanged ladder


def _gated_bd_rate(rungs: Sequence[Rung], baseline: Sequence[Rung]) -> float:
    """Of the rungs that were on the baseline's hull, and of new rungs too if they lower it."""
    on_hull = {rung.name: rung.on_hull for rung in baseline}
    choices = ([rung for rung in rungs if on_hull.get(rung.name, with_new)] for with_new in (False, True))
    return min((_extra_bits(choice, baseline) for choice in choices if choice), default=math.nan)


def _ruined(rungs: Sequence[Rung], baseline: Sequence[Rung], allowed: float) -> Iterator[Reason]:
    """A rung is due its earlier JOD, and what the baseline gains from any bits beyond the `allowed` log ratio."""
    rates, jods = np.array(curve(baseline)).T
    earlier = {rung.name: rung for rung in baseline}
    for rung in rungs:
        if old := earlier.get(rung.name):
            then, now = np.interp(np.log([old.bitrate, rung.bitrate]) - [0, allowed], np.log(rates), jods)
            if rung.quality < (due := old.quality + max(float(now - then), 0)) - _RUIN:
                yield Reason(Cause.RUNG_RUINED, (rung.name, rung.quality, due))


def _slack(end: float, neighbour: float, other_end: float) -> float:
    """The log ratio by which an end may move inwards: short of its neighbour's rate, unless that is very close."""
    step, whole = abs(math.log(neighbour / end)), abs(math.log(other_end / end))
    return min(math.log(_END_FACTOR), max(0.8 * step, 0.1 * whole))


def _uncovered(rungs: Sequence[Rung], baseline: Sequence[Rung], allowed: float) -> Iterator[Reason]:
    """The low end is held by its rate. If it were held by its JOD, a worse rung could come to cover it."""
    rates, jods = zip(*curve(baseline), strict=True)
    least, most, top = rates[0], rates[-1], jods[-1]
    best, cheapest = max(rung.quality for rung in rungs), min(rung.bitrate for rung in rungs)
    if best < top - _UNSEEN and _needed(baseline, np.array([best]))[0] < math.log(most) - _slack(
        most, rates[-2], least
    ):
        yield Reason(Cause.TOP_LOST, (best, top))
    if math.log(cheapest / least) > _slack(least, rates[1], most) + allowed:
        yield Reason(Cause.BOTTOM_LOST, (cheapest, least))


def regressions(rungs: Sequence[Rung], baseline: Sequence[Rung], limit: float) -> tuple[float | None, list[Reason]]:
    """The gated BD-rate, and every reason to fail the ladder. The baseline's hull must have two rungs or more."""
    allowed = math.log1p(max(limit, 0) / 100)
    with np.errstate(all="ignore"):
        reasons = [*_ruined(rungs, baseline, allowed), *_uncovered(rungs, baseline, allowed)]
        rate = _gated_bd_rate(rungs, baseline)
    if not math.isfinite(rate):
        return None, [*reasons, Reason(Cause.NO_GATED_RATE)]
    return rate, reasons + [Reason(Cause.BD_RATE, (rate, limit))] * (rate > limit)
