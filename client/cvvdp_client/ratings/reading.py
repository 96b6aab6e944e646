"""Reads a table of ratings, and finds the scored pair that each of its rows is about."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cvvdp_client.batch.manifest import portable_name
from cvvdp_client.batch.records import Record
from cvvdp_client.batch.spreadsheet import Line, column_name, fault_list, read_spreadsheet
from cvvdp_client.errors import InputError
from cvvdp_client.system.addresses import is_url, without_secrets
from cvvdp_core.errors import Warn

SCALES = ("mos", "dmos", "jod")
_LARGEST = 1e12


class Rated(NamedTuple):
    pair: Record
    rating: float
    scene: str  # what the bootstrap draws whole: the reference, unless the table groups those


def _spelt(text: str) -> str:
    return unicodedata.normalize("NFC", without_secrets(text).replace("\\", "/"))


def _whole(path: str) -> str:
    return _spelt(path if is_url(path) else os.path.normcase(os.path.abspath(path)))  # noqa: PTH100 - it drops `..`


class _Files:
    """Finds pairs by one of their files: by its place from the table, else as it is written, else by its name alone."""

    def __init__(self, pairs: Sequence[Record], side: str) -> None:
        self._side, self._index = side, defaultdict[tuple[str, str], set[int]](set)
        for number, pair in enumerate(pairs):
            path = _spelt(pair[side])
            keys = [("place", _whole(path)), ("text", path), ("name", PurePosixPath(path).name)]
            for key in keys + [("text", pair["name"])] * (side == "test"):
                self._index[key].add(number)

    def find(self, line: Line) -> set[int]:
        path, text = line.path(self._side), _spelt(line.cells[self._side])
        keys = [
            ("place", _whole(path)),
            ("text", text),
            ("text", portable_name(path, line.source.parent)),
            ("name", text),
        ]
        return next((self._index[key] for key in keys if key in self._index), set())


class _Pairs:
    def __init__(self, pairs: Sequence[Record]) -> None:
        self._pairs, self._files = pairs, {side: _Files(pairs, side) for side in ("test", "ref")}
        self._names = {_spelt(pair["name"]): number for number, pair in enumerate(pairs)}

    def of(self, line: Line) -> Record:
        """A `name` settles it. Otherwise all that is given of test, reference and display must fit."""
        cells = line.cells
        if "name" in cells:
            said, found = f"the name {cells['name']!r}", {self._names.get(_spelt(cells["name"]), -1)} - {-1}
        else:
            said = " and ".join(f"the {key} {cells[key]!r}" for key in ("test", "ref", "display") if key in cells)
            found = set.intersection(*(files.find(line) for side, files in self._files.items() if side in cells))
            if display := cells.get("display", "").lower():
                found = {number for number in found if self._pairs[number].get("display", display).lower() == display}
        pairs = [self._pairs[number] for number in sorted(found)]
        if not pairs:
            raise line.fault(f"no pair of the results has {without_secrets(said)}")
        if pairs[1:]:
            names = f"{pairs[0]['name']!r} and {pairs[1]['name']!r}"
            raise line.fault(f"both {names} have {without_secrets(said)}; tell them apart with a `name` column")
        if error := pairs[0].get("error"):
            raise line.fault(f"{pairs[0]['name']} was not scored: {error['message']}")
        return pairs[0]


def read_ratings(path: Path, pairs: Sequence[Record], column: str | None, warn: Warn) -> tuple[str, list[Rated]]:
    """The name of the column of ratings, and every row; or an error that lists the rows that are wrong."""
    scales = (column_name(column),) if column else SCALES
    lines = read_spreadsheet(path, (("name", "test"), scales), ("ref", "display", "scene"), warn)
    scale, *others = (name for name in scales if any(name in line.cells for line in lines))
    if others:
        raise InputError(f"{path} has both {scale} and {others[0]}; --column picks one")
    index, rated, faults, first_line = _Pairs(pairs), [], [], dict[str, int]()
    for line in lines:
        try:
            pair, rating = index.of(line), line.value(scale)
            assert rating is not None
            if abs(rating) > _LARGEST:
                raise line.fault(f"{scale} is {rating:g}, which is beyond the limit of {_LARGEST:g}")
            if first_line.setdefault(pair["name"], line.number) != line.number:
                raise line.fault(
                    f"{pair['name']} is rated on line {first_line[pair['name']]} too; give each pair its mean"
                )
            rated.append(Rated(pair, rating, line.cells.get("scene") or pair["conditions"]["ref_sha256"]))
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise fault_list(faults)
    if unrated := [pair["name"] for pair in pairs if pair["name"] not in first_line]:
        warn(f"{len(unrated)} of the {len(pairs)} pairs have no rating and are left out, such as {unrated[0]}")
    return scale, rated
