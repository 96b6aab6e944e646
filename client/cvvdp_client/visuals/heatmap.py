"""Heat maps: the error at each pixel, raw or as a tint on the grey test frame."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.visuals.encoding import ImageWriter, VideoWriter, even, to_codes
from cvvdp_client.visuals.preview import Preview
from cvvdp_core.coding import Frame, Pair
from cvvdp_core.pooling import jod_loss, raw_map

# The JOD loss at the top of each scale, and its colours at even steps.
SCALES = {
    "raw": (10, ((0, 0, 0), (1, 1, 1))),
    "threshold": (1, ((0.2, 0.2, 1), (0.2, 1, 1), (0.2, 1, 0.2), (1, 1, 0.2), (1, 0.2, 0.2))),
    "supra-threshold": (3, ((0.2, 1, 1), (1, 1, 1), (1, 1, 0.2))),
}
_DARKEST = 0.35  # of the backdrop, so that the tint shows on black


class Tint:
    """A table of colours by level of error and level of grey, which is far quicker than a power at each pixel."""

    def __init__(self, job: Job, kind: str) -> None:
        top, colours = SCALES[kind]
        errors = np.geomspace(1e-6, 1e9, 4096)
        self._gain = np.float32(255 / np.interp(top, jod_loss(errors, job.calibration), errors))
        loss = jod_loss(np.arange(256) / self._gain, job.calibration)
        tints = np.stack(
            [np.interp(loss, np.linspace(0, top, len(colours)), part) for part in np.transpose(colours)], 1
        )
        backdrop = np.linspace(1 if kind == "raw" else _DARKEST, 1, 256)
        self.table = (tints[:, None] * backdrop[:, None]).reshape(-1, 3)
        self._preview = Preview(job, 0)

    def index(self, test: Frame, heat: np.ndarray) -> np.ndarray:
        level = heat * self._gain
        level += 0.5
        index = level.clip(0, 255, out=level).astype(np.uint16)
        index <<= 8
        index |= self._preview.grey(test)
        return index

    def rgb(self, test: Frame, heat: np.ndarray) -> np.ndarray:
        return self.table.astype(np.float32)[self.index(test, heat)]


class HeatmapArrays(Observer):
    """Keeps each frame's map: (10 − JOD) / 10 at each pixel if it is raw, and otherwise its R′G′B′ in 0…1."""

    output = "a heat map"
    needs_heat = True

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self.maps: list[np.ndarray] = []

    def start(self, job: Job, stack: ExitStack) -> None:
        self._calibration, self._tint, self.maps = job.calibration, Tint(job, self._kind), []

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self.maps.append(raw_map(heat, self._calibration) if self._kind == "raw" else self._tint.rgb(pair[0], heat))


class HeatmapFile(Observer):
    """Writes `<stem>_heatmap.png` or `.mp4`."""

    output = "a heat map"
    needs_heat, memory = True, 90

    def __init__(self, kind: str, stem: Path) -> None:
        self._kind, self._stem = kind, stem
        self.paths: list[Path] = []

    def start(self, job: Job, stack: ExitStack) -> None:
        self._calibration, self._tint = job.calibration, Tint(job, self._kind)
        self._codes = np.ascontiguousarray(to_codes(self._tint.table).T)
        path = Path(f"{self._stem}_heatmap.{'mp4' if job.rate else 'png'}")
        self._writer = VideoWriter(path, job.rate, stack) if job.rate else ImageWriter(path, stack)
        self.paths = [path]

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        if isinstance(self._writer, VideoWriter):
            index = even(self._tint.index(pair[0], heat))
            sparse = index[::2, ::2].astype(np.intp)
            self._writer.write_planes(
                self._codes[0].take(index), self._codes[1].take(sparse), self._codes[2].take(sparse)
            )
        elif self._kind == "raw":
            self._writer.write_pixels((raw_map(heat, self._calibration).clip(0, 1) * 65535).round().astype(np.uint16))
        else:
            self._writer.write(self._tint.rgb(pair[0], heat))
