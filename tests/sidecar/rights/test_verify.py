import json
import shutil

import grpc
import pytest

from perpro import Credentials, Denied, Reason, ServiceError, SidecarClient
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub

BILLING = {"engine": "ruote", "workflow": "billing"}
LINKS = {"process:abort": "abort", "progress:get": "inspect", "process:get": "get"}


async def test_verify_decides_and_filters_links_in_one_call(fed, sidecar):
    voucher = fed.delegate(fed.issue("accountant"), "clerk", ["get", "inspect"])

    decision = await sidecar.verify(fed.credentials("clerk"), voucher, **BILLING, action="inspect", links=LINKS)

    assert (decision.allowed, decision.subject, decision.tenant) == (True, "clerk", "acme")
    assert decision.links == ("progress:get", "process:get")


async def test_a_denial_is_a_result_that_carries_no_links_or_tenant(fed, sidecar):
    voucher = fed.issue("clerk", ["inspect"])

    decision = await sidecar.verify(fed.credentials("clerk"), voucher, **BILLING, action="abort", links=LINKS)

    assert (decision.allowed, decision.reason, decision.links, decision.tenant) == (
        False,
        "action_not_granted",
        (),
        None,
    )


@pytest.mark.parametrize("principal", ["clerk", "manager", "ghost", ""])
async def test_a_wrong_secret_or_name_is_refused_alike(fed, sidecar, principal):
    secret = fed.credentials("accountant").secret

    decision = await sidecar.verify(Credentials(principal, secret), fed.issue("clerk"), **BILLING, action="inspect")

    assert (decision.reason, decision.message) == (
        "bad_credentials",
        "The name or the secret is wrong, or you must prove your key instead. "
        "If you are new, or have been removed, ask your administrator to enrol you.",
    )


async def test_every_call_that_decides_refuses_an_empty_request(fed, sidecar):
    anonymous = ("GetSealingKeys", "PublishRoster", "CheckRoster", "VerifyStream")
    methods = [m for m in pb.DESCRIPTOR.services_by_name["VoucherService"].methods if m.name not in anonymous]
    async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
        stub = VoucherServiceStub(channel)
        calls = [getattr(stub, method.name)(getattr(pb, method.input_type.name)()) for method in methods]
        replies = [await (call.read() if hasattr(call, "read") else call) for call in calls]
        with pytest.raises(grpc.aio.AioRpcError, match="roster is refused"):
            await stub.PublishRoster(pb.PublishRosterRequest())
        assert not (await stub.CheckRoster(pb.CheckRosterRequest())).state.in_force

    assert len(replies) >= 13
    assert {(reply.decision.allowed, reply.decision.reason) for reply in replies} == {
        (False, pb.REASON_BAD_CREDENTIALS)
    }


def test_the_protocol_has_every_reason():
    assert set(pb.Reason.keys()) == {"REASON_UNSPECIFIED", *(f"REASON_{reason.name}" for reason in Reason)}


async def test_filter_links_keeps_what_the_voucher_grants(fed, sidecar):
    clerk, voucher = fed.credentials("clerk"), fed.issue("clerk", ["inspect"], valid_for="1h")

    assert await sidecar.filter_links(clerk, voucher, **BILLING, links=LINKS) == ("progress:get",)
    with pytest.raises(Denied, match="wrong_target"):
        await sidecar.filter_links(clerk, voucher, engine="ruote", workflow="payroll", links=LINKS)
    fed.ahead = 7_200
    with pytest.raises(Denied, match="expired"):
        await sidecar.filter_links(clerk, voucher, **BILLING, links=LINKS)


async def test_a_sidecar_allows_nothing_for_another_engine_even_with_its_key(fed):
    for name in ("sealing.jwk", "sealing.pub.jwk"):
        shutil.copy(fed.folder / "engines/ruote" / name, fed.folder / "engines/jbpm" / name)
    voucher = fed.delegate(fed.issue("accountant", engine="jbpm"), "clerk")
    request = {"engine": "jbpm", "workflow": "delivery", "action": "get"}

    own = await (await fed.start_sidecar("jbpm")).verify(fed.credentials("clerk"), voucher, **request)
    other = await (await fed.start_sidecar("ruote")).verify(fed.credentials("clerk"), voucher, **request)

    assert (own.reason, other.reason) == (None, "wrong_target")


async def test_an_engine_presents_a_persons_voucher_only_where_the_trust_file_says(fed, decide):
    assert await decide(fed.issue("clerk"), who="jbpm-engine") == "wrong_subject"

    fed.edit_trust({"principals": {"jbpm-engine": {"acts_for": ["clerk"]}}})
    restarted = await fed.start_sidecar()

    assert await decide(fed.issue("clerk"), who="jbpm-engine", client=restarted) is None
    assert await decide(fed.issue("accountant"), who="jbpm-engine", client=restarted) == "wrong_subject"


async def test_the_decision_id_finds_a_record_that_names_the_whole_chain(fed, sidecar):
    parent = fed.issue("accountant")
    voucher, clerk = fed.delegate(parent, "clerk"), fed.credentials("clerk")
    await sidecar.revoke(fed.credentials("manager"), parent)

    decision = await sidecar.verify(clerk, voucher, **BILLING, action="get")

    (record,) = [record for record in fed.audit() if record["decision_id"] == decision.id]
    assert (record["caller"], record["action"], record["allowed"], record["reason"]) == (
        "clerk",
        "get",
        False,
        "revoked",
    )
    assert [(link["iss"], link["sub"]) for link in record["chain"]] == [
        ("accountant", "clerk"),
        ("manager", "accountant"),
    ]
    assert record["fault"]["jti"] == parent.unverified.id
    assert "manager" not in decision.message


async def test_a_secret_typed_in_the_wrong_place_stays_out_of_the_audit_log(fed, sidecar):
    secret = fed.credentials("clerk").secret

    await sidecar.verify(fed.credentials("clerk"), fed.issue("clerk"), **BILLING, action=secret)
    with pytest.raises(ServiceError, match="that is your secret"):
        await sidecar.revoke_id(fed.credentials("clerk"), secret)
    await sidecar.verify(Credentials(secret, "clerk"), fed.issue("clerk"), **BILLING, action="get")

    assert fed.audit()[-1]["reason"] == "bad_credentials"
    assert secret not in json.dumps(fed.audit())


async def test_what_cannot_be_recorded_is_not_allowed(fed, decide):
    full = await fed.start_sidecar(name="full", audit_log="/dev/full")

    assert await decide(fed.issue(), client=full) == "unavailable"


async def test_a_stopped_sidecar_is_a_denial(fed, decide):
    await fed.stop("ruote-sidecar")

    assert await decide(fed.issue()) == "unavailable"


async def test_an_empty_response_is_a_denial(fed):
    async def nothing(request, context):
        return b""

    server = grpc.aio.server()
    handlers = {"Verify": grpc.unary_unary_rpc_method_handler(nothing)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("perpro.v1.VoucherService", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    async with SidecarClient(f"127.0.0.1:{port}") as client:
        decision = await client.verify(fed.credentials("manager"), fed.issue(), **BILLING, action="get")
    await server.stop(None)

    assert (decision.allowed, decision.reason) == (False, "unavailable")
