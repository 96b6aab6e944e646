"""Checks that a test's frames and its reference's belong together, from the first that is read to the last."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.resolving.timing import check_shots, unequal_lengths
from cvvdp_client.scoring.alignment import offset_flag
from cvvdp_client.scoring.shifts import ShiftTracker
from cvvdp_client.scoring.thumbnails import LevelCheck, Thumbnailer
from cvvdp_client.scoring.timestamps import TimestampCheck
from cvvdp_client.sources.facts import Picture
from cvvdp_core.errors import Warn

_LEVELS_EVERY = 4  # frames
Checks = dict[str, Any]  # what has been seen of the frames so far, as JSON. Its "notes" may name the files.


class Seen(NamedTuple):
    """What the frames of one chunk have shown, as JSON. Only the chunks together tell whether the title is sound."""

    first: int
    times: list[list[float | None]]  # of each pair
    levels: list[list[float]]
    slip: str
    end: tuple[str, bool] | None  # if reading has ended: the side that did so first, and whether both did


class Pairing:
    """For frames `first` to `stop` of a title. It accepts every pair or raises an error: none is dropped in silence."""

    def __init__(self, job: Job, first: int, stop: int | None, warn: Warn, earlier: Checks) -> None:
        """With `earlier` checks, it goes on as the Pairing would that they came from."""
        self._job, self._first, self._stop, self._warn = job, first, stop, warn
        self._timestamps = TimestampCheck(job.sides, warn, job.timing.by_index, first)
        self._thumbnails, self._levels = [Thumbnailer(side) for side in job.sides], LevelCheck()
        self._shifts = ShiftTracker(job.timing, first) if job.rate else None
        self._next, self._over = first, 0  # the next pair's number, and the frames that have had no partner
        self.is_done = False
        self._start, self._checked, self._slip = job.start, first, ""  # `checked` is the first pair that is new
        if earlier:
            self._start, self._checked, (uneven, self._slip) = earlier["start"], earlier["checked"], earlier["notes"]
            self._timestamps.resume(earlier["timestamps"], uneven)
            self._levels.products = np.array(earlier["levels"])

    def checks(self) -> Checks | None:
        """None if a run must not resume from here."""
        if not (timestamps := self._timestamps.state()):
            return None
        return {
            "start": self._start,
            "checked": max(self._checked, self._next),
            "timestamps": timestamps[0],
            "levels": self._levels.products.tolist(),
            "notes": [timestamps[1], self._shift_warning()],
        }

    def add(self, test: Picture | None, ref: Picture | None) -> bool:
        """Takes the next frame of each side, or None after its last. Returns whether the two are a pair."""
        for text in (*(test.warnings if test else ()), *(ref.warnings if ref else ())):
            self._warn(text)
        if test and ref:
            if is_new := self._next >= self._checked:
                self._add_times(test.time, ref.time)
            thumbnails = self._thumbnails[0](test.planes), self._thumbnails[1](ref.planes)
            if is_new and (self._next - self._start) % _LEVELS_EVERY == 0:
                self._levels.add(*thumbnails)
            if self._shifts:
                self._shifts.add(*thumbnails)
            self._next += 1
            return True
        timing, (short, long) = self._job.timing, self._job.sides[:: -1 if test else 1]
        if not self._over:
            self._check_end(short.name, together=not (test or ref))
        self._over += 1
        self.is_done = timing.shortest or not (test or ref)
        # A shift leaves as many frames over at the end as it dropped at the start.
        if not self.is_done and self._over > abs(timing.shift) + timing.slack:
            raise unequal_lengths(f"{short.name} ends after {self._next} frames and {long.name} goes on")
        if self.is_done:
            self._warn_of_content()
        return False

    def replay(self, seen: Seen, is_last: bool) -> None:
        """Takes the next chunk from a Witness, in place of its frames."""
        for times in seen.times[max(self._next, self._checked) - seen.first :]:
            self._add_times(*times)
        self._next = max(self._next, seen.first + len(seen.times))
        self._levels.products += seen.levels
        self._slip = self._slip or seen.slip
        if seen.end and (is_last or not seen.end[1] or self._next <= self._job.start):
            self._check_end(*seen.end)
        if is_last:
            self._warn_of_content()

    def _add_times(self, *times: Fraction | float | None) -> None:
        self._timestamps.add(*times)

    def _warn_of_content(self) -> None:
        sides = self._job.sides
        # An untagged side beside a full-range one has had its warning.
        is_said = any(s.assumed_range for s in sides) and any(s.stored.matrix and s.stored.full_range for s in sides)
        if (index := self._levels.stretched()) is not None and not is_said:
            self._warn(
                f"the levels of {sides[index].name} are those of {sides[1 - index].name} stretched by 255/219, "
                "so one of them is probably read in the wrong range (--range)"
            )
        if text := self._shift_warning():
            self._warn(text)

    def _shift_warning(self) -> str:
        if self._slip or not self._shifts:
            return self._slip
        (shift, slips, is_beyond_reach, _), sides = self._shifts.so_far(), self._job.sides
        if shift:
            return f"the clips look shifted by {shift:+d} frames; --align or {offset_flag(shift)} pairs them up"
        if is_beyond_reach:
            return "the clips look shifted by more than --align can find; --test-offset or --ref-offset skips frames"
        if not slips:
            return ""
        (frame, count), more = slips[0], f", and it slips {len(slips) - 1} more times" * bool(slips[1:])
        what = f"{'repeat' if count > 0 else 'lose'} {f'{abs(count)} frames' if abs(count) > 1 else 'a frame'}"
        return f"{sides[0].name} seems to {what} at frame {frame}, against {sides[1].name}{more}"

    def _check_end(self, name: str, together: bool) -> None:
        job, timing = self._job, self._job.timing
        if job.start and self._next <= job.start:
            cut = ", with --frames and --nframes applied" * timing.is_cut
            raise InputError(f"--start is at frame {job.start}, which is beyond the end of {name}{cut}")
        if not self._next:
            flags = "--temp-resample, --frames" if timing.own_rates else "--frames"
            raise InputError(f"no frame of {name} is left to score; check {flags} and the offsets")
        self._timestamps.finish(together and not timing.is_cut and self._next != self._stop)
        if job.stop and self._next < job.stop:
            self._warn(
                f"--duration reaches beyond the end, so {self._next - self._start} frames are scored, "
                f"and not {job.stop - self._start}"
            )
        is_plain = not (timing.is_cut or timing.shift or timing.own_rates or job.ref.selection[0])
        if together and is_plain and self._next != self._stop:
            check_shots(job, self._next)


class Witness(Pairing):
    """For a chunk that is scored apart from its neighbours. It notes what a Pairing would judge."""

    def __init__(self, job: Job, first: int, stop: int | None, warn: Warn) -> None:
        super().__init__(job, first, stop, warn, {})
        self._times: list[list[float | None]] = []
        self._end: tuple[str, bool] | None = None

    def seen(self) -> Seen:
        return Seen(self._first, self._times, self._levels.products.tolist(), self._shift_warning(), self._end)

    def _add_times(self, *times: Fraction | float | None) -> None:
        self._times.append([None if time is None else float(time) for time in times])

    def _warn_of_content(self) -> None:
        """That takes all chunks."""

    def _check_end(self, name: str, together: bool) -> None:
        self._end = name, together
        if self._next <= self._job.start:
            raise InputError(f"{name} ends before frame {self._job.start}")
