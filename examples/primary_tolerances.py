"""How far may a primary's peak or width stray before the picture visibly changes? Needs colour-science."""

import numpy as np
from matplotlib.figure import Figure

import spectra
from common import arguments, save

PEAKS, WIDTHS = np.array([622.0, 536, 462]), np.array([30.0, 36, 26])  # nm: a gamut close to P3
CHANGES = np.arange(-8, 9, 2)  # nm
COLOURS = ("red", "green", "blue")


def run(rgb: np.ndarray) -> tuple[dict[str, np.ndarray], Figure]:
    """JOD [primary, change], for the peak and for the width."""
    baseline = spectra.primaries(PEAKS, WIDTHS)
    amounts = spectra.drive(rgb, baseline)
    with spectra.scorer() as scorer:

        def jod(peaks: np.ndarray, widths: np.ndarray) -> float:
            return scorer.score(
                spectra.seen(amounts, spectra.primaries(peaks, widths)), spectra.seen(amounts, baseline)
            ).jod

        jods = {
            "peak": np.array([[jod(PEAKS + change * one, WIDTHS) for change in CHANGES] for one in np.eye(3)]),
            "width": np.array([[jod(PEAKS, WIDTHS + change * one) for change in CHANGES] for one in np.eye(3)]),
        }
    figure = Figure((12, 3.8), layout="constrained")
    spectrum, *plots = figure.subplots(1, 3)
    for index, colour in enumerate(COLOURS):
        spectrum.plot(spectra.WAVELENGTHS, baseline[:, index], color=colour)
        for plot, (name, values) in zip(plots, jods.items(), strict=True):
            plot.plot(CHANGES, values[index], "o-", color=colour, label=colour)
            plot.set(xlabel=f"Change of the {name} (nm)", ylabel="JOD")
    spectrum.set(xlabel="Wavelength (nm)", ylabel="Power of the baseline primaries")
    plots[0].legend()
    return jods, figure


if __name__ == "__main__":
    args = arguments(__file__, __doc__)
    jods, figure = run(args.rgb)
    for name, values in jods.items():
        for colour, row in zip(COLOURS, values, strict=True):
            allowed = CHANGES[row >= 9.75]
            print(f"{colour} {name}: {allowed.min():+d} to {allowed.max():+d} nm costs at most 0.25 JOD")
    save(figure, args.out)
