import asyncio
import json
import shlex

import pytest

from perpro import Voucher, sign_approval
from tests.federation import eventually, listed
from tests.gateway.driving import start_body

ISSUE = "issue --as principals/manager --to clerk --engine ruote --workflow billing --actions start,get --for 9d"
LIMITED = f"{ISSUE} --if 'amount<=500.50' --approval-for start --approvers accountant --unless 'amount <= 100'"


def start(amount):
    body = shlex.quote(json.dumps(start_body(variables={"amount": amount})))
    return f"call post /activations --as principals/clerk --voucher v --data {body}"


async def test_the_flags_become_caveats_and_are_shown_in_words(run):
    tests = (
        """--if 'a >= 0.5' --if b=EUR --if 'c in 7, "8", true' --if 'd == two words' --required-for start,complete"""
    )

    claims = (await run.json(f"{ISSUE} --only-instance x {tests} --not-before 2020-01-01T01:00+01:00 -o v"))["claims"]

    common = {"type": "variable", "required_for": ["start", "complete"]}
    assert claims["nbf"] == 1_577_836_800
    assert claims["caveats"] == [
        {"type": "instances", "ids": ["x"]},
        {**common, "variable": "a", "at_least": "0.5"},
        {**common, "variable": "b", "equals": "EUR"},
        {**common, "variable": "c", "one_of": [7, "8", True]},
        {**common, "variable": "d", "equals": "two words"},
    ]
    assert 'c is 7 or "8" or true' in (await run("show v")).stdout
    child = (await run.json("delegate v --as principals/clerk --to manager --if a=1 --not-before 2d"))["claims"]
    assert (len(child["caveats"]), round((child["nbf"] - child["iat"]) / 3_600)) == (1, 48)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--if 'amount < 5'", "write a test as"),
        ("--if 'amount != 5'", "write a test as"),
        ("--if 'amount => 5'", "write a test as"),
        ("--if 'amount <= 10,000'", "write a bound"),
        ("--if 'amount = 1.5'", "take text, whole numbers"),
        ("--unless 'amount <= 5'", "needs both --approval-for and --approvers"),
        ("--approval-for start --approvers a --approvals 2", "number of approvals"),
        ("--not-before soon", "--not-before: 'soon' is not a time"),
    ],
)
async def test_a_restriction_that_is_not_understood_signs_nothing(run, flags, cause):
    assert cause in (await run.json(f"{ISSUE} {flags}", status=2))["message"]


async def test_a_request_is_refused_or_waits_for_its_approval(online, run):
    await run(f"{LIMITED} -o v")
    assert (await run.json(start(500.51), status=1))["reason"] == "caveat_failed"
    assert "Add --ask" in (await run(start(200), status=1)).stderr
    accountant = online.client("accountant")

    waiting = asyncio.create_task(run(f"{start(200)} --ask"))
    (item,) = await eventually(lambda: listed(accountant.inbox()))
    await accountant.approve(
        item, sign_approval(item.approval_request, online.key("accountant"), approver="accountant")
    )

    assert json.loads((await waiting).stdout)["workflow"] == "billing"


async def test_an_approver_is_shown_the_request_and_signs_it(online, run):
    await run(f"{LIMITED} -o v")
    voucher, clerk = Voucher((online.folder / "v").read_text().strip()), online.client("clerk")
    waiting = asyncio.create_task(clerk.with_approval(clerk.start, voucher, {"amount": 200}))
    (item,) = await eventually(lambda: listed(online.client("accountant").inbox()))

    assert 'Variables: {"amount":200}' in (await run("inbox --as principals/accountant")).stdout
    await run(f"take {item.id} --as principals/accountant", status=2)
    await run(f"approve {item.id} --as principals/accountant")

    assert (await waiting).workflow == "billing"


async def test_check_explain_verify_and_introspect_agree(online, run):
    await run(f"{LIMITED} -o v")
    await run(f"{ISSUE} -o plain")
    over = """--variables '{"amount": 501}'"""
    offline = "--trust trust.toml --sealing-key engines/ruote/sealing.jwk --engine ruote --workflow billing"

    batch = await run.json(f"check v plain --as principals/clerk --actions start,get {over}", status=1)
    explained = (await run(f"explain v --as principals/operator --action start {over}", status=1)).stdout
    verified = await run.json(f"verify v {offline} --action start {over}", status=1)

    assert [row["reason"] for row in batch["decisions"]] == ["caveat_failed", "caveat_failed", None, None]
    assert "✗ amount is a number of at most 500.50" in explained
    assert "Denied at step 8 (caveat_failed)" in explained
    assert (verified["reason"], verified["step"]) == ("caveat_failed", 8)
    assert "Not active" in (await run("introspect v --as principals/clerk", status=1)).stdout
    assert (await run.json("introspect plain --as principals/clerk"))["scope"] == "start get"


async def test_someone_enrolled_with_no_secret_works_with_their_key(online, run):
    gateway = f"--gateway http://{online.addresses['gateway']}"
    await run(f"enrol zoë --trust trust.toml --organisation acme --require-dpop {gateway}")
    await online.start_sidecar()
    await run(f"{ISSUE.replace('clerk', 'zoë')} --send")

    assert len((await run.json("inbox --as principals/zoë"))["items"]) == 1
    assert not (online.folder / "principals/zoë/secret").exists()
