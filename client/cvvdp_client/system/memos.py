"""What is slow to find out about this machine, kept in the user's cache folder. Any of it may be deleted."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.system import outputs
from cvvdp_client.system.windows import IS_WINDOWS

FOLDER_VARIABLE = "CVVDP_CACHE_HOME"
_CHECKSUM_BYTES = 32


def _path(kind: str, key: Sequence[str]) -> Path:
    caches = os.environ.get("LOCALAPPDATA" if IS_WINDOWS else "XDG_CACHE_HOME")
    folder = os.environ.get(FOLDER_VARIABLE) or Path(caches or Path.home() / ".cache", "cvvdp-client")
    return Path(folder, kind, hashlib.sha256(repr(list(key)).encode()).hexdigest())


def recall(kind: str, key: Sequence[str]) -> bytes | None:
    """None if it is not there, or is damaged."""
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        kept = _path(kind, key).read_bytes()
        if hashlib.sha256(content := kept[_CHECKSUM_BYTES:]).digest() == kept[:_CHECKSUM_BYTES]:
            return content
    return None


def keep(kind: str, key: Sequence[str], content: bytes) -> None:
    """Where nothing can be written, nothing is kept."""
    with suppress(OSError, RuntimeError, InputError):
        path = _path(kind, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        outputs.write(path, hashlib.sha256(content).digest() + content, sync=False)
