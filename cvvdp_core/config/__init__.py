"""The reference's configuration files: display models, colour spaces and calibrations."""

from cvvdp_core.config.files import ConfigFiles, ConfigPaths
from cvvdp_core.config.parameters import PARAMETER_LIMITS, calibration_fields, calibration_json, parse_calibration
from cvvdp_core.config.reader import AnyDisplay, Config, checked_eotf

__all__ = [
    "PARAMETER_LIMITS",
    "AnyDisplay",
    "Config",
    "ConfigFiles",
    "ConfigPaths",
    "calibration_fields",
    "calibration_json",
    "checked_eotf",
    "parse_calibration",
]
