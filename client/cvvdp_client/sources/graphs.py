"""A row of FFmpeg's filters, to which frames are pushed."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import pairwise

import av

from cvvdp_client.errors import EngineError

Filter = tuple[str, str | dict[str, str]]  # a name, with its arguments or its settings


class FilterGraph:
    def __init__(
        self,
        filters: Sequence[Filter],
        size: tuple[int, int],
        pixel_format: str,
        rate: Fraction | None,
        stack: ExitStack,
        inputs: Sequence[int] = (0,),
        tags: dict[str, str] | None = None,
        failure: Callable[[str], Exception] = EngineError,
    ) -> None:
        """`size` is width and height, and `inputs` the first filter's input for each frame that `push` takes."""
        self._failure, self._tick, self.count = failure, 1 / (rate or Fraction(1)), 0
        video = {
            "video_size": "{}x{}".format(*size),
            "pix_fmt": pixel_format,
            "time_base": str(self._tick),
            "frame_rate": str(1 / self._tick),
            **(tags or {}),
        }
        stack.callback(self._free)
        with self._explained():
            graph = self._graph = av.filter.Graph()
            graph.threads = 1
            row = []
            for name, given in filters:
                self._name = name
                row.append(graph.add(name, given or None) if isinstance(given, str) else graph.add(name, **given))
            self._name = ",".join(name for name, _ in filters)
            self._sources, self._sink = [graph.add("buffer", **video) for _ in inputs], graph.add("buffersink")
            for source, index in zip(self._sources, inputs, strict=True):
                source.link_to(row[0], 0, index)
            for earlier, later in pairwise([*row, self._sink]):
                earlier.link_to(later)
            graph.configure()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise self._failure(f"FFmpeg's filter {self._name} failed: {error.strerror}") from error

    def push(self, frames: Sequence[av.VideoFrame | None], tick: int | None = None) -> Iterator[av.VideoFrame]:
        """Gives the frames that come out, and does nothing until it is asked for them. `tick` counts in frames."""
        with self._explained():
            for source, frame in zip(self._sources, frames, strict=True):
                if frame is not None:
                    frame.pts, frame.duration = self.count if tick is None else tick, 1
                with suppress(av.EOFError):  # a filter such as `trim` has had enough
                    source.push(frame)
            self.count += frames[0] is not None
            with suppress(av.BlockingIOError, av.EOFError):
                while True:
                    yield self._sink.pull()  # type: ignore[misc]

    def finish(self) -> Iterator[av.VideoFrame]:
        yield from self.push([None] * len(self._sources))
        self._free()

    def _free(self) -> None:
        """A graph and its filters refer to each other. Emptying its lists of them frees it with its last reference.

        A run of the collector would do that too, but its cost grows with all that the process holds.
        """
        for name in ("_sources", "_sink"):
            vars(self).pop(name, None)
        for part in gc.get_referents(vars(self).pop("_graph", None)):
            if isinstance(part, dict | list):
                part.clear()
