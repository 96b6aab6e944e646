"""The metric's intermediate values as pictures, for debugging a set-up.

The native kernels trace them beside whichever engine scores, so the served graphs need no outputs for them.
"""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from cvvdp_client import engines
from cvvdp_client.engines.base import FrameSet, check_memory
from cvvdp_client.errors import EngineError
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.system import outputs
from cvvdp_client.visuals.encoding import ImageWriter, VideoWriter, exr_bytes
from cvvdp_core.coding import Pair
from cvvdp_core.contract import SIDES
from cvvdp_core.plan import Plan

# What each channel adds to mid-grey where it is positive: lighter, redder, more violet, lighter.
_HUES = np.array([[1, 1, 1], [1, -0.6, -0.2], [0.1, -0.5, 1], [1, 1, 1]], np.float32)
_TRACE_BYTES = 400  # for each pixel
_GAP = 4  # pixels between panels


class Tracer:
    def __init__(self, plan: Plan, first: int, stack: ExitStack) -> None:
        if not engines.has_native():
            raise EngineError(f"intermediate values come from the native engine, and {engines.NO_NATIVE}")
        from cvvdp_client import _native
        from cvvdp_client.engines.native import NativeEngine

        engine, plan = stack.enter_context(closing(NativeEngine(1))), replace(plan, fast=None)
        check_memory(engine, plan, extra=_TRACE_BYTES * plan.height * plan.width)
        self._stream = stack.enter_context(closing(engine.stream([plan], first, False)))
        self._traces = [np.empty((height, _native.TRACED, width), np.float32) for height, width in self._stream.sizes]

    def warm_up(self, pairs: list[Pair]) -> None:
        self._stream.warm_up([FrameSet.of(pair) for pair in pairs])

    def __call__(self, pair: Pair) -> list[np.ndarray]:
        """For each level, [5, 4, height, width]: both sides' Gaussian level, both sides' contrast, and D."""
        self._stream.push(FrameSet.of(pair), self._traces)()
        return [np.moveaxis(trace, 1, 0).reshape(5, 4, len(trace), -1) for trace in self._traces]


def _signed(values: np.ndarray, half: float) -> np.ndarray:
    """[4, height, width] to colours about mid-grey; `half` is the value that goes half of the way."""
    return 0.5 + 0.5 * (values / (np.abs(values) + half))[..., None] * _HUES[:, None, None]


def _pyramid(levels: list[np.ndarray]) -> np.ndarray:
    """The finest level, with the others stacked to its right."""
    column = sum(level.shape[1] + _GAP for level in levels[1:])
    _, height, width, _ = levels[0].shape
    sheet = np.ones((4, max(height, column - _GAP), width + _GAP + levels[1].shape[2], 3), np.float32)
    sheet[:, :height, :width], top = levels[0], 0
    for level in levels[1:]:
        sheet[:, top : top + level.shape[1], width + _GAP : width + _GAP + level.shape[2]] = level
        top += level.shape[1] + _GAP
    return sheet


def _grid(panels: np.ndarray) -> np.ndarray:
    """Y-sustained and Y-transient above, red-green and yellow-violet below."""
    padded = np.pad(panels, ((0, 0), (0, _GAP), (0, _GAP), (0, 0)), constant_values=1)
    return np.vstack([np.hstack([padded[0], padded[3]]), np.hstack([padded[1], padded[2]])])[:-_GAP, :-_GAP]


class ChannelDumps(Observer):
    """The test's temporal channels, its contrast pyramid, and the visual difference."""

    output = "--dump-channels"
    memory = 2 * _TRACE_BYTES  # with a history of its own

    def __init__(self, kinds: Mapping[str, str], stem: Path) -> None:
        """`kinds` gives the word that ends each one's file name."""
        self._kinds, self._stem = kinds, stem
        self.paths: list[Path] = []

    def start(self, job: Job, stack: ExitStack) -> None:
        self._trace = Tracer(job.plan, job.start, stack)
        self._white, rate = min(job.display.peak, 400), job.rate
        self.paths = [Path(f"{self._stem}_{word}.{'mp4' if rate else 'png'}") for word in self._kinds.values()]
        self._writers = [VideoWriter(path, rate, stack) if rate else ImageWriter(path, stack) for path in self.paths]

    def warm_up(self, pairs: list[Pair]) -> None:
        self._trace.warm_up(pairs)

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        levels = self._trace(pair)
        for kind, writer in zip(self._kinds, self._writers, strict=True):
            if kind == "temporal":
                light = levels[0][0] / self._white
                panels = _signed(light, 0.1)
                panels[0] = light[0, ..., None].clip(0, 1) ** (1 / 2.2)
            elif kind == "lpyr":
                panels = _pyramid([_signed(level[2], 0.1) for level in levels])
            else:
                panels = _pyramid([np.sqrt(level[4] / (level[4] + 10))[..., None].repeat(3, 3) for level in levels])
            writer.write(_grid(panels))


class LightPreview(Observer):
    """The light that the display model emits for each side, in cd/m² of its primaries, as OpenEXR."""

    output = "--dm-preview"
    memory = _TRACE_BYTES

    def __init__(self, stem: Path) -> None:
        self._stem = stem
        self.paths: list[Path] = []

    def start(self, job: Job, stack: ExitStack) -> None:
        self._trace = Tracer(job.as_image().plan, 0, stack)  # an image's channels are the DKL axes themselves
        self._to_rgb, self._numbered = np.linalg.inv(job.display.rgb_to_dkl), bool(job.rate)
        self._first, self.paths = job.start, []

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        number = f"_{self._first + len(self.paths) // 2:05d}" if self._numbered else ""
        for side, dkl in zip(SIDES, self._trace(pair)[0][:2, :3], strict=True):
            self.paths.append(Path(f"{self._stem}_light_{side}{number}.exr"))
            outputs.write(self.paths[-1], exr_bytes(np.einsum("ij,jhw->ihw", self._to_rgb, dkl)), sync=False)
