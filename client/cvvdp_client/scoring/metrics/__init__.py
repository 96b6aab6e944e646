"""The metrics that can be asked for. They come from the same decode and the same pairing as the JOD."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cvvdp_core.errors import unknown


class Metric(NamedTuple):
    label: str  # the reference's own, where it has the metric
    unit: str = ""
    filter: str | None = None  # the FFmpeg filter that measures it
    per_decade: int = 10  # of decibels: 10 if the mean of the squared errors is taken, and 20 for that of their roots

    def pooled(self, planes: np.ndarray) -> tuple[float, np.ndarray]:
        """From each frame's value, [plane, frame], to the clip's; and the frames of the plane that is worst."""
        if self.unit == "dB":
            with np.errstate(divide="ignore"):
                values = -self.per_decade * np.log10((10 ** (-planes / self.per_decade)).mean(1))
        else:
            values = planes.mean(1)
        return float(values.min()), planes[values.argmin()]


JOD = "cvvdp"
CUTS = "cuts"  # are measured as a metric is: 1 for each frame that starts a shot
REVISION = 2  # of the way that frames are converted for FFmpeg's filters
METRICS = {
    JOD: Metric("cvvdp", "JOD"),
    "psnr-rgb": Metric("PSNR-RGB", "dB"),
    "pu-psnr-y": Metric("PU21-PSNR-Y", "dB"),
    "pu-psnr-rgb2020": Metric("PU21-PSNR-RGB2020", "dB"),
    "vmaf": Metric("VMAF", "", "libvmaf"),
    "psnr": Metric("PSNR", "dB", "psnr"),
    "psnr-y": Metric("PSNR-Y", "dB", "psnr"),
    "ssim": Metric("SSIM", "", "ssim"),
    "ssim-y": Metric("SSIM-Y", "", "ssim"),
    "xpsnr": Metric("XPSNR", "dB", "xpsnr", 20),
    "xpsnr-y": Metric("XPSNR-Y", "dB", "xpsnr", 20),
}


def other_metrics(names: Iterable[str] | str | None) -> tuple[str, ...]:
    """Those among `names` that are not the JOD, each once.

    >>> other_metrics(["cvvdp", "vmaf", "psnr", "vmaf"]), other_metrics("ssim")
    (('vmaf', 'psnr'), ('ssim',))
    """
    asked = dict.fromkeys([names] if isinstance(names, str) else names or ())
    for name in asked.keys() - METRICS.keys():
        raise unknown("metric", name, METRICS)
    return tuple(name for name in asked if name != JOD)


def heading(name: str) -> str:
    """What a column or an axis of this metric is called."""
    return "JOD" if name == JOD else METRICS[name].label if name in METRICS else name
