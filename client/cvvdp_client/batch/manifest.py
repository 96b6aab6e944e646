"""The pairs of a batch."""

import os
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from cvvdp_client.batch.spreadsheet import Line, fault_list, read_spreadsheet
from cvvdp_client.errors import InputError
from cvvdp_client.shot_lists import ShotList, read_shot_list
from cvvdp_client.system.addresses import is_url, without_secrets
from cvvdp_client.times import parse_time
from cvvdp_core.config import Config
from cvvdp_core.errors import Warn

_KILOBITS = {
    prefix + unit: factor
    for prefix, factor in (("", 1e-3), ("k", 1), ("m", 1e3))
    for unit in ("", "bps", "b/s", "bit/s")
    if prefix + unit
}
_LARGEST = 1e12


@dataclass(frozen=True)
class Row:
    name: str
    test: str
    ref: str
    display: str | None = None
    min_jod: float | None = None
    group: str | None = None
    bitrate: float | None = None  # kbit/s
    start: float | None = None  # seconds
    duration: float | None = None
    shots: ShotList | None = None


def portable_name(path: str, folder: Path) -> str:
    """The path from `folder`, which is the same in every checkout and on every system."""
    if is_url(path):
        return str(path)
    try:
        name = os.path.relpath(path, folder)
    except ValueError:  # no relative path leads to another drive
        name = os.path.abspath(path)  # noqa: PTH100 - a mapped drive keeps its letter
    return unicodedata.normalize("NFC", Path(name).as_posix())


def _seconds(line: Line, column: str) -> float | None:
    text = line.cells.get(column, "")
    value = text.replace(",", ".") if ":" in text else line.value(column, {"s": 1} if text.endswith("s") else None)
    try:
        return None if value is None else parse_time(column, value)
    except InputError as error:
        raise line.fault(str(error)) from error


def _row(line: Line, config: Config | None, read_shots: Callable[[Path], ShotList]) -> Row:
    test, cells = line.path("test"), line.cells
    floor, bitrate = line.value("min_jod"), line.value("bitrate", _KILOBITS)
    if floor is not None and floor > 10:
        raise line.fault(f"min_jod is {floor:g}, but no score is above 10")
    if floor is not None and floor < -_LARGEST:
        raise line.fault(f"min_jod is {floor:g}, which is below the limit of {-_LARGEST:g}")
    if bitrate is not None and not 1 / _LARGEST <= bitrate <= _LARGEST:
        raise line.fault(f"bitrate must be above 0, from {1 / _LARGEST:g} to {_LARGEST:g} kbit/s, not {bitrate:g}")
    display = cells.get("display")
    if display and config:
        names = config.display_names()
        display = display if display in names else {name.lower(): name for name in names}.get(display.lower(), display)
        try:
            config.display(display)
        except InputError as error:
            raise line.fault(str(error)) from error
    name, group = (unicodedata.normalize("NFC", without_secrets(cells.get(key, ""))) for key in ("name", "group"))
    start, duration = _seconds(line, "start"), _seconds(line, "duration")
    if duration == 0:
        raise line.fault("duration must be above 0; leave it empty to score up to the end")
    part = f"@{start or 0:.10g}" * bool(start or duration) + f"+{duration or 0:.10g}" * bool(duration)
    name = name or portable_name(test, line.source.parent) + part
    try:
        shots = read_shots(Path(line.path("shots"))) if "shots" in cells else None
    except InputError as error:
        raise line.fault(str(error)) from error
    return Row(name, test, line.path("ref"), display, floor, group or None, bitrate, start, duration, shots)


def read_manifest(path: Path, config: Config | None, warn: Warn) -> list[Row]:
    """Every row, or an error that lists what is wrong with them. Without `config`, any display is taken."""
    rows, faults, read_shots = [], [], cache(read_shot_list)
    first_line: dict[str, int] = {}
    has_rates: dict[str, bool] = {}
    for line in read_spreadsheet(
        path, ("test", "ref"), ("name", "display", "min_jod", "group", "bitrate", "start", "duration", "shots"), warn
    ):
        try:
            row = _row(line, config, read_shots)
            if first_line.setdefault(row.name, line.number) != line.number:
                raise line.fault(
                    f"duplicate name {row.name!r}, as on line {first_line[row.name]}; give each row its own `name`"
                )
            if row.group and has_rates.setdefault(row.group, bool(row.bitrate)) != bool(row.bitrate):
                raise line.fault(f"give a bitrate for all rows of the group {row.group!r}, or for none")
            rows.append(row)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise fault_list(faults)
    return rows


def rows_of(pairs: Sequence[tuple[str, str]]) -> list[Row]:
    """For pairs that are named on the command line."""
    rows: dict[str, Row] = {}
    for test, ref in pairs:
        if (name := portable_name(test, Path())) in rows:
            raise InputError(
                f"duplicate name {name!r}; to score a test more than once, use a manifest with a `name` column"
            )
        rows[name] = Row(name, test, ref)
    return list(rows.values())
