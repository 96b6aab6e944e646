"""The reference's three PSNR classes."""

from typing import Any

import numpy as np

from cvvdp_client.pycvvdp.changes import Fixed
from cvvdp_client.pycvvdp.tensors import as_result
from cvvdp_client.pycvvdp.video_source import video_source
from cvvdp_client.pycvvdp.vq_metric import vq_metric
from cvvdp_client.scoring.metrics import METRICS
from cvvdp_core.config import ConfigPaths
from cvvdp_core.presets import DEFAULT_DISPLAY


class _Psnr(vq_metric):
    _UNUSED = "psnr_fn pu max_I"
    _ADVICE = "override predict_video_source for a formula of your own"
    _metric: str
    _color_space = "sRGB"

    color_space = Fixed(lambda metric: metric._color_space)

    def __init__(
        self,
        display_name: str = DEFAULT_DISPLAY,
        display_photometry: object = None,
        *,
        color_space: str = "sRGB",  # the display has the colour space
        device: Any = None,
        config_paths: ConfigPaths | None = None,
    ) -> None:
        super().__init__(device, config_paths)
        self._color_space = color_space
        self.set_display_model(display_name, display_photometry)

    def predict_video_source(self, vid_source: video_source) -> tuple[Any, None]:
        """Decibels for each item, [B], and no stats."""
        results = self._results(vid_source, self._config, metrics=self._metric)
        values = [result.metrics[self._metric] for result in results]
        return as_result(np.array(values, np.float32), self.device), None

    def short_name(self) -> str:
        return METRICS[self._metric].label

    def quality_unit(self) -> str:
        return METRICS[self._metric].unit

    def get_info_string(self) -> None:
        return None


class psnr_rgb(_Psnr):
    _metric = "psnr-rgb"


class pu_psnr_y(_Psnr):
    _metric = "pu-psnr-y"
    metric_colorspace = Fixed("Y")


class pu_psnr_rgb2020(_Psnr):
    _metric = "pu-psnr-rgb2020"
    metric_colorspace = Fixed("RGB2020")
