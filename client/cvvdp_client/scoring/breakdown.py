"""Where a comparison's error lies: in time, by channel and by band."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cvvdp_core import pooling, temporal
from cvvdp_core.calibration import CHANNELS, Calibration

FrameTable = dict[str, list[float | None]]  # by column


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

    def jod(self) -> float:
        return float(pooling.jod(self.features.astype(float), self.calibration))

    def window_jods(self, frames: int) -> np.ndarray:
        """The JOD of each run of that many frames, pooled alone."""
        if self.fps is None:
            return np.array([self.jod()])
        errors = pooling.frame_errors(self.features.astype(float), self.calibration)
        windows = np.lib.stride_tricks.sliding_window_view(errors, frames)
        parts = np.array_split(windows, 1 + windows.size // 2**22)  # so that a long clip needs little memory
        pooled = np.concatenate([pooling.pool_frames(part, self.calibration) for part in parts])
        return 10 - pooling.jod_loss(pooled, self.calibration)

    def timeline(self, most: int) -> list[list[float]]:
        """Up to `most` points [seconds, JOD] for a chart, each the worst frame of its stretch."""
        jods = self.window_jods(1)
        frames = [int(part[jods[part].argmin()]) for part in np.array_split(range(len(jods)), min(most, len(jods)))]
        return [[round((self.first + frame) / (self.fps or 1), 4), round(float(jods[frame]), 4)] for frame in frames]

    def cells(self) -> np.ndarray:
        """The distogram: 10 − JOD(n · w_c · v[c, b] · feature), [channel, frame, band], with n channels."""
        weighted = pooling.weighted(self.features.astype(float), self.calibration)
        return np.asarray(pooling.jod_loss(len(weighted) * weighted, self.calibration))

    def _channel_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """[channel, frame, band], and pooled over the bands."""
        cells = pooling.weighted(self.features.astype(float), self.calibration)
        return cells, pooling.norm(cells, self.calibration.beta_sch, 2)

    def shares(self) -> np.ndarray:
        """Of the whole clip's error, [channel, band]."""
        c, (cells, channels) = self.calibration, self._channel_errors()
        frames = _split(pooling.norm(channels, c.beta_tch, 0), c.beta_t, 0)
        return np.einsum("cfb,cf,f->cb", _split(cells, c.beta_sch, 2), _split(channels, c.beta_tch, 0), frames)

    def frame_table(self) -> FrameTable:
        """For every frame: its time, its JOD, each channel's share of its error, and the other metrics."""
        frames = self.first + np.arange(self.features.shape[1])
        shares = _split(self._channel_errors()[1], self.calibration.beta_tch, 0)
        columns = {"frame": frames, "time": frames / (self.fps or 1), "jod": self.window_jods(1)}
        columns |= dict(zip(CHANNELS, shares, strict=False)) | dict(self.metrics)
        return {name: [finite(round(value, 8)) for value in column.tolist()] for name, column in columns.items()}
