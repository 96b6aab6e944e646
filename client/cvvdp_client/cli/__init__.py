"""The `cvvdp-client` command. Only the module of the command that runs is imported."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from importlib import import_module

from cvvdp_client._version import __version__
from cvvdp_client.system import streams, wildcards
from cvvdp_client.system.windows import IS_WINDOWS

COMMANDS = {
    "score": "score a test image or video against its reference",
    "batch": "score many pairs, and gate on the results",
    "compare": "gate one results file against another, without scoring",
    "bdrate": "compare encoders by the bits that they need for the same quality",
    "correlate": "measure how well the metrics agree with the ratings of viewers",
    "merge": "join the results of shards",
    "export": "write one ONNX file that takes pixels to JOD",
    "displays": "list the displays",
    "doctor": "check that files can be scored here, and on which engines",
    "demo": "make a clip, encode it at several qualities, and score them",
    "distort": "apply one of the paper's display artefacts",
}
_GATES = ("batch", "compare", "merge")
_AS_SIGPIPE = 141  # what a shell reports for a program that a closed pipe has ended


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "cvvdp-client", description="ColorVideoVDP: the perceived quality of colour images and video."
    )
    parser.add_argument("--version", action="version", version=f"cvvdp-client {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _run(argv: list[str]) -> int:
    if argv and argv[0].startswith("-") and argv[0] not in ("-h", "--help", "--version"):
        argv = ["score", *argv]  # the reference has no subcommands
    if not argv or argv[0] not in COMMANDS:
        _overview().parse_args(argv[:1])
    from cvvdp_client.cli import flags

    if argv[0] in _GATES:  # before anything can refuse the run, even a mistyped flag
        from cvvdp_client.cli.stale import withdraw_reports

        withdraw_reports(argv[1:])
    command, summary = import_module(f"{__name__}.{argv[0]}"), COMMANDS[argv[0]]
    parser = flags.Parser(f"cvvdp-client {argv[0]}", description=f"{summary[0].upper()}{summary[1:]}.")
    command.configure(parser)
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    status: int = command.run(parser.read(argv[1:]))
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 1 a gate failed, 2 bad input or usage, 3 the engine or server failed, 130 interrupted."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the cores that we need
    return guarded(_run, argv)


def guarded(run: Callable[[list[str]], int], argv: Sequence[str] | None) -> int:
    """Turn whatever goes wrong into one line and an exit code. Without `argv`, the process is ours to set up."""
    from cvvdp_client.cli import console

    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        # A cancelled CI job cleans up as Ctrl-C does.
        signal.signal(getattr(signal, "SIGBREAK", signal.SIGTERM), signal.default_int_handler)
        streams.guard()
        arguments = wildcards.as_a_shell_would(arguments) if IS_WINDOWS else arguments
    try:
        try:
            return run(arguments)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        console.say("interrupted")
        return 130
    except streams.StdoutError as error:
        if isinstance(error.__cause__, BrokenPipeError):  # the reader has had enough, as `head` does
            return _AS_SIGPIPE
        console.say(f"error: {error}")
        return 2
    except Exception as error:
        return console.fail(error, "--debug" in arguments)
