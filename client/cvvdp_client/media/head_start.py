"""Decodes the first frames of a command's clips while the command itself is still being imported.

It is only a guess at what the command will open. Whatever is unusual or fails here is left to be opened, and
explained, in the ordinary way.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from cvvdp_client import resources
from cvvdp_client.media import background

if TYPE_CHECKING:
    from cvvdp_client.media.decoder import Decoder

_CLIPS = (".mp4", ".mov", ".mkv", ".webm")
_started: dict[str, Future["Decoder | None"]] = {}


def _start(names: set[str], cores: int) -> None:
    from cvvdp_client.media.container import Container
    from cvvdp_client.media.decoder import Decoder

    def begin(name: str) -> Decoder | None:
        container = Container(name)
        if len(container.videos) == 1:
            return Decoder(container, cores)
        container.close()
        return None

    _started.update({name: background.start(partial(begin, name)) for name in names})


@contextmanager
def on(words: Sequence[str]) -> Iterator[None]:
    """Start on the clips among a command line's words, if they are one pair and there is a core to spare."""
    names = {word for word in words if word.lower().endswith(_CLIPS) and os.path.isfile(word)}  # noqa: PTH113
    if len(names) == 2 and not any(word.startswith("--threads") for word in words) and (cores := resources.cores()) > 1:
        _start(names, cores)
    try:
        yield
    finally:
        wait(list(_started.values()), timeout=5)
        _started.clear()


def claim(name: str) -> "Decoder | None":
    started = _started.pop(name, None)
    return None if started is None or started.exception() else started.result()
