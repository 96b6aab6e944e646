"""A frame as an ordinary screen can show it. The mapping is the same for every frame, so nothing flickers."""

import numpy as np

from cvvdp_client.pixels.signals import resized_signal
from cvvdp_client.resolving.job import Job
from cvvdp_core.coding import Frame
from cvvdp_core.colour import BT709

_WHITE = 200.0  # cd/m²: linear light of this level comes out at 73% of the signal


class Preview:
    """For one side, at the size of the comparison. PQ and HLG show as their signal, which is already compressed."""

    def __init__(self, job: Job, side: int) -> None:
        self._coding = job.sides[side].coding
        self._decoding = d = (job.plan.test, job.plan.ref)[side]
        self._display = job.display
        # In the grey backdrop, the heaviest tap of each output sample stands in for the resize.
        self._rows, self._columns = (
            np.take_along_axis(index, weight.argmax(0)[None], 0)[0]
            for index, weight in ((d.row_index, d.row_weight), (d.column_index, d.column_weight))
        )

    def _shown(self, signal: np.ndarray) -> np.ndarray:
        if self._display.transfer == "linear":
            light = signal.clip(0, 1e20) * self._display.exposure
            return (light / (light + _WHITE)) ** (1 / 2.2)
        return signal.clip(0, 1)

    def rgb(self, frame: Frame) -> np.ndarray:
        """[height, width, 3] in 0…1."""
        return self._shown(resized_signal(frame, self._coding, self._decoding))

    def grey(self, frame: Frame) -> np.ndarray:
        """[height, width] uint8."""
        bits = self._coding.bits
        if self._coding.matrix and bits and frame[0].dtype.kind == "u":  # video: a table spares the arithmetic
            zero, unit = self._coding.levels()
            table = self._shown((np.arange(2**bits) - zero[0]) / unit[0])
            grey = (table * 255).round().astype(np.uint8).take(frame[0], mode="clip")
            return grey.take(self._rows, 0).take(self._columns, 1) if self._decoding.layout[6] else grey
        return (self.rgb(frame) @ np.array(BT709[1], np.float32) * 255).round().clip(0, 255).astype(np.uint8)
