"""The files of deploy/ and the CI recipes, each through a real validator; and the image's flags on a real server."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from functools import reduce
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from cvvdp_client import __version__
from cvvdp_client.engines import blocking
from cvvdp_client.engines.choice import SERVER_DEVICE, SERVER_GPU_MEM
from cvvdp_client.engines.opencl.layout import Layout
from cvvdp_client.engines.triton.segments import IN_FLIGHT
from cvvdp_client.hosting import heartbeat
from cvvdp_core.coding import Coding
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from cvvdp_export.configs import SLOTS
from reference.cases import pictures
from serve import FUSED, Server, free_port
from serving import MODELS, fused_process
from support import ROOT, validate, wait_until

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
OBJECTS = {entry["kind"]: entry["spec"] for path in MANIFESTS for entry in yaml.safe_load_all(path.read_text())}


def instruction(name):
    return json.loads(re.search(f"^{name} (.*)", DOCKERFILE, re.MULTILINE)[1])


def test_validators(promtool, tmp_path):
    validate("hadolint", *DEPLOY.glob("*Dockerfile"))
    validate("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    validate("kubernetes-validate", "--strict", *MANIFESTS)
    config = yaml.safe_load((DEPLOY / "monitoring" / "prometheus.yaml").read_text())
    # Debian builds Prometheus without Kubernetes discovery, so its promtool does not know this key.
    assert config["scrape_configs"][0].pop("kubernetes_sd_configs") == [{"role": "pod"}]
    config["rule_files"] = [str(DEPLOY / "monitoring" / name) for name in config["rule_files"]]
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))
    validate(promtool, "check", "config", tmp_path / "prometheus.yaml")


def test_the_variants_for_nodes_without_a_gpu(tmp_path):
    override = tmp_path / "compose.yaml"  # the schema's validator does not know Compose's own tag
    override.write_text((DEPLOY / "compose.cpu.yaml").read_text().replace("!reset", ""))
    validate("check-jsonschema", "--builtin-schema", "vendor.compose-spec", override)
    assert yaml.safe_load(override.read_text())["services"]["server"]["environment"] == {SERVER_DEVICE: "cpu"}

    base = yaml.safe_load((DEPLOY / "kubernetes" / "Kustomization").read_text())
    assert base["resources"] == [path.name for path in MANIFESTS]
    deployment = next(yaml.safe_load_all((DEPLOY / "kubernetes" / "server.yaml").read_text()))
    (patch,) = yaml.safe_load((DEPLOY / "kubernetes-cpu" / "kustomization.yaml").read_text())["patches"]
    assert patch["target"] == {"kind": deployment["kind"], "name": deployment["metadata"]["name"]}
    for change in yaml.safe_load(patch["patch"]):
        *parents, key = change["path"].split("/")[1:]
        place = reduce(lambda value, step: value[int(step) if step.isdigit() else step], parents, deployment)
        assert (place.pop(key, None) is None) == (change["op"] == "add")
        place.update({key: change["value"]} if "value" in change else {})
    (tmp_path / "server.yaml").write_text(patched := yaml.safe_dump(deployment))
    validate("kubernetes-validate", "--strict", tmp_path / "server.yaml")
    assert "gpu" not in patched and SERVER_DEVICE in patched


def test_the_release_workflow():
    validate("check-jsonschema", "--builtin-schema", "vendor.github-workflows", ROOT / ".github/workflows/release.yml")


@pytest.mark.parametrize(("index", "schema"), [(0, "github-workflows"), (1, "gitlab-ci")])
def test_ci_recipes(tmp_path, index, schema):
    (tmp_path / "ci.yml").write_text(
        re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "batch.md").read_text(), re.DOTALL)[index]
    )
    validate("check-jsonschema", "--builtin-schema", f"vendor.{schema}", tmp_path / "ci.yml")


def test_nothing_is_published_and_nothing_runs_as_root():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service.get("ports", []))
    assert OBJECTS["Service"]["clusterIP"] == "None" and "Ingress" not in OBJECTS
    assert all("\nUSER 1000" in path.read_text() for path in DEPLOY.glob("*Dockerfile"))
    images = [service["image"] for service in services.values()] + [
        OBJECTS["Deployment"]["template"]["spec"]["containers"][0]["image"]
    ]
    assert all(image.endswith(f":{__version__}") for image in images)


def started_with(folder, gigabytes, *flags):
    """The pool's GB and the fused model's, as the image's script gives them to Triton on such a card."""
    programs = {"nvidia-smi": f"echo {int(gigabytes * 1e9 / 2**20) + 1}" if gigabytes else "exit 9"}
    for name, code in (programs | {"tritonserver": f'echo "$@" "share=${{{SERVER_GPU_MEM}:-0}}"'}).items():
        (folder / name).write_text(f"#!/bin/sh\n{code}\n")
        (folder / name).chmod(0o755)
    (beat := folder / "beat").touch()
    variables = {"PATH": f"{folder}:{os.environ['PATH']}", heartbeat.VARIABLE: str(beat)}
    said = subprocess.check_output([DEPLOY / "image" / "start.sh", "--given", *flags], env=variables, text=True)
    assert "--given" in said and not beat.exists()
    return int(["0", *re.findall(r"pool-byte-size=0:(\d+)", said)][-1]) / 1e9, float(said.partition("share=")[2])


def test_the_pool_follows_the_card(tmp_path):
    assert [started_with(tmp_path, card) for card in (None, 4, 6)] == [(0, 0), (0.064, 2.9), (0.4, 4.6)]
    assert started_with(tmp_path, 16, "--cuda-memory-pool-byte-size=0:0") == (0, 15)


def test_the_settings_for_each_card_follow_the_formulas_and_fit(tmp_path):
    page = (ROOT / "docs" / "capacity.md").read_text()
    rows = re.findall(r"^\| (\d+) GB.*? \| (\w+)30 \|" + r" ([\d.]+) \|" * 7, page, re.MULTILINE)
    assert {row[0] for row in rows} == {"8", "16", "24", "80"}
    for card, content, *numbers in rows:
        gpu_mem, clips, pool, arenas, fused_clips, fused, total = map(float, numbers)
        coding = Coding(*{"1080p": (1080, 1920), "4K": (2160, 3840)}[content], 10, "bt709", False, (2, 2))
        plan, pixels = make_plan(coding, coding, PRESETS["standard_fhd"], 30), coding.height * coding.width / 1e9
        block = blocking.gpu_block(plan, gpu_mem)
        history = 48 * (plan.history + block)
        assert pool == pytest.approx(started_with(tmp_path, int(card))[0], abs=0.05)
        assert clips == min(pool // (pixels * (history + 60 * IN_FLIGHT * block)), SLOTS)
        assert arenas == pytest.approx(pixels * (history + 425 * block), abs=0.1)
        on_device = Layout([plan], True, blocking.fused_block(plan)).device_bytes
        assert fused == pytest.approx(fused_clips * on_device / 1e9, abs=0.1)
        assert total == pytest.approx(pool + arenas + fused + 1, abs=0.01) and total <= int(card)
    assert "\nCMD" not in DOCKERFILE  # a container's own flags would replace it


def test_a_gpu_deployment_does_not_start_without_its_gpu(model, tmp_path):
    container = OBJECTS["Deployment"]["template"]["spec"]["containers"][0]
    flags, variables = container["args"], {entry["name"]: entry["value"] for entry in container["env"]}
    service = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["server"]
    assert (service["command"], service["environment"]) == (flags, variables)
    assert container["resources"]["limits"]["nvidia.com/gpu"] == 1
    assert service["deploy"]["resources"]["reservations"]["devices"][0]["count"] == 1
    with pytest.raises(RuntimeError, match="did not start"), model.server(tmp_path, flags=flags, variables=variables):
        pass
    assert re.search(
        "KIND_GPU but no GPUs|no GPU works|specifies invalid or unsupported gpu", (tmp_path / "log").read_text()
    )


def test_the_images_flags_probes_and_metrics(tmp_path):
    http, metrics = free_port(), free_port()
    copied = {target: ROOT / source for source, target in re.findall(r"^COPY (\S+) (\S+)", DOCKERFILE, re.MULTILINE)}
    flags = [
        re.sub(r"(?<=repository=).*", lambda target: str(copied[target[0]]), flag)
        for flag in instruction("ENTRYPOINT")[2:]
    ]
    flags += ["--allow-http=true", f"--http-port={http}", "--allow-metrics=true", f"--metrics-port={metrics}"]
    container, get = OBJECTS["Deployment"]["template"]["spec"]["containers"][0], build_opener(ProxyHandler({})).open
    clip = pictures(3, 32, 32)
    with Server(flags=flags, log=tmp_path / "log") as pod:
        for model in MODELS.values():
            with model.scorer(pod.address) as scorer:
                assert f"[{model.name}: " in scorer.score(*clip, fps=30).device
        for probe in ("startupProbe", "readinessProbe"):
            assert get(f"http://127.0.0.1:{http}{container[probe]['httpGet']['path']}").status == 200
        with pytest.raises(OSError, match="HTTP Error"):  # model control is off
            get(f"http://127.0.0.1:{http}/v2/repository/models/cvvdp/unload", b"")

        rule = yaml.safe_load((DEPLOY / "monitoring" / "rules.yaml").read_text())["groups"][0]["rules"][0]
        name, models = re.search(r'(nv_\w+)\{model=~"(.*?)"', rule["expr"]).groups()
        page = get(f"http://127.0.0.1:{metrics}/metrics").read().decode()
        queued = dict(re.findall(rf'^{name}\{{model="({models})",.*\}} (\d+)', page, re.MULTILINE))
        assert all(int(queued[part]) > 0 for model in MODELS.values() for part in (*model.ordered, model.scoring))
        assert rule["record"] == OBJECTS["HorizontalPodAutoscaler"]["metrics"][0]["pods"]["metric"]["name"]
        adapter = yaml.safe_load((DEPLOY / "monitoring" / "adapter-values.yaml").read_text())
        assert adapter["rules"]["custom"][0]["seriesQuery"].startswith(rule["record"])
        assert adapter["prometheus"]["url"].startswith("http") and adapter["prometheus"]["port"]


def test_the_liveness_probe_fails_once_the_fused_model_has_died(tmp_path, curl):
    http, beat = free_port(), tmp_path / "beat"
    probe = OBJECTS["Deployment"]["template"]["spec"]["containers"][0]["livenessProbe"]["exec"]["command"]
    probe = [word.replace("/opt/cvvdp", str(DEPLOY / "image")).replace(":8000", f":{http}") for word in probe]
    variables, flags = {heartbeat.VARIABLE: str(beat)}, ["--allow-http=true", f"--http-port={http}"]
    assert f"\nENV {heartbeat.VARIABLE}=/tmp/" in DOCKERFILE and "\nCOPY deploy/image /opt/cvvdp\n" in DOCKERFILE

    def is_alive():
        return not subprocess.run(probe, env=os.environ | variables, check=False).returncode

    with MODELS["fused"].server(tmp_path, flags=flags, variables=variables) as pod:
        assert is_alive()
        os.utime(beat, (time.time() - 30,) * 2)
        wait_until(is_alive)
        (process := fused_process(pod)).kill()
        wait_until(lambda: process.status() == "zombie")
        os.utime(beat, (time.time() - 30,) * 2)
        time.sleep(2)  # in which it would have beaten
        assert not is_alive()
        pod.process.terminate()
        pod.process.wait(60)


def test_a_stopping_server_exits_and_its_segment_moves_to_another(model, tmp_path, native, server):
    clip = pictures(120, 32, 32)
    with model.server(tmp_path) as pod, model.scorer([pod.address, server.address]) as both:
        pending = [lambda: pod.process.send_signal(signal.SIGTERM)]
        result = both.score(*clip, fps=30, progress=lambda *_: pending and pending.pop()())
        assert pod.process.wait(60) >= 0
    assert result.jod == pytest.approx(native.score(*clip, fps=30).jod, abs=1e-5)


@pytest.mark.parametrize(
    ("mishap", "patience"),
    [("kill -STOP $PPID; sleep 4; kill -CONT $PPID", 10), ("sleep 600", 2)],
    ids=["it misses a health check", "it hangs"],
)
def test_a_start_that_goes_wrong_is_made_again(tmp_path, monkeypatch, mishap, patience):
    repository = shutil.copytree(FUSED, tmp_path / "repository")
    first_time = f"if mkdir {tmp_path}/tried; then {mishap}; fi"
    with (repository / "cvvdp_fused" / "1" / "model.py").open("a") as code:
        code.write(f"import subprocess\nsubprocess.run({first_time!r}, shell=True)\n")
    monkeypatch.setattr("serve.STALL_SECONDS", patience)
    with Server(repositories=[repository], log=tmp_path / "log") as server:
        assert server.log.read_text().count("loading: cvvdp_fused") > 1
