"""What follows a comparison as it is scored: heat maps, the worst frames, the other metrics."""

from contextlib import ExitStack

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_core.coding import Pair


class Observer:
    """A subclass overrides what it needs."""

    output: str | None = "one of its outputs"  # what it makes, if it has to see every frame for that
    needs_heat = False
    memory = 0  # roughly, the bytes that it holds for each pixel of a frame

    def start(self, job: Job, stack: ExitStack) -> None:
        """Both sources have given a frame. `stack` closes when the comparison ends."""

    def warm_up(self, pairs: list[Pair]) -> None:
        """The temporal filters see these before the first frame."""

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        """A frame has been scored. `features` is [channel, band]; with `needs_heat`, `heat` is its error by pixel."""
