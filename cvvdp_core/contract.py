"""The tensors that the served models take. Clients, the export and the Triton configs all follow this table."""

from typing import NamedTuple

from cvvdp_core.csf import LUMINANCES
from cvvdp_core.display import CURVE_LENGTH

VERSION = 1
ENSEMBLE = "cvvdp"
FUSED = "cvvdp_fused"  # the model that hosts the fused engines
SIDES = ("test", "ref")
WHOLE = 2**20  # a tile size that no frame reaches
LEAST_TILE = 32
MOST_TESTS = 8  # that share a reference
TESTS = ("test", *(f"test{number}" for number in range(2, MOST_TESTS + 1)))  # their sides in the fused model
MAX_BLOCK = 256  # frames
MAX_POSITION = 2**40
MAX_HISTORY = 2**31  # pixels in all slots, of 24 bytes each
REFUSAL = "refused: "  # starts the message about an input that fails a check
TOO_LARGE = "this clip can never fit in the server's memory"  # starts the message about such a clip
TRITON_TYPES = {"uint8": "UINT8", "uint16": "UINT16", "int32": "INT32", "int64": "INT64", "float32": "FP32"}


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


def wired(stage: str) -> Stage:
    """A stage's tensors without those that Triton's sequence batcher handles."""
    own = {START, *STATE, *(f"next_{name}" for name in STATE)}
    return Stage(*({name: tensor for name, tensor in each.items() if name not in own} for each in STAGES[stage]))


def _ensemble() -> Stage:
    needed = {name: tensor for stage in STAGES for name, tensor in wired(stage).inputs.items()}
    made = {name: tensor for stage in STAGES for name, tensor in wired(stage).outputs.items()}
    return Stage(
        {name: tensor for name, tensor in needed.items() if name not in made},
        {name: tensor for name, tensor in made.items() if name not in needed},
    )


ENSEMBLE_TENSORS = _ensemble()

# The fused model takes any request that the ensemble takes, and lets a client send less:
# - `words` holds 16-bit samples as they are, and the samples' dummies may be left out;
# - `repeats` says how many times each frame of a warm-up block counts;
# - the inputs that describe the Plan are needed only with a sequence's first block;
# - a request with nothing but `contract` keeps its sequence from idling out, or ends it;
# - one with only the Plan opens a sequence, and is answered once the server has the memory for it.
# Further tests of the same reference have the inputs of `test` under the names in TESTS. A test that has ended is left
# out of all later blocks. The outputs have a block's frames for one test after another.
# With the inputs of FAST, which are the fields of `fast.Allowance`, it may leave features out, and gives those as −0.
# Its output `device` names the engine and the device that scored.
SAMPLE_INPUTS = {1: "bytes", 2: "words", 4: "floats"}  # by depth
FAST = {"fast_error": _floats(2), "fast_weights": _floats(2, 4), "fast_norms": _floats(2)}
_WORDS = {"words": Tensor("uint16", (-1, -1))}
FUSED_TENSORS = Stage(
    ENSEMBLE_TENSORS.inputs
    | {f"{side}_{name}": tensor for side in SIDES for name, tensor in _WORDS.items()}
    | {"repeats": _ints(1)}
    | FAST
    | {f"{side}_{name}": tensor for side in TESTS[1:] for name, tensor in (SAMPLES | _WORDS | DECODING).items()},
    ENSEMBLE_TENSORS.outputs | {"device": Tensor("uint8", (-1,))},  # UTF-8
)
