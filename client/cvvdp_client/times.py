"""Times as users write them."""

import re
from typing import Any

from cvvdp_core.errors import InputError
from cvvdp_core.limits import checked_number

_LONGEST = 1e7  # seconds


def parse_time(name: str, value: Any) -> float:
    """Seconds, from a number or from text.

    >>> parse_time("--start", "1:02:03.5"), parse_time("--start", "90:00"), parse_time("--start", "1e1")
    (3723.5, 5400.0, 10.0)
    """
    if isinstance(value, str):
        if match := re.fullmatch(
            r"\s*(?:([0-9]{1,4}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):([0-5]?[0-9](?:\.[0-9]*)?)\s*", value
        ):
            value = round(3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3]), 9)
        elif re.fullmatch(r"\s*-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*", value):
            value = float(value)
        else:
            raise InputError(f"{name} must be seconds or [HH:]MM:SS.mmm, not {value!r}")
    return checked_number(name, value, 0, _LONGEST)
