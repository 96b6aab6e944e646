"""The fitted parameters of the metric.

The defaults are those of ColorVideoVDP 0.5.7 (Mantiuk, Hanji, Ashraf, Asano and Chapiro, 2024).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

METRIC_VERSION = "0.5.7"
EPSILON = 1e-5  # keeps every power differentiable at zero
CHANNELS = ("Y-sustained", "red-green", "yellow-violet", "Y-transient")

# The formulas here and in `pooling` use only what numpy arrays and torch tensors share.
Array = Any


class Masking(NamedTuple):
    """The masking model's parameters, in linear units."""

    p: Array  # [1] exponent of the difference
    q: Array  # [4] exponent of each masker
    gain: Array  # [1] of the mutual masking signal
    cross: Array  # [4, 4] from masker i to channel c
    limit: Array  # [1] the largest visual difference


@dataclass(frozen=True, eq=False)
class Calibration:
    """Parameters, in the units and (but for `channel_weights`) under the names of `cvvdp_parameters.json`."""

    sensitivity_correction: Array  # dB
    mask_p: Array
    mask_q: Array
    mask_c: Array  # log10
    xcm_weights: Array  # log2, masker-major
    d_max: Array  # log10
    channel_weights: Array
    baseband_weight: Array
    image_int: Array
    jod_a: Array
    jod_exp: Array
    beta_t: Array
    beta_tch: Array
    beta_sch: Array
    sigma_tf: Array
    beta_tf: Array

    def items(self) -> list[tuple[str, Array]]:
        return [(field.name, getattr(self, field.name)) for field in fields(self)]

    def map(self, convert: Callable[[Array], Array]) -> "Calibration":
        return Calibration(**{name: convert(value) for name, value in self.items()})

    def masking(self) -> Masking:
        return Masking(
            p=self.mask_p.reshape(1),
            q=self.mask_q,
            gain=10 ** self.mask_c.reshape(1),
            cross=2 ** self.xcm_weights.reshape(4, 4),
            limit=10 ** self.d_max.reshape(1),
        )

    def log_sensitivity_gain(self) -> Array:
        """The natural logarithm of the factor on every sensitivity."""
        return self.sensitivity_correction * float(np.log(10) / 20)

    def identity(self) -> str:
        """A name that changes with any value. Stored results carry it, so it must not change otherwise."""
        import hashlib  # it is slow to load, and `score --quiet` has no need of it

        values = np.concatenate([np.ravel(value) for _, value in self.items()]).astype("<f8")
        return hashlib.sha256(values.tobytes()).hexdigest()[:16]


# fmt: off
DEFAULT = Calibration(
    sensitivity_correction=-0.2797423303127289,
    mask_p=2.264355182647705,
    mask_q=[1.302622675895691, 2.8885908126831055, 3.6807713508605957, 3.588787317276001],
    mask_c=-0.7954971194267273,
    xcm_weights=[
        -0.18950104713439941, -5.962151050567627, -4.31834602355957, -1.9321587085723877,
        2.5655593872070312, 0.34406712651252747, -2.719646453857422, -0.4970424771308899,
        3.8118371963500977, -1.0051705837249756, -0.5193376541137695, -0.5653647780418396,
        -7.054771423339844, -5.527150630950928, -3.5106418132781982, -2.08804988861084,
    ],
    d_max=2.5642454624176025,
    channel_weights=[1, 1, 1, 0.8081134557723999],
    baseband_weight=[0.0036334486212581396, 1.6627724170684814, 4.11874532699585, 25.25969886779785],
    image_int=0.577918291091919,
    jod_a=0.0439569391310215,
    jod_exp=0.9302042722702026,
    beta_t=2,
    beta_tch=4,
    beta_sch=4,
    sigma_tf=[5.79336, 14.1255, 6.63661, 0.12314],
    beta_tf=[1.3314, 1.1196, 0.947901, 0.1898],
).map(lambda value: np.array(value, np.float64))
# fmt: on
