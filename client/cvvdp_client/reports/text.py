"""Words and numbers that several reports share. A file name is text everywhere, and never markup or a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Controls, line breaks, every mark that changes the direction of text, undecodable bytes, and what XML forbids.
_UNPRINTABLE = re.compile(
    "[\0-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u206f\ud800-\udfff\ufff9-\ufffb\ufffe\uffff]"
)
# Where the list separator is a semicolon, a spreadsheet starts a cell after each one, even between our quotes.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*+[-=+@－＝＋＠])')


def printable(text: object) -> str:
    """With control characters and undecodable bytes spelt out, so that they reach no terminal or XML parser."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def spreadsheet_text(text: str) -> str:
    """With an apostrophe wherever a formula could start.

    >>> spreadsheet_text("=1+1.mp4"), spreadsheet_text("a;=1+1.mp4")
    ("'=1+1.mp4", "a;'=1+1.mp4")
    """
    return _FORMULA.sub("'", printable(text))


def columns(rows: Sequence[Sequence[str]], names: int = 1) -> str:
    """A table for a terminal: the first `names` columns to the left, the others to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([*map(str.ljust, row[:names], widths), *map(str.rjust, row[names:], widths[names:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def spreadsheet(rows: Iterable[Iterable[str | float | None]]) -> str:
    """CSV with a byte-order mark, without which Excel garbles accents."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [f"{cell:z.6f}" if isinstance(cell, int | float) else spreadsheet_text(cell or "") for cell in row]
        for row in rows
    )
    return "\ufeff" + buffer.getvalue()


def markdown_text(text: str) -> str:
    """Markdown that shows as this text: no markup, and no link or mention either."""
    text = re.sub(r"([\\`*_\[\]()|~!$])", r"\\\1", printable(text)[:300])
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"(@|#|:(?=[/\w])|www(?=\.))(?<![0-9]:)", r"\1&#8203;", text)


def markdown_table(rows: Sequence[Sequence[str]], names: int) -> str:
    """The first row is the heading. The first `names` columns hold text, and the others numbers."""
    head, *body = ([*map(markdown_text, row[:names]), *row[names:]] for row in rows)
    rule = ["---"] * names + ["---:"] * (len(head) - names)
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))


def timestamp(seconds: float) -> str:
    """
    >>> timestamp(1.5), timestamp(3725.25)
    ('0:01.50', '1:02:05.25')
    """
    minutes, hundredths = divmod(round(seconds * 100), 6000)
    return (f"{minutes // 60}:{minutes % 60:02d}" if minutes >= 60 else str(minutes)) + f":{hundredths / 100:05.2f}"
