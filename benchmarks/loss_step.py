"""Times forward and backward passes of a loss. It runs in either environment.

For "reference" and "ours", it prints the seconds of a step and the loss. The other CASES print processor seconds,
and the megabytes that the steps add to the peak. For "compiled", it prints the seconds of the
first step, the time of a later one as a ratio to eager, and the relative difference of their gradients.
"""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import torch

# On one image and one thread.
CASES = {"ms-ssim": "MS-SSIM", "native": "ours", "torch": "ours, in torch alone", "score": "ours, with no gradient"}


def cost(case: str, test: torch.Tensor, ref: torch.Tensor) -> None:
    from pytorch_msssim import ms_ssim

    from cvvdp_core import ColorVideoVDP
    from cvvdp_core.loss import native

    torch.set_num_threads(1)
    if case == "torch":  # as on a GPU
        native.LEAST_PIXELS = sys.maxsize
    loss = partial(ms_ssim, data_range=1) if case == "ms-ssim" else ColorVideoVDP("standard_fhd").loss

    def step() -> float:
        start = time.process_time()
        with torch.set_grad_enabled(case != "score"):
            if (value := loss(test, ref)).requires_grad:
                torch.autograd.grad(value, test)
        return time.process_time() - start

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = statistics.median([step() for _ in range(8)][1:])
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3)


def main(which: str, frames: int, side: int) -> None:
    generator = torch.Generator().manual_seed(0)
    ref = torch.rand(1, frames, 3, side, side, generator=generator)
    test = (ref + 0.05 * torch.randn(ref.shape, generator=generator)).clamp(0, 1).requires_grad_()
    if which in CASES:
        return cost(which, test[0].detach().requires_grad_(), ref[0])
    if which == "reference":
        import pycvvdp

        metric = pycvvdp.cvvdp(display_name="standard_fhd", device=torch.device("cpu"), quiet=True)
        eager = partial(metric.loss, dim_order="BFCHW", frames_per_second=30 if frames > 1 else 0)
    else:
        from cvvdp_core import ColorVideoVDP

        eager = partial(ColorVideoVDP(display="standard_fhd").loss, fps=30)

    def step(loss: Callable[..., torch.Tensor]) -> tuple[float, float, torch.Tensor]:
        start = time.perf_counter()
        value = loss(test, ref)
        (gradient,) = torch.autograd.grad(value, test)
        return time.perf_counter() - start, value.item(), gradient

    if which == "compiled":
        compiled = torch.compile(eager, fullgraph=True)
        (first, _, actual), expected = step(compiled), step(eager)[2]
        ratio = statistics.median(step(compiled)[0] / step(eager)[0] for _ in range(5))
        print(first, ratio, float((actual - expected).norm() / expected.norm()))
    else:
        value = step(eager)[1]
        print(statistics.median(step(eager)[0] for _ in range(5)), value)
    return None


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
