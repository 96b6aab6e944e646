"""TLS, and the bearer token."""

import os
import re
import ssl
from pathlib import Path

import grpc

from cvvdp_client.engines.setup import Setup
from cvvdp_client.errors import InputError

TOKEN_VARIABLE = "CVVDP_TOKEN"


def _pem(path: str | os.PathLike[str] | None, flag: str) -> bytes | None:
    if path is None:
        return None
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {flag} {path}: {error.strerror}") from error
    if b"-----BEGIN" not in content:
        raise InputError(f"{flag} {path} is not a PEM file")
    return content


class Security:
    def __init__(self, setup: Setup) -> None:
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not re.fullmatch(r"[!-~]*", self._token):
            raise InputError(f"{TOKEN_VARIABLE} must be printable ASCII without spaces")
        # A gateway reads the first header; Triton's own --grpc-restricted-protocol reads the second.
        names = ("authorization", "triton-grpc-protocol-authorization") if self._token else ()
        self.metadata = tuple((name, f"Bearer {self._token}") for name in names)
        self.has_certificate = bool(setup.tls_cert)
        self.credentials = None
        if setup.secure:
            files = _pem(setup.tls_ca, "--tls-ca"), _pem(setup.tls_key, "--tls-key"), _pem(setup.tls_cert, "--tls-cert")
            self.credentials = grpc.ssl_channel_credentials(*files)
        if setup.tls_cert:
            try:  # gRPC would only say that it failed to connect
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(setup.tls_cert, setup.tls_key, lambda: "")
            except ssl.SSLError as error:
                raise InputError(
                    f"--tls-key is not the unencrypted key of --tls-cert ({error.reason or error})"
                ) from error

    def redact(self, text: str) -> str:
        """A server may echo a header in its message."""
        return text.replace(self._token, "<token>") if self._token else text
