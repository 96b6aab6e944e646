"""What `correlate` says: in a terminal, as JSON, and as a page."""

import json
from collections.abc import Sequence

import numpy as np

from cvvdp_client.ratings.agreement import MEASURES, Agreement, Difference, Figure, MetricAgreement
from cvvdp_client.reports import charts, markup
from cvvdp_client.reports.markup import escape
from cvvdp_client.reports.text import columns, printable
from cvvdp_client.scoring.metrics import heading

SCHEMA = 1
_LABELS = dict(zip(MEASURES, ("SROCC", "Kendall's τ", "PLCC", "RMSE"), strict=True))


def _scale(found: Agreement) -> str:
    """A rating in JOD is not the metric's."""
    return {"mos": "MOS", "dmos": "DMOS", "jod": "rated JOD"}.get(found.scale, found.scale)


def _headline(found: Agreement) -> str:
    references = f"{found.references} reference{'s' * (found.references > 1)}"
    better = "Higher" if found.higher_is_better else "Lower"
    return f"{len(found.rated)} pairs of {references}. {better} {_scale(found)} is better."


def _method(found: Agreement) -> str:
    text = (
        f"PLCC and RMSE follow a logistic fit, and RMSE is in {_scale(found)}. A positive correlation means agreement."
    )
    return text + f" In brackets: 95% intervals, from {found.resamples} draws of whole references." * bool(
        found.resamples
    )


def _cell(figure: Figure, sign: str = "") -> str:
    interval = "" if figure.low is None else f" [{figure.low:{sign}z.3f}, {figure.high:{sign}z.3f}]"
    return f"{figure.value:{sign}z.3f}{interval}"


def _rows(found: Agreement) -> list[list[str]]:
    rows = ([heading(metric.name), *map(_cell, metric.figures.values())] for metric in found.metrics)
    return [["metric", *_LABELS.values()], *rows]


def _verdict(difference: Difference) -> str:
    """A lower RMSE is the better one."""
    wins: dict[str, list[str]] = {difference.first: [], difference.second: []}
    for measure, figure in difference.figures.items():
        if figure.excludes_zero:
            is_first = ((figure.low or 0) > 0) != (measure == "rmse")
            wins[difference.first if is_first else difference.second].append(_LABELS[measure])
    said = "; ".join(
        f"{heading(name)} is better in {', '.join(measures)}" for name, measures in wins.items() if measures
    )
    return f"{heading(difference.first)} against {heading(difference.second)}: {said or 'no significant difference'}."


def _verdicts(found: Agreement) -> list[str]:
    return [_verdict(difference) for difference in found.differences if found.resamples]


_SIGNIFICANCE = "Which differences are significant at 5%, each tested on its own:"


def terminal(found: Agreement, quiet: bool) -> str:
    table, verdicts = columns(_rows(found)), [f"  {printable(line)}" for line in _verdicts(found)]
    parts = [printable(_headline(found)), table, *([] if quiet else [printable(_method(found))])]
    return "\n\n".join(parts + ["\n".join([_SIGNIFICANCE, *verdicts])] * bool(verdicts))


def json_text(found: Agreement, warnings: Sequence[str]) -> str:
    def difference(figure: Figure) -> dict[str, object]:
        return figure._asdict() | {"significant": figure.excludes_zero if found.resamples else None}

    metrics = {
        metric.name: {name: figure._asdict() for name, figure in metric.figures.items()}
        | {"logistic": metric.curve._asdict()}
        for metric in found.metrics
    }
    differences = [
        {
            "first": each.first,
            "second": each.second,
            **{name: difference(figure) for name, figure in each.figures.items()},
        }
        for each in found.differences
    ]
    document = {
        "schema": SCHEMA,
        "scale": found.scale,
        "better": "higher" if found.higher_is_better else "lower",
        "pairs": len(found.rated),
        "references": found.references,
        "resamples": found.resamples,
        "metrics": metrics,
        "differences": differences,
        "warnings": list(warnings),
    }
    return json.dumps(document, allow_nan=False)


def _plot(found: Agreement, metric: MetricAgreement) -> str:
    label, scale = heading(metric.name), _scale(found)
    points = [
        (score, each.rating, f"{each.pair['name']}: {score:.4g} {label}, {each.rating:g} {scale}")
        for score, each in zip(metric.scores.tolist(), found.rated, strict=True)
    ]
    along = np.linspace(metric.scores.min(), metric.scores.max(), 100)
    note = ", ".join(f"{_LABELS[name]} {metric.figures[name].value:z.3f}" for name in ("srocc", "plcc"))
    chart = charts.scatter(points, np.stack([along, metric.curve(along)], 1).tolist(), label, scale)
    return f'<section><h3>{escape(label)} <span class="note">{note}</span></h3>{chart}</section>'


def page(found: Agreement, warnings: Sequence[str]) -> str:
    differences = [
        [
            f"{heading(each.first)} − {heading(each.second)}",
            *(_cell(figure, "+") + " *" * figure.excludes_zero for figure in each.figures.values()),
        ]
        for each in found.differences
    ]
    lines = dict.fromkeys(each.pair.get("report_line") or each.pair["display"] for each in found.rated)
    parts = [
        f'<h1>Agreement with the ratings</h1><p class="lead">{escape(_headline(found))}</p>',
        markup.bullets(warnings, "warnings"),
        markup.table(_rows(found)),
        f'<p class="note">{escape(_method(found))}</p>',
        f'<div class="scatters">{"".join(_plot(found, metric) for metric in found.metrics)}</div>',
    ]
    if verdicts := _verdicts(found):
        parts += [
            f"<h2>Differences</h2><p>{_SIGNIFICANCE}</p>{markup.bullets(verdicts, 'verdicts')}",
            markup.table([["* is significant", *_LABELS.values()], *differences]),
        ]
    return markup.page("Agreement with the ratings", "".join([*parts, markup.bullets(list(lines), "note")]))
