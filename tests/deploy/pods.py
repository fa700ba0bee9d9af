"""Running the containers of rendered manifests, or of the Compose file, as local processes.

Each gets its own commands, environment and mounts. Only addresses and file paths are changed.
"""

import base64
import functools
import http.client
import json
import os
import re
import shutil
import ssl
import subprocess
from contextlib import closing, suppress
from dataclasses import dataclass, field

import pytest
import yaml

import perpro
from perpro._core.credentials import Credentials, basic_authorization
from perpro._files.text import read_secret
from perpro_cli.federation.sample import free_ports
from tests.e2e.processes import ROOT, wait_until
from tests.federation import Answer

KUBERNETES = "1.33"
PORTS = (8080, 8443, 9001, 9090, 9443, 10443)
PODS = ("ruote", "courier", "gateway")
_ADDRESS = re.compile(rf"(?:\b(ruote|courier|localhost)(?=:))?(:|port_value: )({'|'.join(map(str, PORTS))})\b")


@functools.cache
def render(folder):
    kubectl = shutil.which("kubectl", path=f"{ROOT / '.tools'}{os.pathsep}{os.environ['PATH']}")
    if kubectl is None and not os.environ.get("CI"):
        pytest.skip("rendering the manifests needs kubectl")
    result = subprocess.run(
        [kubectl, "kustomize", ROOT / "deploy" / folder], capture_output=True, text=True, check=False
    )
    assert (result.returncode, result.stderr) == (0, "")
    return list(yaml.safe_load_all(result.stdout))


def of_kind(manifests, kind):
    return {item["metadata"]["name"]: item for item in manifests if item["kind"] == kind}


@dataclass
class Container:
    name: str
    command: list
    env: dict
    mounts: dict
    """By path, the files in it."""
    probes: dict = field(default_factory=dict)


def containers_of(manifests, pod):
    """In the order in which they start."""
    spec = of_kind(manifests, "Deployment")[pod]["spec"]["template"]["spec"]
    volumes = {volume["name"]: volume for volume in spec["volumes"]}

    def secret(name):
        return {k: base64.b64decode(v).decode() for k, v in of_kind(manifests, "Secret")[name]["data"].items()}

    def files(volume):
        if "emptyDir" in volume:
            return {}
        if "persistentVolumeClaim" in volume:
            assert volume["persistentVolumeClaim"]["claimName"] in of_kind(manifests, "PersistentVolumeClaim")
            return {}
        source = volume.get("secret") or volume["configMap"]
        data = (
            secret(source["secretName"])
            if "secret" in volume
            else of_kind(manifests, "ConfigMap")[source["name"]]["data"]
        )
        return {item["path"]: data[item["key"]] for item in source["items"]} if "items" in source else data

    def value(variable):
        reference = variable.get("valueFrom", {}).get("secretKeyRef")
        return secret(reference["name"])[reference["key"]] if reference else variable["value"]

    return [
        Container(
            container["name"],
            container.get("command"),
            {variable["name"]: value(variable) for variable in container.get("env", ())},
            {mount["mountPath"]: files(volumes[mount["name"]]) for mount in container.get("volumeMounts", ())},
            {kind: probe["httpGet"] for kind, probe in container.items() if kind.endswith("Probe")},
        )
        for container in (*spec.get("initContainers", ()), *spec["containers"])
    ]


class Cluster:
    def __init__(self, launcher):
        self.launcher = launcher
        self.federation = launcher.folder / "federation"
        free = iter(free_ports(len(PODS) * len(PORTS)))
        self.ports = {(pod, port): next(free) for pod in PODS for port in PORTS}
        self.running = {}

    def with_sample(self, *init_options):
        self.perpro("init", "federation", *init_options)
        return self

    def perpro(self, *arguments):
        result = self.launcher.run("perpro", *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def secrets(self):
        return json.loads(self.perpro("secrets", "federation", "--engine", "ruote", "--engine", "courier"))["items"]

    def root(self, pod, name):
        return self.launcher.folder / "pods" / pod / name

    def localised(self, text, pod, name):
        def address(found):
            host = "localhost" if found[1] else ""
            return f"{host}{found[2]}{self.ports[found[1] if found[1] in PODS else pod, int(found[3])]}"

        text = _ADDRESS.sub(address, text).replace("0.0.0.0", "127.0.0.1")  # noqa: S104
        return re.sub(r"/(?=etc/(perpro|engine)\b|data/|var/lib/perpro\b)", f"{self.root(pod, name)}/", text)

    def mount(self, pod, container):
        """As the kubelet does: each file is a link through `..data`, which is swapped."""
        for path, files in container.mounts.items():
            folder = self.root(pod, container.name) / path[1:]
            version = folder / f"..{os.urandom(4).hex()}"
            version.mkdir(parents=True)
            for name, text in files.items():
                is_config = name.endswith((".toml", ".yaml"))
                (version / name).write_text(self.localised(text, pod, container.name) if is_config else text)
            (folder / "..next").symlink_to(version.name)
            (folder / "..next").replace(folder / "..data")
            for name in files:
                with suppress(FileExistsError):
                    (folder / name).symlink_to(f"..data/{name}")

    def start(self, pod, container):
        local = functools.partial(self.localised, pod=pod, name=container.name)
        variables = [f"{name}={local(value)}" for name, value in container.env.items()]
        with self.root(pod, f"{container.name}.log").open("a") as log:
            process = self.launcher.start("env", *variables, *map(local, container.command), stdout=log, stderr=log)
        self.running[pod, container.name] = process, container

    def log(self, pod, name):
        return self.root(pod, f"{name}.log").read_text()

    def passes(self, pod, name, kind):
        process, container = self.running[pod, name]
        assert process.poll() is None, self.log(pod, name)
        if (probe := container.probes.get(kind)) is None:
            return True
        try:
            return self.http(pod, probe["port"], "GET", probe["path"], tls=probe.get("scheme") == "HTTPS").status == 200
        except OSError:
            return False

    def run(self, pods):
        """A container starts when the one before it has passed its startup probe."""
        for position in range(max(map(len, pods.values()))):
            turn = {pod: containers[position] for pod, containers in pods.items() if position < len(containers)}
            for pod, container in turn.items():
                self.mount(pod, container)
                self.start(pod, container)
            for pod, container in turn.items():
                wait_until(functools.partial(self.passes, pod, container.name, "startupProbe"))
        for pod, name in self.running:
            for kind in ("livenessProbe", "readinessProbe"):
                wait_until(functools.partial(self.passes, pod, name, kind))
        wait_until(self._gateway_is_ready)

    def _gateway_is_ready(self):
        assert all(self.passes(pod, name, "none") for pod, name in self.running)
        with suppress(ConnectionError):
            return self.http("gateway", 8443, "GET", "/readyz").status == 200

    def context(self):
        return ssl.create_default_context(cafile=self.federation / "tls/ca.crt")

    def http(self, pod, port, method, path, headers=(), body=None, *, tls=True):
        """The path is sent as it is written."""
        address = ("localhost", self.ports[pod, port])
        context = self.context() if tls is True else tls
        made = http.client.HTTPSConnection(*address, context=context) if tls else http.client.HTTPConnection(*address)
        with closing(made) as connection:
            kind = {} if body is None else {"Content-Type": "application/json"}
            sent = {"Accept": "application/json", **kind, **dict(headers)}
            connection.request(method, path, None if body is None else json.dumps(body), sent)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read().decode())

    def key(self, name):
        return perpro.load_signing_key(self.federation / "principals" / name / "key.jwk")

    def issue(self, issuer, engine, workflow, actions, **options):
        target = {"engine": engine, "workflow": workflow, "actions": actions, "valid_for": "1h"}
        return perpro.issue(self.key(issuer), issuer=issuer, subject=issuer, **target, **options)

    def presenting(self, voucher):
        name = voucher.unverified.subject
        secret = read_secret(self.federation / "principals" / name / "secret")
        return {"Authorization": basic_authorization(Credentials(name, secret)), "Voucher": voucher.token}

    def start_jobs(self):
        """Start a job on each engine through the gateway, and give the statuses of inspecting them."""
        statuses = []
        for engine, workflow in (("ruote", "billing"), ("courier", "delivery")):
            headers = self.presenting(self.issue("manager", engine, workflow, ["start", "inspect"]))
            started = self.http(
                "gateway", 8443, "POST", "/activations", headers, {"engine": engine, "workflow": workflow}
            )
            assert started.status == 201, started.text
            statuses.append(self.http("gateway", 8443, "GET", f"/progress/{started.json['id']}", headers).status)
        return statuses

    def stop(self):
        self.launcher.kill_all()
        for process, _ in self.running.values():
            process.wait()
