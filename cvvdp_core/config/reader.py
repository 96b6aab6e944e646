"""Looks up displays, colour spaces and the calibration: in the files, and then among the built-in ones."""

import math
import os
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvvdp_core.calibration import DEFAULT, Calibration
from cvvdp_core.colour import BT709, COLOUR_SPACES, ColourSpace
from cvvdp_core.config.files import ConfigFiles, ConfigPaths
from cvvdp_core.config.parameters import PARAMETER_LIMITS, VARIANT, parse_calibration
from cvvdp_core.display import INCH, LIMITS, Display
from cvvdp_core.documents import parse_json
from cvvdp_core.errors import InputError, Warn, unknown
from cvvdp_core.limits import checked_number, checked_numbers
from cvvdp_core.presets import PRESETS

AnyDisplay = str | Mapping[str, Any] | Display  # a name, the fields of a file's entry, or one that is ready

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

_REMARKS = ("name", "source", "comment", "version", "calibration_date", "internal_model_name", "bfilt_duration")


def checked_eotf(where: str, eotf: Any) -> str | float:
    if eotf in ("sRGB", "PQ", "HLG", "linear"):
        return str(eotf)
    try:
        return checked_number("", float(eotf) if isinstance(eotf, str) else eotf, 0.5, 10)
    except ValueError:
        raise InputError(f"{where}: EOTF must be sRGB, PQ, HLG, linear or a gamma, not {eotf!r}") from None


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
        plain, _, space = name.partition(":")
        if space and plain in self.display_names():
            space = {"pq": "BT.2020-PQ", "hlg": "BT.2020-HLG"}.get(space.lower(), space)
            return replace(self.display(plain), name=f"{plain}:{space}", space=self.colour_space(space))
        if name not in PRESETS:
            raise unknown("display", name, self.display_names(), "`cvvdp-client displays` lists them")
        preset = PRESETS[name]  # its colour space may have been redefined
        return replace(preset, space=self.colour_space(next(k for k, v in COLOUR_SPACES.items() if v is preset.space)))

    def _parse_display(self, name: str, where: str, entry: object) -> Display:
        entry = self._check_fields(where, entry, [*_DISPLAY_FIELDS, "resolution", "colorspace", "min_luminance"])
        for key in ("resolution", "max_luminance"):
            if key not in entry:
                raise InputError(f"{where} lacks the field {key!r}")
        width, height = checked_numbers(f"{where}: resolution", entry["resolution"], 2, 1, 1e6)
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
        return ColourSpace(
            eotf, tuple(tuple(checked_numbers(f"{where}: {k}", entry.get(k), 3, -10, 10)) for k in _PRIMARIES)
        )

    def calibration(self) -> Calibration:
        if not (files := self.paths.contents["cvvdp_parameters"]):
            return DEFAULT
        path = next(iter(files))
        entry = parse_json(files[path], path)
        for key, wanted in VARIANT.items():
            if entry.get(key, wanted) != wanted:
                raise InputError(
                    f"{path}: {key} is {entry[key]!r}, a model variant that is not implemented (only {wanted!r})"
                )
        self._check_fields(str(path), entry, [*VARIANT, *PARAMETER_LIMITS])
        return parse_calibration(str(path), entry)
