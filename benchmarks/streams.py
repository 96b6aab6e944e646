"""What reading over HTTP costs, and what several displays gain from one decode."""

import argparse
import sys
from pathlib import Path

from measure import CLIENT, DISPLAY, ffmpeg, interleaved, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from origin import Origin

DISPLAYS = ("standard_fhd", "standard_4k", "standard_phone")


def urls(args: argparse.Namespace, folder: Path) -> None:
    """The server is in this process, and shares the cores with the client."""
    for name, clip in (("test", args.test), ("ref", args.ref)):
        ffmpeg(clip, folder / f"{name}.mp4", "-c", "copy")
        ffmpeg(clip, folder / f"{name}.m3u8", "-c", "copy", "-hls_time", "2", "-hls_playlist_type", "vod")
    with Origin(folder) as origin:
        places = {"files": (folder, "mp4"), "URLs": (origin.url, "mp4"), "HLS at URLs": (origin.url, "m3u8")}
        commands = {
            name: ([*CLIENT, "score", f"{place}/test.{suffix}", f"{place}/ref.{suffix}", *DISPLAY, "-q"], None)
            for name, (place, suffix) in places.items()
        }
        costs = interleaved(dict(commands), 2 * args.repeats + 1)
    rows = ([k, v.output, f"{v.seconds:.1f}", f"{v.seconds / costs['files'].seconds:.2f}"] for k, v in costs.items())
    table(["both sides as", "JOD", "seconds", "ratio"], *rows)


def displays(args: argparse.Namespace, _: Path) -> None:
    score = [*CLIENT, "score", args.test, args.ref, "-q", "--displays"]
    commands = {name: ([*score, name], None) for name in DISPLAYS} | {"together": ([*score, *DISPLAYS], None)}
    *alone, together = interleaved(dict(commands), 2 * args.repeats + 1).values()
    summed = sum(cost.seconds for cost in alone)
    table(
        ["three displays", "JODs", "seconds", "ratio"],
        ["one at a time", " ".join(cost.output for cost in alone), f"{summed:.1f}", 1],
        ["together", " ".join(together.output.split()), f"{together.seconds:.1f}", f"{together.seconds / summed:.2f}"],
    )
