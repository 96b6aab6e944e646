"""Wildcards, for the shells that leave them to the program: cmd and PowerShell always, and any other in quotes."""

import glob
import os
import re

from cvvdp_client.system.addresses import is_script, is_url
from cvvdp_client.system.windows import IS_WINDOWS, with_slashes


def is_wild(word: str, marks: str = "*?") -> bool:
    """A file that exists is never a pattern."""
    return any(mark in word for mark in marks) and not (is_url(word) or os.path.lexists(word))


def matches(word: str) -> list[str]:
    """In the same order on every system. Brackets are a set of characters or part of a name, as in `[1080p]/*.mkv`."""
    readings = [word, re.sub(r"\[", "[[]", word)] if is_wild(word, "*?[") else []
    for pattern in readings[:: -1 if IS_WINDOWS else 1]:
        if found := glob.glob(pattern, recursive=True):  # noqa: PTH207 - it may be absolute
            return sorted(found, key=with_slashes)
    return []


def _expanded(word: str) -> list[str]:
    """A pattern stays as it is if it matches nothing, or a script that it does not ask for, which would then be run."""
    found = matches(word) if is_wild(word) and not word.startswith("-") else []
    if not found or (any(map(is_script, found)) and not is_script(word)):
        return [word]
    return [f"./{name}" if name.startswith("-") else name for name in found]


def as_a_shell_would(words: list[str]) -> list[str]:
    return [name for word in words for name in _expanded(word)]
