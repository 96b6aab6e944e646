"""Reads the reference's configuration files: display models, colour spaces and calibrations."""

import json
import math
import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvvdp_core import bands
from cvvdp_core.calibration import DEFAULT, METRIC_VERSION, Calibration
from cvvdp_core.colour import BT709, COLOUR_SPACES, ColourSpace
from cvvdp_core.display import INCH, LIMITS, Display
from cvvdp_core.documents import parse_json, read_bytes
from cvvdp_core.errors import InputError, Warn, unknown
from cvvdp_core.limits import checked_number
from cvvdp_core.presets import PRESETS

ConfigPaths = Iterable[str | os.PathLike[str]] | str | os.PathLike[str]
AnyDisplay = str | Mapping[str, Any] | Display  # a name, the fields of a file's entry, or one that is ready

_KINDS = ("display_models", "color_spaces", "cvvdp_parameters")
_MEGABYTES = 10  # the most that one file may hold

# The file's name for a number, ours, and the factor between their units.
_DISPLAY_FIELDS = {
    "max_luminance": ("peak", 1),
    "contrast": ("contrast", 1),
    "E_ambient": ("ambient", 1),
    "k_refl": ("reflectivity", 1),
    "exposure": ("exposure", 1),
    "diagonal_size_inches": ("diagonal", 1),
    "diagonal_size_meters": ("diagonal", 1 / INCH),
    "viewing_distance_meters": ("distance", 1),
    "viewing_distance_inches": ("distance", INCH),
    "fov_diagonal": ("fov", 1),
    "pixels_per_degree": ("fixed_ppd", 1),
}
_PRIMARIES = ("RGB2X", "RGB2Y", "RGB2Z")

# What selects the model that we implement. A file that says otherwise describes another metric.
_VARIANT = {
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
_REMARKS = ("name", "source", "comment", "version", "calibration_date", "internal_model_name", "bfilt_duration")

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


def _numbers(label: str, value: object, count: int, low: float, high: float) -> list[float]:
    if not isinstance(value, list | tuple) or len(value) != count:
        raise InputError(f"{label} must be a list of {count} numbers, not {reprlib.repr(value)}")
    return [checked_number(label, item, low, high) for item in value]


def checked_eotf(where: str, eotf: Any) -> str | float:
    if eotf in ("sRGB", "PQ", "HLG", "linear"):
        return str(eotf)
    try:
        return checked_number("", float(eotf) if isinstance(eotf, str) else eotf, 0.5, 10)
    except ValueError:
        raise InputError(f"{where}: EOTF must be sRGB, PQ, HLG, linear or a gamma, not {eotf!r}") from None


class ConfigFiles(Sequence[Path]):
    """Configuration paths, with the content that their files had when this was made.

    Given as `config_paths`, it shows every comparison of a run the same settings, whatever happens to the files.
    """

    def __init__(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        self._paths = [Path(path) for path in paths]
        self.contents: dict[str, dict[Path, bytes]] = {kind: {} for kind in _KINDS}
        for path in self._paths:
            try:
                self._add(path)
            except OSError as error:
                raise InputError(f"cannot read the configuration path {path}: {error.strerror}") from error

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        return self._paths[index]

    def _add(self, path: Path) -> None:
        path.stat()
        candidates = sorted(path.iterdir()) if path.is_dir() else [path]
        found = {k: [p for p in candidates if p.name.startswith(k) and p.suffix.lower() == ".json"] for k in _KINDS}
        if not any(found.values()):
            names = ", ".join(f"{kind}*.json" for kind in _KINDS)
            raise InputError(
                f"{path} {'holds no' if path.is_dir() else 'is not named as a'} configuration file ({names})"
            )
        calibrations = found["cvvdp_parameters"]
        if len(calibrations) > 1 and path / "cvvdp_parameters.json" not in calibrations:
            raise InputError(f"{path} holds several cvvdp_parameters files; name the one to use")
        for kind, files in found.items():
            for file in sorted(files, key=lambda file: file.stem != kind):
                self.contents[kind].setdefault(file, read_bytes(file, _MEGABYTES))

    def with_calibration(self, calibration: Calibration) -> "ConfigFiles":
        changed, text = copy(self), calibration_json(calibration)
        changed.contents = self.contents | {"cvvdp_parameters": {Path("cvvdp_parameters.json"): text.encode()}}
        return changed


class Config:
    """The files among `paths` and then in CVVDP_PATH. Earlier ones win, and the built-in values come last."""

    def __init__(self, paths: ConfigPaths, warn: Warn) -> None:
        if isinstance(paths, str | os.PathLike):
            paths = [paths]
        if not isinstance(paths, ConfigFiles):
            paths = ConfigFiles([*paths, *filter(None, os.environ.get("CVVDP_PATH", "").split(os.pathsep))])
        self.paths, self._warn = paths, warn
        self._parsed: dict[str, dict[str, tuple[Path, Any]]] = {}

    @property
    def files(self) -> list[Path]:
        return [path for contents in self.paths.contents.values() for path in contents]

    def _entries(self, kind: str) -> dict[str, tuple[Path, Any]]:
        if kind not in self._parsed:
            files = reversed(self.paths.contents[kind].items())
            self._parsed[kind] = {
                k: (path, entry) for path, raw in files for k, entry in parse_json(raw, path).items() if k[:1] != "_"
            }
        return self._parsed[kind]

    def _check_fields(self, where: str, entry: object, known: Iterable[str]) -> dict[str, Any]:
        from difflib import get_close_matches

        if not isinstance(entry, dict):
            raise InputError(f"{where} must be a JSON object")
        names = {name.lower(): name for name in known}
        for key in entry:
            if key in names.values() or key in _REMARKS or key.startswith("_"):
                continue
            if nearest := get_close_matches(key.lower(), names, n=1, cutoff=0.7):
                raise InputError(f"{where} has an unknown field {key!r}; did you mean {names[nearest[0]]!r}?")
            self._warn(f"{where} has an unknown field {key!r}, which is ignored")
        return entry

    def display_names(self) -> list[str]:
        return list({**PRESETS, **self._entries("display_models")})

    def display(self, name: AnyDisplay) -> Display:
        if isinstance(name, Display):
            return name
        if isinstance(name, Mapping):
            return self._parse_display(str(name.get("name", "custom")), "the display", {str(k): name[k] for k in name})
        if not isinstance(name, str):
            raise InputError(f"display must be a name, a Display or a dict, not {reprlib.repr(name)}")
        entries = self._entries("display_models")
        if name in entries:
            path, entry = entries[name]
            return self._parse_display(name, f"{path}: display {name!r}", entry)
        if name not in PRESETS:
            raise unknown("display", name, self.display_names(), "`cvvdp-client displays` lists them")
        preset = PRESETS[name]  # its colour space may have been redefined
        return replace(preset, space=self.colour_space(next(k for k, v in COLOUR_SPACES.items() if v is preset.space)))

    def _parse_display(self, name: str, where: str, entry: object) -> Display:
        entry = self._check_fields(where, entry, [*_DISPLAY_FIELDS, "resolution", "colorspace", "min_luminance"])
        for key in ("resolution", "max_luminance"):
            if key not in entry:
                raise InputError(f"{where} lacks the field {key!r}")
        width, height = _numbers(f"{where}: resolution", entry["resolution"], 2, 1, 1e6)
        if width % 1 or height % 1:
            raise InputError(f"{where}: resolution must be whole numbers")
        values: dict[str, Any] = {}
        for key, (field, factor) in _DISPLAY_FIELDS.items():
            if key in entry:
                if field in values:
                    raise InputError(f"{where} gives its {field} twice; remove {key!r}")
                low, high = LIMITS[field]
                values[field] = checked_number(f"{where}: {key}", entry[key], low / factor, high / factor) * factor
        if "min_luminance" in entry:
            black = checked_number(f"{where}: min_luminance", entry["min_luminance"], 0, values["peak"])
            values["contrast"] = values["peak"] / black if black else math.inf
        if "fixed_ppd" not in values:
            if "fov" in values and "diagonal" in values:
                raise InputError(f"{where} gives both fov_diagonal and a diagonal size; remove one")
            if "fov" not in values and not {"diagonal", "distance"} <= values.keys():
                needs = "pixels_per_degree, fov_diagonal, or diagonal_size_inches with viewing_distance_meters"
                raise InputError(f"{where} needs {needs}")
        space = entry.get("colorspace", "sRGB")
        if not isinstance(space, str):
            raise InputError(f"{where}: colorspace must be a name, not {space!r}")
        try:
            return Display(name, int(width), int(height), space=self.colour_space(space), **values)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error

    def colour_space(self, name: str) -> ColourSpace:
        entries = self._entries("color_spaces")
        if name not in entries:
            if name not in COLOUR_SPACES:
                raise unknown("colorspace", name, [*COLOUR_SPACES, *entries])
            return COLOUR_SPACES[name]
        path, entry = entries[name]
        where = f"{path}: colour space {name!r}"
        entry = self._check_fields(where, entry, ["EOTF", "whitepoint", *_PRIMARIES, "XYZ2R", "XYZ2G", "XYZ2B"])
        eotf = checked_eotf(where, entry.get("EOTF"))
        if name == "luminance" and entry.keys().isdisjoint(_PRIMARIES):
            return ColourSpace(eotf, BT709)
        return ColourSpace(eotf, tuple(tuple(_numbers(f"{where}: {k}", entry.get(k), 3, -10, 10)) for k in _PRIMARIES))

    def calibration(self) -> Calibration:
        if not (files := self.paths.contents["cvvdp_parameters"]):
            return DEFAULT
        path = next(iter(files))
        entry = parse_json(files[path], path)
        for key, wanted in _VARIANT.items():
            if entry.get(key, wanted) != wanted:
                raise InputError(
                    f"{path}: {key} is {entry[key]!r}, a model variant that is not implemented (only {wanted!r})"
                )
        self._check_fields(str(path), entry, [*_VARIANT, *PARAMETER_LIMITS])
        return parse_calibration(str(path), entry)


def parse_calibration(where: str, entry: Mapping[str, Any]) -> Calibration:
    """The inverse of `calibration_fields`. It checks every value, and an error starts with `where`."""
    values: dict[str, Any] = {}
    for key, example in calibration_fields(DEFAULT).items():
        if key not in entry:
            raise InputError(f"{where} lacks the field {key!r}")
        label, limits = f"{where}: {key}", PARAMETER_LIMITS[key]
        is_list = isinstance(example, list)
        values[key] = (
            _numbers(label, entry[key], len(example), *limits)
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
    return json.dumps(remarks | _VARIANT | calibration_fields(calibration), indent=2, allow_nan=False) + "\n"
