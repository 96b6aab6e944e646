"""Joins the shipped stages, a Plan and the pooling into one model.

A video's frames go through a loop one by one, so that the memory does not follow the length of a block.
"""

import json
from collections.abc import Sequence

import numpy as np
import onnx

from cvvdp_client._version import __version__
from cvvdp_client.embedding.graphs import Graph, Value
from cvvdp_client.engines import blocking, graph_inputs
from cvvdp_client.engines.onnx.devices import stage_path
from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import report_line, viewing_conditions
from cvvdp_core import contract, pooling
from cvvdp_core.coding import Coding

Samples = dict[str, list[Value]]  # each side's inputs


def pixel_inputs(coding: Coding, side: str) -> dict[str, tuple[int, ...]]:
    """The names of one side's inputs, and the shape of a frame in each."""
    if not coding.matrix:
        return {side: (coding.height, coding.width, 3)}
    return {
        f"{side}_y": (coding.height, coding.width),
        f"{side}_cb": coding.chroma_shape,
        f"{side}_cr": coding.chroma_shape,
    }


def sample_type(coding: Coding) -> str:
    return "float32" if coding.bits is None else "uint8" if coding.bits == 8 else "uint16"


def _stage(name: str) -> onnx.ModelProto:
    return onnx.load(stage_path(name))


def _opening_taps(taps: np.ndarray) -> np.ndarray:
    """The taps for each of a clip's first N frames, [frame, 4, N].

    The first frame stands in for those before it, so it takes their weights too, and the history can start as zeros.
    """
    frame, age = np.ogrid[: taps.shape[1], : taps.shape[1]]
    from_then_on = taps[:, ::-1].cumsum(1)[:, ::-1]
    return np.asarray((age < frame)[:, None] * taps + (age == frame)[:, None] * from_then_on, np.float32)


class _Builder:
    """Starts the outer graph with the inputs of pixels. `image` or `video` finishes it."""

    def __init__(self, job: Job, for_gpu: bool) -> None:
        plan, coding, g = job.plan, job.ref.coding, Graph("cvvdp")
        self._outer, self._plan, self._coding, self._calibration = g, plan, coding, job.calibration
        self._history_shape = [6, plan.history + 1, plan.height, plan.width]
        self._block = {
            side: [
                g.input(name, sample_type(coding), ["frames", *shape])
                for name, shape in pixel_inputs(coding, side).items()
            ]
            for side in contract.SIDES
        }
        self._frames = self._checked_frames()
        self._zero = g.op("Sub", self._frames, self._frames)
        constants = graph_inputs.plan_inputs(plan, 1, contract.WHOLE if for_gpu else blocking.CPU_TILE)
        constants |= {"scored": np.ones(1, np.int64), contract.START: np.zeros(1, np.int32)}
        for side in contract.SIDES:  # all samples go in as floats
            constants |= {f"{side}_depth": np.array([4], np.int64), f"{side}_bytes": np.zeros((1, 1), np.uint8)}
        needed = {name for stage in ("display", "temporal", "spatial") for name in contract.STAGES[stage].inputs}
        needed.remove("taps")  # they change with the frame
        self._constants = {
            name: self._hidden(g, value, value.shape) for name, value in constants.items() if name in needed
        }

    def _checked_frames(self) -> Value:
        """ONNX has no assertion, but an impossible Reshape fails with the node's name."""
        g, is_video = self._outer, self._plan.history
        counts = g.op("Concat", *(g.op("Shape", each, end=1) for own in self._block.values() for each in own), axis=0)
        most, least = (g.op(kind, counts) for kind in ("ReduceMax", "ReduceMin"))
        is_unfit = g.op("Or", g.op("Less", least, [1]), g.op("Greater", most, least if is_video else [1]))
        wanted = "the same number of frames, and at least one" if is_video else "one frame, since there is no --fps"
        shape = g.op("Add", is_unfit.astype("int64"), [1])
        return g.op("Reshape", most, shape, name=f"{contract.REFUSAL}all inputs must have {wanted}")

    def _hidden(self, g: Graph, value: object, shape: Sequence[int]) -> Value:
        """With a shape that is known only at run time, as the stages expect their inputs.

        Otherwise ONNX Runtime evaluates branches that are never taken as it loads, and fails in them.
        """
        return g.op("Reshape", value, g.op("Add", np.array(shape, np.int64), self._zero))

    def _light(self, g: Graph, frame: Samples) -> tuple[Value, Value]:
        """One frame's DKL; and 0, or NaN if a sample is not finite, which the display's clipping could hide."""
        inputs, flaw = dict(self._constants), g.op("Identity", np.zeros(1))
        for side, planes in frame.items():
            planar = planes if planes[1:] else [g.op("Transpose", planes[0], perm=[0, 3, 1, 2])]
            rows = (self._hidden(g, plane.astype("float32"), [1, -1]) for plane in planar)
            inputs[f"{side}_floats"] = floats = g.op("Concat", *rows, axis=1)
            if self._coding.bits is None:
                flaw += (floats - floats).sum(1).astype(float)
        return g.include(_stage("display").graph, inputs)["dkl"], flaw

    def _errors(self, g: Graph, dkl: Value, history: Value, position: Value) -> tuple[Value, Value, Value]:
        """One frame's error Q as an image and as a frame of video, each [1]; and the history after it."""
        row = g.op("Squeeze", g.op("Min", position, [self._plan.history]), [0])
        taps = self._hidden(g, g.op("Gather", _opening_taps(self._plan.taps), row), self._plan.taps.shape)
        state = {"dkl": dkl, "taps": taps, "history": history, "position": position, "seen": position}
        temporal = g.include(_stage("temporal").graph, self._constants | state)
        features = g.include(_stage("spatial").graph, self._constants | temporal)["features"].astype(float)
        weighted = features * pooling.weighted(np.ones((4, 1, self._plan.bands + 1)), self._calibration)
        sustained = g.op("Slice", weighted, [0], [3], [0])
        image, video = (pooling.pool_weighted(each, self._calibration) for each in (sustained, weighted))
        return pooling.image_error(image, self._calibration), video, temporal["next_history"]

    def _give_jod(self, error: Value) -> None:
        self._outer.output("jod", (10 - pooling.jod_loss(error, self._calibration)).astype("float32"), "float32", [1])

    def image(self) -> Graph:
        dkl, flaw = self._light(g := self._outer, self._block)
        history = g.op("ConstantOfShape", g.op("Add", self._history_shape, self._zero))
        self._give_jod(self._errors(g, dkl, history, self._zero)[0] + flaw)
        return g

    def _step(self) -> Graph:
        """The loop's body. The totals are the frames so far, the sum of their errors' powers, and Q so far."""
        g = Graph("frame")
        index, goes_on = g.input("frame/index", "int64", []), g.input("frame/goes_on", bool, [])
        history, totals = g.input("frame/history", "float32"), g.input("frame/totals", float, [3])
        seen, powers, _ = g.several(3, "Split", totals, num_outputs=3)
        at = g.op("Reshape", index, [1])
        dkl, flaw = self._light(
            g, {side: [g.op("Gather", each, at) for each in own] for side, own in self._block.items()}
        )
        as_image, error, history = self._errors(g, dkl, history, seen.astype("int64"))
        seen, powers = seen + 1, powers + pooling.frame_powers(error, self._calibration) + flaw
        # A single frame is scored as an image, as in the client. Its transient channel is zero.
        share = g.op("Less", seen, np.full(1, 2.0)).astype(float)
        so_far = as_image * share + pooling.clip_error(powers / seen, self._calibration) * (1 - share)
        g.output("frame/still_goes_on", goes_on, bool, [])
        g.output("frame/next_history", history, "float32")
        g.output("frame/next_totals", g.op("Concat", seen, powers, so_far, axis=0), float, [3])
        return g

    def video(self) -> Graph:
        g = self._outer
        state = g.input("history", "float32", self._history_shape), g.input("totals", float, [3])
        history, totals = g.several(2, "Loop", g.op("Squeeze", self._frames, [0]), True, *state, body=self._step())
        self._give_jod(g.op("Gather", totals, [2]))
        g.output("next_history", history, "float32", self._history_shape)
        g.output("next_totals", totals, float, [3])
        return g


def metadata(job: Job) -> dict[str, str]:
    viewing, coding = viewing_conditions(job.display), job.ref.coding
    pixels = {"bits": coding.bits, "matrix": coding.matrix, "range": "full" if coding.full_range else "limited"}
    return {
        "report_line": report_line(viewing, job.display.name, job.calibration),
        "display": job.display.name,
        "viewing": json.dumps(viewing),
        "pixels": json.dumps(pixels),
        "fps": json.dumps(job.fps),
    }


def build(job: Job, for_gpu: bool) -> onnx.ModelProto:
    """For a Job whose two sides are coded alike. A GPU takes each frame whole, and a CPU in tiles."""
    plan = job.plan
    if (plan.history + 1) * plan.height * plan.width > contract.MAX_HISTORY or (
        for_gpu and not blocking.within_limits(plan, 1)
    ):
        raise InputError(
            f"{plan.width}x{plan.height} with a history of {plan.history} frames is too large for the graphs"
        )
    builder, shipped = _Builder(job, for_gpu), _stage("temporal")
    model = onnx.helper.make_model(
        (builder.video() if plan.history else builder.image()).proto,
        opset_imports=shipped.opset_import,
        ir_version=shipped.ir_version,
        producer_name="cvvdp-client",
        producer_version=__version__,
    )
    onnx.helper.set_model_props(model, metadata(job))
    onnx.checker.check_model(model)
    return model
