from decimal import Decimal

import pytest

from perpro import Check, Condition, Denied, FourEyes, ServiceError
from tests.federation import listed

LIMIT = Condition("amount", at_most=100)


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


async def test_a_batch_is_decided_in_order_across_engines_and_does_nothing(live):
    ruote = live.issue("clerk", ["start", "abort"], caveats=[LIMIT, FourEyes(["abort"], ["manager"])])
    jbpm = live.issue("clerk", ["get"], engine="jbpm")
    expected = [
        (Check(ruote, "start", variables={"amount": 100}), None),
        (Check(jbpm, "get"), None),
        (Check(ruote, "start", variables={"amount": Decimal("100.000000000000000001")}), "caveat_failed"),
        (Check("rubbish", "get"), "malformed"),
        (Check(jbpm, "start"), "action_not_granted"),
        (Check(live.issue(), "get"), "wrong_subject"),
        (Check(ruote, "abort", instance="a"), "approval_required"),
        (Check(jbpm, "get", workflow="other"), "wrong_target"),
    ]

    decisions = await live.client("clerk").verify_batch(check for check, _ in expected)

    assert [decision.reason for decision in decisions] == [reason for _, reason in expected]
    assert [bool(decision) for decision in decisions] == [reason is None for _, reason in expected]
    audited = {record["decision_id"] for engine in ("ruote", "jbpm") for record in live.audit(engine)}
    assert len({decision.id for decision in decisions} & audited) == len(expected)
    assert await listed(live.client().activations(live.issue())) == await listed(live.client().inbox()) == []


async def test_a_batch_has_a_limit_and_hides_the_tenant(live):
    voucher, sidecar = live.issue("clerk"), await live.start_sidecar()
    checks = [Check(voucher, "get")] * 100

    assert all(await live.client("clerk").verify_batch(checks))
    with pytest.raises(ServiceError, match="100"):
        await live.client("clerk").verify_batch([*checks, checks[0]])
    with pytest.raises(ServiceError, match="100"):
        await sidecar.verify_batch(live.credentials("clerk"), [*checks, checks[0]])
    body = {"checks": [{"voucher": voucher.token, "action": "get"}]}
    answer = await live.call("POST", "/verifications", who="clerk", json=body)
    assert (answer.status, "acme" in answer.text) == (200, False)


async def test_an_operator_sees_each_link_and_the_step_that_fails(live):
    root = live.issue("accountant", caveats=[LIMIT])
    voucher, operator = live.delegate(root, "clerk"), live.client("operator")

    fine = await operator.explain(Check(voucher, "get"))
    over = await operator.explain(Check(voucher, "start", variables={"amount": 101}))
    stolen = await operator.explain(Check(voucher, "get"), presenter="manager")
    await live.client().revoke(root)
    revoked = await operator.explain(Check(voucher, "get"))

    assert [(link["iss"], link["sub"]) for link in fine.links] == [("accountant", "clerk"), ("manager", "accountant")]
    assert [(found.allowed, found.reason, found.step, found.at) for found in (fine, over, stolen, revoked)] == [
        (True, None, None, None),
        (False, "caveat_failed", 8, 1),
        (False, "wrong_subject", 2, None),
        (False, "revoked", 7, 1),
    ]
    assert over.note == "amount is a number of at most 100"


@pytest.mark.parametrize(("who", "engine"), [("clerk", "ruote"), ("manager", "ruote"), ("operator", "jbpm")])
async def test_nobody_but_that_engines_operator_is_shown_a_chain(live, who, engine):
    voucher = live.delegate(live.issue("accountant", engine=engine), "clerk")

    with pytest.raises(Denied, match="Only an operator"):
        await live.client(who).explain(Check(voucher, "get"))
