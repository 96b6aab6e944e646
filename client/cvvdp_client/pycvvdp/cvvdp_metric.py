"""The reference's `cvvdp` class."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cvvdp_core
from cvvdp_client.errors import InputError, naming_keywords
from cvvdp_client.pycvvdp.changes import Default, Fixed
from cvvdp_client.pycvvdp.display_model import as_geometry, as_photometry, joined, vvdp_display_geometry
from cvvdp_client.pycvvdp.parameters import Parameters
from cvvdp_client.pycvvdp.tensors import as_result, needs_gradients
from cvvdp_client.pycvvdp.video_source import video_source, video_source_array
from cvvdp_client.pycvvdp.vq_metric import vq_metric
from cvvdp_client.result import report_line, viewing_conditions
from cvvdp_client.scorer import heatmap_kind
from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_client.system import outputs
from cvvdp_core.calibration import METRIC_VERSION
from cvvdp_core.config import Config, ConfigPaths
from cvvdp_core.errors import unknown
from cvvdp_core.presets import DEFAULT_DISPLAY
from cvvdp_core.temporal import PADDINGS


class cvvdp(vq_metric, Parameters):
    """`quiet` changes nothing, as only warnings are printed. Nor does `use_checkpoints`: a long clip always has them.

    >>> picture = np.full((32, 32, 3), 128, np.uint8)
    >>> jod, stats = cvvdp(display_name="standard_fhd").predict(picture, picture, dim_order="HWC")
    >>> f"{jod:.1f}", stats["Q_per_ch"].shape
    ('10.0', (1, 3, 1, 5))
    """

    _UNUSED = """load_config read_block_of_frames _get_symmetric_frame_index estimate_block_N process_block_of_frames
        get_temporal_filters compute_local_contrast weber2log apply_masking_model phase_uncertainty
        phase_uncertainty_no_c mask_pool mask_func_perc_norm clamp_diffs smooth_clamp_cont diff_sign ce_overconstancy
        cm_transd transd_overconstancy get_ch_weights lp_norm do_pooling_and_jods met2jod
        csf pu_blur F parameters_file"""
    _CONSTRUCTED = f"{vq_metric._CONSTRUCTED} heatmap temp_padding"
    _ADVICE = "set the parameters as attributes, or override predict_video_source and pool stats['Q_per_ch'] yourself"

    version = Default(METRIC_VERSION)
    do_heatmap = Fixed(lambda metric: heatmap_kind(metric.heatmap) is not None)
    dump_channels = Fixed(None)
    lpyr = Fixed(None)  # a script sets these two to None, so that the reference builds its pyramids anew
    heatmap_pyr = Fixed(None)

    def __init__(
        self,
        display_name: str = DEFAULT_DISPLAY,
        display_photometry: object = None,
        display_geometry: vvdp_display_geometry | None = None,
        config_paths: ConfigPaths | None = None,
        heatmap: str | None = None,
        quiet: bool = False,
        device: Any = None,
        temp_padding: str = "replicate",
        use_checkpoints: bool = False,
        dump_channels: object = None,
        gpu_mem: float | None = None,
    ) -> None:
        if dump_channels:
            raise InputError("dump_channels is not offered; the nearest thing is `cvvdp-client score --dump-channels`")
        super().__init__(device, config_paths, gpu_mem)
        self.heatmap, self.temp_padding = heatmap_kind(heatmap), _checked_padding(temp_padding)
        self._calibration = Config(self._config, warnings.warn).calibration()
        self.set_display_model(display_name, display_photometry, display_geometry)

    def predict_video_source(self, vid_source: video_source) -> tuple[Any, dict[str, Any]]:
        """The JOD, a scalar unless there are several items, and the stats."""
        options = {"heatmap": heatmap_kind(self.heatmap), "temp_padding": _checked_padding(self.temp_padding)}
        results = self._results(vid_source, self._current_parameters()[1], **options)
        first = results[0]
        stats: dict[str, Any] = {
            "Q_per_ch": np.stack([result.features for result in results]),
            "rho_band": first.frequencies.copy(),
            "frames_per_second": vid_source._score_options()["fps"] or first.fps or 0,
            "width": first.width,
            "height": first.height,
            "N_frames": first.frames,
        }
        if maps := [result.heatmap for result in results if result.heatmap is not None]:
            stacked = np.stack(maps, dtype=np.float16)
            stats["heatmap"] = as_result(stacked[:, None] if stacked.ndim == 4 else np.moveaxis(stacked, 4, 1))
        if needs_gradients(*vid_source._sides):
            return self._differentiable(vid_source), stats
        return as_result(np.array([result.jod for result in results], np.float32).squeeze(), self.device), stats

    def loss(self, test_cont: Any, reference_cont: Any, dim_order: str = "BCFHW", frames_per_second: float = 0) -> Any:
        """10 − JOD, as a tensor with gradients."""
        source = video_source_array(test_cont, reference_cont, frames_per_second, dim_order, self.display_photometry)
        if self._is_replaced("predict_video_source"):  # the reference's loss calls it
            return 10 - self.predict_video_source(source)[0]
        return 10 - self._differentiable(source)

    def _differentiable(self, source: video_source) -> Any:
        cvvdp_core.ColorVideoVDP  # noqa: B018 - without torch, this says what to install
        from cvvdp_client.pycvvdp.differentiable import jod

        options, config = source._score_options(), self._current_parameters()[1]
        display, padding = self._display(source), _checked_padding(self.temp_padding)
        with naming_keywords():
            return jod(*source._sides, options["dim_order"], options["fps"], display, padding, config)

    def export_distogram(
        self, stats: dict[str, Any], fname: str | os.PathLike[str], jod_max: float | None = None, base_size: float = 6
    ) -> None:
        """In the format that the name's suffix asks for. The picture sizes itself, so `base_size` changes nothing."""
        from cvvdp_client.visuals.distogram import distogram_file

        self._refuse_ignored_changes()
        features, path = np.asarray(stats["Q_per_ch"]), Path(fname)
        if len(features) != 1:
            raise InputError(f"a distogram is of one item, and these stats are of {len(features)}")
        fps = stats["frames_per_second"] if stats["N_frames"] > 1 else None
        breakdown = Breakdown(features[0], fps, self._current_parameters()[0])
        outputs.write(path, distogram_file(breakdown, stats["rho_band"], jod_max, path.suffix[1:].lower() or "png"))

    def get_info_string(self) -> str:
        self._refuse_ignored_changes()
        light = as_photometry(self.display_photometry, self._config)
        display = joined(light, as_geometry(self.display_geometry).resolution, self.pix_per_deg)
        line = report_line(viewing_conditions(display), display.name, self._current_parameters()[0])
        return f'"{self.full_name()} v{self.version}{line.partition(METRIC_VERSION)[2]}"'

    def short_name(self) -> str:
        return "cvvdp"

    def full_name(self) -> str:
        return "ColorVideoVDP"

    def quality_unit(self) -> str:
        return "JOD"


def _checked_padding(name: str) -> str:
    if name not in PADDINGS:
        raise unknown("temp_padding", name, PADDINGS)
    return name
