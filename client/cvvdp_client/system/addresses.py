"""URLs as names that can be shown."""

import os
import re
from urllib.parse import urlsplit

_URL = re.compile(r"(https?|s3)://", re.IGNORECASE)
_ANY_URL = re.compile(r"\b[a-z][a-z0-9+]*://\S+", re.IGNORECASE)


def _shown(url: str) -> str:
    """A password may hold any character but a slash."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://" + re.sub(r"\?[^#]*", "", re.sub(r"^[^/]*@", "", rest), count=1)


def without_secrets(text: str) -> str:
    """For text that may quote a URL as it was given."""

    def shown(match: re.Match[str]) -> str:
        url = match[0].rstrip("'\",;:).")
        return _shown(url) + match[0][len(url) :]

    return _ANY_URL.sub(shown, text)


class Address(str):
    """As text, it is a URL without its user, its password and its query. Only `url` has those."""

    url: str

    @classmethod
    def of(cls, url: str) -> "Address":
        address = cls(_shown(url))
        address.url = url
        return address

    def __eq__(self, other: object) -> bool:
        return self.url == other.url if isinstance(other, Address) else str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return str.__hash__(self)

    @property
    def origin(self) -> tuple[str, str]:
        parts = urlsplit(self)
        return parts.scheme, parts.netloc.lower()


def is_url(name: str) -> bool:
    return bool(_URL.match(name))


def is_script(name: str) -> bool:
    """Of VapourSynth's."""
    return name.lower().endswith(".vpy")


def as_name(given: str | os.PathLike[str]) -> str:
    name = os.fsdecode(given)
    return Address.of(name) if is_url(name) and not isinstance(name, Address) else name


def split_variant(name: str) -> tuple[str, str | None]:
    """A playlist and the label of one of its variants, from `playlist#label`. A file that exists is no such name."""
    if isinstance(name, Address):
        url, mark, label = name.url.rpartition("#")
        is_key = name.lower().startswith("s3") and not re.search(r"\.(m3u8?|mpd)(\?|$)", url, re.IGNORECASE)
        return (Address.of(url), label) if mark and not is_key else (name, None)
    path, mark, label = name.rpartition("#")
    return (path, label) if mark and not os.path.lexists(name) and os.path.isfile(path) else (name, None)  # noqa: PTH113


def with_variant(name: str, label: str) -> str:
    return Address.of(f"{name.url}#{label}") if isinstance(name, Address) else f"{name}#{label}"
