"""Reads text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_core.documents import read_bytes
from cvvdp_core.errors import Warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, megabytes: int, warn: Warn) -> str:
    raw = read_bytes(path, megabytes)
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook; save it as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) // 8:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{path} is not text: {error.reason}") from error
    warn(f"{path} is not UTF-8, so it is read as Windows-1252; save it as UTF-8 if names come out wrong")
    return raw.decode("cp1252", "replace")
