"""The mock keeps KIE Server's quirks, because they are what an adapter has to get right."""

import functools

import pytest

from tests.bpmn import in_a_row, publish, script, timer, user_task
from tests.federation import eventually

CP = "/containers/c/processes"


def release(version):
    return {"release-id": {"group-id": "com.example", "artifact-id": "delivery", "version": version}}


@pytest.fixture
async def kie(fed):
    await fed.start_engine("jbpm")
    send = functools.partial(fed.native, "jbpm")
    assert (await send("PUT", "/containers/c", release("1.0.0"))).status == 201
    return send


async def start(kie, variables=None, container="c"):
    return (await kie("POST", f"/containers/{container}/processes/delivery/instances", variables)).json


async def state(kie, number):
    return (await kie("GET", f"/queries/processes/instances/{number}")).json["process-instance-state"]


async def task_path(kie, number):
    (task,) = (await kie("GET", f"/queries/tasks/instances/process/{number}")).json["task-summary"]
    return f"/containers/{task['task-container-id']}/tasks/{task['task-id']}/states"


async def test_only_the_health_checks_are_open(kie):
    refused = await kie("GET", "", headers={"Authorization": None})

    assert (refused.status, refused.headers["WWW-Authenticate"]) == (401, 'Basic realm="KIE Server"')
    assert (await kie("GET", "/readycheck", headers={"Authorization": None})).status == 200


async def test_xml_is_the_default_and_the_content_type_outranks_accept(kie):
    for headers in ({"Accept": "*/*", "Content-Type": None}, {"Content-Type": "application/xml"}):
        assert (await kie("GET", "", headers=headers)).text.startswith("<?xml")


async def test_container_failures_often_come_as_200(kie):
    def outcome(answer):
        return answer.status, answer.json["type"], answer.json["msg"]

    assert outcome(await kie("GET", "/containers/x")) == (200, "FAILURE", "Container x is not instantiated.")
    assert outcome(await kie("DELETE", "/containers/x")) == (200, "SUCCESS", "Container x was not instantiated.")
    assert outcome(await kie("PUT", "/containers/c", release("1.0.0"))) == (
        400,
        "FAILURE",
        "Container c already exists.",
    )
    assert (await kie("PUT", "/containers/x", release("../delivery/1.0.0"))).status == 400
    failed = (await kie("GET", "/containers?status=FAILED")).json["result"]["kie-containers"]["kie-container"]
    assert [container["container-id"] for container in failed] == ["x"]


async def test_a_start_gives_a_bare_number_and_its_errors_differ_by_cause(kie):
    started = await kie("POST", f"{CP}/delivery/instances/correlation/k")

    assert (started.status, started.text, "Location" in started.headers) == (201, "1", False)
    assert (await kie("POST", f"{CP}/delivery/instances/correlation/k")).status == 409
    assert (await kie("POST", f"{CP}/nope/instances")).status == 404
    assert (await kie("POST", "/containers/x/processes/delivery/instances")).status == 500
    assert (await kie("PUT", "/containers/c/status/deactivated")).status == 201
    assert (await kie("POST", f"{CP}/delivery/instances")).status == 400


async def test_errors_are_text_that_only_looks_like_json(kie):
    missing, broken = await kie("GET", "/queries/processes/instances/1234"), await kie("GET", f"{CP}/instances/1234")

    assert (missing.status, missing.text) == (404, '"Could not find process instance with id "1,234""')
    assert (broken.status, broken.text[:37], broken.text[-2:]) == (500, '"Unexpected error during processing: ', '\n"')
    assert missing.headers["Content-Type"].startswith("text/plain")


async def test_lists_stop_at_ten_and_show_active_instances_only(kie):
    for _ in range(12):
        await start(kie)
    await kie("DELETE", f"{CP}/instances/1")

    async def count(query):
        return len((await kie("GET", f"/queries/processes/instances?{query}")).json["process-instance"])

    assert [await count(query) for query in ("", "page=1", "pageSize=0", "pageSize=0&status=1&status=3")] == [
        10,
        1,
        11,
        12,
    ]
    assert (await kie("GET", f"{CP}?pageSize=0")).json == {"processes": []}


async def test_after_the_end_only_cut_strings_remain(kie):
    number = await start(kie, {"n": 1, "long": "x" * 300, "map": {"a": [True]}})
    assert (await kie("GET", f"{CP}/instances/{number}/variables")).json["n"] == 1

    assert (await kie("DELETE", f"{CP}/instances/{number}")).status == 204

    logged = (await kie("GET", f"/queries/processes/instances/{number}/variables/instances")).json["variable-instance"]
    assert {entry["name"]: entry["value"] for entry in logged} == {"n": "1", "long": "x" * 255, "map": "{a=[true]}"}
    assert await state(kie, number) == 3
    assert (await kie("GET", f"{CP}/instances/{number}/variables")).status == 404
    assert (await kie("DELETE", f"{CP}/instances/{number}")).status == 404
    assert (await kie("GET", f"{CP}/instances/{number}?withVars=true")).json["process-instance-variables"] is None


async def test_the_node_log_has_a_row_for_entry_and_one_for_exit(kie):
    number = await start(kie)

    async def nodes(query):
        rows = (await kie("GET", f"{CP}/instances/{number}/nodes/instances?{query}")).json["node-instance"]
        return [(row["node-type"], row["node-completed"]) for row in rows]

    assert await nodes("") == [("HumanTaskNode", False), ("StartNode", True), ("StartNode", False)]
    assert await nodes("activeOnly=true") == [("HumanTaskNode", False)]
    assert await nodes("completedOnly=true") == [("StartNode", True)]
    assert await nodes("activeOnly=false") == []


@pytest.mark.parametrize(("parcels", "freight"), [(3, None), (11, True)])
async def test_a_task_is_claimed_started_and_completed_and_a_gateway_reads_its_result(kie, parcels, freight):
    number = await start(kie)
    states = await task_path(kie, number)
    moves = ["completed", "claimed", "claimed", "started", "started", "completed"]

    statuses = [(await kie("PUT", f"{states}/{move}", {"parcels": parcels})).status for move in moves]

    assert statuses == [403, 201, 403, 201, 500, 201]
    assert (await kie("GET", f"{CP}/instances/{number}/variables")).json.get("freight") == freight


async def test_a_signal_is_200_whether_or_not_anything_listens(kie):
    number = await start(kie)
    signal = f"{CP}/instances/{number}/signal/delivered"
    assert (await kie("POST", signal, "early")).status == 200
    await kie("PUT", f"{await task_path(kie, number)}/completed?auto-progress=true")
    assert (await kie("GET", f"{CP}/instances/{number}/signals")).json == ["delivered"]

    await kie("POST", signal, "Zoë")

    assert await state(kie, number) == 2
    assert (await kie("POST", signal)).status == 404


async def test_undeploying_aborts_live_instances(kie):
    number = await start(kie)

    await kie("DELETE", "/containers/c")

    assert await state(kie, number) == 3


async def test_parallel_branches_timers_and_loops_run(fed, kie):
    count = script("count", 'kcontext.setVariable("n", n + 1);').replace("{id}", "count")
    flows = "start-fork fork-ask fork-merge merge-pause pause-count count-again again-join ask-join join-end"
    body = (
        '<startEvent id="start"/><parallelGateway id="fork"/><parallelGateway id="join"/><endEvent id="end"/>'
        '<exclusiveGateway id="merge"/><exclusiveGateway id="again" default="again-join"/>'
        '<sequenceFlow id="loop" sourceRef="again" targetRef="merge">'
        "<conditionExpression>return n &lt; 3 &amp;&amp; !stop;</conditionExpression></sequenceFlow>"
        + count
        + timer("#{every}").replace("{id}", "pause")
        + user_task("ask").replace("{id}", "ask")
        + "".join(
            '<sequenceFlow id="{0}-{1}" sourceRef="{0}" targetRef="{1}"/>'.format(*f.split("-")) for f in flows.split()
        )
    )
    publish(fed, body)
    await kie("PUT", "/containers/two", release("2.0.0"))
    number = await start(kie, {"n": 0, "stop": False, "every": "PT0.05S"}, "two")

    async def has_counted():
        return (await kie("GET", f"/containers/two/processes/instances/{number}/variable/n")).json == 3

    await eventually(has_counted)
    assert await state(kie, number) == 1
    await kie("PUT", f"{await task_path(kie, number)}/completed?auto-progress=true")
    assert await state(kie, number) == 2


async def test_a_variable_is_data_and_a_script_is_no_python(fed, kie):
    publish(fed, in_a_row(script("run", 'kcontext.setVariable("x", __import__("os"));')))
    await kie("PUT", "/containers/two", release("2.0.0"))

    assert (await kie("POST", "/containers/two/processes/delivery/instances")).status == 500
    assert (await kie("GET", "/queries/processes/instances?status=1&status=2&status=3")).json == {
        "process-instance": []
    }


async def test_a_loop_can_turn_more_often_than_spiff_looks_deep(fed, kie):
    flows = "start-merge merge-work work-merge"
    body = '<startEvent id="start"/><exclusiveGateway id="merge"/><task id="work" name="work"/>' + "".join(
        '<sequenceFlow id="{0}-{1}" sourceRef="{0}" targetRef="{1}"/>'.format(*flow.split("-"))
        for flow in flows.split()
    )
    publish(fed, body)
    await kie("PUT", "/containers/two", release("2.0.0"))
    items = f"/containers/two/processes/instances/{await start(kie, container='two')}/workitems"

    statuses = {(await kie("PUT", f"{items}/{number}/completed")).status for number in range(1, 601)}

    assert statuses == {201}
    assert len((await kie("GET", items)).json["work-item-instance"]) == 1
