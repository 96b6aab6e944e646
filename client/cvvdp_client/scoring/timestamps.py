"""Checks the timestamps of frames that are paired by index."""

from fractions import Fraction
from typing import Any

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Side
from cvvdp_client.sources.rates import JITTER, SAME_RATE
from cvvdp_core.errors import Warn

_FEW = 5  # uneven frames that any clip may have; it may have one more in every ten
_TAIL = 8  # frames at the end of a clip among which a cut without re-encoding leaves gaps
_STATE = ("_first", "_places", "_count", "_uneven", "_given_up")


def tolerance(side: Side) -> float:
    """In frames: timestamps are rounded, and some jitter."""
    return min(JITTER + float(side.facts.tick * (side.rate or 0)), 0.75)


class TimestampCheck:
    """Refuses pairs that show different moments. Times count from the title's start, and pairs from number `first`.

    Uneven timestamps are accepted where both sides have the same ones, unless so many are uneven that no single rate
    describes the clip. With `lenient`, a fault is a warning. One clip alone is given as both.
    """

    def __init__(self, sides: tuple[Side, Side], warn: Warn, lenient: bool, first: int = 0) -> None:
        self._sides, self._warn, self._lenient, self._first = sides, warn, lenient, first
        self._step = max(side.selection[2] for side in sides)
        self._rates = [float(side.rate or 0) for side in sides]
        self._tolerance = max(map(tolerance, sides))
        self._places = [(first - 1.0) * self._step] * 2  # of the last pair, in frames
        self._count, self._uneven = first, 0
        self._first_uneven: str | None = None
        self._parted: tuple[int, str] | None = None
        self._given_up = False

    def state(self) -> tuple[dict[str, Any], str] | None:
        """Plain data from which to `resume`, and a note; None while a fault may be about to be raised."""
        if self._parted and not self._given_up:
            return None
        return {name[1:]: getattr(self, name) for name in _STATE}, self._first_uneven or ""

    def resume(self, state: dict[str, Any], note: str) -> None:
        vars(self).update({name: state[name[1:]] for name in _STATE}, _first_uneven=note or None)

    def _place(self, side: int, time: Fraction | float | None) -> float:
        return self._places[side] + self._step if time is None else float(time) * self._rates[side]

    def _describe(self, side: int) -> str:
        index, rate = self._count * self._step, self._rates[side] or 1
        return (
            f"{self._sides[side].name} has a variable frame rate or a gap: frame {index} is at "
            f"{self._places[side] / rate:.3f} s, not {index / rate:.3f} s"
        )

    def _fail(self, fault: str) -> None:
        if not self._lenient:
            raise InputError(f"{fault}; --temp-resample follows the timestamps, and --fps ignores them")
        self._warn(f"{fault}; frames are paired by index because of --fps")
        self._given_up = True

    def add(self, *times: Fraction | float | None) -> None:
        if self._given_up:
            return
        before, index = self._places, self._count * self._step
        self._places = places = [self._place(side, time) for side, time in enumerate(times)]
        jumps = [abs(now - then - self._step) for now, then in zip(places, before, strict=True)]
        # Up to half a frame apart, each frame is still paired with the nearest one.
        # The clocks may drift, but before the first pair that is read, drift cannot be told from a lost frame.
        drift = SAME_RATE * (self._count - self._first) * self._step
        if not self._parted and abs(places[0] - places[1]) > max(self._tolerance, 0.5) + drift:
            self._parted = self._count, self._describe(abs(places[1] - index) > abs(places[0] - index))
        if self._count > self._first and max(jumps) > self._tolerance:
            self._uneven += 1
            self._first_uneven = self._first_uneven or self._describe(jumps[1] > jumps[0])
            if not self._parted and abs(places[0] - before[0] - places[1] + before[1]) > self._tolerance:
                self._parted = self._count, self._describe(jumps[1] > jumps[0])
        if self._parted and self._count >= self._parted[0] + _TAIL:
            self._fail(self._parted[1])
        elif self._first_uneven and self._uneven > _FEW + self._count // 10:
            self._fail(self._first_uneven)
        self._count += 1

    def finish(self, together: bool) -> None:
        """`together` says that both clips have ended. Gaps among their last frames then leave no doubt."""
        if self._given_up:
            return
        if self._parted and not (together and self._parted[0] > max(_TAIL, self._first)):
            self._fail(self._parted[1])
        elif self._parted:
            self._warn(f"{self._parted[1]}; both clips end there with as many frames, so they are paired by index")
        elif self._first_uneven and self._sides[0] is self._sides[1]:
            self._warn(f"{self._first_uneven}; its frames are taken in turn")
        elif self._first_uneven:
            self._warn(f"{self._first_uneven}; both clips have the same timestamps, so they are paired by index")
