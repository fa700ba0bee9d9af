"""What is particular to Operaton, on the real engine. tests/gateway/adapters has what needs no engine."""

import asyncio
import base64
import json
from decimal import Decimal

import pytest
from aiohttp import web

from perpro import Condition, Denied, ServiceError
from tests.bpmn import flows, in_a_row
from tests.federation import eventually, listed
from tests.gateway.driving import Job
from tests.operaton_bpmn import call, document, expression, mappings, message, on_message, user_task
from tests.proxy import is_order


@pytest.fixture
def engine():
    return "operaton"


async def started(live, *nodes, beside="", owner="manager", **variables):
    return await Job(live, "operaton", owner).start(variables, definition=live.publish(*nodes, beside=beside))


async def variables_of(job):
    return (await job.progress()).variables


async def awaited(job):
    return [signal.name for signal in await listed(job.client.signals(job.voucher, job.id))]


async def send(job, name, value=None, **options):
    return await job.client.signal(job.voucher, job.id, name, value, **options)


def count(live, what="process-instance", **query):
    return live.operaton.call("GET", f"/{what}/count?" + "&".join(f"{k}={v}" for k, v in query.items()))["count"]


async def test_a_tenant_chooses_a_version_that_the_operator_has_deployed_and_not_suspended(live):
    job, other = await started(live, user_task("newer")), Job(live, "operaton", "globex-manager")
    chosen = live.publish(user_task("withdrawn"))
    await other.start()
    assert ((await job.task()).name, (await other.task()).name) == ("newer", "pack")

    await job.client.deploy(job.voucher, {"process": "parcel"})
    assert (await (await job.start()).task()).name == "withdrawn"
    (newest,) = live.operaton.call(
        "GET", f"/process-definition?withoutTenantId=true&key=parcel&version={chosen['version']}"
    )
    live.operaton.call("PUT", f"/process-definition/{newest['id']}/suspended", {"suspended": True})

    for definition in (chosen, {"process": "parcel", "version": 99_999}):
        with pytest.raises(ServiceError, match=r"has no version .* or has suspended it"):
            await job.client.deploy(job.voucher, definition)
    with pytest.raises(ServiceError, match="has no latest version"):
        await job.start()


async def test_the_engines_own_tenants_are_kept_apart(live):
    for tenant in ("north", "south"):
        live.operaton.deploy(document(in_a_row(user_task(tenant))), tenant=tenant)
    (live.folder / "north.json").write_text('{"process": "parcel", "tenant_id": "north"}')
    assert (await (await Job(live, "operaton").start()).task()).name == "pack"

    await live.start_gateway(engines={"operaton": {"definitions": {"parcel": "north.json"}}})

    assert (await (await Job(live, "operaton").start()).task()).name == "north"


async def test_a_process_computes_with_exactly_the_values_that_were_sent(live):
    sent = {"small": 1, "long": 2**53 + 1, "half": 0.1, "digits": "007", "empty": "", "no": False, "nothing": None}
    sent["longest"] = "😀" * 2_000
    types = ", ".join(f"${{execution.getVariableTyped('{name}').type.name}}" for name in sent)
    sums = "${long - 9007199254740992} ${half * 2} ${digits.length()} ${longest.length()} ${nothing == null}"

    job = await started(live, expression("types", types, "types"), expression("sums", sums, "sums"), **sent)

    assert (await job.reach("completed")).variables == sent | {
        "types": "long, long, double, string, string, boolean, null, string",
        "sums": "1 0.2 3 4000 true",
    }


async def test_a_number_that_no_plain_type_holds_passes_no_comparison(live):
    job = await started(live, expression("judge", "${amount > 1000}", "large"), amount=1000.5)
    assert (await job.reach("completed")).variables["large"] is True

    for amount in (10**30, Decimal("1000.0000000000000000001")):
        with pytest.raises(ServiceError, match="failed as it started"):
            await job.start({"amount": amount})


async def test_no_text_is_evaluated_and_nothing_is_deserialised(live, proxy):
    code = "${execution.setVariable('ran', true)} #{execution.setVariable('ran', true)}"
    typed = {"type": "Object", "value": "{}", "valueInfo": {"objectTypeName": "java.util.HashMap"}}
    sent = {"text": code, code: 1, "typed": typed}
    task = user_task("${text}", mappings({"local": "${text}"}, copy="${local}"))
    job = await started(live, task.replace(" name=", ' c:assignee="${text}" name=', 1), message("go"), **sent)

    await job.complete(code, result=code)
    await send(job, "go", code)

    assert (await job.reach("completed")).variables == sent | dict.fromkeys(("copy", "result", "go"), code)
    assert not [path for _, path, _, _ in proxy.seen if "setVariable" in path]
    assert all("deserializeValues=false" in path for _, path, _, _ in proxy.seen if "variable-instance?" in path)
    first_start = next(json.loads(body) for _, path, _, body in proxy.seen if path.endswith("/start"))
    assert first_start["variables"]["typed"] == {"type": "Json", "value": json.dumps(typed, separators=(",", ":"))}


async def test_what_a_process_stores_in_other_types_is_shown_without_being_opened(live):
    stored = {"copy": "${perpro_vouchers}", "names": "${execution.variableNames}", "day": "${dateTime().toDate()}"}
    stored |= {"int": "${'abc'.length()}", "infinite": "${1.0 / 0}"}
    nodes = [expression(name, text, name) for name, text in stored.items()]
    handed = live.issue("ruote-engine", engine="jbpm")

    job = await Job(live, "operaton").start(definition=live.publish(*nodes), vouchers=[handed] * 20)

    variables = (await job.reach("completed")).variables
    assert variables.pop("day").startswith("20")
    assert variables == {"copy": "[Bytes]", "names": "[java.util.HashSet]", "int": 3, "infinite": "Infinity"}


async def test_a_file_that_is_no_json_shows_as_a_file_and_one_that_is_out_of_reach_is_waited_for(live, proxy):
    job = await Job(live, "operaton").start()
    deep = base64.b64encode(b"[" * 300 + b"]" * 300).decode()
    for name, content in (("broken", "e30o"), ("whole", "e30="), ("deep", deep)):
        file = {"type": "File", "value": content, "valueInfo": {"filename": "f", "mimeType": "application/json"}}
        live.operaton.call("PUT", f"/process-instance/{job.ref}/variables/{name}", file)

    async def losing_files(request, forward):
        return web.Response(status=503) if request.path.endswith("/data") else await forward()

    task, proxy.tamper = await job.task(), losing_files
    live.operaton.call("POST", f"/task/{task.id}/complete", {})
    with pytest.raises(ServiceError, match="HTTP 503"):
        await job.progress()
    proxy.tamper = None

    assert (await job.reach("completed")).variables == {"broken": "[File]", "whole": {}, "deep": "[File]"}


async def test_a_result_is_judged_as_any_variable_unless_the_operator_says_where_it_goes(live):
    renaming = user_task("first", mappings({"sum": "${0}"}, amount="${sum}"))
    job = await started(live, renaming, message("go"), amount=1)
    limited = live.issue(caveats=[Condition("amount", at_most=100)])
    task = await job.task()
    assert await variables_of(job) == {"amount": 1}

    with pytest.raises(Denied):
        await job.client.complete(limited, job.id, task.id, {"sum": 500})
    options = {"plain_results": ["weight"], "signal_variables": {"go": "answer"}}
    await live.start_gateway(engines={"operaton": options})
    await job.client.complete(limited, job.id, task.id, {"sum": 50, "weight": 500})
    await job.client.signal(limited, job.id, "go", 500)

    assert (await job.reach("completed")).variables == {"amount": 50, "weight": 500, "answer": 500}


async def test_the_operator_can_list_the_only_names_that_callers_set(live):
    await live.start_gateway(engines={"operaton": {"variables": ["amount"]}})
    job = await started(live, user_task("first"), message("go"), amount=1)

    for request in (job.start({"blacklist": ""}), job.complete(amount=2, blacklist="")):
        with pytest.raises(ServiceError, match="lets no caller set 'blacklist'"):
            await request
    await job.complete(amount=3)
    await send(job, "go", 4)

    assert (await job.reach("completed")).variables == {"amount": 3, "go": 4}


async def test_a_message_reaches_this_instance_alone_and_never_starts_one(live, proxy):
    name = "paid, 100% & more?"
    starter = f'<startEvent id="s">{on_message(name)}</startEvent>{user_task("t").format(id="t")}{flows("s-t")}'
    live.operaton.deploy(document(starter, "started-by-message"))
    job = await started(live, message(name), user_task("after"))
    stranger = await started(live, message(name), user_task("after"), owner="globex-manager")
    assert await awaited(job) == [name]

    await send(job, name, 1)
    with pytest.raises(ServiceError, match="no such awaited signal"):
        await send(job, name, 2, unlisted=True)
    assert (await variables_of(job), await awaited(job), await awaited(stranger)) == ({name: 1}, [], [name])

    async def someone_is_quicker(request, forward):
        if request.method == "POST":
            await forward()
        return await forward()

    proxy.tamper = someone_is_quicker
    with pytest.raises(ServiceError, match="no such awaited signal"):
        await send(stranger, name, 3)
    with pytest.raises(ServiceError, match="no such open task"):
        await job.complete()
    assert count(live, processDefinitionKey="started-by-message") == 0


async def test_a_message_can_interrupt_a_step_unless_its_name_is_of_no_use(live):
    edges = "".join(
        f'<boundaryEvent id="e{n}" attachedToRef="n1">{on_message(name)}</boundaryEvent>'
        for n, name in enumerate(("stop", "a/b", "task"))
    )
    job = await started(live, user_task("first"), user_task("second"), beside=edges + flows("e0-n2"))

    for name, cause in (("a/b", "rename it"), ("task", "signal_variables")):
        with pytest.raises(ServiceError, match=cause):
            await send(job, name)
    await send(job, "stop")

    assert await job.steps() == {"first": "aborted", "second": "active"}


async def test_called_processes_are_part_of_the_activation(live):
    live.operaton.deploy(
        document(in_a_row(call("inner")), "outer"), document(in_a_row(user_task("deep"), message("go")), "inner")
    )
    job = await started(live, call("outer"), call("inner"))
    task = await job.task("deep")

    assert (await job.client.pause(job.voucher, job.id)).state == "paused"
    assert count(live, businessKey=job.id, suspended="true") == 3
    with pytest.raises(ServiceError, match="wrong_state"):
        await job.client.complete(job.voucher, job.id, task.id)
    assert (await job.client.resume(job.voucher, job.id)).state == "active"
    inner = live.operaton.call("GET", f"/task/{task.id}")["processInstanceId"]
    for request in (lambda: job.complete("deep", a=[1]), lambda: send(job, "go", 2)):
        live.operaton.call("PUT", f"/process-instance/{inner}/suspended", {"suspended": True})
        with pytest.raises(ServiceError, match=r"wrong_state: .* is suspended in the engine"):
            await request()
        live.operaton.call("PUT", f"/process-instance/{inner}/suspended", {"suspended": False})
        await request()

    assert await job.steps() == {"outer": "completed", "inner": "active"}
    assert await variables_of(job) == {"a": [1], "go": 2}
    await job.client.pause(job.voucher, job.id)
    await job.client.abort(job.voucher, job.id)
    assert count(live, businessKey=job.id) == 0


async def test_a_lost_start_is_found_though_the_process_changes_its_key_and_calls_another(live, proxy):
    live.operaton.deploy(document(in_a_row(user_task("deep")), "inner"))
    definition = live.publish(expression("rename", "${execution.setProcessBusinessKey('mine')}"), call("inner"))

    async def fails_after_it_happened(request, forward):
        answer = await forward()
        failure = {"type": "RuntimeException", "message": "after the commit"}
        return web.json_response(failure, status=500) if is_order(request) else answer

    job, proxy.tamper = Job(live, "operaton"), fails_after_it_happened
    with pytest.raises(ServiceError, match="HTTP 500"):
        await job.start(definition=definition)
    await live.start_gateway(sweep_interval="1s")

    (activation,) = await eventually(lambda: listed(job.client.activations(job.voucher)))
    job.id = activation.id
    assert await job.steps() == {"rename": "completed", "inner": "active"}


async def test_what_the_engine_rolls_back_is_known_to_have_failed(live):
    fuse = expression("fuse", "${fail ? execution.noSuchMethod() : 0}")
    job = await started(live, fuse, user_task("first"), fuse, message("fail"), fuse, fail=False)

    with pytest.raises(ServiceError, match="failed as it started"):
        await job.start({"fail": True})
    with pytest.raises(ServiceError, match="failed on this completion"):
        await job.complete(fail=True)
    await job.complete()
    with pytest.raises(ServiceError, match="failed on this signal"):
        await send(job, "fail", True)
    await send(job, "fail", False)

    assert live.sql("gateway", "SELECT id FROM activations") == [(job.id,)]
    assert sorted(outcome for _, outcome, _ in await job.outcomes()) == ["done"] * 3 + ["failed"] * 2


async def test_a_clash_with_another_transaction_has_no_effect_and_does_not_stop_an_abort(live, proxy):
    job = await started(live, user_task("first", mappings(out="${missing}")))
    clash = {"type": "OptimisticLockingException", "message": "ENGINE-03005 Execution of 'UPDATE ...' failed."}
    clashes = [clash] * 3

    async def clashing(request, forward):
        return web.json_response(clashes.pop(), status=500) if is_order(request) and clashes else await forward()

    proxy.tamper = clashing
    with pytest.raises(ServiceError, match="Send it again"):
        await job.complete()

    assert (await job.client.abort(job.voucher, job.id)).state == "aborted"
    assert ("complete", "failed", "engine_error") in await job.outcomes()


async def test_a_listener_that_throws_does_not_stop_an_abort(live, proxy):
    throwing = 'expression="${1 > limit}"/>'
    listeners = f'<c:executionListener event="end" {throwing}<c:taskListener event="delete" {throwing}'
    task = user_task("first", f"<extensionElements>{listeners}</extensionElements>")
    live.operaton.deploy(document(in_a_row(task), "listening"))

    for node, limit, skips in ((task, 1, [False]), (task, "x", [False, True]), (call("listening"), "x", [False, True])):
        job = await started(live, node, limit=limit)
        assert (await job.client.abort(job.voucher, job.id)).state == "aborted"
        assert count(live, businessKey=job.id) == 0
        orders = [path for method, path, _, _ in proxy.seen if method == "DELETE" and job.ref in path]
        assert ["skipCustomListeners" in path for path in orders] == skips


async def test_an_incident_fails_the_activation_until_the_operator_has_the_step_tried_again(live):
    risky = expression("risky", "${mended ? 0 : execution.noSuchMethod()}", later=True)
    live.operaton.deploy(document(in_a_row(risky), "called"))
    direct = await started(live, expression("sum", "${1}"), risky, mended=False)
    job = await started(live, call("called"), mended=False)
    for one, steps in (
        (direct, [("sum", "completed"), ("risky", "aborted")]),
        (job, [("called", "aborted"), ("risky", "aborted")]),
    ):
        await one.reach("failed")
        assert list((await one.steps()).items()) == steps

    (failed,) = live.operaton.call("GET", "/job?processDefinitionKey=called&noRetriesLeft=true")
    live.operaton.call("PUT", f"/process-instance/{failed['processInstanceId']}/variables/mended", {"value": True})
    live.operaton.call("PUT", f"/job/{failed['id']}/retries", {"retries": 1})

    assert (await job.reach("completed")).variables == {"mended": True}
    assert await job.steps() == {"called": "completed"}


async def test_a_step_with_many_instances_is_active_until_the_last_is_done(live):
    twice = "<multiInstanceLoopCharacteristics><loopCardinality>2</loopCardinality></multiInstanceLoopCharacteristics>"
    job = await started(live, user_task("sign", twice))
    _, last = await listed(job.client.tasks(job.voucher, job.id))

    with pytest.raises(ServiceError, match="meaning of its own"):
        await job.complete(nrOfCompletedInstances=2)
    await job.client.complete(job.voucher, job.id, last.id)

    assert (await job.steps(), await variables_of(job)) == ({"sign": "active"}, {})


async def test_a_result_outlasts_the_engines_history_and_an_unseen_end_counts_as_an_abort(live):
    seen, unseen = await asyncio.gather(*(Job(live, "operaton").start({"kept": [1]}) for _ in range(2)))
    await seen.complete(b=2)
    task = await unseen.task()
    await live.stop("gateway")
    live.operaton.call("POST", f"/task/{task.id}/complete", {})
    for job in (seen, unseen):
        live.operaton.call("DELETE", f"/history/process-instance/{job.ref}")
    await live.start_gateway()

    assert (await seen.reach("completed")).variables == {"kept": [1], "b": 2}
    assert (await unseen.reach("aborted")).variables == {"kept": [1]}


async def test_an_id_that_has_become_another_activations_leads_nowhere(live):
    job, stranger = await Job(live, "operaton").start(), await started(live, user_task("theirs"), secret=1)

    await live.alter("gateway", f"UPDATE activations SET ref = '{stranger.ref}' WHERE id = '{job.id}'")

    with pytest.raises(ServiceError, match="wrong_state"):
        await job.client.abort(job.voucher, job.id)
    assert (await variables_of(job), await stranger.state()) == ({}, "active")


@pytest.mark.parametrize("missing", ["/history/variable-instance", "/history/"], ids=["activity", "none"])
async def test_too_low_a_history_level_is_named_and_ends_nothing(live, proxy, missing):
    job = await Job(live, "operaton").start()

    async def forgetful(request, forward):
        needs_a_variable = b'"variables"' in await request.read()
        return web.json_response([]) if missing in request.path or needs_a_variable else await forward()

    proxy.tamper = forgetful
    with pytest.raises(ServiceError, match="must be audit or full"):
        await job.progress()
    proxy.tamper = None

    assert await job.state() == "active"
