"""The display as the options adjust it."""

from dataclasses import replace
from typing import Any

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options
from cvvdp_core.display import Display

HDR_DISPLAYS = {"PQ": "standard_hdr_pq", "HLG": "standard_hdr_hlg", "linear": "standard_hdr_linear"}


def adjusted(display: Display, options: Options) -> Display:
    changes: dict[str, Any] = {k: v for k, v in options.given("display").items() if k not in ("display", "pix_per_deg")}
    if options.diagonal or options.distance:
        if (display.fov or display.fixed_ppd) and not (options.diagonal and options.distance):
            raise InputError(f"display {display.name} has no physical size, so --diagonal and --distance go together")
        changes |= {"fov": None, "fixed_ppd": None}
    if options.pix_per_deg:
        changes["fixed_ppd"] = options.pix_per_deg
    return replace(display, name=f"{display.name}, adjusted", **changes) if changes else display
