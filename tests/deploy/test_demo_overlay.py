"""The demo overlay, running: the real Envoy, on the shipped configuration, in front of both mock engines."""

import base64
import json
import re
import shlex
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from kubernetes_validate import validate

import perpro
from perpro import Condition, OnlyInstances
from perpro._core.proofs import make_proof
from perpro_cli.federation.certificates import Authority
from tests.deploy.pods import KUBERNETES, PODS, containers_of, render
from tests.e2e.processes import wait_until

pytestmark = pytest.mark.xdist_group("demo")  # so that it is started once

KIE = "/kie-server/services/rest/server"
OPERATORS = {"ruote": "operator", "courier": "courier-operator"}
LISTS = {"ruote": "/_ruote/processes", "courier": f"{KIE}/containers"}
each_engine = pytest.mark.parametrize("engine", OPERATORS)


def voucher_for(demo, engine, *actions, **options):
    return demo.issue(OPERATORS[engine], engine, "engine-api", actions or ["get"], **options)


def ask(demo, voucher, method="GET", path=None, headers=(), body=None):
    engine = voucher.unverified.engine
    return demo.http(engine, 8443, method, path or LISTS[engine], demo.presenting(voucher) | dict(headers), body)


def restart(demo, pod, name, meanwhile):
    process, container = demo.running[pod, name]
    demo.launcher.kill(process)
    try:
        return meanwhile()
    finally:
        demo.start(pod, container)
        wait_until(lambda: ask(demo, voucher_for(demo, pod)).status == 200)
        wait_until(lambda: demo.http("gateway", 8443, "GET", "/readyz").status == 200)


def test_the_demo_overlays_own_containers_carry_a_job_on_each_engine(demo):
    assert demo.start_jobs() == [200, 200]


def test_the_command_line_proves_its_key_through_the_gateways_tls(demo):
    url = f"https://localhost:{demo.ports['gateway', 8443]}"
    variables = [f"SSL_CERT_FILE={demo.federation}/tls/ca.crt", f"PERPRO_GATEWAY={url}"]

    result = demo.launcher.run("env", *variables, *shlex.split("perpro inbox --as federation/principals/clerk"))

    assert result.stdout.strip() == "Your inbox is empty.", result.stderr


def test_the_secrets_are_valid_and_hold_nothing_of_a_persons(demo):
    secrets = demo.secrets()
    text = "".join(base64.b64decode(value).decode() for item in secrets for value in item["data"].values())
    private = [
        demo.key("manager").to_jwk(private=True)["d"],
        (demo.federation / "principals/manager/secret").read_text()[:64],
    ]

    assert {validate(item, KUBERNETES, strict=True) for item in secrets} == {KUBERNETES}
    assert [key for item in secrets for key in item["data"] if not re.fullmatch(r"[\w.-]+", key, re.ASCII)] == []
    assert [one for one in (*private, (demo.federation / "tls/ca.key").read_text()) if one in text] == []


def test_new_certificates_are_served_after_a_symlink_swap_and_no_request_fails(demo):
    def served():
        return [
            ssl.get_server_certificate(("localhost", demo.ports[port])) for port in (("gateway", 8443), ("ruote", 8443))
        ]

    before, manifests = served(), [*render("overlays/demo"), *demo.secrets()]
    reloads = {place: demo.log(*place).count('"reloaded"') for place in (("gateway", "perpro"), ("ruote", "perpro"))}

    for pod in PODS:
        for container in containers_of(manifests, pod):
            demo.mount(pod, container)

    def has_changed_under_load():
        assert demo.start_jobs() == [200, 200]
        counts = [demo.log(*place).count('"reloaded"') - count for place, count in reloads.items()]
        return not set(before) & set(served()) and counts[0] >= 3 and counts[1] >= 2

    wait_until(has_changed_under_load)
    assert demo.start_jobs() == [200, 200]


@each_engine
def test_the_operators_voucher_opens_what_it_grants_and_a_customers_nothing(demo, engine):
    customers = demo.issue("manager", engine, {"ruote": "billing", "courier": "delivery"}[engine], ["get"])
    self_made = demo.issue("manager", engine, "engine-api", ["get"])

    allowed, anonymous = ask(demo, voucher_for(demo, engine)), demo.http(engine, 8443, "GET", LISTS[engine])
    denied = [ask(demo, voucher) for voucher in (voucher_for(demo, engine, "abort"), customers, self_made)]

    assert (allowed.status, anonymous.problem) == (200, (401, "bad_credentials"))
    assert [answer.problem for answer in denied] == [
        (403, "action_not_granted"),
        (403, "wrong_target"),
        (403, "untrusted_root"),
    ]
    assert denied[0].headers.get_all("Content-Type") == ["application/problem+json"]
    assert denied[0].json.keys() == {"type", "title", "status", "reason", "detail", "decision_id"}
    assert denied[0].json["decision_id"] in demo.log(engine, "perpro")


@each_engine
def test_a_path_that_could_be_read_in_two_ways_is_denied_and_a_query_is_no_part_of_it(demo, engine):
    voucher, path = voucher_for(demo, engine, "get", "inspect"), LISTS[engine]
    odd = [
        "/..",
        "/../workitems",
        "/%2e%2e",
        "/.",
        "//x",
        "/",
        "/a%2Fb",
        "/a%2fb",
        "/a%252Fb",
        "/a%5Cb",
        "/..;",
        ";x",
        "/%ff",
        "/%00",
        "/%",
    ]
    paths = [*(path + tail for tail in odd), f"/{path}", f"/x/..{path}", f"/nowhere?{path}", f"{path}?%5Fmethod=DELETE"]

    answers = {one: ask(demo, voucher, path=one).problem for one in paths}

    assert answers == dict.fromkeys(paths, (403, "wrong_target"))
    assert ask(demo, voucher, path=f"{path}?limit=1&x=/../a%2Fb").status == 200
    assert ask(demo, voucher, headers={"X-HTTP-Method-Override": "DELETE"}).problem == (403, "wrong_target")


@each_engine
def test_a_voucher_of_depth_eight_passes(demo, engine):
    voucher, sealing = (
        voucher_for(demo, engine),
        perpro.load_sealing_key(demo.federation / f"engines/{engine}/sealing.pub.jwk"),
    )
    for _ in range(7):
        voucher = perpro.delegate(voucher, demo.key(voucher.unverified.subject), subject="clerk", sealing_key=sealing)

    assert (ask(demo, voucher).status, voucher.unverified.parent.count("~")) == (200, 6)


def test_caveats_hold_though_the_body_is_not_seen(demo):
    body = {"definition": json.dumps(["define", {}, [["participant", {"ref": "a"}, []]]]), "fields": {"amount": 1}}
    own, other = (ask(demo, voucher_for(demo, "ruote", "start"), "POST", body=body).json["launched"] for _ in range(2))
    one = voucher_for(demo, "ruote", "get", "abort", caveats=[OnlyInstances([own])])
    limited = voucher_for(
        demo, "ruote", "start", "pause", "resume", "inspect", caveats=[Condition("amount", at_most=5)]
    )

    answers = [
        ask(demo, one, "DELETE", f"/_ruote/processes/{other}"),
        ask(demo, one),
        ask(demo, limited, "POST", body=body),
        ask(demo, limited, "PUT", f"/_ruote/processes/{own}", body={"state": "paused"}),
    ]

    assert [answer.problem for answer in answers] == [(403, "caveat_failed")] * 4
    assert ask(demo, one, "DELETE", f"/_ruote/processes/{own}").status == 200


def test_a_change_needs_every_action_that_it_and_its_reply_amount_to(demo):
    body = {"definition": json.dumps(["define", {}, [["participant", {"ref": "a"}, []]]])}
    wfid = ask(demo, voucher_for(demo, "ruote", "start"), "POST", body=body).json["launched"]
    path, looking = f"/_ruote/processes/{wfid}", voucher_for(demo, "ruote", "inspect")

    def put(path, *actions, body=None):
        headers = {} if body else {"Content-Type": "text/plain"}
        return ask(demo, voucher_for(demo, "ruote", *actions), "PUT", path, headers, body)

    def workitems():
        return ask(demo, looking, path=f"/_ruote/workitems/{wfid}").json["workitems"]

    def state():
        return ask(demo, looking, path=path).json["process"]["root_expression_state"]

    wait_until(workitems)
    workitem = f"/_ruote/workitems/{workitems()[0]['fei']}"
    denied = [
        put(f"{path}?state=paused", "pause"),
        put(f"{path}?state=resuming", "pause", "inspect"),
        put(f"{path}?state=paused", "pause", "inspect", body={"state": "resuming"}),
        put(path, "pause", "resume", body={"state": "paused"}),
        put(workitem, "complete", body={"fields": {}}),
    ]

    assert [answer.problem for answer in denied] == [(403, "action_not_granted")] * 5
    assert put(f"{path}?state=paused", "pause", "inspect").status == 200
    wait_until(lambda: state() == "paused")
    assert put(f"{path}?state=resuming", "resume", "inspect").status == 200
    wait_until(lambda: state() is None)
    assert put(workitem, "complete", "inspect", body={"_proceed": "1"}).status == 200


def test_a_proof_passes_once(demo):
    voucher, path = voucher_for(demo, "ruote"), LISTS["ruote"]
    url = f"https://localhost:{demo.ports['ruote', 8443]}{path}"
    headers = {
        "Authorization": f"DPoP {voucher.token}",
        "DPoP": make_proof(demo.key("operator"), "GET", url, voucher.token, time.time()),
    }

    assert [demo.http("ruote", 8443, "GET", path, headers).status for _ in range(2)] == [200, 401]


@each_engine
def test_the_engine_gets_the_true_identity_and_no_credentials(demo, engine):
    class Echo(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps([(name.lower(), value) for name, value in self.headers.items()]).encode()
            self.wfile.write(
                b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
            )

    voucher = voucher_for(demo, engine)
    forged = dict.fromkeys(["X-Perpro-Subject", "X_Perpro_Tenant", "X-Perpro-Admin", "DPoP"], "forged")

    def with_an_echo_for_an_engine():
        wait_until(lambda: not demo.passes(engine, "envoy", "readinessProbe"))
        with ThreadingHTTPServer(("127.0.0.1", demo.ports[engine, 8080]), Echo) as server:
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
            try:
                return ask(demo, voucher, headers=forged | {"Connection": "x-perpro-tenant"})
            finally:
                server.shutdown()

    answer = restart(demo, engine, "engine", with_an_echo_for_an_engine)

    identity = [(name, value) for name, value in answer.json if "perpro" in name and "decision" not in name]
    tenant, name = {"ruote": "billing-provider", "courier": "courier"}[engine], OPERATORS[engine]
    assert sorted(identity) == [("x-perpro-presenter", name), ("x-perpro-subject", name), ("x-perpro-tenant", tenant)]
    assert [text for text in ("forged", *demo.presenting(voucher).values()) if text in answer.text] == []
    assert ("authorization" in dict(answer.json)) == (engine == "courier")


@each_engine
def test_a_stopped_sidecar_is_a_503_until_it_is_back(demo, engine):
    answer = restart(demo, engine, "perpro", lambda: ask(demo, voucher_for(demo, engine)))

    assert (answer.problem, answer.json["status"]) == ((503, "unavailable"), 503)
    assert answer.headers["Content-Type"] == "application/problem+json"


@pytest.mark.parametrize("who", ["nobody", "another engine", "another client", "another authority", "the gateway"])
def test_only_the_gateways_certificate_opens_the_unchecked_listener(demo, tmp_path, who):
    ours, context = Authority.in_folder(demo.federation / "tls"), demo.context()
    files = {
        "another engine": ours.issue(["perpro-gateway"]),
        "another client": ours.issue(["someone"], client=True),
        "another authority": Authority.in_folder(tmp_path).issue(["perpro-gateway"], client=True),
        "the gateway": ours.issue(["perpro-gateway"], client=True),
    }
    if who in files:
        (tmp_path / "both").write_text(files[who]["tls.crt"] + files[who]["tls.key"])
        context.load_cert_chain(tmp_path / "both")

    try:
        status = demo.http("ruote", 10443, "GET", LISTS["ruote"], tls=context).status
    except (ssl.SSLError, ConnectionError):
        status = None

    assert status == (200 if who == "the gateway" else None)
