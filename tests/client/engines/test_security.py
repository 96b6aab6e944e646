"""TLS, mutual TLS and the bearer token, against real servers."""

import re
from urllib.request import ProxyHandler, build_opener

import grpc
import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from certificates import certify
from cvvdp_client import EngineError, InputError, Scorer, score
from reference.cases import pictures
from serve import free_port
from serving import FUSED
from support import ROOT

PAIR = pictures(1, 16, 16)
TOKEN = "correct-horse-battery"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    authority, other = certify(folder, "ca"), certify(folder, "other")
    for name, issuer in (("localhost", authority), ("client", authority), ("stranger", other)):
        certify(folder, name, issuer)
    return folder


def secure_server(model, pki, *flags):
    files = [
        f"--grpc-server-cert={pki}/localhost.crt",
        f"--grpc-server-key={pki}/localhost.key",
        f"--grpc-root-cert={pki}/ca.crt",
    ]
    return model.server(pki, flags=["--grpc-use-ssl=1", *files, *flags])


def test_tls_and_token(model, pki, native, monkeypatch, cli):
    restriction = f"--grpc-restricted-protocol=inference,model-config:authorization=Bearer {TOKEN}"
    with secure_server(model, pki, restriction) as server:
        name, ca = f"localhost:{server.port}", pki / "ca.crt"
        with pytest.raises(EngineError, match="CVVDP_TOKEN is missing or was refused"):
            Scorer(server=name, tls_ca=ca)
        monkeypatch.setenv("CVVDP_TOKEN", "wrong-horse")
        status, out, err = cli("score", "a.png", "b.png", "--server", name, "--tls-ca", ca, "--debug")
        assert status == 3 and "refused" in err and "wrong-horse" not in out + err
        monkeypatch.setenv("CVVDP_TOKEN", TOKEN)
        result = score(*PAIR, server=name, tls_ca=ca)
        assert result.jod == pytest.approx(native.score(*PAIR).jod, abs=1e-5) and TOKEN not in str(result.to_dict())
        for settings, cause in (
            ({"server": name, "tls_ca": pki / "other.crt"}, "certificate was refused"),
            ({"server": name, "tls": True}, "certificate was refused"),
            ({"server": server.address, "tls_ca": ca}, "certificate was refused.*(?i:name)"),
            ({"server": name}, "need `tls`"),
        ):
            with pytest.raises(EngineError, match=cause):
                Scorer(**settings)


def test_mutual_tls(model, pki):
    with secure_server(model, pki, "--grpc-use-ssl-mutual=1") as server:
        trust = {"server": f"localhost:{server.port}", "tls_ca": pki / "ca.crt"}
        assert score(PAIR[0], PAIR[0], **trust, tls_cert=pki / "client.crt", tls_key=pki / "client.key").jod == 10
        for identity in ({}, {"tls_cert": pki / "stranger.crt", "tls_key": pki / "stranger.key"}):
            with pytest.raises(EngineError, match="client certificate"):
                Scorer(**trust, **identity)
        with pytest.raises(InputError, match="not the unencrypted key"):
            Scorer(**trust, tls_cert=pki / "client.crt", tls_key=pki / "stranger.key")


def test_tls_to_a_plain_server(pki, server):
    with pytest.raises(EngineError, match="not speak TLS"):
        Scorer(server=server.address, tls_ca=pki / "ca.crt")


def test_the_documented_token_guards_every_call_but_health(tmp_path):
    flags = re.findall(r"'(--\w+-restricted-.*?)'", (ROOT / "docs" / "serving.md").read_text())
    port = free_port()
    flags = [flag.replace("TOKEN", TOKEN) for flag in flags] + ["--allow-http=true", f"--http-port={port}"]
    with FUSED.server(tmp_path, flags=flags) as server, grpc.insecure_channel(server.address) as channel:
        stub, unguarded = service_pb2_grpc.GRPCInferenceServiceStub(channel), set()
        for method in service_pb2.DESCRIPTOR.services_by_name["GRPCInferenceService"].methods:
            request = getattr(service_pb2, method.input_type.name)()
            try:
                answer = getattr(stub, method.name)(iter([request]) if method.client_streaming else request, timeout=30)
                said = str(list(answer) if method.server_streaming else answer)
            except grpc.RpcError as error:
                said = error.details()
            unguarded |= set() if "restricted" in said else {method.name}
        assert unguarded == {"ServerLive", "ServerReady", "ModelReady"}
        get = build_opener(ProxyHandler({})).open
        assert get(f"http://127.0.0.1:{port}/v2/health/ready").status == 200
        for path in ("", "/logging", "/trace/setting", "/models/stats", "/systemsharedmemory/status"):
            with pytest.raises(OSError, match="403"):
                get(f"http://127.0.0.1:{port}/v2{path}")
