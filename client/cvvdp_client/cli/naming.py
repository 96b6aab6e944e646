"""Names for the files made about each test, such that two tests never share one."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

# An output remembers its test in an extended attribute, so that a later run on another test leaves it alone.
_OWNER = "user.cvvdp.test"
_OUTPUT = re.compile(r"_(heatmap|distogram|fmap|temp_channels|lpyr|diff|light_(test|ref)[_0-9]*)\.\w+")


def _base(test: str) -> str:
    return "stdin" if test == "-" else Path(test).stem


def _belongs_to_another(stem: Path, test: str, existing: list[Path]) -> bool:
    for path in existing:
        if path.name.startswith(stem.name) and _OUTPUT.fullmatch(path.name[len(stem.name) :]):
            with suppress(AttributeError, OSError):
                owner = os.fsdecode(os.getxattr(path, _OWNER))
                if owner != os.path.realpath(test) and os.path.lexists(owner):
                    return True
    return False


def stems(tests: Sequence[str], folder: Path) -> list[Path]:
    """`folder/<base name>`; where that is not unique, with the test's own folder in front, then a number behind."""
    existing = list(folder.iterdir()) if folder.is_dir() else []
    bases = Counter(_base(test).casefold() for test in tests)
    result: dict[str, Path] = {}
    for test in tests:
        name = _base(test)
        if bases[name.casefold()] > 1 or _belongs_to_another(folder / name, test, existing):
            name = f"{Path(test).resolve().parent.name}_{name}"
        for stem in (folder / (name if n == 1 else f"{name}-{n}") for n in count(1)):
            if stem.name.casefold() not in result and not _belongs_to_another(stem, test, existing):
                result[stem.name.casefold()] = stem
                break
    return list(result.values())


def claim(paths: Iterable[Path], test: str) -> None:
    for path in paths:
        with suppress(AttributeError, OSError):  # not every system or file system has them
            os.setxattr(path, _OWNER, os.fsencode(os.path.realpath(test)))
