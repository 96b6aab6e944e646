"""The parts of a self-contained HTML page: its frame, pictures and lists."""

import base64
import html
from collections.abc import Mapping, Sequence
from importlib.resources import files

from cvvdp_client.reports.text import printable


def escape(text: object) -> str:
    return html.escape(printable(text))


def page(title: str, body: str) -> str:
    assets = files("cvvdp_client.reports")
    script = f"<script>{assets.joinpath('page.js').read_text('utf-8')}</script>"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escape(title)}</title>'
        f"<style>{assets.joinpath('page.css').read_text('utf-8')}</style></head>\n"
        f"<body><main>{body}</main>{script}</body></html>\n"
    )


def picture(png: bytes, description: str, hidden: bool = False) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}"{" hidden" * hidden} src="{source}">'


def facts(entries: Mapping[str, object]) -> str:
    return (
        "<dl>"
        + "".join(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in entries.items())
        + "</dl>"
    )


def table(rows: Sequence[Sequence[str]], names: int = 1) -> str:
    """The first row is the header, and the first columns hold `names`. A row that is named "mean" is bold."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = (f"<{tag}{' class=name' * (0 < at < names)}>{escape(cell)}</{tag}>" for at, cell in enumerate(row))
        return f"<tr{' class=mean' * (row[names - 1] == 'mean')}>{''.join(cells)}</tr>\n"

    body = "".join(line(row, "td") for row in rows[1:])
    return f'<div class="scroll"><table><thead>{line(rows[0], "th")}</thead><tbody>{body}</tbody></table></div>'


def bullets(lines: Sequence[str], kind: str) -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>" if lines else ""
