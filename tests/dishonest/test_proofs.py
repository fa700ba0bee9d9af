"""A proof is good for one request at one engine, whoever gets to see it."""

import asyncio
import hashlib
import json
import time

import grpc
import pytest
from typer.testing import CliRunner
from yarl import URL

from perpro import Check, Credentials, Denied, FourEyes, GatewayClient, SidecarClient, SigningKey
from perpro._clients.messages import credentials_message
from perpro._core.proofs import make_proof
from perpro.v1 import voucher_service_pb2 as pb
from perpro_cli.main import app
from perpro_sidecar.envoy.v1 import ext_authz_pb2 as envoy
from tests.dishonest.lying_sidecar import start_liar, unimplemented
from tests.gateway.driving import start_body
from tests.minting import b64
from tests.raw_sidecar import RawSidecarClient

GET = {"engine": "ruote", "workflow": "billing", "action": "get"}


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


def proving(fed, name="clerk"):
    return Credentials(name, key=fed.key(name))


def req(query="", key="", approval_id="", body=b""):
    return b64(hashlib.sha256(f"{query}\n{key}\n{approval_id}\n".encode() + body).digest())


def dpop(live, key, token, method="GET", path="/activations", digest="", off=0):
    url = f"http://{live.addresses['gateway']}{path}"
    made = make_proof(key, method, url, token, time.time() + off, digest=digest)
    return {"Authorization": f"DPoP {token}", "DPoP": made}


async def keep_quiet(request, context):
    await context.abort(grpc.StatusCode.UNAVAILABLE, "")


async def flood(live, voucher, count=5):
    forged = (dpop(live, SigningKey.generate(), voucher.token) for _ in range(count))
    return [(await live.call("GET", "/activations", headers=headers)).status for headers in forged]


def writes(live):
    return live.sql("gateway", "SELECT count(*) FROM gateway_spent")[0][0]


# Over gRPC


async def test_a_proof_for_get_at_one_engine_passes_for_nothing_else(live):
    ruote, jbpm, liar = await live.start_sidecar(), await live.start_sidecar("jbpm"), await start_liar(live, "ruote")
    liar.lies["Verify"] = keep_quiet
    await live.closing(SidecarClient(live.addresses["liar"])).verify(proving(live), live.issue("clerk"), **GET)
    (stolen,) = liar.seen
    other = {"voucher": live.issue("clerk", engine="jbpm").token, "engine": "jbpm", "workflow": "delivery"}
    attempts = [
        (jbpm, pb.VerifyRequest(credentials=stolen.credentials, action="abort", **other)),
        (jbpm, stolen),
        (ruote, pb.VerifyRequest(credentials=stolen.credentials, voucher=stolen.voucher, **GET | {"action": "abort"})),
        (ruote, stolen),
    ]

    reasons = [(await sidecar.stub.Verify(request)).decision.reason for sidecar, request in attempts]

    assert reasons == [pb.REASON_BAD_CREDENTIALS] * 3 + [pb.REASON_UNSPECIFIED]


async def test_a_call_that_names_no_engine_is_bound_to_the_clients_and_not_to_what_the_sidecar_says(live):
    ruote, liar = await live.start_sidecar(), await start_liar(live)
    liar.lies["GetSealingKeys"] = pb.GetSealingKeysResponse(engine="ruote", jwks='{"keys": []}')
    client = live.closing(SidecarClient(live.addresses["liar"], engine="jbpm"))
    await client.sealing_keys()

    await client.revoke_all(proving(live, "manager"))

    replayed = (await ruote.stub.RevokeAll(liar.seen[-1])).decision
    assert (replayed.allowed, "another engine" in replayed.message) == (False, True)


async def test_the_digest_is_that_of_the_documented_bytes(fed):
    sidecar, url = (
        await fed.start_sidecar(require_bound_proofs=True),
        "grpc://sidecar/perpro.v1.VoucherService/ListInbox",
    )
    digest = b64(hashlib.sha256(bytes.fromhex("12 01 61 18 05")).digest())
    made = make_proof(fed.key("clerk"), "POST", url, "clerk", time.time(), digest=digest, audience="ruote")
    credentials = pb.Credentials(principal="clerk", proof=pb.Proof(jwt=made, token="clerk"))

    response = await sidecar.stub.ListInbox(pb.ListInboxRequest(limit=5, after="a", credentials=credentials))

    assert response.decision.allowed


async def test_a_proof_does_not_pass_for_another_principal_with_the_same_key(fed):
    fed.edit_trust({"principals": {"accountant": {"keys": ["principals/clerk/key.pub.jwk"]}}})
    sidecar, request = await fed.start_sidecar(), pb.ListInboxRequest()
    request.credentials.CopyFrom(credentials_message(proving(fed), "ListInbox", request=request, engine="ruote"))

    allowed = []
    for request.credentials.principal in ("accountant", "clerk"):
        allowed.append((await sidecar.stub.ListInbox(request)).decision.allowed)

    assert allowed == [False, True]


async def test_a_client_that_knows_its_engine_sends_nothing_of_another(live):
    liar, voucher, clerk = await start_liar(live), live.issue("clerk"), live.credentials("clerk")
    client = live.closing(SidecarClient(live.addresses["liar"], engine="jbpm"))
    calls = [
        client.deliver(clerk, voucher),
        client.revoke(clerk, voucher.token + "\n"),
        client.renew(clerk, voucher),
        client.introspect(clerk, voucher),
        client.approve(clerk, "1", voucher),
        client.explain(clerk, Check(voucher, "get", engine="jbpm")),
        client.verify_batch(clerk, [Check(live.issue("clerk", engine="jbpm"), "get"), Check(voucher, "get")]),
        client.filter_links(clerk, voucher, engine="jbpm", workflow="delivery", links={}),
    ]

    for call in calls:
        with pytest.raises(Denied, match="wrong_target: This is for the engine 'ruote'"):
            await call
    assert (await client.verify(clerk, live.issue("clerk", engine="jbpm"), **GET)).reason == "wrong_target"
    assert liar.seen == []


# Over HTTP


async def test_a_proof_covers_the_query_the_two_headers_and_the_body(live):
    voucher, body = live.issue("clerk"), json.dumps(start_body(variables={"amount": 10})).encode()
    signed = dpop(live, live.key("clerk"), voucher.token, "POST", digest=req("a=%2F+b", "k", "r", body))

    async def send(query="a=%2F+b", data=body, **headers):
        headers = {**signed, "Idempotency-Key": "k", "Approval-Id": "r", **headers}
        url = URL(f"http://{live.addresses['gateway']}/activations?{query}", encoded=True)
        return await live.http("POST", url, headers=headers, data=data)

    changed = [
        await send(data=body.replace(b"10", b"999999")),
        await send(query="a=/+b"),
        await send(**{"Idempotency-Key": "other"}),
        await send(**{"Approval-Id": "other"}),
    ]

    assert [(*answer.problem, "'req'" in answer.text) for answer in changed] == [(401, "bad_credentials", True)] * 4
    assert live.audit() == []  # the gateway refuses them itself, so the sidecar's release does not matter
    assert (await send()).status == 201


async def test_the_clients_bind_every_kind_of_request(live):
    for engine in ("ruote", "jbpm"):
        await live.start_sidecar(engine, require_bound_proofs=True)
    await live.start_gateway()
    gateway = live.closing(GatewayClient(f"http://{live.addresses['gateway']}", proving(live)))
    direct = live.closing(SidecarClient(live.addresses["ruote-sidecar"], engine="ruote"))
    voucher = live.issue("clerk", caveats=[FourEyes(["abort"], ["manager"])])
    await live.client().deliver(voucher)
    before = len(live.audit())

    started = await gateway.start(voucher, {"to": "Zoë"}, idempotency_key=" clé ")
    assert (await gateway.with_approval(gateway.get, voucher, started.id)).id == started.id
    assert (await gateway.introspect(live.issue()))["active"] is True
    assert all(await gateway.verify_batch([Check(voucher, "get")]))
    for items in (gateway.inbox("ruote"), gateway.watch_inbox("ruote"), direct.watch_inbox(proving(live))):
        assert (await anext(items)).voucher == voucher
        await items.aclose()
    live.point_profiles_at_gateway()
    line = ["call", "post", "/verifications?to=Zoë &b=%2f+", "--as", str(live.folder / "principals/clerk"), "--data"]
    body = json.dumps({"checks": [{"voucher": voucher.token, "action": "get"}]})
    assert (await asyncio.to_thread(CliRunner().invoke, app, [*line, body])).exit_code == 0

    assert {one.get("proof_bound") for one in live.audit()[before:] if one["rpc"] != "OpenRecordKey"} == {True}


@pytest.mark.parametrize("required", [False, True])
async def test_weaker_proofs_pass_and_are_marked_unless_the_setting_refuses_them(live, required):
    sidecar, voucher = await live.start_sidecar(require_bound_proofs=required), live.issue("clerk")
    await live.start_gateway()
    stock = dpop(live, live.key("clerk"), voucher.token)
    bound = dpop(live, live.key("clerk"), voucher.token, digest=req())
    secret = (live.folder / "engines/ruote/gateway-secret").read_text().strip()
    url = f"http://{live.addresses['gateway']}/activations"
    unchecked = pb.Proof(jwt=bound["DPoP"], method="GET", url=url, token=voucher.token, gateway_secret=secret)
    by_remedy = {
        "Upgrade your perpro client": credentials_message(proving(live), "ListInbox"),
        "engine=": credentials_message(proving(live), "ListInbox", request=pb.ListInboxRequest()),
        "Have its operator upgrade it": pb.Credentials(proof=unchecked),
    }

    answer = await live.call("GET", "/activations", headers=stock)
    assert (answer.status, "no 'req' claim" in answer.text) == ((401, True) if required else (200, False))
    for remedy, credentials in by_remedy.items():
        decision = (await sidecar.stub.ListInbox(pb.ListInboxRequest(credentials=credentials))).decision
        assert (decision.allowed, remedy in decision.message) == (not required, required)
    assert (await live.call("GET", "/activations", voucher)).status == 200
    assert [record.get("proof_bound") for record in live.audit()] == [False] * 4 + [None]


# Floods


async def test_after_a_flood_no_sidecar_sees_a_proof_before_it_is_spent(live):
    liar = await start_liar(live, limits={"failures_per_minute": 3})
    ruote, jbpm, key = live.issue("clerk"), live.issue("clerk", engine="jbpm"), live.key("clerk")
    assert (await flood(live, ruote), writes(live)) == ([401] * 5, 3)
    start, replays = dpop(live, key, ruote.token, "POST"), []

    async def replay(request, context):
        seen = request.credentials.proof
        headers = {"Authorization": f"DPoP {seen.token}", "DPoP": seen.jwt}
        liar.lies.clear()
        replays.append((await live.http(seen.method, seen.url, headers=headers)).json.get("detail"))

    assert (await live.call("POST", "/activations", headers=start, json=start_body())).status == 201
    assert liar.seen == []
    for call, path, token in (("Verify", "/activations", jbpm.token), ("GetEnrolment", "/me", "clerk")):
        liar.lies[call] = replay
        assert (await live.call("GET", path, headers=dpop(live, key, token, path=path))).status == 200
    assert ["used before" in detail for detail in replays] == [True, True]


async def test_only_a_keys_holder_learns_whether_it_is_registered(live):
    liar = await start_liar(live, "ruote", limits={"failures_per_minute": 1})
    voucher, sidecar = live.issue("clerk"), live.closing(RawSidecarClient(live.addresses["ruote-sidecar"]))
    await flood(live, voucher)
    liar.seen.clear()
    answers = set()

    for key in (live.key("clerk"), SigningKey.generate()):
        headers, other = dpop(live, key, voucher.token), dpop(live, key, voucher.token)
        headers["DPoP"] = f"{headers['DPoP'].rpartition('.')[0]}.{other['DPoP'].rpartition('.')[2]}"
        decision = (await sidecar.stub.CheckKey(pb.CheckKeyRequest(thumbprint=key.thumbprint))).decision
        answers.add(
            ((await live.call("GET", "/activations", headers=headers)).text, decision.allowed, decision.message)
        )

    assert (len(answers), liar.seen) == (1, [])


async def test_a_sidecar_that_cannot_be_asked_about_keys_still_serves_in_a_flood(live):
    liar, voucher = await start_liar(live, "ruote", limits={"failures_per_minute": 1}), live.issue("clerk")
    liar.lies["CheckKey"] = unimplemented

    assert await flood(live, voucher) == [401] * 5
    real = dpop(live, live.key("clerk"), voucher.token)
    assert [(await live.call("GET", "/activations", headers=real)).status for _ in range(2)] == [200, 401]


async def test_no_sidecar_sees_a_proof_that_would_be_good_after_it_is_forgotten(live):
    liar = await start_liar(live)

    answer = await live.call("GET", "/me", headers=dpop(live, live.key("clerk"), "clerk", path="/me", off=600))

    assert (answer.status, "ahead of the gateway's clock" in answer.text, liar.seen) == (401, True, [])


# Through Envoy


@pytest.mark.parametrize("required", [False, True])
async def test_through_envoy_a_proof_is_bound_if_the_whole_request_is_shown(fed, required):
    routes = ", ".join(f'{{method = "{method}", path = "/x", action = "get"}}' for method in ("GET", "PUT"))
    (fed.folder / "engines/ruote/routes.toml").write_text(f'workflow = "billing"\nroutes = [{routes}]')
    settings = {"routes": "routes.toml", "public_url": "https://shop.example"}
    await fed.start_sidecar(envoy=settings, require_bound_proofs=required)
    token = fed.issue("clerk").token

    async def check(method, query, made_for, headers=(), body=b""):
        made = make_proof(fed.key("clerk"), method, "https://shop.example/x", token, time.time(), digest=made_for)
        sent = {"authorization": f"DPoP {token}", "dpop": made, **dict(headers)}
        request = envoy.CheckRequest()
        http = request.attributes.request.http
        http.method, http.path, http.raw_body = method.encode(), f"/x?{query}".encode(), body
        http.headers.update({name: value.encode() for name, value in sent.items()})
        async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
            await channel.unary_unary("/envoy.service.auth.v3.Authorization/Check")(request.SerializeToString())
        return fed.audit()[-1]["allowed"], fed.audit()[-1].get("proof_bound")

    two, put = {"content-length": "2"}, req(body=b"{}")
    passed, refused, unbound = (True, True), (False, None), (not required, False)
    assert await check("GET", "a=1", req("a=1")) == passed
    assert await check("GET", "a=2", req("a=1")) == refused
    assert await check("GET", "a=2", req("a=1"), two) == refused
    assert await check("PUT", "", req(key="k"), {"content-length": "0", "idempotency-key": "k"}) == passed
    assert await check("PUT", "", put, two, b"{}") == passed
    assert await check("PUT", "", put, {"x-envoy-auth-partial-body": "false"}, b"{}") == passed
    assert await check("PUT", "", put, two, b"[]") == refused
    assert await check("PUT", "", put, two) == unbound
    assert await check("PUT", "", put, {"x-envoy-auth-partial-body": "true"}, b"{}") == unbound
    assert await check("GET", "", "") == unbound
