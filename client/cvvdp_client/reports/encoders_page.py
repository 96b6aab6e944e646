"""The page that compares encoders."""

from cvvdp_client.batch.encoders import EncoderComparison
from cvvdp_client.batch.rungs import Rung
from cvvdp_client.reports import charts, encoders, markup
from cvvdp_client.reports.markup import escape
from cvvdp_client.reports.table import kilobits
from cvvdp_client.scoring.metrics import JOD, heading


def _group(comparison: EncoderComparison, group: str) -> str:
    """Every encoder keeps its place in the list, and so its colour, even where it lacks the group."""
    own = [next((x for x in encoder.ladders if x.group == group), None) for encoder in comparison.encoders]
    sides: list[tuple[str, list[Rung]]] = [(comparison.anchor, next(filter(None, own)).baseline_rungs)]
    sides += [
        (encoder.name, ladder.rungs if ladder else []) for encoder, ladder in zip(comparison.encoders, own, strict=True)
    ]
    quality, digits = heading(comparison.metric), encoders.digits(comparison.metric)
    rows = [
        [name, r.name, r.size, kilobits(r.bitrate), f"{r.quality:.{digits}f}", "" if r.on_hull else "dropped"]
        for name, rungs in sides
        for r in rungs
    ]
    return (
        f"<h2>{escape(group)}</h2>{charts.rate_curves(sides, quality, digits)}<details><summary>The {len(rows)} rungs"
        f"</summary>{markup.table([['encoder', 'rung', 'size', 'kbit/s', quality, 'hull'], *rows], 2)}</details>"
    )


def encoders_page(comparison: EncoderComparison) -> str:
    title = f"{', '.join(encoder.name for encoder in comparison.encoders)} against {comparison.anchor}"
    groups = dict.fromkeys(ladder.group for encoder in comparison.encoders for ladder in encoder.ladders)
    quality = heading(comparison.metric)
    parts = [
        f"<h1>{escape(title)}</h1>",
        *(f'<p class="lead">{escape(encoders.headline(comparison, encoder))}</p>' for encoder in comparison.encoders),
        markup.bullets(encoders.warnings(comparison), "warnings"),
        markup.table(encoders.rows(comparison), 2),
        f'<p class="note">{escape(encoders.account(comparison))}</p>',
        markup.bullets(encoders.notes(comparison), "warnings" if comparison.exit_code else "note"),
        *(_group(comparison, group) for group in groups),
        f'<h2>Method</h2><p class="note">BD-rate is the mean change in bitrate at equal {quality}, over the range that '
        f"both encoders reach; below 0 is better. BD-{quality} is the mean change in {quality} at equal bitrate. Both "
        "interpolate each encoder's rate-quality hull with monotone cubics over the logarithm of the rate. "
        + "10 JOD means no visible difference from the reference, and 75% of viewers prefer what scores 1 more."
        * (comparison.metric == JOD)
        + "</p>",
        markup.bullets(comparison.conditions, "note"),
    ]
    return markup.page(f"BD-rate: {title}", "".join(parts))
