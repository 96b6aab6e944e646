"""Calls a stage's module with the inputs of its graph."""

from typing import Any

import numpy as np
import torch

from cvvdp_core import contract
from cvvdp_core.stages.decoding import Source
from cvvdp_core.stages.display import Emission
from cvvdp_core.stages.masking import Masking


def arguments(stage: str, values: dict[str, np.ndarray]) -> tuple[Any, ...]:
    """The arguments of a stage's module, from its graph's inputs."""
    flat = [torch.as_tensor(values[name]) for name in contract.STAGES[stage].inputs]
    if stage == "display":
        side, emission = len(Source._fields), len(Emission._fields)
        rest = flat[2 * side :]
        return Source(*flat[:side]), Source(*flat[side : 2 * side]), Emission(*rest[:emission]), *rest[emission:]
    if stage == "temporal":
        return tuple(flat)
    end = 3 + len(Masking._fields)
    return *flat[:3], Masking(*flat[3:end]), *flat[end:]
