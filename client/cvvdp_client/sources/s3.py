"""Signs requests for s3:// addresses, with botocore's usual credentials."""

import os
import threading
from functools import lru_cache
from typing import Any
from urllib.parse import quote, urlsplit

from cvvdp_client.errors import InputError, one_line
from cvvdp_client.system.addresses import Address

_lock = threading.Lock()  # botocore's sessions are not made for threads
_regions: dict[str, str] = {}  # of the buckets that have said where they are


@lru_cache(4)
def _session(_settings: object) -> Any:
    from botocore.session import Session

    session = Session()
    return session, session.get_credentials(), session.get_config_variable("ca_bundle")


@lru_cache(16)
def _endpoint(session: Any, region: str | None) -> tuple[str, str]:
    from botocore import UNSIGNED
    from botocore.config import Config

    client = session.create_client("s3", region, config=Config(signature_version=UNSIGNED))
    return client.meta.endpoint_url, client.meta.region_name.replace("aws-global", "us-east-1")


def has_moved(address: Address, region: str | None) -> bool:
    """Whether an answer names another region than was asked. The next request then goes there."""
    bucket = address.origin[1]
    if not region or not region.replace("-", "").isalnum() or _regions.get(bucket) == region:
        return False
    _regions[bucket] = region
    return True


def signed(address: Address, headers: dict[str, str]) -> tuple[str, dict[str, str], str | None]:
    """The URL, its headers, and the file of the authorities to trust. Without credentials it asks as anyone could."""
    try:
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.exceptions import BotoCoreError, ClientError
    except ImportError:
        raise InputError(f"{address} needs botocore; install cvvdp-client[s3]") from None
    path, mark, query = address.url.partition("://")[2].partition("?")
    bucket, _, key = path.partition("/")
    if not (bucket and key) or "@" in bucket:
        raise InputError(f"{address} must be s3://BUCKET/KEY, with the credentials where the AWS tools keep them")
    try:
        with _lock:
            session, credentials, authorities = _session(tuple(x for x in os.environ.items() if x[0].startswith("AWS")))
            endpoint, region = _endpoint(session, _regions.get(bucket.lower()))
        host = urlsplit(endpoint).netloc
        is_virtual = host.endswith(".amazonaws.com") and bucket.replace("-", "").isalnum() and "vpce" not in host
        base = f"https://{bucket}.{host}" if is_virtual else f"{endpoint.rstrip('/')}/{quote(bucket)}"
        request = AWSRequest("GET", f"{base}/{quote(key, errors='surrogateescape')}{mark}{query}", headers)
        if credentials:
            S3SigV4Auth(credentials.get_frozen_credentials(), "s3", region).add_auth(request)
        return request.url, dict(request.headers.items()), authorities
    except (BotoCoreError, ClientError, ValueError) as error:
        problem = one_line(error)
    raise InputError(f"cannot read {address}, because of the AWS settings: {problem}")
