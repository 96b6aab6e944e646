"""A cluster beside one process, the client's memory over many tasks, and a trace replayed for many workers."""

import argparse
import heapq
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
from distributed import get_task_stream
from PIL import Image

import cvvdp_client
from cvvdp_client.cluster import cutting, feeder
from cvvdp_client.cluster.messages import Chunk
from cvvdp_client.engines import Setup
from cvvdp_client.scoring.pool import pool
from measure import CLIENT, DISPLAY, ffmpeg, interleaved, once, table

sys.path.extend(str(Path(__file__).parents[1] / folder) for folder in ("tests", "deploy/local"))
from clusters import Cluster

TITLE_FRAMES = 2 * 3600 * 24
_LOOPS = 60  # of the ten-second pair, for a title of ten minutes


def _looped(clip: Path, target: Path) -> Path:
    return ffmpeg(clip, target, "-c", "copy", before=("-stream_loop", str(_LOOPS - 1)))


def _small_pairs(folder: Path, args: argparse.Namespace) -> dict[str, list[object]]:
    random = np.random.default_rng(0)
    for index in range(1000):
        ref = random.integers(40, 200, (128, 128, 3), np.uint8)
        for name, picture in (("r", ref), ("t", ref + random.integers(0, 9, ref.shape, np.uint8))):
            Image.fromarray(picture).save(folder / f"{name}{index}.png", compress_level=1)
    for name, clip in (("r", args.ref), ("t", args.test)):
        content = ffmpeg(clip, folder / f"{name}.mp4", "-s", "160x90", "-t", "1").read_bytes()
        for index in range(1000):
            (folder / f"{name}{index}.mp4").write_bytes(content)
    for kind in ("png", "mp4"):
        (folder / f"{kind}.csv").write_text("test,ref\n" + "".join(f"t{i}.{kind},r{i}.{kind}\n" for i in range(1000)))
    return {
        "1,000 pairs of one second at 160×90": ["batch", folder / "mp4.csv", "--csv", "/dev/stdout"],
        "1,000 pairs of 128×128 PNGs": ["batch", folder / "png.csv", "--csv", "/dev/stdout"],
    }


def beside_one_process(args: argparse.Namespace, folder: Path) -> None:
    """The client, the scheduler and two workers of one thread share the cores that one process has alone."""
    small = [
        ffmpeg(clip, folder / f"{i}.mp4", "-s", "640x360", "-g", "60") for i, clip in enumerate((args.test, args.ref))
    ]
    title = [_looped(clip, folder / f"long-{clip.name}") for clip in small]
    works, rows = {"ten minutes of 640×360": ["score", *title, "--json"]} | _small_pairs(folder, args), []
    with Cluster(folder) as cluster:
        for name, words in works.items():
            command = [*CLIENT, *words, *DISPLAY, "-q"]
            ways = {"here": (command, None), "there": ([*command, "--cluster", cluster.address], None)}
            here, there = interleaved(dict(ways), args.repeats + 1).values()
            times = (f"{value:.1f}" for value in (here.seconds, there.seconds))
            ratio, client = f"{there.seconds / here.seconds:.2f}", f"{there.cpu_seconds:.1f}"
            rows.append([name, *times, ratio, client, here.output == there.output])
    table(["", "one process, seconds", "two workers", "ratio", "the client's processor seconds", "equal"], *rows)


class _Repeated:
    """One chunk again and again, without its rungs, so that the workers have nothing to score."""

    is_wanted = True

    def __init__(self, chunk: Chunk, count: int) -> None:
        self.inbox: feeder.Inbox = SimpleQueue()
        self._chunks = ((chunk._replace(rungs=[], title=str(index)), feeder.PACK_SECONDS) for index in range(count))

    def next_chunk(self, threads: int, is_last: bool) -> tuple[Chunk, float] | None:
        return next(self._chunks, None)


def _noting(note: Callable[[list[Any]], object]) -> Any:
    submit = feeder.Feeder._submit

    def noted(self: feeder.Feeder, pack: list[Any]) -> None:
        note(pack)
        submit(self, pack)

    return patch.object(feeder.Feeder, "_submit", noted)


def _empty_tasks(args: argparse.Namespace, cluster: Cluster, count: int) -> Iterator[int]:
    packs: list[Any] = []
    with _noting(packs.extend):
        cvvdp_client.score(args.test, args.ref, nframes=2, cluster=cluster.client)
    with closing(feeder.Feeder(cluster.client, Setup(), print)) as feeding:
        feeding.add(order := _Repeated(packs[0].chunk, count))
        for done in range(1, count + 1):
            order.inbox.get()
            yield done


def many_tasks(args: argparse.Namespace, folder: Path) -> None:
    with Cluster(folder) as cluster:
        counts = (done for done in _empty_tasks(args, cluster, 100_000) if done in (1000, 10_000, 50_000, 100_000))
        rows = [[done, f"{psutil.Process().memory_info().rss / 1e6:.0f}"] for done in counts]
    table(["tasks", "the client's MB"], *rows)


class Trace(NamedTuple):
    """In seconds."""

    before: float  # the client starts, probes and indexes
    frame: float
    chunk: list[float]  # what each measured task took beyond its frames
    client: float  # for each task
    scheduler: float
    after: float  # the client pools

    def replay(self, workers: int) -> dict[str, float]:
        """The seconds of a two-hour title, by what they are spent on."""
        free, left, sent, chunks = [self.before] * workers, TITLE_FRAMES, self.before, list[float]()
        while left:
            frames = cutting.chunk_frames(left, cutting.frame_seconds(1920 * 1080), workers, True)
            chunks.append(self.chunk[len(chunks) % len(self.chunk)])
            left, sent = left - frames, sent + max(self.client, self.scheduler)
            start = max(heapq.heappop(free), sent) + self.scheduler
            heapq.heappush(free, start + frames * self.frame + chunks[-1])
        parts = {"scoring": TITLE_FRAMES * self.frame / workers, "starting chunks": sum(chunks) / workers}
        parts["the client alone"] = self.before + self.after
        return parts | {"waiting for tasks": max(free) + self.after - sum(parts.values())}


def _trace(args: argparse.Namespace, folder: Path) -> Trace:
    """Of the last two minutes of ten. What grows with the title's length is scaled to two hours."""
    title, frames, sent = [_looped(clip, folder / clip.name) for clip in (args.test, args.ref)], [], []

    def note(pack: list[Any]) -> None:
        job = pack[0].chunk.rungs[0].job
        frames.append((job.stop or 300 * _LOOPS) - job.start)
        sent.append(time.perf_counter())

    with Cluster(folder) as cluster, cvvdp_client.Scorer(cluster=cluster.client, display=DISPLAY[1]) as scorer:
        scorer.score(*title, duration=4)
        with get_task_stream(cluster.client) as tasks, _noting(note):
            start, result = time.perf_counter(), scorer.score(*title, start=8 * 60)
        both = psutil.Process(), psutil.Process(cluster.scheduler.pid)
        ends = (done for done in _empty_tasks(args, cluster, 2000) if done in (1000, 2000))
        client, scheduler = np.diff([[sum(each.cpu_times()[:2]) for each in both] for _ in ends], axis=0)[0] / 1000
    seconds = sorted(task["startstops"][-1]["stop"] - task["startstops"][-1]["start"] for task in tasks.data)
    frame = float(np.polyfit(sorted(frames), seconds, 1)[0])
    part = result._part
    whole = replace(part, features=np.tile(part.features, (1, TITLE_FRAMES // part.frames, 1)))
    pooling = time.perf_counter()
    pool([whole]).to_dict()
    after = time.perf_counter() - pooling
    launch = once([sys.executable, "-c", "import cvvdp_client.cli.score, cvvdp_client.cluster.place, av"]).seconds
    before = launch + (sent[0] - start) * TITLE_FRAMES / (300 * _LOOPS)
    beyond = [max(taken - count * frame, 0) for taken, count in zip(seconds, sorted(frames), strict=True)]
    return Trace(before, frame, beyond, client, scheduler, after)


def many_workers(args: argparse.Namespace, folder: Path) -> None:
    trace = _trace(args, folder)
    measured = trace._replace(chunk=[float(np.mean(trace.chunk))])
    table(["measured", "ms"], *([name, f"{1000 * np.mean(value):.1f}"] for name, value in measured._asdict().items()))
    replays = {workers: trace.replay(workers) for workers in (10, 100, 128, 1000)}
    rows = ([workers, *(f"{x:.1f}" for x in (sum(each.values()), *each.values()))] for workers, each in replays.items())
    table(["simulated workers of one core", "seconds", *replays[10]], *rows)
