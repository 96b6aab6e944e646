"""What shots, chunks and an estimate cost on a long title, and how often the estimate's interval holds.

python benchmarks/long_titles.py title DIR CLIP...   cuts DIR/ref.mp4 from short clips, and encodes DIR/test.mp4
python benchmarks/long_titles.py costs TEST REF
python benchmarks/long_titles.py coverage TEST REF
"""

import argparse
import random
import shutil
import subprocess
import tempfile
from pathlib import Path

import av
import numpy as np

import cvvdp_client
from cvvdp_client.scoring import estimate
from cvvdp_core import pooling
from cvvdp_core.calibration import DEFAULT
from measure import CLIENT, DISPLAY, ffmpeg, once, table

FPS, WIDTH, HEIGHT = 24, 160, 90


def title(folder: Path, clips: list[Path], minutes: float) -> None:
    """Shots of 1 to 12 seconds. Each is a window on a clip, played to and fro, at a brightness of its own."""
    footage = []
    for clip in clips:
        with av.open(clip) as file:
            footage.append([each.to_ndarray(width=640, height=360, format="rgb24") for each in file.decode(video=0)])
    folder.mkdir(parents=True, exist_ok=True)
    words = f"ffmpeg -v error -y -f rawvideo -pix_fmt rgb24 -s {WIDTH}x{HEIGHT} -r {FPS} -i - -pix_fmt yuv420p"
    coding = ["-preset", "veryfast", "-g", str(2 * FPS)]
    chance, cuts, length = random.Random(0), [0], round(minutes * 60 * FPS)
    with subprocess.Popen(
        [*words.split(), *coding, "-crf", "10", folder / "ref.mp4"], stdin=subprocess.PIPE
    ) as encoder:
        assert encoder.stdin
        while cuts[-1] < length:
            frames, step = chance.choice(footage), chance.choice([1, 1, 2, 3])
            top, left = chance.randrange(361 - step * HEIGHT), chance.randrange(641 - step * WIDTH)
            gain, speed = chance.uniform(0.3, 1), chance.choice([0.25, 0.5, 1, 2])
            cuts.append(min(cuts[-1] + chance.randrange(FPS, 12 * FPS), length))
            for index in range(cuts[-1] - cuts[-2]):
                frame = frames[abs(int(index * speed) % (2 * len(frames) - 2) - len(frames) + 1)]
                encoder.stdin.write((frame[top::step, left::step][:HEIGHT, :WIDTH] * gain).astype(np.uint8).tobytes())
    ffmpeg(folder / "ref.mp4", folder / "test.mp4", *coding, "-b:v", "40k", "-maxrate", "60k", "-bufsize", "120k")
    (folder / "cuts.txt").write_text("".join(f"{cut}\n" for cut in cuts[:-1]))


def costs(test: Path, ref: Path, repeats: int, duration: float, windows: int) -> None:
    """On the first `duration` seconds, in turn; the whole title's time follows from its length."""
    score = [*CLIENT, "score", test, ref, *DISPLAY, "-q"]
    seconds: dict[str, list[float]] = {"plain": [], "--shots": [], "--cache": []}
    for _ in range(repeats):
        cache = tempfile.mkdtemp()
        for words, taken in zip(([], ["--shots"], ["--cache", cache]), seconds.values(), strict=True):
            taken.append(once([*score, "--duration", duration, *words]).seconds)
        shutil.rmtree(cache)
    ratios = {name: np.median(np.divide(taken, seconds["plain"])) for name, taken in seconds.items()}
    table(["", "seconds", "time"], *([k, f"{np.median(seconds[k]):.1f}", f"{v:.3f}"] for k, v in ratios.items()))
    with av.open(ref) as file:
        whole = np.median(seconds["plain"]) * (file.duration or 0) / av.time_base / duration
    sampled = once([*score, "--sample", windows]).seconds
    table(
        ["", "seconds", "share"],
        ["whole", f"{whole:.0f}", 1],
        ["--sample", f"{sampled:.1f}", f"1/{whole / sampled:.1f}"],
    )


def coverage(test: Path, ref: Path, seeds: int = 2000) -> None:
    """A window's features are the whole's, so samples can be drawn from one pass."""
    result = cvvdp_client.score(test, ref, display=DISPLAY[1])
    powers, rows = pooling.spow(result._breakdown.errors(), DEFAULT.beta_t), []
    for count in (10, 30, 60, 240, 1000):
        found = []
        for seed in range(seeds):
            windows = estimate.windows(0, result.frames, count, seed)
            found.append(estimate.jods(np.array([powers[w.start : w.stop].mean() for w in windows]), windows, DEFAULT))
        jod, low, high = np.transpose(found) - result.jod
        held = np.mean((low <= 0) & (high >= 0))
        rows.append(
            [count, f"{np.sqrt(np.mean(jod**2)):.3f}", f"{low.mean():+.3f} to {high.mean():+.3f}", f"{held:.1%}"]
        )
    table([f"windows of {result.frames} frames at {result.jod:.3f} JOD", "error (rms)", "interval", "holds"], *rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("title", "costs", "coverage"))
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--minutes", type=float, default=60, help="of the title that is made")
    parser.add_argument("--duration", type=float, default=20, help="seconds of the title on which costs are timed")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--windows", type=int, default=240)
    args = parser.parse_args()
    if args.what == "title":
        title(args.files[0], args.files[1:], args.minutes)
    elif args.what == "costs":
        costs(args.files[0], args.files[1], args.repeats, args.duration, args.windows)
    else:
        coverage(*args.files)
