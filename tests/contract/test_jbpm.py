import asyncio
from decimal import Decimal

import pytest
from aiohttp import web

from perpro import Condition, ServiceError
from perpro_gateway.store import given_values
from tests.bpmn import flows, in_a_row, on_signal, publish, script, signal, timer, user_task, work_item
from tests.federation import eventually, listed
from tests.gateway.driving import Job
from tests.proxy import is_order

IDLE_EMAIL = (
    "<work-item-handler><resolver>mvel</resolver>"
    "<identifier>new org.jbpm.process.instance.impl.demo.DoNothingWorkItemHandler()</identifier>"
    "<name>Email</name></work-item-handler>"
)


@pytest.fixture
def engine():
    return "jbpm"


@pytest.fixture
async def job(live):
    return Job(live, "jbpm")


async def versions(live):
    found = (await live.native("jbpm", "GET", "/containers")).json["result"]["kie-containers"]["kie-container"]
    return [container["release-id"]["version"] for container in found]


async def lose_container(job):
    """As a server that is new, or a second replica, has none."""
    await job.live.native("jbpm", "DELETE", f"/containers/{job.ref.split('/')[0]}?abortProcessInstances=false")


async def native_state(job):
    row = await job.live.native("jbpm", "GET", f"/queries/processes/instances/{job.ref.split('/')[1]}")
    return row.json["process-instance-state"]


async def test_a_process_runs_through_task_and_signal_and_keeps_its_typed_result(job):
    given = {"note": "x" * 300, "to": {"city": "Liège", "floors": [1, True, None]}, "zip": "4000", "none": None}
    await job.start(given)
    assert await job.steps() == {"Pack the parcels": "active"}

    await job.complete(parcels=20)
    assert [signal.name for signal in await listed(job.client.signals(job.voucher, job.id))] == ["delivered"]
    assert (await job.client.signal(job.voucher, job.id, "delivered", {"by": "Zoë"})).state == "completed"

    assert (await job.progress()).variables == {**given, "parcels": 20, "freight": True, "signedBy": {"by": "Zoë"}}
    assert await job.steps() == dict.fromkeys(["Pack the parcels", "Book freight", "Await the signature"], "completed")


async def test_a_process_that_ends_within_its_start_is_completed_at_once(live, job):
    definition = publish(live, in_a_row(script("add", 'kcontext.setVariable("n", n + 1);')), {"n": "java.lang.Integer"})
    await job.client.deploy(job.voucher, definition)

    started = await job.client.start(job.voucher, {"n": 41})

    assert started.state == "completed"
    assert (await job.client.inspect(job.voucher, started.id)).variables == {"n": 42}


async def test_a_result_under_another_name_survives_an_end_that_nobody_saw(live, job):
    body = in_a_row(user_task("enter", lines="invoice"), timer("PT0.2S"))
    await job.start(definition=publish(live, body, {"invoice": "Object"}))

    await job.complete(lines=[{"amount": 5}], unmapped=1)

    assert (await job.reach("completed")).variables == {"invoice": [{"amount": 5}]}


async def test_more_than_ten_steps_all_show(live, job):
    steps = [script(f"step {number}", "") for number in range(12)]

    await job.start(definition=publish(live, in_a_row(*steps, user_task("last"))))

    assert list(await job.steps()) == [*(f"step {number}" for number in range(12)), "last"]


async def test_a_work_item_is_a_task_too(live, job):
    await job.start(definition=publish(live, in_a_row(work_item("Email")), handlers=IDLE_EMAIL))

    assert (await job.complete("Email")).state == "completed"


async def test_a_signal_that_nothing_awaits_is_not_a_silent_success(job):
    await job.start()

    for name in ("delivered", "a/../b"):
        with pytest.raises(ServiceError, match="no such awaited signal"):
            await job.client.signal(job.voucher, job.id, name)


async def test_an_unlisted_signal_is_sent_when_the_caller_insists(job, proxy):
    await job.start()

    await job.client.signal(job.voucher, job.id, "Message-paid", 5, unlisted=True)

    assert [body for _, path, _, body in proxy.seen if path.endswith("/signal/Message-paid")] == [b"5"]


async def test_pause_is_unsupported_whatever_the_voucher_says(job):
    await job.start()

    with pytest.raises(ServiceError, match="unsupported: This kind of engine cannot pause"):
        await job.client.pause(job.voucher, job.id)


async def test_a_start_that_fails_in_the_engine_leaves_no_record(live, job):
    definition = publish(live, in_a_row(script("divide", 'kcontext.setVariable("n", 1 / n);')), {"n": "Integer"})

    with pytest.raises(ServiceError, match="failed as it started"):
        await job.start({"n": 0}, definition=definition, idempotency_key="k")

    assert await (await job.start({"n": 1}, idempotency_key="k")).state() == "completed"


async def test_undeploying_aborts_nobodys_instances(live, job):
    definition = publish(live, in_a_row(user_task("new")))
    other = await Job(live, "jbpm", "globex-manager").start(definition=definition)
    await job.start(definition=definition)

    await job.client.undeploy(job.voucher, (await listed(job.client.deployments(job.voucher)))[0].id)

    assert (await job.state(), await other.state()) == ("active", "active")
    assert (await (await job.start()).task()).name == "Pack the parcels"


async def test_an_unpublished_version_leaves_no_failed_container_and_works_once_published(live, job):
    definition = {"release": "com.example:delivery:3.0.0", "process": "delivery"}
    with pytest.raises(ServiceError, match="check that this version is published"):
        await job.start(definition=definition)
    assert "3.0.0" not in await versions(live)

    publish(live, in_a_row(user_task("new")), version="3.0.0")

    assert (await (await job.start(definition=definition)).task()).name == "new"


async def test_a_version_that_does_not_build_leaves_no_failed_container(live, job):
    with pytest.raises(ServiceError, match="published and builds"):
        await job.start(definition=publish(live, "<unclosed>", version="3.0.1"))

    assert "3.0.1" not in await versions(live)


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        ({"release": "org.evil:code:1.0", "process": "delivery"}, "only the version is yours"),
        ({"release": "com.example:delivery:1.0.0", "process": "payroll"}, "only the version is yours"),
        ({"release": "com.example:delivery:../1", "process": "delivery"}, "GROUP:ARTIFACT:VERSION"),
        ({"release": "com.example:delivery:2.0.0", "process": "delivery"}, "has no process 'delivery'"),
        ("<definitions/>", "GROUP:ARTIFACT:VERSION"),
    ],
)
async def test_a_tenant_chooses_the_version_and_nothing_else(live, job, definition, cause):
    publish(live, in_a_row(), version="2.0.0", process="payroll")

    with pytest.raises(ServiceError, match=cause):
        await job.client.deploy(job.voucher, definition)


# Values


async def test_a_checked_amount_is_the_one_that_the_engine_reads(live, job):
    limited = live.issue(engine="jbpm", caveats=[Condition("amount", at_most=1000)])
    variables = {"amount": 10, "note": {"a": {"Date": 0, "y": {"amount": 999_999}}}}

    job.id = (await job.client.start(limited, variables)).id

    container, number = job.ref.split("/")
    held = await live.native("jbpm", "GET", f"/containers/{container}/processes/instances/{number}/variable/amount")
    assert held.json == 10
    assert (await job.progress()).variables == variables


@pytest.mark.parametrize(
    "value",
    [
        {"Order": {}},
        [{"com.example.Order": {}}, {"java.io.File": "x"}],
        {"java.util.Date": 0, "y": {"amount": 999_999}},
        {"java.util.Date": "2026-01-31"},
        {"java.util.LinkedHashMap": {"Date": 0}},
        {"cond-operator": "EQUALS_TO", "cond-column": "a", "cond-values": [1]},
        {"type": "MAP", "componentType": "x", "element": [{"key": "amount", "value": 999_999}]},
    ],
    ids=str,
)
async def test_no_object_becomes_anything_but_a_map(job, value):
    await job.start({"x": value, "amount": 10})

    assert (await job.progress()).variables == {"x": value, "amount": 10}


@pytest.mark.parametrize("value", ["#{6*7}", "a #{perpro_vouchers}", {"a": ["#{"]}, {"#{x}": 1}], ids=str)
async def test_text_that_jbpm_would_run_is_refused(live, job, value):
    await job.start(definition=publish(live, in_a_row(user_task("enter", x="x"), signal("x")), {"x": "Object"}))
    attempts = (
        lambda: job.client.start(job.voucher, {"x": value}),
        lambda: job.complete(x=value),
        lambda: job.client.signal(job.voucher, job.id, "go", value, unlisted=True),
    )

    for attempt in attempts:
        with pytest.raises(ServiceError, match="which jBPM would run as code"):
            await attempt()


@pytest.mark.parametrize("name", ["initiator", "processInstanceId", "caseFile_amount", "x" * 256, "😀" * 128])
async def test_a_name_that_jbpm_would_not_keep_is_refused(live, job, name):
    with pytest.raises(ServiceError, match=r"bad_request.*jBPM (sets|stores)"):
        await job.start({name: 1})

    assert live.sql("gateway", "SELECT * FROM activations") == []


TYPES = {
    "count": "Integer",
    "big": "Long",
    "rate": "Double",
    "price": "Float",
    "total": "java.math.BigDecimal",
    "ok": "Boolean",
    "day": "java.time.LocalDate",
    "at": "java.time.LocalDateTime",
    "due": "java.util.Date",
    "order": "java.util.Map",
    "note": "String",
}
TYPED = {"count": 5.0, "big": 5, "rate": 5, "price": 19.99, "total": 10.5, "ok": True, "day": "2026-01-31"}
TYPED |= {"due": {"java.util.Date": 1_769_817_600_123}, "order": {"Date": 1}, "note": "5", "at": "2026-01-31T10:00:00"}
XML = "<map><entry><string>amount</string><int>999999</int></entry></map>"


@pytest.fixture
def typed(live):
    """Each Java script casts every variable that it names to its declared type."""
    casts = script("cast", f'kcontext.setVariable("all", {" &amp;&amp; ".join(f"{name} != null" for name in TYPES)});')
    enter = user_task("enter", types={"n": "Integer"}, n="count", other="order", **{name: name for name in TYPES})
    return in_a_row(enter, casts, user_task("hold")), in_a_row(casts, user_task("hold"))


async def test_a_value_gets_the_type_that_its_variable_declares(live, job, typed):
    completed = await job.start(definition=publish(live, typed[0], TYPES))
    await completed.complete(**TYPED)
    started = await Job(live, "jbpm").start(TYPED, definition=publish(live, typed[1], TYPES))

    for one in (completed, started):
        assert (await one.progress()).variables == {**TYPED, "all": True}
        await one.complete()
        assert (await one.reach("completed")).variables == {**TYPED, "all": True}


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ({"count": "007"}, "'count' is declared as Integer"),
        ({"n": "7"}, "'n' is declared as Integer"),
        ({"ok": "yes"}, "'ok' is declared as Boolean"),
        ({"day": "20260131"}, "write it like 2026-01-31"),
        ({"at": "2026-01-31T10:00:00+02:00"}, "write it like 2026-01-31T09:30:00"),
        ({"due": "2026-01-31"}, "MILLISECONDS"),
        ({"order": XML}, "'order' is declared as Map"),
        ({"other": XML}, "'other' starts like XML"),
        ({"other": f'\n<?xml version="1.0"?>{XML}'}, "'other' starts like XML"),
        ({"other": "<list/>"}, "'other' starts like XML"),
        ({"note": XML}, "plain_results"),
        ({"ActorId": "someone"}, "'ActorId' itself"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_text_result_that_jbpm_would_convert_is_refused(live, job, typed, result, cause):
    await job.start(definition=publish(live, typed[0], TYPES))

    with pytest.raises(ServiceError, match=f"bad_request.*{cause}"):
        await job.complete(**result)

    assert await job.steps() == {"enter": "active"}
    assert live.sql("gateway", "SELECT * FROM given_values") == []


@pytest.mark.parametrize(
    "text", [{"count": "007"}, {"ok": "yes"}, {"due": "2026-02-31"}, {"day": "2026-02-31"}], ids=str
)
async def test_a_text_that_jbpm_would_convert_is_refused_at_a_start_too(live, job, typed, text):
    with pytest.raises(ServiceError, match=f"bad_request.*'{next(iter(text))}' is declared as"):
        await job.start(text, definition=publish(live, typed[0], TYPES))


@pytest.mark.parametrize(
    ("known", "value", "cause"), [({}, XML, "starts like XML"), ({"go": "order"}, "x", "'order' is declared as Map")]
)
async def test_and_in_a_signal(live, job, known, value, cause):
    await live.start_gateway(engines={"jbpm": {"signal_variables": known}})
    await job.start(definition=publish(live, in_a_row(user_task("hold")) + on_signal("n1", "order"), TYPES))

    with pytest.raises(ServiceError, match=f"bad_request.*{cause}"):
        await job.client.signal(job.voucher, job.id, "go", value, unlisted=True)


async def test_a_result_that_is_left_out_cannot_clear_its_variable_unchecked(live, job):
    body = in_a_row(user_task("enter", count="count", note="note", ok="ok"), user_task("hold"))
    await job.start({"count": 5, "note": "x"}, definition=publish(live, body, TYPES))

    with pytest.raises(ServiceError, match="would clear 'note', since it is left out"):
        await job.complete(count=6)
    await job.complete(count=6, note=None)

    assert (await job.progress()).variables == {"count": 6, "note": None}


async def test_the_gateway_sends_no_result_that_the_caller_did_not(live, job):
    body = in_a_row(user_task("enter", raised="amount"), user_task("hold"))
    await job.client.deploy(job.voucher, publish(live, body, dict.fromkeys(("amount", "raised"), "Integer")))
    job.voucher = live.issue(engine="jbpm", caveats=[Condition("amount", at_most=100)])
    await job.start({"amount": 5, "raised": 1_000_000})

    with pytest.raises(ServiceError, match="left out"):
        await job.complete()

    assert (await job.progress()).variables["amount"] == 5


def sub_process(*nodes):
    """With a variable `order` of its own, of the type `map`."""
    inner = in_a_row(*nodes).replace('"n', '"m').replace(">n", ">m").replace("-n", "-m")
    return f'<subProcess id="{{id}}"><property id="order" itemSubjectRef="map"/>{inner}</subProcess>'


async def test_nor_can_it_clear_a_variable_of_a_sub_process(live, job):
    scope = sub_process(user_task("enter", order="order"), user_task("check", order="order"))
    await job.start(definition=publish(live, in_a_row(scope), types={"map": "java.util.Map"}))
    await job.complete("enter", order={"amount": 500})

    with pytest.raises(ServiceError, match="would clear 'order'"):
        await job.complete("check")


async def test_a_type_that_only_a_sub_process_declares_counts_too(live, job):
    scope = sub_process(user_task("enter", other="order"))
    await job.start(definition=publish(live, in_a_row(scope), types={"map": "java.util.Map"}))

    with pytest.raises(ServiceError, match="starts like XML"):
        await job.complete(other=XML)


@pytest.mark.parametrize(("types", "plain"), [({"note": "String"}, []), ({**TYPES}, ["note"])])
async def test_xml_passes_where_it_can_only_stay_text(live, job, types, plain):
    await live.start_gateway(engines={"jbpm": {"plain_results": plain}})
    await job.start(definition=publish(live, in_a_row(user_task("enter", note="note")), types))

    await job.complete(note=XML)

    assert (await job.reach("completed")).variables == {"note": XML}


@pytest.mark.parametrize("name", ["Timer-n1-P14D-4", "timerTriggered", "Error-n1-x", "slaViolation", "a/b", "a;b"])
async def test_a_caller_cannot_send_the_engines_own_events(job, name):
    await job.start()

    with pytest.raises(ServiceError, match=r"bad_request.*(jBPM's own events|cannot take the name)"):
        await job.client.signal(job.voucher, job.id, name, unlisted=True)


async def test_a_completion_that_fails_in_the_process_can_be_sent_again(live, job):
    body = in_a_row(user_task("enter", n="n"), script("divide", 'kcontext.setVariable("n", 1 / n);'))
    await job.start(definition=publish(live, body, {"n": "Integer"}))

    with pytest.raises(ServiceError, match="failed on this completion, and is as it was"):
        await job.complete(n=0)

    assert (await job.complete(n=1)).state == "completed"


# Results


async def test_a_finished_instance_keeps_fractions_and_dates_typed(live, job):
    due = {"java.util.Date": 1_769_817_600_123}
    given = {"terms": {"rate": 0.0005, "cap": 2e23, "from": due}, "due": due, "exact": Decimal("1.123456789012345678")}

    await job.start(given, definition=publish(live, in_a_row()))

    assert (await job.reach("completed")).variables == given


async def test_a_value_that_the_last_step_changed_is_not_reported_as_it_was(live, job):
    change = script("change", 'kcontext.setVariable("terms", "void"); kcontext.setVariable("n", n + 1);')
    definition = publish(
        live, in_a_row(user_task("enter", renamed="cleared"), change), {"n": "Integer", "cleared": "String"}
    )
    await job.start({"terms": {"rate": 0.0005}, "n": 1, "cleared": "x"}, definition=definition)

    await job.complete()

    assert (await job.reach("completed")).variables == {"terms": "void", "n": 2, "cleared": None}


async def test_a_last_result_stays_typed_when_another_gateway_is_first_to_see_the_end(live, job, proxy):
    await live.start_gateway("second")
    await job.start(definition=publish(live, in_a_row(user_task("enter", lines="invoice")), {"invoice": "Object"}))

    async def overtaken(request, forward):
        answer = await forward()
        if request.method == "PUT":
            assert (await live.client(gateway="second").get(job.voucher, job.id)).state == "completed"
        return answer

    proxy.tamper = overtaken
    await job.complete(lines=[{"rate": 0.0005}])

    async def is_forgotten():
        return live.sql("gateway", "SELECT * FROM given_values") == []

    assert (await job.progress()).variables == {"invoice": [{"rate": 0.0005}]}
    await eventually(is_forgotten)


@pytest.fixture
def slowly(monkeypatch):
    """Gives a second request the time to catch up with the first, and then to wait for it on a busy machine."""
    monkeypatch.setattr(given_values, "_LONGEST_WAIT", 30)

    async def tamper(request, forward):
        await asyncio.sleep(0 if request.method == "GET" else 0.3)
        return await forward()

    return tamper


async def outcomes(*requests):
    answers = await asyncio.gather(*requests, return_exceptions=True)
    return [answer.reason if isinstance(answer, ServiceError) else answer.state for answer in answers]


async def test_the_result_is_not_made_of_the_values_of_a_request_that_lost_a_race(live, job, proxy, slowly):
    await job.start(definition=publish(live, in_a_row(user_task("enter", x="x")), {"x": "Object"}))
    task, values, proxy.tamper = await job.task(), ([5], ["5"]), slowly

    states = await outcomes(*(job.client.complete(job.voucher, job.id, task.id, {"x": x}) for x in values))

    assert sorted(states) == ["completed", "wrong_state"]
    assert (await job.progress()).variables == {"x": values[states.index("completed")]}


async def test_parallel_tasks_on_two_gateways_cannot_clear_each_others_results(live, job, proxy, slowly):
    await live.start_gateway("second", engines=proxy.engines)
    gates = '<parallelGateway id="{}" gatewayDirection="{}"/>'.format
    body = '<startEvent id="start"/><endEvent id="end"/>' + gates("fork", "Diverging") + gates("join", "Converging")
    body += "".join(user_task(name, a="a", b="b").replace("{id}", name) for name in ("one", "two"))
    body += flows("start-fork", "fork-one", "fork-two", "one-join", "two-join", "join-end")
    await job.start(definition=publish(live, body, dict.fromkeys("ab", "Object")))
    one, two, proxy.tamper = await job.task("one"), await job.task("two"), slowly

    states = await outcomes(
        job.client.complete(job.voucher, job.id, one.id, {"a": 1}),
        live.client(gateway="second").complete(job.voucher, job.id, two.id, {"b": 1}),
    )

    assert sorted(states) == ["active", "bad_request"]
    assert (await job.progress()).variables == {"ab"[states.index("active")]: 1}


async def test_a_start_that_a_slow_deployment_outlasts_has_no_effect_and_can_be_repeated(live, job, proxy):
    await job.start()
    await lose_container(job)
    await live.start_gateway(engines={"jbpm": {**proxy.engines["jbpm"], "timeout": "4s"}})
    released = asyncio.Event()

    async def slow(request, forward):
        answer = await forward()
        if request.method == "PUT":
            await released.wait()
        return answer

    proxy.tamper = slow
    with pytest.raises(ServiceError, match="engine_timeout: The engine is still deploying"):
        await Job(live, "jbpm").start(idempotency_key="k")
    released.set()
    await live.start_gateway()

    assert [each.id for each in await listed(live.client().activations(job.voucher))] == [job.id]
    assert await (await Job(live, "jbpm").start(idempotency_key="k")).state() == "active"


async def test_a_completion_that_timed_out_keeps_its_turn_for_a_while(live, job, proxy, monkeypatch):
    await job.start()
    await live.start_gateway(engines={"jbpm": {**proxy.engines["jbpm"], "timeout": "2s"}})
    monkeypatch.setattr(given_values, "_LONGEST_WAIT", 0)
    released = asyncio.Event()

    async def late(request, forward):
        if request.method == "PUT":
            await released.wait()
        return await forward()

    proxy.tamper = late
    answers = [await outcomes(job.complete(parcels=parcels)) for parcels in (1, 2)]
    released.set()

    assert answers == [["engine_timeout"], ["activation_busy"]]


async def test_a_signal_for_an_instance_that_has_just_ended_is_no_fault_of_the_engine(live, job, proxy):
    await job.start(definition=publish(live, in_a_row(signal("x")), {"x": "Object"}))

    async def has_ended(request, forward):
        """KIE Server's answer with one session for each instance. With its default, one for all, it says 200."""
        if request.method != "POST":
            return await forward()
        return web.Response(status=404, text='"Could not find process instance with id "1""')

    proxy.tamper = has_ended

    with pytest.raises(ServiceError, match=r"not_found.*no such awaited signal"):
        await job.client.signal(job.voucher, job.id, "go", 1)


async def test_of_two_signals_for_one_event_only_one_succeeds(live, job, proxy, slowly):
    await job.start(definition=publish(live, in_a_row(signal("x"), user_task("hold")), {"x": "Object"}))
    proxy.tamper = slowly

    states = await outcomes(*(job.client.signal(job.voucher, job.id, "go", value) for value in (0, 1)))

    assert sorted(states) == ["active", "not_found"]
    assert (await job.progress()).variables == {"x": states.index("active")}


@pytest.mark.parametrize(
    ("first", "lost", "taken"),
    [tuple({"note": "x" * 260, "amount": n} for n in (1, 999, 5)), (None, "5", 5), ([1], ["5"], [5])],
    ids=["long", "scalar", "list"],
)
async def test_a_completion_that_never_arrived_is_not_the_result(live, job, proxy, first, lost, taken):
    async def dropping(request, forward):
        return await forward() if request.method == "GET" else web.Response(status=504)

    due = {"java.util.Date": 1_769_817_600_123}
    body = in_a_row(user_task("enter", order="order", due="due"), user_task("hold"))
    await job.start({"order": first, "due": due}, definition=publish(live, body, {**TYPES, "order": "Object"}))
    proxy.tamper = dropping
    with pytest.raises(ServiceError, match="engine_error"):
        await job.complete(order=lost, due=due)
    proxy.tamper = None

    await job.complete(order=taken, due=due)
    await job.complete()

    assert (await job.reach("completed")).variables == {"order": taken, "due": due}


async def test_an_end_between_two_looks_at_the_engine_is_reported_as_one(live, job, proxy):
    await job.start({"a": [1]}, definition=publish(live, in_a_row(signal("x")), {"x": "Object"}))
    other = Job(live, "jbpm")
    await live.start_gateway("second")

    async def ending(request, forward):
        if "withVars" in request.query and other.id is None:
            other.id = job.id
            await live.client(gateway="second").signal(job.voucher, job.id, "go", {"b": 2})
        return await forward()

    proxy.tamper = ending
    progress = await job.progress()

    assert (progress.state, progress.variables) == ("completed", {"a": [1], "x": {"b": 2}})


# Containers


async def test_each_request_makes_a_missing_container(live, job):
    await job.start({"a": 1}, definition=publish(live, in_a_row(user_task("enter"), signal("x")), {"x": "Object"}))

    await lose_container(job)
    assert (await job.progress()).variables == {"a": 1}
    await lose_container(job)
    await job.complete()
    await lose_container(job)
    assert [found.name for found in await listed(job.client.signals(job.voucher, job.id))] == ["go"]
    await lose_container(job)
    await job.client.signal(job.voucher, job.id, "go", 2)
    assert (await job.reach("completed")).variables == {"a": 1, "x": 2}


async def test_an_abort_that_meets_a_replica_without_the_container_still_aborts(live, job, proxy):
    await job.start(definition=publish(live, in_a_row(user_task("stay"))))

    async def on_another_replica(request, forward):
        if request.method == "DELETE":
            proxy.tamper = None
            await lose_container(job)
        return await forward()

    proxy.tamper = on_another_replica

    assert (await job.client.abort(job.voucher, job.id)).state == "aborted"
    assert (proxy.tamper, await native_state(job)) == (None, 3)


async def test_an_abort_that_cannot_reach_the_instance_is_no_success(live, job):
    await job.start(definition=publish(live, in_a_row(user_task("lost"))))
    (live.folder / "engines/jbpm/delivery.json").write_text('{"release": "com.example:other:1", "process": "other"}')
    await live.start_gateway()
    await lose_container(job)

    with pytest.raises(ServiceError, match="the engine lacks its KJAR"):
        await job.client.abort(job.voucher, job.id)

    assert (await job.state(), await native_state(job)) == ("active", 1)


async def test_many_requests_on_two_gateways_make_a_container_together(live, job):
    await job.start(definition=publish(live, in_a_row(user_task("together"))))
    await live.start_gateway("second")
    clients = [job.client, live.client(gateway="second")] * 4
    await lose_container(job)

    answers = await asyncio.gather(
        *(client.start(job.voucher) for client in clients), *(client.inspect(job.voucher, job.id) for client in clients)
    )

    assert {answer.state for answer in answers} == {"active"}


async def test_an_unanswered_start_is_looked_up_by_its_key(live, job, proxy):
    await live.start_gateway(engines=proxy.engines, sweep_interval="1s")

    async def unanswered(request, forward):
        answer = await forward()
        return web.Response(status=504) if request.method == "POST" and is_order(request) else answer

    proxy.tamper = unanswered
    with pytest.raises(ServiceError):
        await job.start()

    (found,) = await eventually(lambda: listed(job.client.activations(job.voucher)))
    paths = [path.partition("/queries/processes/")[2] for _, path, _, _ in proxy.seen if "pageSize" in path]
    assert {path for path in paths if path and "/nodes/" not in path} == {
        f"instances/correlation/{found.id}?pageSize=0"
    }
