"""Whole-process time and peak memory on a 1080p pair, beside cvvdp 0.5.7, as ratios within one run.

It needs Linux, ffmpeg and GNU time. Each section prints a Markdown table.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import av
import numpy as np
from PIL import Image

import capacity
import cluster
import cores
import cpu
import feeding
import opencl
import queueing
import streams
import traffic
from cvvdp_client import Scorer
from cvvdp_client.engines.choice import SERVER_DEVICE
from measure import CLIENT, DISPLAY, Cost, ffmpeg, median, once, table

sys.path.append(str(Path(__file__).parents[1] / "deploy" / "local"))
from serve import FUSED, Server, free_port


def engines(args: argparse.Namespace, folder: Path) -> None:
    """Ours run before and after the reference, since a shared machine's speed drifts."""
    common = [*DISPLAY, "-q", *(["--nframes", args.frames] if args.frames else [])]
    score = [*CLIENT, "score", args.test, args.ref, *common]
    with ExitStack() as stack:
        address = args.server or stack.enter_context(Server(log=folder / "triton.log")).address
        ours = {
            "onnx": ["--engine", "onnx", "--device", args.device],
            "triton, ensemble": ["--server", address, "--engine", "onnx"],
            "triton, fused": ["--server", address],
            "native": ["--engine", "native"],
        }
        runs: dict[str, list[Cost]] = {name: [] for name in ours}
        for last in (False, True):
            for _ in range(args.repeats):
                for name in (*ours, "native", "native"):
                    runs[name].append(once([*score, *ours[name]]))
            if not last:
                reference = once(
                    [
                        args.reference / "bin" / "cvvdp",
                        "-t",
                        args.test,
                        "-r",
                        args.ref,
                        "--device",
                        args.device,
                        *common,
                    ]
                )
    rows: list[list[object]] = [
        ["cvvdp 0.5.7", reference.output, f"{reference.seconds:.0f}", "1×", f"{reference.megabytes:.0f}", "1"]
    ]
    for name, costs in runs.items():
        cost, times = median(costs), [each.seconds for each in costs]
        seconds = f"{cost.seconds:.2f} ({min(times):.2f} to {max(times):.2f})"
        share = f"{cost.megabytes / reference.megabytes:.2f}"
        rows.append(
            [name, cost.output, seconds, f"{reference.seconds / cost.seconds:.1f}×", f"{cost.megabytes:.0f}", share]
        )
    table(["engine", "JOD", "seconds (range)", "speed", "peak MB", "share of memory"], *rows)
    ratio = median(runs["triton, ensemble"]).seconds / median(runs["onnx"]).seconds
    print(f"\nThrough Triton's ensemble: {ratio:.2f}× the time of onnx.")


def served(args: argparse.Namespace, folder: Path) -> None:
    """The fused model on a local Triton against the same engine in process. Client and server share the cores."""
    score = [*CLIENT, "score", args.test, args.ref, *DISPLAY, "-q"]
    local, remote = [], []
    with Server(repositories=[FUSED], log=folder / "triton.log", variables={SERVER_DEVICE: "cpu"}) as server:
        for _ in range(2 * args.repeats + 1):
            local.append(once([*score, "--engine", "native"]))
            before, cost = server.cpu_seconds(), once([*score, "--server", server.address])
            remote.append(cost._replace(cpu_seconds=cost.cpu_seconds + server.cpu_seconds() - before))
    costs = {"in process": median(local), "through Triton": median(remote)}
    rows = ([name, cost.output, f"{cost.seconds:.2f}", f"{cost.cpu_seconds:.2f}"] for name, cost in costs.items())
    table(["native engine", "JOD", "seconds", "CPU seconds, with the server's"], *rows)
    base, through = costs.values()
    print(
        f"\nThrough Triton's fused model: {through.seconds / base.seconds:.2f}× the time of native, "
        f"and {through.cpu_seconds / base.cpu_seconds:.2f}× its CPU seconds."
    )
    capacity.ladder()


def batch(args: argparse.Namespace, folder: Path) -> None:
    random = np.random.default_rng(0)
    ref = random.integers(40, 200, (128, 128, 3), np.uint8)
    Image.fromarray(ref).save(folder / "ref.png")
    for index in range(10000):
        Image.fromarray(ref + random.integers(0, 9, ref.shape, np.uint8)).save(
            folder / f"t{index}.png", compress_level=1
        )
    with Scorer(engine="native") as scorer:
        scorer.score(ref, ref)
        start = time.perf_counter()
        for index in range(1000):
            scorer.score(folder / f"t{index}.png", folder / "ref.png")
        summed = time.perf_counter() - start
    rows = [["1,000 calls of a warm Scorer", f"{summed:.1f}", "1"]]
    for count in (1000, 10000):
        (folder / "m.csv").write_text("test,ref\n" + "".join(f"t{index}.png,ref.png\n" for index in range(count)))
        cost = once([*CLIENT, "batch", folder / "m.csv", "--engine", "native", "--out", folder / "out.json", "-q"])
        rows.append([f"batch of {count:,}", f"{cost.seconds:.1f}", f"{cost.seconds / summed:.2f}"])
    table(["128×128 PNG pairs", "seconds", "ratio"], *rows)


def loss(args: argparse.Namespace, folder: Path) -> None:
    script, rows, compiled = Path(__file__).with_name("loss_step.py"), [], []
    for frames, side in ((1, 512), (15, 256), (60, 256)):
        pythons = {"reference": args.reference / "bin" / "python", "ours": sys.executable}
        theirs, ours = (once([python, script, name, frames, side]) for name, python in pythons.items())
        (slow, expected), (fast, actual) = (map(float, cost.output.split()[-2:]) for cost in (theirs, ours))
        memory = f"{ours.megabytes / theirs.megabytes:.2f}"
        rows.append(
            [
                f"{frames} of {side}×{side}",
                f"{slow:.2f}",
                f"{fast:.2f}",
                f"{slow / fast:.1f}×",
                memory,
                f"{abs(expected - actual):.0e}",
            ]
        )
        empty_cache = f"TORCHINDUCTOR_CACHE_DIR={folder / str(frames)}"
        cost = once(["env", empty_cache, sys.executable, script, "compiled", frames, side])
        first, ratio, difference = map(float, cost.output.split()[-3:])
        compiled.append([rows[-1][0], f"{first:.0f}", f"{ratio:.2f}", f"{difference:.0e}"])
    table(["frames", "cvvdp, seconds", "ours", "speed", "share of memory", "difference in the loss"], *rows)
    table(["frames", "compiling and first step, seconds", "step against eager", "gradients differ by"], *compiled)


def step(args: argparse.Namespace, folder: Path) -> None:
    from loss_step import CASES

    script = Path(__file__).with_name("loss_step.py")
    rounds = [
        [once([sys.executable, script, case, 1, 512]).output.split()[-2:] for case in CASES]
        for _ in range(2 * args.repeats + 1)
    ]
    seconds, megabytes = np.median(np.array(rounds, float), 0).T
    rows = zip(CASES.values(), seconds, seconds / seconds[0], megabytes, strict=True)
    table(
        ["512×512", "processor seconds", "against MS-SSIM", "MB"],
        *([name, f"{s:.3f}", f"{ratio:.2f}", f"{mb:.0f}"] for name, s, ratio, mb in rows),
    )


def stream(args: argparse.Namespace, folder: Path) -> None:
    capacity.memory()
    capacity.fused_model(lambda: Server(repositories=[FUSED], log=folder / "triton.log"))


def feed(args: argparse.Namespace, folder: Path) -> None:
    feeding.main(args.test, args.ref, 2 * args.repeats + 1)


def queue(args: argparse.Namespace, folder: Path) -> None:
    queueing.main(lambda flags: Server(flags=flags, log=folder / "triton.log"), free_port())


SECTIONS: dict[str, Callable[[argparse.Namespace, Path], None]] = {
    "engines": engines,
    "served": served,
    "vmaf": cpu.vmaf,
    "fast": cpu.fast,
    "ladder": cpu.ladder,
    "seeking": cpu.seeking,
    "urls": streams.urls,
    "displays": streams.displays,
    "images": cpu.images,
    "native": cpu.variants,
    "cores": lambda args, _: cores.main(args.test, args.ref, args.repeats + 1),
    "cluster": cluster.beside_one_process,
    "tasks": cluster.many_tasks,
    "workers": cluster.many_workers,
    "traffic": lambda *_: traffic.main(),
    "opencl": lambda *_: opencl.main(),
    "feed": feed,
    "stream": stream,
    "queue": queue,
    "batch": batch,
    "loss": loss,
    "step": step,
}


def looped(source: Path, target: Path, seconds: float) -> Path:
    """The clip as often as makes about that long, without encoding it again."""
    with av.open(str(source)) as file:
        times = round(seconds * av.time_base / (file.duration or av.time_base))
    return source if times < 2 else ffmpeg(source, target, "-c", "copy", before=("-stream_loop", str(times - 1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", type=Path)
    parser.add_argument("ref", type=Path)
    parser.add_argument(
        "--reference", type=Path, default=Path(".venv-reference"), help="the virtual environment of cvvdp"
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--seconds", type=float, default=10, help="a shorter pair is looped to this length")
    parser.add_argument("--frames", type=int, help="score fewer in the section `engines`; start-up then weighs more")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--device", default="cpu", help="for the reference and the ONNX engine, such as cuda")
    parser.add_argument("--server", help="in place of a local Triton on the CPU")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as clips:
        args.test = looped(args.test, Path(clips, f"test{args.test.suffix}"), args.seconds)
        args.ref = looped(args.ref, Path(clips, f"ref{args.ref.suffix}"), args.seconds)
        for name in args.only:
            with tempfile.TemporaryDirectory() as folder:
                SECTIONS[name](args, Path(folder))


if __name__ == "__main__":
    main()
