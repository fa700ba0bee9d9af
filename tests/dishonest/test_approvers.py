"""Nothing that a holder writes steers an approval, or tells her who gives it."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from perpro import FourEyes, sign_approval, sign_renewal
from tests.federation import listed
from tests.forging import child, held_by, share_key
from tests.gateway.driving import start_body

COLLEAGUES = ("manager", "globex-manager", "accountant", "operator", "jbpm-engine")


def by(*names, **options):
    return [FourEyes(["start"], list(names), **options)]


async def send(live, voucher, *approvals, request_id="r", **variables):
    headers = {"Approval-Id": request_id, "Approval": ", ".join(approvals)}
    body = start_body(variables={"amount": 500, **variables})
    return await live.call("POST", "/activations", voucher, json=body, headers=headers)


async def inbox(live, name):
    return await listed(live.client(name).inbox())


async def answered(live, name, item, request=None, key=None):
    """The approval as it reaches the clerk."""
    signed = sign_approval(request or item.approval_request, live.key(key or name), approver=name)
    await live.client(name).approve(item, signed)
    return (await inbox(live, "clerk"))[-1].approval


async def renewed(live, voucher):
    await live.client(voucher.unverified.subject).renew(voucher)
    (item,) = await inbox(live, "manager")
    new = sign_renewal(item.request, live.key("manager"), valid_for="60d", sealing_key=live.sealing_key())
    await live.client().approve(item, new)
    return new


@pytest.mark.parametrize("form", ["own leaf", "own link", "renewed", "through a friend"])
@pytest.mark.parametrize("padding", [0, 150_000])
async def test_held_by_does_not_pick_out_a_hidden_approver(live, form, padding):
    held, seen = live.delegate(live.issue("globex-manager", caveats=by("operator")), "clerk"), set()
    for spared in ("operator", "accountant"):
        probe = child(live, held, "clerk", caveats=held_by(*set(COLLEAGUES) - {spared}))
        if form != "own leaf":
            probe = child(live, probe, "jbpm-engine" if form == "through a friend" else "clerk")
        if form == "renewed":
            probe = await renewed(live, probe)
        answer = await send(live, probe, request_id=spared, note="x" * padding)
        seen.add((answer.status, answer.json["detail"], "approval_request" in answer.json))

    assert len(seen) == 1
    if not padding and form != "through a friend":
        assert len(await inbox(live, "operator")) == 2


async def test_an_engine_cannot_try_out_those_for_whom_it_acts(live):
    live.edit_trust({"principals": {"jbpm-engine": {"acts_for": ["operator", "accountant"]}}})
    held = live.delegate(live.issue("globex-manager", caveats=by("operator")), "jbpm-engine")
    body, headers = start_body(variables={"amount": 1}), {"Approval-Id": "r"}

    answers = [
        await live.call("POST", "/activations", child(live, held, name), who="jbpm-engine", json=body, headers=headers)
        for name in ("operator", "accountant")
    ]

    assert answers[0].json["detail"] == answers[1].json["detail"]
    assert [item.approval_request.subject for item in await inbox(live, "operator")] == ["accountant"]


@pytest.mark.parametrize("approvers", [("operator",), ("operator", "accountant", "manager")])
async def test_a_full_inbox_does_not_tell_how_many_are_asked(live, approvers):
    await live.start_sidecar(limits={"inbox_items_per_sender": 3})
    held = live.delegate(live.issue("globex-manager", caveats=by(*approvers)), "clerk")

    statuses = [(await send(live, held, request_id=f"r{number}")).status for number in range(4)]

    assert statuses == [403, 403, 403, 429]
    assert [len(await inbox(live, name)) for name in approvers] == [3] * len(approvers)


@pytest.mark.parametrize("client", ["present", "first release"])
async def test_an_approval_is_for_one_tenant_and_shows_it(live, client):
    roots = [live.issue("accountant", issuer=owner, caveats=by("operator")) for owner in ("manager", "globex-manager")]
    acmes, globexs = (child(live, root, "clerk", jti="same") for root in roots)
    await send(live, acmes)
    (item,) = await inbox(live, "operator")
    request = item.approval_request if client == "present" else replace(item.approval_request, voucher_hash="")
    approval = await answered(live, "operator", item, request)

    assert (await send(live, globexs, approval)).problem == (403, "approval_required")
    assert [one.approval_request.tenant for one in (item, *await inbox(live, "operator"))] == ["acme", "globex"]
    assert (await send(live, acmes, approval)).status == 201


async def test_a_bare_approval_is_for_one_chain_too(live):
    roots = [live.issue("accountant", issuer=owner, caveats=by("operator")) for owner in ("manager", "globex-manager")]
    acmes, globexs = (child(live, root, "clerk", jti="same") for root in roots)
    await send(live, acmes)
    approval = sign_approval(
        (await inbox(live, "operator"))[0].approval_request, live.key("operator"), approver="operator"
    )

    assert [(await send(live, voucher, approval)).status for voucher in (globexs, acmes)] == [403, 201]


async def test_a_setting_refuses_the_approvals_of_the_first_release(live):
    await live.start_sidecar(require_bound_proofs=True)
    voucher = live.issue("clerk", caveats=by("operator"))
    await send(live, voucher)
    (item,) = await inbox(live, "operator")
    weak = sign_approval(replace(item.approval_request, voucher_hash=""), live.key("operator"), approver="operator")

    refusal = await live.call("POST", f"/inbox/ruote/{item.id}/approve", who="operator", json={"approval": weak})

    assert "upgrade the program" in refusal.json["detail"]
    assert (await send(live, voucher, weak)).status == 403
    assert (await send(live, voucher, await answered(live, "operator", item))).status == 201


@pytest.mark.parametrize("renewal", [False, True])
@pytest.mark.parametrize(("author", "shown"), [("accountant", "acme"), ("clerk", "")])
async def test_a_holder_cannot_learn_the_tenant_by_naming_a_friend(live, author, shown, renewal):
    root = live.issue("accountant")
    held = root if author == "accountant" else live.delegate(root, "clerk")
    voucher = live.delegate(held, "jbpm-engine", caveats=by("operator"))

    await send(live, await renewed(live, voucher) if renewal else voucher)

    assert (await inbox(live, "operator"))[0].approval_request.tenant == shown


async def test_nor_by_having_the_owner_renew_her_first(live):
    hers = await renewed(live, live.delegate(live.issue("accountant"), "clerk"))
    await live.client("clerk").renew(live.delegate(hers, "clerk", caveats=by("operator")))
    (item,) = await inbox(live, "manager")

    await send(live, sign_renewal(item.request, live.key("manager"), valid_for="90d", sealing_key=live.sealing_key()))

    assert (await inbox(live, "operator"))[0].approval_request.tenant == ""


@pytest.mark.parametrize("skipped", [False, True], ids=["in the chain", "skipped by a renewal"])
async def test_a_former_holder_cannot_approve_under_a_second_name(live, skipped):
    share_key(live, "operator", of="accountant")
    voucher = live.delegate(live.issue("accountant", caveats=by("operator", "globex-manager")), "clerk")
    voucher = await renewed(live, voucher) if skipped else voucher
    await send(live, voucher)
    (hers,), (others,) = await inbox(live, "operator"), await inbox(live, "globex-manager")

    assert (await send(live, voucher, await answered(live, "operator", hers, key="accountant"))).status == 403
    assert (await send(live, voucher, await answered(live, "globex-manager", others))).status == 201


async def test_names_that_are_joined_by_a_third_are_one_person(live):
    keys = [f"principals/{name}/key.pub.jwk" for name in ("operator", "accountant")]
    live.edit_trust({"principals": {"both": {"organisation": "acme", "keys": keys}}})
    voucher = live.issue("clerk", caveats=by("operator", "accountant", required=2))
    await send(live, voucher)

    approvals = [await answered(live, name, (await inbox(live, name))[0]) for name in ("operator", "accountant")]

    assert (await send(live, voucher, *approvals)).status == 403


async def test_a_holder_skipped_below_the_caveat_stays_barred_through_later_renewals(live):
    root = live.issue("globex-manager", caveats=by("accountant", "operator"), valid_for="45d")
    voucher = live.delegate(live.delegate(root, "accountant", valid_for="1d"), "clerk")
    await live.client("clerk").renew(voucher)
    (item,) = await inbox(live, "globex-manager")
    key = live.key("globex-manager")
    first = sign_renewal(
        item.request, key, until=datetime.fromtimestamp(root.unverified.expires_at, UTC), sealing_key=live.sealing_key()
    )
    await live.client("globex-manager").approve(item, first)

    for number, voucher in enumerate((first, await renewed(live, first))):
        await send(live, voucher, request_id=f"r{number}")

    assert [len(await inbox(live, name)) for name in ("accountant", "operator")] == [0, 2]
