"""From a request's tensors back to a Plan and frames. A malformed request is refused by name, before any allocation.

Triton has checked each tensor's type, rank and fixed sizes. These checks cover those of the graphs' guards, and also
what an operator of the graphs would refuse by itself, since the kernels trust their indices.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvvdp_client.engines.base import FrameSet
from cvvdp_client.engines.fused import plane_shapes
from cvvdp_core import contract
from cvvdp_core.bands import MAX_BANDS
from cvvdp_core.calibration import Masking
from cvvdp_core.coding import Decoding, Frame
from cvvdp_core.display import TRANSFERS, Emission
from cvvdp_core.fast import LEAST_SIDE, Allowance
from cvvdp_core.limits import MAX_FPS, MAX_SIDE, MIN_SIDE
from cvvdp_core.plan import Plan
from cvvdp_core.temporal import filter_length

Tensors = Mapping[str, np.ndarray]
_OF_A_BLOCK = {"contract", "position", "scored"} | {f"{s}_{name}" for s in contract.SIDES for name in contract.SAMPLES}
_REQUIRED = [name for name in contract.ENSEMBLE_TENSORS.inputs if name not in _OF_A_BLOCK]
OF_THE_PLANS = {
    *_REQUIRED,
    *contract.FAST,
    *(f"{side}_{name}" for side in contract.TESTS for name in contract.DECODING),
}


class Refused(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(contract.REFUSAL + cause)


class Block(NamedTuple):
    sets: list[FrameSet]
    position: int
    scored: bool


def _within(what: str, value: int, low: int, high: int) -> int:
    if not low <= value <= high:
        raise Refused(f"{what} out of range: it is {value}, and must be from {low} to {high}")
    return int(value)


def _needed(tensors: Tensors, name: str) -> np.ndarray:
    if name not in tensors:
        raise Refused(f"the input {name} is missing")
    return tensors[name]


def check_contract(tensors: Tensors) -> None:
    _within("contract version", _needed(tensors, "contract")[0], contract.VERSION, contract.VERSION)


def read_plans(tensors: Tensors) -> list[Plan]:
    """One for each test."""
    for name in (*_REQUIRED, *sorted(tensors.keys() & OF_THE_PLANS - {*_REQUIRED})):
        if not np.isfinite(_needed(tensors, name)).all():
            raise Refused(f"{name} is not finite")
    _within("tile size", tensors["tile"][0], contract.LEAST_TILE, contract.WHOLE)
    _within("transfer", tensors["transfer"][0], 0, len(TRANSFERS) - 1)
    height = _within("ref resized height", tensors["ref_row_index"].shape[1], MIN_SIDE, MAX_SIDE)
    width = _within("ref resized width", tensors["ref_column_index"].shape[1], MIN_SIDE, MAX_SIDE)
    test, ref = (_decoding(tensors, side, (height, width)) for side in contract.SIDES)

    taps = tensors["taps"]
    length = _within("tap count", taps.shape[1], 1, filter_length(MAX_FPS))
    if length % 2 == 0 or np.abs(taps - taps[:, ::-1]).max() >= 1e-7:
        raise Refused("taps must be symmetric and of odd length")
    slots = _within("slot count", tensors["slots"][0], length, length + contract.MAX_BLOCK)
    _within("history size", slots * height * width, 1, contract.MAX_HISTORY)
    levels = _within("band count", len(tensors["sensitivity"]), 2, MAX_BANDS + 1)
    _within("shorter side for that band count", min(height, width), 2**levels, MAX_SIDE)
    plan = Plan(
        height=height,
        width=width,
        test=test,
        ref=ref,
        emission=Emission(*(tensors[name] for name in Emission._fields)),
        taps=taps,
        frequencies=np.full(levels, np.nan),  # they are not sent, and an engine only counts them
        sensitivity=tensors["sensitivity"],
        masking=Masking(*(tensors[name] for name in contract.MASKING)),
        heat_weights=tensors["heat_weights"],
        heat_norm=tensors["heat_norm"],
        fast=_allowance(tensors, min(height, width)),
    )
    named = {name.partition("_")[0] for name in tensors}
    count = max(number for number, side in enumerate(contract.TESTS, 1) if side in named)
    return [plan, *(replace(plan, test=_decoding(tensors, side, (height, width))) for side in contract.TESTS[1:count])]


def _allowance(tensors: Tensors, shorter_side: int) -> Allowance | None:
    if tensors.keys().isdisjoint(contract.FAST):
        return None
    for name in contract.FAST:
        values = _needed(tensors, name)
        if values.min() < 0 or (name == "fast_norms" and not values.all()):
            raise Refused(f"{name} must be positive")
    return Allowance(*(tensors[name] for name in contract.FAST)) if shorter_side >= LEAST_SIDE else None


def _decoding(tensors: Tensors, side: str, size: tuple[int, int]) -> Decoding:
    decoding = Decoding(*(_needed(tensors, f"{side}_{name}") for name in Decoding._fields))
    layout = decoding.layout.tolist()
    resized = _within(f"{side} resize flag", layout[6], 0, 1)
    for axis, (extent, line) in enumerate((("height", "row"), ("width", "column"))):
        stored = _within(f"{side} {extent}", layout[axis], 1, MAX_SIDE)
        step = _within(f"{side} {line} step", layout[2 + axis], 1, 4)
        _within(f"{side} {line} phase", layout[4 + axis], 0, -stored % step)
        index, weight = tensors[f"{side}_{line}_index"], tensors[f"{side}_{line}_weight"]
        _within(f"{side} {extent} against the reference's", index.shape[1], size[axis], size[axis])
        if not resized:
            _within(f"{side} {extent} without resizing", stored, size[axis], size[axis])
        _within(f"{side} {line} taps", len(index), 1, MAX_SIDE)
        if weight.shape != index.shape:
            raise Refused(f"{side}_{line}_weight must have the shape of {side}_{line}_index")
        for extreme in (index.min(), index.max()):
            _within(f"{side} {line} index", extreme, 0, stored - 1)
    return decoding


def check_same_plan(tensors: Tensors, first: Tensors) -> None:
    for name in tensors.keys() & OF_THE_PLANS:
        if name not in first or not np.array_equal(tensors[name], first[name]):
            raise Refused(f"{name} changed within a sequence")


def read_block(tensors: Tensors, plans: Sequence[Plan], going: Collection[int], slots: int) -> Block:
    """`going` are the tests that have not ended."""
    plan, position = plans[0], _within("position", _needed(tensors, "position")[0], 0, contract.MAX_POSITION)
    scored = bool(_needed(tensors, "scored")[0] > 0)
    ref, tests = _frames(tensors, "ref", plan.ref, plan), {}
    for test in [test for test, side in enumerate(contract.TESTS) if f"{side}_depth" in tensors] or [min(going)]:
        side = contract.TESTS[test]
        if test not in going:
            raise Refused(f"{side} has ended, or the sequence did not start with it")
        tests[test] = _frames(tensors, side, plans[test].test, plan)
        _within(f"{side} frame count against the reference's", len(tests[test]), len(ref), len(ref))
    _within("slot count", slots, plan.history + len(ref), plan.history + 1 + contract.MAX_BLOCK)
    most = 1 if scored else contract.MAX_BLOCK // len(ref)
    repeats = _within("repeats", tensors["repeats"][0], 1, most) if "repeats" in tensors else 1
    sets = (FrameSet(frame, {test: frames[at] for test, frames in tests.items()}) for at, frame in enumerate(ref))
    return Block([each for each in sets for _ in range(repeats)], position, scored)


def _frames(tensors: Tensors, side: str, decoding: Decoding, plan: Plan) -> list[Frame]:
    """Planes that are views of the request's samples."""
    shapes = plane_shapes(decoding)
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    samples = _samples(tensors, side, int(ends[-1]))
    _within(f"{side} block size", len(samples) * plan.height * plan.width, 1, MAX_SIDE**2)
    taps = plan.width * (len(decoding.column_index) * shapes[0][0] + len(decoding.row_index) * plan.height)
    _within(f"{side} resize taps", len(samples) * taps, 1, 8 * MAX_SIDE**2)
    return [tuple(map(np.reshape, np.split(frame, ends[:-1]), shapes)) for frame in samples]


def _samples(tensors: Tensors, side: str, count: int) -> np.ndarray:
    """[frame, sample], from whichever input the depth selects."""
    depth = int(_needed(tensors, f"{side}_depth")[0])
    if depth not in contract.SAMPLE_INPUTS:
        raise Refused(f"{side} depth out of range: it is {depth}, and must be 1, 2 or 4")
    in_runs = depth == 2 and f"{side}_words" not in tensors
    name = f"{side}_bytes" if in_runs else f"{side}_{contract.SAMPLE_INPUTS[depth]}"
    for dummy in tensors.keys() & {f"{side}_{each}" for each in contract.SAMPLE_INPUTS.values()} - {name}:
        _within(f"frame count of the unused {dummy}", len(tensors[dummy]), 1, 1)
    samples, length = _needed(tensors, name), count * (1 + in_runs)
    _within(f"{side} frame count", len(samples), 1, contract.MAX_BLOCK)
    if samples.shape[1] != length:
        raise Refused(f"{name} has {samples.shape[1]} values for a frame, and its layout needs {length}")
    return samples[:, count:].astype(np.uint16) << 8 | samples[:, :count] if in_runs else samples
