"""Small copies of a pair's frames, and what they show about its levels."""

import numpy as np

from cvvdp_client.resolving.job import Side
from cvvdp_core.coding import Frame

_GRID = 48  # points each way, of which four make a pixel of the thumbnail
_LUMA = (0.2126, 0.7152, 0.0722)
_STRETCH, _BLACK = 255 / 219, 16 / 219


class Thumbnailer:
    """Gives the luma signal of a side's frames, as one row of 576 values."""

    def __init__(self, side: Side) -> None:
        coding = side.coding
        sizes, self._has_luma = (coding.height, coding.width), bool(coding.matrix)
        self._grid = np.ix_(*(((np.arange(_GRID) + 0.5) * size / _GRID).astype(int) for size in sizes))
        self._zero, self._unit = (float(levels[0]) for levels in coding.levels())

    def __call__(self, frame: Frame) -> np.ndarray:
        weighed = (weight * plane[self._grid] for weight, plane in zip(_LUMA, frame, strict=True))
        luma = frame[0][self._grid].astype(float) if self._has_luma else np.sum([*weighed], 0, float)
        rows = luma[::2] + luma[1::2]
        return ((rows[:, ::2] + rows[:, 1::2]).ravel() / 4 - self._zero) / self._unit


class LevelCheck:
    """Notices the full range that is read as limited, or the other way round."""

    def __init__(self) -> None:
        self.products = np.zeros((3, 3))  # summed, of 1, the test and the reference

    def add(self, test: np.ndarray, ref: np.ndarray) -> None:
        values = np.array([np.ones_like(test), test, ref])
        self.products += np.einsum("ik,jk", values, values)

    def stretched(self) -> int | None:
        """The side, 0 or 1, whose levels are the other's stretched by 255/219."""
        moments = self.products / max(self.products[0, 0], 1)
        means = moments[0, 1:]
        covariance = moments[1:, 1:] - np.outer(means, means)
        spreads = np.sqrt(np.abs(covariance.diagonal()))
        if spreads.min() < 0.02 or covariance[0, 1] < 0.9 * spreads.prod():
            return None
        for side, other in ((0, 1), (1, 0)):
            # A blur lowers the spread too, but what it leaves is not scaled.
            gains = spreads[side] / spreads[other], covariance[0, 1] / covariance[other, other]
            has_gain = all(abs(gain / _STRETCH - 1) < 0.045 for gain in gains)
            # Noise can pass for a gain, but the stretch then explains little of the difference.
            lines = np.array([[_BLACK, 1, -_STRETCH], [0, 1, -1]])[:, [0, 1 + side, 1 + other]]
            left_over, whole = np.einsum("li,ij,lj->l", lines, moments, lines)
            if has_gain and left_over < whole / 2 and abs(means[side] - (_STRETCH * means[other] - _BLACK)) < 0.012:
                return side
        return None
