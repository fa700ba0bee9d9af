import json
import time

import grpc
import pytest

from perpro import Reason, SealingKey, SigningKey, issue
from perpro._clients.messages import credentials_message, read_decision
from perpro._core.encoding import b64decode
from perpro._core.link import Link
from perpro._core.sealing import open_parent_with, seal_keys_of, seal_parent
from perpro._files.text import read_secret
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rights.record_keys import RecordKeys
from perpro_sidecar.rights.totals import Totals
from tests.companies import Company, make_provider

pytestmark = pytest.mark.parametrize("store", [None])


@pytest.fixture
def secret(fed):
    return read_secret(fed.folder / "engines/ruote/gateway-secret")


def key_request(secret, wrapped=""):
    theirs = json.dumps(SigningKey.generate().to_jwk())
    return pb.OpenRecordKeyRequest(gateway_secret=secret, wrapped=wrapped, receipt_key=theirs)


async def test_a_witness_opens_only_for_a_gateway_and_an_auditor_of_its_tenant_and_instance(fed, sidecar, secret):
    wrapped = (await sidecar.stub.OpenRecordKey(key_request(secret))).wrapped
    root = fed.issue("accountant", ["inspect"])
    clerks = fed.delegate(root, "clerk")

    async def abort(who, record_key=wrapped):
        target = {"engine": "ruote", "workflow": "billing", "action": "abort", "facts": pb.Facts(instance="a")}
        credentials = credentials_message(fed.credentials(who), "")
        request = pb.VerifyRequest(credentials=credentials, voucher=clerks.token, record_key=record_key, **target)
        return await sidecar.stub.Verify(request)

    async def opened(voucher, instance="a", gateway_secret=secret):
        request = pb.OpenWitnessesRequest(
            credentials=credentials_message(fed.credentials(voucher.unverified.subject), ""),
            voucher=voucher.token,
            gateway_secret=gateway_secret,
            instance=instance,
            items=[pb.SealedWitness(record_key=wrapped, sealed=refused.witness.sealed)],
        )
        response = await sidecar.stub.OpenWitnesses(request)
        return read_decision(response.decision).reason or json.loads(response.items[0])

    refused, auditors = await abort("clerk"), fed.issue("manager", ["audit"])
    seen = await opened(auditors)

    assert read_decision(refused.decision).reason is Reason.ACTION_NOT_GRANTED
    assert [link["iss"] for link in seen["chain"]] == ["accountant", "manager"]
    assert (seen["presenter"], seen["credential"], seen["decision_id"]) == ("clerk", "secret", refused.decision.id)
    assert open_parent_with(Link.parse(clerks.token).sealed, b64decode(seen["seals"][0])).token == root.token
    assert not (await abort("accountant")).HasField("witness")
    assert read_decision((await abort("clerk", "other.key")).decision).reason is Reason.UNAVAILABLE
    assert await opened(fed.issue("manager", ["inspect"])) is Reason.ACTION_NOT_GRANTED
    assert await opened(auditors, gateway_secret="wrong") is Reason.UNAVAILABLE
    for voucher, instance in ((auditors, "b"), (fed.issue("globex-manager", ["audit"], issuer="globex-manager"), "a")):
        with pytest.raises(grpc.aio.AioRpcError, match="another instance's"):
            await opened(voucher, instance)
    stranger = await sidecar.stub.OpenRecordKey(key_request("wrong", wrapped))
    assert (stranger.decision.allowed, stranger.key, stranger.certificate) == (False, b"", "")
    assert not (await sidecar.stub.GetPastRoster(pb.GetPastRosterRequest(gateway_secret="wrong"))).decision.allowed


async def test_no_witness_names_a_roster_that_came_during_the_call(fed, secret, monkeypatch):
    northwind = Company(fed, make_provider(fed)).admit().add("ann", owns=["ruote/billing"]).add("bob")
    sidecar, allow = await fed.start_sidecar(), Totals.allow
    await northwind.publish_at()
    target = {"engine": "ruote", "workflow": "billing", "actions": ["start"], "valid_for": "1h"}
    voucher = issue(northwind.keys[northwind["ann"]], issuer=northwind["ann"], subject="clerk", **target)
    changes = iter(("bob", "ann"))

    async def after_a_removal(*arguments):
        northwind.remove(next(changes), time.time())
        await northwind.publish_at()
        return await allow(*arguments)

    monkeypatch.setattr(Totals, "allow", after_a_removal)
    request = pb.VerifyRequest(
        credentials=credentials_message(fed.credentials("clerk"), ""),
        voucher=voucher.token,
        engine="ruote",
        workflow="billing",
        action="start",
        record_key=(await sidecar.stub.OpenRecordKey(key_request(secret))).wrapped,
    )
    answers = [await sidecar.stub.Verify(request) for _ in range(2)]

    assert [read_decision(one.decision).reason for one in answers] == [None, Reason.UNAVAILABLE]
    assert [one.HasField("witness") for one in answers] == [True, False]


def test_a_record_key_outlives_the_sealing_key_that_first_wrapped_it(store):
    old, new = SealingKey.generate(), SealingKey.generate("p256")
    key, first = RecordKeys("e", [old]).open("")
    _, second = RecordKeys("e", [new, old]).open(first)

    assert RecordKeys("e", [old]).open(second) == RecordKeys("e", [new]).open(second) == (key, second)
    for engine, keys in (("e", [new]), ("another", [old])):
        with pytest.raises(Exception, match="No sealing key"):
            RecordKeys(engine, keys).unwrap(first)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("suite", ["default", "p256", "rsa2048"])
def test_a_seals_own_key_opens_it_whatever_the_engines_key(fed, suite, nested):
    key, parent = SealingKey.generate(suite), Link.parse(fed.issue().token)
    child = Link.parse(fed.delegate(fed.issue(), "clerk").token)
    child.sealed = seal_parent(parent, key, nested=nested)

    (content_key,) = seal_keys_of(child, [key])

    assert open_parent_with(child.sealed, b64decode(content_key)).token == parent.token
    with pytest.raises(ValueError, match="does not open"):
        open_parent_with(seal_parent(parent, key), b64decode(content_key))
