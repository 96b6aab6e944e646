"""Each metric's agreement with the ratings, and how sure that is.

The pairs of one reference rise and fall together, so the bootstrap draws whole references. Every metric gets the same
draws, and so a difference between two of them has an interval of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.ratings import statistics
from cvvdp_client.ratings.reading import SCALES, Rated
from cvvdp_client.scoring.metrics import JOD
from cvvdp_core.errors import Warn

MEASURES = ("srocc", "kendall_tau", "plcc", "rmse")
LEAST_PAIRS = 5  # one more than the logistic has parameters
LEAST_REFERENCES, ENOUGH_REFERENCES = 5, 20  # for intervals at all, and for ones that hold nearly as often as they say


class Figure(NamedTuple):
    """A value and its 95% interval, if there is one."""

    value: float
    low: float | None = None
    high: float | None = None

    @property
    def excludes_zero(self) -> bool:
        return self.low is not None and self.high is not None and (self.low > 0 or self.high < 0)


class MetricAgreement(NamedTuple):
    name: str
    figures: dict[str, Figure]  # by measure
    scores: np.ndarray  # of each pair; an infinite one is the greatest finite one here
    curve: statistics.Logistic


class Difference(NamedTuple):
    """The first metric's figures less the second's. The first has the higher SROCC."""

    first: str
    second: str
    figures: dict[str, Figure]


@dataclass(frozen=True)
class Agreement:
    scale: str
    higher_is_better: bool
    rated: Sequence[Rated]
    references: int
    resamples: int  # 0 if there are no intervals
    metrics: list[MetricAgreement]  # from the highest SROCC down
    differences: list[Difference]


def _scores(rated: Sequence[Rated], warn: Warn) -> dict[str, np.ndarray]:
    """Of the metrics that every pair has, and that tell some of them apart. Results hold an infinite value as null."""
    tables = [{JOD: each.pair["jod"], **each.pair.get("metrics", {})} for each in rated]
    scores = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        values = np.array([np.inf if table[name] is None else table[name] for table in tables if name in table], float)
        if len(values) < len(tables):
            warn(f"{name} is left out, since only {len(values)} of the {len(tables)} rated pairs have it")
        elif len(set(values) - {np.inf}) < 2:
            warn(f"{name} is left out, since it gives all the rated pairs the same score, or an infinite one")
        else:
            scores[name] = values
            if infinite := int(np.isinf(values).sum()):
                warn(f"{name} is infinite for {infinite} pairs, which the fit takes at its highest finite value")
    if not scores:
        raise InputError("no metric tells the rated pairs apart")
    return scores


def _finite(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(scores, scores[np.isfinite(scores)].max()))


def _measured(scores: np.ndarray, finite: np.ndarray, ratings: np.ndarray, sign: int) -> list[float]:
    """In the order of MEASURES. A metric that runs against the ratings has negative correlations."""
    curve = statistics.fit_logistic(finite, ratings)
    fitted, direction = curve(finite), sign * np.sign(curve.rise * curve.slope)
    ranks = (measure(scores, sign * ratings) for measure in (statistics.srocc, statistics.kendall_tau))
    return [*ranks, direction * statistics.plcc(fitted, ratings), statistics.rmse(fitted, ratings)]


def _figures(values: np.ndarray, draws: np.ndarray) -> dict[str, Figure]:
    """From [measure] and [draw, measure]. A draw in which nothing varies has no correlation, and is passed over."""
    return {
        measure: Figure(float(value), *(np.percentile(known, [2.5, 97.5]).tolist() if len(known) else ()))
        for measure, value, own in zip(MEASURES, values, draws.T, strict=True)
        for known in [own[~np.isnan(own)]]
    }


def _higher_is_better(scale: str, stated: bool | None, trend: float, warn: Warn) -> bool:
    """`trend` is how the ratings follow the metrics, all of which rise with quality. DMOS is published both ways up."""
    if stated is None and scale not in SCALES:
        raise InputError(f"say with --better whether a higher or a lower {scale} is better")
    if stated is None and scale == "dmos":
        if trend > 0:
            warn("this DMOS rises with the metrics, as in ITU-T P.910, so higher is taken as better (--better)")
        return trend > 0
    higher = stated is not False
    if trend and (trend > 0) != higher:
        warn(f"the metrics run against the ratings, as {'higher' if higher else 'lower'} is taken as better (--better)")
    return higher


def agreement(
    scale: str,
    rated: Sequence[Rated],
    higher_is_better: bool | None,
    resamples: int,
    seed: int,
    warn: Warn,
    progress: Callable[[int, int], None] = lambda *_: None,
) -> Agreement:
    rated = sorted(rated, key=lambda each: each.pair["name"])  # so that the table's order changes no draw
    ratings = np.array([each.rating for each in rated])
    if len(rated) < LEAST_PAIRS:
        raise InputError(f"only {len(rated)} pairs are rated, and the logistic fit needs at least {LEAST_PAIRS}")
    if not np.ptp(ratings):
        raise InputError(f"every pair has the same rating, {ratings[0]:g}")
    scores = _scores(rated, warn)
    finite = {name: _finite(values) for name, values in scores.items()}
    trend = float(np.median([statistics.srocc(values, ratings) for values in scores.values()]))
    higher = _higher_is_better(scale, higher_is_better, trend, warn)
    scenes: dict[str, list[int]] = {}
    for index, each in enumerate(rated):
        scenes.setdefault(each.scene, []).append(index)
    groups, random = [np.array(group) for group in scenes.values()], np.random.default_rng(seed)
    if len(groups) < LEAST_REFERENCES:
        warn(
            f"there are no intervals, since they need {LEAST_REFERENCES} references and the ratings have {len(groups)}"
        )
        resamples = 0
    elif len(groups) < ENOUGH_REFERENCES:
        warn(f"with only {len(groups)} references, the intervals are too narrow; doubt a barely significant difference")

    def measured(chosen: np.ndarray) -> list[list[float]]:
        return [
            _measured(scores[name][chosen], finite[name][chosen], ratings[chosen], 1 if higher else -1)
            for name in scores
        ]

    values = np.nan_to_num(measured(np.arange(len(rated))))  # a fit that is flat explains nothing
    draws = np.empty((resamples, *values.shape))
    for done in range(resamples):
        draws[done] = measured(np.concatenate([groups[at] for at in random.integers(len(groups), size=len(groups))]))
        progress(done + 1, resamples)
    names, order = list(scores), np.argsort(-values[:, 0], kind="stable")
    metrics = [
        MetricAgreement(
            name, _figures(values[at], draws[:, at]), finite[name], statistics.fit_logistic(finite[name], ratings)
        )
        for at in order
        for name in [names[at]]
    ]
    differences = [
        Difference(names[a], names[b], _figures(values[a] - values[b], draws[:, a] - draws[:, b]))
        for a, b in combinations(order, 2)
    ]
    return Agreement(scale, higher, rated, len(groups), resamples, metrics, differences)
