"""--test-filter and --ref-filter: a source as it comes out of a chain of FFmpeg's filters.

The chain gets the pictures as a player has them: cropped as the file says, and upright.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import av
import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.geometry import Orientation
from cvvdp_client.sources import guards, tags
from cvvdp_client.sources.chains import parse_chain
from cvvdp_client.sources.facts import Facts, Opened, Picture, Pictures, Reading, planar_format
from cvvdp_client.sources.graphs import FilterGraph
from cvvdp_client.sources.tags import Tags
from cvvdp_client.sources.video import Clock, Video
from cvvdp_client.system.iterators import peek

_ANY_RATE = Fraction(25)  # for a source that has none
_RATE_FRAMES = 6  # from which the chain's rate is judged


def _tags(facts: Facts) -> Tags:
    """What the source has not stated stays unstated."""
    coding, colour = facts.coding, facts.colour
    primaries = next((code for code, known in colours.PRIMARIES.items() if known == colour.primaries), 2)
    transfer = next((code for code, known in tags.CURVES.items() if known == colour.curve), 2)
    matrix = next((code for code in (1, 6, 9, 4, 7, 8) if Tags(matrix=code).matrix_name == coding.matrix), 2)
    stated_range = 0 if facts.assumed_range else tags.FULL if coding.full_range else tags.LIMITED
    return Tags(primaries, transfer, 2 if facts.assumed_matrix else matrix, stated_range)


def _frame(picture: Picture, facts: Facts, stated: Tags) -> av.VideoFrame:
    """The decoder's own frame also knows its field order."""
    if (frame := picture.frame) is None:
        coding, planes, alphas = facts.coding, picture.planes, [] if picture.alpha is None else [picture.alpha]
        is_grey = facts.is_grey and not alphas
        name = planar_format(coding.bits, coding.step if coding.matrix else None, bool(alphas), is_grey)
        if is_grey:
            planes = planes[:1]
        elif not coding.matrix:
            planes = planes[1], planes[2], planes[0]
        dtype = "<f4" if not coding.bits else "<u2" if coding.bits > 8 else "u1"
        try:
            frame = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], name)
        except ValueError:
            raise guards.unsupported(facts.name, f"has the pixel format {name} for a filter", "convert it") from None
        for target, plane in zip(frame.planes, [*planes, *alphas], strict=True):
            np.frombuffer(target, dtype).reshape(target.height, -1)[:, : target.width] = plane  # type: ignore[call-overload]
    frame.color_primaries, frame.color_trc, frame.colorspace, frame.color_range = stated
    return frame


def _as_shown(facts: Facts) -> list[tuple[str, str]]:
    turn = facts.orientation
    filters = [("setfield", facts.field_order)] if facts.field_order else []
    filters += [("crop", "{}:{}:{}:{}:exact=1".format(*facts.crop))] if facts.crop else []
    filters += [("transpose", "cclock_flip")] * turn.transpose
    return filters + [("vflip", "")] * turn.flip_y + [("hflip", "")] * turn.flip_x


def open_filtered(open_source: Callable[[Reading], Opened], reading: Reading, text: str) -> Opened:
    filters = parse_chain(text)

    def warn(said: str) -> None:
        if not (filters.deinterlaces and said.endswith(guards.interlaced(""))):
            reading.warn(said)

    inner = open_source(replace(reading, warn=warn))
    facts, one_by_one = inner.facts, filters.is_frame_by_frame
    stated, rate = _tags(facts), facts.rate or _ANY_RATE
    times: list[Fraction | None] = []  # of the pictures that are in a chain which keeps them

    def failure(why: str) -> InputError:
        return InputError(f"the chain {text!r} cannot be applied to {facts.name}: {why}")

    def frames(pictures: Pictures) -> Iterator[av.VideoFrame]:
        with closing(pictures), ExitStack() as stack:
            graph, size, origin = None, None, None
            for index, picture in enumerate(pictures):
                frame = _frame(picture, facts, stated)
                if size != (frame.width, frame.height):
                    if graph and not one_by_one:
                        raise InputError(picture.new_size)
                    stack.close()
                    size = frame.width, frame.height
                    source = {"colorspace": str(stated.matrix), "range": str(stated.range), "sar": str(facts.aspect)}
                    row = [*_as_shown(facts), *filters.filters]
                    graph = FilterGraph(row, size, frame.format.name, rate, stack, tags=source, failure=failure)
                assert graph
                origin = picture.time if origin is None else origin
                times[:] = [picture.time]
                is_timed = picture.time is not None and origin is not None and not one_by_one
                yield from graph.push([frame], round((picture.time - origin) * rate) if is_timed else index)  # type: ignore[operator]
            yield from graph.finish() if graph else ()

    def timed(made: Iterator[av.VideoFrame]) -> Iterator[tuple[av.VideoFrame, Fraction | None]]:
        for frame in made:
            yield frame, times[0] if one_by_one else (frame.pts or 0) * Fraction(str(frame.time_base))

    made = frames(inner.pictures)
    head, output = peek(timed(made), 1 if one_by_one else _RATE_FRAMES)
    if not head:
        raise InputError(f"the filter chain {text!r} leaves no frame of {facts.name}")
    first = head[0][0]
    video, own = Video(facts.name, first, Clock(), reading), Tags.of(first)
    video.has_fields = False

    def pictures(output: Iterator[tuple[av.VideoFrame, Fraction | None]], start: int) -> Pictures:
        latest: list[Fraction | None] = [None]

        def bare() -> Iterator[av.VideoFrame]:
            for frame, latest[0] in output:
                yield frame

        for picture in video.pictures(bare(), start):
            yield picture._replace(time=latest[0])

    def seek(start: int, reached: int) -> Pictures | None:
        found = inner.seek(start, reached)
        return pictures(timed(frames(found)), start) if found else None

    is_same_size = f"{first.width}x{first.height}" == facts.upright_size
    result = replace(
        facts,
        **{name: getattr(video.facts, name) for name in ("coding", "pixel_format", "assumed_matrix", "assumed_range")},
        colour=facts.colour if own[:2] == stated[:2] else video.facts.colour,
        odd_matrix=facts.odd_matrix or video.facts.odd_matrix,
        siting=facts.siting if is_same_size else None,
        crop=None,
        orientation=Orientation(),
        aspect=facts.aspect ** (-1 if facts.orientation.transpose else 1) if is_same_size else Fraction(1),
        notes={**facts.notes, "filter": text, "size_before_filter": facts.upright_size},
    )
    if one_by_one:
        return Opened(result, pictures(output, 0), seek, inner.coded_bytes, inner.last_keyframe, inner.marks)
    steps = [later - earlier for (_, earlier), (_, later) in pairwise(head) if later > earlier]  # type: ignore[operator]
    new_rate = 1 / sorted(steps)[len(steps) // 2] if steps and facts.rate else facts.rate
    count = len(head) if len(head) < _RATE_FRAMES else None
    result = replace(result, rate=new_rate, tick=Fraction(1, 10**6), times=(), count=count)
    return Opened(result, pictures(output, 0), coded_bytes=inner.coded_bytes)
