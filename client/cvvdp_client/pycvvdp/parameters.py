"""The parameters of the reference's `cvvdp` class, as attributes that a script can read and change."""

from typing import Any

import numpy as np

from cvvdp_client.pycvvdp.changes import Checked, Default, Fixed, plain
from cvvdp_core import bands
from cvvdp_core.calibration import Calibration
from cvvdp_core.config import ConfigFiles, calibration_fields, parse_calibration


def _parameter(name: str) -> Default:
    return Default(lambda metric: np.array(calibration_fields(metric._calibration)[name]))


class Parameters(Checked):
    _calibration: Calibration  # as the configuration files give it
    _config: ConfigFiles
    _edited: tuple[dict[str, Any], Calibration, ConfigFiles] | None = None

    sensitivity_correction = _parameter("sensitivity_correction")
    mask_p = _parameter("mask_p")
    mask_q = _parameter("mask_q")
    mask_c = _parameter("mask_c")
    xcm_weights = _parameter("xcm_weights")
    d_max = _parameter("d_max")
    ch_chrom_w = _parameter("ch_chrom_w")
    ch_trans_w = _parameter("ch_trans_w")
    baseband_weight = _parameter("baseband_weight")
    image_int = _parameter("image_int")
    jod_a = _parameter("jod_a")
    jod_exp = _parameter("jod_exp")
    beta_t = _parameter("beta_t")
    beta_tch = _parameter("beta_tch")
    beta_sch = _parameter("beta_sch")
    sigma_tf = _parameter("sigma_tf")
    beta_tf = _parameter("beta_tf")

    # Any other value of these selects a variant of the model that we do not implement.
    beta = Fixed(np.array(2))
    bfilt_duration = Fixed(0.4)
    block_channels = Fixed(None)
    contrast = Fixed("weber_g1")
    csf_sigma = Fixed(np.array(-1.5))
    dclamp_type = Fixed("soft")
    do_Bloch_int = Fixed(False)
    do_xchannel_masking = Fixed(True)
    filter_len = Fixed(-1)
    local_adapt = Fixed("gpyr")
    masking_model = Fixed("mult-mutual")
    nominal_fps = Fixed(240)
    omega = Fixed([0, 5])
    pu_dilate = Fixed(bands.BLUR_SIGMA)
    pu_padsize = Fixed(bands.BLUR_RADIUS)
    temp_filter = Fixed("default")
    temp_resample = Fixed(False)

    def _current_parameters(self) -> tuple[Calibration, ConfigFiles]:
        """The calibration with the script's changes, and configuration files that hold it."""
        loaded = calibration_fields(self._calibration)
        read = {name: plain(name, getattr(self, name)) for name in loaded if self._may_differ(name)}
        # The tensors have single precision, so one that was only read must not count as a change.
        edits = {name: value for name, value in read.items() if value != np.float32(loaded[name]).tolist()}
        if not edits:
            return self._calibration, self._config
        if self._edited is None or self._edited[0] != edits:  # the loss's cache knows the files by their identity
            calibration = parse_calibration(type(self).__name__, loaded | edits)
            self._edited = edits, calibration, self._config.with_calibration(calibration)
        return self._edited[1:]
