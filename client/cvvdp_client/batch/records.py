"""The results file. docs/results.schema.json describes it; later releases must keep reading every version."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cvvdp_client._version import __version__
from cvvdp_client.errors import InputError
from cvvdp_core.documents import parse_json, read_bytes

SCHEMA = 1
CONDITIONS = ("metric_version", "calibration", "ref_sha256", "settings", "viewing", "ref_reading", "extent")
Record = dict[str, Any]  # one pair
Results = dict[str, Any]
_Check = Callable[[Any], bool]

_MEGABYTES = 500  # some 75,000 pairs of long clips


def new_results(pairs: list[Record], shard: dict[str, Any] | None = None) -> Results:
    return {"schema": SCHEMA, "client_version": __version__, "shard": shard, "pairs": pairs}


def dumps(results: Results) -> str:
    """One pair to a line, so that a committed baseline has readable differences."""
    head = json.dumps({key: value for key, value in results.items() if key != "pairs"}, indent=1, allow_nan=False)
    pairs = ",\n".join(f"  {json.dumps(pair, allow_nan=False)}" for pair in results["pairs"])
    return f'{head[:-2]},\n "pairs": [\n{pairs}\n ]\n}}\n'


def _number(value: Any) -> bool:
    """Small enough that sums, ratios and charts of it stay finite."""
    return type(value) in (int, float) and abs(value) < 1e100


def _positive(value: Any) -> bool:
    return _number(value) and value > 1e-100


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _path(value: Any) -> bool:
    return isinstance(value, str) and "\0" not in value


def _maybe(check: _Check) -> _Check:
    return lambda value: value is None or check(value)


def _list(check: _Check) -> _Check:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _object(required: Mapping[str, _Check] = {}, **optional: _Check) -> _Check:
    return lambda value: (
        isinstance(value, dict)
        and all(check(value.get(key)) for key, check in required.items())
        and all(check(value[key]) for key, check in optional.items() if key in value)
    )


_conditions = _object(
    dict.fromkeys(CONDITIONS[:3], _text) | dict.fromkeys(CONDITIONS[3:], _object()), test_reading=_object()
)
# All that the gate and the reports read of a scored pair.
is_measurement = _object(
    {
        "jod": _number,
        "frames": _number,
        "display": _text,
        "warnings": _list(_text),
        "worst_second": _object({"jod": _number, "time": _number}),
        "timeline": _list(lambda point: _list(_number)(point) and len(point) == 2),
        "conditions": _conditions,
    },
    test_bytes=_positive,
    video_bytes=_maybe(_positive),
    metrics=lambda value: isinstance(value, dict) and all(map(_maybe(_number), value.values())),
    test_seconds=_maybe(_positive),
    test_sha256=_text,
    shots=_list(_object(dict.fromkeys(("frame", "time", "frames", "jod"), _number))),
)
_is_error = _object({"message": _text, "exit_code": lambda code: type(code) is int and code in (2, 3)})
_is_row = _object(
    {"name": _text, "test": _path, "ref": _path},
    group=_maybe(_text),
    bitrate=_maybe(_positive),
    min_jod=_maybe(_number),
    display=_text,
)
_is_shard = _object(
    dict.fromkeys(("index", "count"), lambda value: type(value) is int and value > 0),
    displays=_list(_text),
    manifest_path=_maybe(_path),
    config_paths=_list(_path),
)
_has_head = _object(shard=_maybe(_is_shard), gate=_object(limits=_object(), deferred=_list(_text)))


def _is_record(pair: Any) -> bool:
    return _is_row(pair) and (is_measurement(pair) if pair.get("error") is None else _is_error(pair["error"]))


def load(path: Path, stale: bool = False) -> Results:
    """With `stale`, also results that a later run set out to replace. They are still true of their own time."""
    results = parse_json(read_bytes(path, _MEGABYTES), path)
    schema, pairs = results.get("schema"), results.get("pairs")
    if isinstance(schema, int) and schema > SCHEMA:
        raise InputError(f"{path} has schema {schema}, from a newer release; upgrade cvvdp-client")
    if results.get("estimate"):
        raise InputError(
            f"{path} is an estimate, which can miss a brief fault; score it whole with `cvvdp-client batch`"
        )
    if schema != SCHEMA or not isinstance(pairs, list):
        raise InputError(f"{path} is not a results file of `cvvdp-client batch`")
    if not _has_head(results):
        raise InputError(f"{path} is damaged: its shard or gate is malformed")
    seen = set()
    for index, pair in enumerate(pairs):
        if isinstance(pair, dict) and pair.get("estimate"):
            raise InputError(f"pair {index + 1} of {path} is an estimate, which can miss a brief fault; score it whole")
        if not _is_record(pair):
            raise InputError(f"{path} is damaged: pair {index + 1} lacks a field or has one of the wrong type")
        if pair["name"] in seen:
            raise InputError(f"{path} has the duplicate name {pair['name']!r}")
        seen.add(pair["name"])
    try:
        json.dumps(results, allow_nan=False)
    except ValueError:
        raise InputError(f"{path} is damaged: it holds a number that is not finite") from None
    if results.get("stale") and not stale:
        raise InputError(f"{path} is stale: the run that was to replace it did not finish; run that again")
    return results


def load_whole(path: Path, stale: bool = False) -> Results:
    results = load(path, stale)
    if (shard := results.get("shard")) and shard["count"] > 1:
        raise InputError(
            f"{path} is only shard {shard['index']}/{shard['count']}; join the shards with `cvvdp-client merge`"
        )
    return results
