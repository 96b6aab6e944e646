"""The temporal filters, and what they see before a clip's first frame."""

import math

import numpy as np

from cvvdp_core.calibration import Calibration
from cvvdp_core.csf import TRANSIENT_PEAK, temporal_response

PADDINGS = ("replicate", "symmetric")
CHANNEL_AXES = (0, 1, 2, 0)  # the DKL axis that each channel filters


def filter_length(fps: float | None) -> int:
    """A quarter of a second, made odd; 1 for an image.

    >>> filter_length(30), filter_length(120), filter_length(None)
    (9, 31, 1)
    """
    return 1 if fps is None else 2 * math.ceil(fps / 8) + 1


def taps(fps: float | None, calibration: Calibration) -> np.ndarray:
    """h[channel, k] of out[f] = Σₖ h[k]·in[f − k].

    An image passes its three axes through. Its transient channel is zero, which masks nothing.
    """
    if fps is None:
        return np.array([[1.0], [1.0], [1.0], [0.0]])
    length = filter_length(fps)
    omega = np.linspace(0, fps / 2, (length + 1) // 2)
    peaks = (None, None, None, TRANSIENT_PEAK)
    shapes = zip(calibration.beta_tf, calibration.sigma_tf, peaks, strict=True)
    responses = [temporal_response(omega, *shape) for shape in shapes]
    return np.fft.fftshift(np.fft.irfft(responses, length), axes=1)


def warm_up(length: int, frames: int, padding: str) -> list[int]:
    """Which of a clip's `frames` stand in for frames −(length − 1) to −1.

    >>> warm_up(5, 3, "replicate"), warm_up(5, 9, "symmetric"), warm_up(5, 3, "symmetric")
    ([0, 0, 0, 0], [4, 3, 2, 1], [0, 1, 2, 1])
    """
    if padding == "replicate" or frames == 1:
        return [0] * (length - 1)
    period = 2 * (frames - 1)
    return [min(k % period, -k % period) for k in range(length - 1, 0, -1)]
