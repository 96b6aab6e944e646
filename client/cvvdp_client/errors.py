"""The two kinds of failure, and their exit codes."""

import os
import re
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from cvvdp_client.system.addresses import without_secrets
from cvvdp_core.errors import InputError

__all__ = [
    "CannotShare",
    "EngineError",
    "InputError",
    "describe",
    "exit_code",
    "flag",
    "in_keywords",
    "in_python_terms",
    "naming_keywords",
    "one_line",
    "release",
]

P = ParamSpec("P")
T = TypeVar("T")

# One of our flags, perhaps with a value. The two that are left out belong to other programs.
_FLAG = re.compile(
    r"(?<![^\s(])--(?!grpc-|quiet)([a-z]+(?:-[a-z]+)*)(?![\w./])(?: ([0-9]+(?![:.\w])|off|onnx|opencl(?!:))\b)?"
)


class EngineError(RuntimeError):
    """The engine, the device or the server failed; the input may be sound. The message names the cause."""


class CannotShare(EngineError):
    """The engine cannot take these tests together. It may still take each alone."""


def exit_code(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 3


def describe(error: BaseException) -> str:
    if isinstance(error, InputError | EngineError):
        return without_secrets(str(error))
    if isinstance(error, MemoryError):
        return f"out of memory: {one_line(error)}"
    if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        return "out of memory or threads: a new thread cannot start; raise the limit, or lower --threads"
    return f"unexpected {type(error).__name__}: {one_line(error)} (--debug shows where)"


def release(error: BaseException) -> None:
    """Free the pictures and buffers that the traceback's frames hold. The traceback still prints."""
    traceback.clear_frames(error.__traceback__)
    if error.__cause__:
        release(error.__cause__)


def one_line(error: object, limit: int = 400) -> str:
    """Another library's message, made fit for ours. Long ones keep both ends, as the cause is often last."""
    text = without_secrets(" ".join(str(error).split())) or type(error).__name__
    return text if len(text) <= limit else f"{text[: limit // 3]} … {text[-2 * limit // 3 :]}"


def flag(name: str) -> str:
    """The command line's name for a keyword."""
    return "--" + name.replace("_", "-")


def in_keywords(message: str, names: Iterable[object] = ()) -> str:
    """Messages are written with flags. This puts one in Python's terms, but leaves the files' `names` in it alone.

    >>> in_keywords("set --raw-size and --fps; --test-offset 3 or --crop off would do (--align)")
    "set `raw_size` and `fps`; `test_offset=3` or `crop='off'` would do (`align`)"
    >>> in_keywords("enc --crop off/f01.png needs --fps", ["enc --crop off/f%02d.png"])
    'enc --crop off/f01.png needs `fps`'
    """

    def keyword(match: re.Match[str]) -> str:
        name, value = match[1].replace("-", "_"), match[2]
        if any(found.start() <= match.start() < found.end() for found in spared):
            return match[0]
        return f"`{name}`" if not value else f"`{name}={value if value.isdigit() else repr(value)}`"

    pieces = {piece for text in _texts(names) for piece in re.split(r"%[0-9]*d|[/\\]", text) if "--" in piece}
    spared = [found for piece in pieces for found in re.finditer(re.escape(piece), message)]
    return _FLAG.sub(keyword, message)


def _texts(values: Iterable[object], depth: int = 3) -> Iterator[str]:
    """The strings and paths among these values and in their lists."""
    for value in values:
        if isinstance(value, str | os.PathLike):
            yield os.fsdecode(value)
        elif isinstance(value, list | tuple) and depth:
            yield from _texts(value, depth - 1)


@contextmanager
def naming_keywords(*names: object) -> Iterator[None]:
    """For each way in from Python. The caller may keep the error, so it holds on to no pictures."""
    try:
        yield
    except (InputError, EngineError) as error:
        error.args = (in_keywords(without_secrets(str(error)), names),)
        release(error)
        raise


def in_python_terms(function: Callable[P, T]) -> Callable[P, T]:
    """`naming_keywords` around a function, any of whose arguments may name files."""

    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with naming_keywords(*arguments, *keywords.values()):
            return function(*arguments, **keywords)

    return wrapped
