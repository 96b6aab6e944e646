"""Shows a clip at another rate, by its timestamps, for --temp-resample."""

from collections.abc import Iterator
from fractions import Fraction

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Side
from cvvdp_client.scoring.timestamps import tolerance
from cvvdp_client.sources.facts import Picture
from cvvdp_client.sources.rates import SAME_RATE

_LONGEST_HOLD = 60  # seconds for which one frame may be repeated


def _clocked(side: Side, pictures: Iterator[Picture]) -> Iterator[tuple[Picture, Fraction | None]]:
    """Each picture and, if it strays from the constant rate, its time in frames since the first."""
    start, previous = None, Fraction(0)
    for index, picture in enumerate(pictures):
        if picture.time is None or not side.rate or not side.facts.tick:
            yield picture, None
            continue
        start = picture.time - index / side.rate if start is None else start
        position = (picture.time - start) * side.rate
        drift, allowed = position - index, tolerance(side)
        if steady := abs(drift - previous) <= allowed and abs(drift) <= allowed + SAME_RATE * index:
            previous = drift
        yield picture, None if steady else position


def resampled(
    side: Side, pictures: Iterator[Picture], rate: Fraction, common: Fraction, timed: bool
) -> Iterator[Picture]:
    """At the `common` rate: output f is the picture on show at the middle of its interval."""
    scale, warnings = common / rate, dict[str, None]()
    shown: Picture | None = None
    held: Picture | None = None  # the last output counts only if the clip lasts through all of it
    given, start = 0, Fraction(-1)

    def output(picture: Picture) -> Picture:
        return Picture(picture.planes, warnings=tuple(warnings))

    def until(end: Fraction) -> Iterator[Picture]:
        nonlocal held, given
        if shown is not None and (seconds := (end - start) / rate) > _LONGEST_HOLD:
            raise InputError(
                f"{side.name} shows one frame for {float(seconds):g} s, and the limit with --temp-resample is "
                f"{_LONGEST_HOLD} s; --fps sets the rate and ignores the timestamps"
            )
        while shown is not None and given + Fraction(1, 2) < end * scale:
            if held is not None:
                yield output(held)
            held, given = shown, given + 1

    for index, (picture, stray) in enumerate(_clocked(side, pictures)):
        warnings |= dict.fromkeys(picture.warnings)
        if (stray := stray if timed else None) is not None:
            warnings.setdefault(
                f"{side.name} has a variable frame rate or gaps; each frame is held until the next one's timestamp"
            )
            if stray <= start:
                raise InputError(f"the timestamps of {side.name} go backwards at frame {index}; --fps ignores them")
            if abs(stray - round(stray)) <= min(side.facts.tick * rate, Fraction(1, 4)):
                stray = Fraction(round(stray))
        now = Fraction(index) if stray is None else stray
        yield from until(now)
        shown, start = picture, now
    yield from until(start + 1)
    if held is not None and given <= (start + 1) * scale:
        yield output(held)
