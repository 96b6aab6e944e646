"""What the autoscaling rule reads on a local server, with one client and with more than it can keep up with."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from cvvdp_client.engines import Setup
from cvvdp_client.engines.base import score_pairs
from cvvdp_client.engines.triton.engine import TritonEngine
from measure import table
from traffic import sample

_RULES = Path(__file__).parents[1] / "deploy" / "monitoring" / "rules.yaml"
_LOADS = {"fused": ("auto", (1080, 1920), 40), "ensemble": ("onnx", (360, 640), 40)}  # engine, size and frames


def _queued_seconds(port: int) -> float:
    """The sum of the counters that the rule selects."""
    ((name, models),) = re.findall(r'(nv_\w+)\{model=~"(.*?)"', _RULES.read_text())
    page = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics").read().decode()
    return sum(map(float, re.findall(rf'^{name}\{{model="{models}",.*\}} (\S+)', page, re.MULTILINE))) / 1e6


def _reading(address: str, port: int, model: str, clients: int) -> str:
    engine, size, frames = _LOADS[model]
    plan, pair = sample(*size)

    def client(_: int) -> None:
        with closing(TritonEngine(Setup(engine, server=(address,)), print)) as remote:
            score_pairs(remote, plan, [pair] * (plan.history + frames))

    before, start = _queued_seconds(port), time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(client, range(clients)))
    return f"{(_queued_seconds(port) - before) / (time.perf_counter() - start):.1f}"


def main(make_server: Callable[[list[str]], Any], port: int) -> None:
    counts = (1, 2, 4, 6)
    with make_server(["--allow-metrics=true", f"--metrics-port={port}"]) as server:
        rows = [[model, *(_reading(server.address, port, model, n) for n in counts)] for model in _LOADS]
    table(["blocks that wait, by clients", *counts], *rows)
