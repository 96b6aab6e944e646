"""The spatial bands: how many there are, their frequencies, and the fixed numbers that make and mask them."""

import numpy as np

MAX_BANDS = 13  # band-pass levels of the largest frame
BASE_FREQUENCY = 0.1  # cycles per degree
PYRAMID_KERNEL = (0.05, 0.25, 0.4, 0.25, 0.05)
LUMINANCE_FLOOR = 0.01  # cd/m²
CONTRAST_LIMIT = 1000.0
CHANNEL_GAIN = (1.0, 1.45, 1.0, 1.0)  # matches contrast across colour directions, above threshold
BLUR_SIGMA = 3
BLUR_RADIUS = 6  # levels that are no larger than this are not blurred


def frequencies(pixels_per_degree: float, height: int, width: int) -> np.ndarray:
    """ρ of each band-pass level and, last, of the base band, in cycles per degree.

    >>> frequencies(60, 32, 32).round(2).tolist()
    [30.0, 9.68, 4.84, 2.42, 0.1]
    """
    most = min(height, width).bit_length() - 2
    rho = [pixels_per_degree / 2]
    while len(rho) < most and rho[-1] > 0.2:
        rho.append(0.3228 * 2.0 ** (1 - len(rho)) * rho[0])
    return np.array([*rho, BASE_FREQUENCY])


def band_gain(band: int) -> float:
    """A Laplacian level holds half of a sinusoid's amplitude, except for the finest."""
    return 1.0 if band == 0 else 2.0


def blur_kernel() -> np.ndarray:
    kernel = np.exp(-0.5 * (np.arange(-BLUR_RADIUS, BLUR_RADIUS + 1) / BLUR_SIGMA) ** 2)
    return kernel / kernel.sum()
