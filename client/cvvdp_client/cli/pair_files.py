"""The files that `score` can write about each pair. `FILES` is the table from which their flags and names follow."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cvvdp_client.cli import flags
from cvvdp_client.errors import InputError, flag
from cvvdp_client.option_table import finite_number
from cvvdp_client.reports import reference
from cvvdp_client.reports.frames import frames_text
from cvvdp_client.result import Result
from cvvdp_client.scoring.observer import Observer

if TYPE_CHECKING:
    from cvvdp_client.visuals.worst import WorstFrames

_DUMPS = {"temporal": "temp_channels", "lpyr": "lpyr", "difference": "diff"}  # and the reference's file names
Contents = dict[Path, str | bytes | Iterator[str]]
STDOUT = Path("-")


class PairFiles:
    """All that is asked for about one pair. Pictures need libraries that are loaded only if they are asked for."""

    def __init__(self, args: argparse.Namespace, stem: Path, is_one_of_several: bool) -> None:
        self.stem, self._is_one_of_several = stem, is_one_of_several
        asked = {name: value for name in FILES if (value := getattr(args, name)) not in (None, False, "none")}
        for name in asked if args.sample else ():
            if not FILES[name].takes_estimate:
                raise InputError(f"{flag(name)} needs every frame, so it cannot go with --sample")
        for name in asked if args.cluster else ():
            if FILES[name].writer:
                raise InputError(f"{flag(name)} needs every frame in one place, so it cannot go with --cluster")
        self._asked = [(FILES[name], value) for name, value in asked.items() if (name, value) != ("per_frame", STDOUT)]
        self._writers: list[Any] = []
        self.worst: WorstFrames | None = None
        self.revisits = False

    @property
    def words(self) -> list[str]:
        """Those that end the names of its files in the output folder."""
        return [word for kind, value in self._asked for word in kind.words(value)]

    @property
    def named(self) -> list[Path]:
        """The files whose names the user has given."""
        return [self.own(value) for kind, value in self._asked if kind.keywords.get("metavar") == "FILE"]

    def own(self, path: Path) -> Path:
        """With several pairs, each gets a file of its own."""
        return path.with_stem(f"{path.stem}_{self.stem.name}") if self._is_one_of_several else path

    def observers(self, may_skip_frames: bool) -> list[Observer]:
        """If the run may skip frames, the worst ones are left to be revisited."""
        self._writers = [kind.writer(value, self.stem) for kind, value in self._asked if kind.writer]
        if any(kind.needs_worst for kind, _ in self._asked):
            from cvvdp_client.visuals.worst import WorstFrames

            self.worst = WorstFrames()
        self.revisits = bool(self.worst and may_skip_frames and not self._writers)
        return [*self._writers, *filter(None, [None if self.revisits else self.worst])]

    def contents(self, result: Result) -> Contents:
        """The files that are still to be written once the pair is scored."""
        made = (kind.contents(value, self, result) for kind, value in self._asked if kind.contents)
        return {path: content for each in made for path, content in each.items()}

    @property
    def written(self) -> list[Path]:
        """The files that were written as the frames passed."""
        return [path for writer in self._writers for path in writer.paths]


class _Kind(NamedTuple):
    """A file is written as the frames pass, by a `writer`, or afterwards, from its `contents`."""

    help: str
    keywords: dict[str, Any]  # for argparse
    short: str | None = None
    takes: Callable[[str], bool] | None = None  # tells the flag's optional values from the file names after it
    words: Callable[[Any], list[str]] = lambda _: []
    writer: Callable[[Any, Path], Observer] | None = None
    contents: Callable[[Any, PairFiles, Result], Contents] | None = None
    needs_worst: bool = False
    takes_estimate: bool = False


def _table(path: Path, files: PairFiles, result: Result) -> Contents:
    return {files.own(path): frames_text(result._breakdown.frame_tables(), path)}


def _stills(folder: Path, files: PairFiles, result: Result) -> Contents:
    from cvvdp_client.visuals.worst import scale_for

    assert files.worst
    return dict(files.worst.files(folder / files.stem.name, scale_for(result.jod)))


def _page(path: Path, files: PairFiles, result: Result) -> Contents:
    from cvvdp_client.reports.score_page import score_page

    assert files.worst
    return {files.own(path): score_page(result, files.worst)}


def _features(_: bool, files: PairFiles, result: Result) -> Contents:
    return {Path(f"{files.stem}_fmap.json"): reference.features_json(result)}


def _distogram(top: float | bool, files: PairFiles, result: Result) -> Contents:
    from cvvdp_client.visuals.distogram import distogram_file

    picture = distogram_file(result._breakdown, result.frequencies, None if top is True else top)
    return {Path(f"{files.stem}_distogram.png"): picture}


def _heatmap(kind: str, stem: Path) -> Observer:
    from cvvdp_client.visuals.heatmap import HeatmapFile

    return HeatmapFile(kind, stem)


def _dumps(kinds: list[str], stem: Path) -> Observer:
    from cvvdp_client.visuals.dumps import ChannelDumps

    return ChannelDumps({kind: _DUMPS[kind] for kind in kinds}, stem)


def _light(_: bool, stem: Path) -> Observer:
    from cvvdp_client.visuals.dumps import LightPreview

    return LightPreview(stem)


_FILE, _FOLDER, _SWITCH = {"type": Path, "metavar": "FILE"}, {"type": Path, "metavar": "DIR"}, {"action": "store_true"}
FILES = {
    "per_frame": _Kind(
        "write a row for each frame, as CSV or, by its name, JSON; - prints each as it is scored",
        _FILE,
        contents=_table,
        takes_estimate=True,
    ),
    "worst_frames": _Kind(
        "write the worst frames and their heat maps as PNG",
        _FOLDER,
        contents=_stills,
        needs_worst=True,
        takes_estimate=True,
    ),
    "features": _Kind("write <test>_fmap.json", _SWITCH, "-x", words=lambda _: ["fmap"], contents=_features),
    "distogram": _Kind(
        "write <test>_distogram.png",
        {"nargs": "?", "type": finite_number, "const": True, "metavar": "MAX_JOD"},
        "-g",
        flags.is_number,
        words=lambda _: ["distogram"],
        contents=_distogram,
    ),
    "html": _Kind("write a self-contained page", _FILE, contents=_page, needs_worst=True, takes_estimate=True),
    "heatmap": _Kind(
        "write <test>_heatmap.png or .mp4",
        {"choices": ("none", "raw", "threshold", "supra-threshold")},
        words=lambda _: ["heatmap"],
        writer=_heatmap,
    ),
    "dump_channels": _Kind(
        "write pictures of intermediate values",
        {"nargs": "+", "action": "extend", "choices": _DUMPS},
        takes=str.isalpha,
        words=lambda kinds: [_DUMPS[kind] for kind in dict.fromkeys(kinds)],
        writer=_dumps,
    ),
    "dm_preview": _Kind(
        "write the light that the display model emits, as OpenEXR",
        _SWITCH,
        words=lambda _: ["light_test", "light_ref"],
        writer=_light,
    ),
}
