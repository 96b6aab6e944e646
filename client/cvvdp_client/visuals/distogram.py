"""The distogram: each channel's error by time and spatial frequency."""

import io

import numpy as np

from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_core.calibration import CHANNELS
from cvvdp_core.errors import unknown

_COLUMNS = 800  # fewer than the panel has pixels, so that none is lost in drawing
COLOURS = "plasma"


def columns(breakdown: Breakdown, most: int) -> tuple[np.ndarray, np.ndarray]:
    """[channel, column, band], and each column's first frame. In a long clip a column shows its worst frame."""
    firsts = np.unique(np.arange(most) * breakdown.features.shape[1] // most)
    return breakdown.worst_cells(firsts), breakdown.first + firsts


def band_labels(frequencies: np.ndarray) -> list[str]:
    return [*(f"{rho:.3g}" for rho in frequencies[:-1]), "base"]


def distogram_file(breakdown: Breakdown, frequencies: np.ndarray, top: float | None, kind: str = "png") -> bytes:
    """The colours span 0 to `top`, by default the largest cell."""
    from matplotlib.figure import Figure

    fps, values = breakdown.fps, columns(breakdown, _COLUMNS)[0]
    channels, _, bands = values.shape
    labels = band_labels(frequencies)
    start, seconds = breakdown.first / (fps or 1), breakdown.features.shape[1] / (fps or 1)
    scale, unit = (60, "min") if seconds > 600 else (1, "s")
    height = 0.6 + 0.17 * bands
    figure = Figure((10, 1 + channels * height) if fps else (7, 1.2 + 2 * height), dpi=110, layout="constrained")
    panels = figure.subplots(
        *((channels, 1) if fps else (1, channels)), sharex=True, sharey=True, squeeze=False
    ).ravel()
    for panel, name, plane in zip(panels, CHANNELS, values, strict=False):
        extent = (start / scale, (start + seconds) / scale, bands - 0.5, -0.5)
        limit = top or max(values.max(), 0.01)
        image = panel.imshow(
            plane.T, COLOURS, aspect="auto", interpolation="nearest", vmin=0, vmax=limit, extent=extent
        )
        panel.set_title(name, fontsize=10, loc="left")
        panel.set_yticks(range(bands), labels, fontsize=8)
        if not fps:
            panel.set_xticks([])
            for band, value in enumerate(plane[0]):
                panel.text(0.5, band, f"{value:.2f}", ha="center", va="center", c="k" if value > 0.6 * limit else "w")
    if fps:
        panels[-1].set_xlabel(f"Time ({unit})")
    figure.supylabel("Spatial frequency (cycles per degree)", fontsize=10)
    label = f"Error of one band, times {channels}, in JOD (the whole loses {10 - breakdown.jod():.2f})"
    figure.colorbar(image, ax=panels, label=label, aspect=40)
    buffer = io.BytesIO()
    if kind not in (kinds := figure.canvas.get_supported_filetypes()):
        raise unknown("format of picture", kind, kinds)
    figure.savefig(buffer, format=kind)
    return buffer.getvalue()
