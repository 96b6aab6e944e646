"""Settles what the colours of a pair mean, from what each side states.

A side that states nothing takes the other's tags. If the two then state the same, their code values go to the display
unchanged, as in the reference. If they differ, both are converted to the display's colour space.
"""

from dataclasses import replace

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.resolving.display import HDR_DISPLAYS, adjusted
from cvvdp_client.resolving.job import Side
from cvvdp_core.config import Config
from cvvdp_core.display import Display
from cvvdp_core.errors import Warn
from cvvdp_core.presets import DEFAULT_DISPLAY

_HDR_BITS = 10  # an untagged file with fewer is not taken for HDR
_GAMUTS = ("BT.709", "BT.2020", "P3", "DCI-P3")
_NEAR_BT709 = ("BT.601 (525)", "BT.601 (625)", "EBU 3213", "BT.470M")  # players show these as BT.709 too


def settle(sides: tuple[Side, Side], options: Options, config: Config, warn: Warn) -> tuple[tuple[Side, Side], Display]:
    """The display, and both sides as they are made ready for it."""
    test = _inherit(*sides, warn)
    ref = _inherit(sides[1], test, warn)
    for one, other in ((test, ref), (ref, test)):
        _doubt_defaults(one, other, warn)
    transfer = _shared_transfer(test, ref, options)
    chosen = config.display(
        HDR_DISPLAYS.get(transfer or "", DEFAULT_DISPLAY) if options.display is None else options.display
    )
    name, display = chosen.name, adjusted(chosen, options)
    shown = Colour.of_display(display.space)
    if not options.display and transfer in HDR_DISPLAYS:
        warn(f"the content is {transfer}, so the display is {name} (--display chooses another)")
    meant = _meant(test, ref), _meant(ref, test)
    if meant[0].matches(meant[1]):
        _compare_with_display(test, ref, shown, name, warn)
    else:
        test, ref = _convert((test, ref), meant, shown, name, warn)
    for side in (test, ref):
        if display.transfer == "linear" and side.coding.bits and display.exposure == 1:
            raise InputError(
                f"{side.name} holds integer codes, but display {name} takes cd/m²; choose another --display, "
                "or give the luminance of the largest code with --exposure"
            )
    return (test, ref), display


def _inherit(one: Side, other: Side, warn: Warn) -> Side:
    """`one` with the tags that it lacks. Only what differs from the default is worth a warning."""
    mine, theirs, tagged = one.colour, other.colour, other.facts.colour
    if theirs.curve != tagged.curve:  # what a flag has set stays on its own side
        theirs = Colour(primaries=theirs.primaries)
    if theirs.primaries != tagged.primaries:
        theirs = replace(theirs, primaries=None)
    taken: dict[str, str] = {}
    hdr = theirs.transfer in ("PQ", "HLG")
    if hdr and not mine.transfer and (one.opaque.bits or 0) >= _HDR_BITS:
        mine = replace(mine, transfer=theirs.transfer, curve=theirs.curve)
        taken["transfer"] = f"the {theirs.transfer} curve"
    # Between two images, a lack of tags means sRGB, because that is how every viewer shows it.
    alike = mine.transfer in (None, theirs.transfer) and not one.facts.kind == other.facts.kind == "image"
    if mine.transfer == theirs.transfer if hdr else alike:
        if not (mine.transfer or mine.primaries != one.facts.colour.primaries) and theirs.profile:
            mine, taken["profile"] = theirs, "the ICC profile"
        if not mine.transfer and theirs.transfer == "SDR" and theirs.curve and theirs.curve != colours.SRGB:
            mine, taken["curve"] = replace(mine, transfer="SDR", curve=theirs.curve), f"the {theirs.curve.name} curve"
        usual = one.colour.with_defaults().primaries
        if not (mine.primaries or mine.profile) and theirs.primaries and (taken or theirs.primaries != usual):
            mine, taken["primaries"] = replace(mine, primaries=theirs.primaries), f"{theirs.primaries.name} primaries"
    # A picture with transparency keeps its matrix, and one that --matrix has set stays on its own side.
    fits = (not hdr or mine.transfer == theirs.transfer) and not one.facts.pixel_format.startswith("yuva")
    matrix = other.opaque.matrix
    if one.assumed_matrix and fits and matrix == other.facts.coding.matrix and matrix not in (None, "bt709", "ycgco"):
        one = replace(one, stored=replace(one.stored, matrix=matrix), assumed_matrix=False)
        taken["matrix"] = f"the {matrix} matrix (--matrix)"
    if taken:
        warn(f"{one.name} lacks colour tags, so it takes those of {other.name}: {', '.join(taken.values())}")
    moved = [tag for tag in ("transfer", "matrix") if tag in taken]  # the others leave the codes as they are
    return replace(one, colour=mine, inherited=" and ".join(moved) or None)


def _doubt_defaults(one: Side, other: Side, warn: Warn) -> None:
    """Where a guess from the other side could hide an encoder's mistake, the default stays and gets a warning."""
    if one.assumed_range and other.opaque.matrix and other.opaque.full_range:
        warn(f"{one.name} has no range tag and is read as limited, while {other.name} is full range (--range)")
    if not one.assumed_matrix:
        return
    if other.opaque.matrix not in (None, "bt709"):
        warn(f"{one.name} is untagged and read as bt709, while {other.name} is {other.opaque.matrix} (--matrix)")
    elif one.colour.transfer in ("PQ", "HLG") or one.colour.primaries == colours.PRIMARIES[9]:
        warn(f"{one.name} has no matrix tag and is read as bt709, which is rare for such content (--matrix)")
    elif not other.opaque.matrix and other.facts.kind != "array" and not other.facts.is_grey:
        warn(
            f"{one.name} has no matrix tag and is read as bt709, while {other.name} is RGB; "
            "FFmpeg converts RGB with bt601 unless told otherwise (--matrix)"
        )


def _shared_transfer(test: Side, ref: Side, options: Options) -> str | None:
    """The kind of display that both sides can be shown on."""
    kinds = {test.colour.transfer, ref.colour.transfer}
    said = f"{test.name} is {test.colour.transfer or 'untagged'} and {ref.name} is {ref.colour.transfer or 'untagged'}"
    if len(kinds) == 1 or kinds in ({"SDR", None}, {"PQ", "linear"}):
        return ref.colour.transfer or test.colour.transfer
    if None not in kinds and kinds != {"SDR", "linear"}:
        raise InputError(f"the transfer functions differ: {said}; convert one of them")
    if options.display:
        return None
    if "linear" in kinds:
        raise InputError(f"the transfer functions differ: {said}; an SDR --display shows a value of 1 as white")
    (transfer,) = kinds - {None}
    raise InputError(
        f"the transfer functions may differ: {said}, and untagged usually means SDR; "
        f"if both are {transfer}, say so with --display or --transfer"
    )


def _meant(side: Side, other: Side) -> Colour:
    """What a side's codes are taken to mean next to the other's."""
    colour, theirs = side.colour, other.colour
    if {colour.transfer, theirs.transfer} - {None, "SDR"} and None in (colour.transfer, theirs.transfer):
        return Colour().with_defaults()  # --display has said that both are of one kind
    if colour.transfer == "linear" and not colour.curve and theirs.transfer == "SDR":
        colour = replace(colour, transfer="SDR")  # floating-point samples that state no curve are then a signal
    if colour.literal and theirs.curve and colour.literal.matches(theirs.curve):
        colour = replace(colour, curve=theirs.curve)  # an encoder took the gamma at its word
    return colour.with_defaults()


def _convert(
    sides: tuple[Side, Side], stated: tuple[Colour, Colour], shown: Colour, name: str, warn: Warn
) -> list[Side]:
    said = f"{sides[0].name} has {stated[0]}, but {sides[1].name} has {stated[1]}"
    kinds = {colour.transfer for colour in stated}
    if shown.transfer in kinds and not (shown.transfer == "linear" and "SDR" in kinds):
        target = shown
    elif len(kinds) > 1:
        raise InputError(f"{said}, and display {name} cannot show both; choose another --display")
    else:
        curve = colours.SRGB if kinds == {"SDR"} else stated[1].curve
        target = Colour(stated[1].transfer, curve, shown.primaries)
        warn(_another_curve(stated[1].transfer, shown, name))
    warn(f"{said}; both are converted to the colour space of display {name}, and clipped to its gamut")
    return [
        side if colour.matches(target) else replace(side, conversion=(colour, target))
        for side, colour in zip(sides, stated, strict=True)
    ]


def _another_curve(transfer: str | None, shown: Colour, name: str) -> str:
    return f"the content is tagged {transfer} but display {name} expects {shown.transfer}; the display's curve is used"


def _compare_with_display(test: Side, ref: Side, shown: Colour, name: str, warn: Warn) -> None:
    """The code values go to the display unchanged. Say where it then shows something else than the files mean."""
    transfer, curve = test.colour.transfer or ref.colour.transfer, ref.colour.curve or test.colour.curve
    if test.colour.transfer != ref.colour.transfer and {test.colour.transfer, ref.colour.transfer} != {"SDR", None}:
        said = (
            f"{test.name} is {test.colour.transfer or 'untagged'} and {ref.name} is {ref.colour.transfer or 'untagged'}"
        )
        warn(f"{said}; both are shown through the display's curve")
    elif transfer and transfer != shown.transfer:
        warn(_another_curve(transfer, shown, name))
    elif not transfer and shown.transfer != "SDR" and ref.opaque.bits == 8:
        warn(f"display {name} expects {shown.transfer}, but the content is untagged and 8-bit, which is usually SDR")
    elif ref.colour.profile:
        warn("the ICC profile of both inputs is not applied; choose a --display with the same colour space")
    elif curve and curve != colours.SRGB and shown.curve and not curve.matches(shown.curve):
        warn(f"the content has the {curve.name} curve but display {name} has {shown.curve.name}; the display's is used")
    tagged, gamut = ref.colour.primaries or test.colour.primaries, shown.primaries
    if tagged and gamut and gamut.name in _GAMUTS and tagged.name not in _NEAR_BT709 and not tagged.matches(gamut):
        warn(
            f"the content is tagged with {tagged.name} primaries but display {name} has {gamut.name}; "
            "the display's are used"
        )
