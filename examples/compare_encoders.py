"""x264 against SVT-AV1 on your own footage, each at two resolutions. It ends in a page for a codec team."""

import argparse
import csv
import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import av

ENCODERS = {  # the first is the anchor
    "x264": ("libx264", "medium", (20, 25, 30, 35)),
    "SVT-AV1": ("libsvtav1", "8", (27, 37, 47, 57)),
}
SHRINKS = (1, 2)


def encode(source: Path, target: Path, codec: str, preset: str, crf: int, shrink: int) -> None:
    with av.open(f"file:{source}") as old, av.open(f"file:{target}", "w") as new:
        video = old.streams.video[0]
        stream = new.add_stream(codec, video.guessed_rate, {"preset": preset, "crf": str(crf)})
        assert isinstance(stream, av.VideoStream)
        decoder, encoder = video.codec_context, stream.codec_context
        encoder.width, encoder.height = (side // shrink // 2 * 2 for side in (decoder.width, decoder.height))
        encoder.pix_fmt = "yuv420p" if decoder.format and decoder.format.components[0].bits == 8 else "yuv420p10le"
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(encoder, tag, getattr(decoder, tag))
        for frame in old.decode(video):
            small = frame.reformat(encoder.width, encoder.height, encoder.pix_fmt, interpolation="LANCZOS")
            small.pict_type = av.video.frame.PictureType.NONE  # or the source's frame types would be forced
            new.mux(stream.encode(small))
        new.mux(stream.encode(None))


def client(folder: Path, *words: str) -> None:
    print("\n$ cvvdp-client", *words, flush=True)
    if status := subprocess.run([sys.executable, "-m", "cvvdp_client", *words], cwd=folder, check=False).returncode:
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+", type=Path, help="clips of a few seconds, with different names")
    parser.add_argument("--out", type=Path, default=Path("cvvdp-demo/encoders"), help="a folder for all that is made")
    parser.add_argument("--display", default="standard_fhd")
    args = parser.parse_args()
    os.environ.setdefault("SVT_LOG", "1")  # only its errors
    for name, (codec, preset, crfs) in ENCODERS.items():
        print(f"encoding with {name}", flush=True)
        (args.out / name).mkdir(parents=True, exist_ok=True)
        rows = [("name", "test", "ref", "group")]
        for source, shrink, crf in product(args.sources, SHRINKS, crfs):
            rung = f"{source.stem}-{'full' if shrink == 1 else 'half'}-crf{crf}"
            encode(source, args.out / name / f"{rung}.mp4", codec, preset, crf, shrink)
            rows.append((rung, f"{name}/{rung}.mp4", str(source.resolve()), source.stem))
        with (args.out / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        flags = ["--display", args.display, "--resize-to-ref", "--metric", "psnr-y", "--cache", "cache"]
        client(args.out, "batch", f"{name}.csv", *flags, "--out", f"{name}.json", "--quiet")
    results = [f"{name}.json" for name in ENCODERS]
    client(args.out, "bdrate", *results, "--metric", "psnr-y", "--quiet")
    client(args.out, "bdrate", *results, "--html", "comparison.html")
    print(f"\nOpen {args.out / 'comparison.html'}")


if __name__ == "__main__":
    main()
