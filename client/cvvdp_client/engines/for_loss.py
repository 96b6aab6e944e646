"""The native engine for the loss, which finds this module as an entry point. Without the engine, it does not import.

An engine lasts for one call, so that the process may fork.
"""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from cvvdp_client.engines.base import FrameSet, drive, joined
from cvvdp_client.engines.native import NativeEngine
from cvvdp_core.coding import Frame
from cvvdp_core.plan import Plan


def features(plan: Plan, tests: np.ndarray, refs: np.ndarray, order: Sequence[int], threads: int) -> np.ndarray:
    """[item, 4, frame, band], from R′G′B′ or grey [item, frame, channel, height, width].

    One reference may serve all tests. `order` lists the frames of the warm-up, and then those to score.
    """
    with closing(NativeEngine(threads)) as engine:
        together = 1 if len(refs) > 1 else engine.most_tests
        groups = ((tests[at : at + together], refs[at % len(refs)]) for at in range(0, len(tests), together))
        return np.stack([each for group in groups for each in _of_group(engine, plan, *group, order)])


def slopes(plan: Plan, test: np.ndarray, ref: np.ndarray, by_mean: np.ndarray, threads: int) -> np.ndarray:
    with closing(NativeEngine(threads)) as engine:
        return engine.slopes(plan, *map(np.ascontiguousarray, (test, ref, by_mean)))


def _frames(video: np.ndarray) -> list[Frame]:
    return [tuple(frame) * (3 // len(frame)) for frame in np.ascontiguousarray(video)]


def _of_group(
    engine: NativeEngine, plan: Plan, tests: np.ndarray, ref: np.ndarray, order: Sequence[int]
) -> list[np.ndarray]:
    sets = [FrameSet(own, dict(enumerate(others))) for own, *others in zip(*map(_frames, (ref, *tests)), strict=True)]
    with closing(engine.stream([plan] * len(tests), 0, False)) as stream:
        stream.warm_up([sets[index] for index in order[: plan.history]])
        outputs = [each for _, each in drive(stream, (sets[index] for index in order[plan.history :]))]
    return [joined([each[test] for each in outputs]).features for test in range(len(tests))]
