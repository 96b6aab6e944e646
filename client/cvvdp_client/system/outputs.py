"""Writing files so that each is either whole or untouched, and nothing else is lost."""

import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.system import patterns
from cvvdp_client.system.streams import write_all

_MOST_LINKS = 40  # as in Linux


def descriptor(path: Path) -> int | None:
    """The open file that `path` names: as /dev/stdout or /dev/fd/3, or as the file that stdout or stderr goes to."""
    with suppress(OSError):
        link = path
        for _ in range(_MOST_LINKS):
            folder = Path(os.path.realpath(link.parent))
            if own := re.fullmatch(
                rf"(?:/dev|/proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d{{1,9}})", f"{folder}/{link.name}"
            ):
                return int(own[1])
            if not link.is_symlink():
                break
            link = folder / link.readlink()
        if path.is_file():
            return next((number for number in (1, 2) if os.path.samestat(path.stat(), os.fstat(number))), None)
    return None


def is_stream(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which must be written to and not replaced."""
    return descriptor(path) is not None or (path.exists() and not path.is_file() and not path.is_dir())


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _send(path: Path, chunks: Iterable[bytes]) -> None:
    """Opening /dev/stdout anew would empty the file behind it, so the descriptor itself is written to."""
    number = descriptor(path)
    if number == 1:
        sys.stdout.flush()
    with open(path if number is None else number, "wb", buffering=0, closefd=number is None) as stream:
        for chunk in chunks:
            write_all(stream.fileno(), chunk)


def _inherit(temporary: Path, target: Path) -> None:
    """Give `temporary` the owner, the mode and the access list of the file that it replaces, as far as we may."""
    old = target.stat()
    for owner in (old.st_uid, -1):
        with suppress(AttributeError, OSError):
            os.chown(temporary, owner, old.st_gid)
            break
    with suppress(OSError):  # not every file system has modes
        temporary.chmod(stat.S_IMODE(old.st_mode))
    with suppress(AttributeError, OSError):
        os.setxattr(temporary, "system.posix_acl_access", os.getxattr(target, "system.posix_acl_access"))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary file, whose content goes to `path` if the block ends well."""
    with _explained(path):
        if is_stream(path):
            with tempfile.NamedTemporaryFile() as file:
                yield Path(file.name)
                _send(path, iter(lambda: file.read(2**20), b""))
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".cvvdp-{os.urandom(6).hex()}.part")
        try:
            temporary.touch(0o600 if target.exists() else 0o666)  # what replaces a private file is never public
            yield temporary
            with suppress(FileNotFoundError):
                _inherit(temporary, target)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write(path: Path, content: str | bytes | Iterator[str], sync: bool = True) -> None:
    pieces = [content] if isinstance(content, str | bytes) else content
    data = (piece if isinstance(piece, bytes) else piece.encode("utf-8", "backslashreplace") for piece in pieces)
    with _explained(path):
        if is_stream(path):
            return _send(path, data)
    with atomic(path) as temporary, temporary.open("wb") as file:
        file.writelines(data)
        if sync:
            file.flush()
            os.fsync(file.fileno())


def _read_from(name: str) -> list[str]:
    if "%" in name:
        with suppress(InputError):  # reading it will say why
            return patterns.behind(name)
    return ["/dev/stdin" if name == "-" else name]


def identity(name: str | os.PathLike[str]) -> object:
    """Equal for all names of one file: through links and mounts, and in any letter case where that is ignored."""
    try:
        status = Path(name).stat()
    except OSError:
        return os.path.realpath(name)
    except ValueError:  # no file can have this name
        return name
    return status.st_dev, status.st_ino


def check_targets(targets: Iterable[Path | None], inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    names = {str(name) for name in inputs if name}
    taken = {identity(file) for name in names for file in _read_from(name)}
    for path in filter(None, targets):
        with _explained(path):
            stream = is_stream(path)
            if identity(path) in taken and (path.is_file() or not stream):
                raise InputError(f"{path} is also an input or another output; writing it would lose that file")
            if stream:
                continue
            taken.add(identity(path))
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            _check_writable(path, Path(os.path.realpath(path)).parent)


def _check_writable(path: Path, folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {path}: {nearest} is not a writable folder")


def check_folder(folder: Path | None) -> None:
    """Before any work: files can be written in it, though their names are not known yet."""
    if folder:
        with _explained(folder):
            _check_writable(folder, Path(os.path.realpath(folder)))
