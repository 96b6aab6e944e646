"""Follows which frame of the reference each frame of the test shows.

Shift d means that test frame i shows reference frame i − d. Each test frame is compared with the reference's frames for
two seconds either way, so every shift is judged on the same test frames, and a ruined frame speaks for none. A shift
costs something at each frame that clearly matches another one better, and so does a change of shift. The cheapest
course of shifts through the clip is found as the frames pass (Viterbi's algorithm).
"""

import math
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvvdp_client.resolving.job import Timing

_REACH, _MOST_FRAMES = 2, 500  # seconds, and frames at high rates
_BATCH = 32  # frames that are compared at once; one by one, the calls would cost more than the arithmetic
# A mismatch is 1 less the correlation of two thumbnails. Costs are logarithms of ratios of mismatches.
_FLOOR = 2e-5  # below which mismatches are rounding
_UNRELATED, _CLOSE = 0.3, 0.05  # mismatches
_CLEARLY = -math.log(0.6)  # coding noise alone does not make one frame match that much better than another
_MOST_COST, _CHANGE = 1.2, 2.5  # for one frame, and for a change of shift


class Slip(NamedTuple):
    frame: int
    frames: int  # that the test repeats there; negative if it loses them


class Finding(NamedTuple):
    shift: int | None  # None if the frames do not show one shift for certain
    slips: list[Slip]
    is_beyond_reach: bool = False
    is_close: bool = False  # whether most frames match closely


@dataclass
class _Change:
    frame: int
    left: int  # the place of the shift before it
    earlier: "_Change | None"


def reach(timing: Timing) -> int:
    """One more than the largest shift that can be found, since a shift must match better than both its neighbours."""
    return min(max(math.ceil(_REACH * (timing.rate or 0)), 8), _MOST_FRAMES) + 1


def _normalised(thumbnail: np.ndarray) -> np.ndarray:
    """So that a change of brightness or contrast does not look like another moment of a fade."""
    centred = thumbnail - thumbnail.sum() / thumbnail.size
    return (centred / (math.sqrt(np.einsum("i,i", centred, centred)) + 1e-9)).astype(np.float32)


class ShiftTracker:
    """Takes the thumbnails of the pairs from number `first` on, in constant memory."""

    def __init__(self, timing: Timing, first: int = 0) -> None:
        self._reach, self._slack, self._first = reach(timing), timing.slack, first
        self._shifts = np.arange(self._reach, -self._reach - 1, -1)
        self._tests: list[np.ndarray] = []  # that are still to be compared
        self._refs: list[np.ndarray] = []  # from `reach` before the first of those. The ends of the clip are repeated.
        self._compared = self._close = 0
        # For each shift: the cost of the cheapest course that ends on it, and that course's last change.
        self._courses, self._changes = np.zeros(len(self._shifts)), np.full(len(self._shifts), None, object)
        self._steady = np.zeros(len(self._shifts))  # the cost of keeping to it
        self._fit = np.zeros(len(self._shifts))  # the same, with small differences counted too

    def add(self, test: np.ndarray, ref: np.ndarray) -> None:
        self._tests.append(_normalised(test))
        self._refs += [_normalised(ref)] * (1 if self._refs else self._reach + 1)
        if len(self._tests) == self._reach + _BATCH:
            self._compare(_BATCH)

    def _compare(self, count: int) -> None:
        refs = np.array(self._refs[: count + 2 * self._reach])
        around = np.lib.stride_tricks.sliding_window_view(refs, len(self._shifts), 0)
        mismatch = np.abs(1 - np.einsum("ik,ikd->id", np.array(self._tests[:count]), around)) + _FLOOR
        del self._tests[:count], self._refs[:count]
        best, zero = mismatch.min(1, keepdims=True), self._reach
        ratios = np.log(mismatch / best) * (best < _UNRELATED)
        ratios[:, zero] = ratios[:, max(zero - self._slack, 0) : zero + self._slack + 1].min(1)
        costs = (ratios - _CLEARLY).clip(0, _MOST_COST)
        self._steady += costs.sum(0)
        self._fit += ratios.clip(0, _MOST_COST).sum(0)
        self._close += int((best < _CLOSE).sum())
        # Among equals, no shift comes first, then the one that fits best, then the smallest.
        costs += (1e-4 * ratios.clip(0, _CLEARLY) + 1e-8 * abs(self._shifts)) * (self._shifts != 0)
        # While the clips are plainly in step, the whole batch can be one step of the search.
        frames = count if self._courses.argmin() == zero and not costs[:, zero].any() else 1
        for cost in costs.reshape(-1, frames, len(self._shifts)).sum(1):
            cheapest = int(self._courses.argmin())
            changing = self._courses > self._courses[cheapest] + _CHANGE
            self._changes[changing] = _Change(self._compared, cheapest, self._changes[cheapest])
            self._courses = np.minimum(self._courses, self._courses[cheapest] + _CHANGE) + cost
            self._compared += frames

    def so_far(self) -> Finding:
        """What `finish` would give if the clips ended here."""
        twin = copy(self)
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin.finish()

    def finish(self) -> Finding:
        if self._tests:
            self._refs += self._refs[-1:] * self._reach
            self._compare(len(self._tests))
        count, place = self._compared, int(self._courses.argmin())
        course, unshifted = self._course(place), self._steady[self._reach]
        if unshifted < 1 or self._courses[place] - _CHANGE * (len(course) - 1) > unshifted / 2:
            course = [(0, 0)]  # it explains too little
        if course[1:]:
            steps = pairwise(course)
            return Finding(None, [Slip(self._first + frame, now - then) for (_, then), (frame, now) in steps])
        shift = course[0][1]
        if count - abs(shift) < max(3, count / 3):
            return Finding(None, [])
        if abs(shift) == self._reach:
            return Finding(None, [], is_beyond_reach=True)
        place, apart = self._reach - shift, 1 + self._slack * (not shift)
        is_sharp = self._fit.take([place - apart, place + apart], mode="clip").min() > self._fit[place] + _CLEARLY
        return Finding(shift if is_sharp else None, [], is_close=self._close > count / 2)

    def _course(self, place: int) -> list[tuple[int, int]]:
        """Each stretch's first frame and shift. A shift leaves frames with no partner, and they may match anything."""
        stretches, change = [], self._changes[place]
        while change:
            stretches.append((change.frame, int(self._shifts[place])))
            place, change = change.left, change.earlier
        stretches = [(0, int(self._shifts[place])), *reversed(stretches)]
        ends = [*(frame for frame, _ in stretches[1:]), self._compared]
        shift = max(zip(stretches, ends, strict=True), key=lambda each: each[1] - each[0][0])[0][1]  # the longest's
        paired = range(max(shift, 0), self._compared + min(shift, 0))
        kept = zip(stretches, ends, strict=True)
        return [
            (first, own)
            for (first, own), end in kept
            if own in (0, shift) or (end > paired.start and first < paired.stop)
        ]
