"""How fast the client feeds an engine that does nothing, beside FFmpeg decoding both files."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cvvdp_client.cli import main as command
from cvvdp_client.engines import choice
from cvvdp_client.engines.base import Engine, FrameSet, Later, Output, Stream
from cvvdp_core.errors import Warn
from cvvdp_core.plan import Plan
from measure import interleaved, table


class IdleEngine(Engine, Stream):
    name, device, on_cpu, most_tests, depth = "idle", "nowhere", False, 1, 0

    def memory(self, plan: Plan, tests: int = 1) -> float:
        return 0

    def device_share(self, plans: Sequence[Plan]) -> float:
        return 0

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> Stream:
        self._outputs = {0: Output(np.zeros((4, 1, plans[0].bands + 1), np.float32))}
        return self

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        return

    def push(self, frames: FrameSet) -> Later:
        return self._outputs.copy

    def flush(self) -> None:
        return

    def close(self) -> None:
        return


def main(test: Path, ref: Path, repeats: int) -> None:
    decode = ["ffmpeg", "-v", "error", "-i", test, "-i", ref, "-map", "0:v", "-map", "1:v", "-f", "null", "-"]
    # The command sets this itself, but here numpy is loaded before it can.
    feed = ["env", "OPENBLAS_NUM_THREADS=1", sys.executable, __file__, test, ref, "--fps", 30]
    costs = interleaved({"ffmpeg, both files": (decode, None), "the client, idle engine": (feed, None)}, repeats)
    first = next(iter(costs.values())).seconds
    table(
        ["feeding", "seconds", "speed"],
        *([k, f"{c.seconds:.2f}", f"{first / c.seconds:.2f}"] for k, c in costs.items()),
    )


if __name__ == "__main__":
    choice._named = lambda *_, **__: IdleEngine()
    sys.exit(command(["score", *sys.argv[1:]]))
