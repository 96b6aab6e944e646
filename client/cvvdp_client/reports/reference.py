"""The reference's own file formats."""

import json
from collections.abc import Iterable, Sequence

from cvvdp_client.reports.text import spreadsheet_text
from cvvdp_client.result import Result
from cvvdp_client.scoring.metrics import JOD, METRICS


def features_json(result: Result) -> str:
    """`<test>_fmap.json`."""
    channels, _, bands = result.features.shape
    head = {
        "rho_band": result.frequencies.tolist(),
        "frames_per_second": result.fps or 0,
        "width": result.width,
        "height": result.height,
        "N_frames": result.frames,
        **({"left_out": result.left_out_counts()} if result.fast else {}),
    }
    series = {f"t{c}_b{b}": [result.features[c, :, b].tolist()] for c in range(channels) for b in range(bands)}
    return json.dumps(head | series, indent=1) + "\n"


def values(result: Result) -> dict[str, float]:
    return {JOD: result.jod} | result.metrics


def score_line(metric: str, value: float) -> str:
    label, unit, *_ = METRICS[metric]
    return f"{label}={value:.4f}" + f" [{unit}]" * bool(unit)


def result_csv(results: Iterable[Result], metrics: Sequence[str]) -> str:
    """A space follows each comma, as in the reference; but not before a quote, which it would turn into text."""

    def cell(name: str, lead: str) -> str:
        text = spreadsheet_text(name)
        return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else lead + text

    rows = [["test, reference", *(METRICS[name].label for name in metrics)]]
    rows += [[f"{cell(r.test, '')},{cell(r.ref, ' ')}", *(repr(values(r)[name]) for name in metrics)] for r in results]
    return "".join(", ".join(row) + "\n" for row in rows)
