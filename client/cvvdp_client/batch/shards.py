"""Splits a run into shards, and joins them only if they are of one run and still true."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

from cvvdp_client.batch import records
from cvvdp_client.batch.manifest import Row, portable_name, read_manifest
from cvvdp_client.batch.records import Record, Results
from cvvdp_client.batch.settings import Settings
from cvvdp_client.errors import InputError
from cvvdp_client.result import REVISION
from cvvdp_client.sources.contents import Contents, digest, files_behind
from cvvdp_client.system import outputs
from cvvdp_client.system.addresses import is_script, is_url
from cvvdp_client.system.windows import with_slashes
from cvvdp_core.calibration import METRIC_VERSION
from cvvdp_core.config import Config, ConfigFiles

Shard = dict[str, Any]  # the `shard` of a results file

# What the shards of one run have in common, and the error if they do not.
_COMMON = {
    "count": "these files are not shards of one run: their shard counts differ",
    "revision": "the shards were scored by releases whose scores differ",
    "manifest": "these files are not shards of one run: their manifests differ",
    "rows": "these files are not shards of one run: their manifests differ",
    "settings": "the shards were scored with different flags for the display, reading or pairing",
    "definitions": "the shards were scored with different display definitions or calibrations",
}
_LFS_POINTER = b"version https://git-lfs"


def _rows_digest(rows: Iterable[Row], manifest: Path | None) -> str:
    """The same in every checkout, and however the manifest is sorted or spelt."""
    folder = manifest.parent if manifest else Path()
    portable = (
        replace(
            row,
            test=portable_name(row.test, folder),
            ref=portable_name(row.ref, folder),
            display=row.display and row.display.lower(),
            shots=row.shots and replace(row.shots, name=""),
        )
        for row in rows
    )
    # A row without a part or shots has the digest that it had before rows could have them.
    cells = {row.name: astuple(row) for row in portable}
    return digest({name: row if any(row[-3:]) else row[:-3] for name, row in cells.items()})


def _definitions(config: Config, displays: Iterable[str]) -> str:
    return digest([config.calibration().identity(), [asdict(config.display(name)) for name in displays]])


def split(
    part: str, given: list[Row], rows: list[Row], manifest: Path | None, settings: Settings
) -> tuple[list[Row], Shard]:
    """The rows of part `I/N`, and what the merge will need to know. The `given` rows were expanded to `rows`."""
    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", part)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard must be I/N with I from 1 to N, not {part!r}")
    index, count = int(match[1]), int(match[2])
    displays = sorted({str(name) for row in rows for name in settings.display_names(row.display)})
    shard = {
        "index": index,
        "count": count,
        "revision": REVISION,
        "manifest": digest(sorted(row.name for row in rows)),
        "rows": _rows_digest(given, manifest),
        "settings": digest([METRIC_VERSION, settings.flags]),
        "definitions": _definitions(settings.config, displays),
        "displays": displays,
        "manifest_path": with_slashes(manifest) if manifest and not outputs.is_stream(manifest) else None,
        "config_paths": [with_slashes(path) for path in settings.config.paths],
    }
    return sorted(rows, key=lambda row: row.name)[index - 1 :: count], shard


def _check_one_run(parts: Sequence[Results]) -> None:
    if not all(part.get("shard") for part in parts):
        raise InputError("these files are not shards of one run: some are whole runs")
    shards = [part["shard"] for part in parts]
    for key, complaint in _COMMON.items():
        if any(shard.get(key) != shards[0].get(key) for shard in shards):
            raise InputError(complaint)
    given, count = {shard["index"] for shard in shards}, shards[0]["count"]
    if missing := next((index for index in range(1, count + 1) if index not in given), None):
        raise InputError(f"shard {missing}/{count} is missing")


def _check_pairs_agree(pairs: Iterable[Record]) -> None:
    """The pairs themselves show some differences, even in shards of revision 1, which recorded little else."""
    seen: dict[str, object] = {}
    for pair in pairs:
        if not pair.get("error"):
            conditions = pair["conditions"]
            viewing = {k: f"{v:.9g}" if isinstance(v, float) else v for k, v in conditions["viewing"].items()}
            for what, value in (
                ("calibrations", conditions["calibration"]),
                (f"definitions of the display {pair['display']}", viewing),
                (f"versions of {pair['ref']}", conditions["ref_sha256"]),
            ):
                if seen.setdefault(what, value) != value:
                    raise InputError(f"the shards were scored with different {what}")


def _differs(name: str, sha256: str | None, contents: Contents) -> bool:
    """A file that is not here cannot differ. Nor can Git's stand-in for a large one that was not fetched."""
    try:
        if sha256 is None or is_url(name) or is_script(name) or contents.of(name).sha256 == sha256:
            return False
        with files_behind(name)[0].open("rb") as file:
            return file.read(len(_LFS_POINTER)) != _LFS_POINTER
    except (InputError, OSError):
        return os.path.lexists(name)  # such as the empty file that a failed encoder leaves


def _changed_settings(shard: Shard) -> str | None:
    """The shard's manifest or configuration, if it is here and no longer says the same."""
    manifest, paths = Path(shard.get("manifest_path") or ""), [Path(name) for name in shard.get("config_paths", ())]
    changed = str(manifest)
    try:
        if manifest.is_file() and _rows_digest(read_manifest(manifest, None, _quiet), manifest) != shard.get("rows"):
            return changed
        changed = ", ".join(map(str, paths))
        if paths and all(path.exists() for path in paths):
            config = Config(ConfigFiles(paths), _quiet)
            if _definitions(config, shard.get("displays", ())) != shard.get("definitions"):
                return changed
    except (InputError, OSError):
        return changed
    return None


def _quiet(_: str) -> None:
    """The shards have given these warnings already."""


def _check_current(paths: Sequence[Path], parts: Sequence[Results]) -> None:
    """A shard whose job never started is left over from an earlier run. The files that are here can show that."""
    contents, settings = Contents(), dict[str, str | None]()
    for path, part in zip(paths, parts, strict=True):
        if (origin := digest(part["shard"] | {"index": None})) not in settings:
            settings[origin] = _changed_settings(part["shard"])
        files = {
            name: sha256
            for pair in part["pairs"]
            if not pair.get("error")
            for name, sha256 in (
                (pair["test"], pair.get("test_sha256")),
                (pair["ref"], pair["conditions"]["ref_sha256"]),
            )
        }
        differing = (name for name, sha256 in files.items() if _differs(name, sha256, contents))
        if changed := settings[origin] or next(differing, None):
            raise InputError(f"{path} is stale: {changed} has changed since; score that shard again")


def merge(paths: Sequence[Path]) -> tuple[Results, set[str]]:
    """All shards of one run, or whole runs that share no name; and the limits that no shard could apply."""
    parts = [records.load(path) for path in paths]
    if sharded := any(part.get("shard") for part in parts):
        _check_one_run(parts)
    pairs: dict[str, Record] = {}
    for path, part in zip(paths, parts, strict=True):
        for pair in part["pairs"]:
            if pairs.setdefault(pair["name"], pair) is not pair:
                raise InputError(f"duplicate name {pair['name']!r}: it is in {path} and in an earlier file")
    if sharded:
        if digest(sorted(pairs)) != parts[0]["shard"].get("manifest"):
            raise InputError("the shards do not hold every pair of their manifest")
        _check_current(paths, parts)
        _check_pairs_agree(pairs.values())
    deferred, applied = set[str](), set[str]()
    for gate in (part.get("gate", {}) for part in parts):
        deferred.update(gate.get("deferred", ()))
        applied.update({k for k, v in gate.get("limits", {}).items() if v is not None} - {*gate.get("deferred", ())})
    return records.new_results([pairs[name] for name in sorted(pairs)]), deferred - applied
