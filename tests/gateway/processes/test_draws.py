"""Totals and `own_instances` at the gateway. The sidecar's tests have the counting."""

import asyncio

import pytest
from aiohttp import web

from perpro import Budget, Check, Denied, FourEyes, OwnInstances, Reason, ServiceError, Uses
from perpro_gateway.adapters.engine_http import EngineError
from perpro_gateway.adapters.jbpm.adapter import Jbpm
from perpro_gateway.http import operations
from perpro_gateway.processes import activations
from perpro_gateway.sidecars.client import Sidecar
from tests.federation import eventually, listed
from tests.gateway.driving import Job, claims_of, start_body
from tests.proxy import losing_the_start

ONE_DATABASE = pytest.mark.parametrize("store", [None])
NO_SUCH = "There is no such activation. Check the id."


class Clerk:
    def __init__(self, live, *caveats):
        self.live, self.client = live, live.client("clerk")
        self.voucher = live.issue("clerk", engine="jbpm", caveats=caveats)

    async def start(self, key=None, **variables):
        headers = {} if key is None else {"Idempotency-Key": key}
        body = start_body("jbpm", variables=variables)
        return await self.live.call("POST", "/activations", self.voucher, json=body, headers=headers)

    async def used(self):
        return [balance.used for balance in await listed(self.client.totals(self.voucher))]

    async def comes_to(self, *used):
        async def is_there():
            return await self.used() == list(used)

        await eventually(is_there)


@ONE_DATABASE
async def test_only_what_the_engine_may_have_done_stays_drawn(live, proxy):
    clerk = Clerk(live, Budget("amount", 100), Uses(9, actions=["abort", "get"]))
    deployer = Clerk(live, Uses(1, actions=["deploy"]))

    first, repeat = await asyncio.gather(clerk.start("k", amount=10), clerk.start("k", amount=10))
    path = f"/activations/{first.json['id']}"
    refused = [
        await clerk.start("k", amount=20),
        await clerk.start("", amount=20),
        await clerk.start(amount=20, perpro_x=1),
        await live.call("POST", f"{path}/tasks/x", clerk.voucher, json={"variables": {"amount": 50}}),
        await live.call("DELETE", "/activations/x", clerk.voucher),
        await live.call("GET", "/activations/x", clerk.voucher),
        await live.call("POST", "/deployments", deployer.voucher, json={"definition": 1}),
    ]
    tried = await clerk.client.verify_batch(Check(clerk.voucher, "start", variables={"amount": n}) for n in (90, 91))
    assert (repeat.json["id"], repeat.headers["Receipt"]) == (first.json["id"], first.headers["Receipt"])
    assert [answer.status for answer in refused] == [422, 400, 400, 404, 404, 404, 400]
    assert [decision.allowed for decision in tried] == [True, False]
    assert (await clerk.used(), await deployer.used()) == ([10, 0], [0])

    async def broken(request, forward):
        return web.Response(status=503)

    proxy.tamper = broken  # it fails while the gateway is still looking
    assert ((await clerk.start(amount=20)).status, await clerk.used()) == (502, [10, 0])
    proxy.tamper = losing_the_start(after_it_happened=False)
    assert ((await clerk.start(amount=20)).status, await clerk.used()) == (502, [30, 0])
    proxy.tamper = None
    assert [(await live.call("DELETE", path, clerk.voucher)).status for _ in range(2)] == [200, 409]
    assert await clerk.used() == [30, 1]
    page = await live.call("GET", "/totals?limit=1", clerk.voucher)
    rest = await live.call("GET", page.json["_links"]["next"]["href"], clerk.voucher)
    assert [one["left"] for answer in (page, rest) for one in answer.json["_embedded"]["totals"]] == ["70", "8"]


@ONE_DATABASE
async def test_a_repeat_of_a_start_that_the_gateway_does_not_know_draws_again(live, monkeypatch):
    monkeypatch.setattr(activations, "_WAIT_FOR_FIRST_RECORD", 0)
    clerk, answers = Clerk(live, Uses(2)), []

    for database in ("gateway", "other", "other", "third"):
        await live.start_gateway(database=f"sqlite:///{database}.db")
        answers.append((await clerk.start("k")).json)

    assert answers[0]["id"] != answers[1]["id"] == answers[2]["id"]
    assert answers[3]["reason"] == "caveat_failed"


@ONE_DATABASE
async def test_an_adapters_failed_look_after_the_act_gives_nothing_back(live, monkeypatch):
    clerk, start = Clerk(live, Uses(5)), Jbpm.start

    async def start_and_look(self, *arguments):
        await start(self, *arguments)
        raise EngineError(502, "engine_unreachable", "No answer.", had_no_effect=True)

    monkeypatch.setattr(Jbpm, "start", start_and_look)

    assert ((await clerk.start()).status, await clerk.used()) == (502, [1])
    assert live.sql("gateway", "SELECT ref FROM activations") == [(None,)]


@ONE_DATABASE
async def test_a_client_that_leaves_changes_nothing(live, proxy):
    clerk, asked, go_on = Clerk(live, Uses(5)), asyncio.Event(), asyncio.Event()

    async def held(request, forward):
        if request.method == "POST":
            asked.set()
            await go_on.wait()
        return await forward()

    proxy.tamper = held
    leaving = asyncio.create_task(clerk.start("k"))
    await asked.wait()
    leaving.cancel()
    await asyncio.gather(leaving, return_exceptions=True)
    assert await clerk.used() == [1]  # by now the gateway has seen the connection close
    go_on.set()

    (found,) = await eventually(lambda: listed(clerk.client.activations(clerk.voucher)))
    assert claims_of((await clerk.start("k")).headers["Receipt"])["activation"] == found.id
    assert await clerk.used() == [1]


@ONE_DATABASE
async def test_a_lost_answer_of_the_sidecar_is_made_good_in_the_background(live, monkeypatch):
    clerk, decide, give_back = Clerk(live, Uses(5)), Sidecar.decide, Sidecar.give_back
    failures = iter([True])

    async def lost(self, *arguments):
        assert (await decide(self, *arguments)).drew
        raise Denied(Reason.UNAVAILABLE, "No answer.")

    async def failing_once(self, draw_id):
        if next(failures, False):
            raise Denied(Reason.UNAVAILABLE, "No answer.")
        return await give_back(self, draw_id)

    with monkeypatch.context() as patch:
        patch.setattr(Sidecar, "decide", lost)
        assert (await clerk.start()).status == 503
    await clerk.comes_to(0)

    monkeypatch.setattr(Sidecar, "give_back", failing_once)
    assert (await clerk.start(perpro_x=1)).status == 400
    await clerk.comes_to(0)


async def test_a_department_reaches_only_what_it_started(live):
    head = live.issue("accountant", engine="jbpm", caveats=[OwnInstances()])
    sales, stores = (live.delegate(head, "clerk", caveats=[OwnInstances()]) for _ in range(2))
    clerk, accountant, job = live.client("clerk"), live.client("accountant"), await Job(live, "jbpm").start()
    ids = [(await clerk.start(one, idempotency_key=str(n))).id for n, one in enumerate((sales, stores) * 3)]
    own = (await accountant.start(head)).id

    pages, href = [], "/activations?limit=2"
    while href:
        answer = await live.call("GET", href, sales)
        pages.append([item["id"] for item in answer.json["_embedded"]["activations"]])
        href = answer.json["_links"].get("next", {}).get("href")
    assert pages == [[ids[4], ids[2]], [ids[0]]]
    assert [one.id for one in await listed(accountant.activations(head))] == [own, *ids[::-1]]
    assert len(await listed(job.client.activations(job.voucher))) == 8

    for operation in (one for one in operations.ALL if one.states and one.action in sales.unverified.actions):
        for other in (ids[1], own, job.id):
            path = operation.path.format(id=other, task="x", name="x", observer="x")
            answer = await live.call(operation.method, path, sales)
            assert (answer.json["detail"], "Receipt" in answer.headers) == (NO_SUCH, False)
    with pytest.raises(ServiceError, match="key_reused"):
        await clerk.start(sales, idempotency_key="1")
    assert (await clerk.start(sales, idempotency_key="0")).id == ids[0]
    assert ("abort", "refused", "not_found") in await job.outcomes()
    assert len(await listed(clerk.history(sales, ids[0]))) == 1


@ONE_DATABASE
async def test_another_departments_instance_answers_as_a_made_up_one_whatever_its_amount(live):
    shared = live.issue("accountant", engine="jbpm", caveats=[Budget("amount", 100)])
    second_person = FourEyes(["complete"], ["manager"])
    sales = live.delegate(shared, "clerk", caveats=[OwnInstances()])
    stores = live.delegate(shared, "jbpm-engine", caveats=[OwnInstances(), second_person])
    theirs = (await live.client("clerk").start(sales, {"amount": 70})).id

    answers = set()
    for activation in (theirs, "0" * 32):
        for amount in (70, 100, 101):
            path, body = f"/activations/{activation}/tasks/x", {"variables": {"amount": amount}}
            answer = await live.call("POST", path, stores, json=body, headers={"Approval-Id": "a"})
            check = Check(stores, "complete", instance=activation, variables=body["variables"])
            (tried,) = await live.client("jbpm-engine").verify_batch([check])
            answers.add((answer.status, answer.json["detail"], tried.reason, tried.message))

    assert [answer[:3] for answer in answers] == [(404, NO_SUCH, "caveat_failed")]
    assert await listed(live.client("manager").inbox("jbpm")) == []
    own = Check(sales, "complete", instance=theirs, variables={"amount": 100})
    assert all(await live.client("clerk").verify_batch([own]))
