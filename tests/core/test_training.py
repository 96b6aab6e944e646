"""The loss inside a training program: layouts, casts, copies, checks of values, and the compiler."""

import copy
import io
import itertools
import subprocess
import sys
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from cvvdp_core import ColorVideoVDP, InputError
from cvvdp_core.ablations import Ablation
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.loss import values as value_checks
from cvvdp_core.model import Model
from support import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning:cvvdp_core")


def pair(*shape):
    generator = torch.Generator().manual_seed(0)
    ref = torch.rand(shape, generator=generator)
    return (ref + 0.05 * torch.randn(shape, generator=generator)).clamp(0, 1).requires_grad_(), ref


def step(loss, test, ref, *args, **keywords):
    value = loss(test, ref, *args, **keywords)
    return value, torch.autograd.grad(value.sum(), test)[0]


class Parent(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.gain, self.metric = nn.Parameter(torch.tensor(1.0)), ColorVideoVDP("standard_fhd", **options)

    def forward(self, test, ref, fps=None):
        return self.metric.loss(test * self.gain, ref, fps)


@pytest.mark.parametrize("axes", ["HW", "CHW", "BHW", "FHW", "BCHW", "FCHW", "BFHW", "BFCHW"])
def test_every_order_of_the_axes(axes):
    metric, lengths = ColorVideoVDP(), {"B": 2, "F": 4, "C": 3, "H": 5, "W": 6}
    whole = [side.detach() for side in pair(*(lengths[axis] if axis in axes else 1 for axis in "BFCHW"))]
    expected = metric(*whole, 30) if "B" in axes else metric(*whole, 30)[0]
    for order in itertools.permutations(axes):
        sides = (side.reshape([lengths[a] for a in axes]).permute([axes.index(a) for a in order]) for side in whole)
        assert torch.equal(metric(*sides, 30, dim_order="".join(order).capitalize()), expected)


def test_single_pictures_and_a_shared_reference():
    metric, (test, ref) = ColorVideoVDP(), pair(2, 3, 8, 9)
    assert torch.equal(metric(test[0], ref[0]), metric(test[:1], ref[:1])[0])
    assert torch.equal(metric.loss(test[0, 0], ref[0, 0]), metric.loss(test[:1, :1], ref[:1, :1])[0])
    last = metric.loss(test.movedim(0, 3), ref[:1].movedim(0, 3), dim_order="CHWB")
    assert torch.equal(last, metric.loss(test, ref[:1]))


@pytest.mark.parametrize(
    ("test", "ref", "order", "cause"),
    [
        *(((3, 8, 8), (3, 8, 8), order, "dim_order must have") for order in ("HHW", "XHW", "BCH", "", 3)),
        ((3, 8, 8), (3, 8, 8), "BCHW", "names 4 axes"),
        ((8, 8, 3), (8, 8, 3), None, "set dim_order"),
        ((8,), (8,), None, r"must be \[H, W\]"),
        ((0, 3, 8, 8), (0, 3, 8, 8), None, "empty"),
        ((1, 3, 8, 8), (3, 8, 8), None, "shapes differ"),
        ((8, 8, 2), (8, 8, 3), "HWB", "shapes differ"),
        ((2, 8, 8), (2, 8, 8), "FHW", "fps"),
    ],
)
def test_bad_layouts(test, ref, order, cause):
    with pytest.raises(InputError, match=cause):
        ColorVideoVDP()(torch.zeros(test), torch.zeros(ref), dim_order=order)


def saved_and_loaded(module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        nn.Module.half,
        nn.Module.bfloat16,
        nn.Module.double,
        lambda parent: parent.to("cpu", torch.float16).float(),
        copy.deepcopy,
        saved_and_loaded,
    ],
)
def test_casts_and_copies_of_a_parent_change_nothing(change, used):
    sides, parent = pair(1, 2, 3, 16, 16), Parent()
    if used:
        parent(*sides, 30)
    torch.testing.assert_close(step(change(parent), *sides, 30), step(Parent(), *sides, 30), rtol=0, atol=0)


def test_precision_follows_the_inputs():
    metric, (test, ref) = ColorVideoVDP(), pair(1, 3, 16, 16)
    single, double = metric(test, ref), metric(test.double(), ref)
    assert double.dtype == torch.float64 and double.item() == pytest.approx(single.item(), abs=1e-5)
    assert torch.equal(metric(test, ref), single)
    assert torch.equal(metric(test.bfloat16(), ref.half()), metric(test.bfloat16().float(), ref.half().float()))


def test_one_module_serves_any_size_and_rate():
    metric = ColorVideoVDP()
    for side, fps in ((8, 30), (16, 30), (17, 30), (16, 29.97), (16, 60), (8, 30)):
        sides = pair(1, 2, 3, side, side)
        assert torch.equal(metric(*sides, fps), ColorVideoVDP()(*sides, fps))


def test_a_released_checkpoint_loads():
    """The released loss put nothing in a `state_dict`."""
    parent = Parent()
    parent(*pair(3, 8, 8))
    parent.load_state_dict({"gain": torch.tensor(2.0)}, strict=True)
    assert list(parent.state_dict()) == ["gain"]


@pytest.mark.parametrize("release", [2, 3])
def test_a_released_pickle_loads_in_a_new_process(release):
    program = """
import pickle, sys, torch
old = pickle.load(open(sys.argv[1], "rb"))
new, picture = type(old)("standard_fhd", temp_padding="symmetric", without="masking"), torch.rand(3, 16, 16)
assert old(picture, picture / 2) == new(picture, picture / 2) < 10
"""
    subprocess.run([sys.executable, "-c", program, ROOT / f"tests/stored/loss-{release}.pickle"], check=True)


def test_a_released_pickle_loads():
    released = ColorVideoVDP("standard_fhd")
    del released._score
    released._calibration, released._model = DEFAULT, Model(Ablation(masking="similarity"))
    sides = pair(3, 8, 8)
    assert saved_and_loaded(released)(*sides) == ColorVideoVDP("standard_fhd", masking="similarity")(*sides)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_training_after_inference_mode(dtype):
    metric, (test, ref) = ColorVideoVDP(), (side.to(dtype) for side in pair(1, 2, 3, 16, 16))
    with torch.inference_mode():
        metric(test, ref, 30)
    torch.testing.assert_close(step(metric, test, ref, 30), step(ColorVideoVDP(), test, ref, 30), rtol=0, atol=0)


def test_print_shows_one_line():
    assert str(ColorVideoVDP()) == "ColorVideoVDP(display='standard_4k')"
    chosen = ColorVideoVDP("standard_fhd", block_frames=2, without="csf")
    assert str(chosen) == "ColorVideoVDP(display='standard_fhd', block_frames=2, without=['csf'])"


@pytest.mark.parametrize("side", ["test", "ref"])
@pytest.mark.parametrize(("scale", "offset", "cause"), [(255, 0, "0…255"), (2, -1, "−1…1")])
def test_a_wrong_range_gets_one_warning(side, scale, offset, cause):
    metric, good = ColorVideoVDP(), dict(zip(("test", "ref"), pair(3, 8, 8), strict=True))
    metric(**good)
    with pytest.warns(UserWarning, match=f"{side} runs from .*{cause}") as caught:
        for _ in range(3):
            metric(**good | {side: good[side] * scale + offset})
    assert len(caught) == 1


def test_overshoot_and_linear_light_get_no_warning():
    test, ref = pair(3, 8, 8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ColorVideoVDP()(test * 1.6 - 0.3, ref)
        ColorVideoVDP("standard_hdr_linear")(test * 1000 - 5, ref * 1000)
    assert not caught


@pytest.fixture
def arrived(monkeypatch):
    """Stands in for a device's queue: copies to the host arrive once this list has something in it."""
    flag = []
    monkeypatch.setattr(value_checks, "_send", lambda values: (values.clone(), lambda: bool(flag)))
    return flag


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_device_gives_nan_now_and_the_error_later(bad, arrived):
    metric, (test, ref) = ColorVideoVDP(), pair(2, 3, 8, 8)
    spoilt = ref.clone()
    spoilt[1, 2, 3, 4] = bad
    with pytest.raises(InputError, match=r"ref has NaN or infinite values$"):
        metric(test, spoilt)  # the first call waits
    jod, gradient = step(metric, test, spoilt)
    assert jod[0] == metric(test, ref)[0] and gradient[0].isfinite().all()
    assert jod[1].isnan() and gradient[1].isnan().any()
    arrived.append(True)
    with pytest.raises(InputError, match="ref has NaN or infinite values in an earlier call"):
        metric(test, ref)
    assert metric(test, ref).isfinite().all()


def test_a_device_warns_late(arrived):
    metric, (test, ref) = ColorVideoVDP(), pair(3, 8, 8)
    for scale in (1, 255, 1):
        metric(test * scale, ref)
    arrived.append(True)
    with pytest.warns(UserWarning, match="in an earlier call.*0…255"):
        metric(test, ref)


@pytest.mark.parametrize("options", [{}, {"encoding": "additive", "masking": "transducer"}])
def test_nothing_else_in_a_step_reads_the_device(options, monkeypatch):
    """The meta device has no values, so reading one is an error."""
    monkeypatch.setattr(value_checks.ValueCheck, "_note", lambda *_: None)
    test, ref = (side.to("meta") for side in pair(2, 3, 3, 8, 8))
    jod, gradient = step(ColorVideoVDP(block_frames=2, **options), test, ref, 30)
    assert jod.is_meta and jod.shape == (2,) and gradient.shape == test.shape


@pytest.mark.gpu
def test_a_step_on_cuda_does_not_wait():
    metric, (test, ref) = ColorVideoVDP(), (side.cuda() for side in pair(1, 3, 3, 16, 16))
    step(metric, test, ref, 30)
    torch.cuda.set_sync_debug_mode("error")
    try:
        jod, _ = step(metric, test, ref * torch.nan, 30)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert jod.isnan().item()
    with pytest.raises(InputError, match="earlier call"):
        metric(test, ref, 30)


@pytest.fixture
def compiled():
    torch.compiler.reset()
    return partial(torch.compile, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
def test_compiled_in_a_parent_under_autocast(backend, compiled):
    results, (test, ref) = [], pair(2, 3, 16, 20)
    for wrap in (partial(compiled, backend=backend), lambda parent: parent):
        parent = Parent()
        with torch.autocast("cpu"):
            value = wrap(parent)(test, ref.requires_grad_())
        results.append((value, torch.autograd.grad(value, (test, ref, parent.gain), torch.tensor([1.0, -3.0]))))
    torch.testing.assert_close(*results)


def test_compiled_video_in_blocks(compiled):
    (test, ref), keywords = pair(2, 3, 5, 8, 9), {"fps": 24, "dim_order": "BCFHW"}
    metric, eager = compiled(ColorVideoVDP(block_frames=2)), ColorVideoVDP(block_frames=2)
    torch.testing.assert_close(step(metric, test, ref[:1], **keywords), step(eager, test, ref[:1], **keywords))


def test_compiled_with_more_shapes_than_the_compiler_makes_graphs(compiled):
    metric, eager = compiled(ColorVideoVDP("standard_hdr_pq").loss), ColorVideoVDP("standard_hdr_pq").loss
    calls = [((2 + n, 3, 4 + 3 * n, 30 - n), None) for n in range(10)]
    for shape, fps in [*calls, ((1, 2, 3, 4, 4), 8.0), ((2, 3, 1, 8, 9), 12.5), ((5, 4), None)]:
        sides = pair(*shape)
        torch.testing.assert_close(step(metric, *sides, fps), step(eager, *sides, fps))


def test_compiled_modules_and_their_copies_keep_their_own_constants(compiled):
    sides, fast = pair(3, 8, 8), compiled(lambda metric, test, ref: metric(test, ref))
    for display in ("standard_4k", "standard_phone"):
        for made in (lambda metric: metric, copy.deepcopy, saved_and_loaded):
            assert fast(made(ColorVideoVDP(display)), *sides) == ColorVideoVDP(display)(*sides)


def test_compiled_for_inference_and_then_in_a_checkpoint(compiled):
    metric, sides = compiled(ColorVideoVDP()), pair(3, 8, 8)
    with torch.inference_mode():
        assert metric(*sides) == ColorVideoVDP()(*sides)
    checkpointed = partial(checkpoint, metric, use_reentrant=False)
    torch.testing.assert_close(step(checkpointed, *sides), step(ColorVideoVDP(), *sides))


def test_compiled_checks_values(compiled):
    metric, (test, ref) = compiled(ColorVideoVDP()), (side.detach() for side in pair(3, 4, 4))
    metric(test, ref)
    with pytest.warns(UserWarning, match="0…255"):
        metric(test * 255, ref)
    with pytest.raises(InputError, match="test has NaN"):
        metric(test * torch.nan, ref)
