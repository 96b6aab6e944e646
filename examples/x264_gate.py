"""A codec's CI in small: score a ladder as the baseline, pick a worse x264 preset, and watch the gate fail."""

import argparse
import subprocess
import sys
from pathlib import Path

import av
import numpy as np

from cvvdp_client.scene import scene

LADDER = (22, 27, 32, 37)  # CRF
GATE = ["--baseline", "main.json", "--max-drop", "0.05", "--max-bd-rate", "3"]
REPORTS = ["--out", "results.json", "--junit", "junit.xml", "--markdown", "summary.md", "--html", "report.html"]


def encode(path: Path, frames: list[np.ndarray], **x264: str) -> None:
    with av.open(f"file:{path}", "w") as file:
        stream = file.add_stream("libx264", 30, x264 | {"threads": "1"})
        stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
        for frame in frames:
            file.mux(
                stream.encode(av.VideoFrame.from_ndarray(frame).reformat(format="yuv420p", dst_colorspace="ITU709"))
            )
        file.mux(stream.encode(None))


def check(folder: Path, frames: list[np.ndarray], preset: str, *flags: str) -> int:
    for crf in LADDER:
        encode(folder / f"crf{crf}.mp4", frames, crf=str(crf), preset=preset)
    words = ["batch", "manifest.csv", "--display", "standard_fhd", "--cache", "cache", *flags]
    print(f"\nWith x264's preset {preset}:\n$ cvvdp-client", *words, flush=True)
    return subprocess.run([sys.executable, "-m", "cvvdp_client", *words], cwd=folder, check=False).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("cvvdp-demo/gate"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    frames = [(scene(180, 320, index / 30) * 255).astype(np.uint8) for index in range(36)]
    encode(folder / "ref.mp4", frames, qp="0")
    (folder / "manifest.csv").write_text(
        "test,ref,group\n" + "".join(f"crf{crf}.mp4,ref.mp4,balloons\n" for crf in LADDER)
    )
    codes = [
        check(folder, frames, "medium", "--out", "main.json"),
        check(folder, frames, "medium", *GATE),
        check(folder, frames, "ultrafast", *GATE, *REPORTS),
    ]
    print(f"\nExit codes: baseline {codes[0]}, unchanged {codes[1]}, worse {codes[2]}. See {folder / 'report.html'}")
    return int(codes != [0, 0, 1])


if __name__ == "__main__":
    sys.exit(main())
