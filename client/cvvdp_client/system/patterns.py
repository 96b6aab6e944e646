"""Names such as `frame_%04d.png`, which stand for numbered files."""

import os
import re
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.system.addresses import is_url

_NUMBER = re.compile(r"%(0?[0-9]{0,2})d")


def is_pattern(name: str) -> bool:
    """A file that exists is never a pattern, whatever its name holds."""
    return bool(_NUMBER.search(Path(name).name)) and not (is_url(name) or os.path.lexists(name))


def numbered_files(pattern: str) -> dict[int, str]:
    """The files that a pattern such as `frame_%04d.png` stands for, in order."""
    folder = Path(pattern).parent
    before, width, after = (part.replace("%%", "%") for part in _NUMBER.split(Path(pattern).name, maxsplit=1))
    try:
        names = [path.name for path in folder.iterdir()]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {pattern}: {getattr(error, 'strerror', error)}") from error
    wanted = re.compile(f"{re.escape(before)}([0-9]+){re.escape(after)}")
    digits = [match[1] for name in names if (match := wanted.fullmatch(name))]
    numbers = sorted(int(text) for text in digits if text == str(int(text)).zfill(int(width or 0)))
    if not numbers:
        raise InputError(f"cannot read {pattern}: no file has that name or fits that pattern")
    return {number: str(folder / f"{before}{str(number).zfill(int(width or 0))}{after}") for number in numbers}


def behind(name: str) -> list[str]:
    """The files that a name stands for: itself, or its numbered frames."""
    return list(numbered_files(name).values()) if is_pattern(name) else [name]
