"""Refuses ratings that cannot give a useful fit, and a fit that does harm."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from cvvdp_core.errors import InputError

_SCALE = "on the JOD scale, 10 means no visible difference and lower is worse"
_HIGHEST = 11  # JOD; the noise of an experiment can put a rating a little above the reference's 10
_LARGEST_GAP = 3  # JOD, between the best rating and the best score
_WEAKEST_CORRELATION = 0.3
_SIGNIFICANCE = 0.05
_ENOUGH_TO_TEST = 12  # pairs; with fewer, even a sound correlation is often not significant


def check_ratings(rated: Sequence[float], trained_on: int) -> None:
    """The checks that need no scores. The first `trained_on` ratings are those of the fit."""
    if max(rated) > _HIGHEST or np.median(rated) > 10 or max(rated) <= 1:
        raise InputError(
            f"the ratings run from {min(rated):g} to {max(rated):g}, so they are not JODs: {_SCALE}. "
            "Convert MOS, DMOS or differences to it first"
        )
    if not np.ptp(rated[:trained_on]):
        raise InputError(
            f"every pair that is not held out has the same rating, {rated[0]:g}; a fit needs pairs of different quality"
        )


def check_against_scores(rated: Sequence[float], scores: Sequence[float]) -> None:
    """`scores` are the same pairs' under the starting parameters. A fit can refine their order, but not reverse it."""
    if not np.ptp(scores):
        raise InputError(f"every pair has the same score, {scores[0]:.4f}; a fit needs pairs of different quality")
    correlation, chance = stats.spearmanr(scores, rated, alternative="greater")
    if correlation <= -_WEAKEST_CORRELATION:
        raise InputError(
            f"the ratings look inverted, as DMOS is: their rank correlation with the scores is {correlation:.2f}, "
            f"but {_SCALE}"
        )
    if max(scores) - max(rated) > _LARGEST_GAP:
        raise InputError(
            f"the best rating is {max(rated):g} where the best score is {max(scores):.2f}, so the ratings look like "
            f"another scale, such as MOS; {_SCALE}"
        )
    if correlation < _WEAKEST_CORRELATION or (len(rated) >= _ENOUGH_TO_TEST and chance > _SIGNIFICANCE):
        raise InputError(
            f"the ratings follow the scores little or no better than chance (rank correlation {correlation:.2f} over "
            f"{len(rated)} pairs); check that each is on its pair's row and that none is inverted"
        )


def check_fit(before: float, after: float) -> None:
    """Compares the held-out RMSE of the starting and the fitted parameters, to the digits that are printed."""
    if not round(after, 4) <= round(before, 4):
        raise InputError(
            f"the fit is worse than the starting parameters on the held-out scenes (RMSE {after:.4f} against "
            f"{before:.4f}), so nothing was written; keep the starting parameters, or rate more scenes"
        )
