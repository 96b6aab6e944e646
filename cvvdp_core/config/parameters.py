"""The format of a `cvvdp_parameters.json`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvvdp_core import bands
from cvvdp_core.calibration import DEFAULT, METRIC_VERSION, Calibration
from cvvdp_core.errors import InputError
from cvvdp_core.limits import checked_number, checked_numbers

# What selects the model that we implement. A file that says otherwise describes another metric.
VARIANT = {
    "masking_model": "mult-mutual",
    "local_adapt": "gpyr",
    "contrast": "weber_g1",
    "csf": "weber_fixed_size",
    "xchannel_masking": "on",
    "dclamp_type": "soft",
    "Bloch_int": "off",
    "pu_dilate": bands.BLUR_SIGMA,
    "beta": 2,
    "csf_sigma": -1.5,
    "filter_len": -1,
}

# Inclusive ranges, within which single precision holds every power.
PARAMETER_LIMITS = {
    "sensitivity_correction": (-40, 40),
    "mask_p": (0.1, 4.5),
    "mask_q": (0.1, 4.5),
    "mask_c": (-4, 1),
    "xcm_weights": (-100, 10),
    "d_max": (-2, 6),
    "ch_chrom_w": (0, 100),
    "ch_trans_w": (0, 100),
    "baseband_weight": (0, 1000),
    "image_int": (0, 100),
    "jod_a": (1e-6, 100),
    "jod_exp": (0.01, 10),
    "beta_t": (0.1, 16),
    "beta_tch": (0.1, 6),
    "beta_sch": (0.1, 16),
    "sigma_tf": (1e-3, 1e4),
    "beta_tf": (1e-3, 10),
}


def parse_calibration(where: str, entry: Mapping[str, Any]) -> Calibration:
    """The inverse of `calibration_fields`. It checks every value, and an error starts with `where`."""
    values: dict[str, Any] = {}
    for key, example in calibration_fields(DEFAULT).items():
        if key not in entry:
            raise InputError(f"{where} lacks the field {key!r}")
        label, limits = f"{where}: {key}", PARAMETER_LIMITS[key]
        is_list = isinstance(example, list)
        values[key] = (
            checked_numbers(label, entry[key], len(example), *limits)
            if is_list
            else checked_number(label, entry[key], *limits)
        )
    chromatic, transient = values.pop("ch_chrom_w"), values.pop("ch_trans_w")
    return Calibration(channel_weights=[1, chromatic, chromatic, transient], **values).map(np.float64).map(np.asarray)


def calibration_fields(calibration: Calibration) -> dict[str, Any]:
    """Numbers and lists, under the names that a `cvvdp_parameters.json` has."""
    values = {name: np.asarray(value).tolist() for name, value in calibration.items()}
    weights = values.pop("channel_weights")
    return values | {"ch_chrom_w": weights[1], "ch_trans_w": weights[3]}


def calibration_json(calibration: Calibration) -> str:
    """The text of a `cvvdp_parameters.json`."""
    remarks = {"version": METRIC_VERSION, "internal_model_name": "cvvdp_mult_mutual", "bfilt_duration": 0.4}
    return json.dumps(remarks | VARIANT | calibration_fields(calibration), indent=2, allow_nan=False) + "\n"
