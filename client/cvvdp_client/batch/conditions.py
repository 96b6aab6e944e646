"""The conditions under which a pair was scored, and whether two scores may be compared.

Every option and every fact about the reading is recorded and compared, so a new one needs no change here.
The sets below name the exceptions.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.records import CONDITIONS, Record
from cvvdp_client.batch.settings import Settings
from cvvdp_client.result import REVISION, Result
from cvvdp_client.sources.contents import Content
from cvvdp_core.calibration import METRIC_VERSION

Conditions = dict[str, Any]

# These follow an encoder's delay. What they do to the reference shows in `extent`.
_FOLLOWING = {"test_offset", "align", "shortest"}
# The fast mode's scores may be compared with exact ones.
_WITHIN_TOLERANCE = {"fast"}
# These say how to read a file, so a change of one counts only if a file is then read differently.
_DESCRIBING = {"range", "matrix", "raw_size", "raw_format", "fps"}
# Revision 1 had these too, but did not record them. What came later was always unset in it.
_UNRECORDED_OPTIONS = _DESCRIBING | {"temp_resample"}
_UNRECORDED_READING = {"pixel_format", "transfer", "primaries", "orientation", "fps"}
_FIRST_READING = _UNRECORDED_READING | {"width", "height", "bit_depth", "range", "matrix"}


class Mismatch(NamedTuple):
    condition: str
    detail: str  # the key within it, if it has keys
    old: object
    new: object


def record(settings: Settings, row: Row, ref: Content, result: Result | None = None) -> Conditions:
    """Without a result, the part that is known beforehand."""
    known: Conditions = {
        "revision": REVISION,
        "metric_version": METRIC_VERSION,
        "calibration": settings.calibration,
        "ref_sha256": ref.sha256,
        "settings": _without(settings.reading(row), _FOLLOWING | _WITHIN_TOLERANCE),
    }
    if result:
        frames = result.frames + abs(result.shift)
        known |= {
            "viewing": result.viewing,
            "ref_reading": result.inputs["ref"],
            "test_reading": result.inputs["test"],
            "extent": {"width": result.width, "height": result.height, "fps": result.fps, "frames": frames},
        }
    elif len(names := settings.display_names(row.display)) == 1:
        known["viewing"] = settings.display(names[0])["viewing"]
    return dict(json.loads(json.dumps(known, default=str)))  # as they come back from a file


def _without(entries: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if name not in names}


def _as_revision_1(conditions: Conditions) -> Conditions:
    dropped = {"settings": _UNRECORDED_OPTIONS, "ref_reading": _UNRECORDED_READING, "test_reading": _FIRST_READING}
    return {name: _without(value, dropped[name]) if name in dropped else value for name, value in conditions.items()}


def _changes(condition: str, old: Any, new: Any, detail: str = "") -> Iterator[Mismatch]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*new, *old]):
            yield from _changes(condition, old.get(key), new.get(key), f"{detail} {key}".strip())
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for before, now in zip(old, new, strict=True):
            yield from _changes(condition, before, now, detail)
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-9):  # trigonometry may differ in the last digit between systems
            yield Mismatch(condition, detail, old, new)
    elif old != new:
        yield Mismatch(condition, detail, old, new)


def mismatch(before: Record, now: Record, among: Sequence[str] = (*CONDITIONS, "test_reading")) -> Mismatch | None:
    """The first difference that forbids comparing two scores. What `now` does not know yet is left out."""
    old, new = before["conditions"], now["conditions"]
    if first := "revision" not in old or "revision" not in new:
        old, new = _as_revision_1(old), _as_revision_1(new)
        new.setdefault("test_reading", {})
    # The test may change its format with the encoder, but not because it is read in another way.
    same_test = before.get("test_sha256") == now.get("test_sha256")
    reread = first or same_test or old["settings"] != new["settings"]
    for name in among:
        if name in new and (name != "test_reading" or reread):
            sides = [side.get(name, {}) for side in (old, new)]
            if name == "settings":
                sides = [side if "temp_resample" in side else _without(side, _DESCRIBING) for side in sides]
            if change := next(_changes(name, sides[0], sides[1]), None):
                return change
    return None


def unrecorded(before: Record, now: Record) -> set[str]:
    """The options of one score that the other is too old to be checked against."""
    old, new = before["conditions"], now["conditions"]
    if ("revision" in old) == ("revision" in new):
        return set()
    return _UNRECORDED_OPTIONS & {*old["settings"], *new["settings"]}
