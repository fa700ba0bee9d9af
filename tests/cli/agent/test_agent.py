from dataclasses import replace

import pytest

from perpro import Budget, Denied, RenewalRequest, SigningKey, Uses, Voucher
from perpro._files.key_files import write_key_pair
from perpro._files.settings import check_settings
from perpro_cli.agent.policy import Policy
from perpro_cli.agent.renewal_agent import run_agent
from tests import minting
from tests.federation import eventually, listed
from tests.minting import HOUR, NOW

DAY = 24 * HOUR
RULE = {"subjects": ["clerk"], "engine": "ruote", "workflow": "billing", "actions": ["get", "inspect"]}
RULE |= {"valid_for": "1d", "total": "10d"}
REQUEST = RenewalRequest(
    issuer="manager",
    subject="clerk",
    engine="ruote",
    workflow="billing",
    actions=("inspect",),
    expires_at=NOW,
    lineage="x",
    granted_at=NOW - DAY,
    depth=None,
    via=(),
    parent=None,
)
ENDS_SOON = Voucher(minting.sign(minting.claims("a", "manager", exp=NOW + HOUR), SigningKey.generate()))


@pytest.mark.parametrize(
    ("changes", "expiry"),
    [
        ({}, NOW + DAY),
        ({"expires_at": NOW - 5 * DAY}, NOW + DAY),
        ({"granted_at": NOW - 10 * DAY + HOUR}, NOW + HOUR),
        ({"parent": ENDS_SOON}, NOW + HOUR),
        ({"granted_at": NOW - 10 * DAY}, None),
        ({"granted_at": NOW - 11 * DAY, "expires_at": NOW - 2 * DAY}, None),
        ({"expires_at": NOW + 9 * DAY}, None),
        ({"subject": "intern"}, None),
        ({"actions": ("inspect", "abort")}, None),
        ({"workflow": "payroll"}, None),
        ({"engine": "jbpm"}, None),
        ({"via": ("accountant",)}, None),
    ],
)
def test_a_policy_limits_who_what_and_how_long(changes, expiry):
    policy = check_settings({"approve": [RULE]}, Policy, "agent.toml")

    assert policy.next_renewal(replace(REQUEST, **changes), NOW) == (expiry and (NOW, expiry))


def test_rules_do_not_add_up():
    rules = [{**RULE, "actions": ["inspect"], "via": ["accountant"]}, {**RULE, "actions": ["abort"]}]
    policy = check_settings({"approve": rules}, Policy, "agent.toml")

    assert policy.next_renewal(replace(REQUEST, actions=("inspect", "abort")), NOW) is None
    assert policy.next_renewal(replace(REQUEST, via=("accountant",)), NOW) == (NOW, NOW + DAY)


async def start_agent(online, name="manager", rule=RULE, **members):
    path = online.folder / "principals" / name / "agent.toml"
    await online.start("agent", run_agent(check_settings({"approve": [rule], **members}, Policy, path)))


async def answer_to(online, voucher):
    clerk = online.client("clerk")
    await clerk.renew(voucher)
    (item,) = await eventually(lambda: listed(clerk.inbox("ruote")))
    await clerk.acknowledge(item)
    return item


async def test_the_agent_approves_what_fits_and_leaves_the_rest(online):
    await online.client("clerk").renew(online.issue("clerk", ["abort"], valid_for="1h"))
    await start_agent(online)

    renewed = (await answer_to(online, online.issue("clerk", ["get"], valid_for="1h"))).voucher

    online.ahead = 2 * HOUR
    assert (await online.call("GET", "/activations", renewed)).status == 200
    assert [item.request.actions for item in await listed(online.client().inbox())] == [("abort",)]


async def test_the_total_holds_over_renewals_and_restarts(online):
    rule = {**RULE, "valid_for": "8d"}
    first = online.issue("clerk", ["get"], valid_for="1h").unverified.issued_at - 5 * DAY
    members = minting.claims("accountant", "clerk", actions=["get"], iat=first, exp=first + 5 * DAY + HOUR)
    members["parent"] = minting.fold(online.issue("accountant").token, online.sealing_key())
    await start_agent(online, "accountant", rule, otherwise="decline")

    renewed = (await answer_to(online, Voucher(minting.sign(members, online.key("accountant"))))).voucher
    await start_agent(online, "accountant", rule, otherwise="decline")

    assert renewed.unverified.expires_at == first + 10 * DAY
    assert (await answer_to(online, renewed)).kind == "renewal_declined"


async def test_a_renewal_that_skips_a_holder_refills_no_count(online):
    middle = online.issue("accountant", valid_for="1h", caveats=[Budget("amount", 100)])
    old, clerk = online.delegate(middle, "clerk", ["start"], caveats=[Uses(5)]), online.client("clerk")
    await clerk.start(old, {"amount": 60})
    await start_agent(online, rule={**RULE, "actions": ["start"], "via": ["accountant"]})

    renewed = (await answer_to(online, old)).voucher

    assert [balance.left for balance in await listed(clerk.totals(renewed))] == [4]
    with pytest.raises(Denied, match="caveat_failed"):
        await clerk.start(renewed, {"amount": 41})


async def test_the_agent_signs_with_a_key_of_its_own_and_outlasts_an_outage(online):
    key, home = SigningKey.generate(), online.folder / "principals/manager"
    write_key_pair(key, home / "agent.jwk", home / "agent.pub.jwk")
    await start_agent(online, key="agent.jwk")
    online.edit_trust(
        {"principals": {"manager": {"keys": [f"principals/manager/{name}.pub.jwk" for name in ("key", "agent")]}}}
    )
    await online.start_sidecar()
    await online.start_gateway()

    renewed = (await answer_to(online, online.issue("clerk", ["get"], valid_for="1h"))).voucher

    assert minting.read_signed(renewed.token, key)[1]["iss"] == "manager"


async def test_a_request_that_comes_early_is_approved_when_it_is_due(online):
    await start_agent(online, rule={**RULE, "valid_for": "2s"}, otherwise="decline")
    voucher = online.issue("clerk", ["get"], valid_for="4s")

    renewed = (await answer_to(online, voucher)).voucher.unverified

    assert renewed.expires_at > voucher.unverified.expires_at
    assert renewed.expires_at - renewed.issued_at == 2
