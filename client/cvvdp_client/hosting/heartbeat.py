"""Shows a liveness probe that the model's process runs. Triton's own probes stay green when it has died."""

import os
import threading
from contextlib import suppress
from pathlib import Path

VARIABLE = "CVVDP_SERVER_HEARTBEAT"  # names a file
_SECONDS = 1


def start() -> threading.Event:
    """Touches that file, if one is named, until the event is set."""
    stopped, name = threading.Event(), os.environ.get(VARIABLE)

    def beat(path: Path) -> None:
        while not stopped.wait(_SECONDS):
            with suppress(OSError):  # the probe then fails, as it should
                path.touch()

    if name:
        Path(name).touch()
        threading.Thread(target=beat, args=[Path(name)], daemon=True).start()
    return stopped
