import asyncio

import pytest

from perpro import ServiceError
from perpro_gateway.store import given_values
from tests.federation import eventually, listed
from tests.gateway.driving import Job, start_body, step, tree
from tests.proxy import losing_the_start

ENGINES = pytest.mark.parametrize("engine", ["ruote", "jbpm"])


async def test_lists_come_in_pages_newest_first(live):
    job = Job(live, "jbpm")
    started = [(await job.start()).id for _ in range(5)]

    pages, href = [], "/activations/?limit=2"
    while href:
        answer = await live.call("GET", href, job.voucher)
        pages.append([item["id"] for item in answer.json["_embedded"]["activations"]])
        href = answer.json["_links"].get("next", {}).get("href")

    assert pages == [started[:2:-1], started[2:0:-1], started[:1]]


async def test_the_client_follows_pages(live):
    job = Job(live)
    deployed = [(await job.client.deploy(job.voucher, tree(step("x")))).id for _ in range(51)]

    assert [deployment.id for deployment in await listed(job.client.deployments(job.voucher))] == deployed[::-1]


@pytest.mark.parametrize("limit", ["0", "201", "-1", "many", "²"])
async def test_a_bad_page_size_is_named(live, limit):
    answer = await live.call("GET", f"/activations?limit={limit}", live.issue())

    assert (answer.status, "limit must be" in answer.json["detail"]) == (400, True)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("{", "not JSON"),
        ("[]", "not a JSON object"),
        (b"\xff", "is not UTF-8 text"),
        ("", "engine: is missing"),
        ('{"engine": "ruote", "workflow": "billing", "varaibles": {}}', "varaibles: is not a known key"),
        ('{"engine": "ruote", "workflow": "billing", "workflow": "payroll"}', "'workflow' appears twice"),
        ('{"engine": "ruote", "workflow": "billing", "variables": {"x": NaN}}', "not a finite number"),
        ('{"engine": "ruote", "workflow": "billing", "variables": {"x": 1e999}}', "not a finite number"),
        ('{"engine": "ruote", "workflow": "billing", "variables": {"x": "\\ud800"}}', "not valid UTF-8"),
        ('{"engine": "ruote", "workflow": "billing", "variables": {"x": ' + "[" * 99 + "]" * 99 + "}}", "64 levels"),
        ('{"engine": "ruote", "workflow": "billing", "variables": []}', "variables: "),
        ('{"engine": "ruote", "workflow": "billing", "variables": {"perpro_vouchers": 1}}', "starts with perpro_"),
        ('{"engine": "ruote", "workflow": "billing", "vouchers": ["x"]}', "vouchers.0: not a voucher"),
    ],
    ids=lambda value: str(value)[-30:],
)
async def test_a_bad_start_is_named_and_starts_nothing(live, body, cause):
    answer = await live.call("POST", "/activations", live.issue(), data=body)

    assert answer.problem == (400, "bad_request")
    assert cause in answer.json["detail"]
    assert live.sql("gateway", "SELECT * FROM activations") == []


async def test_what_the_router_refuses_is_a_problem_too(live):
    large = start_body(variables={"x": "x" * (1 << 20)})

    assert (await live.call("GET", "/nope")).problem == (404, "not_found")
    assert (await live.call("PATCH", "/activations")).problem == (405, "method_not_allowed")
    assert (await live.call("POST", "/activations", live.issue(), json=large)).problem == (413, "body_too_large")


@ENGINES
async def test_a_start_that_never_reached_the_engine_can_be_retried(live, engine):
    job = Job(live, engine)
    await live.stop(engine)

    with pytest.raises(ServiceError, match="engine_unreachable"):
        await job.start(idempotency_key="k")
    await live.start_engine(engine)

    assert await (await job.start(idempotency_key="k")).task()


@pytest.mark.parametrize("happened", [True, False])
async def test_an_unanswered_start_is_settled_without_a_retry(live, proxy, happened):
    await live.start_gateway(engines=proxy.engines, sweep_interval="1s", launch_timeout="1s")
    job, proxy.tamper = Job(live, "jbpm"), losing_the_start(after_it_happened=happened)
    with pytest.raises(ServiceError):
        await job.start()

    async def is_settled():
        return live.sql("gateway", "SELECT * FROM activations WHERE ref IS NULL") == []

    await eventually(is_settled)
    assert len(await listed(job.client.activations(job.voucher))) == happened


async def test_a_hung_engine_is_a_504(live, proxy):
    await live.start_gateway(engines={"jbpm": {**proxy.engines["jbpm"], "timeout": "1s"}})
    job, released = await Job(live, "jbpm").start(), asyncio.Event()

    async def hang(request, forward):
        await released.wait()
        return await forward()

    proxy.tamper = hang
    answer = await live.call("GET", f"/activations/{job.id}", job.voucher)
    released.set()

    assert answer.problem == (504, "engine_timeout")


async def test_a_completion_waits_its_turn_but_not_for_a_gateway_that_has_died(live, monkeypatch):
    monkeypatch.setattr(given_values, "_LONGEST_WAIT", 0)
    job = await Job(live, "jbpm").start()
    await live.alter("gateway", f"INSERT INTO given_values VALUES ('0', '{job.id}', '{{}}', {2**40})")
    with pytest.raises(ServiceError, match="activation_busy"):
        await job.complete(parcels=1)

    await live.alter("gateway", "UPDATE given_values SET in_flight_until = 1")
    await job.complete(parcels=2)

    assert ((await job.progress()).variables, live.sql("gateway", "SELECT * FROM given_values")) == ({"parcels": 2}, [])


async def test_a_completion_with_no_values_is_not_taken_to_be_behind_an_approved_one(live):
    job = await Job(live, "jbpm").start()
    await live.alter("gateway", f"INSERT INTO approved_changes VALUES ('{job.id}', 1, {2**40})")

    for variables, reason in (({"parcels": 1}, "activation_busy"), ({}, "not_found")):
        with pytest.raises(ServiceError, match=reason):
            await job.client.complete(job.voucher, job.id, "0", variables)
