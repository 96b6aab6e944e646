"""Charts for a page. Only their lines stretch with its width, so their text keeps its size on a phone.

page.js reads the values under the pointer from what is written here.
"""

import json
import math
from collections.abc import Sequence, Sized

import numpy as np

from cvvdp_client.batch.rungs import Rung, curve
from cvvdp_client.reports.markup import escape, picture
from cvvdp_client.reports.table import kilobits
from cvvdp_client.result import Moment, Result
from cvvdp_client.visuals import distogram
from cvvdp_client.visuals.encoding import image_bytes
from cvvdp_core.calibration import CHANNELS

_STEPS = 10**6, 10**4  # of a line's coordinates, across and down: enough to tell any frame, and its JOD
_MOST_TICKS, _MOST_SHOTS = 7, 5000
_COLOURS = 8  # in page.css
# One for each resolution, from the largest down: a disc, a square, a triangle, a diamond, and a triangle on its tip.
_SHAPES = (
    "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0",
    "M-4-4h8v8h-8z",
    "M0-5.5 5.5 4h-11z",
    "M0-5.5 5.5 0 0 5.5-5.5 0z",
    "M0 5.5 5.5-4h-11z",
)
_COLUMNS = 250  # of a distogram, so that each has a pixel on a phone


class _Axis:
    unit, per_unit = "", 1  # in which the ticks are written

    def __init__(self, values: Sequence[float], least: float, log: bool = False, margin: float = 0.04) -> None:
        self._warp = math.log10 if log else float
        low, high = self._warp(min(values)), self._warp(max(values))
        least = max(least, abs(high) * 1e-9)  # so that the ends differ, however large they are
        spare = max(least - (high - low), 0) / 2 + (high - low) * margin
        self.low, self.high = low - spare, high + spare
        if log:
            decades = range(math.floor(low) - 1, math.ceil(high) + 2)
            choices = [
                [m * 10.0**e for e in decades for m in steps] for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,))
            ]
        else:
            unit = 10.0 ** math.floor(math.log10((self.high - self.low) / _MOST_TICKS))
            choices = [
                [step * i for i in range(math.floor(self.low / step), math.ceil(self.high / step) + 1)]
                for step in (unit, 2 * unit, 5 * unit, 10 * unit)
            ]
        within = [[tick for tick in ticks if self.low <= self._warp(tick) <= self.high] for ticks in choices]
        ticks = next((ticks for ticks in within if len(ticks) <= _MOST_TICKS), within[-1])
        self.ticks = ticks[:: -(-len(ticks) // _MOST_TICKS) or 1]

    def share(self, value: float) -> float:
        return (self._warp(value) - self.low) / (self.high - self.low)


def _time_axis(seconds: Sequence[float], least: float) -> _Axis:
    axis = _Axis(seconds, least, margin=0)
    axis.unit = "s"
    if axis.high - axis.low > 600:
        axis.unit, axis.per_unit = "min", 60
        axis.ticks = [60 * tick for tick in _Axis([axis.low / 60, axis.high / 60], 0, margin=0).ticks]
    return axis


def _x_ticks(x: _Axis) -> str:
    return "".join(f'<text x="{x.share(t):.2%}" y="100%" dy="17">{t / x.per_unit:g}</text>' for t in x.ticks)


def _grid(x: _Axis, y: _Axis) -> str:
    parts = [f'<line x1="{x.share(t):.2%}" x2="{x.share(t):.2%}" y2="100%"/>' for t in x.ticks]
    for tick in y.ticks:
        at = f"{1 - y.share(tick):.2%}"
        parts.append(f'<line y1="{at}" y2="{at}" x2="100%"/><text class="end" y="{at}" dx="-6" dy="4">{tick:g}</text>')
    return "".join(parts) + _x_ticks(x)


def _style(index: int) -> str:
    return f"series-{index % _COLOURS}"


def _lines(lines: Sequence[tuple[str, Sequence[Sequence[float]]]], x: _Axis, y: _Axis) -> str:
    across, down = _STEPS
    parts = [
        f'<polyline class="{_style(index)}" data-label="{escape(label)}" points="'
        + " ".join(f"{x.share(a) * across:.0f},{(1 - y.share(b)) * down:.0f}" for a, b in points)
        + '"/>'
        for index, (label, points) in enumerate(lines)
        if points
    ]
    return f'<svg viewBox="0 0 {across} {down}" preserveAspectRatio="none">{"".join(parts)}</svg>'


def _key(drawing: str, text: str) -> str:
    return f'<span><svg viewBox="-10 -7 20 14" width="20" height="14">{drawing}</svg> {escape(text)}</span>'


def _line_keys(lines: Sequence[tuple[str, Sized]]) -> list[str]:
    return [
        _key(f'<polyline class="{_style(index)}" points="-10,0 10,0"/>', label)
        for index, (label, points) in enumerate(lines)
        if points
    ]


def _figure(kind: str, drawing: str, keys: Sequence[str], x_label: str, y_label: str, data: str = "") -> str:
    return (
        f'<figure class="chart {kind}" {data}><div class="keys"><b>{escape(y_label)}</b>{"".join(keys)}</div>'
        f'<div class="plot" tabindex="0"><svg role="img" aria-label="{escape(f"{y_label} against {x_label}")}">'
        f"{drawing}</svg></div><figcaption>{escape(x_label)}</figcaption></figure>"
    )


def _shot_bars(shots: Sequence[Moment], fps: float, x: _Axis, y: _Axis) -> str:
    """A bar at each shot's JOD. Of more shots than can be seen, each stretch shows its worst."""
    (across, down), by_stretch = _STEPS, dict[int, tuple[int, Moment]]()
    for index, shot in sorted(enumerate(shots), key=lambda each: each[1].jod):
        by_stretch.setdefault(index * _MOST_SHOTS // max(len(shots), _MOST_SHOTS), (index, shot))
    listed = [[index, shot.frame, shot.frames, round(shot.jod, 2)] for index, shot in by_stretch.values()]
    bars = "".join(
        f"M{max(x.share(shot.time), 0) * across:.0f} {(1 - y.share(shot.jod)) * down:.0f}"
        f"H{min(x.share(shot.time + shot.frames / fps), 1) * across:.0f}"
        for _, shot in by_stretch.values()
    )
    return (
        f'<svg viewBox="0 0 {across} {down}" preserveAspectRatio="none">'
        f'<path class="shots" d="{bars}" data-shots="{json.dumps(listed, separators=(",", ":"))}"/></svg>'
    )


def timeline(lines: Sequence[tuple[str, Sequence[Sequence[float]]]], fps: float, shots: Sequence[Moment] = ()) -> str:
    """Each line is a label and its [seconds, JOD]."""
    if not (points := [point for _, line in lines for point in line]):
        return ""
    x = _time_axis([p[0] for p in points], 1e-3)
    y = _Axis([*(p[1] for p in points), *(shot.jod for shot in shots)], 0.1)
    keys, drawing = _line_keys(lines) if lines[1:] else [], _grid(x, y) + _lines(lines, x, y)
    if shots:
        keys.append(_key('<path class="shots" d="M-9 0H9"/>', "JOD of each shot"))
        drawing += _shot_bars(shots, fps, x, y)
    data = f'data-axes="{[x.low, x.high, y.high, y.low]}" data-fps="{escape(fps)}"'
    return _figure("timeline", drawing, keys, f"Time ({x.unit})", "JOD of each frame", data)


def _area(size: str) -> float:
    return math.prod(float(side) for side in size.split("×") if side.isdecimal())


def rate_curves(ladders: Sequence[tuple[str, Sequence[Rung]]], quality: str, digits: int = 3) -> str:
    """Each ladder's hull as a line, and every rung as a mark whose shape tells its resolution."""
    if not (rungs := [rung for _, ladder in ladders for rung in ladder]):
        return ""
    x, y = _Axis([r.bitrate for r in rungs], 0.4, log=True), _Axis([r.quality for r in rungs], 10.0 ** (2 - digits))
    sizes = sorted({rung.size for rung in rungs}, key=lambda size: (-_area(size), size))
    shape = {size: _SHAPES[min(index, len(_SHAPES) - 1)] for index, size in enumerate(sizes)}
    marks = []
    for index, (label, ladder) in enumerate(ladders):
        for r in ladder:
            facts = [r.size, f"{kilobits(r.bitrate)} kbit/s", f"{r.quality:.{digits}f} {quality}"]
            title = f"{label}, {r.name}: {', '.join(filter(None, facts))}" + " (off the hull)" * (not r.on_hull)
            marks.append(
                f'<svg x="{x.share(r.bitrate):.2%}" y="{1 - y.share(r.quality):.2%}">'
                f'<path class="mark {_style(index)}{" dropped" * (not r.on_hull)}" d="{shape[r.size]}">'
                f"<title>{escape(title)}</title></path></svg>"
            )
    keys = _line_keys(ladders)
    keys += [_key(f'<path class="key" d="{shape[size]}"/>', size) for size in sizes if size and sizes[1:]]
    if not all(rung.on_hull for rung in rungs):
        keys.append(_key(f'<path class="key dropped" d="{_SHAPES[0]}"/>', "off the hull"))
    drawing = _grid(x, y) + _lines([(label, curve(ladder)) for label, ladder in ladders], x, y) + "".join(marks)
    return _figure("rates", drawing, keys, "Bitrate (kbit/s)", quality)


def scatter(
    points: Sequence[tuple[float, float, str]], line: Sequence[Sequence[float]], x_label: str, y_label: str
) -> str:
    """Each point has its text. The line is the fit through them."""
    x, y = _Axis([p[0] for p in points], 1e-6), _Axis([p[1] for p in points] + [p[1] for p in line], 1e-6)
    marks = "".join(
        f'<svg x="{x.share(across):.2%}" y="{1 - y.share(up):.2%}"><circle class="mark" r="3.5">'
        f"<title>{escape(text)}</title></circle></svg>"
        for across, up, text in points
    )
    return _figure("scatter", _grid(x, y) + marks + _lines([("logistic fit", line)], x, y), [], x_label, y_label)


def colour_scale(colours: Sequence[Sequence[float]], top: str) -> str:
    stops = ", ".join(f"rgb({r:.0%} {g:.0%} {b:.0%})" for r, g, b in colours)
    return f'<span class="scale">0<i style="background: linear-gradient(to right, {stops})"></i>{top}</span>'


def distogram_panels(result: Result) -> str:
    """For each channel, a picture with one pixel for each band and stretch of time."""
    from matplotlib import colormaps

    colours = colormaps[distogram.COLOURS]
    values, firsts = distogram.columns(result._breakdown, _COLUMNS)
    top, bands = max(float(values.max()), 0.01), distogram.band_labels(result.frequencies)
    x = _time_axis([(result.first_frame + end) / (result.fps or 1) for end in (0, result.frames)], 0)
    labels = "".join(f"<span>{label}</span>" for label in bands)
    panels = []
    for name, plane in zip(CHANNELS, values, strict=False):
        cells = json.dumps((plane.T * 100).round().astype(int).tolist(), separators=(",", ":"))
        panels.append(
            f'<div><b>{name}</b><div class="panel"><div class="bands">{labels}</div>'
            f'<div class="plot" data-cells="{cells}">'
            + picture(image_bytes(colours(plane.T / top, bytes=True)[..., :3]), f"The {name} channel's error")
            + (f"<svg>{_x_ticks(x)}</svg>" if result.fps else "")
            + "</div></div></div>"
        )
    return (
        f'<figure class="chart distogram" data-frames="{firsts.tolist() if result.fps else ""}"><div class="keys">'
        f"{colour_scale(colours(np.linspace(0, 1, 9))[:, :3].tolist(), f'{top:.2g}')}</div>"
        f'<div class="panels">{"".join(panels)}</div><figcaption>'
        f"{f'Across: time ({x.unit}). ' * bool(result.fps)}"
        "Down: spatial frequency (cycles per degree).</figcaption></figure>"
    )
