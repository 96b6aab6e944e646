"""Holds an engine to the reference's scores for the built-in pairs."""

from dataclasses import replace

import numpy as np

from cvvdp_client.engines import probe
from cvvdp_client.engines.base import Engine, score_pairs
from cvvdp_client.errors import EngineError
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.coding import Coding, Pair
from cvvdp_core.fast import TOLERANCE, Effort
from cvvdp_core.plan import Plan, make_plan
from cvvdp_core.presets import PRESETS


class WrongScore(EngineError):
    pass


def _hdr_clip() -> tuple[Plan, list[Pair]]:
    test, ref = probe.hdr_pair()
    coding = Coding(len(ref[0][0]), len(ref[0][0][0]), 10, "bt2020", False, (2, 2))
    display = replace(PRESETS["standard_hdr_pq"], fixed_ppd=probe.HDR_PIXELS_PER_DEGREE)
    plan = make_plan(coding, coding, display, 30, size=probe.HDR_SIZE)
    return plan, list(zip(test, ref, strict=True))


def _features(engine: Engine, plan: Plan, pairs: list[Pair]) -> np.ndarray:
    return score_pairs(engine, plan, pairs[:1] * plan.history + pairs).features.astype(float)


def _require(engine: Engine, name: str, pinned: float, features: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        jod = float(pooling.jod(features, DEFAULT))
    if not abs(jod - pinned) <= TOLERANCE:
        raise WrongScore(
            f"the {engine.name} engine on {engine.device} scores the {name} wrongly: "
            f"{jod:.6f} JOD, where the reference gives {pinned:.6f}"
        )
    return jod


def require_right(engine: Engine) -> float:
    """Gives the engine's score for the first pair, if it scores both rightly."""
    test, ref = ([tuple(np.moveaxis(frame, 2, 0).copy()) for frame in side] for side in probe.built_in_pair())
    coding = Coding(len(ref[0][0]), len(ref[0][0][0]), bits=8)
    plan, pairs = make_plan(coding, coding, PRESETS["standard_fhd"], 30), list(zip(test, ref, strict=True))
    jod = _require(engine, "built-in pair", probe.PINNED_JOD, _features(engine, plan, pairs))
    _require(engine, "built-in HDR pair", probe.PINNED_HDR_JOD, _features(engine, *_hdr_clip()))
    return jod


def require_bounds(engine: Engine) -> None:
    """For the kernels of the fast mode: the score with all channels, and bounds that hold band 0's features."""
    plan, pairs = _hdr_clip()
    true, bounded = (
        _features(engine, replace(plan, effort=effort), pairs) for effort in (Effort.ALL_CHANNELS, Effort.NO_CHANNELS)
    )
    _require(engine, "built-in HDR pair", probe.PINNED_HDR_JOD, true[..., :-1])
    if not (np.allclose(bounded[..., 1:-1], true[..., 1:-1]) and (bounded[..., -1] >= 0.999 * true[..., 0]).all()):
        raise WrongScore(f"the {engine.name} engine on {engine.device} bounds the built-in HDR pair wrongly")
