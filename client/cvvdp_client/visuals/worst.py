"""Keeps the worst frames of a clip as it is scored."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result
from cvvdp_client.scoring.breakdown import filter_delay
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.visuals.encoding import png_bytes
from cvvdp_client.visuals.heatmap import Tint
from cvvdp_client.visuals.preview import Preview
from cvvdp_core import pooling
from cvvdp_core.coding import Pair

_APART = 0.5  # seconds; neighbouring frames would show the same thing
_SPOT = 48  # pixels: the worst place is the square of this size with the most error


class _Kept(NamedTuple):
    error: float
    peak: int
    frame: int
    pair: Pair
    heat: np.ndarray


class Still(NamedTuple):
    """The pictures are R′G′B′ in 0…1."""

    frame: int  # the one that is shown
    peak: int  # the later frame at which its error shows, and of which the heat map is
    ref: np.ndarray
    test: np.ndarray
    heatmap: np.ndarray
    place: tuple[int, int]  # the row and the column of the worst place


def _worst_place(heat: np.ndarray) -> tuple[int, int]:
    size = min(_SPOT, *heat.shape)
    total = np.pad(np.square(heat, dtype=float), (1, 0)).cumsum(0).cumsum(1)
    squares = total[size:, size:] - total[:-size, size:] - total[size:, :-size] + total[:-size, :-size]
    row, column = divmod(int(squares.argmax()), squares.shape[1])
    return row + size // 2, column + size // 2


def scale_for(jod: float) -> str:
    """The heat map that suits a score."""
    return "threshold" if jod > 9 else "supra-threshold"


class WorstFrames(Observer):
    needs_heat, memory = True, 70

    def __init__(self, count: int = 3) -> None:
        self._count = count
        self._kept: list[_Kept] = []
        self._peak: int | None = None  # the only frame that is wanted

    def revisit(self, result: Result, score_part: Callable[[float | None, float | None, Observer], object]) -> None:
        """In place of following the whole title, scores its worst frames again, by their start and duration."""
        fps, errors, found = result.fps, result._breakdown.errors(), list[_Kept]()
        numbers, delay = result._breakdown.numbers(np.arange(len(errors))), filter_delay(fps)
        while len(found) < self._count and errors.max() >= 0:
            self._peak = int(numbers[errors.argmax()])
            errors[abs(numbers - self._peak) < max(_APART * (fps or 1), delay + 1)] = -1
            first = max(self._peak - delay, result.first_frame)
            score_part(fps and first / fps, fps and (self._peak + 1 - first) / fps, self)
            found += self._kept
        self._kept = found

    def start(self, job: Job, stack: ExitStack) -> None:
        self._job, self._kept, self._seen = job, [], job.start  # `seen` is the number of the next frame
        self._recent: deque[tuple[int, Pair]] = deque(maxlen=filter_delay(job.fps) + 1)
        stack.callback(self._recent.clear)

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self._recent.append((self._seen, pair))
        error = float(pooling.frame_errors(features[:, None].astype(float), self._job.calibration)[0])
        gap = max(_APART * (self._job.fps or 1), len(self._recent))
        if self._peak in (None, self._seen) and all(
            error > kept.error for kept in self._kept if self._seen - kept.peak < gap
        ):
            apart = [kept for kept in self._kept if self._seen - kept.peak >= gap]
            apart.append(_Kept(error, self._seen, *self._recent[0], heat))
            self._kept = sorted(apart, key=lambda kept: -kept.error)[: self._count]
        self._seen += 1

    def stills(self, scale: str) -> Iterator[Still]:
        """Worst first."""
        test, ref, tint = Preview(self._job, 0), Preview(self._job, 1), Tint(self._job, scale)
        for _, peak, frame, pair, heat in self._kept:
            yield Still(frame, peak, ref.rgb(pair[1]), test.rgb(pair[0]), tint.rgb(pair[0], heat), _worst_place(heat))

    def files(self, stem: Path, scale: str) -> dict[Path, bytes]:
        """Each still as three whole PNGs. Pictures of more than 8 bits get 16."""
        deep = any((side.coding.bits or 16) > 8 for side in self._job.sides)
        return {
            Path(f"{stem}_frame{still.frame:05d}_{side}.png"): png_bytes(
                getattr(still, side), deep and side != "heatmap"
            )
            for still in self.stills(scale)
            for side in ("ref", "test", "heatmap")
        }
