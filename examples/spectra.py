"""A display with Gaussian primaries, as an observer sees it. Needs colour-science."""

from pathlib import Path

import colour
import numpy as np

from cvvdp_client import Scorer
from cvvdp_core.artefacts import to_linear
from cvvdp_core.colour import BT709, BT2020

WAVELENGTHS = np.arange(390, 781)
STANDARD = "CIE 1931 2 Degree Standard Observer"
WHITE = 200  # cd/m²


def primaries(peaks: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Spectra of equal power [wavelength, 3], from peaks and full widths at half maximum in nm."""
    spectra = 0.5 ** ((2 * (WAVELENGTHS[:, None] - peaks) / widths) ** 2)
    return spectra / spectra.sum(0)


def to_xyz(spectra: np.ndarray, observer: str = STANDARD) -> np.ndarray:
    return colour.MSDS_CMFS[observer][WAVELENGTHS].T @ spectra


def drive(rgb: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The amounts of these primaries that show an sRGB picture to the standard observer."""
    return (WHITE * to_linear(rgb) @ np.linalg.solve(to_xyz(spectra), BT709).T).clip(0)


def seen(amounts: np.ndarray, spectra: np.ndarray, observer: str = STANDARD) -> np.ndarray:
    """As input for `scorer`."""
    return amounts @ np.linalg.solve(BT2020, to_xyz(spectra, observer)).T


def scorer() -> Scorer:
    return Scorer(display="wide", config_paths=Path(__file__).with_name("display_models_wide.json"))
