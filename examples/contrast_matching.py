"""Gratings that look equally strong along the three colour directions should get equal scores.

Switkes and Crognale (1999) found that matching contrasts differ by constant factors. The paper does not print them,
but the multipliers that it fitted to them: contrasts match where m·C·S is equal. Those stand in here.
"""

import numpy as np
from matplotlib.figure import Figure

from common import arguments, save
from cvvdp_client import Scorer
from cvvdp_core import castle_csf
from cvvdp_core.artefacts import to_srgb
from cvvdp_core.colour import BT709, LMS_TO_DKL, XYZ_TO_LMS

MULTIPLIERS = {"achromatic": 1, "red-green": 1.45, "yellow-violet": 0.95}
CONTRASTS = (0.02, 0.04, 0.08, 0.16)  # of the achromatic grating
FREQUENCY, LUMINANCE, PPD = 1.0, 40.0, 16  # cycles per degree, cd/m², pixels per degree


def run(size: int) -> tuple[np.ndarray, Figure]:
    """JOD [contrast, direction]."""
    y, x = (np.indices((size, size)) - size / 2) / PPD
    patch = (np.sin(2 * np.pi * FREQUENCY * x) * np.exp(-(x**2 + y**2) / (2 * (size / PPD / 6) ** 2)))[..., None]
    axes = np.linalg.inv(LMS_TO_DKL @ XYZ_TO_LMS @ BT709).T  # the RGB of a unit of each DKL axis
    grey = np.full((size, size, 3), LUMINANCE)
    gains = [
        m * castle_csf(FREQUENCY, 0, LUMINANCE, direction=name, parameters="cvvdp") for name, m in MULTIPLIERS.items()
    ]
    gratings = [
        [grey + LUMINANCE * c * gains[0] / gain * patch * axis for gain, axis in zip(gains, axes, strict=True)]
        for c in CONTRASTS
    ]
    with Scorer(display="standard_hdr_linear", pix_per_deg=PPD) as scorer:
        jods = np.array([[scorer.score(grating, grey).jod for grating in row] for row in gratings])

    figure = Figure((9, 4.5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1, 4))[0]
    middle = slice(max(size // 2 - 2 * PPD, 0), size // 2 + 2 * PPD)
    for panel, grating in zip(left.subplots(3), gratings[-1], strict=True):
        panel.imshow(to_srgb(grating[middle, middle] / (4 * LUMINANCE)).clip(0, 1))
        panel.set(xticks=[], yticks=[])
    plot = right.subplots()
    plot.plot(list(MULTIPLIERS), jods.T, "o-", label=[f"{contrast:.0%}" for contrast in CONTRASTS])
    plot.set(ylabel="JOD", title="Level lines mean that the metric agrees with the match")
    plot.legend(title="Achromatic contrast", loc="upper left", bbox_to_anchor=(1, 1))
    return jods, figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__, takes_picture=False)
    jods, figure = run(args.size)
    print("contrast", *MULTIPLIERS, sep="  ")
    for contrast, row in zip(CONTRASTS, jods, strict=True):
        print(f"{contrast:8.0%}", *(f"{jod:10.2f}" for jod in row), sep="  ")
    save(figure, args.out)
