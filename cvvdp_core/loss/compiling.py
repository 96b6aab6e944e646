"""Shows the loss to `torch.compile` as one operator, inside which the model runs as it does in eager mode.

Traced, the model takes minutes to compile, and again for each shape and each block of frames. The compiler would also
run its backward pass under the caller's autocast, and could not check the values.

Each item's JOD depends on that item alone. So the operator finds every item's slope along with its score, and the
backward pass only scales the slopes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from cvvdp_core.errors import InputError
from cvvdp_core.loss.evaluator import Evaluator, without_autocast
from cvvdp_core.loss.transforms import inside_transform

_NAME = "cvvdp::score"
_EVALUATORS: WeakValueDictionary[int, Evaluator] = WeakValueDictionary()


class Compilable:
    """Calls an `Evaluator` directly, or through the operator when it is being compiled."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = _EVALUATORS[id(evaluator)] = evaluator
        # An operator takes no objects. As a tensor, the key is an input of the graph, which any module can then use.
        self._key = torch.tensor(id(evaluator), device="cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return Compilable, (self.evaluator,)

    def __call__(self, both: Tensor, fps: float | None) -> Tensor:
        if not torch.compiler.is_compiling():
            return self.evaluator(both, fps)
        if inside_transform():  # unless it was asked for a full graph, the compiler then runs the transform eagerly
            raise InputError("the loss cannot be compiled inside torch.func's transforms; leave out torch.compile")
        return torch.ops.cvvdp.score(both, fps, self._key, both.requires_grad and torch.is_grad_enabled())[0]


def _score(both: Tensor, fps: float | None, key: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
    evaluator = _EVALUATORS.get(int(key))
    if evaluator is None:
        raise RuntimeError("this graph needs the ColorVideoVDP that it was made from, alive and in the same process")
    if not with_slopes:
        return evaluator(both.detach(), fps), both.new_empty(0)
    with _own_autograd(), without_autocast(both):
        leaf = both.detach().requires_grad_()
        jod = evaluator(leaf, fps)
        return jod.detach(), torch.autograd.grad(jod.sum(), leaf)[0].contiguous()


@contextmanager
def _own_autograd() -> Iterator[None]:
    """Autograd as in eager mode. Inside an operator it is off."""
    with (
        torch.inference_mode(False),  # records operations again
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False),  # and writes to slices
        saved_tensors_hooks(Tensor.detach, lambda saved: saved),  # hides any checkpoint around the caller
    ):
        yield


def _shapes(both: Tensor, fps: float | None, key: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
    return both.new_empty(both.shape[1]), both.new_empty(both.shape if with_slopes else 0)


def _keep_slopes(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    return ctx.saved_tensors[0] * gradient[:, None, None, None, None], None, None, None


torch.library.define(
    _NAME,
    "(Tensor both, float? fps, Tensor key, bool with_slopes) -> (Tensor, Tensor)",
    # A CUDA graph would replay the kernels without the checks. Older versions of torch lack the tag.
    tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [],
)
torch.library.impl(_NAME, "default", _score)
torch.library.register_fake(_NAME, _shapes)
torch.library.register_autograd(_NAME, _backward, setup_context=_keep_slopes)
