"""`cvvdp-client doctor`."""

import argparse
import json
import platform
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict, replace
from typing import Any

from cvvdp_client import __version__
from cvvdp_client.cli import flags, install_check
from cvvdp_client.engines import Engines, Setup, self_check, speed
from cvvdp_client.engines.opencl import devices
from cvvdp_client.engines.probe import PINNED_JOD
from cvvdp_client.errors import EngineError, InputError, describe
from cvvdp_client.reports.text import printable
from cvvdp_client.scorer import Scorer
from cvvdp_client.system import resources


def configure(parser: flags.Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print a JSON object")
    parser.add_argument("--speed", action="store_true", help="also time each working engine on a generated 1080p clip")
    flags.add_engine(parser)


def _examine(label: str, setup: Setup, timed: bool) -> dict[str, Any]:
    try:
        with closing(Engines(setup, lambda _: None)) as engines:
            jod = self_check.require_right(engine := engines.usual)
            detail = (
                f"{jod:.6f} JOD on {engine.device}, {abs(jod - PINNED_JOD):.0e} from the reference's {PINNED_JOD:.6f}"
            )
            check: dict[str, Any] = {"name": label, "status": "ok", "detail": detail}
            try:
                return check | ({"frames_per_second": speed.frames_per_second(engine)} if timed else {})
            except (EngineError, InputError) as error:
                return check | {"detail": f"{detail}; not timed: {error}"}
    except EngineError as error:
        status = "WRONG" if isinstance(error, self_check.WrongScore) else "unavailable"
        return {"name": label, "status": status, "detail": str(error)}


def _local_setups(setup: Setup) -> Iterator[tuple[str, Setup]]:
    local, names = Setup(threads=setup.threads, gpu_mem=setup.gpu_mem), []
    yield "native", replace(local, engine="native")
    with suppress(EngineError):
        names = [f"opencl:{device.number}" for device in devices.every()]
    for name in names or ["opencl"]:  # with no device, the check says why
        yield name, replace(local, engine="opencl", device=name)
    for name in ("cpu", "cuda", "webgpu"):
        yield f"onnx {name}", replace(local, engine="onnx", device=name)


def _try_step(name: str, setup: Setup) -> dict[str, Any]:
    try:
        with Scorer(**asdict(setup)) as scorer:
            return {"name": name, "status": "ok", "detail": install_check.try_step(name, scorer)}
    except Exception as error:  # a broken install may raise anything
        return {"name": name, "status": "FAILED", "detail": describe(error).removesuffix(" (--debug shows where)")}


def _text(checks: list[dict[str, Any]], versions: dict[str, str | None], setup: Setup, timed: bool) -> list[str]:
    head = f"cvvdp-client {__version__}, {setup.cores} cores, {resources.memory() / 1e9:.1f} GB free"
    parts = [", ".join(f"{name} {version}" for name, version in versions.items() if version)]
    if absent := [name for name, version in versions.items() if not version]:
        parts.append(f"not installed: {', '.join(absent)}")
    if not timed:
        width = max(len(check["name"]) for check in checks)
        return [head, *parts, *(f"{c['name']:{width}}  {c['status']:11}  {c['detail']}" for c in checks)]
    rows = [["engine", "status", "frames a second", "detail"], ["---", "---", "---:", "---"]]
    for c in checks:
        rate = f"{c['frames_per_second']:.1f}" if "frames_per_second" in c else ""
        rows.append([c["name"], c["status"], rate, c["detail"].replace("|", "\\|")])
    system = f"{speed.processor()}; {platform.system()} {platform.machine()}"
    return [f"{head}; {system}", *parts, "", *(f"| {' | '.join(row)} |" for row in rows), "", speed.METHOD]


def run(args: argparse.Namespace) -> int:
    """Exit 3 if an engine gives a wrong score, if a named one or all do not work, or if files cannot be scored."""
    setup = flags.read_setup(args)
    named = {f"triton {server}": replace(setup, server=(server,)) for server in setup.server}
    others = {} if setup.engine != "auto" or setup.device else dict(_local_setups(setup))
    if not (named or others):
        named = {f"{setup.engine} {setup.device or ''}".strip(): setup}
    checks = [_examine(label, settings, args.speed) for label, settings in (others | named).items()]
    healthy = any(check["status"] == "ok" for check in checks) and all(
        check["status"] == "ok" or (check["status"] == "unavailable" and check["name"] not in named) for check in checks
    )
    steps, versions = [_try_step(name, setup) for name in install_check.STEPS], install_check.versions()
    healthy = healthy and all(step["status"] == "ok" for step in steps)
    if args.json:
        print(json.dumps({"schema": 1, "ok": healthy, "engines": checks, "steps": steps, "versions": versions}))
    else:
        print("\n".join(map(printable, _text(checks + steps, versions, setup, args.speed))))
    return 0 if healthy else 3
