"""The fast mode's rule: which features of band 0 a frame may leave out. docs/metric.md derives it.

The rule is stated in the true features, so its outcome depends on the frame's window alone. An engine that computes
fewer channels gives bounds in their place, and those either prove the outcome or leave it open.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cvvdp_core import csf, pooling
from cvvdp_core.calibration import EPSILON, Calibration
from cvvdp_core.display import Emission

TOLERANCE = 1e-4  # JOD
LEAST_SIDE = 16  # a smaller picture is scored exactly
LEFT_OUT = -0.0  # such a feature pools as 0, and its sign tells it from one that was computed
GAIN_LINES = 3
_SHARE = 0.8  # of the tolerance; the rest is for the engines' rounding
_PROOF = 0.99  # of the allowance: a bound must pass by more than rounding could change
_ACHROMATIC = np.array([True, False, False, True])


class Effort(IntEnum):
    """The channels of band 0 that an engine compares in the fast mode.

    It gives two features for each channel: a lower one in the place of band 0, and an upper one after the base band.
    The true feature lies between them. An achromatic channel that is compared has, as its upper feature, the one that
    it would have without the chromatic maskers. With all channels, the lower features are the true ones.
    """

    NO_CHANNELS = 1
    ACHROMATIC_CHANNELS = 2
    ALL_CHANNELS = 3


class Allowance(NamedTuple):
    """How far a frame's error Q may move, and the pooling that gives Q."""

    error: np.ndarray  # [2] δ and γ of δ·(1 + Q / 0.1)^γ, which grows as the JOD curve flattens
    weights: np.ndarray  # [2, 4] of each channel in a band-pass level and in the base band
    norms: np.ndarray  # [2] the exponents over bands and over channels


def allowance(calibration: Calibration, is_image: bool) -> Allowance | None:
    """None if nothing follows for the JOD: where its slope has no bound, or the pooling of frames is not a norm."""
    if calibration.jod_exp > 1 or calibration.beta_t < 1:
        return None
    knee, growth = pooling.LINEAR_BELOW, 1 - calibration.jod_exp
    steepest = pooling.jod_loss(np.array(knee), calibration) / knee
    error = _SHARE * TOLERANCE / steepest / (2 + EPSILON ** (1 / calibration.beta_t) / knee) ** growth
    if is_image:  # its Q is a multiple of its frame's
        error /= max(calibration.image_int, calibration.image_int**calibration.jod_exp, 1e-6)
    values = [error, growth], pooling.band_weights(calibration), [calibration.beta_sch, calibration.beta_tch]
    return Allowance(*(np.array(value, np.float32) for value in values))


def gain_lines(log2_sensitivity: np.ndarray, emission: Emission) -> np.ndarray:
    """Lines in log₂ L that never rise, and lie above log₂(S / L) at any luminance: [4, line, slope and height].

    Their slopes are the curve's over equal parts of the display's range, so that the lowest of them is close to it.
    """
    knots = np.log2(csf.LUMINANCES)
    curves = log2_sensitivity - knots
    darkest, brightest = np.log2(np.maximum(emission.floor_dkl[0] + emission.to_dkl[0].sum() * emission.span, 1e-2))
    ends = np.linspace(darkest, max(brightest, darkest + 1), GAIN_LINES + 1)
    slopes = np.array([np.diff(np.interp(ends, knots, curve)) / np.diff(ends) for curve in curves]).clip(-1, 0)
    return np.stack([slopes, (curves[:, None] - slopes[..., None] * knots).max(2)], 2)


def is_left_out(features: np.ndarray) -> np.ndarray:
    return np.asarray((features == 0) & np.signbit(features))


class Check:
    """Of one frame, from the features [4, band] that an engine gives at some effort."""

    def __init__(self, features: np.ndarray, effort: Effort, allowed: Allowance) -> None:
        self._features, self._effort = features[:, :-1], effort
        lower, self._upper = features[:, 0], features[:, -1]
        cells = np.tile(np.maximum(self._features, 0, dtype=float), (4, 1, 1))
        cells[1:, :, 0] = np.maximum(
            [self._upper * _ACHROMATIC, np.maximum(lower, self._upper), lower * _ACHROMATIC], 0
        )
        cells[0, :, 0] = 0
        cells *= allowed.weights.repeat([cells.shape[2] - 1, 1], 0).T
        over_bands, over_channels = allowed.norms.astype(float)
        nothing, achromatic, everything, masked = pooling.norm(pooling.norm(cells, over_bands, 2), over_channels, 1)
        self._allowed = float(allowed.error[0] * (1 + nothing / pooling.LINEAR_BELOW) ** allowed.error[1])
        # What Q gains from each kind of channel, and loses to the chromatic maskers.
        self._achromatic, self._chromatic = achromatic - nothing, everything - achromatic
        self._masking = achromatic - masked

    def needed(self, share: float = 1.0) -> Effort:
        """The rule, within that share of the allowance. NaN needs all channels."""
        allowed = share * self._allowed
        of_bounds = allowed * (1 if self._effort == Effort.ALL_CHANNELS else _PROOF)
        if not self._chromatic <= of_bounds / 2:
            return Effort.ALL_CHANNELS
        if self._effort == Effort.NO_CHANNELS:
            is_proven = self._achromatic + self._chromatic <= of_bounds / 2
            return Effort.NO_CHANNELS if is_proven else Effort.ACHROMATIC_CHANNELS
        if self._achromatic <= allowed / 2:
            return Effort.NO_CHANNELS
        return Effort.ACHROMATIC_CHANNELS if self._masking <= of_bounds else Effort.ALL_CHANNELS

    def features(self) -> np.ndarray:
        """The frame's own, [4, band]. The effort must have been at least what is `needed`."""
        features, needed = self._features.copy(), self.needed()
        if needed != Effort.ALL_CHANNELS:
            features[:, 0] = np.where(_ACHROMATIC & (needed != Effort.NO_CHANNELS), self._upper, LEFT_OUT)
        return features
