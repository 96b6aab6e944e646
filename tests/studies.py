"""Made-up results, with ratings that a formula has labelled."""

import json
from pathlib import Path

import numpy as np

from batches import STORED


def study(references=8, each=5):
    """Writes results.json and ratings.csv. Viewers are off by an amount for each reference, and PSNR far more so."""
    random, model = np.random.default_rng(0), json.loads((STORED / "results-2.json").read_text())["pairs"][1]
    pairs, ratings = [], []
    for ref in range(references):
        bias, psnr_bias = random.normal(0, [0.3, 4])
        for test in range(each):
            jod, name = random.uniform(6, 10), f"enc/{ref:02}_{test}.mp4"
            metrics = {"psnr": 3 * jod + 10 + psnr_bias, "vmaf": jod**2}
            conditions = model["conditions"] | {"ref_sha256": f"{ref:064}"}
            pairs.append(
                model
                | {
                    "name": name,
                    "test": name,
                    "ref": f"src/{ref:02}.y4m",
                    "jod": jod,
                    "metrics": metrics,
                    "conditions": conditions,
                }
            )
            ratings.append(round(1 + 4 / (1 + np.exp(-1.5 * (jod - 8))) + bias + random.normal(0, 0.15), 2))
    Path("results.json").write_text(json.dumps({"schema": 1, "pairs": pairs}))
    Path("ratings.csv").write_text(
        "test,mos\n" + "".join(f"{pair['test']},{rating}\n" for pair, rating in zip(pairs, ratings, strict=True))
    )
    return pairs, np.array(ratings)
