"""The command."""

import argparse
import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from cvvdp_client.cli import console, flags, guarded
from cvvdp_client.errors import EngineError, InputError, one_line
from cvvdp_client.option_table import finite_number
from cvvdp_client.reports.text import columns, printable
from cvvdp_client.scoring.session import Session
from cvvdp_client.system import outputs
from cvvdp_core import pooling
from cvvdp_core.config import Config, calibration_json
from cvvdp_core.limits import checked_number, whole_number


def _arguments(argv: list[str]) -> argparse.Namespace:
    parser = flags.Parser("cvvdp-calibrate", "Fit ColorVideoVDP's parameters to rated pairs.")
    add = parser.add_argument
    add("ratings", type=Path, metavar="CSV", help="test, reference, jod, and perhaps display and scene")
    add(
        "-o",
        "--out",
        type=Path,
        default=Path("cvvdp_parameters.json"),
        metavar="FILE",
        help="default cvvdp_parameters.json",
    )
    add("--rounds", type=int, default=10, metavar="N", help="end-to-end epochs (default 10); 0 fits only the pooling")
    add(
        "--held-out",
        type=finite_number,
        default=2 / 7,
        metavar="SHARE",
        help="of the scenes (default 2/7, as in the paper)",
    )
    add("--seed", type=int, default=0, help="of the split and the pieces")
    add("--torch-device", default="cpu", metavar="DEVICE", help="for the end-to-end steps")
    add("--json", action="store_true", help="print a JSON object")
    add("--debug", action="store_true", help="show the traceback of an error")
    flags.add_scoring(parser)
    flags.add_engine(parser)
    args = parser.read(argv)
    whole_number("--rounds", args.rounds, 0)
    whole_number("--seed", args.seed, 0)
    checked_number("--held-out", args.held_out, 0, 1)
    if not (args.out.name.startswith("cvvdp_parameters") and args.out.suffix == ".json"):
        raise InputError("--out must be named cvvdp_parameters*.json, or --config-paths will not read it")
    return args


def _run(argv: list[str]) -> int:
    args, warn = _arguments(argv), cache(console.warn)
    options = flags.read_options(args)
    config = Config(options.config_paths, warn)
    outputs.check_targets([args.out], [args.ratings, *config.files])
    if not (find_spec("torch") and find_spec("scipy")):
        raise EngineError("calibration needs PyTorch and SciPy: install cvvdp-client[torch]")
    import torch

    from cvvdp_calibrate import checks, fitting
    from cvvdp_calibrate.dataset import read_ratings

    try:
        torch.zeros(1, device=args.torch_device)
    except (RuntimeError, AssertionError) as error:
        raise EngineError(f"--torch-device {args.torch_device} does not work: {one_line(error)}") from error
    start = config.calibration()
    with closing(Session(flags.read_setup(args))) as session:
        pairs = read_ratings(args.ratings, replace(options, config_paths=config.paths), session, warn)
        scenes = fitting.held_out_scenes([pair.scene for pair in pairs], args.held_out, args.seed)
        seen, unseen = ([pair for pair in pairs if (pair.scene in scenes) == held] for held in (False, True))
        rated = [pair.jod for pair in seen + unseen]
        checks.check_ratings(rated, len(seen))
        features = [pair.features(start) for pair in seen + unseen]
        scores = [pooling.jod(each.astype(float), start) for each in features]
        checks.check_against_scores(rated, scores)
        fitted = fitting.fit(
            seen, features[: len(seen)], start, args.rounds, args.seed, args.torch_device,
            lambda done, rmse: console.say(f"round {done} of {args.rounds}: training RMSE {rmse:.4f}"),
        )  # fmt: skip
        refitted = [pooling.jod(pair.features(fitted).astype(float), fitted) for pair in unseen]
    results = {
        name: fitting.agreement(predicted, rated[len(seen) :])
        for name, predicted in (("before", scores[len(seen) :]), ("after", refitted))
    }
    checks.check_fit(results["before"].rmse, results["after"].rmse)
    outputs.write(args.out, calibration_json(fitted))
    if args.json:
        summary = {"schema": 1, "out": str(args.out), "trained_on": len(seen), "held_out": len(unseen)}
        print(json.dumps(summary | {"held_out_scenes": sorted(scenes)} | {k: v._asdict() for k, v in results.items()}))
    else:
        rows = [
            [name, *("" if value is None else f"{value:.4f}" for value in values)] for name, values in results.items()
        ]
        print(columns([[f"{len(unseen)} held-out pairs", "RMSE", "PLCC", "SROCC"], *rows]))
        print(f"Fitted to {len(seen)} pairs. Use it with --config-paths {printable(args.out)}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(_run, argv)
