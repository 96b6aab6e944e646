"""The reference's own file formats."""

import json
from collections.abc import Iterable

from cvvdp_client.reports.text import spreadsheet_text
from cvvdp_client.result import Result


def features_json(result: Result) -> str:
    """`<test>_fmap.json`."""
    channels, _, bands = result.features.shape
    head = {
        "rho_band": result.frequencies.tolist(),
        "frames_per_second": result.fps or 0,
        "width": result.width,
        "height": result.height,
        "N_frames": result.frames,
    }
    series = {f"t{c}_b{b}": [result.features[c, :, b].tolist()] for c in range(channels) for b in range(bands)}
    return json.dumps(head | series, indent=1) + "\n"


def result_csv(results: Iterable[Result]) -> str:
    """A space follows each comma, as in the reference; but not before a quote, which it would turn into text."""

    def cell(name: str, lead: str) -> str:
        text = spreadsheet_text(name)
        return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else lead + text

    return "test, reference, cvvdp\n" + "".join(f"{cell(r.test, '')},{cell(r.ref, ' ')}, {r.jod!r}\n" for r in results)
