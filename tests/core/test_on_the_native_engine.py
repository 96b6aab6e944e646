"""On a CPU the loss runs on the native kernels. Torch takes over if the reference needs a gradient."""

import multiprocessing

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from cvvdp_client import _native
from cvvdp_core import ColorVideoVDP
from cvvdp_core.loss import native
from cvvdp_core.model import Model
from reference.cases import CASES, sources
from support import PINS


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(native, "LEAST_PIXELS", 0)


def pair(*shape, scale=1):
    generator = torch.Generator().manual_seed(sum(shape))
    ref = torch.rand(shape, generator=generator)
    return scale * (ref + 0.05 * torch.randn(shape, generator=generator)), scale * ref


def step(loss, test, ref, *arguments):
    leaf = test.clone().requires_grad_()
    value = loss(leaf, ref, *arguments)
    return value.detach(), torch.autograd.grad(value, leaf, torch.linspace(1, 2, value.numel()).view_as(value))[0]


def assert_as_torch(metric, test, ref, fps=None):
    value, slopes = step(metric, test, ref, fps)
    right, right_slopes = step(metric, test, ref.clone().requires_grad_(), fps)
    assert (value - right).abs().max() < 2e-5 and (slopes - right_slopes).norm() < 2e-4 * right_slopes.norm()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.chroma])
def test_the_references_scores_come_without_the_model(name, displays, monkeypatch):
    case, metric = CASES[name], ColorVideoVDP(CASES[name].display, config_paths=displays, **dict(CASES[name].options))
    test, ref = (torch.tensor(side / (1 if case.linear else 2**case.bits - 1)).float() for side in sources(case, None))
    monkeypatch.setattr(Model, "differences", pytest.fail)
    assert metric(test, ref, case.fps, dim_order="FHWC").item() == pytest.approx(PINS[name]["jod"], abs=2e-5)


@pytest.mark.parametrize("instruction_set", _native.instruction_sets())
@pytest.mark.parametrize("size", [(4, 4), (5, 40), (7, 7), (14, 13), (13, 14), (16, 16), (33, 17), (47, 66), (70, 31)])
def test_slopes_at_every_parity_and_edge(size, instruction_set, monkeypatch):
    monkeypatch.setenv("CVVDP_INSTRUCTION_SET", instruction_set)
    assert_as_torch(ColorVideoVDP("standard_fhd"), *pair(2, 3, *size))
    assert_as_torch(ColorVideoVDP(pix_per_deg=12), *pair(1, 3, 3, *size), 12)


@pytest.mark.parametrize("display", ["standard_hdr_pq", "standard_hdr_hlg", "standard_hdr_linear"])
def test_slopes_of_video_in_blocks_with_one_reference(display):
    test, ref = pair(9, 5, 3, 12, 20, scale=300 if "linear" in display else 0.9)
    test = test - ref + ref[:1]
    assert_as_torch(ColorVideoVDP(display, temp_padding="symmetric", block_frames=2), test, ref[:1], 24)


def test_slopes_at_the_luminance_floor_and_of_grey():
    test, ref = pair(1, 1, 32, 32, scale=torch.logspace(-2.5, 0.5, 32))
    dark = {
        "resolution": [1920, 1080],
        "max_luminance": 1000,
        "min_luminance": 1e-4,
        "E_ambient": 0,
        "pixels_per_degree": 30,
    }
    assert_as_torch(ColorVideoVDP(dark | {"colorspace": "BT.709-linear"}), test, ref)


def test_equal_pictures_have_no_slope():
    ref = pair(2, 3, 20, 20)[1]
    value, slopes = step(ColorVideoVDP(), ref, ref)
    assert (value == 10).all() and not slopes.any()


def test_the_inputs_may_come_from_inference_mode_and_change_afterwards():
    metric, (test, ref) = ColorVideoVDP(), pair(2, 3, 8, 8)
    right = step(metric, test, ref)
    with torch.inference_mode():
        taught = ref.clone()
    torch.testing.assert_close(step(metric, test, taught), right)

    def spoiling(test, ref):
        value = metric(output := test * 1, ref)
        output.zero_(), ref.zero_()
        return value

    torch.testing.assert_close(step(spoiling, test, ref), right)


def test_every_other_use_of_autograd_still_works():
    metric, (test, ref) = ColorVideoVDP(), pair(2, 3, 6, 7)
    value, slopes = step(metric, test, ref)
    torch.compiler.reset()
    for loss in (
        lambda *x: checkpoint(metric, *x, use_reentrant=False),
        torch.compile(metric, backend="aot_eager", fullgraph=True),
    ):
        with torch.autocast("cpu"):
            torch.testing.assert_close(step(loss, test, ref), (value, slopes))
    rows = torch.autograd.functional.jacobian(lambda x: metric(x, ref), test, vectorize=True)
    torch.testing.assert_close(rows[0] + 2 * rows[1], slopes)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(metric(forward_ad.make_dual(test, slopes), ref)).tangent
    torch.testing.assert_close(tangent, (rows * slopes).sum([1, 2, 3, 4]), rtol=1e-3, atol=0)
    single, double = (
        torch.autograd.functional.hvp(lambda x, r=r: metric(x, r).sum(), t, t)[1]
        for t, r in ((test, ref), (test.double(), ref.double()))
    )
    assert (single - double).norm() < 1e-2 * double.norm()
    assert torch.autograd.grad(metric(test, ref.requires_grad_()).sum(), ref)[0].any()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_can_score_too():
    metric, (test, ref) = ColorVideoVDP(), pair(3, 16, 16)
    right = metric(test, ref)

    def score():
        torch.set_num_threads(1)  # as a DataLoader's workers do
        raise SystemExit(int(metric(test, ref) != right))

    (child := multiprocessing.get_context("fork").Process(target=score, daemon=True)).start()
    child.join(60)
    assert child.exitcode == 0
