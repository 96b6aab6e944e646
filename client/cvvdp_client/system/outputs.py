"""Writing files so that each is either whole or untouched, and nothing else is lost."""

import os
import re
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.system import patterns, windows
from cvvdp_client.system.streams import write_all

_MOST_LINKS = 40  # as in Linux
_STANDARD = {"/dev/stdout": 1, "/dev/stderr": 2}  # these names work on Windows too
_PATIENCE = 2.0  # seconds, for a file that another program has open. A virus scanner lets go sooner.
_IN_USE = "another program has it open"


def descriptor(path: Path) -> int | None:
    """The open file that `path` names: as /dev/stdout or /dev/fd/3, or as the file that stdout or stderr goes to."""
    if number := _STANDARD.get(path.as_posix()):
        return number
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
        if path.is_file() and (status := path.stat()).st_ino:
            return next((number for number in (1, 2) if os.path.samestat(status, os.fstat(number))), None)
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
    if sys.platform == "win32":  # there the folder gives a file its access list
        return
    old = target.stat()
    for owner in (old.st_uid, -1):
        with suppress(OSError):
            os.chown(temporary, owner, old.st_gid)
            break
    with suppress(OSError):  # not every file system has modes
        temporary.chmod(stat.S_IMODE(old.st_mode))
    with suppress(AttributeError, OSError):
        os.setxattr(temporary, "system.posix_acl_access", os.getxattr(target, "system.posix_acl_access"))


def _in_time(rename: Callable[[], object]) -> bool:
    """Windows neither renames nor replaces a file that a program has open. Returns whether it has let go in time."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            rename()
            return True
        except PermissionError:
            if not windows.IS_WINDOWS:
                raise
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)


def _temporary(folder: Path) -> Path:
    return folder / f".cvvdp-{os.urandom(6).hex()}.part"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary file, whose content goes to `path` if the block ends well."""
    with _explained(path):
        if is_stream(path):
            with tempfile.TemporaryDirectory(prefix="cvvdp-", ignore_cleanup_errors=True) as folder:
                (temporary := _temporary(Path(folder))).touch()
                yield temporary
                with temporary.open("rb") as file:
                    _send(path, iter(lambda: file.read(2**20), b""))
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _temporary(target.parent)
        try:
            temporary.touch(0o600 if target.exists() else 0o666)  # what replaces a private file is never public
            yield temporary
            with suppress(FileNotFoundError):
                _inherit(temporary, target)
            if not _in_time(lambda: temporary.replace(target)):
                kept = temporary.replace(target.with_stem(f"{target.stem}-{os.urandom(3).hex()}"))
                raise PermissionError(f"{_IN_USE}, so the new one is {kept}")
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
        status = os.fstat(0) if name == "/dev/stdin" else Path(name).stat()
    except OSError:
        status = None
    except ValueError:  # no file can have this name
        return name
    # Some of Windows's network drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status and status.st_ino else os.path.normcase(os.path.realpath(name))


def check_targets(targets: Iterable[Path | None], inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    names = {str(name) for name in inputs if name}
    taken = {identity(file) for name in names for file in _read_from(name)}
    writable: set[Path] = set()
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
            _check_name(path)
            if (folder := Path(os.path.realpath(path)).parent) not in writable:
                _check_writable(path, folder)
                writable.add(folder)
            if windows.IS_WINDOWS and path.exists():
                _check_replaceable(path)


def _check_name(path: Path) -> None:
    if character := windows.forbidden_character(path):
        raise InputError(f"cannot write {path}: a name on Windows cannot hold {character!r}")


def _check_writable(path: Path, folder: Path) -> None:
    """By trying it, since `os.access` knows nothing of Windows's access lists."""
    nearest = next((each for each in (folder, *folder.parents) if each.exists()), folder)
    try:
        (trial := _temporary(nearest)).touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {nearest} is not a writable folder ({error.strerror})") from error
    with suppress(OSError):
        trial.unlink()


def _check_replaceable(path: Path) -> None:
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if not _in_time(lambda: path.rename(path)):
        raise InputError(f"cannot write {path}: {_IN_USE}, or it may not be replaced; close it there")


def check_folder(folder: Path | None) -> None:
    """Before any work: files can be written in it, though their names are not known yet."""
    if folder:
        with _explained(folder):
            _check_name(folder)
            _check_writable(folder, Path(os.path.realpath(folder)))
