"""Where a comparison's error lies: in time, by channel and by band."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvvdp_core import pooling, temporal
from cvvdp_core.calibration import CHANNELS, Calibration

FrameTable = dict[str, list[float | None]]  # by column
SHOT = "shot"  # the column that counts the shots
_BLOCK = 4096  # frames that are worked on at once, so that a long title needs little memory beside its features


def finite(value: float) -> float | None:
    """For JSON, which has no infinity: that is the PSNR of equal pictures."""
    return value if math.isfinite(value) else None


def filter_delay(fps: float | None) -> int:
    """The frames by which the error trails its cause, since the temporal filters see only the past."""
    return temporal.filter_length(fps) // 2


def _split(terms: np.ndarray, power: np.ndarray, axis: int) -> np.ndarray:
    """A norm's shares: each term's is in proportion to its power. They are all 0 if the norm is."""
    raised = terms**power
    return raised / np.maximum(raised.sum(axis, keepdims=True), 1e-300)


class Breakdown(NamedTuple):
    features: np.ndarray  # [channel, frame, band]
    fps: float | None
    calibration: Calibration
    metrics: Mapping[str, np.ndarray] = {}  # each frame's value of the other metrics
    first: int = 0  # the first frame's number in the title
    cuts: np.ndarray | None = None  # 1 for each frame that starts a shot
    sampled: np.ndarray | None = None  # for an estimate: each frame's number in the title and its window, [2, frame]

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, self.features.shape[1], _BLOCK):
            yield (frames := slice(start, start + _BLOCK)), self.features[:, frames].astype(float)

    def numbers(self, places: Any) -> np.ndarray:
        """In the title, of the frames at these places."""
        return np.asarray(self.first + np.asarray(places) if self.sampled is None else self.sampled[0, places])

    def errors(self) -> np.ndarray:
        return np.concatenate([pooling.frame_errors(features, self.calibration) for _, features in self._blocks()])

    def _pooled(self, errors: np.ndarray) -> np.ndarray:
        return np.asarray(10 - pooling.jod_loss(pooling.pool_frames(errors, self.calibration), self.calibration))

    def jod(self) -> float:
        if self.fps is None:
            return float(pooling.jod(self.features.astype(float), self.calibration))
        return float(self._pooled(self.errors()))

    def window_jods(self, frames: int) -> np.ndarray:
        """The JOD of each run of that many frames, pooled alone."""
        if self.fps is None:
            return np.array([self.jod()])
        windows = np.lib.stride_tricks.sliding_window_view(self.errors(), frames)
        return np.concatenate([self._pooled(part) for part in np.array_split(windows, 1 + windows.size // 2**18)])

    def shots(self) -> list[tuple[int, int, float]]:
        """Each shot's first frame, its length and its JOD. It has the errors that trail its pictures."""
        if self.cuts is None:
            return []
        if self.fps is None:
            return [(self.first, 1, self.jod())]
        errors, delay = self.errors(), filter_delay(self.fps)
        starts, count = [0, *(np.flatnonzero(self.cuts[1:]) + 1).tolist()], len(errors)
        return [
            (
                self.first + start,
                end - start,
                float(self._pooled(errors[min(start and start + delay, count - 1) : end + delay])),
            )
            for start, end in pairwise([*starts, count])
        ]

    def timeline(self, most: int) -> list[list[float]]:
        """Up to `most` points [seconds, JOD] for a chart, each the worst frame of its stretch."""
        jods = self.window_jods(1)
        stretches = np.array_split(np.arange(len(jods)), min(most, len(jods)))
        places = [int(part[jods[part].argmin()]) for part in stretches]
        times = (self.numbers(places) / (self.fps or 1)).tolist()
        return [[round(time, 4), round(float(jods[place]), 4)] for time, place in zip(times, places, strict=True)]

    def cells(self) -> np.ndarray:
        """The distogram: 10 − JOD(n · w_c · v[c, b] · feature), [channel, frame, band], with n channels."""
        return self._cells(self.features)

    def worst_cells(self, firsts: np.ndarray) -> np.ndarray:
        """The largest cells of each stretch of frames, from one of these places to the next."""
        return self._cells(np.maximum.reduceat(self.features, firsts, axis=1))

    def _cells(self, features: np.ndarray) -> np.ndarray:
        weighted = pooling.weighted(features.astype(float), self.calibration)
        return np.asarray(pooling.jod_loss(len(weighted) * weighted, self.calibration))

    def _channel_errors(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[channel, frame, band], and pooled over the bands."""
        cells = pooling.weighted(features, self.calibration)
        return cells, pooling.norm(cells, self.calibration.beta_sch, 2)

    def shares(self) -> np.ndarray:
        """Of the whole clip's error, [channel, band]."""
        c, total = self.calibration, np.zeros(self.features.shape[::2])
        of_frames = _split(self.errors(), c.beta_t, 0)
        for frames, features in self._blocks():
            cells, channels = self._channel_errors(features)
            total += np.einsum(
                "cfb,cf,f->cb", _split(cells, c.beta_sch, 2), _split(channels, c.beta_tch, 0), of_frames[frames]
            )
        return total

    def frame_tables(self, shot: int | None = None) -> Iterator[FrameTable]:
        """In blocks, each frame's time, its JOD, each channel's share of its error, and the other metrics.

        `shot` is that of the frame before the first, if these frames go on from others.
        """
        for frames, features in self._blocks():
            numbers = self.numbers(frames.start + np.arange(features.shape[1]))
            jods = self._replace(features=features).window_jods(1)
            shares = _split(self._channel_errors(features)[1], self.calibration.beta_tch, 0)
            columns = {"frame": numbers, "time": numbers / (self.fps or 1), "jod": jods}
            columns |= dict(zip(CHANNELS, shares, strict=False))
            columns |= {name: values[frames] for name, values in self.metrics.items()}
            if self.cuts is not None:
                columns[SHOT] = (-int(self.cuts[0]) if shot is None else shot) + self.cuts[frames].cumsum(dtype=int)
                shot = int(columns[SHOT][-1])
            if self.sampled is not None:
                columns["estimate_window"] = self.sampled[1, frames]
            yield {name: [finite(round(value, 8)) for value in column.tolist()] for name, column in columns.items()}

    def frame_table(self) -> FrameTable:
        tables = list(self.frame_tables())
        return {name: [value for table in tables for value in table[name]] for name in tables[0]}
