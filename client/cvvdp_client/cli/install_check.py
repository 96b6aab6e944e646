"""What `doctor` checks beside the engines: the installed versions, and the whole way from files to a score."""

import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np

from cvvdp_client.engines.probe import PINNED_JOD, built_in_pair
from cvvdp_client.errors import EngineError
from cvvdp_client.scorer import Scorer
from cvvdp_core.fast import TOLERANCE

_PACKAGES = ("numpy", "pillow", "tifffile", "openexr", "tritonclient", "urllib3", "m3u8", "psutil")
_OPTIONAL = (
    "imagecodecs",
    "botocore",
    "distributed",
    "pyopencl",
    "onnxruntime",
    "onnxruntime-gpu",
    "onnxruntime-ep-webgpu",
    "torch",
    "scipy",
    "torchmetrics",
    "onnx",
    "vapoursynth",
)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, str | None]:
    """None stands for a part that is not installed."""
    found = {"Python": platform.python_version(), "PyAV": _version("av"), "FFmpeg": None}
    with suppress(Exception):  # the video's step says what is wrong
        import av

        found["FFmpeg"] = av.ffmpeg_version_info
    return found | {name: _version(name) for name in (*_PACKAGES, *_OPTIONAL)}


def _write_video(path: Path, frames: np.ndarray) -> Path:
    import av

    with av.open(f"file:{path}", "w") as file:
        stream = file.add_stream("libx264rgb", 30, {"qp": "0"})
        assert isinstance(stream, av.VideoStream)
        codec = stream.codec_context
        codec.height, codec.width, codec.pix_fmt = frames.shape[1], frames.shape[2], "rgb24"
        for frame in (*map(av.VideoFrame.from_ndarray, frames), None):
            file.mux(stream.encode(frame))
    return path


def _video(scorer: Scorer, folder: Path) -> tuple[float, float]:
    """The encoding is lossless, so the score must be the reference's."""
    test, ref = (_write_video(folder / f"{side}.mp4", frames) for side, frames in enumerate(built_in_pair()))
    return scorer.score(test, ref, display="standard_fhd").jod, PINNED_JOD


def _picture(scorer: Scorer, folder: Path) -> tuple[float, float]:
    """The files must score as their pixels do."""
    from PIL import Image

    test, ref = (frames[0] for frames in built_in_pair())
    Image.fromarray(test).save(folder / "test.png")
    Image.fromarray(ref).save(folder / "ref.png")
    return scorer.score(folder / "test.png", folder / "ref.png").jod, scorer.score(test, ref).jod


# Each gives the score of files that it has written, and the right one.
Step = Callable[[Scorer, Path], tuple[float, float]]
STEPS: dict[str, tuple[str, Step]] = {"video": ("H.264 in MP4", _video), "picture": ("PNG", _picture)}


def try_step(name: str, scorer: Scorer) -> str:
    """Says what was done, or raises."""
    kind, step = STEPS[name]
    with tempfile.TemporaryDirectory(prefix="cvvdp-") as folder:
        jod, right = step(scorer, Path(folder))
    if not abs(jod - right) <= TOLERANCE:
        raise EngineError(f"{kind} scores {jod:.6f} JOD, and should score {right:.6f}")
    return f"{kind} was written, read back and scored: {jod:.6f} JOD"
