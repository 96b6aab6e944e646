"""The loss's per-pixel map, and its mask."""

import numpy as np
import pytest
import torch
from torch import func

from cvvdp_core import ColorVideoVDP, InputError
from reference.cases import pictures
from support import PINS

METRIC = ColorVideoVDP("standard_fhd")


def pair(frames, height, width, dtype=torch.float32):
    """[F, C, H, W]."""
    return [torch.tensor(side / 255, dtype=dtype).permute(0, 3, 1, 2) for side in pictures(frames, height, width)]


def test_the_map_is_the_references_raw_heat_map(native):
    test, ref = pair(3, 21, 26)
    heat = ColorVideoVDP("standard_fhd", block_frames=2).heatmap(test, ref, 30, dim_order="FCHW")
    np.testing.assert_allclose(heat[-1], PINS["heatmap"]["last_frame"], atol=5e-4)  # it has half precision
    of_image = native.score(test[0], ref[0], dim_order="CHW", display="standard_fhd", heatmap=True).heatmap[0]
    np.testing.assert_allclose(METRIC.heatmap(test[0], ref[0]), of_image, atol=1e-5)
    assert not METRIC.heatmap(ref, ref).any()


def test_the_map_has_the_tests_axes():
    test, ref = (side.reshape(2, 3, 3, 8, 9) for side in pair(6, 8, 9))
    usual = METRIC.heatmap(test, ref, 30)
    turned = METRIC.heatmap(*(side.permute(4, 2, 1, 3, 0) for side in (test, ref)), 30, dim_order="WCFHB")
    assert usual.shape == (2, 3, 8, 9) and torch.equal(turned, usual.permute(3, 1, 2, 0))
    torch.testing.assert_close(METRIC.heatmap(test[1:], ref[1:], 30)[0], usual[1])


def test_gradients_flow_through_the_map_and_to_the_mask():
    test, ref = (side * 0.6 + 0.2 for side in pair(2, 8, 9, torch.float64))
    mask = torch.linspace(0.1, 2, 72, dtype=torch.float64).reshape(8, 9)
    assert torch.autograd.gradcheck(lambda x: METRIC.heatmap(x, ref), test.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradcheck(lambda x, m: METRIC(x, ref, mask=m), (test, mask.requires_grad_()), fast_mode=True)
    same = ref.clone().requires_grad_()
    assert torch.autograd.grad(METRIC.heatmap(same, ref).sum(), same)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(35, 52), (1, 12, 35, 52), (1, 1, 1, 35, 52)])
@pytest.mark.parametrize("value", [True, 1.0, 7.0])
def test_an_even_mask_changes_nothing(shape, value):
    (test, ref), metric = (side[None] for side in pair(12, 35, 52)), ColorVideoVDP(block_frames=5)
    jod = metric(test, ref, 30, mask=torch.full(shape, value))
    assert jod == metric(test, ref, 30) and jod.item() == pytest.approx(PINS["video"]["jod"], abs=2e-5)


def test_a_mask_gives_the_weighted_mean_of_the_error():
    """Fine noise on grey has about the same energy wherever it lies."""
    ref, left = torch.full((3, 128, 256), 0.5), (torch.arange(256) < 128).expand(128, -1)
    noisy = ref + 0.02 * (-1.0) ** (torch.arange(128)[:, None] + torch.arange(256))
    half, metric = torch.where(left, noisy, ref), ColorVideoVDP(pix_per_deg=10)
    assert metric.loss(half, ref, mask=left).item() == pytest.approx(metric.loss(noisy, ref).item(), rel=0.02)
    assert metric.loss(half, ref, mask=~left) < 0.1 * metric.loss(half, ref)
    empty = metric.loss(half.requires_grad_(), ref, mask=left * 0)
    assert empty == 0 and not torch.autograd.grad(empty, half)[0].any()


def test_a_mask_weighs_frames_too():
    (test, ref), metric = (side[None] for side in pair(6, 16, 16)), ColorVideoVDP(block_frames=2)
    first = (torch.arange(6) < 3).reshape(1, 6, 1, 1).expand(-1, -1, 16, 16)
    torch.testing.assert_close(
        metric(test, ref, 30, mask=first), metric(test[:, :3], ref[:, :3], 30), rtol=0, atol=2e-3
    )


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (torch.ones(2, 3, 8, 9), "one channel"),
        (torch.ones(3, 8, 9), r"mask is \[3, 8, 9\]"),
        (torch.ones(9, 8), "height and width"),
        (np.ones((8, 9)), "real tensor"),
        *((torch.full((8, 9), value), "negative, NaN or infinite") for value in (-1.0, torch.nan, torch.inf)),
    ],
)
def test_bad_masks(mask, cause):
    with pytest.raises(InputError, match=cause):
        METRIC(*pair(2, 8, 9), mask=mask)


def test_under_the_compiler_and_vmap():
    torch.compiler.reset()
    (test, ref), mask = pair(2, 8, 9), torch.rand(2, 1, 8, 9, generator=torch.Generator().manual_seed(0))
    leaves, found = (test.requires_grad_(), mask.requires_grad_()), []
    for loss in (
        METRIC.loss,
        torch.compile(METRIC.loss, backend="aot_eager", fullgraph=True),
        func.vmap(lambda *x, mask=None: METRIC.loss(*x[:2], mask=x[2])),
    ):
        value = loss(test, ref, mask) if len(found) == 2 else loss(test, ref, mask=mask)
        found.append((value, torch.autograd.grad(value.sum(), leaves)))
    torch.testing.assert_close(found[1:], [found[0]] * 2)
    assert torch.equal(
        torch.compile(lambda x: METRIC.heatmap(x, ref), backend="aot_eager")(test), METRIC.heatmap(test, ref)
    )
