"""The flags that several commands share."""

import argparse
import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from cvvdp_client.cli import console
from cvvdp_client.engines.base import ENGINES, Setup
from cvvdp_client.errors import InputError
from cvvdp_client.media import options
from cvvdp_client.scoring.metrics import JOD, METRICS
from cvvdp_core.resize import MODES
from cvvdp_core.temporal import PADDINGS


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", word))


class _LastWins(argparse.Action):
    """Stores a flag's value, and warns if that drops another value of the same flag."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = parser.given.get(self.dest, values) if option_string else values
        if earlier != values:
            console.warn(f"{self.option_strings[-1]} is given twice; {values} is used, and {earlier} is ignored")
        parser.given[self.dest] = values
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and keeps flags with optional or several values from swallowing file names."""

    def __init__(self, prog: str, description: str) -> None:
        super().__init__(prog, description=description, allow_abbrev=False)
        self.register("action", None, _LastWins)
        self.given: dict[str, object] = {}
        self._loose: dict[str, tuple[argparse.Action, Callable[[str], bool]]] = {}

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def loosen(self, action: argparse.Action, takes: Callable[[str], bool]) -> None:
        """`takes` tells the flag's values from what follows them."""
        self._loose |= dict.fromkeys(action.option_strings, (action, takes))

    def read(self, words: list[str]) -> argparse.Namespace:
        files: list[str] = []
        if "--" in words:
            words, files = words[: words.index("--")], words[words.index("--") + 1 :]
        files = [f"./{name}" if name.startswith("-") and name != "-" else name for name in files]
        result: list[str] = []
        flag, values = "", 0  # the flag whose values are being read, and how many it has
        for word in words:
            if word.startswith("-") and word != "-":
                flag, values = word, 0
            elif flag in self._loose:
                action, takes = self._loose[flag]
                if (action.nargs == "+" and not values) or takes(word):
                    values += 1
                else:
                    result.append("--end-of-values")
                    flag = ""
            result.append(word)
        self.add_argument("--end-of-values", action="store_true", help=argparse.SUPPRESS)
        return self.parse_intermixed_args([*result, *(["--end-of-values", *files] if files else [])])


def add_config_paths(parser: Parser, group: Any = None) -> None:
    action = (group or parser).add_argument(
        "-c", "--config-paths", nargs="+", action="extend", metavar="PATH",
        help="display_models*.json, color_spaces*.json, cvvdp_parameters*.json, or folders of them",
    )  # fmt: skip
    parser.loosen(action, lambda word: word.lower().endswith(".json") or Path(word).is_dir())


def add_viewing(parser: Parser) -> None:
    group = parser.add_argument_group("display")
    add = group.add_argument
    add("-d", "--display", metavar="NAME", help="default standard_4k, or the standard HDR display for HDR content")
    add_config_paths(parser, group)
    add("--pix-per-deg", type=number, metavar="PPD", help="pixels per degree, in place of the display's geometry")
    add("--peak", type=number, metavar="CD_M2", help="peak luminance")
    add("--contrast", type=number, metavar="RATIO", help="peak over black level")
    add("--ambient", type=number, metavar="LUX", help="ambient light")
    add("--exposure", type=number, metavar="FACTOR", help="multiplies the content's linear light")
    add("--diagonal", type=number, metavar="INCHES", help="size of the screen")
    add("--distance", type=number, metavar="METRES", help="viewing distance")


def add_reading(parser: Parser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--range", metavar="limited|full", help="override the tag; TEST,REF sets each side, and auto follows the file")
    add("--matrix", metavar="bt709|bt601|bt2020", help="override the tag; TEST,REF as for --range")
    add("--background", metavar="COLOUR", help="behind transparency: black (default), grey, white or #RRGGBB")
    add("--crop", metavar="W:H:X:Y|off", help="score this part, or ignore the file's own crop; TEST,REF as for --range")
    add("--film-grain", metavar="on|off", help="off decodes AV1 without its synthetic grain; TEST,REF as for --range")
    add("--raw-size", metavar="WxH", help="of headerless video")
    add("--raw-format", metavar="PIX_FMT", help="of headerless video, such as yuv420p10le")
    add("--fps", type=number, help="set the frame rate, and pair frames by index whatever their timestamps")
    add("-n", "--nframes", type=int, metavar="N", help="use only the first N frames")
    add("--frames", metavar="FIRST:STEP:LAST", help="inclusive; video counts from 0, numbered frames by their numbers")


def add_scoring(parser: Parser) -> None:
    """Every field of `Options`."""
    add_viewing(parser)
    add_reading(parser)
    add = parser.add_argument_group("pairing").add_argument
    add("--temp-padding", choices=PADDINGS, help="what precedes the first frame (default replicate)")
    resample = add(
        "--temp-resample", nargs="?", type=number, const=options.RESAMPLE_CAP, metavar="MAX",
        help="compare clips of different or variable rates at a common rate, of at most MAX (166)",
    )  # fmt: skip
    add("--shortest", action="store_true", help="score the common part of clips of unequal length")
    add("--test-offset", type=int, metavar="N", help="skip the test's first N frames")
    add("--ref-offset", type=int, metavar="N", help="skip the reference's first N frames")
    add("--align", action="store_true", help="find a constant shift of up to 8 frames, report it and remove it")
    add("-f", "--full-screen-resize", choices=MODES, help="resize both to the display's resolution")
    resize = add(
        "--resize-to-ref", nargs="?", const="bicubic", choices=MODES, help="resize the test to the reference (bicubic)"
    )
    parser.loosen(resample, is_number)
    parser.loosen(resize, lambda word: word.isalpha() and not os.path.lexists(word))


def add_memory(group: Any) -> None:
    group.add_argument(
        "--memory", type=number, metavar="GB", help="for the pairs that run at a time (default: half of what is free)"
    )


def add_engine(parser: Parser) -> Any:
    """Every field of `Setup`. Gives their group."""
    group = parser.add_argument_group("engine")
    add = group.add_argument
    add(
        "--engine",
        choices=ENGINES,
        default="auto",
        help="auto takes what should be fastest; onnx on a server is its ensemble",
    )
    add("--device", help="auto (default), cpu, opencl[:N], cuda[:N] or webgpu; an error if it does not work")
    add("--threads", type=int, metavar="N", help="default: every core that the process may use")
    add("--gpu-mem", type=number, metavar="GB", help="GPU memory for one clip, which sets the block size (default 4)")
    add("--server", action="append", default=[], metavar="HOST:PORT", help="score on Triton; repeat it for several")
    add("--tls", action="store_true", help="use TLS with the public root certificates")
    add("--tls-ca", metavar="PEM", help="use TLS, and trust this authority")
    add("--tls-cert", metavar="PEM", help="the client's certificate, for mutual TLS")
    add("--tls-key", metavar="PEM", help="its key")
    add("--timeout", type=number, metavar="S", help="longest wait for a live server's answer or slot (default 300)")
    add("--retry-for", type=number, metavar="S", help="how long a lost server is tried again (default 45)")
    return group


def add_metrics(parser: Parser, group: Any) -> None:
    action = group.add_argument(
        "-m", "--metric", nargs="+", action="extend", default=[], metavar="NAME",
        help=f"also measure any of {', '.join(name for name in METRICS if name != JOD)}",
    )  # fmt: skip
    parser.loosen(action, lambda word: word in METRICS or not (re.search("[./]|^-$", word) or os.path.lexists(word)))


def add_quiet(parser: Parser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only the result, warnings and errors")


def read_options(args: argparse.Namespace) -> options.Options:
    return options.Options(**{name: getattr(args, name) for name in options.NAMES if hasattr(args, name)})


def read_setup(args: argparse.Namespace) -> Setup:
    return Setup(**{field.name: getattr(args, field.name) for field in fields(Setup)})


def expand(patterns: Sequence[str]) -> list[str]:
    """Wildcards, for shells that leave them. A file that exists is never a pattern."""
    names = []
    for pattern in patterns:
        wild = re.search(r"[*?[]", pattern) and not os.path.lexists(pattern)
        found = sorted(glob.glob(pattern, recursive=True)) if wild else []  # noqa: PTH207 - it may be absolute
        if not found and wild and re.search(r"[*?]", pattern):
            raise InputError(f"no file matches {pattern}")
        names += found or [pattern]
    return names


def match_up(tests: list[str], refs: list[str]) -> list[tuple[str, str]]:
    """In order, or one against all, as the reference does."""
    if len(tests) != len(refs) and 1 not in (len(tests), len(refs)):
        raise InputError(f"{len(tests)} tests cannot be paired with {len(refs)} references; give one, or as many")
    count = max(len(tests), len(refs))
    return list(zip(tests * (count // len(tests)), refs * (count // len(refs)), strict=True))
