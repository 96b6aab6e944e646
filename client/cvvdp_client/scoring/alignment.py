"""Finds whether the test runs a few frames ahead of the reference or behind it."""

from dataclasses import replace

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.reading import title_frames
from cvvdp_client.sources.source import Source, at_once
from cvvdp_core.coding import Coding, Frame, Pair
from cvvdp_core.errors import Warn

REACH = 8  # frames either way
_HELD_BYTES = 500e6  # of frames that --align may hold while it looks
_GRID = 48
_BATCH = 32  # frames that are compared at once; one by one, the calls would cost more than the arithmetic
_LUMA = (0.2126, 0.7152, 0.0722)
_CLEARLY = 0.6  # a shift must cut the mismatch to this share; coding noise alone does not


class _Thumbnails:
    """A clip's recent frames, as luma at a grid of points."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        sizes = coding.height, coding.width
        self._grid = np.ix_(*(((np.arange(_GRID) + 0.5) * size / _GRID).astype(int) for size in sizes))
        self._samples: list[np.ndarray] = []

    def add(self, frame: Frame) -> None:
        weighed = (weight * plane[self._grid] for weight, plane in zip(_LUMA, frame, strict=True))
        self._samples.append(frame[0][self._grid] if self._coding.matrix else np.sum([*weighed], 0))

    def take(self) -> np.ndarray:
        """Each one less its mean. The last few stay, as the next frames' predecessors."""
        signal = np.array(self._samples, float).reshape(-1, _GRID * _GRID) / self._coding.levels()[1][0]
        del self._samples[:-REACH]
        return signal - signal.mean(1, keepdims=True)


def _mismatch(a: np.ndarray, b: np.ndarray) -> float:
    difference = a - b
    return float(np.einsum("ij,ij", difference, difference)) / _GRID**2


class ShiftDetector:
    """Compares each frame with the other clip's recent ones, in constant memory."""

    def __init__(self, job: Job) -> None:
        self._sides, self._slack = [_Thumbnails(side.coding) for side in job.sides], job.timing.slack
        self._new = 0
        # By shift: the mismatch with that shift, the mismatch of the same frames without it, and their number.
        self._sums = np.zeros((2 * REACH + 1, 3))

    def add(self, pair: Pair) -> None:
        for side, frame in zip(self._sides, pair, strict=True):
            side.add(frame)
        self._new += 1
        if self._new == _BATCH:
            self._compare()

    def _compare(self) -> None:
        test, ref = (side.take() for side in self._sides)
        plain = ((test - ref) ** 2).mean(1)
        for lag in range(1, min(REACH + 1, len(test))):
            first = max(len(test) - self._new, lag)
            for shift, late, early in ((lag, test, ref), (-lag, ref, test)):
                mismatch = _mismatch(late[first:], early[first - lag : -lag])
                self._sums[REACH + shift] += mismatch, plain[first:].sum(), len(test) - first
        self._new = 0

    def shift(self) -> int:
        """d such that test frame i + d shows reference frame i; 0 unless another value is clearly better."""
        self._compare()
        shifted, plain, count = self._sums.T
        enough = (count >= max(3, count.max() / 3)) & (plain > 1e-7 * count)
        ratio = np.where(enough, shifted / np.maximum(plain, 1e-30), 1)
        # Content that repeats matches at several shifts, and the smallest is the likeliest.
        best = min(np.flatnonzero(ratio <= ratio.min() * 1.05), key=lambda index: abs(index - REACH))
        return int(best) - REACH if ratio[best] < _CLEARLY and abs(best - REACH) > self._slack else 0


def offset_flag(shift: int) -> str:
    return f"--test-offset {shift}" if shift > 0 else f"--ref-offset {-shift}"


def aligned(job: Job, sources: tuple[Source, Source], warn: Warn) -> Job:
    """The Job with the shift that the title's first frames show. The sources keep those frames."""
    frame_bytes = sum(6 * side.coding.height * side.coding.width for side in job.sides)
    count = min(max(int(_HELD_BYTES / frame_bytes), 3 * REACH), 240)
    timing = replace(job.timing, limit=job.timing.limit and job.timing.limit + 4 * REACH)

    def head(source: Source, index: int) -> list[Frame]:
        return [picture.planes for picture in title_frames(source, job.sides[index], index, timing, 0, count, True)]

    detector = ShiftDetector(job)
    for pair in zip(*at_once(sources, head), strict=False):
        detector.add(pair)
    if shift := detector.shift():
        warn(f"--align found a shift of {shift:+d} frames, and applied {offset_flag(shift)}")
    return replace(job, timing=replace(job.timing, align=False, shift=shift))
