import asyncio
from contextlib import aclosing

import pytest

from perpro import Denied, ServiceError, sign_renewal
from tests.federation import listed


async def test_the_inbox_joins_all_engines_in_pages(live):
    sent = [live.issue("clerk", engine=engine) for engine in ("ruote", "jbpm", "ruote")]
    for voucher in sent:
        assert (await live.call("POST", "/delegations", who="manager", json={"voucher": voucher.token})).status == 201

    first = await live.call("GET", "/inbox?limit=2", who="clerk")
    second = await live.call("GET", first.json["_links"]["next"]["href"], who="clerk")

    items = first.json["_embedded"]["items"] + second.json["_embedded"]["items"]
    assert [item["voucher"] for item in items] == [voucher.token for voucher in sent]
    assert "next" not in second.json["_links"]
    link = items[0]["_links"]["voucher:acknowledge"]
    assert (await live.call(link["method"], link["href"], who="clerk")).status == 204
    assert [item.voucher for item in await listed(live.client("clerk").inbox("ruote"))] == sent[2:]


async def test_an_inbox_that_cannot_be_read_is_not_shown_as_empty(live):
    await live.stop("jbpm-sidecar")

    assert (await live.call("GET", "/inbox", who="clerk")).problem == (503, "unavailable")
    assert (await live.call("GET", "/inbox?engine=ruote", who="clerk")).status == 200
    assert (await live.call("GET", "/inbox?engine=nope", who="clerk")).status == 404


async def test_a_principal_need_not_be_enrolled_at_every_engine(live):
    (live.folder / "ruotes.toml").write_text((live.folder / "trust.toml").read_text())
    live.edit_trust({"principals": {"clerk": {"secret_hash": "sha256:" + "0" * 64}}})
    await live.start_sidecar("ruote", trust="../../ruotes.toml")
    await live.start_gateway()
    await live.client().deliver(live.issue("clerk"))

    assert len(await listed(live.client("clerk").inbox())) == 1
    outcome = await live.client("clerk").revoke_all()
    assert (outcome.engines, outcome.skipped) == (["ruote"], ["jbpm"])


@pytest.mark.parametrize("engine", ["ruote", "jbpm"])
async def test_a_revocation_goes_to_the_vouchers_engine(live, engine):
    by_token, by_id, manager = live.issue("clerk", engine=engine), live.issue("clerk", engine=engine), live.client()

    await manager.revoke(by_token)
    await manager.revoke_id(engine, by_id.unverified.id)

    for voucher in (by_token, by_id):
        assert (await live.call("GET", "/activations", voucher)).problem == (403, "revoked")


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"id": "x"},
        {"subject": "clerk"},
        {"all": False},
        {"all": True, "issuer": "clerk"},
        {"all": True, "subject": ""},
        {"all": True, "id": "x"},
        {"voucher": "x", "id": "x", "engine": "ruote"},
    ],
)
async def test_an_unclear_revocation_is_refused(live, body):
    assert (await live.call("POST", "/revocations", who="manager", json=body)).problem == (400, "bad_request")


async def test_a_renewal_is_asked_declined_asked_again_and_approved(live):
    voucher, clerk, manager = live.issue("clerk", valid_for="1h"), live.client("clerk"), live.client()
    live.ahead = 7_200
    with pytest.raises(Denied, match="expired") as caught:
        await clerk.start(voucher)
    assert caught.value.decision_id == live.audit()[-1]["decision_id"]

    await clerk.renew(voucher)
    await manager.decline((await listed(manager.inbox()))[0])
    await clerk.renew(voucher)
    (item,) = await listed(manager.inbox())
    sealing_key = (await manager.sealing_keys("ruote"))[0]
    await manager.approve(
        item, sign_renewal(item.request, live.key("manager"), valid_for="1d", sealing_key=sealing_key)
    )

    declined, renewed = await listed(clerk.inbox())
    assert declined.kind == "renewal_declined"
    assert (await clerk.start(renewed.voucher)).state == "pending"


async def test_revoking_all_reaches_every_engine_and_is_listed_in_pages(live):
    before, manager = [live.issue("clerk", engine=engine) for engine in ("ruote", "jbpm")], live.client()

    await manager.revoke_all()

    for voucher in before:
        assert (await live.call("GET", "/activations", voucher)).problem == (403, "revoked")
    assert (await live.call("GET", "/activations", live.issue("clerk"))).status == 200
    assert sorted(revocation.engine for revocation in await listed(manager.revocations())) == ["jbpm", "ruote"]
    assert "next" in (await live.call("GET", "/revocations?limit=1", who="manager")).json["_links"]


async def test_revoking_all_is_not_done_until_every_engine_has_it(live):
    voucher = live.issue("clerk")
    await live.stop("jbpm-sidecar")

    assert (await live.call("POST", "/revocations", who="manager", json={"all": True})).problem == (503, "unavailable")
    assert (await live.call("GET", "/activations", voucher)).problem == (403, "revoked")


async def test_the_inbox_streams_what_waits_and_then_what_arrives(live):
    first, second, manager = live.issue("clerk"), live.issue("clerk"), live.client()
    await manager.deliver(first)

    async with aclosing(live.client("clerk").watch_inbox("ruote")) as items, asyncio.timeout(4):
        assert (await anext(items)).voucher == first
        await manager.deliver(live.issue("accountant"))
        await manager.deliver(second)
        assert (await anext(items)).voucher == second

    assert len(await listed(live.client("clerk").inbox())) == 2


@pytest.mark.parametrize("part", ["gateway", "ruote-sidecar"])
async def test_a_stream_does_not_hold_up_a_shutdown_and_ends_with_an_error(live, part):
    await live.client().deliver(live.issue("clerk"))
    items = live.client("clerk").watch_inbox("ruote")
    await anext(items)

    async with asyncio.timeout(4):  # a server would otherwise wait 5 s for the open call
        await live.stop(part)
        with pytest.raises(ServiceError, match="gateway_unreachable"):
            await anext(items)


@pytest.mark.parametrize("path", ["/inbox?after=%00", "/activations/%00", "/deployments?after=%00"])
async def test_a_nul_character_is_a_bad_request_not_an_outage(live, path):
    assert (await live.call("GET", path, live.issue())).problem == (400, "bad_request")
