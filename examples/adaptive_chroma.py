"""Remove the chroma detail that nobody sees, by descending the loss plus the chroma's total variation. Needs torch."""

import io

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

from common import arguments, save
from cvvdp_core import ColorVideoVDP
from cvvdp_core.colour import YCBCR_TO_RGB

TO_RGB = torch.tensor(YCBCR_TO_RGB["bt709"])


def png_size(rgb: np.ndarray) -> int:
    buffer = io.BytesIO()
    Image.fromarray((rgb * 255).round().astype(np.uint8)).save(buffer, "png", optimize=True)
    return buffer.tell()


def variation(chroma: torch.Tensor) -> torch.Tensor:
    return chroma.diff(dim=0).abs().mean() + chroma.diff(dim=1).abs().mean()


def run(rgb: np.ndarray, weight: float = 40, steps: int = 150) -> tuple[dict[str, float], Figure]:
    metric, original = ColorVideoVDP(display="standard_4k"), torch.tensor(rgb, dtype=torch.float32)
    planes = original @ TO_RGB.inverse().T
    chroma = planes[..., 1:].clone().requires_grad_()

    def picture() -> torch.Tensor:
        return (torch.cat([planes[..., :1], chroma], 2) @ TO_RGB.T).clamp(0, 1)

    def loss(test: torch.Tensor) -> torch.Tensor:
        return metric.loss(test.permute(2, 0, 1)[None], original.permute(2, 0, 1)[None])

    optimiser = torch.optim.Adam([chroma], 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (loss(picture()) + weight * variation(chroma)).backward()
        optimiser.step()
        schedule.step()
    result = (picture().detach() * 255).round() / 255
    found = {
        "JOD": 10 - loss(result).item(),
        "share of the chroma variation removed": 1 - (variation(chroma) / variation(planes[..., 1:])).item(),
        "share of the PNG size saved": 1 - png_size(result.numpy()) / png_size(rgb),
    }

    figure = Figure((12, 5), layout="constrained")
    rows = (("Original", original, planes[..., 1:]), (f"Adaptive, {found['JOD']:.2f} JOD", result, chroma.detach()))
    for panels, (title, colour, pair) in zip(figure.subplots(2, 3), rows, strict=True):
        panels[0].imshow(colour.numpy())
        panels[0].set(title=f"{title}, {png_size(colour.numpy()) / 1000:.0f} kB", xticks=[], yticks=[])
        for panel, name, plane in zip(panels[1:], ("Cb", "Cr"), pair.unbind(2), strict=True):
            panel.imshow(plane.numpy(), "gray", vmin=-0.25, vmax=0.25)
            panel.set(title=name, xticks=[], yticks=[])
    return found, figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__)
    found, figure = run(args.rgb)
    print(*(f"{name}: {value:.3f}" for name, value in found.items()), sep="\n")
    save(figure, args.out)
