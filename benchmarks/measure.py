"""Times whole processes."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

CLIENT = [sys.executable, "-m", "cvvdp_client"]
DISPLAY = ("--display", "standard_fhd")


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # peak resident
    output: str
    cpu_seconds: float


def once(command: Sequence[object], cores: int | None = None) -> Cost:
    """With `cores`, the process may use only that many."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    # GNU time in between, since a child starts with its parent's peak memory.
    words = ["/usr/bin/time", "-f", "%U %S %M", "taskset", "-c", ",".join(map(str, allowed)), *map(str, command)]
    start = time.perf_counter()
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr[-2000:]}")
    user, system, kilobytes = map(float, done.stderr.split()[-3:])
    return Cost(time.perf_counter() - start, kilobytes * 1024 / 1e6, done.stdout.strip(), user + system)


def median(costs: Sequence[Cost]) -> Cost:
    seconds, megabytes, outputs, cpu_seconds = zip(*costs, strict=True)
    return Cost(statistics.median(seconds), max(megabytes), outputs[0], statistics.median(cpu_seconds))


def interleaved(commands: Mapping[str, tuple[Sequence[object], int | None]], repeats: int) -> dict[str, Cost]:
    """Each command in turn, several times over, so that a slow spell of the machine falls on all alike."""
    rounds = [{name: once(*command) for name, command in commands.items()} for _ in range(repeats)]
    return {name: median([each[name] for each in rounds]) for name in commands}


def ffmpeg(source: Path, target: Path, *words: str, before: Sequence[str] = ()) -> Path:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *before, "-i", source, *words, target], check=True)
    return target


def table(*rows: Sequence[object]) -> None:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)
