"""Makes test files, and runs engines and the torch stages on a Plan."""

import json
import subprocess
import sys
import time
from contextlib import closing
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np

from cvvdp_client.engines import graph_inputs
from cvvdp_client.engines.base import score_pairs
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Timing
from cvvdp_client.resolving.resolve import resolve_side
from cvvdp_client.scoring.opening import source_of
from cvvdp_client.scoring.reading import title_frames
from cvvdp_core import contract

ROOT = Path(__file__).resolve().parents[1]
PINS = json.loads((ROOT / "tests" / "reference" / "pins.json").read_text())
COMMAND = [sys.executable, "-m", "cvvdp_client"]
MATRICES = {
    "bt709": (1.5748, -0.1873, -0.4681, 1.8556),
    "bt601": (1.402, -0.344136, -0.714136, 1.772),
    "bt2020": (1.4746, -0.16455, -0.57135, 1.8814),
    "smpte240m": (1.576, -0.226622, -0.476622, 1.826),
}


def to_rgb(frames, bits=8, matrix="bt709", full=False, step=(2, 2)):
    """The definition of the metric's input, written out afresh."""
    k, top = 2 ** (bits - 8), 2**bits - 1
    y, cb, cr = (np.array([frame[index] for frame in frames], float) for index in range(3))
    y = (y / top if full else (y / k - 16) / 219).clip(0, 1)
    chroma = np.stack([((c - 128 * k) / (top if full else 224 * k)).clip(-0.5, 0.5) for c in (cb, cr)])
    for axis, factor in zip((2, 3), step, strict=True):
        places = np.arange(chroma.shape[axis])
        centres = (np.arange(y.shape[axis - 1]) + 0.5) / factor - 0.5
        chroma = np.apply_along_axis(partial(np.interp, centres, places), axis, chroma)
    cb, cr = chroma
    r, g_cb, g_cr, b = MATRICES[matrix]
    return np.stack([y + r * cr, y + g_cb * cb + g_cr * cr, y + b * cb], 3).clip(0, 1)


def run_command(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, check=False, **options)


def validate(tool, *words):
    done = subprocess.run([Path(sys.executable).parent / tool, *words], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def make_frame(planes, pixels):
    """A frame whose planes hold these bytes; packed formats take [height, width, samples]."""
    frame = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], pixels)
    for target, plane in zip(frame.planes, planes, strict=True):
        rows = np.ascontiguousarray(plane).reshape(len(plane), -1).view(np.uint8)
        np.frombuffer(target, np.uint8).reshape(len(rows), -1)[:, : rows.shape[1]] = rows
    return frame


def yuv(video, step=(2, 2)):
    """Planes for each frame of a [frame, height, width, 3] array."""
    return [[frame[..., 0], *(frame[:: step[0], :: step[1], index] for index in (1, 2))] for frame in video]


def encode(path, frames, pixels="yuv420p", codec="ffv1", rate=30, times=None, options=None, prepare=None, **context):
    """`times` are in milliseconds. `context` sets tags such as color_range."""
    with av.open(f"file:{path}", "w", "image2pipe" if codec in ("png", "tiff", "ppm", "hdr", "exr") else None) as file:
        stream = file.add_stream(codec, rate, options or ({"qp": "0"} if codec == "libx264" else {}))
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames[0][0].shape[:2], pixels
        if times:
            encoder.time_base = Fraction(1, 1000)
        for name, value in context.items():
            setattr(encoder, name, value)
        if prepare:
            prepare(stream)
        for index, planes in enumerate(frames):
            frame = make_frame(planes, pixels)
            frame.pts, frame.time_base = (times[index], Fraction(1, 1000)) if times else (index, 1 / Fraction(rate))
            for name in context.keys() & {"color_range", "colorspace", "color_trc", "color_primaries"}:
                setattr(frame, name, context[name])
            file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return path


def decode(path, pixels="rgb24"):
    with av.open(f"file:{path}") as file:
        return np.stack([frame.to_ndarray(format=pixels) for frame in file.decode(video=0)])


def read(path, warn=print, threads=1, **options):
    """The Side of one file, and its frames as they are scored."""
    options = Options(**options)
    with closing(source_of(path, 0, options, threads)) as source:
        side = resolve_side(source.probe(), 0, options, warn)
        frames = list(title_frames(source, side, 0, Timing(None)))
    for text in (*source.warnings, *(text for frame in frames for text in frame.warnings)):
        warn(text)
    return side, [frame.planes for frame in frames]


def run_engine(engine, plan, pairs, heat=False):
    output = score_pairs(engine, plan, pairs, heat)
    return output if heat else output.features


def stage_inputs(plan, pairs, tile=contract.WHOLE):
    """For all of `pairs` as one block, from an empty history."""
    state = {
        "start": np.ones(1, np.int32),
        "history": np.zeros((1, 1, 1, 1), np.float32),
        "seen": np.zeros(1, np.int64),
    }
    return (
        graph_inputs.plan_inputs(plan, len(pairs), tile)
        | graph_inputs.frame_inputs(pairs)
        | graph_inputs.time_inputs(0)
        | state
    )


def run_torch_stage(stage, values):
    import torch

    from cvvdp_export.graphs import MODULES, arguments

    with torch.no_grad():
        results = MODULES[stage]()(*arguments(stage, values))
    results = results if isinstance(results, tuple) else (results,)
    return {name: result.numpy() for name, result in zip(contract.STAGES[stage].outputs, results, strict=True)}


def run_torch(plan, pairs):
    """Features and heat of the frames after the warm-up."""
    values = stage_inputs(plan, pairs)
    for stage in ("display", "temporal"):
        values |= run_torch_stage(stage, values)
    values["channels"] = values["channels"][:, 4 * plan.history :]
    return tuple(run_torch_stage("heatmap", values).values())


def remux(source, target, keep=slice(None), retime=None):
    """Copies some of the video's packets. `retime` changes a timestamp, in the source's unit."""
    with av.open(f"file:{source}") as old, av.open(f"file:{target}", "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        for packet in [packet for packet in old.demux(video=0) if packet.size][keep]:
            if retime:
                packet.pts, packet.dts = retime(packet.pts), retime(packet.dts)
            packet.stream = stream
            new.mux(packet)
    return target
