"""`resolve` from tables of facts, with no files."""

import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from cvvdp_client import InputError
from cvvdp_client.options import Options
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_client.resolving.resolve import resolve
from cvvdp_client.sources import icc
from cvvdp_client.sources.facts import Facts
from cvvdp_core.coding import Coding
from cvvdp_core.config import Config
from packing import icc as profile
from packing import parametric

NTSC = Fraction(30000, 1001)
HDR = Colour.of(colours.PQ, colours.PRIMARIES[9])


def video(bits=8, matrix="bt709", size=(72, 128), **stated):
    coding = Coding(*size, bits, matrix, False, (2, 2))
    return Facts("", coding, "yuv420p", **{"rate": Fraction(30), "count": 300} | stated)


def image(pixels="rgb24", bits=8, **stated):
    return Facts("", Coding(72, 128, bits), pixels, "image", count=1, **stated)


UNTAGGED = video(assumed_matrix=True, assumed_range=True)


def resolved(test, ref, **options):
    warnings = []
    job = resolve(
        replace(test, name="T"), replace(ref, name="R"), Options(**options), Config((), print), warnings.append
    )
    return job, warnings


def codings(job):
    return [(side.coding.matrix, side.coding.full_range) for side in job.sides]


# The facts, the options, what to look at in the Job, its right value, and words of each warning.
DECISIONS = {
    "plain": (video(), video(), {}, lambda job: (job.display.name, job.fps), ("standard_4k", 30), []),
    "a tag is inherited": (UNTAGGED, video(matrix="bt601"), {}, codings, [("bt601", False)] * 2, ["takes those of R"]),
    "a flag is not": (
        UNTAGGED, UNTAGGED, {"matrix": "bt601,auto"}, codings, [("bt601", False), ("bt709", False)], ["R is untagged"]
    ),
    "nor a tag that a flag overrides": (
        video(matrix="bt2020"), UNTAGGED, {"matrix": "bt601,auto"}, lambda job: job.ref.coding.matrix, "bt709", ["R is"]
    ),
    "the range in RGB": (image(), image("gray"), {"range": "limited"}, codings, [(None, False)] * 2, []),
    "but not in floats": (image(bits=None), image(), {"range": "limited"}, codings, [(None, True), (None, False)], []),
    "RGB beside video": (
        video(count=1), image(), {"range": "limited"}, codings, [("bt709", False), (None, False)], ["applies to R too"]
    ),
    "no matrix for RGB": (image(), image(), {"matrix": "bt601"}, codings, [(None, True)] * 2, []),
    "an odd matrix overridden": (
        video(odd_matrix="ICtCp"), video(), {"matrix": "bt2020"}, codings, [("bt2020", False)] * 2, []
    ),
    "HDR chooses its display": (
        video(10), video(10, colour=HDR), {}, lambda job: job.display.name, "standard_hdr_pq", ["PQ curve", "so the"]
    ),
    "two gamuts": (
        video(colour=Colour(primaries=colours.PRIMARIES[12])), video(colour=Colour(primaries=colours.BT709)),
        {}, lambda job: [side.coding.bits for side in job.sides], [None, 8], ["both are converted"],
    ),
    "a stated crop, then a turn": (
        video(size=(136, 80), crop=Window(72, 128, 4, 4), orientation=Orientation(True)), video(), {},
        lambda job: job.test.size, "128x72", [],
    ),
    "a stated crop turned off": (
        video(crop=Window(64, 64, 0, 0)), video(), {"crop": "off"}, lambda job: job.test.size, "128x72", []
    ),
    "a centred crop": (video(), video(), {"crop": "64:32"}, lambda job: job.ref.crop, (64, 32, 32, 20), []),
    "a crop through chroma": (video(), video(), {"crop": "64:32:1:0"}, lambda job: job.ref.coding.step, (1, 1), []),
    "the display's size": (
        video(size=(36, 64)), video(), {"full_screen_resize": "area"}, lambda job: (job.size, job.resize),
        ((2160, 3840), "area"), [],
    ),
    "a rate is inherited": (video(rate=None), video(rate=NTSC), {}, lambda job: job.rate, NTSC, ["takes the 29.97"]),
    "two spellings": (video(rate=Fraction(2997, 100)), video(rate=NTSC), {}, lambda job: job.rate, NTSC, []),
    "resampling": (video(rate=Fraction(24)), video(), {"temp_resample": True}, lambda job: job.rate, 120, []),
    "one frame is an image": (video(), video(), {"nframes": 1}, lambda job: job.plan.history, 0, []),
    "offsets and a step": (
        video(), video(), {"frames": "10:2:49", "test_offset": 3}, lambda job: [side.selection for side in job.sides],
        [(13, 53, 2), (10, 50, 2)], ["a step of 2"],
    ),
    "a part": (
        video(), video(), {"start": "0:02.52", "duration": 1}, lambda job: (job.start, job.stop, job.expected_frames),
        (76, 106, 30), [],
    ),
    "half a frame rounds up": (video(), video(), {"start": 0.15}, lambda job: (job.start, job.stop), (5, None), []),
    "an hour of NTSC": (video(rate=NTSC), video(rate=NTSC), {"start": "1:00:00"}, lambda job: job.start, 107892, []),
}  # fmt: skip
REFUSALS = [
    (video(size=(36, 64)), video(), {}, "the sizes differ: T is 64x36 and R is 128x72"),
    (video(rate=Fraction(25)), video(), {}, "the frame rates differ"),
    (video(rate=None), video(rate=None), {}, "no frame rate in T and R"),
    (video(count=299), video(), {}, "T gives 299 frames and R gives 300"),
    (video(odd_matrix="ICtCp"), video(), {}, "T uses the ICtCp matrix"),
    (video(matrix="ycgco"), video(), {}, "limited-range YCgCo"),
    (video(colour=Colour.of(colours.SRGB)), video(10, colour=HDR), {}, "the transfer functions differ"),
    (video(), video(), {"crop": "200:32"}, "does not fit in T"),
    (video(size=(36, 64)), video(), {"crop": "32:32", "resize_to_ref": True}, "different parts"),
    (image(crop_fault="T has a bad crop"), image(), {}, "T has a bad crop"),
    (video(), video(), {"display": "standard_hdr_linear"}, "holds integer codes"),
    (image(), image(), {"start": 1}, "this is an image"),
    (video(), video(), {"start": 1, "duration": 0.01}, "holds no frame"),
    *((video(), video(), {"start": time}, "--start must be") for time in ("1:60", "1:2:3:4", "soon", -1, True, np.nan)),
    (video(), video(), {"duration": "0:00"}, "above 0"),
]


@pytest.mark.parametrize("name", DECISIONS)
def test_decisions(name):
    test, ref, options, aspect, expected, warned = DECISIONS[name]
    job, warnings = resolved(test, ref, **options)
    assert aspect(job) == expected == aspect(pickle.loads(pickle.dumps(job)))
    assert len(warnings) == len(warned) and all(map(str.__contains__, warnings, warned)), warnings


@pytest.mark.parametrize(("test", "ref", "options", "cause"), REFUSALS)
def test_refusals(test, ref, options, cause):
    with pytest.raises(InputError, match=cause):
        resolved(test, ref, **options)


def test_a_job_with_curves_of_its_own_pickles():
    stated = icc.colour(profile({"kTRC": parametric(0, 1.5)}, b"GRAY"), "T", pytest.fail)
    job = pickle.loads(pickle.dumps(resolved(image(colour=stated), image(colour=Colour.of(colours.gamma(2.8))))[0]))
    curves = [side.conversion[0].curve.to_light(np.full(3, 0.5))[0] for side in job.sides]
    assert curves == pytest.approx([0.5**1.5, 0.5**2.8])
