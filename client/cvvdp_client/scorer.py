"""The Python API: `score`, and `Scorer` to keep an engine warm."""

import math
import os
import sys
import threading
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

import numpy as np

from cvvdp_client.cluster import open_session
from cvvdp_client.engines import Setup
from cvvdp_client.errors import EngineError, InputError, in_python_terms
from cvvdp_client.options import Options
from cvvdp_client.result import Result
from cvvdp_client.scoring.chunks import Cache
from cvvdp_client.scoring.metrics import other_metrics
from cvvdp_client.scoring.opening import rungs_of
from cvvdp_client.scoring.run import OnProgress, Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.sources.arrays import batch_items
from cvvdp_client.sources.source import Input
from cvvdp_client.system import resources
from cvvdp_client.system.addresses import as_name
from cvvdp_core.errors import unknown

PathName = str | os.PathLike[str]
HEATMAPS = ("none", "raw", "threshold", "supra-threshold")


def heatmap_kind(asked: object) -> str | None:
    if not isinstance(asked, str) or not asked:
        return "raw" if asked else None
    if asked not in HEATMAPS:
        raise unknown("heatmap", asked, HEATMAPS)
    return None if asked == "none" else asked


def _maps(kind: str | None, options: Options) -> list[Any]:
    if not kind:
        return []
    if options.sample:
        raise InputError("--heatmap needs every frame, so it cannot go with --sample")
    from cvvdp_client.visuals.heatmap import HeatmapArrays

    return [HeatmapArrays(kind)]


def _with_maps(result: Result, maps: Sequence[Any]) -> Result:
    if not maps:
        return result
    heatmap, maps[0].maps = np.stack(maps[0].maps), []
    return replace(result, heatmap=heatmap)


class Scorer:
    """Scores any number of pairs on one engine. Use it as a context manager, or call `close`.

    The named arguments choose where the work runs. The others are the defaults of each `score`, and are the command
    line's flags with underscores: `display`, `pix_per_deg`, `temp_padding`, `fps` and so on. `cluster` is the
    address of a Dask scheduler, "local", "local:N" or a `distributed.Client`.

    It pickles as these settings. A copy, or the same Scorer in a forked process, opens its own engine when first used.
    """

    @in_python_terms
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
        memory: float | None = None,
        cluster: Any = None,
        **options: Any,
    ) -> None:
        setup = Setup(
            engine, device, threads, gpu_mem, server or (), tls, tls_ca, tls_cert, tls_key, timeout, retry_for, cluster
        )
        allowed = math.inf if memory is None else resources.allowance(memory)
        self.__setstate__((setup, Options().changed(**options), False, allowed))
        self._opened: Session | None = _open(setup, allowed)

    def __getstate__(self) -> tuple[Setup, Options, bool, float]:
        return self._setup, self._options, self._closed, self._memory

    def __setstate__(self, state: tuple[Setup, Options, bool, float]) -> None:
        self._setup, self._options, self._closed, self._memory = state
        self._opened = None
        self._opening = threading.Lock()
        _scorers.add(self)

    @property
    def _session(self) -> Session:
        with self._opening:
            if self._closed:
                raise EngineError("this Scorer is closed")
            self._opened = self._opened or _open(self._setup, self._memory)
            return self._opened

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._opening:
            self._closed = True
            if self._opened:
                self._opened.close()

    @in_python_terms
    def score(
        self,
        test: Input,
        ref: Input,
        *,
        heatmap: bool | str | None = False,
        metrics: Iterable[str] | str = (),
        progress: OnProgress | None = None,
        cache: PathName | None = None,
        **options: Any,
    ) -> Result:
        """Compare two files, URLs, arrays, or iterables of frames. With `displays`, it returns a list of results.

        Args:
            heatmap: keep every frame's map in the result: "raw" or True, "threshold" or "supra-threshold".
            metrics: others to measure too, such as "vmaf".
            progress: is called with the frames that are scored, and the frames that are expected or None.
            cache: a folder that keeps the finished chunks of two files, so that a later call goes on from them.

        Raises:
            InputError: a file, an array or an option cannot be used.
            EngineError: the engine or every server failed.
        """
        chosen = self._options.changed(**options)
        results = self._results([test], ref, chosen, heatmap, metrics, progress, cache)
        return results if chosen.displays else results[0]  # type: ignore[return-value]

    @in_python_terms
    def score_each(
        self,
        tests: Iterable[Input],
        ref: Input,
        *,
        heatmap: bool | str | None = False,
        metrics: Iterable[str] | str = (),
        progress: OnProgress | None = None,
        cache: PathName | None = None,
        **options: Any,
    ) -> list[Result]:
        """Compare each of a list of tests with one reference, or the items of two batches. Takes `score`'s keywords.

        A batch is an array whose `dim_order` has B, by default BHWC or BFHWC. Its reference may have one item.
        A master playlist stands for its variants, and with `displays` each test has a result for each of them.
        Tests that have one reference share the work on it, unless they come from an iterator.
        """
        parts, order = batch_items(tests, ref, options.pop("dim_order", self._options.dim_order))
        chosen = self._options.changed(dim_order=order, **options)
        metrics, results = other_metrics(metrics), []
        for its_tests, its_ref in parts:
            rungs = [rung for test in its_tests for rung in self._rungs(test, its_ref, chosen)]
            results += self._results(rungs, its_ref, chosen, heatmap, metrics, progress, cache)
        return results

    def _rungs(self, test: Input, ref: Input, options: Options) -> list[Input]:
        is_name = isinstance(test, str | os.PathLike)
        return [*(rungs_of(as_name(test), ref, options, self._setup.retry_for) if is_name else ())] or [test]  # type: ignore[arg-type]

    def _results(
        self,
        tests: Sequence[Input],
        ref: Input,
        options: Options,
        heatmap: bool | str | None,
        metrics: Iterable[str] | str,
        progress: OnProgress | None,
        cache: PathName | None,
    ) -> list[Result]:
        """For each test on each display."""
        kind, kept = heatmap_kind(heatmap), Cache.of(Path(cache), self._setup.retry_for) if cache else None
        shown = [(test, display, _maps(kind, options)) for test in tests for display in options.each_display]
        runs = [Run(test, maps, None, progress, kept, display=display) for test, display, maps in shown]
        results: list[Any] = []
        with closing(self._session.run_each(runs, ref, options, other_metrics(metrics))) as outcomes:
            for _, _, maps in shown:
                results.append(next(outcomes))
                if isinstance(results[-1], Exception):
                    raise results.pop()  # a name for it here would close a cycle that holds its pictures
                results[-1] = _with_maps(results[-1], maps)
        return results


_scorers: WeakSet[Scorer] = WeakSet()
_inherited: list[Session] = []
_driver_inherited = False


def _open(setup: Setup, memory: float) -> Session:
    """OpenCL or a GPU's driver that was in use before a fork fails or hangs in the child, even with a new context."""
    if _driver_inherited and not setup.server and setup.cluster is None:
        if setup.engine == "opencl" or setup.device not in (None, "cpu"):
            raise EngineError(
                "this process was forked from one that uses a GPU or OpenCL, so it cannot use them; start the workers "
                'with the "spawn" method of multiprocessing'
            )
        setup = replace(setup, device="cpu")
    return open_session(setup, memory)


def _after_fork() -> None:
    """The parent's engines have no threads here. Using, closing or freeing one would wait for them for ever."""
    global _driver_inherited
    for scorer in list(_scorers):
        if session := scorer._opened:
            _inherited.append(session)
            is_on_gpu = session.is_here and not (session.engine.on_cpu or scorer._setup.server)
            _driver_inherited |= "pyopencl" in sys.modules or is_on_gpu
        scorer.__setstate__(scorer.__getstate__())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def score(
    test: Input,
    ref: Input,
    *,
    heatmap: bool | str | None = False,
    metrics: Iterable[str] | str = (),
    progress: OnProgress | None = None,
    cache: PathName | None = None,
    **options: Any,
) -> Result:
    """Compare two files, arrays, or iterables of frames. Takes the keywords of `Scorer` and of its `score`.

    >>> picture = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)
    >>> score(picture, picture, display="standard_fhd").jod
    10.0
    """
    with Scorer(**options) as scorer:
        return scorer.score(test, ref, heatmap=heatmap, metrics=metrics, progress=progress, cache=cache)
