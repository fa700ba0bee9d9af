import asyncio

import pytest
from aiohttp import web

from perpro import ServiceError
from perpro_gateway import activations
from tests.federation import eventually, listed
from tests.gateway.driving import Job, start_body, step, tree

ENGINES = pytest.mark.parametrize("engine", ["ruote", "jbpm"])


async def instances(live, engine):
    if engine == "ruote":
        return (await live.native("ruote", "GET", "/processes")).json["processes"]
    return (await live.native("jbpm", "GET", "/queries/processes/instances")).json["process-instance"]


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
async def test_handed_vouchers_reach_the_process_and_no_reply_or_record(live, engine):
    handed = live.issue("ruote-engine", engine="jbpm")
    job = await Job(live, engine).start({"copy": f"see{handed.token}", "cut": [handed.token[:255]]}, vouchers=[handed])
    await job.task()

    if engine == "ruote":
        held = (await live.native("ruote", "GET", f"/processes/{job.ref}")).json["process"]["variables"]
    else:
        container, number = job.ref.split("/")
        held = (
            await live.native("jbpm", "GET", f"/containers/{container}/processes/instances/{number}/variables")
        ).json
    running = (await job.progress()).variables
    await job.client.abort(job.voucher, job.id)

    assert held["perpro_vouchers"] == [handed.token]
    assert running == (await job.progress()).variables == {"copy": "[voucher withheld]", "cut": ["[voucher withheld]"]}
    assert handed.token[:60] not in str(live.sql("gateway", "SELECT * FROM activations"))


@ENGINES
async def test_starts_with_one_key_make_one_instance_across_gateways(live, engine):
    await live.start_gateway("second")
    voucher, clients = live.issue(engine=engine), [live.client(gateway=name) for name in ("gateway", "second")]

    started = await asyncio.gather(*(client.start(voucher, {"n": 1}, idempotency_key="k") for client in clients * 4))

    assert len({activation.id for activation in started}) == 1
    assert len(await eventually(lambda: instances(live, engine))) == 1
    with pytest.raises(ServiceError, match="key_reused"):
        await clients[0].start(voucher, {"n": 2}, idempotency_key="k")


@ENGINES
async def test_a_start_that_never_reached_the_engine_can_be_retried(live, engine):
    job = Job(live, engine)
    await live.stop(engine)

    with pytest.raises(ServiceError, match="engine_unreachable"):
        await job.start(idempotency_key="k")
    await live.start_engine(engine)

    assert await (await job.start(idempotency_key="k")).task()


def losing_the_start(*, after_it_happened):
    async def tamper(request, forward):
        if request.method != "POST":
            return await forward()
        if after_it_happened:
            await forward()
        return web.Response(status=504, text="upstream timed out")

    return tamper


@ENGINES
async def test_a_start_whose_answer_was_lost_is_found_not_repeated(live, proxy, engine, monkeypatch):
    monkeypatch.setattr(activations, "_WAIT_FOR_FIRST_ATTEMPT", 0)
    job, proxy.tamper = Job(live, engine), losing_the_start(after_it_happened=True)
    with pytest.raises(ServiceError, match="engine_error"):
        await job.start(idempotency_key="k")
    proxy.tamper = None
    await eventually(lambda: instances(live, engine))

    await job.start(idempotency_key="k")

    assert await job.task()
    assert len(await instances(live, engine)) == 1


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


@ENGINES
@pytest.mark.parametrize(
    ("status", "text"), [(404, "<h1>Not Found</h1>"), (200, "<html>"), (200, "{}"), (500, "secret")]
)
async def test_a_strange_answer_is_a_502_and_ends_nothing(live, proxy, engine, status, text):
    job = await Job(live, engine).start()
    await job.task()

    async def strange(request, forward):
        return web.Response(status=status, text=text)

    proxy.tamper = strange
    answer = await live.call("GET", f"/progress/{job.id}", job.voucher)
    proxy.tamper = None

    assert answer.problem == (502, "engine_error")
    assert text not in answer.text
    assert await job.state() == "active"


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
