"""What HLS and DASH have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from cvvdp_client.errors import InputError
from cvvdp_client.system.addresses import Address, is_url, without_secrets

MOST_SEGMENTS, MOST_VARIANTS = 200_000, 100


class Segment(NamedTuple):
    name: str  # of its file or object
    span: tuple[int, int] | None = None  # its first byte there, and its size
    seconds: float = 0  # 0 for an initialisation segment, and where the playlist does not say
    slack: float = 0  # by which it may be shorter than that
    restarts: bool = False  # whether its clock may not follow the last one's


class Track(NamedTuple):
    segments: list[Segment]
    has_end: bool = True


class Variant(NamedTuple):
    track: Callable[[], Track]
    size: str = ""  # such as 1280x720
    bandwidth: int = 0  # bits a second, as stated
    own_name: str = ""  # its id, or the name of its playlist


def encrypted(name: str, scheme: str) -> InputError:
    return InputError(f"{name} is encrypted ({scheme}); decrypt it first")


def too_many(name: str) -> InputError:
    return InputError(f"{name} has more segments than the limit of {MOST_SEGMENTS}")


def referred(base: str, reference: str) -> str:
    """What a playlist at `base` means by a URI. A local one may name only files, and a remote one only URLs."""
    shown, scheme = without_secrets(reference), urlsplit(reference).scheme
    if not isinstance(base, Address):
        if scheme[1:] or reference.startswith(("//", "\\\\")):
            raise InputError(f"{base} refers to {shown.partition('?')[0]}, but a local playlist may name only files")
        folder = Path(base) if base.endswith("/") else Path(base).parent
        path = folder / reference
        path = path if path.exists() else folder / unquote(urlsplit(reference).path)
        return f"{path}{'/' * reference.endswith('/')}"
    if base.origin[0] == "s3" and not scheme and not reference.startswith("//"):
        return Address.of(
            "s3" + urljoin("http" + base[2:].replace("#", "%23"), unquote(reference))[4:].replace("%23", "#")
        )
    url = urljoin(base.url, reference)
    if not is_url(url) or ((address := Address.of(url)).origin[0] == "s3" and address.origin != base.origin):
        raise InputError(f"{base} refers to {shown.partition('?')[0]}, which a playlist from there may not name")
    if address.origin == base.origin and "@" not in urlsplit(url).netloc:  # it has the playlist's password
        return Address.of(urlsplit(url)._replace(netloc=urlsplit(base.url).netloc).geturl())
    return address
