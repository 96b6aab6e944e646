"""Parts, and how they are pooled into a Result."""

import zlib
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result, viewing_conditions
from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_client.scoring.metrics import CUTS, METRICS
from cvvdp_core.calibration import Calibration
from cvvdp_core.coding import Pair


def checksum(pair: Pair) -> int:
    total = 0
    for plane in (*pair[0], *pair[1]):
        total = zlib.crc32(np.ascontiguousarray(plane).data, total)
    return total


@dataclass(frozen=True, eq=False)
class Part:
    """What scoring a range of frames gives. It holds plain data only, so a pickle outlives the code that made it."""

    about: dict[str, Any]  # the fields of the Result that do not depend on the range
    settings: dict[str, Any]  # whatever else must be equal in the parts of one Job
    calibration: Calibration
    frequencies: np.ndarray
    first: int
    features: np.ndarray  # [channel, frame, band]
    series: dict[str, np.ndarray]  # for each other metric, and for the cuts, [plane, frame]
    checksums: tuple[int | None, ...]  # of its first pair and of the one after its last, where it has a neighbour
    engine: str
    device: str
    warnings: tuple[str, ...]
    fast: bool = False

    @classmethod
    def of(
        cls,
        job: Job,
        first: int,
        features: np.ndarray,
        series: dict[str, np.ndarray],
        checksums: tuple[int | None, ...],
        engine: str,
        device: str,
        warnings: tuple[str, ...],
    ) -> "Part":
        job = job if len(features) == 4 else job.as_image()
        about = {
            "test": job.test.name,
            "ref": job.ref.name,
            "display": job.display.name,
            "viewing": viewing_conditions(job.display),
            "fps": job.fps,
            "width": job.size[1],
            "height": job.size[0],
            "shift": job.timing.shift,
            "inputs": {"test": job.test.interpretation(), "ref": job.ref.interpretation()},
        }
        settings = {
            "files": [side.facts.size for side in job.sides],
            "calibration": job.calibration.identity(),
            "selection of frames": [(side.selection[0], side.selection[2]) for side in job.sides],
            "resampling": bool(job.timing.own_rates),
            "resizing": job.resize,
            "padding": job.padding,
            "background": job.test.background,
        }
        scored = first, features, _with_cuts(job, first, features.shape[1], series), checksums, engine, device, warnings
        return cls(about, settings, job.calibration, job.plan.frequencies, *scored, job.fast)

    @property
    def frames(self) -> int:
        return int(self.features.shape[1])

    @property
    def stop(self) -> int:
        return self.first + self.frames


def _with_cuts(job: Job, first: int, frames: int, series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Cuts from a list join the series, as those that are found do."""
    if not job.shots or CUTS in series:
        return series
    cuts, listed = np.zeros((1, frames), np.uint8), job.listed_cuts
    cuts[0, [cut - first for cut in listed[bisect_left(listed, first) : bisect_left(listed, first + frames)]]] = 1
    return series | {CUTS: cuts}


def _breakdown(
    features: np.ndarray, series: dict[str, np.ndarray], fps: float | None, calibration: Calibration, first: int
) -> Breakdown:
    metrics = {name: METRICS[name].pooled(planes)[1] for name, planes in series.items() if name != CUTS}
    return Breakdown(features, fps, calibration, metrics, first, series[CUTS][0] if CUTS in series else None)


def breakdown_of(job: Job, first: int, features: np.ndarray, series: dict[str, np.ndarray]) -> Breakdown:
    return _breakdown(features, _with_cuts(job, first, features.shape[1], series), job.fps, job.calibration, first)


def _check_neighbours(part: Part, later: Part) -> None:
    for name, value in (part.about | part.settings).items():
        if value != (other := (later.about | later.settings)[name]):
            values = "" if isinstance(value, dict | list) else f": {value} and {other}"
            raise InputError(f"the parts are not of one comparison; they differ in their {name}{values}")
    if part.stop < later.first:
        raise InputError(f"the parts leave a gap: frames {part.stop} to {later.first - 1} are in none of them")
    if part.stop > later.first:
        raise InputError(f"the parts overlap: frames {later.first} to {min(part.stop, later.stop) - 1} are in two")
    if part.checksums[1] not in (None, later.checksums[0]):
        raise InputError(f"the parts are not of one comparison; their pictures differ at frame {later.first}")
    for name in sorted(part.series.keys() ^ later.series.keys()):
        if name == CUTS:
            raise InputError("only some of the parts have --shots")
        raise InputError(f"{name} was measured for only some of the parts; give all of them the same metrics")


def _along_frames(arrays: list[np.ndarray]) -> np.ndarray:
    """Always in one layout, since the order of numpy's sums, and so their last bit, follows it."""
    return np.ascontiguousarray(np.concatenate(arrays, 1) if arrays[1:] else arrays[0])


def merged(parts: Sequence[Part], warnings: tuple[str, ...] = ()) -> Part:
    """Parts, in their order, as one. It has these warnings and then theirs."""
    return replace(
        parts[0],
        features=_along_frames([each.features for each in parts]),
        series={name: _along_frames([each.series[name] for each in parts]) for name in parts[0].series},
        checksums=(parts[0].checksums[0], parts[-1].checksums[1]),
        engine=", ".join(dict.fromkeys(name for each in parts for name in each.engine.split(", "))),
        device=", ".join(dict.fromkeys(each.device for each in parts)),
        warnings=tuple(dict.fromkeys([*warnings, *(text for each in parts for text in each.warnings)])),
        fast=any(each.fast for each in parts),
    )


def pool(parts: Iterable[Part]) -> Result:
    """The Result for consecutive parts of one Job, in any order."""
    ordered = sorted(parts, key=lambda each: each.first)
    for neighbours in pairwise(ordered):
        _check_neighbours(*neighbours)
    part = merged(ordered)
    breakdown = _breakdown(part.features, part.series, part.about["fps"], part.calibration, part.first)
    return Result(
        **part.about,
        jod=breakdown.jod(),
        first_frame=part.first,
        frames=part.frames,
        engine=part.engine,
        device=part.device,
        warnings=part.warnings,
        fast=part.fast,
        features=part.features,
        frequencies=part.frequencies,
        metrics={name: METRICS[name].pooled(planes)[0] for name, planes in part.series.items() if name != CUTS},
        _breakdown=breakdown,
        _part=part,
    )


def join(results: Iterable[Result]) -> Result:
    """Pool the results of consecutive parts of one comparison, in any order, as if they had been scored in one go.

    Raises:
        InputError: the parts leave a gap, overlap, or differ in their files, their options or their metrics.
    """
    given = list(results) if isinstance(results, Iterable) else []
    if not given or not all(isinstance(result, Result) for result in given):
        raise InputError("join takes a list of one or more results of `score`")
    if any(result.estimate for result in given):
        raise InputError("an estimate cannot be joined")
    parts = [result._part for result in given if result._part]
    if len(parts) < len(given):
        raise InputError("a result of an earlier release cannot be joined; score it again")
    whole = pool(parts)
    maps = [each.heatmap for each in sorted(given, key=lambda each: each.first_frame) if each.heatmap is not None]
    if maps and (len(maps) < len(given) or len({each.ndim for each in maps}) > 1):
        raise InputError("the parts do not all have the same kind of heatmap")
    return replace(whole, heatmap=np.concatenate(maps)) if maps else whole
