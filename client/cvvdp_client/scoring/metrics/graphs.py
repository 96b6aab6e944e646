"""One of FFmpeg's filters, which takes frames and notes something on each."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction

import av

from cvvdp_client.errors import EngineError


class FilterGraph:
    def __init__(
        self,
        name: str,
        settings: dict[str, str],
        size: tuple[int, int],
        pixel_format: str,
        rate: Fraction | None,
        inputs: Sequence[int],
        stack: ExitStack,
    ) -> None:
        """`size` is width and height, and `inputs` the filter's input for each of the frames that `push` takes."""
        self._name, rate, self.count = name, rate or Fraction(1), 0
        video = {
            "video_size": "{}x{}".format(*size),
            "pix_fmt": pixel_format,
            "time_base": str(1 / rate),
            "frame_rate": str(rate),
        }
        stack.callback(self._free)
        with self._explained():
            graph = self._graph = av.filter.Graph()
            graph.threads = 1
            meter, sink = graph.add(name, **settings), graph.add("buffersink")
            self._ends = [*(graph.add("buffer", **video) for _ in inputs), sink]
            for source, index in zip(self._ends, inputs, strict=False):
                source.link_to(meter, 0, index)
            meter.link_to(sink)
            graph.configure()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise EngineError(f"FFmpeg's filter {self._name} failed: {error.strerror}") from error

    def push(self, frames: Sequence[av.VideoFrame | None]) -> list[Mapping[str, str]]:
        """Returns the notes on the frames that have come out."""
        notes: list[Mapping[str, str]] = []
        with self._explained():
            for source, frame in zip(self._ends, frames, strict=False):
                if frame is not None:
                    frame.pts = self.count
                source.push(frame)
            with suppress(av.BlockingIOError, av.EOFError):
                while True:
                    notes.append(self._ends[-1].pull().metadata)
        self.count += frames[0] is not None
        return notes

    def finish(self) -> list[Mapping[str, str]]:
        notes = self.push([None] * (len(self._ends) - 1))
        self._free()
        return notes

    def _free(self) -> None:
        """A graph and its filters refer to each other. Emptying its lists of them frees it with its last reference.

        A run of the collector would do that too, but its cost grows with all that the process holds.
        """
        vars(self).pop("_ends", None)
        for part in gc.get_referents(vars(self).pop("_graph", None)):
            if isinstance(part, dict | list):
                part.clear()
