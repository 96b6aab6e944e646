"""Displays that match for the CIE 1931 observer, as other observers see them. Needs colour-science.

The paper uses Asano and Fairchild's ten categorical observers, which colour-science does not have. These are the
CIE's other standard observers.
"""

import numpy as np
from matplotlib.figure import Figure

import spectra
from common import arguments, save

PEAKS = np.array([630.0, 532, 467])  # nm: those of BT.2020
WIDTHS = (2, 15, 30, 45, 60)  # nm: from lasers to about the gamut of sRGB
OBSERVERS = [f"CIE {name} Degree Standard Observer" for name in ("1964 10", "2015 2", "2015 10")]


def run(rgb: np.ndarray) -> tuple[np.ndarray, Figure]:
    """JOD [width, observer], against what the 1931 observer sees."""
    rows = []
    with spectra.scorer() as scorer:
        for width in WIDTHS:
            primaries = spectra.primaries(PEAKS, np.full(3, width))
            amounts = spectra.drive(rgb, primaries)
            standard = spectra.seen(amounts, primaries)
            rows.append([scorer.score(spectra.seen(amounts, primaries, name), standard).jod for name in OBSERVERS])
    figure = Figure((7, 4.2), layout="constrained")
    plot = figure.subplots()
    plot.plot(WIDTHS, rows, "o-", label=OBSERVERS)
    plot.set(xlabel="Width of the primaries (nm)", ylabel="JOD against the CIE 1931 observer")
    plot.legend()
    return np.array(rows), figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__)
    jods, figure = run(args.rgb)
    print("observers:", "; ".join(OBSERVERS))
    for width, row in zip(WIDTHS, jods, strict=True):
        print(f"{width:2} nm", *(f"{jod:.2f}" for jod in row), sep="  ")
    save(figure, args.out)
