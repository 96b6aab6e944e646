"""The page for one pair."""

from statistics import NormalDist

from PIL import Image

from cvvdp_client.reports import charts, markup
from cvvdp_client.reports.diagnosis import diagnosis, extent, omissions, shot_text, worst_shots
from cvvdp_client.reports.text import timestamp
from cvvdp_client.result import Result
from cvvdp_client.scoring.breakdown import filter_delay
from cvvdp_client.scoring.metrics import METRICS
from cvvdp_client.visuals.encoding import image_bytes, png_bytes, to_bytes
from cvvdp_client.visuals.heatmap import SCALES
from cvvdp_client.visuals.worst import Still, WorstFrames, scale_for

_CROP = (256, 320)  # rows and columns; it fits a phone unscaled
_ONE_JOD = NormalDist().inv_cdf(0.75)  # the unit's definition: 75% of people prefer the better one


def _meaning(jod: float) -> str:
    share = NormalDist().cdf((10 - jod) * _ONE_JOD)
    chosen = "over 99%" if share > 0.99 else f"about {share:.0%}"
    return (
        f"10 means no visible difference. The model predicts that, side by side, {chosen} of viewers would pick the "
        "reference as the better one: 50% is guessing, and 75% is a difference of 1 JOD."
    )


def _locator(still: Still, rows: slice, columns: slice) -> str:
    """The whole heat map in small, with the crop's outline."""
    height, width = still.test.shape[:2]
    small = Image.fromarray(to_bytes(still.heatmap))
    small.thumbnail((_CROP[1], _CROP[0]))
    outline = (
        f"left: {columns.start / width:.2%}; width: {(columns.stop - columns.start) / width:.2%}; "
        f"top: {rows.start / height:.2%}; height: {(rows.stop - rows.start) / height:.2%}"
    )
    picture = markup.picture(image_bytes(small.quantize(128)), "The whole frame's heat map")
    return f'<div class="locator">{picture}<i style="{outline}"></i></div>'


def _still(still: Still, fps: float | None) -> str:
    def around(centre: int, size: int, whole: int) -> slice:
        start = max(min(centre - size // 2, whole - size), 0)
        return slice(start, min(start + size, whole))

    rows, columns = map(around, still.place, _CROP, still.test.shape)
    sides = {"Reference": still.ref, "Test": still.test, "Heat map": still.heatmap}
    crops = (markup.picture(png_bytes(rgb[rows, columns]), name, name != "Test") for name, rgb in sides.items())
    buttons = (f'<button aria-pressed="{str(name == "Test").lower()}">{name}</button>' for name in sides)
    is_part = still.test[rows, columns].shape != still.test.shape
    words = [f"<b>Frame {still.frame}</b>, at {timestamp(still.frame / fps)}"] if fps else []
    words += [f"from x {columns.start}, y {rows.start}"] * is_part
    return (
        f'<figure class="still"><figcaption>{", ".join(words)}</figcaption><div class="crop">{"".join(crops)}</div>'
        f'<div class="choices">{"".join(buttons)}</div>{_locator(still, rows, columns) if is_part else ""}</figure>'
    )


def _lag(fps: float | None) -> str:
    delay = filter_delay(fps)
    return (
        f" The error trails its cause by {delay} frames, so each comes that much before its dip in the curve."
        * bool(delay)
    )


def evidence(result: Result, worst: WorstFrames, level: int = 2) -> str:
    """The worst frames and the distogram, under headings of that level."""
    scale = scale_for(result.jod)
    top, colours = SCALES[scale]
    is_hdr = result.viewing["eotf"] in ("PQ", "HLG")
    return (
        f"<h{level}>{'Worst frames' if result.fps else 'The worst place'}</h{level}>"
        '<p class="note">Lossless crops at full size. Click one to flip it, or press R, T or H.'
        f"{_lag(result.fps)}{' HDR is shown as its signal, so it looks flat.' * is_hdr}</p>"
        f'<div class="stills">{"".join(_still(still, result.fps) for still in worst.stills(scale))}</div>'
        f'<p class="note">Heat map: {charts.colour_scale(colours, f"{top} JOD")}. '
        "It shows where to look, and is not calibrated pixel by pixel.</p>"
    ) + ("" if result.estimate else _distogram(result, level))


def _distogram(result: Result, level: int) -> str:
    return (
        f'<h{level}>Distogram</h{level}><p class="note">The error of each band{" in each frame" * bool(result.fps)}. '
        f"Use it to compare cells. As in cvvdp, a cell is multiplied by the {len(result.features)} channels before it "
        f"is put on the JOD scale, and is not pooled, so it can far exceed the {10 - result.jod:.2f} JOD that the "
        f"{'clip' if result.fps else 'image'} loses.</p>{charts.distogram_panels(result)}"
    )


def score_page(result: Result, worst: WorstFrames) -> str:
    viewing = result.viewing
    length = extent(result, "per second") if result.fps else "one image"
    score, shots = f"{result.jod:.2f} JOD", result.shots
    if result.estimate:
        score = f"An estimate of {score} ({result.estimate.low:.2f} to {result.estimate.high:.2f})"
    parts = [
        f"<h1>{score}</h1><p>{_meaning(result.jod)}</p><p>{markup.escape(diagnosis(result))}</p>",
        markup.facts(
            {"Test": result.test, "Reference": result.ref, "Content": f"{result.width}×{result.height}, {length}"}
            | ({"Left out": omissions(result)} if result.fast else {})
            | {METRICS[name].label: f"{value:.4f} {METRICS[name].unit}" for name, value in result.metrics.items()}
        ),
        markup.bullets(result.warnings, "warnings"),
    ]
    if result.fps:
        low = ", ".join(f"{name[1:]}% are below {jod:.2f}" for name, jod in result.frame_jod_percentiles().items())
        parts += [
            '<h2>Quality over time</h2><p class="note">A diagnostic: the score is not the mean of this curve. ',
            f"Of the {'sampled ' * bool(result.estimate)}frames, {low}.</p>",
            charts.timeline([("", result._breakdown.timeline(1500))], result.fps, shots),
        ]
    if shots[1:]:
        listed = (f"<li><b>{shot.jod:.2f} JOD</b>: {shot_text(at, shot)}</li>" for at, shot in worst_shots(result, 5))
        parts.append(f"<h2>The worst of {len(shots)} shots</h2><ol>{''.join(listed)}</ol>")
    conditions = {
        "Display": f"{result.display} ({viewing['eotf']})",
        "Resolution": f"{viewing['pixels_per_degree']:.4g} pixels per degree",
        "Light": "peak {peak:.5g}, black {black:.4g}, reflected {reflected:.4g} cd/m²".format(**viewing),
        "To quote": result.report_line,
    }
    parts += [evidence(result, worst), "<h2>Viewing conditions</h2>", markup.facts(conditions)]
    return markup.page(f"{score}: {result.test}", "".join(parts))
