"""The tensors that the exported graphs take. Clients, the export and the Triton configs all follow this table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvvdp_core.csf import LUMINANCES
from cvvdp_core.display import CURVE_LENGTH
from cvvdp_core.plan import Plan

VERSION = 1
ENSEMBLE = "cvvdp"
SIDES = ("test", "ref")
WHOLE = 2**20  # a tile size that no frame reaches
MAX_BLOCK = 256  # frames
MAX_HISTORY = 2**31  # pixels in all slots, of 24 bytes each
REFUSAL = "refused: "  # starts the name of each node that checks an input

Frame = tuple[np.ndarray, ...]  # three planes of uint8, uint16 or float32, as their `Coding` describes them


class Tensor(NamedTuple):
    dtype: str
    dims: tuple[int, ...]  # −1 is dynamic


def _floats(*dims: int) -> Tensor:
    return Tensor("float32", dims)


def _ints(*dims: int) -> Tensor:
    return Tensor("int64", dims)


# Sixteen-bit samples travel as a run of low bytes and a run of high bytes, since WebGPU has no such type.
SAMPLES = {"depth": _ints(1), "bytes": Tensor("uint8", (-1, -1)), "floats": _floats(-1, -1)}
DECODING = {
    "layout": _ints(7),
    "codes": _floats(3, 3),
    "to_rgb": _floats(3, 3),
    "ceiling": _floats(1),
    "row_index": _ints(-1, -1),
    "row_weight": _floats(-1, -1),
    "column_index": _ints(-1, -1),
    "column_weight": _floats(-1, -1),
}
EMISSION = {
    "transfer": _ints(1),
    "curve": _floats(CURVE_LENGTH),
    "span": _floats(2),
    "to_dkl": _floats(3, 3),
    "floor_dkl": _floats(3),
}
MASKING = {
    "mask_p": _floats(1),
    "mask_q": _floats(4),
    "mask_gain": _floats(1),
    "mask_cross": _floats(4, 4),
    "mask_limit": _floats(1),
}
_TILE = {"tile": _ints(1)}
_DKL = {"dkl": _floats(2, -1, 3, -1, -1)}
_CHANNELS = {"channels": _floats(2, -1, -1), "size": _ints(2)}
_SPATIAL = {**_CHANNELS, "sensitivity": _floats(-1, 4, len(LUMINANCES)), **MASKING, **_TILE}
_FEATURES = _floats(4, -1, -1)
_CONTROL = Tensor("int32", (1,))  # Triton's control inputs cannot be 64-bit
START = "start"
STATE = {"history": _floats(-1, -1, -1, -1), "seen": _ints(1)}  # each is fed from the output `next_<name>`


class Stage(NamedTuple):
    inputs: dict[str, Tensor]
    outputs: dict[str, Tensor]


STAGES = {
    "display": Stage(
        {
            **{f"{side}_{name}": tensor for side in SIDES for name, tensor in (SAMPLES | DECODING).items()},
            **EMISSION,
            **_TILE,
            "contract": _ints(1),
        },
        _DKL,
    ),
    "temporal": Stage(
        {
            **_DKL,
            "taps": _floats(4, -1),
            "position": _ints(1),
            "scored": _ints(1),
            "slots": _ints(1),
            START: _CONTROL,
            **STATE,
        },
        {**_CHANNELS, "frames_seen": _ints(1), **{f"next_{name}": tensor for name, tensor in STATE.items()}},
    ),
    "spatial": Stage(_SPATIAL, {"features": _FEATURES}),
    "heatmap": Stage(
        {**_SPATIAL, "heat_weights": _floats(2, 4), "heat_norm": _floats(1)},
        {"heat_features": _FEATURES, "heat": _floats(-1, -1, -1)},
    ),
}
INPUTS = {name: tensor for stage in STAGES.values() for name, tensor in stage.inputs.items()}


def plan_inputs(plan: Plan, block: int, tile: int) -> dict[str, np.ndarray]:
    """The inputs that stay the same through a clip sent in blocks of up to `block` frames.

    The graphs work through a frame in tiles of up to `tile` pixels a side, which keeps a CPU in its cache.
    """
    values = {
        **{f"{side}_{name}": value for side in SIDES for name, value in getattr(plan, side)._asdict().items()},
        **plan.emission._asdict(),
        **dict(zip(MASKING, plan.masking, strict=True)),
        "taps": plan.taps,
        "sensitivity": plan.sensitivity,
        "heat_weights": plan.heat_weights,
        "heat_norm": plan.heat_norm,
        "slots": [plan.history + block],
        "tile": [tile],
        "contract": [VERSION],
    }
    return {name: np.ascontiguousarray(value, INPUTS[name].dtype) for name, value in values.items()}


def time_inputs(position: int, scored: bool = True) -> dict[str, np.ndarray]:
    """Where a block stands. `position` counts the frames before it, warm-up frames included."""
    return {"position": np.array([position], np.int64), "scored": np.array([scored], np.int64)}


def frame_inputs(pairs: Sequence[tuple[Frame, Frame]]) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {}
    for index, side in enumerate(SIDES):
        packed = _pack([pair[index] for pair in pairs])
        values |= {f"{side}_{name}": value for name, value in zip(SAMPLES, packed, strict=True)}
    return values


def _pack(frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's planes end to end. Of `bytes` and `floats`, the one that `depth` does not select is a dummy."""
    dtype = np.result_type(*{plane.dtype for frame in frames for plane in frame})
    samples = np.empty((len(frames), sum(plane.size for plane in frames[0])), dtype.newbyteorder("<"))
    for row, frame in zip(samples, frames, strict=True):
        start = 0
        for plane in frame:
            row[start : start + plane.size].reshape(plane.shape)[:] = plane
            start += plane.size
    depth = np.array([dtype.itemsize], np.int64)
    if dtype.kind == "f":
        return depth, np.zeros((1, 1), np.uint8), samples
    runs = samples.view(np.uint8).reshape(len(frames), -1, dtype.itemsize).transpose(0, 2, 1)
    return depth, runs.reshape(len(frames), -1), np.zeros((1, 1), np.float32)
