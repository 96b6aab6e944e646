"""Shows the loss to `torch.compile` as one operator, inside which the model runs as it does in eager mode.

Traced, the model takes minutes to compile, and again for each shape and each block of frames. The compiler would also
run its backward pass under the caller's autocast, and could not check the values.

Each item's JOD depends on that item alone. So the operator finds every item's slope along with its score, and the
backward pass only scales the slopes.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import compress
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

    def __call__(self, test: Tensor, ref: Tensor, mask: Tensor | None, fps: float | None) -> Tensor:
        if not torch.compiler.is_compiling():
            return self.evaluator(test, ref, mask, fps)
        if inside_transform():  # unless it was asked for a full graph, the compiler then runs the transform eagerly
            raise InputError("the loss cannot be compiled inside torch.func's transforms; leave out torch.compile")
        wanted = [each is not None and each.requires_grad and torch.is_grad_enabled() for each in (test, ref, mask)]
        return torch.ops.cvvdp.score(test, ref, mask, fps, self._key, wanted)[0]


def _score(
    test: Tensor, ref: Tensor, mask: Tensor | None, fps: float | None, key: Tensor, wanted: list[bool]
) -> tuple[Tensor, ...]:
    """The JODs, and their slopes by each of the three tensors, or an empty tensor where that is not `wanted`."""
    evaluator = _EVALUATORS.get(int(key))
    if evaluator is None:
        raise RuntimeError("this graph needs the ColorVideoVDP that it was made from, alive and in the same process")
    with _own_autograd() if any(wanted) else nullcontext(), without_autocast(test):
        given = zip((test, ref, mask), wanted, strict=True)
        leaves: list[Any] = [each if each is None else each.detach().requires_grad_(wants) for each, wants in given]
        jod = evaluator(leaves[0], leaves[1], leaves[2], fps)
        slopes = list(torch.autograd.grad(jod.sum(), list(compress(leaves, wanted)))) if any(wanted) else []
        return jod.detach(), *(slopes.pop(0).contiguous() if wants else test.new_empty(0) for wants in wanted)


@contextmanager
def _own_autograd() -> Iterator[None]:
    """Autograd as in eager mode. Inside an operator it is off."""
    with (
        torch.inference_mode(False),  # records operations again
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False),  # and writes to slices
        saved_tensors_hooks(Tensor.detach, lambda saved: saved),  # hides any checkpoint around the caller
    ):
        yield


def _shapes(
    test: Tensor, ref: Tensor, mask: Any, fps: float | None, key: Tensor, wanted: list[bool]
) -> tuple[Tensor, ...]:
    slopes = (test.new_empty(each.shape if wants else 0) for each, wants in zip((test, ref, mask), wanted, strict=True))
    return test.new_empty(test.shape[0]), *slopes


def _keep_slopes(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*output[1:])


def _backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    scaled = (slope * gradient[:, None, None, None, None] if slope.ndim > 1 else None for slope in ctx.saved_tensors)
    return *scaled, None, None, None


torch.library.define(
    _NAME,
    "(Tensor test, Tensor ref, Tensor? mask, float? fps, Tensor key, bool[] wanted) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    # A CUDA graph would replay the kernels without the checks. Older versions of torch lack the tag.
    tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [],
)
torch.library.impl(_NAME, "default", _score)
torch.library.register_fake(_NAME, _shapes)
torch.library.register_autograd(_NAME, _backward, setup_context=_keep_slopes)
