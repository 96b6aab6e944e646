"""`torch.func` over the loss gives what autograd gives."""

import pytest
import torch
from torch import func

from cvvdp_core import ColorVideoVDP, InputError


def pair(*shape):
    generator = torch.Generator().manual_seed(0)
    ref = torch.rand(shape, generator=generator, dtype=torch.float64) * 0.6 + 0.2
    return ref + 0.03 * torch.randn(shape, generator=generator, dtype=torch.float64), ref


def backward(loss, test):
    leaf = test.clone().requires_grad_()
    return torch.autograd.grad(loss(leaf).sum(), leaf)[0]


GRADIENTS = {
    "grad": lambda loss, test: func.grad(lambda x: loss(x).sum())(test),
    "vmap(grad)": lambda loss, test: func.vmap(func.grad(lambda x: loss(x[None])[0]))(test),
    "grad(vmap)": lambda loss, test: func.grad(lambda x: func.vmap(loss)(x[:, None]).sum())(test),
    "autograd(vmap(vmap))": lambda loss, test: backward(func.vmap(func.vmap(loss)), test[None, :, None])[0, :, 0],
    "jacrev": lambda loss, test: func.jacrev(loss)(test).sum(0),
    "jacfwd": lambda loss, test: func.jacfwd(loss)(test).sum(0),
    "functionalize(grad)": lambda loss, test: func.functionalize(func.grad(lambda x: loss(x).sum()))(test),
}


@pytest.mark.parametrize("shape", [(2, 3, 7, 8), (2, 3, 1, 4, 5)], ids=["image", "video"])
@pytest.mark.parametrize("name", GRADIENTS)
def test_a_transform_gives_autograds_gradient_and_leaves_the_module_usable(name, shape):
    (test, ref), metric = pair(*shape), ColorVideoVDP(block_frames=1)
    expected = backward(lambda x: ColorVideoVDP().loss(x, ref[:1], 8), test)

    def loss(x):
        return metric.loss(x, ref[:1], 8)

    for gradient in (GRADIENTS[name], backward, GRADIENTS["vmap(grad)"]):
        torch.testing.assert_close(gradient(loss, test), expected)


def test_vmap_over_either_side_and_any_axis():
    metric, (test, ref) = ColorVideoVDP(), pair(2, 3, 8, 9)
    torch.testing.assert_close(func.vmap(metric, (3, 0))(test.movedim(0, 3), ref), metric(test, ref))
    torch.testing.assert_close(func.vmap(metric, (None, 0))(test[0], ref), metric(test[:1].expand_as(ref), ref))


def test_second_derivatives():
    metric, (test, ref) = ColorVideoVDP(), pair(4, 5)
    expected = torch.autograd.functional.hessian(lambda x: metric.loss(x, ref), test)
    torch.testing.assert_close(func.hessian(metric.loss)(test, ref), expected)


@pytest.mark.parametrize("transform", [func.vmap, func.functionalize, lambda loss: func.vmap(func.grad(loss))])
def test_values_are_checked(transform):
    test, ref = pair(2, 3, 8, 8)
    ref[1, 2, 3, 4] = torch.nan
    with pytest.raises(InputError, match="ref has NaN"):
        transform(ColorVideoVDP().loss)(test, ref)


def test_what_cannot_work_names_torch_func():
    metric, (test, ref) = ColorVideoVDP(), pair(4, 5)
    with pytest.raises(InputError, match=r"torch\.func\.linearize"):
        func.linearize(metric.loss, test, ref)
    torch.compiler.reset()
    with pytest.raises(Exception, match=r"the loss cannot be compiled inside torch\.func"):
        torch.compile(func.grad(metric.loss), backend="aot_eager", fullgraph=True)(test, ref)
    found = torch.compile(func.grad(metric.loss), backend="aot_eager")(test, ref)
    torch.testing.assert_close(found, backward(lambda x: metric.loss(x, ref), test))
