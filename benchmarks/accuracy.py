"""The worst error over a folder of conformance cases, on one warm engine. Exits 1 if any is beyond its tolerance."""

import json
import sys
from contextlib import chdir, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from cvvdp_client.cli import flags
from cvvdp_client.options import Options
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.visuals.heatmap import HeatmapArrays
from cvvdp_core import csf

TOLERANCES = {"JOD": 1e-4, "heat map": 2e-3, "sensitivity table": 1e-5}


def main() -> int:
    parser = flags.Parser("accuracy.py", __doc__ or "")
    parser.add_argument("folder", type=Path, help="holds cases.json")
    parser.add_argument("groups", nargs="*", default=["parity", "inputs", "footage"], help="or single cases")
    parser.add_argument("--fast", action="store_true")
    flags.add_engine(parser)
    args = parser.read(sys.argv[1:])
    errors = {}
    with closing(Session(flags.read_setup(args))) as session, chdir(args.folder):
        for case in json.loads(Path("cases.json").read_text("utf-8")):
            if {case["group"], case["name"]} & set(args.groups) and "jod" in case:
                reader = flags.Parser("case", "")
                flags.add_scoring(reader)
                options = replace(flags.read_options(reader.read(case["args"])), fast=args.fast)
                result = session.run(Run(case["test"]), case["ref"], options)
                errors[case["name"]] = abs(result.jod - case["jod"])
        session.run(Run("test.png", [raw := HeatmapArrays("raw")]), "ref.png", Options(fast=args.fast))
        heat = raw.maps[0] - np.load("png-heatmap-raw.npy").squeeze()
        table = json.loads(Path("../spec/csf_table.json").read_text())
    worst = {
        "JOD": max(errors.values()),
        "heat map": np.abs(heat).max(),
        "sensitivity table": np.abs(csf.table() - [table[key] for key in ("o0_c1", "o0_c2", "o0_c3", "o5_c1")]).max(),
    }
    figures = ", ".join(f"{name} {value:.1e}" for name, value in worst.items())
    name = max(errors, key=errors.__getitem__)
    print(f"{result.engine} on {result.device}{', fast' * args.fast}, {len(errors)} cases, worst {name}: {figures}")
    return int(any(worst[name] > limit for name, limit in TOLERANCES.items()))


if __name__ == "__main__":
    sys.exit(main())
