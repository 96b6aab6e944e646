"""A short title of three shots, and ways to stop its scoring."""

from pathlib import Path

import numpy as np

from reference.cases import pictures
from support import encode, yuv

CUTS = [0, 30, 55]
LENGTH = 90
GOP = {"x264-params": "keyint=12:bframes=2:scenecut=0:qp=0"}


def three_shots():
    """Test and reference. Each shot has a brightness of its own."""
    sides = pictures(LENGTH, 48, 64)
    for side in sides:
        side[30:55] = 255 - side[30:55] // 2
        side[55:] //= 3
    return sides


def write_pair(test, ref, suffix="mp4"):
    sides = {"test": test, "ref": ref}
    return [encode(Path(f"{name}.{suffix}"), yuv(side), codec="libx264", options=GOP) for name, side in sides.items()]


def ruined(ref, frames):
    test = ref.copy()
    test[frames] = (test[frames] + np.random.default_rng(0).normal(0, 25, test[frames].shape)).clip(0, 255)
    return test


class Killed(BaseException):
    pass


def kill_at(frames):
    def progress(done, _):
        if done >= frames:
            raise Killed

    return progress
