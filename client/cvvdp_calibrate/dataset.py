"""Rated pairs from a CSV file."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cvvdp_client.batch.spreadsheet import Line, read_spreadsheet
from cvvdp_client.errors import InputError
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.scoring.opening import job_of, source_of
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_core.calibration import Calibration
from cvvdp_core.coding import Decoding, Frame, Pair
from cvvdp_core.config import Config
from cvvdp_core.errors import Warn
from cvvdp_core.steps.decoding import decode


class RatedPair:
    """Whole clips go through an engine, which is far quicker than torch; only pieces are loaded as tensors."""

    def __init__(self, line: Line, options: Options, session: Session, warn: Warn) -> None:
        self._line, self._session, self._warn = line, session, warn
        self._options = replace(options, display=line.cells.get("display", options.display))
        self.test, self.ref = line.path("test"), line.path("ref")
        self.jod = line.value("jod") or 0.0
        self.scene = line.cells.get("scene", self.ref)
        try:
            with (
                closing(source_of(self.test, 0, self._options)) as test,
                closing(source_of(self.ref, 1, self._options)) as ref,
            ):
                self._job = job_of(test, ref, self._options, warn)
        except InputError as error:
            raise line.fault(str(error)) from error
        self.fps, self.display = self._job.fps, self._job.display

    def _score(self, observers: list[Observer], **changes: Any) -> Result:
        try:
            return self._session.run(Run(self.test, observers, self._warn), self.ref, replace(self._options, **changes))
        except InputError as error:
            raise self._line.fault(str(error)) from error

    def features(self, calibration: Calibration) -> np.ndarray:
        result = self._score(
            [], config_paths=Config(self._options.config_paths, self._warn).paths.with_calibration(calibration)
        )
        self.fps = result.fps  # only reading shows that a selection leaves a single frame
        return result.features

    def piece(self, first: int, count: int) -> list[torch.Tensor]:
        part = {"start": (self._job.start + first) / self.fps, "duration": count / self.fps} if self.fps else {}
        self._score([signals := _Signals()], **part)
        return signals.frames


class _Signals(Observer):
    """Keeps both sides' R′G′B′ of each frame, warm-up included."""

    def start(self, job: Job, stack: ExitStack) -> None:
        self._plan = job.plan
        self.frames: list[torch.Tensor] = []

    def warm_up(self, pairs: list[Pair]) -> None:
        self.frames += (
            torch.stack([_signal(test, self._plan.test), _signal(ref, self._plan.ref)]) for test, ref in pairs
        )

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self.warm_up([pair])


def _signal(frame: Frame, decoding: Decoding) -> torch.Tensor:
    tensors = Decoding(*(torch.tensor(a, dtype=torch.float32 if a.dtype.kind == "f" else None) for a in decoding))
    luma, chroma = (torch.tensor(np.array([planes], np.float32)) for planes in (frame[:1], frame[1:]))
    return decode(luma, chroma, tensors).clamp(max=tensors.ceiling)


def read_ratings(path: Path, options: Options, session: Session, warn: Warn) -> list[RatedPair]:
    """Every pair is opened once here, so that a bad row stops the run before the long part."""
    lines = read_spreadsheet(path, ("test", "ref", "jod"), ("display", "scene"), warn)
    return [RatedPair(line, options, session, warn) for line in lines]
