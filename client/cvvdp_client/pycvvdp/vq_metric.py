"""What the metrics share: a display, a device, and the way to our engines."""

import warnings
from functools import cache
from typing import Any

from cvvdp_client.errors import InputError, in_keywords
from cvvdp_client.pycvvdp import tensors
from cvvdp_client.pycvvdp.changes import Checked, Default, Fixed
from cvvdp_client.pycvvdp.display_model import as_geometry, as_photometry, joined, vvdp_display_geometry
from cvvdp_client.pycvvdp.video_source import DEFAULT_PHOTOMETRY, video_source, video_source_array
from cvvdp_client.result import Result
from cvvdp_client.scorer import Scorer
from cvvdp_core.config import Config, ConfigFiles, ConfigPaths
from cvvdp_core.display import Display
from cvvdp_core.presets import DEFAULT_DISPLAY


@cache
def _scorer(cpu_only: bool, gpu_mem: float | None) -> Scorer:
    """All metrics share one, so making one in a loop costs nothing. Any GPU that is named means the fastest engine."""
    return Scorer(device="cpu" if cpu_only else None, gpu_mem=gpu_mem)


class vq_metric(Checked):
    _CONSTRUCTED = "display_photometry display_geometry"

    device = Default(lambda metric: metric._device or tensors.usual_device())
    gpu_mem = Default(lambda metric: metric._gpu_mem)
    pix_per_deg = Default(lambda metric: as_geometry(metric.display_geometry).get_ppd())
    display_name = Fixed(lambda metric: as_photometry(metric.display_photometry, metric._config).short_name)

    def __init__(self, device: Any, config_paths: ConfigPaths | None, gpu_mem: float | None = None) -> None:
        self._device, self._gpu_mem = device, gpu_mem
        self._config = Config(config_paths or (), warnings.warn).paths

    def __setattr__(self, name: str, value: object) -> None:
        if name == "display_geometry":  # the later of the two assignments counts
            vars(self).pop("pix_per_deg", None)
        if name == "display_photometry":
            vars(self).pop("display_name", None)
        super().__setattr__(name, value)

    def set_display_model(
        self,
        display_name: str = DEFAULT_DISPLAY,
        display_photometry: object = None,
        display_geometry: vvdp_display_geometry | None = None,
        config_paths: ConfigPaths | None = None,
    ) -> None:
        """As in the reference, the half that is not given comes from `display_name`, and not from the last call."""
        paths = config_paths or self._config
        geometry = vvdp_display_geometry.load(display_name, paths) if display_geometry is None else display_geometry
        light = as_photometry(display_photometry or display_name, paths)
        self.display_photometry, self.display_geometry = light, as_geometry(geometry)

    def predict(
        self, test_cont: Any, reference_cont: Any, dim_order: str = "BCFHW", frames_per_second: float = 0
    ) -> tuple[Any, Any]:
        """The score and the stats of two arrays or tensors."""
        source = video_source_array(test_cont, reference_cont, frames_per_second, dim_order, self.display_photometry)
        return self.predict_video_source(source)

    def predict_video_source(self, vid_source: video_source) -> tuple[Any, Any]:
        raise NotImplementedError

    def _display(self, source: video_source) -> Display:
        """As in the reference, the light is the source's and the geometry is the metric's."""
        self._refuse_ignored_changes()
        if not isinstance(source, video_source):
            raise InputError(
                f"the source must be a video_source_file or a video_source_array, not {type(source).__name__}, "
                "whose get_test_frame our engines would not call; cvvdp_client.score takes frames from any iterable"
            )
        source._refuse_ignored_changes()
        light = as_photometry(source.dm_photometry, self._config, "dm_photometry")
        own = as_photometry(self.display_photometry, self._config)
        if not source._has_own_display and light.short_name == DEFAULT_PHOTOMETRY and light._light() != own._light():
            warnings.warn(
                f"the source has no display_photometry, so as in cvvdp it takes the light of {DEFAULT_PHOTOMETRY}, "
                "and not that of the metric's display",
                stacklevel=4,
            )
        return joined(light, source._resize_to or as_geometry(self.display_geometry).resolution, self.pix_per_deg)

    def _results(self, source: video_source, config: ConfigFiles, **options: Any) -> list[Result]:
        """One for each item of the batch."""
        options |= {"display": self._display(source), "config_paths": config} | source._score_options()
        if tensors.is_transformed(*source._sides):
            raise InputError("predict does not work inside torch.func's transforms, such as grad and vmap; loss does")
        device = self.device if self._is_replaced("device") else self._device
        scorer = _scorer(str(device) == "cpu", self.gpu_mem)
        try:
            if "B" in str(options.get("dim_order")).upper():
                results = scorer.score_each(*source._sides, **options)
            else:
                results = [scorer.score(*source._sides, **options)]
        except InputError as error:
            if "dim_order" in options:
                error.args = (str(error).replace("`fps`", "`frames_per_second`"),)
            raise
        for text in dict.fromkeys(text for result in results for text in result.warnings):
            warnings.warn(in_keywords(text, source._sides), stacklevel=3)
        return results
