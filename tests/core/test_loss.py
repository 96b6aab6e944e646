"""The differentiable metric and its ablations."""

import numpy as np
import pytest
import torch

from cvvdp_core import ColorVideoVDP, InputError, ablations
from cvvdp_core.calibration import DEFAULT, Masking
from reference.cases import CASES, pictures, sources
from support import PINS


def tensor(video):
    scale = np.iinfo(video.dtype).max if video.dtype.kind == "u" else 1
    return torch.tensor(video / scale, dtype=torch.float32).permute(0, 3, 1, 2)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.chroma])
def test_pinned_scores(name, displays):
    case = CASES[name]
    test, ref = (tensor(side)[None] for side in sources(case, None))
    metric = ColorVideoVDP(display=case.display, config_paths=displays, **dict(case.options))
    assert metric(test, ref, case.fps).item() == pytest.approx(PINS[name]["jod"], abs=2e-5)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_each_item_of_a_batch_gets_its_own_score(device):
    clips = [[tensor(side) for side in pictures(5, 20, 24, seed=seed)] for seed in range(3)]
    test, ref = (torch.stack(side).to(device) for side in zip(*clips, strict=True))
    metric = ColorVideoVDP(display="standard_fhd")
    alone = torch.cat([metric(t[None], r[None], fps=24) for t, r in clips])
    torch.testing.assert_close(metric(test, ref, fps=24).cpu(), alone)
    torch.testing.assert_close(
        metric.loss(test[:, 0], ref[:1, 0]), 10 - metric(test[:, 0], ref[:1, 0].expand(3, -1, -1, -1))
    )
    grey = test[:, 0, :1], ref[:, 0, :1]
    torch.testing.assert_close(metric(*grey), metric(*(side.expand(-1, 3, -1, -1) for side in grey)))
    with torch.autocast(device):
        torch.testing.assert_close(metric(test, ref, fps=24).cpu(), alone)


@pytest.mark.parametrize("display", ["standard_fhd", "standard_hdr_pq", "standard_hdr_hlg"])
@pytest.mark.parametrize("shape", [(1, 3, 9, 8), (2, 3, 3, 8, 8)])
def test_gradcheck(display, shape):
    generator = torch.Generator().manual_seed(0)
    test, ref = (
        (0.2 + 0.5 * torch.rand(shape, generator=generator, dtype=torch.float64)).requires_grad_() for _ in range(2)
    )
    metric = ColorVideoVDP(display=display, pix_per_deg=10, block_frames=2)
    assert torch.autograd.gradcheck(lambda *sides: metric.loss(*sides, fps=8), (test, ref), fast_mode=len(shape) == 5)


@pytest.mark.parametrize(
    "display", ["standard_4k", "standard_hdr_pq", "standard_hdr_hlg", "standard_hdr_linear", "panel"]
)
def test_gradients_are_finite_at_the_edges(display, displays):
    shape, metric = (1, 3, 3, 16, 16), ColorVideoVDP(display=display, config_paths=displays)
    inputs = [torch.zeros(shape), torch.ones(shape), torch.rand(shape), torch.rand(shape).round()]
    for test in inputs:
        for ref in inputs:
            sides = test.clone().requires_grad_(), ref.clone().requires_grad_()
            loss = metric.loss(*sides, fps=30) + metric.loss(sides[0][:, 0], sides[1][:, 0])
            assert all(grad.isfinite().all() for grad in torch.autograd.grad(loss, sides))
            assert test is not ref or loss == 0


def test_checkpointing_bounds_what_is_kept_and_changes_nothing():
    test, ref = (tensor(side)[None] for side in pictures(16, 32, 32))
    results = []
    for block in (2, 16):
        kept, video = {}, test.clone().requires_grad_()

        def note(saved, kept=kept):
            kept[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
            return saved

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            loss = ColorVideoVDP(block_frames=block).loss(video, ref.requires_grad_(), fps=30)
        results.append((loss, torch.autograd.grad(loss, video)[0], sum(kept.values())))
    torch.testing.assert_close(results[0][:2], results[1][:2])
    assert results[0][2] < 6 * test.nbytes < results[1][2] / 8  # each side, which has its NaN replaced, and its DKL


def test_descending_the_loss_restores_an_image():
    test, ref = (tensor(side) for side in pictures(1, 32, 32))
    metric, optimiser = ColorVideoVDP(display="standard_fhd"), torch.optim.Adam([test.requires_grad_()], 1e-3)
    start = metric.loss(test, ref).item()
    for _ in range(30):
        optimiser.zero_grad()
        metric.loss(test, ref).backward()
        optimiser.step()
    assert metric.loss(test, ref) < start / 5


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        (torch.zeros(1, 3, 8, 8, dtype=torch.uint8), "floating-point"),
        (torch.zeros(1, 8, 8, 3), "channels"),
        (torch.zeros(1, 2, 3, 8, 8), "fps"),
        (torch.full((1, 3, 8, 8), torch.nan), "NaN"),
        (torch.zeros(1, 3, 3, 8), "from 4"),
    ],
)
def test_bad_tensors(test, cause):
    with pytest.raises(InputError, match=cause):
        ColorVideoVDP()(test, test)


COMBINATIONS = [(encoding, masking) for encoding in ablations.ENCODINGS for masking in ablations.MASKINGS]


def response(encoding, masking, test, ref, s=100.0):
    """D of an achromatic contrast that is the same everywhere, as in the supplement's plots."""
    choice = ablations.Ablation(encoding, masking)
    parameters = Masking(*map(torch.tensor, choice.calibration(DEFAULT).masking()))
    contrast = torch.zeros(2, len(test), 4, 1, 1, dtype=torch.float64)
    contrast[:, :, 0, 0, 0] = torch.tensor(np.stack([test, np.broadcast_to(ref, len(test))]))
    encode, mask = (step.double() for step in choice.steps())
    return mask(*encode(contrast, torch.full_like(contrast[0], s), 1.0), parameters)[:, 0, 0, 0].numpy()


@pytest.mark.parametrize("s", [5.0, 100.0, 1000.0])
@pytest.mark.parametrize(("encoding", "masking"), COMBINATIONS)
def test_the_difference_is_about_1_at_threshold(encoding, masking, s):
    assert response(encoding, masking, [1 / s], 0, s) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("masking", ablations.MASKINGS)
def test_only_the_transducer_has_a_dip(masking):
    steps = np.geomspace(1e-4, 3, 2000)
    thresholds = [
        steps[(response("multiplicative", masking, masker + steps, masker) >= 1).argmax()]
        for masker in (0, 0.002, 0.005, 0.01, 0.05, 0.3)
    ]
    assert (min(thresholds) < 0.97 * thresholds[0]) == (masking == "transducer")
    assert thresholds[-1] > 1.5 * thresholds[0]  # and all of them mask


@pytest.mark.parametrize(
    "options",
    [{"encoding": e, "masking": m} for e, m in COMBINATIONS[1:]] + [{"without": w} for w in ablations.OMISSIONS],
)
def test_each_ablation_is_a_differentiable_metric_of_its_own(options):
    test, ref = (tensor(side)[None] for side in pictures(4, 24, 24))
    metric = ColorVideoVDP(display="standard_hmd", **options)
    loss = metric.loss(test.requires_grad_(), ref, fps=30)
    assert loss > 0 and torch.autograd.grad(loss, test)[0].isfinite().all() and metric.loss(ref, ref, fps=30) == 0
    assert abs(loss - ColorVideoVDP(display="standard_hmd").loss(test, ref, fps=30)) > 1e-4


def test_what_each_omission_blinds_the_metric_to():
    grey = torch.full((1, 24, 3, 16, 16), 0.5)
    flicker = grey + 0.02 * torch.sin(torch.arange(24) * 1.3).reshape(-1, 1, 1, 1)
    tint = grey + torch.tensor([0.04, -0.012, 0]).reshape(3, 1, 1)
    for without, test in (("transient", flicker), ("chromatic", tint)):
        assert ColorVideoVDP(without=without).loss(test, grey, fps=30) < 0.2 * ColorVideoVDP().loss(test, grey, fps=30)
    test, ref = (tensor(side) for side in pictures(1, 24, 24))
    near, far = (ColorVideoVDP(without="csf", pix_per_deg=ppd)(test, ref) for ppd in (20, 200))
    assert near == far
