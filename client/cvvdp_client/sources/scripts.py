"""VapourSynth scripts. A script is a program, so only the command line runs one: no reader does."""

import sys
import traceback
from contextlib import chdir, redirect_stdout
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from cvvdp_client.errors import InputError, one_line
from cvvdp_client.sources.location import require_file


class Script(str):
    """The name of a script that has been run, with the clips that it has set as its outputs."""

    outputs: dict[int, Any]
    size: int  # of its text, in bytes
    fault: str | None = None  # it spoils only the pairs that the script is in

    def output(self, stream: str | None) -> Any:
        """Output 0, or the one that --stream names."""
        if self.fault:
            raise InputError(self.fault)
        if not self.outputs:
            raise InputError(f"{self} sets no video as its output; end it with clip.set_output()")
        wanted = "0" if stream is None else stream
        if not wanted.isdecimal() or int(wanted) not in self.outputs:
            raise InputError(
                f"{self} has no output {wanted}; --stream picks one of {', '.join(map(str, self.outputs))}"
            )
        return self.outputs[int(wanted)]


def require_run(name: str) -> Script:
    if not isinstance(name, Script):
        raise InputError(
            f"{name} is a VapourSynth script, which is a program; it is run only as a file that the command line "
            "names, never from a manifest or a URL. In Python, pass its VideoNode"
        )
    return name


def run(name: str) -> Script:
    """As vspipe runs it: in its own folder. That changes the whole process, so no other thread may be at work."""
    script = Script(name)
    script.outputs = {}
    try:
        script.outputs, script.size = _outputs(name), Path(name).stat().st_size
    except InputError as error:
        script.fault = str(error)
    return script


def _outputs(name: str) -> dict[int, Any]:
    require_file(name)
    try:
        vapoursynth = import_module("vapoursynth")
    except ImportError as error:
        raise InputError(
            f"{name} is a VapourSynth script, which needs Python 3.12 or later and the vapoursynth extra "
            f"(pip install 'cvvdp-client[vapoursynth]'): {one_line(error)}"
        ) from error
    path = Path(name).absolute()
    # Its functions may print for each frame, long after it has ended. Stdout is for the results.
    names = {"__name__": "__vapoursynth__", "__file__": str(path), "print": partial(print, file=sys.stderr)}
    vapoursynth.clear_outputs()
    try:
        with chdir(path.parent), redirect_stdout(sys.stderr):
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), names)
    except (Exception, SystemExit) as error:
        lines = [entry.lineno for entry in traceback.extract_tb(error.__traceback__) if entry.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{name} fails{where}: {type(error).__name__}: {one_line(error)}") from error
    return {index: output for index, output in vapoursynth.get_outputs().items() if hasattr(output, "clip")}
