"""Parts, and how they are pooled into a Result."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cvvdp_client.engines.base import Engine
from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result, viewing_conditions
from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_client.scoring.metrics import METRICS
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
    series: dict[str, np.ndarray]  # for each other metric, [plane, frame]
    checksums: tuple[
        int | None, int | None
    ]  # of its first pair and of the one after its last, where it has a neighbour
    engine: str
    device: str
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        job: Job,
        features: np.ndarray,
        series: dict[str, np.ndarray],
        checksums: tuple[int | None, int | None],
        engine: Engine,
        warnings: tuple[str, ...],
    ) -> "Part":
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
        scored = job.start, features, series, checksums, engine.name, engine.device, warnings
        return cls(about, settings, job.calibration, job.plan.frequencies, *scored)

    @property
    def stop(self) -> int:
        return self.first + self.features.shape[1]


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
        raise InputError(f"{name} was measured for only some of the parts; give all of them the same metrics")


def pool(parts: Iterable[Part]) -> Result:
    """The Result for consecutive parts of one Job, in any order."""
    part, *others = ordered = sorted(parts, key=lambda each: each.first)
    for neighbours in pairwise(ordered):
        _check_neighbours(*neighbours)
    if others:
        part = replace(
            part,
            features=np.concatenate([each.features for each in ordered], 1),
            series={name: np.concatenate([each.series[name] for each in ordered], 1) for name in part.series},
            checksums=(part.checksums[0], others[-1].checksums[1]),
            engine=", ".join(dict.fromkeys(each.engine for each in ordered)),
            device=", ".join(dict.fromkeys(each.device for each in ordered)),
            warnings=tuple(dict.fromkeys(text for each in ordered for text in each.warnings)),
        )
    measured = {name: METRICS[name].pooled(planes) for name, planes in part.series.items()}
    frames = {name: values for name, (_, values) in measured.items()}
    breakdown = Breakdown(part.features, part.about["fps"], part.calibration, frames, part.first)
    return Result(
        **part.about,
        jod=breakdown.jod(),
        first_frame=part.first,
        frames=part.features.shape[1],
        engine=part.engine,
        device=part.device,
        warnings=part.warnings,
        features=part.features,
        frequencies=part.frequencies,
        metrics={name: value for name, (value, _) in measured.items()},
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
    parts = [result._part for result in given if result._part]
    if len(parts) < len(given):
        raise InputError("a result of an earlier release cannot be joined; score it again")
    whole = pool(parts)
    maps = [each.heatmap for each in sorted(given, key=lambda each: each.first_frame) if each.heatmap is not None]
    if maps and (len(maps) < len(given) or len({each.ndim for each in maps}) > 1):
        raise InputError("the parts do not all have the same kind of heatmap")
    return replace(whole, heatmap=np.concatenate(maps)) if maps else whole
