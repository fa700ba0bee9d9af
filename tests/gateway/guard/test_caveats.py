import json
from decimal import Decimal

import pytest

from perpro import Condition, Denied, FourEyes, InputError, OnlyInstances, sign_renewal
from tests.federation import listed
from tests.gateway.driving import Job, start_body, step, tree

LIMIT = Condition("amount", at_most="10000.10")


def raw_start(variables):
    return f'{{"engine": "ruote", "workflow": "billing", "variables": {variables}}}'


def started(proxy):
    return [json.loads(body) for method, path, _, body in proxy.seen if (method, path) == ("POST", "/_ruote/processes")]


async def test_the_engine_receives_the_amount_that_was_checked_or_nothing(live, proxy):
    voucher = live.issue("clerk", caveats=[LIMIT])
    refused = {
        '{"amount": 10000.11}': 403,
        '{"amount": 10000.10000000000000001}': 403,
        '{"amount": 1e5}': 403,
        '{"amount": "5"}': 403,
        '{"Amount": 5}': 403,
        '{"amount": NaN}': 403,
        '{"amount": 5, "amount": 99999}': 403,
        '{"amount": 99999, "\\u0061mount": 5}': 403,
        '{"amount": 5}, "variables": {"amount": 99999}': 403,
    }

    answers = {
        text: (await live.call("POST", "/activations", voucher, data=raw_start(text))).status for text in refused
    }
    await live.client("clerk").start(voucher, {"amount": Decimal("10000.10")})

    assert answers == refused
    assert [body["fields"]["amount"] for body in started(proxy)] == [10000.1]


async def test_a_completion_cannot_raise_the_amount(live):
    job = await Job(live).start({"amount": 5})
    voucher, clerk, task = live.issue("clerk", caveats=[LIMIT]), live.client("clerk"), await job.task()

    with pytest.raises(Denied, match="caveat_failed"):
        await clerk.complete(voucher, job.id, task.id, {"amount": 20_000})
    await clerk.complete(voucher, job.id, task.id, {"note": "printed"})

    await job.task("ship")
    assert (await job.progress()).variables.items() >= {"amount": 5, "note": "printed"}.items()


@pytest.mark.parametrize("odd", ["1e-99999999999999999999", "1e999", "9" * 5_000, '"\\ud800"'], ids=lambda odd: odd[:9])
async def test_a_value_that_cannot_be_checked_does_not_hide_the_others(live, odd):
    job = await Job(live).start({"amount": 5})
    path, voucher = f"/activations/{job.id}/tasks/{(await job.task()).id}", live.issue("clerk", caveats=[LIMIT])

    answer = await live.call("POST", path, voucher, data=f'{{"variables": {{"amount": 99999, "x": {odd}}}}}')

    assert answer.problem == (400, "bad_request")
    assert (await job.progress()).variables == {"amount": 5}


async def test_jbpm_could_store_a_result_or_signal_anywhere_so_each_must_pass(live):
    job = await Job(live, "jbpm").start()
    voucher, clerk = live.issue("clerk", engine="jbpm", caveats=[LIMIT]), live.client("clerk")
    task = await job.task()

    with pytest.raises(Denied, match="'amount' would then be 20,000"):
        await clerk.complete(voucher, job.id, task.id, {"parcels": 20_000})
    await live.start_gateway(engines={"jbpm": {"plain_results": ["parcels"]}})
    await clerk.complete(voucher, job.id, task.id, {"parcels": 20_000})

    for value in (20_000, None):
        with pytest.raises(Denied, match="caveat_failed"):
            await clerk.signal(voucher, job.id, "delivered", value)
    await live.start_gateway(engines={"jbpm": {"signal_variables": {"delivered": "amount"}}})
    with pytest.raises(Denied, match="caveat_failed"):
        await clerk.signal(voucher, job.id, "delivered", 20_000)
    await live.start_gateway(engines={"jbpm": {"signal_variables": {"delivered": "signedBy"}}})
    assert (await clerk.signal(voucher, job.id, "delivered", "Zoë")).state == "completed"


@pytest.mark.parametrize("caveat", [LIMIT, FourEyes(["start"], ["manager"], unless=[LIMIT])], ids=["limit", "unless"])
async def test_a_definition_cannot_be_deployed_to_get_round_a_condition(live, caveat):
    voucher = live.issue("clerk", caveats=[caveat])

    with pytest.raises(Denied, match="A process definition could get round that"):
        await live.client("clerk").deploy(voucher, tree(["set", {"field": "amount", "value": 99999}, []], step("pay")))


async def test_links_and_lists_show_only_the_listed_instances(live):
    jobs = [await Job(live).start() for _ in range(4)]
    parent = live.issue("accountant", caveats=[OnlyInstances([job.id for job in jobs[:3]])])
    voucher = live.delegate(parent, "clerk", caveats=[OnlyInstances([job.id for job in jobs[1:]])])
    await jobs[1].reach("active")

    page = await live.call("GET", "/activations?limit=1", voucher)
    everything = await listed(live.client("clerk").activations(voucher))
    answers = [(await live.call("GET", f"/progress/{job.id}", voucher)).status for job in jobs]

    assert [activation.id for activation in everything] == [jobs[2].id, jobs[1].id]
    assert page.rels == {"next"}
    assert everything[1].links.keys() == (await jobs[1].client.get(jobs[1].voucher, jobs[1].id)).links.keys()
    assert answers == [403, 200, 200, 403]
    assert (await live.call("POST", "/activations", voucher, json=start_body())).problem == (403, "caveat_failed")


async def test_an_own_caveat_is_explained_and_an_ancestors_is_not(live):
    parent = live.issue("accountant", caveats=[Condition("secretCode", equals="K7"), FourEyes(["start"], ["operator"])])
    voucher = live.delegate(parent, "clerk", caveats=[LIMIT])

    async def answer(**variables):
        return await live.call("POST", "/activations", voucher, json=start_body(variables=variables))

    own, inherited, approval = await answer(), await answer(amount=1), await answer(amount=1, secretCode="K7")

    assert "'amount' is missing, and this voucher requires it and allows at most 10,000.10" in own.json["detail"]
    assert (inherited.problem, approval.problem) == ((403, "caveat_failed"), (403, "approval_required"))
    assert [word for word in ("secretCode", "K7", "operator") if word in inherited.text + approval.text] == []


async def test_a_renewal_that_skips_a_link_keeps_its_caveat_and_keeps_it_hidden(live):
    parent = live.issue("accountant", valid_for="1h", caveats=[Condition("secretCode", equals="K7")])
    clerk, manager = live.client("clerk"), live.client()
    await clerk.renew(live.delegate(parent, "clerk", caveats=[LIMIT]))
    (item,) = await listed(manager.inbox())

    signed = sign_renewal(item.request, live.key("manager"), valid_for="1d", sealing_key=live.sealing_key())
    await manager.approve(item, signed)

    (answer,) = await listed(clerk.inbox())
    assert [caveat["variable"] for caveat in answer.voucher.unverified.caveats] == ["amount"]
    for variables in ({"amount": 1}, {"amount": 20_000, "secretCode": "K7"}):
        with pytest.raises(Denied, match="caveat_failed"):
            await clerk.start(answer.voucher, variables)
    assert await clerk.start(answer.voucher, {"amount": 1, "secretCode": "K7"})


async def test_the_sidecar_signs_caveats_for_its_engine(live):
    sidecar, held = await live.start_sidecar(), live.issue("ruote-engine")

    voucher = await sidecar.delegate(live.credentials("ruote-engine"), held, subject="clerk", caveats=[LIMIT])

    asking = {"engine": "ruote", "workflow": "billing", "action": "start"}
    decisions = [
        await sidecar.verify(live.credentials("clerk"), voucher, **asking, variables={"amount": amount})
        for amount in (1, 20_000)
    ]
    assert [decision.reason for decision in decisions] == [None, "caveat_failed"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Condition("amount", at_most=0.1), "a float is not exact"),
        (lambda: Condition("amount", at_most="10,000"), "write a bound"),
        (lambda: Condition("amount"), "exactly one of"),
        (lambda: Condition("currency", one_of="EUR"), "take text"),
        (lambda: OnlyInstances("abc"), "in a list"),
        (lambda: FourEyes(["start"], ["a", "a"], required=2), "number of approvals"),
    ],
)
def test_a_caveat_that_could_be_misread_cannot_be_made(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
