"""The reference's PSNR variants: of the display's signal, and of its light in the perceptually uniform units PU21."""

from collections.abc import Callable, Sequence

import numpy as np

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.signals import resized_signal
from cvvdp_client.resolving.job import Job
from cvvdp_core.coding import Pair
from cvvdp_core.colour import BT2020
from cvvdp_core.display import Display

# Mantiuk and Azimi, "PU21: A novel perceptually uniform encoding for adapting existing quality metrics for HDR", 2021:
# the fit for banding with glare.
_PU21 = (0.353487901, 0.3734658629, 8.277049286e-05, 0.9062562627, 0.09150303166, 0.9099517204, 596.3148142)
_PU21_SPAN = (0.005, 10000)  # cd/m²
_SDR_WHITE = 100.0  # cd/m², whose PU value is the peak of these PSNRs
_ROWS = 32  # are measured at once, so that the temporary arrays stay in the cache


def pu21(light: np.ndarray) -> np.ndarray:
    """
    >>> pu21(np.array([0.005, 100.0])).round(1).tolist()
    [0.0, 256.4]
    """
    p1, p2, p3, p4, p5, p6, p7 = _PU21
    power = light.clip(*_PU21_SPAN) ** p4
    return np.asarray(p7 * (((p1 + p2 * power) / (1 + p3 * power)) ** p5 - p6))


def _light_of(display: Display) -> Callable[[np.ndarray], np.ndarray]:
    """From the signal [..., 3] to cd/m² of the display's primaries."""
    curve, (gain, low, high, floor) = Colour.of_display(display.space).curve, display.response()
    assert curve is not None

    def light(signal: np.ndarray) -> np.ndarray:
        linear = signal if display.transfer == "linear" else curve.to_light(signal.clip(0, 1)).astype(np.float32)
        if display.transfer == "HLG":
            luminance = (linear @ np.array(BT2020[1], np.float32)).clip(1e-20)
            linear = linear * luminance[..., None] ** (display.system_gamma - 1)
        return gain * (display.exposure * linear).clip(low, high) + floor

    return light


class LightMeter:
    def __init__(self, job: Job, names: Sequence[str]) -> None:
        plan, display = job.plan, job.display
        self._sides = (job.test.coding, plan.test), (job.ref.coding, plan.ref)
        self._light, self._is_absolute = _light_of(display), display.transfer in ("PQ", "linear")
        to_xyz = np.array(display.space.rgb_to_xyz)
        self._mixes = {
            "psnr-rgb": np.eye(3),
            "pu-psnr-y": to_xyz[1:2],
            "pu-psnr-rgb2020": np.linalg.solve(BT2020, to_xyz),
        }
        self._errors: dict[str, list[float]] = {name: [] for name in names}

    def _planes(self, signal: np.ndarray) -> list[np.ndarray]:
        """What each metric compares, with a peak of 1."""
        plain = [name == "psnr-rgb" and not self._is_absolute for name in self._errors]
        light, peak = signal if all(plain) else self._light(signal), float(pu21(np.array(_SDR_WHITE)))
        return [
            signal if is_plain else pu21(light @ self._mixes[name].T.astype(np.float32)) / peak
            for name, is_plain in zip(self._errors, plain, strict=True)
        ]

    def add(self, pair: Pair) -> None:
        test, ref = (resized_signal(frame, *side) for frame, side in zip(pair, self._sides, strict=True))
        sums = np.zeros(len(self._errors))
        for row in range(0, len(ref), _ROWS):
            planes = zip(self._planes(test[row : row + _ROWS]), self._planes(ref[row : row + _ROWS]), strict=True)
            sums += [np.square(first - second).mean(dtype=float) * len(first) for first, second in planes]
        for errors, total in zip(self._errors.values(), sums.tolist(), strict=True):
            errors.append(total / len(ref))

    def finish(self) -> None:
        """Each frame has been measured as it came."""

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        with np.errstate(divide="ignore"):
            return {name: [list(-10 * np.log10(errors[start:]))] for name, errors in self._errors.items()}
