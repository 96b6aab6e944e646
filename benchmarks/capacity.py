"""What one stream costs a server: memory and bytes on the wire, for the graphs and for the fused model."""

import math
import sys
from collections.abc import Callable
from contextlib import closing
from typing import Any

import psutil

from cvvdp_client.engines import Setup, blocking
from cvvdp_client.engines.base import FrameSet, drive, score_pairs
from cvvdp_client.engines.onnx.devices import Device
from cvvdp_client.engines.onnx.engine import OnnxEngine
from cvvdp_client.engines.triton import wire
from cvvdp_client.engines.triton.engine import TritonEngine
from cvvdp_client.engines.triton.models import Ensemble, Fused, Model
from measure import once, table
from traffic import sample

SIZES = {"1080p30": (1080, 1920), "4K30": (2160, 3840)}


def whole_frames(height: int, width: int) -> None:
    """The GPU's path on the CPU, a frame at a time."""
    plan, pair = sample(height, width)
    engine = OnnxEngine(Device("cpu"), 1, block=1)
    engine.on_cpu = False
    score_pairs(engine, plan, [pair] * (plan.history + 2))


def _bytes_sent(model: Model, size: tuple[int, int], tests: int = 1) -> int:
    """For one frame in the middle of a clip."""
    plan, (test, ref) = sample(*size)
    sets = [FrameSet(ref, dict.fromkeys(range(tests), test))]
    inputs = model.block_inputs(model.plan_inputs([plan] * tests, 1), sets, plan.history, scored=True, first=False)
    return len(wire.encode(wire.Message(model.name, inputs, ["features"])))


def megabytes_sent(model: Model, size: tuple[int, int]) -> str:
    return f"{_bytes_sent(model, size) / 1e6:.2f}"


def ladder() -> None:
    together, alone = (_bytes_sent(Fused(0), SIZES["1080p30"], tests) for tests in (4, 1))
    print(f"Four full-size rungs send {together / alone / 4:.3f}× the bytes that they would send one at a time.")


def fused_model(make_server: Callable[[], Any]) -> None:
    """Each size has a new server. Its processes' shared pages are counted once."""
    rows = []
    for name, size in SIZES.items():
        plan, pair = sample(*size)
        with make_server() as server, closing(TritonEngine(Setup(server=(server.address,)), print)) as engine:
            triton = psutil.Process(server.process.pid)
            processes = [triton, *triton.children(recursive=True)]
            idle = peak = sum(process.memory_full_info().pss for process in processes)
            with closing(engine.open([plan], 0, False, print)) as stream:
                stream.warm_up([FrameSet.of(pair)] * plan.history)
                for _ in drive(stream, [FrameSet.of(pair)] * 20):
                    peak = max(peak, sum(process.memory_full_info().pss for process in processes))
        rows.append([name, megabytes_sent(Fused(0), size), f"{idle / 1e6:.0f}", f"{(peak - idle) / 1e6:.0f}"])
    table(["fused model", "MB sent for a frame", "idle server, MB", "MB more for a stream"], *rows)


def memory() -> None:
    rows = []
    idle = once([sys.executable, __file__, 8, 8]).megabytes
    for name, size in SIZES.items():
        plan, _ = sample(*size)
        used = once([sys.executable, __file__, *size]).megabytes - idle
        rows.append(
            [
                name,
                megabytes_sent(Ensemble(0, on_gpu=True), size),
                f"{used:.0f}",
                f"{blocking.gpu_bytes(plan, 1) / 1e6:.0f}",
                f"{used * 1e6 / math.prod(size):.0f}",
            ]
        )
    table(["stream", "MB sent for a frame", "peak MB, frames taken whole", "by the formula", "bytes per pixel"], *rows)


if __name__ == "__main__":
    whole_frames(int(sys.argv[1]), int(sys.argv[2]))
