"""`cvvdp-client distort`."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

import av
import numpy as np

from cvvdp_client.cli import console, flags
from cvvdp_client.errors import InputError
from cvvdp_client.option_table import finite_number
from cvvdp_client.options import Options
from cvvdp_client.pixels.signals import signal
from cvvdp_client.resolving.job import Side, Timing
from cvvdp_client.resolving.resolve import resolve_side
from cvvdp_client.scoring.opening import source_of
from cvvdp_client.scoring.reading import title_frames
from cvvdp_client.scoring.timestamps import TimestampCheck
from cvvdp_client.sources.rates import canonical
from cvvdp_client.system import outputs
from cvvdp_core import artefacts
from cvvdp_core.errors import Warn

# Lossless RGB, so that the file holds the artefact and no other: container, codec, pixel format, options.
_FORMATS = {
    ".png": ("image2pipe", "png", "rgb48be", {}),
    ".mkv": ("matroska", "ffv1", "gbrp16le", {}),
    ".mp4": ("mp4", "libx264rgb", "rgb24", {"qp": "0", "preset": "veryfast"}),
}


def configure(parser: flags.Parser) -> None:
    add = parser.add_argument
    add("source", metavar="INPUT", help="an SDR image or video")
    add(
        "out",
        type=Path,
        metavar="OUTPUT",
        help=".png for an image; .mkv (16-bit) or .mp4 (8-bit) for video; all lossless",
    )
    add("--artefact", required=True, choices=list(artefacts.ARTEFACTS))
    add("--level", type=int, choices=(1, 2, 3), default=2, help="default 2")
    add("--seed", type=int, default=0)
    add(
        "--pix-per-deg",
        type=finite_number,
        metavar="PPD",
        help="scales the waveguide's pattern (default 77, as in XR-DAVID)",
    )
    flags.add_quiet(parser)
    flags.add_group(parser, Options, "reading")


def _open(name: str, options: Options, warn: Warn, stack: ExitStack) -> tuple[Side, Iterator[np.ndarray]]:
    source = stack.enter_context(closing(source_of(name, 0, options)))
    side = resolve_side(source.probe(), 0, options, warn)
    for text in source.warnings:
        warn(text)
    if side.colour.transfer not in (None, "SDR"):
        raise InputError(f"{name} is {side.colour.transfer}; the artefacts are defined for SDR")
    timestamps = TimestampCheck((side, side), warn, lenient=bool(options.fps))

    def frames() -> Iterator[np.ndarray]:
        for picture in title_frames(source, side, 0, Timing(None, limit=options.nframes)):
            for text in picture.warnings:
                warn(text)
            timestamps.add(picture.time, picture.time)
            yield signal(picture.planes, side.coding)
        timestamps.finish(together=True)

    return side, frames()


def run(args: argparse.Namespace) -> int:
    options, suffix, warn = flags.read_options(args), args.out.suffix.lower(), cache(console.warn)
    if suffix not in _FORMATS:
        raise InputError(f"the output must end in {', '.join(_FORMATS)}, not {args.out.name!r}")
    outputs.check_targets([args.out], [args.source])
    with ExitStack() as stack:
        length, source = None, flags.source(args.source)
        if args.artefact == "waveguide":  # its pattern cycles over the clip
            if args.source == "-" or Path(args.source).is_fifo():
                raise InputError("the waveguide artefact reads its input twice, so it cannot take a pipe")
            length = sum(1 for _ in _open(source, options, warn, stack)[1])
        side, frames = _open(source, options, warn, stack)
        rate = options.fps or side.rate or (1 if side.facts.count == 1 or suffix == ".png" else None)
        if not rate:
            raise InputError(f"{args.source} has no frame rate; set --fps")
        ppd = options.pix_per_deg or artefacts.XR_DAVID_PPD
        distorted = artefacts.distort(frames, args.artefact, args.level, seed=args.seed, pix_per_deg=ppd, length=length)
        container, codec, pixels, settings = _FORMATS[suffix]
        temporary = stack.enter_context(outputs.atomic(args.out))
        file = stack.enter_context(av.open(f"file:{temporary}", "w", container, options={"fflags": "bitexact"}))
        stream = file.add_stream(
            codec,
            canonical(rate),
            settings,
            width=side.coding.width,
            height=side.coding.height,
            pix_fmt=pixels,
        )
        progress, count = stack.enter_context(console.Progress("frame", args.quiet)), 0
        for count, picture in enumerate(distorted, 1):
            if count > 1 and suffix == ".png":
                raise InputError(
                    f"{args.source} is a video; write it as .mkv or .mp4, or take one frame with --nframes 1"
                )
            dtype = np.uint8 if pixels == "rgb24" else np.uint16
            frame = av.VideoFrame.from_ndarray((picture * np.iinfo(dtype).max).round().astype(dtype), pixels)
            file.mux(stream.encode(frame))  # type: ignore[union-attr, arg-type]
            progress(count, side.facts.count)
        if not count:
            raise InputError(f"no frame of {args.source} is left; check --frames")
        file.mux(stream.encode(None))  # type: ignore[union-attr]
    return 0
