"""Finds whether the test runs a few frames ahead of the reference or behind it."""

from collections import deque

import numpy as np

from cvvdp_core.coding import Coding
from cvvdp_core.contract import Frame

REACH = 8  # frames either way
_GRID = 48
_LUMA = (0.2126, 0.7152, 0.0722)
_CLEARLY = 0.6  # a shift must cut the mismatch to this share; coding noise alone does not


def _thumbnail(frame: Frame, coding: Coding) -> np.ndarray:
    """Luma at a grid of points, less its mean."""
    grid = np.ix_(*(((np.arange(_GRID) + 0.5) * size / _GRID).astype(int) for size in frame[0].shape))
    luma = frame[0][grid] if coding.matrix else sum(w * plane[grid] for w, plane in zip(_LUMA, frame, strict=True))
    signal = np.ravel(luma) / coding.levels()[1][0]
    return signal - signal.mean()


class ShiftDetector:
    """Compares each frame with the other clip's recent ones, in constant memory."""

    def __init__(self, test: Coding, ref: Coding) -> None:
        self._codings = test, ref
        self._recent: tuple[deque[np.ndarray], ...] = deque(maxlen=REACH + 1), deque(maxlen=REACH + 1)
        # By shift: the mismatch with that shift, the mismatch of the same frames without it, and their number.
        self._sums = np.zeros((2 * REACH + 1, 3))

    def add(self, pair: tuple[Frame, Frame]) -> None:
        for recent, frame, coding in zip(self._recent, pair, self._codings, strict=True):
            recent.appendleft(_thumbnail(frame, coding))
        test, ref = (np.array(recent) for recent in self._recent)
        late, early = ((ref - test[0]) ** 2).mean(1), ((test - ref[0]) ** 2).mean(1)
        lags = np.arange(1, len(test))
        for sign, mismatch in ((1, late), (-1, early)):
            self._sums[REACH + sign * lags] += np.column_stack([mismatch[1:], lags * 0 + late[0], lags * 0 + 1])

    def shift(self) -> int:
        """d such that test frame i + d shows reference frame i; 0 unless another value is clearly better."""
        shifted, plain, count = self._sums.T
        enough = (count >= max(3, count.max() / 3)) & (plain > 1e-7 * count)
        ratio = np.where(enough, shifted / np.maximum(plain, 1e-30), 1)
        # Content that repeats matches at several shifts, and the smallest is the likeliest.
        best = min(np.flatnonzero(ratio <= ratio.min() * 1.05), key=lambda index: abs(index - REACH))
        return int(best) - REACH if ratio[best] < _CLEARLY else 0
