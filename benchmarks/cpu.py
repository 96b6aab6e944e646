"""The sections on the native engine."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from cvvdp_client import Scorer
from cvvdp_client.engines.speed import processor
from measure import CLIENT, DISPLAY, ffmpeg, interleaved, table

_SCORE = [*CLIENT, "score", "-q", "--engine", "native"]
_X264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf")


def vmaf(args: argparse.Namespace, folder: Path) -> None:
    """Both on two threads and two cores."""
    theirs = [sys.executable, Path(__file__).with_name("libvmaf.py"), args.test, args.ref, 2, folder / "vmaf.json"]
    commands = {"libvmaf, in PyAV": theirs} | {
        " ".join([display, *mode]): [*_SCORE, args.test, args.ref, "--display", display, *mode, "--threads", 2]
        for display in ("standard_4k", "standard_fhd")
        for mode in ([], ["--fast"])
    }
    costs = interleaved({name: (command, 2) for name, command in commands.items()}, 2 * args.repeats + 1)
    base = next(iter(costs.values())).seconds
    rows = (
        [name, c.output, f"{c.seconds:.1f}", f"{c.seconds / base:.2f}", f"{c.megabytes:.0f}"]
        for name, c in costs.items()
    )
    table([f"two threads of {processor()}", "score", "seconds", "ratio", "peak MB"], *rows)


def _rungs(args: argparse.Namespace, folder: Path) -> list[object]:
    """The words for six encodes of the reference."""
    return ["-t", *(ffmpeg(args.ref, folder / f"{n}.mp4", *_X264, str(n)) for n in range(20, 44, 4)), "-r", args.ref]


def fast(args: argparse.Namespace, folder: Path) -> None:
    """--fast against the exact mode. The 4K60 pair is the first two seconds, enlarged and played faster."""
    pair, enlarged = [args.test, args.ref], ("-s", "3840x2160", "-frames", "120", *_X264, "20")
    large = [ffmpeg(path, folder / f"4k{i}.mp4", *enlarged, before=("-r", "60")) for i, path in enumerate(pair)]
    cases: dict[str, list[object]] = {
        "standard_4k": pair,
        "standard_fhd": [*pair, *DISPLAY],
        "15 pixels a degree, where the check always fails": [*pair, *DISPLAY, "--pix-per-deg", 15],
        "six rungs, standard_4k": _rungs(args, folder),
        "4K60, standard_4k": [*large],
    }
    rows = []
    for name, words in cases.items():
        commands = {"exact": ([*_SCORE, *words], None), "fast": ([*_SCORE, *words, "--fast"], None)}
        exact, quick = interleaved(commands, 2 * args.repeats + 1).values()
        times = f"{exact.seconds:.1f}", f"{quick.seconds / exact.seconds:.2f}"
        rows.append([name, *times, f"{exact.megabytes:.0f}", f"{quick.megabytes / exact.megabytes:.2f}"])
    table([processor(), "exact, seconds", "fast, ratio", "exact, peak MB", "fast, ratio"], *rows)


def ladder(args: argparse.Namespace, folder: Path) -> None:
    """Six encodes of the reference. With next to no --memory, they are scored one at a time."""
    words = [*_rungs(args, folder), *DISPLAY]
    ways = {"one at a time": ["--memory", 0.001], "together": [], "together, in --memory 1.2": ["--memory", 1.2]}
    costs = interleaved({name: ([*_SCORE, *words, *more], None) for name, more in ways.items()}, args.repeats + 1)
    alone = costs["one at a time"]
    assert all(cost.output == alone.output for cost in costs.values())
    rows = (
        [name, f"{c.seconds:.1f}", f"{c.seconds / alone.seconds:.2f}", f"{c.megabytes:.0f}"]
        for name, c in costs.items()
    )
    table(["six rungs", "seconds", "ratio", "peak MB"], *rows)


def seeking(args: argparse.Namespace, folder: Path) -> None:
    """The pair is looped to ten minutes, without encoding it again."""
    rows = []
    for suffix in ("mp4", "mkv", "ts"):
        loop = {"before": ("-stream_loop", "-1")}
        sides = enumerate((args.test, args.ref))
        title = [ffmpeg(clip, folder / f"{side}.{suffix}", "-t", "601", "-c", "copy", **loop) for side, clip in sides]
        words = [*_SCORE, *title, *DISPLAY, "--duration", 10, "--start"]
        costs = interleaved({start: ([*words, start], None) for start in ("0", "9:50")}, args.repeats + 1)
        first, last = (cost.seconds for cost in costs.values())
        rows.append([suffix, f"{first:.1f}", f"{last:.1f}", f"{last / first:.2f}"])
        for path in title:
            path.unlink()
    table(["ten minutes", "the first 10 s", "the last 10 s", "ratio"], *rows)


def images(args: argparse.Namespace, folder: Path) -> None:
    """A warm Scorer on eight candidates, a call for each or one for all."""
    rows = []
    with Scorer(engine="native", display="standard_4k") as scorer:
        for size in ("1920x1080", "3840x2160"):
            files = [
                ffmpeg(path, folder / f"{side}.png", "-frames", "1", "-s", size)
                for side, path in enumerate((args.test, args.ref))
            ]
            pairs: dict[str, list[Any]] = {"arrays": [np.array(Image.open(f)) for f in files], "PNG files": files}
            for kind, (test, ref) in pairs.items():
                each, together = _in_turn(
                    lambda test=test, ref=ref: [scorer.score(test, ref) for _ in range(8)],
                    lambda test=test, ref=ref: scorer.score_each([test] * 8, ref),
                    rounds=2 * args.repeats + 1,
                )
                rows.append(
                    [f"{size}, {kind}", f"{each / 8 * 1e3:.0f}", f"{together / 8 * 1e3:.0f}", f"{together / each:.2f}"]
                )
    table(["images", "score, ms a pair", "score_each, ms a pair", "ratio"], *rows)


def _in_turn(*calls: Callable[..., object], rounds: int) -> list[float]:
    """The median seconds of each, after a round to warm up."""

    def seconds(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    times = [[seconds(call) for call in calls] for _ in range(1 + rounds)]
    return [statistics.median(each) for each in zip(*times[1:], strict=True)]


def variants(args: argparse.Namespace, folder: Path) -> None:
    def variant(name: str, *words: str, before: tuple[str, ...] = ()) -> list[Path]:
        return [
            ffmpeg(path, folder / f"{name}{i}.mp4", *words, before=before)
            for i, path in enumerate((args.test, args.ref))
        ]

    x264, pair = (*_X264, "20"), [args.test, args.ref]
    small = ffmpeg(args.test, folder / "720p.mp4", "-s", "1280x720", *x264)
    stills = [ffmpeg(path, folder / f"{i}.png", "-frames", "1", "-s", "256x256") for i, path in enumerate(pair)]
    pq = variant("pq", "-pix_fmt", "yuv420p10le", "-color_trc", "smpte2084", "-colorspace", "bt2020nc", *x264)
    costs = interleaved(
        {
            "1080p": ([*_SCORE, *pair, *DISPLAY], None),
            "on one core": ([*_SCORE, *pair, *DISPLAY], 1),
            "10-bit PQ": ([*_SCORE, *pq], None),
            "twice as long": ([*_SCORE, *variant("long", "-c", "copy", before=("-stream_loop", "1")), *DISPLAY], None),
            "4K": ([*_SCORE, *variant("4k", "-s", "3840x2160", *x264)], None),
            "720p test, --resize-to-ref": ([*_SCORE, small, args.ref, *DISPLAY, "--resize-to-ref"], None),
            "with --heatmap": ([*_SCORE, *pair, *DISPLAY, "--heatmap", "threshold", "-o", folder], None),
            "256×256 images": ([*_SCORE, *stills], None),
        },
        args.repeats,
    )
    rows = (
        [name, f"{c.seconds:.2f}", f"{c.seconds / costs['1080p'].seconds:.2f}", f"{c.megabytes:.0f}"]
        for name, c in costs.items()
    )
    table(["native engine", "seconds", "against 1080p", "peak MB"], *rows)
