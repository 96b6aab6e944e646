"""The measures of agreement against SciPy's."""

import warnings
from itertools import product

import numpy as np
import pytest
from scipy import optimize, special, stats

from cvvdp_client.ratings import statistics


@pytest.mark.parametrize("levels", [2, 7, 10**6])
@pytest.mark.parametrize("count", [5, 33, 700])
def test_correlations_with_and_without_ties(count, levels):
    random = np.random.default_rng(count + levels)
    for sign in (1, -1):
        x = np.append([0, 1], random.integers(levels, size=count - 2)) / 3
        y = sign * (x + np.append([0, 0], random.integers(levels, size=count - 2)))
        assert statistics.plcc(x, y) == pytest.approx(stats.pearsonr(x, y)[0], abs=1e-12)
        assert statistics.srocc(x, y) == pytest.approx(stats.spearmanr(x, y)[0], abs=1e-12)
        assert statistics.kendall_tau(x, y) == pytest.approx(stats.kendalltau(x, y)[0], abs=1e-12)


@pytest.mark.parametrize("measure", [statistics.plcc, statistics.srocc, statistics.kendall_tau])
def test_what_never_varies_has_no_correlation(measure):
    assert np.isnan([measure([1, 2, 3], [0.1] * 3), measure([4, 4, 4], [1, 2, 3])]).all()


SHAPES = {
    "sigmoid": lambda u: 1 + 4 * special.expit(8 * (u - 0.6)),
    "falling": lambda u: 90 - 80 * special.expit(5 * (u - 0.3)),
    "line": lambda u: 1 + 4 * u,
    "convex": lambda u: np.exp(3 * u),
    "concave": lambda u: -np.exp(-3 * u),
}


def logistic(x, start, rise, slope, centre):
    return start + rise * special.expit(slope * (x - centre))


@pytest.mark.parametrize(("low", "high"), [(6, 10), (0.98, 0.9999), (20, 100)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_is_as_good_as_the_best_of_scipys(shape, low, high):
    random = np.random.default_rng(0)
    u = random.random(60)
    x, y = low + (high - low) * u, SHAPES[shape](u)
    y = y + 0.2 * y.std() * random.normal(size=60)
    errors = []
    for slope, centre in product((1, 8), (0.2, 0.8)):
        with warnings.catch_warnings(action="ignore"):
            found = optimize.curve_fit(logistic, u, y, [y.min(), np.ptp(y), slope, centre], maxfev=10**5)[0]
        errors.append(np.sqrt(np.mean((logistic(u, *found) - y) ** 2)))
    curve = statistics.fit_logistic(x, y)
    np.testing.assert_allclose(curve(x), logistic(x, *curve), rtol=1e-6)
    assert statistics.rmse(curve(x), y) == pytest.approx(min(errors), rel=1e-4)


def test_an_exact_curve_is_found():
    x = np.linspace(5, 10, 20)
    curve = statistics.fit_logistic(x, logistic(x, 1, 4, 1.5, 8))
    assert tuple(curve) == pytest.approx((1, 4, 1.5, 8), rel=1e-5)
