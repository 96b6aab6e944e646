"""The Python API: `score`, and `Scorer` to keep an engine warm."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np

from cvvdp_client.comparison import Comparison
from cvvdp_client.engines import Setup, open_engine
from cvvdp_client.errors import EngineError
from cvvdp_client.media.clip import Warn
from cvvdp_client.media.pairing import Pair, Source
from cvvdp_client.options import Options
from cvvdp_client.result import Result, viewing_conditions
from cvvdp_core import pooling

PathName = str | os.PathLike[str]
_NO_HEAT = np.empty((0, 0), np.float32)


class Watcher(Protocol):
    """Sees each frame as it is scored: its planes, its features [channel, band] and its error at each pixel."""

    needs_heat: bool

    def start(self, comparison: Comparison, stack: ExitStack) -> None: ...

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None: ...


class _RawMaps:
    needs_heat = True

    def start(self, comparison: Comparison, stack: ExitStack) -> None:
        self.maps: list[np.ndarray] = []
        self._calibration = comparison.calibration

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self.maps.append(pooling.raw_map(heat, self._calibration))


class Scorer:
    """Scores any number of pairs on one engine. Use it as a context manager, or call `close`.

    The named arguments choose where the work runs. The others are the defaults of each `score`, and are the command
    line's flags with underscores: `display`, `pix_per_deg`, `temp_padding`, `fps` and so on.
    """

    def __init__(
        self,
        *,
        engine: str = "auto",
        device: str | None = None,
        threads: int | None = None,
        gpu_mem: float | None = None,
        server: str | Sequence[str] | None = None,
        tls: bool = False,
        tls_ca: PathName | None = None,
        tls_cert: PathName | None = None,
        tls_key: PathName | None = None,
        timeout: float | None = None,
        retry_for: float | None = None,
        **options: Any,
    ) -> None:
        self._options = Options().changed(**options)
        servers = (server,) if isinstance(server, str) else tuple(server or ())
        self._setup = Setup(
            engine, device, threads, gpu_mem, servers, tls, tls_ca, tls_cert, tls_key, timeout, retry_for
        )
        self._notes: list[str] = []
        self._engine = open_engine(self._setup, self._notes.append)
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed = True
        self._engine.close()

    def score(self, test: Source, ref: Source, *, heatmap: bool = False, **options: Any) -> Result:
        """Compare two files or arrays. With `heatmap`, the result holds the raw map of every frame.

        Raises:
            InputError: a file, an array or an option cannot be used.
            EngineError: the engine or every server failed.
        """
        maps = _RawMaps()
        result = self._run(test, ref, self._options.changed(**options), [maps] if heatmap else [])
        return replace(result, heatmap=np.stack(maps.maps)) if heatmap else result

    def _run(
        self,
        test: Source,
        ref: Source,
        options: Options,
        watchers: Sequence[Watcher] = (),
        on_warning: Warn | None = None,
        on_progress: Callable[[int, int | None], None] | None = None,
    ) -> Result:
        if self._closed:
            raise EngineError("this Scorer is closed")
        warnings: dict[str, None] = {}

        def warn(text: str) -> None:
            if text not in warnings:
                warnings[text] = None
                if on_warning:
                    on_warning(text)

        for note in self._notes:
            warn(note)
        with ExitStack() as stack:
            comparison = Comparison(test, ref, options, self._setup.cores, warn, stack)
            for watcher in watchers:
                watcher.start(comparison, stack)
            features = self._features(comparison, watchers, warn, on_progress)
        return Result(
            jod=float(pooling.jod(features.astype(float), comparison.calibration)),
            frames=features.shape[1],
            fps=comparison.fps,
            width=comparison.plan.width,
            height=comparison.plan.height,
            test=comparison.test.name,
            ref=comparison.ref.name,
            display=comparison.display.name,
            engine=self._engine.name,
            device=self._engine.device,
            shift=comparison.shift,
            warnings=tuple(warnings),
            features=features,
            frequencies=comparison.plan.frequencies,
            viewing=viewing_conditions(comparison.display),
            inputs={"test": comparison.test.interpretation(), "ref": comparison.ref.interpretation()},
            _calibration=comparison.calibration,
        )

    def _features(
        self,
        comparison: Comparison,
        watchers: Sequence[Watcher],
        warn: Warn,
        on_progress: Callable[[int, int | None], None] | None,
    ) -> np.ndarray:
        in_flight: deque[Pair] = deque()

        def noted() -> Iterator[Pair]:
            for pair in comparison.pairs:
                in_flight.append(pair if watchers else ((), ()))
                yield pair

        channels, scored = 3 if comparison.fps is None else 4, list[np.ndarray]()
        heat = any(watcher.needs_heat for watcher in watchers)
        with closing(self._engine.run(comparison.plan, comparison.padded(noted()), heat, warn)) as outputs:
            for output in outputs:
                if not np.isfinite(output.features).all():
                    raise EngineError(f"the {self._engine.name} engine gave NaN or infinity at frame {len(scored)}")
                for index in range(output.features.shape[1]):
                    pair = in_flight.popleft()
                    scored.append(np.maximum(output.features[:channels, index], 0))
                    for watcher in watchers:
                        watcher.frame(pair, scored[-1], _NO_HEAT if output.heat is None else output.heat[index])
                if on_progress:
                    on_progress(len(scored), comparison.expected_frames)
        if in_flight or not scored:
            raise EngineError(f"the {self._engine.name} engine stopped after {len(scored)} frames")
        return np.stack(scored, 1)


def score(test: Source, ref: Source, *, heatmap: bool = False, **options: Any) -> Result:
    """Compare two files or arrays. Takes the keywords of `Scorer`.

    >>> picture = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)
    >>> score(picture, picture, display="standard_fhd").jod
    10.0
    """
    with Scorer(**options) as scorer:
        return scorer.score(test, ref, heatmap=heatmap)
