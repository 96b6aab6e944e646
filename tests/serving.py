"""The two served models: servers that load only one, and requests made by hand."""

import re
import shutil
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import psutil
from tritonclient.grpc import service_pb2

import serve
from cvvdp_client import Scorer
from cvvdp_client.engines import Setup, graph_inputs
from cvvdp_client.engines.triton import addresses
from cvvdp_client.engines.triton.connection import Connection
from cvvdp_client.engines.triton.security import Security
from cvvdp_client.engines.triton.sequence import Sequence
from cvvdp_export.configs import IDLE_SECONDS, SLOTS
from scenarios import scenario


class Model(NamedTuple):
    name: str
    engine: str  # the setting that chooses it on a server that has both
    repository: Path
    ordered: tuple[str, ...]  # its parts that have a sequence batcher
    scoring: str  # the part that makes the features

    def server(self, folder, *edits, slots=SLOTS, **settings):
        """With only this model. Each edit is (part, old text, new text) for a copy of its configs."""
        if slots != SLOTS:
            edits += tuple((name, f"sequences: {SLOTS}", f"sequences: {slots}") for name in self.ordered)
        repository = shutil.copytree(self.repository, folder / "repository") if edits else self.repository
        for name, old, new in edits:
            config = repository / name / "config.pbtxt"
            assert old in config.read_text()
            config.write_text(config.read_text().replace(old, new))
        return serve.Server(repositories=[repository], log=folder / "log", **settings)

    def without_inputs(self, pattern):
        """The edits that take out the inputs that an earlier release did not have."""
        lines = (self.repository / self.name / "config.pbtxt").read_text().splitlines()
        return [(self.name, line, "") for line in lines if re.search(pattern, line)]

    def idle_limit(self, seconds):
        return [(name, f": {IDLE_SECONDS * 10**6}", f": {seconds * 10**6}") for name in self.ordered]

    def scorer(self, server, **settings):
        return Scorer(server=server, engine=self.engine, **settings)

    def connect(self, server):
        return closing(Connection(addresses.resolve(server.address)[0], Security(Setup()), self.engine == "onnx"))

    def executions(self, server):
        with self.connect(server) as connection:
            request = service_pb2.ModelStatisticsRequest(name=self.scoring)
            return connection.stub.ModelStatistics(request).model_stats[0].execution_count


FUSED = Model("cvvdp_fused", "auto", serve.FUSED, ("cvvdp_fused",), "cvvdp_fused")
ENSEMBLE = Model("cvvdp", "onnx", serve.ENSEMBLE, ("cvvdp_display", "cvvdp_temporal"), "cvvdp_spatial")
MODELS = {"fused": FUSED, "ensemble": ENSEMBLE}


def first_block(seed, size):
    """The ensemble's inputs for the first frame of a scenario."""
    plan, pairs = scenario(seed, size)
    return graph_inputs.plan_inputs(plan, 1, 64) | graph_inputs.frame_inputs(pairs[:1]) | graph_inputs.time_inputs(0)


def ask(sequence, inputs, outputs=("features", "frames_seen"), last=False):
    sequence.send(inputs, outputs, last)
    while (answer := sequence.take()) is None:
        time.sleep(0.002)
    return answer


def exchange(connection, *blocks, outputs=("features", "frames_seen")):
    """Send the blocks as one sequence, and give the answer to the last."""
    sequence = Sequence(connection, 60, lambda: None)
    try:
        return [ask(sequence, each, outputs if each["scored"] else ["frames_seen"]) for each in blocks][-1]
    finally:
        sequence.close(drain=True)


def fused_process(server):
    children = psutil.Process(server.process.pid).children(recursive=True)
    return next(each for each in children if FUSED.name in " ".join(each.cmdline()))


def resident_bytes(server):
    process = psutil.Process(server.process.pid)
    return sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
