"""One side's frames of a title: selected, prepared, and read ahead on a thread."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

from cvvdp_client.resolving.job import Side, Timing
from cvvdp_client.scoring.preparing import Preparer
from cvvdp_client.scoring.resampling import resampled
from cvvdp_client.sources.facts import Picture
from cvvdp_client.sources.source import Source
from cvvdp_client.system import threads


def title_frames(
    source: Source, side: Side, index: int, timing: Timing, start: int = 0, stop: int | None = None, keep: bool = False
) -> Iterator[Picture]:
    """Frames `start` to `stop` of the title, for side 0 or 1. Their times count from the title's first frame."""
    first, (_, end, step) = timing.in_source(side, index, 0), side.selection
    ends = [end, *(count and first + count * step for count in (stop, timing.limit))]
    begin, end, prepare = first + start * step, min(filter(None, ends), default=None), Preparer(side)
    if timing.own_rates and timing.rate:  # which frame is on show follows from all timestamps before it
        pictures = map(prepare, source.frames(keep=keep and not source.can_be_read_again))
        shown = resampled(side, pictures, timing.own_rates[index], timing.rate, timed=not timing.by_index)
        yield from islice(shown, begin, end, step)
        return
    origin = source.time_of(first) if start else None
    for number, picture in enumerate(map(prepare, source.frames(begin, end, step, keep)), start):
        if picture.time is None or not side.rate:
            yield picture._replace(time=None)
        else:
            origin = picture.time - number * step / side.rate if origin is None else origin
            yield picture._replace(time=picture.time - origin)


def read_ahead(source: Source, side: Side, pictures: Iterator[Picture], stack: ExitStack) -> Iterator[Picture]:
    """On a thread of their own, if the source allows that and there is work for it."""
    if source.is_iterable or (side.facts.count == 1 and not side.conversion):
        return pictures
    ahead = threads.ReadAhead(pictures, 1)
    stack.callback(ahead.close)
    return ahead
