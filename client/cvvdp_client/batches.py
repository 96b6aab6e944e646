"""The Python API for many pairs."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

from cvvdp_client.batch import manifest, records
from cvvdp_client.batch.expanding import expanded
from cvvdp_client.batch.gate import Limits, judge
from cvvdp_client.batch.runner import Capacity, Extras, Runner
from cvvdp_client.batch.settings import Settings
from cvvdp_client.batch.store import Store
from cvvdp_client.engines import Setup
from cvvdp_client.errors import InputError, in_python_terms
from cvvdp_client.options import Options
from cvvdp_client.reports.summaries import gate_object
from cvvdp_client.scorer import PathName
from cvvdp_client.scoring.metrics import other_metrics
from cvvdp_client.sources.contents import Contents
from cvvdp_client.system.addresses import as_name


def _taken(keywords: dict[str, Any], kind: Any) -> dict[str, Any]:
    return {field.name: keywords.pop(field.name) for field in fields(kind) if field.name in keywords}


def _named(pairs: Iterable[tuple[PathName, PathName]]) -> list[manifest.Row]:
    try:
        return manifest.rows_of([(as_name(test), as_name(ref)) for test, ref in pairs])
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError("a batch takes a manifest's path, or pairs of paths (test, ref)") from None


@in_python_terms
def score_batch(
    pairs: PathName | Iterable[tuple[PathName, PathName]],
    *,
    baseline: PathName | None = None,
    metrics: Iterable[str] | str = (),
    cache: PathName | None = None,
    jobs: int | None = None,
    memory: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Score a manifest, or pairs of files, as `cvvdp-client batch` does, and return what its --out writes.

    It takes the gate's limits (`min_jod`, `max_drop` and so on) and the keywords of `Scorer`. A pair that cannot be
    scored has its `error`, and shows in `["gate"]["exit_code"]`. `progress` is called with the pairs done, and all.
    """
    setup, limits = Setup(**_taken(keywords, Setup)), Limits(**_taken(keywords, Limits))
    limits.check(baseline is not None)
    warnings: dict[str, None] = {}
    if limits.min_shot_jod is not None and keywords.get("shots") is None:
        keywords["shots"] = True
    settings = Settings(Options().changed(**keywords), warnings.setdefault)
    is_path = isinstance(pairs, str | os.PathLike)
    rows = manifest.read_manifest(Path(pairs), settings.config, warnings.setdefault) if is_path else _named(pairs)  # type: ignore[arg-type]
    rows = expanded(rows, settings, setup.retry_for)
    before = None if baseline is None else records.load_whole(Path(baseline), stale=True)["pairs"]
    store, done = Store(None, Path(cache) if cache else None, warnings.setdefault), count(1)
    capacity, extras = Capacity.of(setup, jobs, memory), Extras(other_metrics(metrics))
    with closing(Runner(setup, settings, Contents(store.cache, setup.retry_for), store, capacity, extras)) as runner:
        scored = runner.run(rows, lambda _: progress(next(done), len(rows)) if progress else None)
    verdict = judge(scored, before, limits)
    return records.new_results(scored) | {"gate": gate_object(verdict), "warnings": list(warnings)}
