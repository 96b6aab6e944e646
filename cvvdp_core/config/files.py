"""Finds configuration files, and keeps their content."""

import os
from collections.abc import Iterable, Sequence
from copy import copy
from pathlib import Path
from typing import Any

from cvvdp_core.calibration import Calibration
from cvvdp_core.config.parameters import calibration_json
from cvvdp_core.documents import read_bytes
from cvvdp_core.errors import InputError

ConfigPaths = Iterable[str | os.PathLike[str]] | str | os.PathLike[str]

_KINDS = ("display_models", "color_spaces", "cvvdp_parameters")
_MEGABYTES = 10  # the most that one file may hold


class ConfigFiles(Sequence[Path]):
    """Configuration paths, with the content that their files had when this was made.

    Given as `config_paths`, it shows every comparison of a run the same settings, whatever happens to the files.
    """

    def __init__(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        self._paths = [Path(path) for path in paths]
        self.contents: dict[str, dict[Path, bytes]] = {kind: {} for kind in _KINDS}
        for path in self._paths:
            try:
                self._add(path)
            except OSError as error:
                raise InputError(f"cannot read the configuration path {path}: {error.strerror}") from error

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        return self._paths[index]

    def _add(self, path: Path) -> None:
        path.stat()
        candidates = sorted(path.iterdir()) if path.is_dir() else [path]
        found = {k: [p for p in candidates if p.name.startswith(k) and p.suffix.lower() == ".json"] for k in _KINDS}
        if not any(found.values()):
            names = ", ".join(f"{kind}*.json" for kind in _KINDS)
            raise InputError(
                f"{path} {'holds no' if path.is_dir() else 'is not named as a'} configuration file ({names})"
            )
        calibrations = found["cvvdp_parameters"]
        if len(calibrations) > 1 and path / "cvvdp_parameters.json" not in calibrations:
            raise InputError(f"{path} holds several cvvdp_parameters files; name the one to use")
        for kind, files in found.items():
            for file in sorted(files, key=lambda file: file.stem != kind):
                self.contents[kind].setdefault(file, read_bytes(file, _MEGABYTES))

    def with_calibration(self, calibration: Calibration) -> "ConfigFiles":
        changed, text = copy(self), calibration_json(calibration)
        changed.contents = self.contents | {"cvvdp_parameters": {Path("cvvdp_parameters.json"): text.encode()}}
        return changed
