"""From features [..., channel, frame, band] to JOD (the paper's sections 3.7 to 3.9), in numpy or torch.

Three channels mean an image, four a video.
"""

from cvvdp_core.calibration import EPSILON, Array, Calibration

LINEAR_BELOW = 0.1  # the JOD curve is a straight line under this error, where a power's slope has no bound


def spow(x: Array, p: Array) -> Array:
    """(x + ε)^p − ε^p: a power with a finite slope at zero."""
    return (x + EPSILON) ** p - (x * 0 + EPSILON) ** p  # one code path for both terms, so that 0 gives exactly 0


def norm(x: Array, p: Array, axis: int) -> Array:
    return spow(spow(x, p).sum(axis), 1 / p)


def band_weights(calibration: Calibration) -> tuple[Array, Array]:
    """w_c · v[c, b] for a band-pass level and for the base band, each [4]."""
    return calibration.channel_weights, calibration.channel_weights * calibration.baseband_weight


def heat_weights(calibration: Calibration, is_image: bool) -> list[Array]:
    """The same for a heat map, in which an image's constant is applied at each pixel."""
    return [weights * (calibration.image_int if is_image else 1) for weights in band_weights(calibration)]


def weighted(features: Array, calibration: Calibration) -> Array:
    """w_c · v[c, b] · feature."""
    band_pass, base = (weights[: features.shape[-3], None] for weights in band_weights(calibration))
    result = features * band_pass[..., None]
    result[..., -1] = features[..., -1] * base
    return result


def frame_errors(features: Array, calibration: Calibration) -> Array:
    """Q[f] = ‖‖w_c · v[c, b] · feature‖ over bands‖ over channels (equation 14), [..., frame]."""
    return pool_weighted(weighted(features, calibration), calibration)


def pool_weighted(features: Array, calibration: Calibration) -> Array:
    return norm(norm(features, calibration.beta_sch, -1), calibration.beta_tch, -2)


def pool_frames(errors: Array, calibration: Calibration) -> Array:
    """Q of a stretch of video, from its Q[f] on the last axis: their mean in the norm β_f (equation 14)."""
    return clip_error(frame_powers(errors, calibration).mean(-1), calibration)


def frame_powers(errors: Array, calibration: Calibration) -> Array:
    """What is averaged over the frames. A running sum of these is enough to score a clip of any length."""
    return spow(errors, calibration.beta_t)


def clip_error(mean_power: Array, calibration: Calibration) -> Array:
    return spow(mean_power, 1 / calibration.beta_t)


def image_error(error: Array, calibration: Calibration) -> Array:
    """An image's Q is its one frame's times a constant (equation 17)."""
    return error * calibration.image_int


def jod_loss(error: Array, calibration: Calibration) -> Array:
    """10 − JOD = a·Q^e (equation 16), continued below Q = 0.1 by the line through zero."""
    return calibration.jod_a * error * error.clip(min=LINEAR_BELOW) ** (calibration.jod_exp - 1)


def raw_map(heat: Array, calibration: Calibration) -> Array:
    """(10 − JOD) / 10 at each pixel of an engine's heat map, in single precision."""
    return jod_loss(heat, calibration.map(lambda value: value.astype("float32"))) / 10


def jod(features: Array, calibration: Calibration) -> Array:
    """The quality of a whole clip, or of an image.

    >>> import numpy as np
    >>> from cvvdp_core.calibration import DEFAULT
    >>> float(jod(np.zeros((4, 5, 7)), DEFAULT))
    10.0
    """
    errors = frame_errors(features, calibration)
    is_image = features.shape[-3] == 3
    error = image_error(errors[..., 0], calibration) if is_image else pool_frames(errors, calibration)
    return 10 - jod_loss(error, calibration)
