"""Reads the small text files that steer a run, within limits on their size and depth."""

import json
import re
from itertools import accumulate
from pathlib import Path
from typing import Any

from cvvdp_core.errors import InputError
from cvvdp_core.limits import MAX_JSON_DEPTH

_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}


def read_bytes(path: Path, megabytes: int) -> bytes:
    """The whole file. A video named by mistake, or a pipe without end, is refused before it fills the memory."""
    limit, content = megabytes * 10**6, bytearray()
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            while size <= limit and (chunk := file.read(2**20)):
                content += chunk
                size = len(content)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} is not a file name") from error
    if size > limit:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB for such a file")
    return bytes(content)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries and not key.startswith("_"):
            raise ValueError(f"{key!r} appears twice")
        entries[key] = value
    return entries


def parse_json(raw: bytes, name: object) -> dict[str, Any]:
    """A JSON object in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or in the Windows code page."""
    try:
        text = raw.decode(json.detect_encoding(raw), "surrogatepass")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    if text.lstrip().startswith(("{", "[")):  # the parser refuses anything else at once
        brackets = re.sub(r"[^][{}]+", "", _STRING.sub("", text))
        if any(depth > MAX_JSON_DEPTH for depth in accumulate(_STEPS[bracket] for bracket in brackets)):
            raise InputError(f"{name} is nested deeper than the limit of {MAX_JSON_DEPTH} levels")
    try:
        content = json.loads(text, object_pairs_hook=_no_repeats)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{name} must hold a JSON object")
    return content
