"""The flags that several commands share."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from cvvdp_client.cli import console
from cvvdp_client.engines.setup import Setup
from cvvdp_client.errors import InputError, flag
from cvvdp_client.option_table import Option, finite_number, options_of
from cvvdp_client.options import Options
from cvvdp_client.scoring.metrics import JOD, METRICS
from cvvdp_client.sources import scripts
from cvvdp_client.system import wildcards
from cvvdp_client.system.addresses import as_name, is_script, is_url

T = TypeVar("T")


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
        self._yielding: tuple[argparse.Action, Callable[[argparse.Namespace], bool]] | None = None

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def loosen(self, action: argparse.Action, takes: Callable[[str], bool]) -> None:
        """`takes` tells the flag's values from what follows them."""
        self._loose |= dict.fromkeys(action.option_strings, (action, takes))

    def yield_value(self, action: argparse.Action, has_files: Callable[[argparse.Namespace], bool]) -> None:
        """The flag's optional value is a file. It is one of the command's own, if the command would lack it."""
        self._yielding = action, has_files

    def read(self, words: list[str]) -> argparse.Namespace:
        args = self._read(words)
        if self._yielding and isinstance(getattr(args, self._yielding[0].dest), str) and not self._yielding[1](args):
            self.loosen(self._yielding[0], lambda _: False)
            self.given.clear()
            return self._read(words)
        return args

    def _read(self, words: list[str]) -> argparse.Namespace:
        files: list[str] = []
        if "--" in words:
            words, files = words[: words.index("--")], words[words.index("--") + 1 :]
        files = [f"./{name}" if name.startswith("-") and name != "-" else name for name in files]
        result: list[str] = []
        current, values = "", 0  # the flag whose values are being read, and how many it has
        for word in words:
            if word.startswith("-") and word != "-":
                current, values = word, 0
            elif current in self._loose:
                action, takes = self._loose[current]
                if (action.nargs == "+" and not values) or takes(word):
                    values += 1
                else:
                    result.append("--end-of-values")
                    current = ""
            result.append(word)
        if "--end-of-values" not in self._option_string_actions:
            self.add_argument("--end-of-values", action="store_true", help=argparse.SUPPRESS)
        return self.parse_intermixed_args([*result, *(["--end-of-values", *files] if files else [])])


def _optional_value(entry: Option) -> Callable[[str], bool] | None:
    """What tells the values of a flag that may have none or several from the file names after it."""
    keywords = entry.kind.keywords
    if keywords.get("nargs") == "+" and keywords["metavar"] == "NAME":
        return lambda word: not (re.search(r"[/\\]|^-$|^[^:]*\.\w+$", word) or os.path.lexists(word))
    if keywords.get("nargs") == "+":
        return lambda word: (word.lower().endswith(".json") and not is_url(word)) or Path(word).is_dir()
    if entry.bare and "choices" in keywords:
        return lambda word: word.isalpha() and not os.path.lexists(word)
    return is_number if entry.bare and "type" in keywords else None


def add_option(parser: Parser, group: Any, name: str, entry: Option) -> None:
    keywords = entry.kind.keywords | ({"nargs": "?", "const": entry.bare} if entry.bare else {})
    action = group.add_argument(*filter(None, [entry.short, flag(name)]), help=entry.help, **keywords)
    if takes := _optional_value(entry):
        parser.loosen(action, takes)


def add_group(parser: Parser, table: Any, title: str) -> Any:
    """The flags of one group of a table. Returns the parser's group."""
    group = parser.add_argument_group(title)
    for name, entry in options_of(table).items():
        if entry.group == title:
            add_option(parser, group, name, entry)
    return group


def add_scoring(parser: Parser) -> None:
    for title in ("display", "reading", "pairing", "part"):
        add_group(parser, Options, title)


def add_for_titles(parser: Parser, has_files: Callable[[argparse.Namespace], bool]) -> Any:
    """The flags that only `score` and `batch` have. Returns the group for long titles."""
    add_group(parser, Options, "speed")
    add_group(parser, Options, "displays")
    add_group(parser, Setup, "cluster")
    group = add_group(parser, Options, "long titles")
    parser.yield_value(next(action for action in group._group_actions if action.dest == "shots"), has_files)
    return group


def add_engine(parser: Parser) -> Any:
    return add_group(parser, Setup, "engine")


def add_memory(group: Any) -> None:
    group.add_argument(
        "--memory",
        type=finite_number,
        metavar="GB",
        help="for the pairs that run at a time (default: half of what is free)",
    )


def add_metrics(parser: Parser, group: Any) -> None:
    action = group.add_argument(
        "-m", "--metric", nargs="+", action="extend", default=[], metavar="NAME",
        help=f"also measure any of {', '.join(name for name in METRICS if name != JOD)}",
    )  # fmt: skip
    parser.loosen(action, lambda word: word in METRICS or not (re.search("[./]|^-$", word) or os.path.lexists(word)))


def add_quiet(parser: Parser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only the result, warnings and errors")


def read_table(table: Callable[..., T], args: argparse.Namespace) -> T:
    return table(**{name: getattr(args, name, None) for name in options_of(table)})


def read_options(args: argparse.Namespace) -> Options:
    return read_table(Options, args)


def read_setup(args: argparse.Namespace) -> Setup:
    return read_table(Setup, args)


def expand(patterns: Sequence[str]) -> list[str]:
    names = []
    for pattern in patterns:
        found = wildcards.matches(pattern)
        if not found and wildcards.is_wild(pattern):
            raise InputError(f"no file matches {pattern}")
        names += found or [as_name(pattern)]
    return names


def source(word: str) -> str:
    """A test or a reference that the command line names. This is the one place where a script is run."""
    return scripts.run(word) if is_script(name := as_name(word)) and not is_url(name) else name


def sources(patterns: Sequence[str]) -> list[str]:
    """A wildcard runs scripts only if it asks for them, as `*.vpy` does."""
    return [source(name) if is_script(each) else name for each in patterns for name in expand([each])]


def match_up(tests: list[str], refs: list[str]) -> list[tuple[str, str]]:
    """In order, or one against all, as the reference does."""
    if len(tests) != len(refs) and 1 not in (len(tests), len(refs)):
        raise InputError(f"{len(tests)} tests cannot be paired with {len(refs)} references; give one, or as many")
    count = max(len(tests), len(refs))
    return list(zip(tests * (count // len(tests)), refs * (count // len(refs)), strict=True))
