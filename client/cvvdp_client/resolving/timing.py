"""Settles the rate of a pair, and the range of its frames that is scored."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, parse_frames
from cvvdp_client.resolving.job import Job, Side, Timing
from cvvdp_client.shot_lists import ShotList
from cvvdp_client.sources.facts import Facts
from cvvdp_client.sources.rates import CLOSE_RATE, canonical, is_usual, same_rate
from cvvdp_core.errors import Warn
from cvvdp_core.limits import MAX_FPS, check_rate

Sides = tuple[Side, Side]


def settle(sides: Sides, options: Options, warn: Warn) -> tuple[Sides, Timing]:
    timing = Timing(
        None,
        by_index=bool(options.fps),
        shortest=bool(options.shortest),
        limit=options.nframes,
        is_cut=bool(options.nframes or options.frames),
        align=bool(options.align),
    )
    # One frame is an image. If the other side has more, the lengths will differ.
    single = [not side.rate and 1 in (side.facts.count, options.nframes) for side in sides]
    if not all(side.facts.count == 1 for side in sides) and (options.fps or not any(single)):
        if rate := _one_rate(sides[0].facts, sides[1].facts, resampling=bool(options.temp_resample)):
            sides = replace(sides[0], rate=rate), replace(sides[1], rate=rate)
        rates = _own_rate(*sides, options, warn), _own_rate(*sides[::-1], options, warn)
        own_rates = rates if options.temp_resample else None
        timing = replace(timing, rate=_common_rate(sides, rates, options.temp_resample), own_rates=own_rates)
    lengths = [timing.length(side, index, side.facts.count) for index, side in enumerate(sides) if side.facts.count]
    if len(set(lengths)) > 1 and not (timing.shortest or timing.align or timing.own_rates):
        raise unequal_lengths(f"{sides[0].name} gives {lengths[0]} frames and {sides[1].name} gives {lengths[1]}")
    if timing.rate and (step := parse_frames(options.frames or ":")[1]) > 1:
        warn(
            f"--frames has a step of {step}, so frames that lie apart are shown as neighbours; "
            "flicker and motion then score differently than in the whole clip"
        )
    return sides, timing


def unequal_lengths(detail: str) -> InputError:
    return InputError(
        f"the clips differ in length: {detail}; --shortest or --nframes scores the common part, "
        "and --align finds a shift"
    )


def part(rate: Fraction | None, options: Options) -> tuple[int, int | None]:
    """The range for --start and --duration. Both ends are rounded, so that parts which meet in time meet in frames."""
    if not (options.start or options.duration):
        return 0, None
    if rate is None:
        raise InputError("--start and --duration take a part of a video, but this is an image")
    start, duration = (Fraction(str(seconds or 0)) for seconds in (options.start, options.duration))
    first, stop = (math.floor(seconds * rate + Fraction(1, 2)) for seconds in (start, start + duration))
    if duration and stop == first:
        raise InputError(f"--duration {options.duration} holds no frame at {float(rate):g} frames a second")
    return first, stop if duration else None


def check_shots(job: Job, count: int) -> None:
    """Refuses a list of shots that cannot be that of a reference of so many frames."""
    if not isinstance(shots := job.shots, ShotList):
        return
    last = max(shots.cuts(job.ref.rate or job.rate or Fraction(1)), default=0)
    if last > count or shots.length not in (None, count):
        said = f"has a cut at frame {last}" if last > count else f"is of a video of {shots.length} frames"
        raise InputError(f"{shots.name} {said}, but {job.ref.name} has {count} frames")


def _own_rate(side: Side, other: Side, options: Options, warn: Warn) -> Fraction:
    if not (rate := options.fps or side.rate or other.rate):
        raise InputError(f"there is no frame rate in {' and '.join(dict.fromkeys((side.name, other.name)))}; set --fps")
    if not (options.fps or side.rate):
        warn(f"{side.name} has no frame rate, so it takes the {float(rate):g} of {other.name} (--fps)")
    return canonical(rate)


def _common_rate(sides: Sides, rates: tuple[Fraction, Fraction], cap: float | None) -> Fraction:
    """With a cap, for --temp-resample: the least common multiple of whole rates, up to the cap; else the cap."""
    test, ref = rates
    if not cap and not same_rate(test, ref):
        raise InputError(
            f"the frame rates differ: {sides[0].name} has {float(test):g} and {sides[1].name} has {float(ref):g}; "
            "--temp-resample compares them in time, and --fps frame by frame"
        )
    if not cap:
        return ref
    for own in rates:
        check_rate(float(own))
    rate = min(math.lcm(int(test), int(ref)), cap) if test.denominator == ref.denominator == 1 else cap
    if rate > MAX_FPS:
        raise InputError(f"--temp-resample gives a common rate of {rate:g}, and the limit is {MAX_FPS}; lower its MAX")
    return Fraction(rate).limit_denominator(10**6)


def _rounding(facts: Facts) -> Fraction:
    """By how much its timestamps may spread. A clock that ticks once a frame does not round."""
    return facts.tick if facts.rate and facts.tick * facts.rate < 0.75 else Fraction(0)


def _spread(times: Sequence[Fraction], others: Sequence[Fraction], rate: Fraction) -> Fraction:
    """Of the offsets between two runs of timestamps. An empty one stands for a steady clock of this rate."""
    steady = [index / rate for index in range(max(len(times), len(others)))]
    offsets = [a - b for a, b in zip(times or steady, others or steady, strict=False)]
    return max(offsets, default=Fraction(0)) - min(offsets, default=Fraction(0))


def _is_estimate(facts: Facts) -> bool:
    """Whether its rate is only a summary of its timestamps."""
    if not facts.times or not facts.rate:
        return False
    return not is_usual(facts.rate) or _spread(facts.times, (), facts.rate) > _rounding(facts)


def _one_rate(test: Facts, ref: Facts, resampling: bool) -> Fraction | None:
    """The rate of both, if theirs are two estimates of the same. Every timestamp is checked later."""
    if not (test.rate and ref.rate) or same_rate(test.rate, ref.rate) or max(len(test.times), len(ref.times)) < 2:
        return None
    spread = _spread(test.times, ref.times, ref.rate if test.times else test.rate)
    same = 1 not in (len(test.times), len(ref.times)) and spread <= _rounding(test) + _rounding(ref)
    close = abs(test.rate - ref.rate) <= CLOSE_RATE * ref.rate and (_is_estimate(test) or _is_estimate(ref))
    if same or (close and not resampling):
        return min((ref, test), key=lambda facts: (_is_estimate(facts), _rounding(facts))).rate
    return None
