"""Names for the files made about each test, such that two tests never share one."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

from cvvdp_client.system.addresses import split_variant
from cvvdp_client.system.windows import is_device_name

# An output remembers its test in an extended attribute, so that a later run on another test leaves it alone.
_OWNER = "user.cvvdp.test"
_OUTPUT = re.compile(r"(.*)_(heatmap|distogram|fmap|temp_channels|lpyr|diff|light_test|light_ref)(_[0-9]+)?\.\w+", re.S)
_LONGEST = 60  # characters of a name, which may take four bytes each
_SUFFIXES = {"distogram": ["png"], "fmap": ["json"], "light_test": ["exr"], "light_ref": ["exr"]}


def _base(test: str) -> str:
    playlist, label = split_variant(test)
    return (
        "stdin"
        if test == "-"
        else "_".join(filter(None, (Path(playlist).stem, label and re.sub(r"[^\w@-]", "_", label))))
    )


def _existing(folder: Path) -> Iterator[re.Match[str]]:
    """The names in `folder` that an output could have, as its stem, its kind and its frame number."""
    with suppress(OSError):
        yield from filter(None, (_OUTPUT.fullmatch(path.name) for path in folder.iterdir()))


def _owners(folder: Path) -> dict[str, set[str]]:
    """For each stem, the tests that have outputs under it and still exist."""
    owners = defaultdict(set)
    for match in _existing(folder):
        with suppress(AttributeError, OSError):
            if os.path.lexists(owner := os.fsdecode(os.getxattr(folder / match[0], _OWNER))):
                owners[match[1]].add(owner)
    return owners


def stems(tests: Sequence[str], folder: Path, displays: Sequence[str] = ()) -> list[Path]:
    """`folder/<base name>`; where that is not unique, with the test's own folder in front, then a number behind.

    With `displays`, each test has a stem for each of them.
    """
    endings = [re.sub(r"[^\w-]", "_", f"_{display}") for display in displays] or [""]
    owners, bases = _owners(folder), Counter(_base(test).casefold() for test in tests)
    tried: Counter[str] = Counter()
    result: dict[str, Path] = {}
    for test, ending in product(tests, endings):
        name, real = _base(test) + ending, os.path.realpath(test)
        if bases[_base(test).casefold()] > 1 or owners[name] - {real}:
            name = f"{Path(real).parent.name}_{name}"
        while True:
            tried[name.casefold()] += 1
            stem = name if (number := tried[name.casefold()]) == 1 else f"{name}-{number}"
            if stem.casefold() not in result and not owners[stem] - {real}:
                result[stem.casefold()] = folder / stem
                break
    return list(result.values())


def in_folder(names: Sequence[str], folder: Path, suffix: str) -> dict[str, Path]:
    """A file for each pair of a batch. Names that would fall together gain a digest, whatever their order or shard.

    >>> [path.name for path in in_folder(["enc/a.mp4", "b", "B"], Path(), ".csv").values()]
    ['enc_a.mp4.csv', 'b-3e23e816.csv', 'B-df7e70e5.csv']
    """
    plain = {name: re.sub(r"^[.-]|[^\w .,+=@()-]", "_", name)[-_LONGEST:] for name in names}
    plain = {name: "_" * is_device_name(stem) + stem for name, stem in plain.items()}
    counts = Counter(stem.casefold() for stem in plain.values())

    def unique(name: str, stem: str) -> str:
        digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
        return stem if counts[stem.casefold()] == 1 else f"{stem}-{digest[:8]}"

    return {name: folder / f"{unique(name, stem)}{suffix}" for name, stem in plain.items()}


def derived(chosen: Sequence[Path], kinds: Collection[str], folder: Path) -> list[Path]:
    """What outputs of these kinds could replace. Whether a test is video, and how long, shows only later."""
    names = {stem.name for stem in chosen}
    numbered = [folder / m[0] for m in _existing(folder) if m[3] and m[1] in names and m[2] in kinds]
    endings = [f"{kind}.{suffix}" for kind in kinds for suffix in _SUFFIXES.get(kind, ["png", "mp4"])]
    single = [Path(f"{stem}_{ending}") for stem in chosen for ending in endings]
    return single + [path for path in numbered if path.suffix == ".exr"]


def claim(paths: Iterable[Path], test: str) -> None:
    for path in paths:
        with suppress(AttributeError, OSError):  # not every system or file system has them
            os.setxattr(path, _OWNER, os.fsencode(os.path.realpath(test)))
