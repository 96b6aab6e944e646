"""A display in the reference's two halves: its light, and its geometry."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from cvvdp_client.errors import InputError
from cvvdp_client.pycvvdp.changes import Checked, plain
from cvvdp_core.config import Config, ConfigPaths, checked_eotf
from cvvdp_core.display import INCH, LIMITS, Display, pixels_per_degree
from cvvdp_core.limits import checked_number, whole_number

UNNAMED = "unspecified"
_HEADSET_DISTANCE = 3  # metres; the reference's, for a field of view with no distance


def _config(paths: ConfigPaths | None) -> Config:
    return Config(paths or (), warnings.warn)


class vvdp_display_photometry(Checked):
    _UNUSED = """forward source_2_target_colorspace linear_2_target_colorspace is_input_display_encoded
        get_black_level get_peak_luminance rgb2xyz rgb2xyz_list"""
    _CONSTRUCTED = "Y_peak contrast EOTF E_ambient k_refl exposure"
    _ADVICE = "for a model of your own, pass its light in cd/m² to a display with EOTF='linear'"

    @classmethod
    def load(cls, display_name: str, config_paths: ConfigPaths | None = None) -> "vvdp_display_photo_eotf":
        d = _config(config_paths).display(display_name)
        loaded = vvdp_display_photo_eotf(
            d.peak, d.contrast, "sRGB", d.space.eotf, d.ambient, d.reflectivity, d.exposure
        )
        loaded.short_name, loaded._space = display_name, d.space
        return loaded


class vvdp_display_photo_eotf(vvdp_display_photometry):
    """`EOTF` replaces the colour space's own curve. The numbers may be changed later, as attributes."""

    def __init__(
        self,
        Y_peak: float,
        contrast: float = 1000,
        source_colorspace: str = "sRGB",
        EOTF: str | float | None = None,
        E_ambient: float = 0,
        k_refl: float = 0.005,
        exposure: float = 1,
        name: str | None = None,
        config_paths: ConfigPaths | None = None,
    ) -> None:
        self._space = _config(config_paths).colour_space(source_colorspace)
        self.Y_peak, self.contrast, self.EOTF = Y_peak, contrast, self._space.eotf if EOTF is None else EOTF
        self.E_ambient, self.k_refl, self.exposure = E_ambient, k_refl, exposure
        self.name, self.short_name = name, UNNAMED
        self._light()

    def _light(self) -> dict[str, Any]:
        """Its part of a `Display`."""
        ours = {"Y_peak": "peak", "E_ambient": "ambient", "k_refl": "reflectivity"}
        ours |= {"contrast": "contrast", "exposure": "exposure"}
        numbers = {
            field: checked_number(name, plain(name, getattr(self, name)), *LIMITS[field])
            for name, field in ours.items()
        }
        return numbers | {"space": self._space._replace(eotf=checked_eotf("the display", plain("EOTF", self.EOTF)))}

    def get_peak_luminance(self) -> float:
        return self.Y_peak

    def get_black_level(self) -> tuple[float, float]:
        """The display's own black, and the light that it reflects."""
        display = Display(UNNAMED, 1, 1, **self._light())
        return display.black, display.reflected

    def print(self) -> None:
        black, reflected = self.get_black_level()
        print(f"Peak {self.Y_peak:g}, black {black:.4g} and reflected {reflected:.4g} cd/m^2; EOTF {self.EOTF}")


class vvdp_display_geometry(Checked):
    """`ppd` alone fixes it; else one field of view in degrees; else the diagonal with a distance.

    The attributes `fixed_ppd`, `resolution`, `distance_m` and `display_size_m` may be changed later.
    """

    _UNUSED = "display_size_deg"
    _CONSTRUCTED = "fixed_ppd resolution distance_m display_size_m"
    _ADVICE = "set display_size_m, distance_m or fixed_ppd"
    _has_size = False  # whether the constructor knew the size and the distance in metres

    fixed_ppd: float | None
    distance_m: float
    display_size_m: Sequence[float]

    def __init__(
        self,
        resolution: Sequence[int],
        distance_m: float | None = None,
        distance_display_heights: float | None = None,
        fov_horizontal: float | None = None,
        fov_vertical: float | None = None,
        fov_diagonal: float | None = None,
        diagonal_size_inches: float | None = None,
        ppd: float | None = None,
    ) -> None:
        width, height = self.resolution = checked_resolution("resolution", resolution)
        spans = {"horizontal": width, "vertical": height, "diagonal": math.hypot(width, height)}
        angles = zip(spans, (fov_horizontal, fov_vertical, fov_diagonal), strict=True)
        views = [(spans[way], _checked(f"fov_{way}", angle, "fov")) for way, angle in angles if angle is not None]
        if views[1:] or None not in (distance_m, distance_display_heights):
            raise InputError("give only one field of view, and only one of distance_m and distance_display_heights")
        if ppd is not None:
            self.fixed_ppd = _checked("ppd", ppd, "fixed_ppd")
            return
        pitch = None  # of the pixels, in metres
        if diagonal_size_inches is not None:
            pitch = INCH * _checked("diagonal_size_inches", diagonal_size_inches, "diagonal") / spans["diagonal"]
        if views:
            pixels_away = views[0][0] / (2 * math.tan(math.radians(views[0][1] / 2)))
            pitch = _checked("distance_m", distance_m or _HEADSET_DISTANCE, "distance") / pixels_away
        elif distance_display_heights is not None:
            pixels_away = height * _checked("distance_display_heights", distance_display_heights, "distance")
        elif distance_m is not None and pitch is not None:
            pixels_away = _checked("distance_m", distance_m, "distance") / pitch
        else:
            raise InputError("the geometry needs ppd, a field of view, or distance_m with diagonal_size_inches")
        ppd = _checked("the pixels per degree", pixels_per_degree(pixels_away), "fixed_ppd")
        if pitch is None:
            self.fixed_ppd = ppd
        else:
            self.fixed_ppd, self._has_size = None, True
            self.distance_m, self.display_size_m = pixels_away * pitch, (width * pitch, height * pitch)

    @classmethod
    def load(cls, display_name: str, config_paths: ConfigPaths | None = None) -> "vvdp_display_geometry":
        d = _config(config_paths).display(display_name)
        size = d.width, d.height
        return cls(size, d.distance, fov_diagonal=d.fov, diagonal_size_inches=d.diagonal, ppd=d.fixed_ppd)

    def get_ppd(self) -> float:
        self._refuse_ignored_changes()
        if self.fixed_ppd is not None:
            for name in ("distance_m", "display_size_m"):
                if not self._has_size and self._is_replaced(name):
                    raise InputError(f"{name} has no effect on a geometry that was made with no size; make a new one")
            return _checked("fixed_ppd", self.fixed_ppd, "fixed_ppd")
        size = plain("display_size_m", self.display_size_m)
        if not isinstance(size, list) or len(size) != 2:
            raise InputError(f"display_size_m must be (width, height), not {size!r}")
        pitch = checked_number("display_size_m", size[0], 1e-12, 1e12)
        pitch /= checked_resolution("resolution", self.resolution)[0]
        return pixels_per_degree(_checked("distance_m", self.distance_m, "distance") / pitch)

    def print(self) -> None:
        print(f"{self.resolution[0]}x{self.resolution[1]} at {self.get_ppd():.4g} pixels per degree")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_ppd" in state:  # pickled by a release that kept only the pixels per degree
            self.fixed_ppd = vars(self).pop("_ppd")


def _checked(name: str, value: object, kind: str) -> float:
    return checked_number(name, plain(name, value), *LIMITS[kind])


def checked_resolution(name: str, value: Any) -> tuple[int, int]:
    if not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be (width, height), not {value!r}")
    return whole_number(name, plain(name, value[0]), 1), whole_number(name, plain(name, value[1]), 1)


def as_photometry(
    given: object, config_paths: ConfigPaths | None, label: str = "display_photometry"
) -> vvdp_display_photo_eotf:
    if isinstance(given, str):
        return vvdp_display_photometry.load(given, config_paths)
    if isinstance(given, vvdp_display_photometry):
        given._refuse_ignored_changes()
    if not isinstance(given, vvdp_display_photo_eotf):
        raise InputError(
            f"{label} must be a display's name or a vvdp_display_photo_eotf, not {type(given).__name__}, "
            f"whose forward our engines would not call; {vvdp_display_photometry._ADVICE}"
        )
    return given


def as_geometry(given: object) -> vvdp_display_geometry:
    if not isinstance(given, vvdp_display_geometry):
        raise InputError(f"display_geometry must be a vvdp_display_geometry, not {given!r}")
    given._refuse_ignored_changes()
    return given


def joined(light: vvdp_display_photo_eotf, size: Sequence[int], pix_per_deg: object) -> Display:
    """`size` is the width and height to which a source is resized."""
    name = f"custom-display: {UNNAMED}" if light.short_name == UNNAMED else light.short_name
    ppd = _checked("pix_per_deg", pix_per_deg, "fixed_ppd")
    return Display(name, *checked_resolution("resolution", size), fixed_ppd=ppd, **light._light())
