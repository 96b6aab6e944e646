"""Times an engine on a generated clip."""

import platform
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from cvvdp_client.engines.base import Engine, score_pairs
from cvvdp_core.coding import Coding, Pair
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS

_CODING = Coding(1080, 1920, 8, "bt709", False, (2, 2))
_SECONDS = 3.0
METHOD = (
    f"Generated 8-bit 4:2:0 at 1080p30 from memory, fed for {_SECONDS:g} seconds. "
    "Start-up and decoding are not included."
)


def processor() -> str:
    """A virtual machine may name only the maker, so the family and the model follow."""
    with suppress(OSError, KeyError):
        facts = dict(re.findall(r"^(.+?)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
        return f"{facts['model name']}, family {facts['cpu family']}, model {facts['model']}"
    return platform.processor() or "unknown processor"


def _pictures() -> list[Pair]:
    """A few frames of noisy waves, and the same with coarser codes."""
    random, luma, chroma = np.random.default_rng(0), (_CODING.height, _CODING.width), _CODING.chroma_shape

    def plane(shape: tuple[int, int], reach: int, phase: int) -> np.ndarray:
        wave = np.sin(np.add.outer(np.arange(shape[0]) / 31, np.arange(shape[1]) / 47) + phase)
        return (128 + reach * wave + 9 * random.random(shape)).astype(np.uint8)

    refs = [(plane(luma, 90, phase), plane(chroma, 20, phase), plane(chroma, 20, -phase)) for phase in range(4)]
    return [(tuple(codes // 4 * 4 for codes in ref), ref) for ref in refs]


def frames_per_second(engine: Engine, seconds: float | None = None) -> float:
    """A first, short clip loads what the engine needs. The second is timed from its first scored frame."""
    plan, pictures = make_plan(_CODING, _CODING, PRESETS["standard_fhd"], 30), _pictures()
    warm_up, start = pictures[:1] * plan.history, 0.0
    score_pairs(engine, plan, warm_up + pictures[:1])

    def pairs() -> Iterator[Pair]:
        nonlocal start
        yield from warm_up
        start = time.perf_counter()
        for index in count():
            yield pictures[index % len(pictures)]
            if time.perf_counter() - start > (seconds or _SECONDS):
                return

    frames = score_pairs(engine, plan, pairs()).features.shape[1]
    return frames / (time.perf_counter() - start)
