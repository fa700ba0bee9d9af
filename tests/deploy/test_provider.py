"""What `perpro provider manifests` writes. The engines are named as the pods that `Cluster` has ports for."""

import json
import shlex
from pathlib import Path

import pytest
import rtoml
from kubernetes_validate import validate

import perpro_engines
from tests.deploy.pods import KUBERNETES, PODS, containers_of, of_kind, render
from tests.e2e.processes import ROOT

SAMPLES = Path(perpro_engines.__file__).with_name("samples")
MANIFESTS = f"provider manifests --provider federation --deploy {ROOT / 'deploy'}"


def run(cluster, line, status=0):
    """Only a command that calls the gateway is given its authority, since it then starts slowly."""
    is_online = line.startswith(("org connect", "org add", "call"))
    trusting = ["env", f"SSL_CERT_FILE={cluster.federation}/tls/ca.crt"] if is_online else []
    result = cluster.launcher.run(*trusting, "perpro", *shlex.split(line))
    assert result.returncode == status, result.stderr
    return result.stdout + result.stderr * bool(status)


@pytest.mark.slow
def test_a_providers_own_manifests_carry_a_members_job_on_each_engine(cluster):
    (cluster.launcher.folder / "flyers.json").write_text('["define", {}, [["participant", {"ref": "printer"}, []]]]')
    ruote, courier = (f"http://127.0.0.1:{cluster.ports[pod, 8080]}" for pod in ("ruote", "courier"))
    for line in (
        f"provider create federation --name printco.example --engine ruote --kind ruote --url {ruote}/_ruote "
        f"--workflow flyers --definition flyers.json --public-url https://localhost:{cluster.ports['gateway', 8443]}",
        "provider add-engine --provider federation --engine courier --kind jbpm --workflow flyers "
        f"--url {courier}/kie-server/services/rest/server --definition {SAMPLES}/delivery/delivery.json",
        "org create northwind --name northwind.example",
        "provider admit northwind/card.jwt --provider federation --yes "
        "--workflow ruote/flyers --workflow courier/flyers",
        f"{MANIFESTS} --image ruote=printco/ruote:1 --image courier=printco/kie:2",
    ):
        run(cluster, line)
    manifests, secrets = (
        render(cluster.federation / "kubernetes"),
        json.loads(run(cluster, "secrets federation"))["items"],
    )
    pods = {pod: containers_of([*manifests, *secrets], pod) for pod in PODS}
    for engine in ("ruote", "courier"):
        pods[engine][-1] = containers_of([*render("overlays/demo"), *secrets], engine)[-1]

    cluster.run(pods)
    run(cluster, "org connect federation/card.jwt --org northwind --yes")
    run(cluster, "org join ann --name ann --from northwind/joining.json")
    run(cluster, "org add ann --org northwind --public-key ann/key.pub.jwk --owner ruote/flyers --owner courier/flyers")

    for engine in ("ruote", "courier"):
        run(
            cluster,
            f"issue --as ann --to ann --engine {engine} --workflow flyers --actions start --for 1h --out {engine}.v",
        )
        body = shlex.quote(json.dumps({"engine": f"{engine}@printco.example", "workflow": "flyers"}))
        assert "id" in json.loads(run(cluster, f"call POST /activations --as ann --voucher {engine}.v --data {body}"))
    assert cluster.http("gateway", 8443, "GET", "/card").text == (cluster.federation / "card.jwt").read_text().strip()
    assert cluster.http("ruote", 8443, "GET", "/_ruote/processes").status == 503
    assert "ruote@printco.example" in cluster.http("gateway", 9090, "GET", "/metrics", tls=False).text
    assert {validate(item, KUBERNETES, strict=True) for item in manifests} == {KUBERNETES}
    assert rtoml.loads(pods["ruote"][0].mounts["/etc/perpro/config"]["sidecar.toml"])["require_bound_proofs"] is True


def test_an_adopted_folder_on_postgres_keeps_its_engines_own_apis(cluster):
    cluster.with_sample("--postgres", "postgresql://perpro:hidden@localhost/perpro")
    line = f"{MANIFESTS} --image ruote=r:1 --image courier=c:2 --image jbpm=j:3 --perpro-image localhost:5000/perpro:9"
    run(cluster, "provider adopt federation --name old.example")
    assert "provider set-url" in run(cluster, line, 2)
    run(cluster, "provider set-url https://localhost:8443 --provider federation")
    assert "--image jbpm=IMAGE" in run(cluster, MANIFESTS, 2)
    assert "was not written by this command" in run(cluster, f"{line} --out federation", 2)
    run(cluster, line)
    run(cluster, line)

    manifests = render(cluster.federation / "kubernetes")
    everything = [*manifests, *json.loads(run(cluster, "secrets federation"))["items"]]
    sidecars = {pod: containers_of(everything, pod)[0] for pod in ("ruote", "courier", "jbpm")}
    pod = of_kind(manifests, "Deployment")["jbpm"]["spec"]["template"]["spec"]
    assert [sorted(one.mounts["/etc/perpro/config"]) for one in sidecars.values()] == [
        ["ruote-kit.toml", "sidecar.toml"],
        ["kie-server.toml", "sidecar.toml"],
        ["sidecar.toml"],
    ]
    assert [one["image"] for one in (pod["initContainers"][0], *pod["containers"])] == [
        "localhost:5000/perpro:9",
        "j:3",
    ]
    assert "hidden" in sidecars["jbpm"].env["PERPRO_DATABASE"]
    assert "hidden" not in json.dumps(manifests)
    assert (of_kind(manifests, "PersistentVolumeClaim"), "postgres" in of_kind(manifests, "NetworkPolicy")) == (
        {},
        True,
    )
