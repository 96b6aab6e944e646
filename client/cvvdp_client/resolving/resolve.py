"""From the facts of two sources and the options to a Job."""

from dataclasses import replace

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, parse_crop, parse_frames, per_side
from cvvdp_client.pixels.colours import NAMED_CURVES, NAMED_PRIMARIES, Colour
from cvvdp_client.pixels.geometry import Window
from cvvdp_client.resolving import colour, timing
from cvvdp_client.resolving.job import Job, Side
from cvvdp_client.sources.facts import Facts
from cvvdp_core.coding import Coding
from cvvdp_core.config import Config
from cvvdp_core.display import Display
from cvvdp_core.errors import Warn
from cvvdp_core.limits import check_size


def resolve(test: Facts, ref: Facts, options: Options, config: Config, warn: Warn) -> Job:
    """Raises InputError if the two cannot be compared."""
    sides = resolve_side(test, 0, options, warn), resolve_side(ref, 1, options, warn)
    _doubt_range(sides, options, warn)
    sides, display = colour.settle(sides, options, config, warn)
    size = _common_size(*sides, display, options)
    _doubt_shape(sides, size, options, warn)
    _doubt_siting(*sides, warn)
    sides, pairing = timing.settle(sides, options, warn)
    resize = options.full_screen_resize or options.resize_to_ref or "bicubic"
    start, stop = timing.part(pairing.rate, options)
    is_image = pairing.rate is None or options.nframes == 1
    calibration, padding, shots = config.calibration(), options.temp_padding, options.shots or False
    job = Job(*sides, pairing, display, calibration, size, resize, padding, start, stop, is_image, shots, options.fast)
    if ref.count and not (ref.is_numbered and (options.frames or options.ref_offset)):
        timing.check_shots(job, ref.count)
    return job


def resolve_side(facts: Facts, index: int, options: Options, warn: Warn) -> Side:
    """What the options make of the test, side 0, or the reference, side 1, before the other is looked at."""
    stated_range, matrix, crop = (
        per_side(options.range)[index],
        per_side(options.matrix)[index],
        parse_crop(options.crop)[index],
    )
    first, step, last = parse_frames(options.frames or ":")
    offset = (options.test_offset, options.ref_offset)[index]
    selection = offset + (first or 0), None if last is None else offset + last + 1, step
    if facts.crop_fault and crop != "off":
        if facts.kind == "image":
            raise InputError(facts.crop_fault)
        warn(facts.crop_fault)
    if facts.from_vspipe and facts.assumed_range and not stated_range:
        warn(f"{facts.name} is read as limited range, since vspipe states none; set --range, or name the .vpy itself")
    side = Side(
        facts,
        (0, None, 1) if facts.is_numbered else selection,
        _coding(facts, stated_range, matrix),
        options.background,
        stated_crop=None if crop == "off" else facts.crop,
        crop=None,
        colour=_colour(facts, per_side(options.transfer)[index], per_side(options.primaries)[index]),
        rate=facts.rate,
        assumed_matrix=facts.assumed_matrix and not matrix,
        assumed_range=facts.assumed_range and not stated_range,
    )
    check_size(side.upright.height, side.upright.width, facts.name)
    return side if isinstance(crop, str) else replace(side, crop=_window(side, crop))


def _coding(facts: Facts, stated_range: str | None, matrix: str | None) -> Coding:
    """--range applies to all integer codes, however they are packed, and --matrix to all Y′CbCr."""
    coding = facts.coding
    if stated_range and coding.bits:
        coding = replace(coding, full_range=stated_range == "full")
    if matrix and coding.matrix:
        return replace(coding, matrix=matrix)
    odd = "limited-range YCgCo" if coding.matrix == "ycgco" and not coding.full_range else facts.odd_matrix
    if odd and coding.matrix:
        raise InputError(
            f"{facts.name} uses the {odd} matrix, which is not modelled; "
            "convert it, or set --matrix if the tag is wrong"
        )
    return coding


def _colour(facts: Facts, transfer: str | None, primaries: str | None) -> Colour:
    colour = facts.colour
    if transfer:
        colour = Colour.of(NAMED_CURVES[transfer], colour.primaries, floating=facts.coding.bits is None)
    return replace(colour, primaries=NAMED_PRIMARIES[primaries], profile=None) if primaries else colour


def _doubt_shape(sides: tuple[Side, Side], size: tuple[int, int], options: Options, warn: Warn) -> None:
    """A picture should be scored in the shape in which it is meant to be shown, up to the rounding of its sides."""

    def shape(side: Side) -> float:
        return float(side.coding.width * side.aspect / side.coding.height)

    def differs(side: Side, wanted: float) -> bool:
        return abs(shape(side) / wanted - 1) > max(2 / min(side.coding.height, side.coding.width, *size), 0.01)

    test, ref = sides
    resized = sides if options.full_screen_resize else sides[:1] if options.resize_to_ref else ()
    wanted = size[1] / size[0] if options.full_screen_resize else shape(ref)
    for side in resized:
        if differs(side, wanted):
            warn(
                f"resizing changes the shape of {side.name}, from an aspect ratio of {shape(side):.3f} to {wanted:.3f}"
            )
    if any(differs(side, size[1] / size[0]) for side in sides[len(resized) :]):
        warn(f"pixels count as square, but their aspect is {test.aspect} in {test.name} and {ref.aspect} in {ref.name}")


def _doubt_siting(test: Side, ref: Side, warn: Warn) -> None:
    """Left is also what H.264 and HEVC mean by saying nothing, and centre is what FFmpeg assumes when it converts."""
    sitings = {side.facts.siting for side in (test, ref)}
    is_implied = sitings == {"left", "centre"} and any(side.facts.assumed_siting for side in (test, ref))
    if len(sitings - {None}) == 2 and not is_implied and test.stored.step == ref.stored.step == (2, 2):
        warn(
            f"the chroma of {test.name} is sited {test.facts.siting} and that of {ref.name} {ref.facts.siting}; "
            "both are read as centred, so a true shift between them counts as an error"
        )


def _doubt_range(sides: tuple[Side, Side], options: Options, warn: Warn) -> None:
    for one, other in (sides, sides[::-1]):
        is_rgb = one.stored.bits and not (one.stored.matrix or one.facts.is_grey)
        if options.range == "limited" and is_rgb and one.facts.coding.full_range and other.stored.matrix:
            warn(f"--range limited applies to {one.name} too, which is RGB; TEST,REF sets each side")


def _window(side: Side, numbers: tuple[int, ...]) -> Window:
    """Without a left and a top, the window is centred."""
    coding, (width, height) = side.upright, numbers[:2]
    left, top = numbers[2:] or ((coding.width - width) // 2, (coding.height - height) // 2)
    window = Window(width, height, left, top)
    check_size(height, width, "the window of --crop")
    if not window.within(coding.width, coding.height):
        raise InputError(f"--crop {':'.join(map(str, numbers))} does not fit in {side.name}, which is {side.size}")
    return window


def _common_size(test: Side, ref: Side, display: Display, options: Options) -> tuple[int, int]:
    resizes, whole = options.full_screen_resize or options.resize_to_ref, [side.upright for side in (test, ref)]
    if resizes and test.crop and "," not in str(options.crop) and len({(c.height, c.width) for c in whole}) > 1:
        raise InputError(
            f"--crop would take different parts of {test.name} and {ref.name}, whose sizes differ; "
            "give a window for each as TEST,REF"
        )
    if options.fit:  # the bars beside the picture are left out
        shape = ref.coding.width * ref.aspect / ref.coding.height
        height, width = (
            min(own, round(fitted))
            for own, fitted in ((display.height, display.width / shape), (display.width, display.height * shape))
        )
        check_size(height, width, "the picture that --fit gives")
        return height, width
    if options.full_screen_resize:
        return display.height, display.width
    if test.size != ref.size and not resizes:
        raise InputError(
            f"the sizes differ: {test.name} is {test.size} and {ref.name} is {ref.size}; "
            "--resize-to-ref or --full-screen-resize makes them equal"
            + (", and --crop off ignores the crop that a file states" if test.stated_crop or ref.stated_crop else "")
        )
    return ref.coding.height, ref.coding.width
