"""Reads a CSV file of pairs as spreadsheets and people save it. No line that could be a pair is passed over."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from cvvdp_client.errors import InputError
from cvvdp_client.system.addresses import Address, is_url
from cvvdp_client.system.texts import read_text
from cvvdp_core.errors import Warn

_DELIMITERS = ",;\t|"
_SPACE = " \t\r\n\xa0\u202f\u3000\u200b\ufeff"
_MEGABYTES = 20  # some 100,000 rows
_SHOWN = 10  # faults in one message
_HARMLESS = {"shots"}  # a column such as `shot` is the user's own
_PATHS = ("test", "ref")
_SUFFIX = re.compile(r"\.([a-z][a-z0-9]{1,4}|26[456]|3gp)$", re.IGNORECASE)


def _locate(source: Path, text: str) -> str:
    """Relative to the table. Backslashes and the form of accents follow whichever file exists."""
    if is_url(text):
        return Address.of(text)
    forward = text.replace("\\", "/")
    spellings = (text, forward, unicodedata.normalize("NFC", forward), unicodedata.normalize("NFD", forward))
    paths = [str(source.parent / spelling) for spelling in spellings]
    found = next((path for path in paths if os.path.lexists(path)), paths[1])
    return "./-" if found == "-" else found


@dataclass(frozen=True)
class Line:
    """One row. Empty cells are absent."""

    source: Path
    number: int
    cells: dict[str, str]
    delimiter: str

    def fault(self, text: str) -> InputError:
        return InputError(f"{self.source} line {self.number}: {text}")

    def value(self, column: str, units: Mapping[str, float] | None = None) -> float | None:
        """A number with a decimal point or comma and, if `units` are given, perhaps one of them."""
        if column not in self.cells:
            return None
        text = self.cells[column]
        plain = re.sub(f"[{_SPACE}'’]", "", text).replace("\u2212", "-").lower()
        unit = max((name for name in units or () if plain.endswith(name)), key=len, default="")
        digits = plain.removesuffix(unit)
        # A semicolon file's own decimal mark is the comma. The other mark before three digits may group thousands.
        foreign = {",": ",", ";": r"\."}.get(self.delimiter, "[.,]")
        if units and re.fullmatch(rf"[1-9][0-9]{{0,2}}{foreign}[0-9]{{3}}", digits):
            raise self.fault(
                f"{column} {text!r} is ambiguous; write it without a thousands separator, or with another decimal"
            )
        grouped = re.fullmatch(r"([1-9][0-9]{0,2}(?:([.,])[0-9]{3})(?:\2[0-9]{3})*)((?!\2)[.,][0-9]+)?", digits)
        if grouped and (grouped[3] or grouped[1].count(grouped[2]) > 1):  # such as 1,500.5 or 1.500.000
            digits = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        digits = digits.replace(",", ".")
        if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", digits) or not math.isfinite(
            float(digits)
        ):
            raise self.fault(f"{column} must be a number, not {text!r}")
        return float(digits) * (units[unit] if units and unit else 1)

    def path(self, column: str) -> str:
        text = self.cells[column]
        if "\0" in text:
            raise self.fault(f"{column} {text!r} is not a file name")
        return _locate(self.source, text)


class _Record(NamedTuple):
    number: int  # of its first line
    cells: list[str]
    lines: list[str]  # several, where a quote runs over them


def _split(lines: list[str], delimiter: str) -> list[_Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records, done = [], 0
    for cells in reader:
        records.append(_Record(done + 1, [cell.strip(_SPACE) for cell in cells], lines[done : reader.line_num]))
        done = reader.line_num
    return records


def _has_stray_quote(texts: list[str], delimiter: str) -> bool:
    """Whether a cell takes in a delimiter and goes on after its closing quote, which was meant to open the next."""
    tight = [re.sub('"[ \xa0]+', '"', text) for text in texts]
    try:
        list(csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return any(delimiter in cell for cell in next(csv.reader(texts, delimiter=delimiter, skipinitialspace=True)))
    return False


def column_name(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", re.sub(r"^#\s*", "", cell).lower())
    return {"reference": "ref", "minjod": "min_jod", "bit_rate": "bitrate"}.get(name, name)


def _find_header(path: Path, text: str, required: Sequence[Sequence[str]]) -> tuple[str, list[_Record], int]:
    """The delimiter, the records, and which of them is the header."""
    # Only a quote that is never closed takes in the empty line that is added here.
    lines, hint = [*io.StringIO(text, newline=""), "\n"], ""
    for delimiter in _DELIMITERS:
        try:
            records = _split(lines, delimiter)
        except csv.Error as error:
            hint = hint or f" (is a quote left open? {error})"
            continue
        headers = ({*map(column_name, record.cells)} for record in records)
        start = next((i for i, names in enumerate(headers) if all(map(names.intersection, required))), None)
        if records[-1].lines[1:]:
            fault = f"line {records[-1].number}: a quote is never closed"
            if start is not None:
                raise InputError(f"{path} {fault}")
            hint = hint or f" ({fault})"
        elif start is not None:
            return delimiter, records, start
    wanted = (", " if all(len(names) == 1 for names in required) else ", and ").join(map(" or ".join, required))
    raise InputError(f"{path} has no header line with the columns {wanted}{hint}")


def _check_header(path: Path, header: list[str], known: Sequence[str], warn: Warn) -> None:
    for name in known:
        if header.count(name) > 1:
            raise InputError(f"{path} has the column {name} twice")
    absent = set(known) - set(header)
    for name in dict.fromkeys(header):
        if name and name not in known:
            # A misspelt min_jod would switch a gate off in silence.
            if near := get_close_matches(name, absent - _HARMLESS, n=1, cutoff=0.75):
                raise InputError(f"{path} has an unknown column {name!r}; did you mean {near[0]!r}?")
            warn(f"{path}: the column {name!r} is ignored")


def _count_files(source: Path, texts: Iterable[str]) -> int:
    """How many of `texts` name a file that exists, other than the table itself."""
    paths = (_locate(source, text) for text in texts if text)
    return sum(os.path.isfile(path) and not source.samefile(path) for path in paths)  # noqa: PTH113 - takes any name


def _resembles_row(line: Line) -> bool:
    names = [line.cells.get(column, "") for column in _PATHS]
    return _count_files(line.source, names) > 0 or (all(names) and any(map(_SUFFIX.search, names)))


def _holds_row(source: Path, cell: str, delimiter: str) -> bool:
    """Whether a cell holds the paths of a row, as it does between two stray quotes."""
    parts = [part.strip(_SPACE + '"') for line in cell.splitlines() for part in line.split(delimiter)]
    return _count_files(source, parts) > 0 or sum(bool(_SUFFIX.search(part)) for part in parts) > 1


def fault_list(faults: Sequence[str]) -> InputError:
    return InputError("; ".join(faults[:_SHOWN]) + (f"; and {len(faults) - _SHOWN} more" if faults[_SHOWN:] else ""))


def read_spreadsheet(
    path: Path, needed: Sequence[str | Sequence[str]], optional: Sequence[str], warn: Warn
) -> list[Line]:
    """The rows under the first line that names the `needed` columns. `reference` is a name for `ref`.

    Where several would do, each row needs one of them.
    """
    choices = [[each] if isinstance(each, str) else each for each in needed]
    delimiter, records, start = _find_header(path, read_text(path, _MEGABYTES, warn).rstrip("\x1a"), choices)
    header, known = [column_name(cell) for cell in records[start].cells], [*chain(*choices), *optional]
    required = [[name for name in names if name in header] for names in choices]
    _check_header(path, header, known, warn)
    width = max(index for index, name in enumerate(header) if name) + 1

    def line_of(number: int, cells: list[str]) -> Line:
        return Line(path, number, {k: v for k, v in zip(header, cells, strict=False) if v and k in known}, delimiter)

    lines, unnamed = [], set[int]()
    for index, (number, cells, texts) in enumerate(records):
        line = line_of(number, cells)
        if texts[1:] and any(_holds_row(path, cell, delimiter) for cell in cells if delimiter in cell):
            raise line.fault(f"a quote opens here and takes in the rows up to line {number + len(texts) - 1}; close it")
        if _has_stray_quote(texts, delimiter):
            raise line.fault("a stray quote joins two cells; close it")
        if not any(cells) or [column_name(cell) for cell in cells] == header:
            continue
        lacking = [" or ".join(names) for names in required if not line.cells.keys() & names]
        is_whole = not lacking
        # A row may start with # too, as in `#1,a.mp4,ref.mp4`. The files that a line names tell the two apart.
        is_marked = cells[0].startswith("#")
        if index < start:
            if _count_files(path, cells) > 1 or (not is_marked and _resembles_row(line)):
                raise line.fault("this looks like a row, but is above the header; move it below, or remove it")
            if is_whole and not is_marked:
                warn(f"{path} line {number} is above the header, so it is taken as a title")
            continue
        if is_marked and not is_whole and not _count_files(path, cells):
            continue
        if any(cells[width:]):
            raise line.fault(f"more cells than the header has; put quotes around a value that holds {delimiter!r}")
        if not is_whole:
            raise line.fault(f"{lacking[0]} is empty")
        unnamed.update(
            place for place, (name, cell) in enumerate(zip(header, cells, strict=False)) if cell and not name
        )
        lines.append(line)
    for place in sorted(unnamed):
        warn(f"{path}: column {place + 1} has no heading, so it is ignored")
    if not lines:
        raise InputError(f"{path} has no rows")
    return lines
