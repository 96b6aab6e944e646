"""Holds an engine to the reference's score for the built-in pair."""

import numpy as np

from cvvdp_client.engines import probe
from cvvdp_client.engines.base import Engine, score_pairs
from cvvdp_client.errors import EngineError
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.coding import Coding
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS

TOLERANCE = 1e-4  # JOD


class WrongScore(EngineError):
    pass


def require_right(engine: Engine) -> float:
    """Gives the engine's score, if it is right."""
    test, ref = ([tuple(np.moveaxis(frame, 2, 0).copy()) for frame in side] for side in probe.built_in_pair())
    coding = Coding(len(ref[0][0]), len(ref[0][0][0]), bits=8)
    plan, pairs = make_plan(coding, coding, PRESETS["standard_fhd"], 30), list(zip(test, ref, strict=True))
    features = score_pairs(engine, plan, pairs[:1] * plan.history + pairs).features
    with np.errstate(invalid="ignore"):
        jod = float(pooling.jod(features.astype(float), DEFAULT))
    if not abs(jod - probe.PINNED_JOD) <= TOLERANCE:
        raise WrongScore(
            f"the {engine.name} engine on {engine.device} scores the built-in pair wrongly: "
            f"{jod:.6f} JOD, where the reference gives {probe.PINNED_JOD:.6f}"
        )
    return jod
