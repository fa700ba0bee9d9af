import json
import shlex

import pytest

from perpro import Budget, Condition, InputError, Uses
from perpro_cli.terminal.restrictions import four_eyes, totals
from tests.gateway.driving import start_body

ISSUE = "issue --as principals/manager --engine ruote --workflow billing --actions start,get --for 9d"
BOTH = ["start", "signal"]


def read(flag, text):
    if flag == "unless":
        return four_eyes("start,signal", "accountant", None, [text])[0].unless[0]
    return totals(False, *(([text], None) if flag == "uses" else (None, [text])))[0]


@pytest.mark.parametrize(
    ("flag", "text", "meant"),
    [
        ("budget", "amount<=50000", Budget("amount", "50000")),
        ("budget", " Total bill.sum <= 99.50 PER Month ", Budget("bill.sum", "99.50", per="month")),
        ("budget", "total <= 5/DAY", Budget("total", "5", per="day")),
        ("budget", "amount <= 5 for start , signal a year", Budget("amount", "5", actions=BOTH, per="year")),
        ("budget", "amount <= 5 monthly for daily", Budget("amount", "5", actions=["daily"], per="month")),
        ("uses", "3", Uses(3)),
        ("uses", "3 times each day for start,signal", Uses(3, actions=BOTH, per="day")),
        ("uses", "uses <= 0 in all", Uses(0)),
        ("unless", "total amount <= 10", Budget("amount", "10", actions=BOTH)),
        ("unless", "amount <= 10 per month for start", Budget("amount", "10", actions=["start"], per="month")),
        ("unless", "uses <= 3 per day", Uses(3, actions=BOTH, per="day")),
        ("unless", "total <= 3", Condition("total", at_most="3", required_for=BOTH)),
        ("unless", "total in a <= 3", Condition("total", one_of=["a <= 3"], required_for=BOTH)),
        ("unless", "rate = 3 per day", Condition("rate", equals="3 per day", required_for=BOTH)),
    ],
)
def test_a_total_is_read_as_people_type_it(flag, text, meant):
    assert read(flag, text) == meant


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("budget", "50000 per month", "write a budget like"),
        ("budget", "amount < 5", "write a budget like"),
        ("budget", "amount <= 50 000", "write a budget like"),
        ("budget", "amount <= 50,000", "no commas"),
        ("budget", "amount <= -1", "zero or more"),
        ("budget", "amount <= 50000 EUR per month", "--if 'currency = EUR'"),
        ("budget", "amount <= €5", "--if 'currency = EUR'"),
        ("budget", "amount <= 5 per quarter", "day, week, month or year"),
        ("budget", "amount <= 5 per 2 days", "write a budget like"),
        ("budget", "amount <= 5 per day per month", "write a budget like"),
        ("budget", "amount <= 5 for start signal", "write a budget like"),
        ("budget", "amount <= 5 for start for signal", "write a budget like"),
        ("budget", "amount <= 5 for a month", "write a budget like"),
        ("uses", "2.5", "whole number"),
        ("uses", "1,000", "whole number"),
        ("uses", "3 per", "whole number"),
        ("unless", "total uses <= 3", "'uses <= 3 in all'"),
        ("unless", "amount <= 3 for start", "write a bound"),
    ],
)
def test_a_total_that_could_mean_two_things_is_refused(flag, text, cause):
    with pytest.raises(InputError) as refusal:
        read(flag, text)

    assert cause in str(refusal.value)


async def test_a_condition_is_never_taken_for_a_total(run):
    refused = await run.json(f"{ISSUE} --to clerk --if 'amount <= 5 per month'", status=2)
    signed = await run(f"{ISSUE} --to clerk --approval-for start --approvers accountant --unless 'uses <= 3' --json")

    assert "use --budget or --uses" in refused["message"]
    assert json.loads(signed.stdout)["claims"]["caveats"][0]["unless"][0]["type"] == "variable"
    assert "--unless 'uses <= 3 in all'" in signed.stderr


async def test_a_budget_is_drawn_on_shown_and_renewed(online, run):
    def start(voucher, amount, **options):
        body = shlex.quote(json.dumps(start_body(variables={"amount": amount})))
        return run.json(f"call post /activations --as principals/clerk --voucher {voucher} --data {body}", **options)

    async def left(voucher):
        return [one["left"] for one in (await run.json(f"totals {voucher} --as principals/clerk"))["totals"]]

    await run(f"{ISSUE} --to accountant --uses 2 -o hers")
    exception = "--approval-for start --approvers manager --unless 'uses <= 9 in all'"
    limits = f"--own-instances --budget 'amount <= 50000' {exception}"
    await run(f"delegate hers --as principals/accountant --to clerk {limits} -o v")
    await start("v", 20_000.5)

    shown = (await run("totals v --as principals/clerk")).stdout
    assert [
        text for text in ("20,000.5", "29,999.5", "never", "approval", "may have less left") if text not in shown
    ] == []
    assert "earlier link" not in (await run("totals hers --as principals/accountant")).stdout
    assert (await run.json("totals v --as principals/manager", status=1))["reason"] == "wrong_subject"

    offline = "verify v --trust trust.toml --sealing-key engines/ruote/sealing.jwk --engine ruote --workflow billing"
    assert (
        "may still allow" in (await run(f"""{offline} --action start --variables '{{"amount": 1}}'""", status=1)).stdout
    )
    assert "may still allow" not in (await run(f"{offline} --action start", status=1)).stdout

    await run("renew v --as principals/clerk")
    (item,) = (await run.json("inbox --as principals/manager"))["items"]
    assert "continues the old" in " ".join(
        (await run(f"approve {item['id']} --as principals/manager --for 20d -o new")).stdout.split()
    )
    assert await left("new") == await left("v") == ["29999.5", "8"]
    assert (await start("new", 30_000, status=1))["reason"] == "caveat_failed"
    await start("new", 1)
    assert (await start("new", 1, status=1))["reason"] == "caveat_failed"
