"""--align: finds the shift between two clips in their first frames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.reading import title_frames
from cvvdp_client.scoring.shifts import Finding, ShiftTracker, reach
from cvvdp_client.scoring.thumbnails import Thumbnailer
from cvvdp_client.sources.source import Source, at_once
from cvvdp_core.errors import Warn

_FIRST_LOOK = 32  # frames; each further look takes twice as many
_LAST_LOOK = 8  # times the reach
_HELD_BYTES = 1e9  # of the frames of pipes and iterables, which cannot be read again


def offset_flag(shift: int) -> str:
    return f"--test-offset {shift}" if shift > 0 else f"--ref-offset {-shift}"


def _look(job: Job, sources: Sequence[Source]) -> tuple[Finding, int]:
    """Reads on until the frames leave no doubt. Returns what they show, and their number."""
    held = (side.coding for side, source in zip(job.sides, sources, strict=True) if not source.can_be_read_again)
    frame_bytes = sum(3 * coding.height * coding.width for coding in held)
    far = 2 * reach(job.timing)
    most = min(_LAST_LOOK * reach(job.timing), max(int(_HELD_BYTES / (frame_bytes or 1)), _FIRST_LOOK))
    timing = replace(job.timing, limit=job.timing.limit and job.timing.limit + far)
    frames = [
        title_frames(source, side, index, timing, 0, most, keep=not source.can_be_read_again)
        for index, (source, side) in enumerate(zip(sources, job.sides, strict=True))
    ]
    seen: list[list[np.ndarray]] = [[], []]

    def read_more(_: Source, index: int) -> bool:
        count, thumbnail = max(len(seen[index]), _FIRST_LOOK), Thumbnailer(job.sides[index])
        more = [thumbnail(picture.planes) for picture in islice(frames[index], count)]
        seen[index] += more
        return len(more) == count

    while True:
        goes_on, tracker = all(at_once(sources, read_more)), ShiftTracker(timing)
        for thumbnails in zip(*seen, strict=False):
            tracker.add(*thumbnails)
        found, count = tracker.finish(), min(map(len, seen))
        if not goes_on or (found.shift is not None and (found.is_close or count > far)):
            return found, count


def aligned(job: Job, sources: Sequence[Source], warn: Warn) -> Job:
    """The Job with the shift that the title's first frames show."""
    found, count = _look(job, sources)
    if found.shift:
        warn(f"--align found a shift of {found.shift:+d} frames, and applied {offset_flag(found.shift)}")
    elif found.shift == 0:
        warn("--align found no shift, so the frames are paired as they are")
    elif count > 1:
        warn(f"--align cannot tell one shift from the first {count} frames, so they are paired as they are")
    return replace(job, timing=replace(job.timing, align=False, shift=found.shift or 0))
