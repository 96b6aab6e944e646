"""The Plan: every number that one comparison needs."""

from dataclasses import dataclass

import numpy as np

from cvvdp_core import bands, csf, pooling, temporal
from cvvdp_core.calibration import DEFAULT, Calibration, Masking
from cvvdp_core.coding import Coding, Decoding
from cvvdp_core.display import Display, Emission
from cvvdp_core.fast import LEAST_SIDE, Allowance, Effort, allowance
from cvvdp_core.limits import check_rate, check_size


@dataclass(frozen=True, eq=False)
class Plan:
    """Engines take this and frames, and know nothing of files, displays or JODs."""

    height: int
    width: int
    test: Decoding
    ref: Decoding
    emission: Emission
    taps: np.ndarray  # [4, N]
    frequencies: np.ndarray  # [B + 1]
    sensitivity: np.ndarray  # [B + 1, 4, 32] ln S over `csf.LUMINANCES`
    masking: Masking
    heat_weights: np.ndarray  # [2, 4] each channel's weight in a band-pass level and in the base band
    heat_norm: np.ndarray  # [1] the exponent that pools channels
    fast: Allowance | None = None  # if it is set, an engine may leave features out
    effort: Effort | None = None  # which the engine chooses for that

    @property
    def bands(self) -> int:
        """B, the number of band-pass levels."""
        return len(self.frequencies) - 1

    @property
    def history(self) -> int:
        """N − 1, the number of earlier frames that a frame's features depend on."""
        return int(self.taps.shape[1]) - 1


def make_plan(
    test: Coding,
    ref: Coding,
    display: Display,
    fps: float | None,
    calibration: Calibration = DEFAULT,
    size: tuple[int, int] | None = None,
    resize: str = "bicubic",
    fast: bool = False,
) -> Plan:
    """Plan a comparison at `size` (height, width), by default the reference's. No `fps` means an image."""
    height, width = size or (ref.height, ref.width)
    check_size(height, width, "the picture")
    if fps is not None:
        check_rate(fps)
    frequencies = bands.frequencies(display.pixels_per_degree, height, width)
    return Plan(
        height=height,
        width=width,
        test=test.decoding(height, width, resize),
        ref=ref.decoding(height, width, resize),
        emission=display.emission(),
        taps=temporal.taps(fps, calibration),
        frequencies=frequencies,
        sensitivity=csf.log_sensitivity(frequencies) + calibration.log_sensitivity_gain(),
        masking=calibration.masking(),
        heat_weights=np.stack(pooling.heat_weights(calibration, fps is None)),
        heat_norm=calibration.beta_tch.reshape(1),
        fast=allowance(calibration, fps is None) if fast and min(height, width) >= LEAST_SIDE else None,
    )
