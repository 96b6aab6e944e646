"""One GET, through redirects and proxies. Credentials go only to the origin that they were given for.

urllib3's errors quote whole URLs, so none of them leaves this file, not even as the context of one of ours.
"""

import os
import socket
import ssl
from collections.abc import Iterator
from functools import lru_cache
from http import HTTPStatus
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import exceptions

from cvvdp_client._version import __version__
from cvvdp_client.errors import InputError
from cvvdp_client.sources import s3
from cvvdp_client.system.addresses import Address

_REDIRECTS, _MOST_REDIRECTS = (301, 302, 303, 307, 308), 8
_PASSING = (408, 429, 500, 502, 503, 504)
_CONNECTIONS = 16  # that are kept for each host


class Interruption(Exception):
    """Trying again may help."""


@lru_cache(8)
def _pool(proxy: str | None, authorities: str | None, _process: int, _trusted: object) -> urllib3.PoolManager:
    if not proxy:
        return urllib3.PoolManager(maxsize=_CONNECTIONS, ca_certs=authorities)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    return urllib3.ProxyManager(
        proxy, proxy_headers=_basic(proxy, "Proxy-"), maxsize=_CONNECTIONS, ca_certs=authorities
    )


def _basic(url: str, lead: str = "") -> dict[str, str]:
    parts = urlsplit(url)
    if parts.username is None:
        return {}
    pair = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode().decode("latin-1")
    return {f"{lead}Authorization": urllib3.make_headers(basic_auth=pair)["authorization"]}


def _failure(error: Exception, name: str) -> Exception:
    causes: list[object] = [error]
    for cause in causes:  # which grows
        inner = (getattr(cause, "__cause__", None), *getattr(cause, "args", ()))
        causes += [each for each in inner if isinstance(each, BaseException) and each not in causes]
    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return InputError(
                f"cannot read {name}: its certificate is not trusted ({cause.verify_message}); "
                "SSL_CERT_FILE can name another authority"
            )
        if isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN:
            return InputError(f"cannot read {name}: its host is not known")
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLZeroReturnError):
            return InputError(f"cannot read {name}: TLS failed ({cause.reason})")
    if isinstance(error, ValueError):
        return InputError(f"cannot read {name}: it is not a valid URL, or its proxy is not")
    stated = next((cause.strerror for cause in causes if isinstance(cause, OSError) and cause.strerror), None)
    is_stall = isinstance(error, exceptions.TimeoutError)
    return Interruption(stated or ("the server does not answer" if is_stall else "the connection was cut"))


def _ask(address: Address, url: str, headers: dict[str, str], timeout: float) -> urllib3.BaseHTTPResponse:
    headers, authorities = headers | {"User-Agent": f"cvvdp-client/{__version__}"}, None
    try:
        if url.lower().startswith("s3"):
            url, headers, authorities = s3.signed(address, headers)
        elif Address.of(url).origin == address.origin:
            headers |= _basic(address.url)
        parts = urlsplit(url)
        parts = parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="")
        proxy = None if proxy_bypass(parts.netloc) else getproxies().get(parts.scheme)
        pool = _pool(proxy, authorities, os.getpid(), os.environ.get("SSL_CERT_FILE"))
        return pool.request(
            "GET",
            parts.geturl(),
            headers=headers,
            timeout=timeout,
            retries=False,
            redirect=False,
            preload_content=False,
        )
    except InputError:
        raise
    except (exceptions.HTTPError, OSError, ValueError) as error:
        failure = _failure(error, address)
    raise failure


def get(address: Address, headers: dict[str, str], timeout: float) -> tuple[urllib3.BaseHTTPResponse, str]:
    """The answer, whose body is still to be read, and the URL that gave it."""
    url = address.url
    for _ in range(_MOST_REDIRECTS):
        answer = _ask(address, url, headers, timeout)
        if answer.status in (200, 206, 412, 416):
            return answer, url
        answer.close()
        status = f"{answer.status} {HTTPStatus(answer.status).phrase if answer.status in [*HTTPStatus] else ''}".strip()
        if answer.status in _PASSING:
            raise Interruption(f"the server answers {status}")
        if url.lower().startswith("s3") and s3.has_moved(address, answer.headers.get("x-amz-bucket-region")):
            continue
        if answer.status not in _REDIRECTS or not (target := answer.headers.get("Location")):
            raise InputError(f"cannot read {address}: the server answers {status}")
        allowed = ("https:",) if url.lower().startswith("https") else ("http:", "https:")
        if not (url := urljoin(url, target)).lower().startswith(allowed):
            raise InputError(f"cannot read {address}: it redirects to something other than {' or '.join(allowed)}//")
    raise InputError(f"cannot read {address}: it redirects more than {_MOST_REDIRECTS} times")


def body(answer: urllib3.BaseHTTPResponse, name: str) -> Iterator[bytes]:
    """In pieces as they come, so that those before a cut are not lost."""
    try:
        while piece := answer.read1(2**20, decode_content=True):
            yield piece
        answer.release_conn()
        return
    except (exceptions.HTTPError, OSError) as error:
        failure = _failure(error, name)
    raise failure
