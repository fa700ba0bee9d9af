import pytest

from perpro import Denied, sign_renewal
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
    live.edit_trust({"principals": {"clerk": {"secret_hash": "sha256:" + "0" * 64}}})
    await live.start_sidecar("jbpm")
    await live.start_gateway()
    await live.client().deliver(live.issue("clerk"))

    assert len(await listed(live.client("clerk").inbox())) == 1


@pytest.mark.parametrize("engine", ["ruote", "jbpm"])
async def test_a_revocation_goes_to_the_vouchers_engine(live, engine):
    by_token, by_id, manager = live.issue("clerk", engine=engine), live.issue("clerk", engine=engine), live.client()

    await manager.revoke(by_token)
    await manager.revoke_id(engine, by_id.unverified.id)

    for voucher in (by_token, by_id):
        assert (await live.call("GET", "/activations", voucher)).problem == (403, "revoked")


@pytest.mark.parametrize("body", [{}, {"id": "x"}, {"voucher": "x", "id": "x", "engine": "ruote"}])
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
