"""The cluster's files in deploy/, through their validators; and their commands on loopback."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml
from distributed import Client

from cvvdp_client import __version__, score
from serve import free_port
from support import ROOT, validate
from titles import three_shots, write_pair

COMPOSE = ROOT / "deploy" / "compose.cluster.yaml"
MANIFESTS = sorted((ROOT / "deploy" / "kubernetes-cluster").glob("*.yaml"))
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
OBJECTS = [entry for path in MANIFESTS for entry in yaml.safe_load_all(path.read_text())]
PODS = [entry["spec"]["template"] for entry in OBJECTS if entry["kind"] == "Deployment"]
CONTAINERS = [pod["spec"]["containers"][0] for pod in PODS]


def test_validators():
    validate("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    validate("kubernetes-validate", "--strict", *MANIFESTS)


def test_nothing_is_published():
    assert all(port.startswith("127.0.0.1:") for service in SERVICES.values() for port in service.get("ports", []))
    assert all("type" not in entry["spec"] for entry in OBJECTS if entry["kind"] == "Service")
    (policy,) = (entry["spec"] for entry in OBJECTS if entry["kind"] == "NetworkPolicy")
    assert all(pod["metadata"]["labels"].items() >= policy["podSelector"]["matchLabels"].items() for pod in PODS)
    assert {each["image"] for each in (*SERVICES.values(), *CONTAINERS)} == {f"cvvdp-cluster:{__version__}"}


@pytest.mark.parametrize("kind", ["compose", "kubernetes"])
def test_their_commands_make_a_cluster(cli, native, kind):
    commands = [[*SERVICES[name]["entrypoint"], *SERVICES[name]["command"]] for name in ("scheduler", "worker")]
    commands = commands if kind == "compose" else [[*each["command"], *each["args"]] for each in CONTAINERS]
    port, health, pair = free_port(), free_port(), write_pair(*three_shots())
    with ExitStack() as stack:
        for (program, *words), http in zip(commands, (health, 0), strict=True):
            words = [re.sub(r"//.*:", "//127.0.0.1:", word).replace("8786", str(port)) for word in words]
            words += ["--host", "127.0.0.1", "--dashboard-address", f"127.0.0.1:{http}"]
            process = subprocess.Popen([Path(sys.executable).parent / program, *words], start_new_session=True)
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, 9)
        with Client(f"127.0.0.1:{port}", timeout=60, set_as_default=False) as client:
            assert score(*pair, cluster=client).jod == native.score(*pair).jod
        probe = CONTAINERS[0]["livenessProbe"]["httpGet"]["path"]
        assert build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{health}{probe}").status == 200
