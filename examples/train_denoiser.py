"""Fits a small denoiser with L1, with the metric, and with both, and judges each on a part that it has not seen."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from common import arguments, save
from cvvdp_core import ColorVideoVDP

LOSSES = {"L1": (1, 0), "metric + 100 L1": (100, 1), "metric + 10 L1": (10, 1), "metric": (0, 1)}  # the two weights
METRIC, NOISE, CROP = ColorVideoVDP("standard_fhd"), 0.1, 64


def fitted(picture: Tensor, l1_weight: float, metric_weight: float, steps: int, seed: int) -> nn.Module:
    """It predicts what to add to a noisy picture."""
    torch.manual_seed(seed)
    layers = [nn.Conv2d(*sizes, 3, padding="same", padding_mode="reflect") for sizes in ((3, 16), (16, 16), (16, 3))]
    network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    optimiser, side = torch.optim.Adam(network.parameters(), 5e-3), min(CROP, *picture.shape[1:])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    crops = picture.unfold(1, side, 1).unfold(2, side, 1).permute(1, 2, 0, 3, 4)
    for _ in range(steps):
        clean = crops[torch.randint(crops.shape[0], [2]), torch.randint(crops.shape[1], [2])]
        noisy = (clean + NOISE * torch.randn_like(clean)).clamp(0, 1)
        output = noisy + network(noisy)
        loss = l1_weight * (output - clean).abs().mean()
        if metric_weight:
            loss = loss + metric_weight * METRIC.loss(output, clean).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network


def run(rgb: np.ndarray, steps: int, seed: int = 0) -> tuple[dict[str, tuple[float, float]], Figure]:
    """PSNR and JOD for each loss. The picture's left half is for training, and its right half for judging."""
    seen, unseen = torch.tensor(rgb, dtype=torch.float32).permute(2, 0, 1).chunk(2, 2)
    noisy = (unseen + NOISE * torch.randn(unseen.shape, generator=torch.Generator().manual_seed(seed))).clamp(0, 1)
    networks = {name: fitted(seen, *weights, steps, seed) for name, weights in LOSSES.items()}
    outputs = {"noisy": noisy} | {name: noisy + network(noisy).detach() for name, network in networks.items()}
    figure, found = Figure((3 * len(outputs), 4), layout="constrained"), {}
    for axes, (name, output) in zip(figure.subplots(1, len(outputs)), outputs.items(), strict=True):
        shown = output.clamp(0, 1)
        found[name] = float(-10 * (shown - unseen).square().mean().log10()), float(METRIC(shown, unseen))
        axes.imshow(shown.permute(1, 2, 0).numpy())
        axes.set(title="{}\n{:.1f} dB, {:.2f} JOD".format(name, *found[name]), xticks=[], yticks=[])
    return found, figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__)
    results, drawn = run(args.rgb, steps=2 * args.size)
    for label, (psnr, jod) in results.items():
        print(f"{label:16} {psnr:5.2f} dB  {jod:.3f} JOD")
    save(drawn, args.out)
