"""Withdraws the last run's reports as a run starts, so that one that is refused or killed leaves no PASS behind."""

import argparse
from contextlib import suppress
from pathlib import Path

from cvvdp_client.batch import records
from cvvdp_client.batch.gate import Verdict
from cvvdp_client.batch.reasons import Cause, Reason
from cvvdp_client.cli import flags
from cvvdp_client.errors import InputError
from cvvdp_client.reports.formats import FORMATS
from cvvdp_client.system import outputs


def _named(words: list[str]) -> set[object]:
    """Every file that these words could stand for."""
    names = {*words, *(word.partition("=")[2] for word in words)}
    for word in list(names):
        with suppress(InputError):
            names.update(flags.expand([word]))
    return {outputs.identity(name) for name in names if name}


def _withdraw(name: str, path: Path) -> None:
    with path.open("rb") as file:
        if not FORMATS[name].opening.match(file.read(1024)):
            return
    outputs.check_targets([path])
    # The scores stay, as they may be someone's baseline.
    results = records.load(path, stale=True) | {"stale": True} if name == "out" else {}
    outputs.write(path, FORMATS[name].render(results, Verdict(faults=[Reason(Cause.UNFINISHED)]), dict))


def withdraw_reports(words: list[str]) -> None:
    """`words` have not been checked yet. So only a report of ours is touched, and only if no other word names it."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in FORMATS:
        parser.add_argument(f"--{name}", nargs="?", type=Path)
    reports, others = parser.parse_known_args(words)
    if {"-h", "--help"} & {*others} or not any(vars(reports).values()):
        return
    inputs = _named(others)
    for name, path in vars(reports).items():
        with suppress(InputError, OSError):  # what cannot be written is refused with the other flags
            if path and path.is_file() and not outputs.is_stream(path) and outputs.identity(path) not in inputs:
                _withdraw(name, path)
