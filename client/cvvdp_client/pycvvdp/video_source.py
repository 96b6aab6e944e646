"""What is compared, and the display that shows it."""

import os
import warnings
from contextlib import closing
from typing import Any

import numpy as np

from cvvdp_client.errors import InputError, naming_keywords
from cvvdp_client.options import Options
from cvvdp_client.pixels.signals import signal
from cvvdp_client.pycvvdp.changes import Checked, plain
from cvvdp_client.pycvvdp.display_model import as_photometry, checked_resolution
from cvvdp_client.pycvvdp.tensors import unsigned
from cvvdp_client.resolving.resolve import resolve_side
from cvvdp_client.scoring.opening import source_of
from cvvdp_client.scoring.preparing import Preparer
from cvvdp_core.config import ConfigPaths
from cvvdp_core.limits import MAX_FPS, checked_number

DEFAULT_PHOTOMETRY = "sdr_4k_30"  # the reference's for a source, whatever display the metric has


class video_source(Checked):
    _UNUSED = """get_test_frame get_reference_frame _get_frame get_video_size get_frame_count get_frames_per_second
        get_batch_size apply_dm_and_color_transform check_if_valid is_temporally_filtered
        test_video reference_video is_video is_color vs"""
    _CONSTRUCTED = "dm_photometry"
    _ADVICE = "make a new source, or use cvvdp_client.score, which takes frames from any iterable"
    _resize_to: tuple[int, int] | None = None

    def __init__(self, test: Any, ref: Any, photometry: object, paths: ConfigPaths | None, **options: Any) -> None:
        self._sides, self._given_options = (test, ref), options
        self._has_own_display = photometry is not None
        self.dm_photometry = as_photometry(DEFAULT_PHOTOMETRY if photometry is None else photometry, paths)

    def _score_options(self) -> dict[str, Any]:
        """Keywords for `cvvdp_client.score`."""
        return self._given_options


class video_source_array(video_source):
    _CONSTRUCTED = "dm_photometry fps"

    def __init__(
        self,
        test_video: Any,
        reference_video: Any,
        fps: float,
        dim_order: str = "BCFHW",
        display_photometry: object = None,
        config_paths: ConfigPaths | None = None,
    ) -> None:
        sides = unsigned(test_video), unsigned(reference_video)
        super().__init__(*sides, display_photometry, config_paths, dim_order=dim_order)
        self.fps = fps

    def _score_options(self) -> dict[str, Any]:
        fps = plain("fps", self.fps)
        return self._given_options | {"fps": checked_number("fps", fps, 1e-3, MAX_FPS) if fps else None}


class video_source_file(video_source):
    """`preload` and `verbose` change nothing."""

    def __init__(
        self,
        test_fname: str | os.PathLike[str],
        reference_fname: str | os.PathLike[str],
        display_photometry: object = None,
        config_paths: ConfigPaths | None = None,
        frames: int = -1,
        frame_range: range | None = None,
        fps: float | None = None,
        full_screen_resize: str | None = None,
        resize_resolution: tuple[int, int] | None = None,
        preload: bool = False,
        ffmpeg_cc: bool = False,
        verbose: bool = False,
    ) -> None:
        if ffmpeg_cc:
            raise InputError("ffmpeg_cc is not offered; leave it out, and the colours follow the files' own tags")
        if frame_range is not None and not (isinstance(frame_range, range) and frame_range):
            raise InputError(f"frame_range must be a range with a frame in it, not {frame_range!r}")
        if full_screen_resize and resize_resolution is not None:
            self._resize_to = checked_resolution("resize_resolution", resize_resolution)
        super().__init__(
            os.fspath(test_fname),
            os.fspath(reference_fname),
            display_photometry,
            config_paths,
            nframes=frames,
            frames=frame_range and f"{frame_range.start}:{frame_range.step}:{frame_range[-1]}",
            fps=fps or None,
            full_screen_resize=full_screen_resize,
        )


def reshuffle_dims(T: Any, in_dims: str, out_dims: str) -> Any:
    """Reorder an array's or a tensor's axes, adding and removing those of length 1.

    >>> reshuffle_dims(np.zeros((4, 5, 3)), "HWC", "BCHW").shape
    (1, 3, 4, 5)
    """
    if len(in_dims) != T.ndim:
        raise InputError(f"in_dims is {in_dims!r}, but the shape is {tuple(T.shape)}")
    sizes, out_dims = dict(zip(in_dims.upper(), T.shape, strict=True)), out_dims.upper()
    if lost := [axis for axis, size in sizes.items() if axis not in out_dims and size != 1]:
        raise InputError(f"out_dims {out_dims!r} lacks the axis {lost[0]}, whose length is not 1")
    order = sorted(range(T.ndim), key=lambda index: out_dims.find(in_dims[index].upper()))
    moved = T.transpose(order) if isinstance(T, np.ndarray) else T.permute(order)
    return moved.reshape([sizes.get(axis, 1) for axis in out_dims])


def load_image_as_array(imgfile: str | os.PathLike[str]) -> np.ndarray:
    """[height, width, 3], or [height, width, 1] if it is grey; uint8, uint16 or float32, as its depth needs."""
    options = Options()
    with naming_keywords(imgfile), closing(source_of(os.fsdecode(imgfile), 0, options)) as source:
        if (facts := source.probe()).count != 1:
            raise InputError(f"{facts.name} is not a single image; video_source_file reads video")
        side = resolve_side(facts, 0, options, warnings.warn)
        prepared = Preparer(side)(next(source.frames()))
    for text in (*source.warnings, *prepared.warnings):
        warnings.warn(text, stacklevel=2)
    picture = signal(prepared.planes, side.coding)
    if bits := side.coding.bits:
        dtype = np.uint8 if bits <= 8 else np.uint16
        picture = (picture.clip(0, 1) * np.iinfo(dtype).max).round().astype(dtype)
    return np.ascontiguousarray(picture[..., : 1 if facts.is_grey else 3])
