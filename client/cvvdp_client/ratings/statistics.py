"""The usual measures of agreement between a metric and ratings. Each is NaN where either side never varies."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Where the logistic's search starts, and how far it may go, for scores in standard deviations.
_SLOPES, _PLACES = np.array([0.3, 1, 2, 4, 10]), np.linspace(0, 1, 9)
_FLATTEST, _STEEPEST, _FARTHEST = 0.01, 100, 30
_MOST_STEPS, _SETTLED = 60, 1e-7


def rmse(predicted: ArrayLike, rated: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.subtract(predicted, rated) ** 2)))


def plcc(x: ArrayLike, y: ArrayLike) -> float:
    """Pearson's linear correlation."""
    if not (np.ptp(x) and np.ptp(y)):
        return np.nan
    first, second = (values - values.mean() for values in (np.asarray(x, float), np.asarray(y, float)))
    return float(np.clip(first @ second / np.sqrt((first @ first) * (second @ second)), -1, 1))


def _levels(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """For each value, the number of different ones below it; and how often each of those occurs."""
    _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
    return levels, counts


def srocc(x: ArrayLike, y: ArrayLike) -> float:
    """Spearman's rank correlation. Equal values share the mean of their ranks."""
    first, second = ((counts.cumsum() - counts / 2)[levels] for levels, counts in map(_levels, (x, y)))
    return plcc(first, second)


def _inversions(levels: np.ndarray) -> int:
    """The pairs in which the greater comes first. Each is counted at the highest bit in which its two differ."""
    total = 0
    for bit in reversed(range(int(levels.max()).bit_length())):
        higher, own = levels >> (bit + 1), levels >> bit & 1
        ones_before = own.cumsum() - own
        total += int((ones_before - ones_before[higher.searchsorted(higher)])[own == 0].sum())
        levels = levels[np.argsort(levels >> bit, kind="stable")]
    return total


def kendall_tau(x: ArrayLike, y: ArrayLike) -> float:
    """Kendall's τ-b, which allows for ties."""
    (first, first_counts), (second, second_counts) = _levels(x), _levels(y)
    both = first * len(second_counts) + second
    every, tied_x, tied_y, tied_both = (
        int((counts * (counts - 1)).sum()) // 2
        for counts in (np.array(len(first)), first_counts, second_counts, _levels(both)[1])
    )
    if every in (tied_x, tied_y):
        return np.nan
    excess = every - tied_x - tied_y + tied_both - 2 * _inversions(second[both.argsort()])
    return float(excess / np.sqrt(float(every - tied_x) * (every - tied_y)))


def _sigmoid(z: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -z))  # this keeps its precision far below zero


class Logistic(NamedTuple):
    """rating = start + rise / (1 + exp(−slope · (score − centre))), the monotonic curve of the VQEG's reports."""

    start: float
    rise: float
    slope: float
    centre: float

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.start + self.rise * _sigmoid(self.slope * (scores - self.centre))


def _best_heights(x: np.ndarray, y: np.ndarray, slope: float, centre: float) -> tuple[Logistic, np.ndarray]:
    """The start and the rise follow from the other two. Returns that curve, and what it leaves of the ratings."""
    slope = float(np.copysign(min(max(abs(slope), _FLATTEST), _STEEPEST), centre))  # the precise tail faces the scores
    reach = np.abs(x).max() + _FARTHEST / abs(slope)
    centre = min(max(centre, -reach), reach)
    shape = _sigmoid(slope * (x - centre))
    around = shape - (mean := shape.mean())
    rise = around @ y / max(around @ around, 1e-300)
    return Logistic(-rise * mean, rise, slope, centre), y - rise * around


def _refined(x: np.ndarray, y: np.ndarray, slope: float, centre: float) -> tuple[Logistic, np.ndarray]:
    """Levenberg–Marquardt on the slope and the centre alone (variable projection)."""
    (curve, left), damping = _best_heights(x, y, slope, centre), 1e-3
    for _ in range(_MOST_STEPS):
        shape = _sigmoid(curve.slope * (x - curve.centre))
        moves = curve.rise * shape * (1 - shape) * np.stack([(x - curve.centre) * curve.slope, 0 * x - curve.slope])
        around, moves = shape - shape.mean(), moves - moves.mean(1, keepdims=True)
        moves -= np.outer(moves @ around / max(around @ around, 1e-300), around)
        curvature = moves @ moves.T
        step = np.linalg.solve(curvature + np.diag(damping * curvature.diagonal() + 1e-12), moves @ left)
        trial, its_left = _best_heights(x, y, curve.slope * np.exp(step[0].clip(-1, 1)), curve.centre + step[1])
        gain = left @ left - its_left @ its_left
        curve, left, damping = (trial, its_left, damping / 5) if gain > 0 else (curve, left, damping * 10)
        if abs(gain) <= _SETTLED * (left @ left):
            break
    return curve, left


def fit_logistic(scores: np.ndarray, ratings: np.ndarray) -> Logistic:
    """By least squares, from the best of a grid of curves."""
    if not (np.ptp(scores) and np.ptp(ratings)):
        return Logistic(float(ratings.mean()), 0, 1, 0)
    x, y = ((values - values.mean()) / values.std() for values in (scores, ratings))
    slopes, centres = (grid.ravel() for grid in np.meshgrid(_SLOPES, np.quantile(x, _PLACES)))
    shapes = np.tanh(slopes[:, None] / 2 * (x - centres[:, None]))
    shapes -= shapes.mean(1, keepdims=True)
    best = np.argmax((shapes @ y) ** 2 / (shapes**2).sum(1))
    start, rise, slope, centre = _refined(x, y, slopes[best], centres[best])[0]
    unit, own = ratings.std(), scores.std()
    return Logistic(
        *map(float, (ratings.mean() + start * unit, rise * unit, slope / own, scores.mean() + centre * own))
    )
