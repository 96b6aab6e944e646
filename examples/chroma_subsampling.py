"""Subsample all of RGB, the chromaticities of Yxy, or the chroma of YCbCr, and compare the loss."""

import numpy as np
from matplotlib.figure import Figure

from common import arguments, save
from cvvdp_client import Scorer
from cvvdp_core.artefacts import subsampled, to_linear, to_srgb
from cvvdp_core.colour import BT709, YCBCR_TO_RGB

FACTORS = (1.5, 2, 4, 8, 16)


def in_yxy(rgb: np.ndarray, factor: float) -> np.ndarray:
    xyz = to_linear(rgb) @ np.transpose(BT709) + 1e-6
    chromaticity = subsampled(xyz / xyz.sum(2, keepdims=True), factor)
    return to_srgb((chromaticity * xyz[..., 1:2] / chromaticity[..., 1:2]) @ np.linalg.inv(BT709).T)


def in_ycbcr(rgb: np.ndarray, factor: float) -> np.ndarray:
    planes = rgb @ np.linalg.inv(YCBCR_TO_RGB["bt709"]).T
    planes[..., 1:] = subsampled(planes[..., 1:], factor)
    return planes @ np.transpose(YCBCR_TO_RGB["bt709"])


SPACES = {"RGB": subsampled, "Yxy": in_yxy, "YCbCr": in_ycbcr}


def run(rgb: np.ndarray) -> tuple[dict[str, list[float]], Figure]:
    figure = Figure((12, 5.2), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 3))[0]
    plot, jods = left.subplots(), {}
    with Scorer(display="standard_fhd") as scorer:
        for (name, reduce), panels in zip(SPACES.items(), right.subplots(3, 2), strict=True):
            pictures = [reduce(rgb, factor).clip(0, 1) for factor in FACTORS]
            jods[name] = [scorer.score(picture, rgb).jod for picture in pictures]
            plot.semilogx(FACTORS, jods[name], "o-", label=name, base=2)
            for panel, index in zip(panels, (2, 4), strict=True):
                panel.imshow(pictures[index])
                panel.set(title=f"{name} ×{FACTORS[index]}: {jods[name][index]:.2f} JOD", xticks=[], yticks=[])
    plot.set(xlabel="Subsampling factor", ylabel="JOD")
    plot.set_xticks(FACTORS, map(str, FACTORS))
    plot.legend()
    return jods, figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__)
    jods, figure = run(args.rgb)
    for name, values in jods.items():
        print(f"{name:6}", *(f"×{factor}: {jod:.2f}" for factor, jod in zip(FACTORS, values, strict=True)), sep="  ")
    save(figure, args.out)
