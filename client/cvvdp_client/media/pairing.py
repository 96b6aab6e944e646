"""Pairs the frames of two sides."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import islice
from typing import TypeVar

from cvvdp_client.errors import InputError
from cvvdp_client.media import timing
from cvvdp_client.media.alignment import REACH, ShiftDetector
from cvvdp_client.media.clip import Timed
from cvvdp_client.media.opening import Source, open_both, selected, started
from cvvdp_client.media.options import Options, parse_frames
from cvvdp_client.media.sharing import SharedClip
from cvvdp_core.coding import Pair
from cvvdp_core.errors import Warn
from cvvdp_core.limits import check_rate

T = TypeVar("T")

_ALIGNMENT_BYTES = 500e6  # of frames that --align may hold while it looks


def peek(items: Iterator[T], count: int) -> tuple[list[T], Iterator[T]]:
    """The first items, and an iterator over all of them that lets go of each as it passes."""
    head = deque(islice(items, count))

    def again() -> Iterator[T]:
        while head:
            yield head.popleft()
        yield from items

    return list(head), again()


class Pairing:
    """`test` and `ref` are open once this exists; `pairs` then decodes them. `stack` closes both."""

    def __init__(
        self,
        test: Source,
        ref: Source | SharedClip,
        options: Options,
        decoder_threads: int,
        warn: Warn,
        stack: ExitStack,
    ) -> None:
        if all(isinstance(source, str) and source == "-" for source in (test, ref)):
            raise InputError("only one of the two inputs can come from standard input")
        if test is ref and isinstance(test, Iterator):
            raise InputError("the test and the reference are one iterator, so each would get every other frame")
        self._options, self._warn, self._stack = options, warn, stack
        self._sides = open_both(test, ref, options, decoder_threads, warn, stack)
        (self.test, _), (self.ref, _) = self._sides
        self._shares_ref = isinstance(ref, SharedClip)
        self.shift = 0
        self.rate: Fraction | None = None
        self._rates: list[Fraction] = []

    def _settle_rate(self) -> None:
        options, clips = self._options, (self.test, self.ref)
        if all(clip.count == 1 for clip in clips):
            return
        if not options.fps and any(not clip.rate and 1 in (clip.count, options.nframes) for clip in clips):
            return  # one frame is an image; if the other side has more, the lengths will differ
        timing.reconcile(*clips, resampling=bool(options.temp_resample))
        for clip, other in (clips, clips[::-1]):
            if not (rate := options.fps or clip.rate or other.rate):
                names = " and ".join(dict.fromkeys((clip.name, other.name)))
                raise InputError(f"there is no frame rate in {names}; set --fps")
            if not (options.fps or clip.rate):
                self._warn(f"{clip.name} has no frame rate, so it takes the {float(rate):g} of {other.name} (--fps)")
            self._rates.append(timing.canonical(rate))
        test, ref = self._rates
        if options.temp_resample:
            for rate in self._rates:
                check_rate(float(rate))
            self.rate = timing.common_rate(test, ref, options.temp_resample)
        elif timing.same_rate(test, ref):
            self.rate = ref
        else:
            raise InputError(
                f"the frame rates differ: {self.test.name} has {float(test):g} and {self.ref.name} has {float(ref):g}; "
                "--temp-resample compares them in time, and --fps frame by frame"
            )

    @property
    def _slack(self) -> int:
        """The resampled frames that are less than one frame of the slower clip. Changing a rate moves as many."""
        if not self._resamples or not self.rate or timing.same_rate(*self._rates):
            return 0
        return math.ceil(self.rate / min(self._rates)) - 1

    @property
    def _resamples(self) -> bool:
        return bool(self._options.temp_resample and self.rate)

    def _length(self, side: int, count: int | None) -> int | None:
        """How many frames a side gives if its file has `count`."""
        if count is None:
            return None
        if self._resamples and self.rate:
            count = int(count * self.rate / self._rates[side])
        return len(range(count)[self._sides[side][1]][: self._options.nframes])

    def expected_frames(self) -> int | None:
        """For a progress bar: it may be a guess."""
        counts = (
            c.count or (round(c.duration * c.rate) if c.duration and c.rate else None) for c in (self.test, self.ref)
        )
        return min((length for side, count in enumerate(counts) if (length := self._length(side, count))), default=None)

    def _unequal(self, detail: str) -> InputError:
        return InputError(
            f"the clips differ in length: {detail}; --shortest or --nframes scores the common part, "
            "and --align finds a shift"
        )

    def _frames(self, side: int) -> Iterator[Timed]:
        (clip, wanted), options = self._sides[side], self._options
        frames: Iterator[Timed] = clip.frames
        if side and self._shares_ref:
            return frames  # they are selected once, for all readers
        if self._resamples and self.rate:
            if options.fps:
                clip.tick = Fraction(0)
            frames = timing.by_time(clip, self._rates[side], self.rate, self._warn)
        # Alignment drops frames later on, so --nframes has to leave it some.
        limit = options.nframes and options.nframes + (4 * REACH if options.align else 0)
        return started(clip, selected(frames, wanted, limit), self._stack)

    def pairs(self) -> Iterator[Pair]:
        """Every pair, or an error; never fewer in silence. Sets `rate` and `shift`."""
        self._settle_rate()
        options = self._options
        lengths = [self._length(side, clip.count) for side, (clip, _) in enumerate(self._sides)]
        if (
            None not in lengths
            and lengths[0] != lengths[1]
            and not (options.shortest or options.align or self._resamples)
        ):
            raise self._unequal(f"{self.test.name} gives {lengths[0]} frames and {self.ref.name} gives {lengths[1]}")
        sides = [self._frames(0), self._frames(1)]
        if options.align:
            self._align(sides)
        return self._zip(*(islice(frames, options.nframes) for frames in sides))

    def _align(self, sides: list[Iterator[Timed]]) -> None:
        frame_bytes = sum(6 * clip.coding.height * clip.coding.width for clip in (self.test, self.ref))
        count = min(max(int(_ALIGNMENT_BYTES / frame_bytes), 3 * REACH), 240)
        (test, sides[0]), (ref, sides[1]) = (peek(frames, count) for frames in sides)
        detector = ShiftDetector(self.test.coding, self.ref.coding)
        for first, second in zip(test, ref, strict=False):
            detector.add((first.planes, second.planes))
        self.shift = self._shift(detector)
        if self.shift:
            side = int(self.shift < 0)
            sides[side] = islice(sides[side], abs(self.shift), None)
            self._warn(f"--align found a shift of {self.shift:+d} frames, and applied {_offset_flag(self.shift)}")

    def _shift(self, detector: ShiftDetector) -> int:
        shift = detector.shift()
        return shift if abs(shift) > self._slack else 0

    def _zip(self, test: Iterator[Timed], ref: Iterator[Timed]) -> Iterator[Pair]:
        options, count = self._options, 0
        detector = ShiftDetector(self.test.coding, self.ref.coding) if self.rate else None
        step = 1 if self._resamples else parse_frames(options.frames or ":")[1]
        if self.rate and (stride := parse_frames(options.frames or ":")[1]) > 1:
            self._warn(
                f"--frames has a step of {stride}, so frames that lie apart are shown as neighbours; "
                "flicker and motion then score differently than in the whole clip"
            )
        pace = timing.Pace((self.test, self.ref), step, self._warn, lenient=bool(options.fps))
        while True:
            first, second = next(test, None), next(ref, None)
            if first is None or second is None:
                break
            pace.add(first.time, second.time)
            if detector:
                detector.add((first.planes, second.planes))
            yield first.planes, second.planes
            count += 1
        short, long = (self.test, self.ref) if first is None else (self.ref, self.test)
        if count == 0:
            flags = "--temp-resample, --frames" if self._resamples else "--frames"
            raise InputError(f"no frame of {short.name} is left to score; check {flags} and the offsets")
        together = first is None and second is None
        pace.finish(together and not options.nframes and not options.frames)
        if not together:
            # A shift leaves as many frames over at the end as it dropped at the start.
            spare = abs(self.shift) + self._slack
            over = 1 + sum(1 for _ in islice(ref if first is None else test, spare))
            if not options.shortest and over > spare:
                raise self._unequal(f"{short.name} ends after {count} frames and {long.name} goes on")
        if detector and (shift := self._shift(detector)):
            self._warn(f"the clips look shifted by {shift:+d} frames; --align or {_offset_flag(shift)} pairs them up")


def _offset_flag(shift: int) -> str:
    return f"--test-offset {shift}" if shift > 0 else f"--ref-offset {-shift}"
