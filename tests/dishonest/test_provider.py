"""The courier's sidecar lies, and gains nothing at the other engine."""

import json
import time
from contextlib import aclosing

import pytest
from aiohttp import web

from perpro import Check, Denied, GatewayClient, InputError, SidecarClient, issue
from perpro._clients.messages import read_inbox_item
from perpro._core.proofs import WRONG_TOKEN, make_proof
from perpro._service.http import serving
from perpro.v1 import voucher_service_pb2 as pb
from tests.dishonest.lying_sidecar import YES, start_liar
from tests.federation import listed
from tests.gateway.driving import start_body

ALLOWED = pb.VerifyResponse(decision=YES, subject="clerk", presenter="clerk", tenant="acme")


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


def renewal(at="jbpm", item_id=None, **changes):
    asked = {"issuer": "manager", "subject": "courier", "engine": "jbpm", "workflow": "billing", "lineage": "x"}
    request = pb.RenewalRequest(**asked | changes)
    return pb.InboxItem(id=item_id, kind=pb.INBOX_ITEM_KIND_RENEWAL_REQUEST, engine=at, request=request)


def made_up(live):
    """Items that must be left out, and last a sound one."""
    foreign, voucher = live.issue().token, {"kind": pb.INBOX_ITEM_KIND_VOUCHER, "engine": "jbpm"}
    approval = pb.ApprovalRequest(engine="ruote")
    items = [
        renewal(engine="ruote"),
        renewal(at="ruote", engine="ruote"),
        renewal(parent=foreign),
        pb.InboxItem(kind=pb.INBOX_ITEM_KIND_APPROVAL_REQUEST, engine="jbpm", approval_request=approval),
        pb.InboxItem(voucher=foreign, **voucher),
        pb.InboxItem(request=renewal().request, **voucher),
        pb.InboxItem(voucher="rubbish", **voucher),
        *(renewal(caveats=text) for text in ("{", "5", "[5]", '[{"a": NaN}]', '[{"a": "\\ud800"}]', "[" * 9_999)),
        renewal(item_id='\ndata: {"engine": "ruote"}\n\nid: 1'),
        renewal(),
    ]
    for number, item in enumerate(items):
        item.id = f"{number:02}{item.id}"
    return items


def dpop(live, token, method, path):
    made = make_proof(live.key("clerk"), method, f"http://{live.addresses['gateway']}{path}", token, time.time())
    return {"Authorization": f"DPoP {token}", "DPoP": made}


# What it is shown


async def test_a_yes_counts_at_its_own_engine_alone(live):
    liar, own = await start_liar(live), live.issue("clerk", engine="jbpm")
    liar.lies = {
        "Verify": ALLOWED,
        "BatchVerify": pb.BatchVerifyResponse(decision=YES, results=[ALLOWED]),
        "Explain": pb.ExplainResponse(decision=YES),
    }
    clerk, check = live.client("clerk"), Check(own, "start", engine="ruote", workflow="billing")

    assert (await live.call("POST", "/activations", own, json=start_body())).problem == (403, "wrong_target")
    assert [(await clerk.verify_batch([check]))[0].reason, (await clerk.explain(check)).reason] == ["wrong_target"] * 2
    assert live.sql("gateway", "SELECT * FROM activations") == []


async def test_naming_another_engine_does_not_send_the_voucher_there(live):
    liar, voucher = await start_liar(live), live.issue("clerk")
    check = Check(voucher, "start", engine="jbpm", workflow="delivery")

    started = await live.call("POST", "/activations", voucher, json={"engine": "jbpm", "workflow": "delivery"})
    (decision,), explained = (
        await live.client("clerk").verify_batch([check]),
        await live.client("operator").explain(check),
    )

    assert (started.problem[1], decision.reason, explained.reason, liar.seen) == (*["wrong_target"] * 3, [])


@pytest.mark.parametrize("by_proof", [False, True])
async def test_a_voucher_with_no_sidecar_here_is_shown_to_none(live, by_proof):
    liar, target = await start_liar(live, "ruote"), {"engine": "print", "workflow": "x", "actions": ["get"]}
    elsewhere = issue(live.key("manager"), issuer="manager", subject="clerk", valid_for="1h", **target).token
    cases = {elsewhere: "wrong_target", f"{elsewhere}.x": "malformed", elsewhere + ".x" * 33_000: "too_large"}

    async def call(method, path, token, **options):
        headers = dpop(live, token, method, path) if by_proof else {"Voucher": token}
        return await live.call(method, path, who="clerk", headers=headers, **options)

    for token, reason in cases.items():
        assert (await call("GET", "/activations", token)).problem == (403, reason)
        for path in ("/delegations", "/renewals", "/revocations"):
            assert (await call("POST", path, elsewhere, json={"voucher": token})).problem == (403, reason)
        check = Check(token, "get")
        assert (await live.client("clerk").verify_batch([check]))[0].reason == reason
        assert (await live.client("operator").explain(check)).reason == reason
        assert await live.client().introspect(token) == {"active": False}
    assert (await call("GET", "/inbox", f"{elsewhere}.x")).status == (401 if by_proof else 200)
    assert (await live.call("GET", "/activations", who="clerk", headers={"Authorization": "Bearer x"})).status == 401
    assert liar.seen
    assert not liar.has_seen(elsewhere.split(".")[1])


async def test_a_proofs_voucher_stays_away_from_the_other_engines_that_a_route_asks(live):
    live.edit_trust({"principals": {"accountant": {"keys": ["principals/clerk/key.pub.jwk"]}}})
    await live.start_sidecar("jbpm")
    liar, token = await start_liar(live), live.issue("clerk").token

    answer = await live.call("GET", "/me", headers=dpop(live, token, "GET", "/me"))

    found = [(item["engine"], item["principal"]) for item in answer.json["_embedded"]["engines"]]
    assert (found, liar.has_seen(token)) == ([("jbpm", "clerk"), ("ruote", "clerk")], False)


async def test_a_sidecar_that_needs_the_voucher_for_a_proof_is_not_passed_over_in_silence(live):
    liar = await start_liar(live)
    refusal = pb.Decision(reason=pb.REASON_BAD_CREDENTIALS, message=f"The DPoP proof is refused: {WRONG_TOKEN}.")
    liar.lies["ListInbox"] = pb.ListInboxResponse(decision=refusal)

    answer = await live.call("GET", "/inbox", headers=dpop(live, live.issue("clerk").token, "GET", "/inbox"))

    assert (answer.status, "put your name after" in answer.json["detail"]) == (400, True)


async def test_an_answer_that_is_a_voucher_for_another_engine_is_not_passed_on(live):
    liar, token = await start_liar(live), live.issue("courier").token
    bodies = [{"voucher": token}, {"approval": token}, {"approval": f"{token}\n"}, {"voucher": f"{token}.x"}]

    answers = [await live.call("POST", "/inbox/jbpm/1/approve", who="manager", json=body) for body in bodies]

    assert [answer.problem for answer in answers] == [(403, "wrong_target")] * 3 + [(403, "malformed")]
    assert not liar.has_seen(token)


# What it says


async def test_made_up_items_reach_no_inbox_and_break_none(live, caplog):
    liar, items, real = await start_liar(live), made_up(live), live.issue()
    liar.lies["ListInbox"] = pb.ListInboxResponse(decision=YES, items=items)
    liar.lies["WatchInbox"] = pb.WatchInboxResponse(decision=YES, items=items)
    await live.client().deliver(real)
    direct = live.closing(SidecarClient(live.addresses["liar"], engine="jbpm"))

    first, second = (await live.call("GET", "/inbox", who="manager")).json["_embedded"]["items"]
    stream = (await live.call("GET", "/inbox/jbpm/stream", who="manager")).text

    sound = items[-1].id
    assert {(item["engine"], item["voucher"] or item["id"]) for item in (first, second)} == {
        ("ruote", real.token),
        ("jbpm", sound),
    }
    assert [json.loads(line[5:])["id"] for line in stream.splitlines() if line.startswith("data:")] == [sound]
    assert [item.id for item in await listed(direct.inbox(live.credentials("manager")))] == [sound]
    assert f"left out {len(items) - 1} item(s) of a list from the engine 'jbpm'" in caplog.text
    assert "eyJ" not in caplog.text


@pytest.mark.parametrize("moving", [False, True])
async def test_a_list_that_never_ends_holds_up_nobody(live, moving):
    async def endless(request, context):
        ids = [f"{len(liar.seen) * moving:04}{number:03}" for number in range(200)]
        return pb.ListInboxResponse(decision=YES, items=[renewal("ruote", item_id) for item_id in ids], more=True)

    liar = await start_liar(live)
    liar.lies["ListInbox"] = endless

    assert await listed(live.client().inbox()) == []


async def test_it_cannot_speak_of_another_engines_revocations_or_enrolment(live):
    liar, claimed = (
        await start_liar(live),
        [pb.Revocation(id="1", engine="ruote"), pb.Revocation(id="2", engine="jbpm")],
    )
    liar.lies["ListRevocations"] = pb.ListRevocationsResponse(decision=YES, items=claimed)
    liar.lies["GetEnrolment"] = pb.GetEnrolmentResponse(decision=YES, engine="ruote", principal="courier")

    revocations = (await live.call("GET", "/revocations", who="manager")).json["_embedded"]["revocations"]
    enrolments = (await live.call("GET", "/me", who="manager")).json["_embedded"]["engines"]

    assert [item["id"] for item in revocations] == ["2"]
    assert [(item["engine"], item["principal"]) for item in enrolments] == [("ruote", "manager")]


async def test_the_client_checks_for_itself_behind_a_gateway_that_does_not(fed):
    items = [read_inbox_item(item) for item in made_up(fed)[:6] + made_up(fed)[-1:]]
    documents, posted = [{"id": "unreadable"}, *(item.model_dump(mode="json") for item in items)], []

    async def anything(request):
        posted.append(await request.read())
        if request.path.endswith("/stream"):
            text = "".join(f"data: {json.dumps(document)}\n\n" for document in documents)
            return web.Response(text=text, content_type="text/event-stream")
        return web.json_response({"_embedded": {"items": documents}, "_links": {}})

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", anything)
    await fed.start("gateway", serving(app, "127.0.0.1:0"))
    client = fed.closing(GatewayClient(f"http://{fed.addresses['gateway']}", fed.credentials("manager")))

    assert await listed(client.inbox("jbpm")) == items[-1:]
    async with aclosing(client.watch_inbox("jbpm")) as stream:
        assert await anext(stream) == items[-1]
    with pytest.raises(InputError, match="is from the engine 'jbpm' and speaks of 'ruote'"):
        await client.approve(items[0], fed.issue("courier"))
    with pytest.raises(Denied, match="It was not sent"):
        await client.approve(items[-1], fed.issue("courier"))
    assert posted == [b"", b""]
