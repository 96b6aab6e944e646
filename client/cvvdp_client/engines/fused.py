"""The constants that the fused engines' kernels take."""

import math

import numpy as np

from cvvdp_client.engines import graph_inputs
from cvvdp_core import bands, contract, csf, fast
from cvvdp_core.calibration import EPSILON
from cvvdp_core.coding import Decoding
from cvvdp_core.plan import Plan


def kernel_inputs(plan: Plan, first_frame: int = 0) -> dict[str, np.ndarray]:
    """The graphs' inputs, and the numbers that the graphs hold as constants."""
    gains = np.array([*map(bands.band_gain, range(plan.bands)), 1.0])
    log_gains = np.log(np.outer(gains, bands.CHANNEL_GAIN))
    log_gains[-1] = 0
    log2_sensitivity = (plan.sensitivity + log_gains[..., None]) / math.log(2)
    values = {
        "log2_sensitivity": log2_sensitivity,
        "gain_lines": fast.gain_lines(log2_sensitivity[0], plan.emission),
        "knot_origin": [csf.LOG_ORIGIN / math.log(2)],
        "knot_density": [math.log(2) / csf.LOG_STEP],
        "pyramid": bands.PYRAMID_KERNEL,
        "blur": bands.blur_kernel()[bands.BLUR_RADIUS :],
        "luminance_floor": [bands.LUMINANCE_FLOOR],
        "contrast_limit": [bands.CONTRAST_LIMIT],
        "epsilon": [EPSILON],
        "band_heat_weights": plan.heat_weights.repeat([plan.bands, 1], 0),
        "band_heat_gains": 1 / gains,
    }
    constants = {name: np.ascontiguousarray(value, np.float32) for name, value in values.items()}
    return (
        graph_inputs.plan_inputs(plan, 1, contract.WHOLE)
        | constants
        | {"first_frame": np.array([first_frame], np.int64), "effort": np.array([plan.effort or 0], np.int64)}
    )


def level_sizes(plan: Plan) -> list[tuple[int, int]]:
    """The height and width of each level."""
    return [(-(-plan.height >> band), -(-plan.width >> band)) for band in range(plan.bands + 1)]


def feature_pixels(plan: Plan) -> np.ndarray:
    """For each of a channel's features, the pixels that it pools. The fast mode's upper feature of band 0 is last."""
    pixels = np.prod(level_sizes(plan), 1)
    return np.append(pixels, pixels[0]) if plan.effort else pixels


def plane_shapes(decoding: Decoding) -> list[tuple[int, int]]:
    height, width, down, across = decoding.layout[:4].tolist()
    return [(height, width), *[(-(-height // down), -(-width // across))] * 2]


def sample_count(decoding: Decoding) -> int:
    """In the three planes of a frame."""
    return sum(height * width for height, width in plane_shapes(decoding))


def frame_bytes(decoding: Decoding) -> int:
    """In the narrowest type that holds its codes."""
    highest = decoding.codes[1].max()
    return sample_count(decoding) * (1 if highest < 2**8 else 2 if highest < 2**16 else 4)
