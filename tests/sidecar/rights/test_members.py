"""What a leaver, a retired key and a lost key take with them."""

import asyncio
import time
from contextlib import aclosing

import grpc
import pytest

from perpro import Denied, FourEyes, ServiceError, SidecarClient, Voucher, delegate, sign_approval, sign_renewal
from perpro._clients.messages import credentials_message
from perpro._core import verifier
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from perpro_sidecar.identity import organisations
from tests.companies import Company, earlier, start_northwind
from tests.federation import listed

HOOK = "http://127.0.0.1:1/hook"


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture
async def northwind(fed, monkeypatch):
    monkeypatch.setattr(organisations, "_REST", 0)
    return await start_northwind(fed, urls=[HOOK], tenant="acme")


@pytest.fixture
async def stub(fed, northwind):
    async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
        yield VoucherServiceStub(channel)


async def change(company, how, member="dan"):
    """Gives the key that the member had."""
    key, now = company.keys[company[member]], time.time()
    if how in ("leaves", "is replaced"):
        entry = company.members[company[member]]
        company.remove(member, now)
        if how == "is replaced":
            company.add(member, **{name: value for name, value in entry.items() if name == "webhooks"})
    else:
        company.new_key(member, **{{"retires a key": "retiring_at", "loses a key": "lost_at"}[how]: now})
    await company.publish()
    return key


async def inbox(company, member):
    return await listed(company.client(member).inbox())


async def test_a_leaver_takes_what_he_passed_on_with_him(northwind):
    dans = northwind.issue("ann", "dan")
    bobs = northwind.delegate(dans, "bob")
    started = await northwind.client("bob").start(bobs)
    assert (await northwind.client("dan").get(dans, started.id)).id == started.id

    await change(northwind, "leaves")

    for member, voucher, reason in (("dan", dans, "bad_credentials"), ("bob", bobs, "bad_signature")):
        with pytest.raises(Denied, match=reason):
            await northwind.client(member).get(voucher, started.id)


@pytest.mark.parametrize(("how", "reason"), [("retires a key", None), ("loses a key", "bad_signature")])
async def test_a_key_that_is_gone_proves_nothing_and_signs_nothing_more(fed, northwind, how, reason):
    dans, old = northwind.issue("ann", "dan"), northwind.credentials("dan")
    remembered, unseen = (northwind.delegate(northwind.delegate(dans, "bob"), "ann") for _ in range(2))
    assert [await northwind.decide(remembered) for _ in range(2)] == [None, None]

    await change(northwind, how)

    with earlier(-2):
        later = northwind.delegate(dans, "bob", key=old.key)
    assert [await northwind.decide(one) for one in (remembered, unseen, later)] == [reason, reason, "bad_signature"]
    assert [await northwind.decide(dans, who) for who in (old, "dan")] == ["bad_credentials", None]


async def test_a_retired_key_can_still_be_reported_lost(northwind):
    bobs = northwind.delegate(northwind.issue("ann", "dan"), "bob")
    await change(northwind, "retires a key")
    assert await northwind.decide(bobs) is None

    del northwind.members[northwind["dan"]]["retired"]
    await northwind.publish()

    assert await northwind.decide(bobs) == "bad_signature"


async def test_a_key_that_is_lost_while_its_proof_is_being_spent_is_refused(northwind, monkeypatch):
    dans, spend = northwind.issue("ann", "dan"), Spent.spend_proof

    async def slowly(spent, proof):
        await spend(spent, proof)
        await change(northwind, "loses a key")

    monkeypatch.setattr(Spent, "spend_proof", slowly)

    assert await northwind.decide(dans) == "bad_credentials"


async def test_only_the_chains_that_a_change_bears_on_are_checked_again(fed, northwind, monkeypatch):
    other = Company(fed, northwind.provider, "other.example").admit().add("dan", owns=["ruote/billing"])
    await other.publish()
    through = [northwind.delegate(northwind.issue("ann", name), "ann") for name in ("bob", "dan")]

    async def decide_all():
        return [await other.decide(theirs), *[await northwind.decide(one) for one in through]]

    theirs, checked, check = other.issue("dan", "dan"), [], verifier.check_signature
    await decide_all()
    monkeypatch.setattr(
        verifier, "check_signature", lambda link, known: checked.append(link.unverified.issuer) or check(link, known)
    )

    await change(northwind.add("eve"), "retires a key")

    assert await decide_all() == await decide_all() == [None] * 3
    assert checked == [northwind["dan"]]


@pytest.mark.parametrize("how", ["leaves", "is replaced", "retires a key", "loses a key"])
async def test_an_open_stream_carries_nothing_more(northwind, how):
    ann = northwind.client("ann")
    await ann.deliver(northwind.issue("ann", "dan"))
    async with aclosing(northwind.client("dan").watch_inbox("ruote")) as items, asyncio.timeout(20):
        await anext(items)
        await change(northwind, how)
        if how == "leaves":
            await northwind.add("dan").publish()

        with earlier(-2):
            voucher = northwind.issue("ann", "dan")
        await ann.deliver(voucher)

        with pytest.raises(ServiceError, match="ended the stream"):
            await anext(items)
    assert voucher in [item.voucher for item in await inbox(northwind, "dan")]


@pytest.mark.parametrize(
    ("how", "member", "reason"),
    [
        ("retires a key", "dan", pb.REASON_UNSPECIFIED),
        ("loses a key", "dan", pb.REASON_BAD_SIGNATURE),
        ("leaves", "dan", pb.REASON_BAD_SIGNATURE),
        ("leaves", "bob", pb.REASON_BAD_CREDENTIALS),
        ("is replaced", "bob", pb.REASON_REVOKED),
        ("is narrowed", "", pb.REASON_WRONG_TARGET),
    ],
)
async def test_an_observer_is_checked_against_the_newest_roster(northwind, stub, how, member, reason):
    await northwind.add("bob", webhooks=[HOOK]).publish()
    bobs, bob = northwind.delegate(northwind.issue("ann", "dan", ["inspect"]), "bob"), northwind.credentials("bob")
    target = {"voucher": bobs.token, "engine": "ruote", "workflow": "billing", "action": "inspect", "resource": "a"}

    def subscribe(url):
        return stub.Subscribe(pb.SubscribeRequest(credentials=credentials_message(bob, "Subscribe"), url=url, **target))

    with pytest.raises(grpc.aio.AioRpcError, match="does not list this URL"):
        await subscribe(HOOK + "/other")
    check = pb.VerifySubscriptionRequest(ticket=(await subscribe(HOOK)).ticket, url=HOOK, resource="a")
    assert (await stub.VerifySubscription(check)).decision.allowed

    if member:
        await change(northwind, how, member)
    else:
        northwind.admit(urls=[])

    assert (await stub.VerifySubscription(check)).decision.reason == reason


# Approvals


async def ask_dan(company):
    """Gives a function that sends bob's request with approvals, and what dan is asked."""
    voucher = company.issue("ann", "bob", caveats=[FourEyes(["start"], [company["dan"]])])

    async def send(*approvals):
        return await company.decide(voucher, action="start", approval_id="r1", approvals=approvals)

    assert await send() == "approval_required"
    return send, (await inbox(company, "dan"))[0]


def approval(company, item):
    return sign_approval(item.approval_request, company.keys[company["dan"]], approver=company["dan"])


@pytest.mark.parametrize("how", ["leaves", "is replaced", "retires a key", "loses a key"])
async def test_an_unused_approval_outlasts_only_a_retirement(northwind, how):
    send, item = await ask_dan(northwind)
    signed = approval(northwind, item)

    await change(northwind, how)

    assert await send(signed) == (None if how == "retires a key" else "approval_required")


async def test_whoever_gets_an_approvers_name_is_not_asked_and_cannot_approve(northwind):
    send, item = await ask_dan(northwind)

    await change(northwind, "is replaced")

    with earlier(-2):
        signed = approval(northwind, item)
    assert (await send(signed), await inbox(northwind, "dan")) == ("approval_required", [])


async def test_a_name_that_is_given_out_again_inherits_nothing_even_with_the_same_key(fed, northwind):
    dans = northwind.issue("ann", "dan")
    bobs = northwind.delegate(dans, "bob")
    await northwind.client("ann").deliver(dans)
    await northwind.client("dan").deliver(bobs)
    await northwind.client("bob").renew(northwind.delegate(dans, "bob", valid_for="1h"))
    assert len(await inbox(northwind, "dan")) == 2

    northwind.remove("dan", time.time())
    await northwind.add("dan", key=northwind.keys[northwind["dan"]]).publish()

    with earlier(-2):
        later, own = northwind.delegate(dans, "bob"), northwind.issue("ann", "dan")
    assert [await northwind.decide(one) for one in (dans, bobs, later, own)] == [*["revoked"] * 3, None]
    assert await inbox(northwind, "dan") == []
    assert fed.sql("sidecar", "SELECT recipient FROM inbox") == [(northwind["bob"],)]
    await change(northwind, "loses a key")
    assert await lost(northwind, "dan") == []


# Renewals


async def ask_past_dan(company, root):
    """Bob's voucher ends with dan's, so its renewal goes to the root's issuer."""
    await company.client("bob").renew(company.delegate(root, "bob"))


def renewal(fed, item, key):
    return sign_renewal(item.request, key, valid_for="60d", sealing_key=fed.sealing_key())


@pytest.mark.parametrize("how", ["leaves", "is replaced", "loses a key"])
async def test_a_renewal_that_waits_cannot_be_granted_any_more(fed, northwind, how):
    await ask_past_dan(northwind, northwind.issue("ann", "dan"))
    (item,) = await inbox(northwind, "ann")

    await change(northwind, how)

    with pytest.raises(Denied, match="bad_signature"):
        await northwind.client("ann").approve(item, renewal(fed, item, northwind.keys[northwind["ann"]]))
    assert [(one.kind, one.voucher) for one in await inbox(northwind, "bob")] == [("renewal_declined", None)]


@pytest.mark.parametrize("how", ["leaves", "is replaced", "retires a key", "loses a key"])
async def test_a_renewal_ends_with_the_colleague_whom_it_skipped(fed, northwind, how):
    await ask_past_dan(northwind, northwind.issue("ann", "dan"))
    renewed = renewal(fed, (await inbox(northwind, "ann"))[0], northwind.keys[northwind["ann"]])
    assert await northwind.decide(renewed) is None

    await change(northwind, how)

    assert await northwind.decide(renewed) == (None if how == "retires a key" else "revoked")


async def test_a_renewal_does_not_make_an_approver_of_whoever_has_the_name_now(fed, northwind):
    await northwind.client("bob").renew(
        northwind.issue("ann", "bob", caveats=[FourEyes(["start"], [northwind["dan"]])])
    )
    (item,) = await inbox(northwind, "ann")
    await change(northwind, "is replaced")
    with earlier(-2):
        renewed = renewal(fed, item, northwind.keys[northwind["ann"]])
    fed.ahead = 2

    assert await northwind.decide(renewed, action="start", approval_id="r1") == "approval_required"
    assert await inbox(northwind, "dan") == []


@pytest.mark.parametrize("how", ["leaves", "loses a key"])
async def test_neither_an_expulsion_nor_an_empty_roster_brings_such_a_renewal_back(fed, northwind, how):
    clerk, held = fed.credentials("clerk"), fed.issue(northwind["dan"])
    client = fed.closing(SidecarClient(fed.addresses["ruote-sidecar"]))
    await client.renew(
        clerk, delegate(held, northwind.keys[northwind["dan"]], subject="clerk", sealing_key=fed.sealing_key())
    )
    renewed = renewal(fed, (await listed(fed.client().inbox()))[0], fed.key("manager"))
    assert await northwind.decide(renewed, clerk) is None
    await change(northwind, how)

    northwind.expel()
    assert await northwind.decide(renewed, clerk) == "revoked"
    northwind.admit(id="second", tenant="acme")
    assert await northwind.decide(renewed, clerk) == "revoked"
    await northwind.publish(members={}, left={})
    assert await northwind.decide(renewed, clerk) == "revoked"


# Issuing again


async def lost(company, member, limit=50):
    found, path = [], f"/engines/ruote/lost-vouchers?limit={limit}"
    while path:
        page = (await company.get(member, path)).json
        assert len(page["_embedded"]["vouchers"]) <= limit
        found, path = found + page["_embedded"]["vouchers"], page["_links"].get("next", {}).get("href")
    return found


async def test_a_member_is_shown_what_a_lost_key_ended_and_nothing_else(fed, northwind):
    dans, dan = northwind.issue("ann", "dan"), northwind.client("dan")
    sent = [northwind.delegate(dans, "bob") for _ in range(23)]
    revoked, expiring = northwind.delegate(dans, "bob"), northwind.delegate(dans, "bob", valid_for="1m")
    for voucher in (revoked, *sent, expiring, sent[0]):
        await dan.deliver(voucher)
    await dan.revoke(revoked)
    assert await lost(northwind, "dan") == []

    await change(northwind, "loses a key")
    await northwind.client("dan").deliver(northwind.delegate(dans, "bob"))
    fed.ahead = 120

    found = await lost(northwind, "dan", limit=11)
    assert sorted(Voucher(*one["signed"]).token for one in found) == sorted(one.token for one in sent)
    assert {one["parent"] for one in found} == {dans.token}
    assert await lost(northwind, "ann") == await lost(northwind, "bob") == []
    assert sent[0].token not in str(fed.sql("sidecar", "SELECT * FROM sent_vouchers"))
