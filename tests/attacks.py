"""Seeded clips whose differences lie in the finest band, where the fast mode would like not to look."""

from dataclasses import replace
from itertools import product

import numpy as np

from cvvdp_core.calibration import DEFAULT
from cvvdp_core.coding import Coding
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS

PATTERNS = ("checkerboard", "dither", "dotted line", "stripes", "patch", "one pixel", "common texture")
TIMINGS = ("image", "steady", "flicker", "5 Hz", "single frame")
KINDS = list(product(PATTERNS, TIMINGS))
_DISPLAYS = ("standard_4k", "standard_fhd", "standard_hdr_pq", "eizo_CG3146", "lg_oled_2026_hdr_pq")
_COLOURS = ((1, 1, 1), (1, -0.3, 0), (0, -0.1, 1))  # grey, and two that hardly change the luminance
_CALIBRATIONS = ({}, {}, {"jod_exp": 0.6, "jod_a": 0.2}, {"beta_t": 1.0, "beta_tch": 2.0}, {"mask_p": 1.2})


def _pattern(name, random, height, width):
    y, x = np.ogrid[:height, :width]
    board = (x + y) % 2 * 2 - 1.0
    row, column = (random.choice([0, size - 1, random.integers(size)]) for size in (height, width))
    return {
        "checkerboard": board,
        "dither": random.choice([-1.0, 1.0], board.shape),
        "dotted line": board * (y == row),
        "stripes": board[:1] + 0 * y,
        "patch": board * (abs(y - row) < 3) * (abs(x - column) < 3),
        "one pixel": 1.0 * (y == row) * (x == column),
        "common texture": np.ones_like(board),  # a change of level, which changes the texture's contrast
    }[name]


class Attack:
    """A reference, and a difference of any strength. One that has a `background` also differs in the coarser bands."""

    def __init__(self, seed):
        random, (pattern, timing) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        height, width = random.integers(16, 50, 2).tolist()
        coding, fps = Coding(height, width, None), None if timing == "image" else random.choice([12, 24, 30, 50])
        changes = _CALIBRATIONS[random.integers(len(_CALIBRATIONS))]
        self.calibration = replace(DEFAULT, **{name: np.array(value) for name, value in changes.items()})
        display = replace(PRESETS[random.choice(_DISPLAYS)], fixed_ppd=random.choice([None, 8.0, 20.0, 45.0]))
        self.plan = make_plan(coding, coding, display, fps, self.calibration, fast=True)

        frame = np.arange(self.plan.history + (6 if fps else 1))[:, None, None, None]
        course = {
            "flicker": (-1.0) ** frame,
            "5 Hz": np.sin(frame * 10 * np.pi / (fps or 1)),
            "single frame": frame == self.plan.history,
        }.get(timing, np.ones_like(frame))
        colour = np.reshape(_COLOURS[random.integers(len(_COLOURS))], (3, 1, 1))
        self._difference = course * colour * _pattern(pattern, random, height, width)

        level = random.choice([0.003, 0.03, 0.2, 0.5, 0.8])
        texture = 0.8 if pattern == "common texture" else random.choice([0, 0.02, 0.5])
        self._ref = level * (1 + texture * random.uniform(-1, 1, (3, height, width))) + 0 * frame
        self._ref[..., : width // 3] *= random.choice([1, 0.01])  # a dark part beside a bright one
        self._background = random.choice([0, 0, 0.03]) * level * np.sin(np.arange(width) / 4)

    def pairs(self, strength):
        sides = self._ref + self._background + strength * self._difference, self._ref
        return [(tuple(test), tuple(ref)) for test, ref in zip(*np.clip(sides, 0, 1).astype(np.float32), strict=True)]
