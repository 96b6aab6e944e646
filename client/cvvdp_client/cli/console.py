"""Progress, warnings and errors, all on stderr."""

import math
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, Self

from cvvdp_client.errors import describe, exit_code, release
from cvvdp_client.reports.text import printable
from cvvdp_client.system.addresses import without_secrets

_WITH_TOTAL = "{percentage:3.0f}%|{bar}| {n}/{total}, {rate_fmt}, {remaining} left{postfix}"
_WITHOUT_TOTAL = "{n} {unit}s in {elapsed}, {rate_fmt}{postfix}"
_NOTE_EVERY = 0.5  # seconds


def say(text: str) -> None:
    """A line that does not tear a progress bar."""
    line = printable(without_secrets(text)) + "\n"  # in one write, as several threads may speak
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(line, file=sys.stderr, end="")
    else:
        print(line, end="", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def fail(error: Exception, debug: bool) -> int:
    if debug:
        print(without_secrets("".join(traceback.format_exception(error))), end="", file=sys.stderr)
    say(f"error: {describe(error)}")
    release(error)
    return exit_code(error)


class Progress:
    """A bar, on a terminal only."""

    def __init__(self, unit: str, quiet: bool) -> None:
        self._unit, self._shown = unit, not quiet and sys.stderr.isatty()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __call__(self, done: int, total: int | None, note: Callable[[], str] = str) -> None:
        """`note` gives the text that ends the line."""
        if self._shown and total != 1:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    total=total,
                    initial=done - 1,
                    unit=self._unit,
                    leave=False,
                    dynamic_ncols=True,
                    smoothing=0.02,
                    bar_format=_WITH_TOTAL if total else _WITHOUT_TOTAL,
                )
                self._noted = -math.inf
            if self._bar.total and done > self._bar.total:  # it was a guess
                self._bar.total = done
            self._bar.update(done - self._bar.n)
            if (now := time.monotonic()) > self._noted + _NOTE_EVERY:
                self._bar.set_postfix_str(note())  # which draws it, though a cluster's next chunk may be far off
                self._noted = now

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
