"""The class for TorchMetrics gives the mean over items, however they are shared out."""

import os
import sys
from itertools import chain, islice
from subprocess import PIPE, Popen

import pytest
import torch
from torchmetrics import MetricCollection

from cvvdp_core import ColorVideoVDP, ColorVideoVDPMetric

PROGRAM = """
import sys, torch
from cvvdp_core import ColorVideoVDPMetric
rank, (test, ref) = int(sys.argv[1]), torch.load("clips.pt")
torch.distributed.init_process_group("gloo", sys.argv[2], world_size=2, rank=rank)
metric = ColorVideoVDPMetric("standard_fhd", fps=30)
for shares in ([slice(0, 1), slice(1, 5)], [slice(0, 5), None]):
    metric.reset()
    if shares[rank]:
        metric(test[shares[rank]], ref[shares[rank]])
    print("mean", metric.compute().item(), flush=True)
sys.stdin.read()  # it is killed here, since Gloo can hang as it closes
"""
REF = torch.rand(5, 2, 3, 16, 16, generator=torch.Generator().manual_seed(0))
TEST = REF * torch.linspace(0.5, 1, 5).reshape(5, 1, 1, 1, 1)
EACH = ColorVideoVDP("standard_fhd")(TEST, REF, 30)


def test_batches_of_different_sizes():
    metrics = MetricCollection({"jod": ColorVideoVDPMetric("standard_fhd", fps=30, sync_on_compute=False)}).half()
    first = metrics(leaf := TEST[:1].clone().requires_grad_(), REF[:1])["jod"]
    assert first.item() == pytest.approx(EACH[0].item()) and torch.autograd.grad(first, leaf)[0].any()
    metrics.update(TEST[1:], REF[1:], mask=torch.ones(16, 16))
    assert metrics.compute()["jod"].item() == pytest.approx(EACH.mean().item(), abs=1e-5)
    metrics.reset()
    assert metrics.clone()(REF, REF)["jod"] == 10


@pytest.mark.timeout(200)
def test_two_processes_with_uneven_shares(tmp_path):
    torch.save((TEST, REF), tmp_path / "clips.pt")
    options = {"cwd": tmp_path, "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "stdin": PIPE, "stdout": PIPE}
    ranks = [Popen([sys.executable, "-c", PROGRAM, rank, (tmp_path / "store").as_uri()], **options) for rank in "01"]
    try:
        means = (islice((line for line in rank.stdout if line.startswith(b"mean")), 2) for rank in ranks)
        found = [float(line.split()[1]) for line in chain(*means)]
    finally:
        for rank in ranks:
            rank.kill()
            rank.communicate()
    assert found == pytest.approx([EACH.mean().item()] * 4, abs=1e-5)
