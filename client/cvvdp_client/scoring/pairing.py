"""Checks that a test's frames and its reference's belong together, from the first that is read to the last."""

from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.resolving.timing import unequal_lengths
from cvvdp_client.scoring.alignment import ShiftDetector, offset_flag
from cvvdp_client.scoring.timestamps import TimestampCheck
from cvvdp_client.sources.facts import Picture
from cvvdp_core.errors import Warn


class Pairing:
    """For frames `first` to `stop` of a title. It accepts every pair or raises an error: none is dropped in silence."""

    def __init__(self, job: Job, first: int, stop: int | None, warn: Warn) -> None:
        self._job, self._first, self._stop, self._warn = job, first, stop, warn
        self._timestamps = TimestampCheck(job.sides, warn, job.timing.by_index, first)
        self._detector = ShiftDetector(job) if job.timing.rate else None
        self._next, self._over = first, 0  # the next pair's number, and the frames that have had no partner
        self.is_done = False

    def add(self, test: Picture | None, ref: Picture | None) -> bool:
        """Takes the next frame of each side, or None after its last. Returns whether the two are a pair."""
        for text in (*(test.warnings if test else ()), *(ref.warnings if ref else ())):
            self._warn(text)
        if test and ref:
            self._timestamps.add(test.time, ref.time)
            if self._detector:
                self._detector.add((test.planes, ref.planes))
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
        if self.is_done and self._detector and (shift := self._detector.shift()):
            self._warn(f"the clips look shifted by {shift:+d} frames; --align or {offset_flag(shift)} pairs them up")
        return False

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
                f"--duration reaches beyond the end, so {self._next - job.start} frames are scored, "
                f"and not {job.stop - job.start}"
            )
