"""Everything that can change a score. `Options` is the table from which the flags, keywords and cache keys follow."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cvvdp_client.option_table import SWITCH, Kind, check_fields, number, one_of, option, options_of, text, whole
from cvvdp_client.pixels.colours import NAMED_CURVES, NAMED_PRIMARIES
from cvvdp_client.shot_lists import shot_list
from cvvdp_client.times import parse_time
from cvvdp_core.colour import YCBCR_TO_RGB
from cvvdp_core.config import AnyDisplay
from cvvdp_core.display import LIMITS, Display
from cvvdp_core.errors import InputError, unknown
from cvvdp_core.limits import MAX_FPS, whole_number
from cvvdp_core.resize import MODES
from cvvdp_core.temporal import PADDINGS

LEAST_WINDOWS = 30  # with fewer, the interval of an estimate does not hold
_COLOURS = {"black": "#000000", "grey": "#808080", "gray": "#808080", "white": "#ffffff"}


def parse_frames(text: str) -> tuple[int | None, int, int | None]:
    """First, step and last (inclusive), from `first:step:last`, `first:last` or `first:`.

    >>> parse_frames("10:2:20"), parse_frames("5:")
    ((10, 2, 20), (5, 1, None))
    """
    match = re.fullmatch(r"([0-9]{0,12}):(?:([0-9]{1,12}):)?([0-9]{0,12})", str(text).replace(" ", ""))
    if match:
        first, step, last = (int(part) if part else None for part in match.groups())
        if step != 0 and (last is None or last >= (first or 0)):
            return first, step or 1, last
    raise InputError(f"--frames must be first:step:last, first:last or first:, counting upwards, not {text!r}")


def parse_size(text: str, flag: str = "--raw-size") -> tuple[int, int]:
    """Width and height."""
    if not (match := re.fullmatch(r"([0-9]{1,9})[xX]([0-9]{1,9})", str(text))):
        raise InputError(f"{flag} must be like 1920x1080, not {text!r}")
    return int(match[1]), int(match[2])


def parse_colour(text: str) -> tuple[float, ...]:
    code = _COLOURS.get(str(text).lower(), str(text))
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", code):
        raise InputError(f"--background must be black, grey, white or #RRGGBB, not {text!r}")
    return tuple(byte / 255 for byte in bytes.fromhex(code[1:]))


def parse_crop(text: str | None) -> list[tuple[int, ...] | str]:
    """For the test and the reference: `auto`, `off`, or width and height, then perhaps left and top.

    >>> parse_crop("1920:800:0:140,off")
    [(1920, 800, 0, 140), 'off']
    """
    parts = ["auto"] if text is None else str(text).split(",", 1)
    if not all(re.fullmatch(r"auto|off|([0-9]{1,9}:[0-9]{1,9})(:[0-9]{1,9}:[0-9]{1,9})?", part) for part in parts):
        raise InputError(f"--crop must be W:H:X:Y, W:H, auto or off, for both sides or as TEST,REF, not {text!r}")
    return [part if part.isalpha() else tuple(map(int, part.split(":"))) for part in (parts[0], parts[-1])]


def per_side(value: str | int | None) -> list[str | None]:
    """A setting for the test and one for the reference, from `both` or `test,ref`; `auto` follows the file."""
    parts = ["auto"] if value is None else str(value).split(",", 1)
    return [None if part == "auto" else part for part in (parts[0], parts[-1])]


def _for_each_side(metavar: str, known: Sequence[str], spell: Callable[[str], str] = str) -> Kind:
    def check(name: str, value: Any) -> Any:
        value = spell(str(value))
        for part in per_side(value):
            if part is not None and part not in known:
                raise unknown(name, part, (*known, "auto"))
        return value

    return Kind(check, {"metavar": metavar})


def _parse_chain(chain: str) -> None:
    from cvvdp_client.sources.chains import parse_chain  # it loads FFmpeg

    parse_chain(str(chain))


_CHAIN = text("CHAIN", _parse_chain)
# A mapping is copied, since the caller may go on to change theirs.
_DISPLAY = Kind(
    lambda _, value: deepcopy(dict(value)) if isinstance(value, Mapping) else value or None, {"metavar": "NAME"}
)


def _check_displays(name: str, value: Any) -> tuple[Any, ...]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    displays = tuple(_DISPLAY.check(name, each) for each in (value if is_list else [value]))
    if not all(isinstance(each, str | Mapping | Display) for each in displays):
        raise InputError(f"{name} must be a list of displays or of their names, not {value!r}")
    return displays


_DISPLAYS = Kind(_check_displays, {"metavar": "NAME", "nargs": "+", "action": "extend"})
_PATHS = Kind(
    lambda _, value: (value,) if isinstance(value, str | os.PathLike) else value,
    {"metavar": "PATH", "nargs": "+", "action": "extend"},
)
# -1 is the reference's way to say all.
_COUNT = Kind(lambda name, value: None if value == -1 else whole_number(name, value, 1), whole().keywords)
_START = Kind(lambda name, value: parse_time(name, value) or None, {"metavar": "TIME"})
_DURATION = Kind(parse_time, {"metavar": "TIME"})
_display, _reading, _pairing, _part = (partial(option, group) for group in ("display", "reading", "pairing", "part"))


@dataclass(frozen=True, kw_only=True)
class Options:
    display: AnyDisplay | None = _display(
        _DISPLAY,
        "default standard_4k, or the standard HDR display for HDR content; NAME:SPACE sets its colour space",
        short="-d",
    )
    displays: Sequence[AnyDisplay] = option(
        "displays", _DISPLAYS, "a result for each of these displays, from one decode", default=()
    )
    config_paths: Sequence[str | os.PathLike[str]] = _display(
        _PATHS,
        "display_models*.json, color_spaces*.json, cvvdp_parameters*.json, or folders of them",
        short="-c",
        default=(),
    )
    pix_per_deg: float | None = _display(
        number("PPD", *LIMITS["fixed_ppd"]), "pixels per degree, in place of the display's geometry"
    )
    peak: float | None = _display(number("CD_M2", *LIMITS["peak"]), "peak luminance")
    contrast: float | None = _display(number("RATIO", *LIMITS["contrast"]), "peak over black level")
    ambient: float | None = _display(number("LUX", *LIMITS["ambient"]), "ambient light")
    exposure: float | None = _display(number("FACTOR", *LIMITS["exposure"]), "multiplies the content's linear light")
    diagonal: float | None = _display(number("INCHES", *LIMITS["diagonal"]), "size of the screen")
    distance: float | None = _display(number("METRES", *LIMITS["distance"]), "viewing distance")

    range: str | None = _reading(
        _for_each_side("limited|full", ("limited", "full")),
        "override the tag; TEST,REF sets each side, and auto follows the file",
    )
    matrix: str | None = _reading(
        _for_each_side("bt709|bt601|bt2020", list(YCBCR_TO_RGB)), "override the tag; TEST,REF as for --range"
    )
    transfer: str | None = _reading(
        _for_each_side("sdr|pq|hlg|linear", list(NAMED_CURVES), str.lower), "override the tag; TEST,REF as for --range"
    )
    primaries: str | None = _reading(
        _for_each_side("bt709|bt2020|p3", list(NAMED_PRIMARIES), str.lower), "override the tag; TEST,REF as for --range"
    )
    stream: str | int | None = _reading(
        text("NAME|N"),
        "the video track, a playlist's variant, or an EXR's layer or part, by name or number; TEST,REF as for --range",
    )
    background: str = _reading(
        text("COLOUR", parse_colour), "behind transparency: black (default), grey, white or #RRGGBB", default="black"
    )
    crop: str | None = _reading(
        text("W:H:X:Y|off", parse_crop), "score this part, or ignore the file's own crop; TEST,REF as for --range"
    )
    film_grain: str | None = _reading(
        _for_each_side("on|off", ("on", "off")), "off decodes AV1 without its synthetic grain; TEST,REF as for --range"
    )
    test_filter: str | None = _reading(_CHAIN, "FFmpeg's filters for the test, as -vf takes them")
    ref_filter: str | None = _reading(_CHAIN, "and for the reference")
    raw_size: str | None = _reading(text("WxH", parse_size), "of headerless video")
    raw_format: str | None = _reading(text("PIX_FMT"), "of headerless video, such as yuv420p10le")
    fps: float | None = _reading(
        number(None, 1e-3, MAX_FPS), "set the frame rate, and pair frames by index whatever their timestamps"
    )
    nframes: int | None = _reading(_COUNT, "use only the first N frames", short="-n")
    frames: str | None = _reading(
        text("FIRST:STEP:LAST", parse_frames), "inclusive; video counts from 0, numbered frames by their numbers"
    )
    dim_order: str | None = option("arrays", text(None), "the axes of arrays; it has no flag")

    temp_padding: str = _pairing(
        one_of(PADDINGS), "what precedes the first frame (default replicate)", default="replicate"
    )
    temp_resample: float | None = _pairing(
        number("MAX", 1e-3, math.inf),
        "compare clips of different or variable rates at a common rate, of at most MAX (166)",
        bare=166.0,
    )
    shortest: bool = _pairing(SWITCH, "score the common part of clips of unequal length", default=False)
    test_offset: int = _pairing(whole(0), "skip the test's first N frames", default=0)
    ref_offset: int = _pairing(whole(0), "skip the reference's first N frames", default=0)
    align: bool = _pairing(SWITCH, "find a constant shift of up to two seconds, report it and remove it", default=False)
    full_screen_resize: str | None = _pairing(one_of(MODES), "resize both to the display's resolution", short="-f")
    fit: bool = _pairing(SWITCH, "make --full-screen-resize keep the picture's shape", default=False)
    resize_to_ref: str | None = _pairing(one_of(MODES), "resize the test to the reference (bicubic)", bare="bicubic")

    start: float | str | None = _part(_START, "score from here on, in context; seconds or [HH:]MM:SS.mmm")
    duration: float | str | None = _part(_DURATION, "score this much; by default, up to the end")

    shots: Any = option(
        "long titles",
        Kind(shot_list, {"metavar": "FILE"}),
        "score each shot too; the cuts are found, or are read from Av1an's JSON, PySceneDetect's CSV or a list",
        bare=True,
    )
    sample: int | None = option(
        "long titles", whole(LEAST_WINDOWS, 10**6), "estimate the score from N short windows; 240 is a good number"
    )

    fast: bool = option(
        "speed", SWITCH, "leave out what a check shows to be invisible; the score stays within 1e-4 JOD", default=False
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if self.full_screen_resize and self.resize_to_ref:
            raise InputError("--full-screen-resize and --resize-to-ref exclude each other")
        if self.pix_per_deg and (self.diagonal or self.distance):
            raise InputError("--pix-per-deg replaces the geometry, so --diagonal and --distance cannot go with it")
        if self.fit and not self.full_screen_resize:
            raise InputError("--fit needs --full-screen-resize")
        if self.display and self.displays:
            raise InputError("--display and --displays exclude each other")
        if self.sample and self.shots:
            raise InputError("--shots needs every frame, so it cannot go with --sample")
        if self.sample and self.temp_resample:
            raise InputError("--temp-resample has to decode every frame, so it cannot go with --sample")
        if self.duration == 0:
            raise InputError("--duration must be above 0")

    @property
    def each_display(self) -> Sequence[AnyDisplay | None]:
        """None stands for `display`."""
        return [*self.displays] or [None]

    def changed(self, **changes: Any) -> "Options":
        for name in changes.keys() - NAMES:
            raise TypeError(str(unknown("option", name, NAMES)))
        if changes.get("display") or changes.get("displays"):  # either replaces both
            changes = {"display": None, "displays": None} | changes
        return replace(self, **changes)

    def given(self, *groups: str) -> dict[str, Any]:
        """The options of these groups that differ from their defaults, so that a new one changes no cache key."""
        names = [name for name, entry in options_of(self).items() if entry.group in groups and name != "config_paths"]
        return {name: value for name in names if (value := getattr(self, name)) != getattr(type(self), name)}


NAMES = tuple(options_of(Options))
