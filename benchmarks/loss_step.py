"""Prints the seconds of one forward and backward pass of a loss, and its value. It runs in either environment."""

import statistics
import sys
import time

import torch


def main(which: str, frames: int, side: int) -> None:
    generator = torch.Generator().manual_seed(0)
    ref = torch.rand(1, frames, 3, side, side, generator=generator)
    test = (ref + 0.05 * torch.randn(ref.shape, generator=generator)).clamp(0, 1).requires_grad_()
    if which == "reference":
        import pycvvdp

        metric = pycvvdp.cvvdp(display_name="standard_fhd", device=torch.device("cpu"), quiet=True)
        keywords = {"dim_order": "BFCHW", "frames_per_second": 30 if frames > 1 else 0}
    else:
        from cvvdp_core import ColorVideoVDP

        metric, keywords = ColorVideoVDP(display="standard_fhd"), {"fps": 30}
    times = []
    for _ in range(6):
        start = time.perf_counter()
        loss = metric.loss(test, ref, **keywords)
        loss.backward()
        times.append(time.perf_counter() - start)
    print(statistics.median(times[1:]), loss.item())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
