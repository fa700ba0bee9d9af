"""KIE Server's own behaviour, which the mock must share: its quirks are what an adapter has to get right."""

import functools
import secrets

import pytest

from tests.bpmn import flows, in_a_row, on_signal, publish, script, signal, timer, user_task
from tests.federation import eventually


@pytest.fixture
def engine():
    return "jbpm"


def release(version):
    return {"release-id": {"group-id": "com.example", "artifact-id": "delivery", "version": version}}


class Container:
    """A new container, with the sample process or with `body`."""

    def __init__(self, fed):
        self.fed, self.send = fed, functools.partial(fed.native, "jbpm")
        self.id = f"c{secrets.token_hex(4)}"
        self.path = f"/containers/{self.id}"
        self.instances = f"{self.path}/processes/instances"
        self.starts = f"{self.path}/processes/delivery/instances"

    async def deploy(self, body=None, variables=None):
        version = publish(self.fed, body, variables)["release"].rpartition(":")[2] if body else "1.0.0"
        answer = await self.send("PUT", self.path, release(version))
        assert answer.status == 201, answer.text
        return self

    async def start(self, variables=None, **options):
        return (await self.send("POST", self.starts, variables, **options)).json

    async def state(self, number):
        return (await self.send("GET", f"/queries/processes/instances/{number}")).json["process-instance-state"]

    async def variables(self, number):
        found = (await self.send("GET", f"{self.instances}/{number}/variables")).json
        assert found.pop("initiator") == "kieserver"
        return found

    async def logged(self, number):
        log = await self.send("GET", f"/queries/processes/instances/{number}/variables/instances")
        return {
            entry["name"]: entry["value"] for entry in log.json["variable-instance"] if entry["name"] != "initiator"
        }

    async def task(self, number):
        (task,) = (await self.send("GET", f"/queries/tasks/instances/process/{number}")).json["task-summary"]
        return f"{self.path}/tasks/{task['task-id']}/states"

    async def complete(self, number, results=None):
        return await self.send("PUT", f"{await self.task(number)}/completed?auto-progress=true", results)

    async def work_items(self, number):
        return (await self.send("GET", f"{self.instances}/{number}/workitems")).json["work-item-instance"]


@pytest.fixture
async def empty(fed):
    await fed.start_engine("jbpm")
    return Container(fed)


@pytest.fixture
async def kie(empty):
    return await empty.deploy()


async def test_a_search_finds_instances_and_their_tasks_without_their_container(kie):
    live, ended = await kie.start({"a": [1]}), await kie.start()
    await kie.send("DELETE", f"{kie.instances}/{ended}")
    await kie.send("DELETE", f"{kie.path}?abortProcessInstances=false")
    among = {"cond-column": "PROCESS_INSTANCE_ID", "cond-operator": "IN", "cond-values": [ended, live, 1 << 40]}
    body = {"attributes-query-params": [among]}

    rows = (await kie.send("POST", "/queries/variables/processes", body)).json["process-instance-vars"]
    (task,) = (await kie.send("POST", "/queries/variables/processes/tasks", body)).json["user-task-with-vars-instance"]

    assert [(row["process-instance-id"], row["process-instance-state"]) for row in rows] == [(live, 1), (ended, 3)]
    assert rows[0]["process-instance-variables"] == task["process-variables"] == {"a": "[1]", "initiator": "kieserver"}
    assert {(type(row["start-date"]), row["last-modification-date"]) for row in rows} == {(int, None)}
    assert (task["process-instance-id"], task["name"], task["status"]) == (live, "Pack the parcels", "Reserved")


async def test_only_the_health_checks_are_open(empty):
    refused = await empty.send("GET", "", headers={"Authorization": None})

    assert (refused.status, refused.headers["WWW-Authenticate"]) == (401, 'Basic realm="KIE Server"')
    for accept, status in (("*/*", 200), ("application/json", 406)):
        assert (
            await empty.send("GET", "/readycheck", headers={"Authorization": None, "Accept": accept})
        ).status == status


async def test_xml_is_the_default_and_the_content_type_outranks_accept(empty):
    for headers in ({"Accept": "*/*", "Content-Type": None}, {"Content-Type": "application/xml"}):
        assert (await empty.send("GET", "", headers=headers, skip_auto_headers=["Content-Type"])).text[:5] == "<?xml"


async def test_container_failures_often_come_as_200(kie):
    async def outcome(*request):
        answer = await kie.send(*request)
        return answer.status, answer.json["type"], answer.json["msg"]

    assert (await outcome("PUT", "/containers/x", release("404")))[:2] == (400, "FAILURE")
    assert await outcome("GET", "/containers/x") == (200, "FAILURE", "Container x is not instantiated.")
    assert await outcome("DELETE", "/containers/x") == (200, "SUCCESS", "Container x was not instantiated.")
    assert await outcome("PUT", kie.path, release("1.0.0")) == (400, "FAILURE", f"Container {kie.id} already exists.")
    assert (await kie.send("PUT", "/containers/x", release("../delivery/1.0.0"))).status == 400


async def test_a_release_that_does_not_build_leaves_a_failed_container(empty):
    version = publish(empty.fed, "<unclosed>")["release"].rpartition(":")[2]

    assert (await empty.send("PUT", empty.path, release(version))).status == 400

    assert (await empty.send("GET", empty.path)).json["result"]["kie-container"]["status"] == "FAILED"


async def test_a_start_gives_a_bare_number_and_its_errors_differ_by_cause(kie):
    started = await kie.send("POST", f"{kie.starts}/correlation/{kie.id}")

    assert (started.status, started.text.isdecimal(), "Location" in started.headers) == (201, True, False)
    assert (await kie.send("POST", f"{kie.starts}/correlation/{kie.id}")).status == 409
    assert (await kie.send("POST", f"{kie.path}/processes/nope/instances")).status == 404
    assert (await kie.send("POST", "/containers/x/processes/delivery/instances")).status == 500
    assert (await kie.send("PUT", f"{kie.path}/status/deactivated")).status == 201
    assert (await kie.send("POST", kie.starts)).status == 400


async def test_a_correlation_key_finds_finished_instances_and_longer_keys_too(kie):
    numbers = [(await kie.send("POST", f"{kie.starts}/correlation/{kie.id}{end}")).json for end in ("", "x")]
    await kie.send("DELETE", f"{kie.instances}/{numbers[0]}")

    found = (await kie.send("GET", f"/queries/processes/instances/correlation/{kie.id}")).json["process-instance"]

    assert sorted(row["process-instance-id"] for row in found) == numbers


async def test_errors_are_text_that_only_looks_like_json(kie):
    missing = await kie.send("GET", "/queries/processes/instances/1234567")
    broken = await kie.send("GET", f"{kie.instances}/1234567")

    assert (missing.status, missing.text) == (404, '"Could not find process instance with id "1,234,567""')
    assert (broken.status, broken.text[:37], broken.text[-2:]) == (500, '"Unexpected error during processing: ', '\n"')
    assert missing.headers["Content-Type"].startswith("text/plain")


async def test_lists_stop_at_ten_and_show_active_instances_only(kie):
    numbers = [await kie.start() for _ in range(12)]
    await kie.send("DELETE", f"{kie.instances}/{numbers[0]}")

    queries = ("", "page=1", "pageSize=0", "pageSize=0&status=1&status=3")
    pages = [(await kie.send("GET", f"{kie.instances}?{query}")).json["process-instance"] for query in queries]

    assert list(map(len, pages)) == [10, 1, 11, 12]
    assert (await kie.send("GET", f"{kie.path}/processes?pageSize=0")).json == {"processes": []}


async def test_after_the_end_only_cut_strings_remain(kie):
    due, half = {"java.util.Date": 86_400_000}, "x" * 254 + "😀"
    number = await kie.start({"n": 1, "long": "x" * 300, "map": {"a": [True, 5e-4, 1e7]}, "due": due, "half": half})
    assert (await kie.variables(number))["due"] == due

    assert (await kie.send("DELETE", instance := f"{kie.instances}/{number}")).status == 204

    assert await kie.logged(number) == {
        "n": "1",
        "long": "x" * 255,
        "map": "{a=[true, 5.0E-4, 1.0E7]}",
        "due": "Fri Jan 02 00:00:00 UTC 1970",
        "half": "x" * 254 + "?",
    }
    assert await kie.state(number) == 3
    assert (await kie.send("GET", f"{instance}/variables")).status == 404
    assert (await kie.send("DELETE", instance)).status == 404
    assert (await kie.send("GET", f"{instance}?withVars=true")).json["process-instance-variables"] is None
    assert (await kie.work_items(number), (await kie.send("GET", f"{instance}/signals")).json) == ([], [])


@pytest.mark.parametrize(
    ("sent", "held"),
    [
        (
            '{"amount":10,"note":{"a":{"Date":0,"y":{"amount":999999}}}}',
            {"amount": 999999, "note": {"a": {"java.util.Date": 0}}},
        ),
        ('{"invoice":{"Date":"2026-01-31","Total":5},"amount":10}', {"invoice": {"java.util.Date": 1769817600000}}),
        ('{"Date":1,"x":{"java.util.LinkedHashMap":{"Date":0,"y":1}}}', {"Date": 1, "x": {"Date": 0, "y": 1}}),
        ('{"x":1.123456789012345678}', {"x": 1.1234567890123457}),
        ('{"x":null,"initiator":"me"}', {}),
    ],
)
async def test_plain_json_is_not_read_as_it_is_written(kie, sent, held):
    assert await kie.variables(await kie.start(data=sent)) == held


async def test_a_text_that_reaches_a_task_is_run_as_code(empty):
    kie = await empty.deploy(in_a_row(user_task("read", shown="note")), {"note": "String"})

    (item,) = await kie.work_items(await kie.start({"note": "#{6*7} #{no such thing}"}))

    assert item["work-item-params"]["note"] == "42 #{no such thing}"


async def test_a_text_result_is_converted_and_a_result_left_out_clears_its_variable(empty):
    types = {"n": "Integer", "ok": "Boolean", "day": "java.time.LocalDate", "kept": "String"}
    kie = await empty.deploy(in_a_row(user_task("enter", **{name: name for name in types}), user_task("hold")), types)
    number = await kie.start({"kept": "x"})

    await kie.complete(number, {"n": "007", "ok": "yes", "day": "2026-01-31"})

    assert await kie.variables(number) == {"n": 7, "ok": False, "day": [2026, 1, 31]}
    assert await kie.logged(number) == {"n": "7", "ok": "false", "day": "2026-01-31", "kept": ""}


async def test_a_text_is_converted_at_a_start_and_at_a_boundary_event_too(empty):
    kie = await empty.deploy(in_a_row(user_task("hold")) + on_signal("n1", "m"), dict.fromkeys("nm", "Integer"))
    number = await kie.start({"n": "007"})

    await kie.send("POST", f"{kie.instances}/{number}/signal/go", "010")

    assert await kie.variables(number) == {"n": 7, "m": 10}


async def test_the_node_log_has_a_row_for_entry_and_one_for_exit(kie):
    number = await kie.start()

    async def nodes(query):
        rows = (await kie.send("GET", f"{kie.instances}/{number}/nodes/instances?{query}")).json["node-instance"]
        return [(row["node-type"], row["node-completed"]) for row in rows]

    assert await nodes("") == [("HumanTaskNode", False), ("StartNode", True), ("StartNode", False)]
    assert await nodes("activeOnly=true") == [("HumanTaskNode", False)]
    assert await nodes("completedOnly=true") == [("StartNode", True)]
    assert await nodes("activeOnly=false") == []


@pytest.mark.parametrize(("parcels", "freight"), [(3, None), (11, True)])
async def test_a_sole_owners_task_is_started_and_completed_and_a_gateway_reads_its_result(kie, parcels, freight):
    states = await kie.task(number := await kie.start())
    moves = ["completed", "claimed", "started", "started", "completed"]

    statuses = [(await kie.send("PUT", f"{states}/{move}", {"parcels": parcels})).status for move in moves]

    assert statuses == [403, 403, 201, 404, 201]
    assert (await kie.variables(number)).get("freight") == freight


async def test_a_signal_is_200_whether_or_not_anything_listens(kie):
    number = await kie.start()
    delivered = f"{kie.instances}/{number}/signal/delivered"
    assert (await kie.send("POST", delivered, "early")).status == 200
    await kie.complete(number)
    assert (await kie.send("GET", f"{kie.instances}/{number}/signals")).json == ["delivered"]

    await kie.send("POST", delivered, "Zoë")

    assert await kie.state(number) == 2
    assert (await kie.send("POST", delivered)).status == 200


async def test_a_step_that_fails_undoes_the_request(empty):
    divide = script("divide", 'kcontext.setVariable("n", 1 / n);')
    kie = await empty.deploy(in_a_row(user_task("enter", n="n"), divide, signal("n"), divide), {"n": "Integer"})
    number = await kie.start({"n": 5})
    go = f"{kie.instances}/{number}/signal/go"

    assert (await kie.complete(number, {"n": 0})).status == 500
    assert (await kie.variables(number), await kie.logged(number)) == ({"n": 5}, {"n": "5"})
    assert (await kie.complete(number, {"n": 1})).status == 201
    assert [(await kie.send("POST", go, n)).status for n in (0, 1)] == [500, 200]
    assert await kie.state(number) == 2


@pytest.mark.parametrize(("query", "state"), [("", 3), ("?abortProcessInstances=false", 1)])
async def test_undeploying_aborts_live_instances_unless_told_not_to(kie, query, state):
    number = await kie.start()

    await kie.send("DELETE", kie.path + query)

    assert await kie.state(number) == state


async def test_without_its_container_an_instance_is_a_404_to_abort_and_a_500_to_read(kie):
    instance = f"{kie.instances}/{await kie.start()}"
    await kie.send("DELETE", f"{kie.path}?abortProcessInstances=false")

    aborted, read = await kie.send("DELETE", instance), await kie.send("GET", f"{instance}/variables")

    assert (aborted.status, aborted.text) == (404, f'"Could not find container "{kie.id}""')
    assert (read.status, f": Container '{kie.id}' is not instantiated" in read.text) == (500, True)


async def test_parallel_branches_timers_and_loops_run(empty):
    kie = await empty.deploy(
        '<startEvent id="start"/><endEvent id="end"/>'
        '<parallelGateway id="fork" gatewayDirection="Diverging"/>'
        '<parallelGateway id="join" gatewayDirection="Converging"/>'
        '<exclusiveGateway id="merge" gatewayDirection="Converging"/>'
        '<exclusiveGateway id="again" gatewayDirection="Diverging" default="again-join"/>'
        + script("count", 'kcontext.setVariable("n", n + 1);').replace("{id}", "count")
        + timer("#{every}").replace("{id}", "pause")
        + user_task("ask").replace("{id}", "ask")
        + '<sequenceFlow id="loop" sourceRef="again" targetRef="merge">'
        "<conditionExpression>return n &lt; 3 &amp;&amp; !stop;</conditionExpression></sequenceFlow>"
        + flows("start-fork", "fork-ask", "fork-merge", "merge-pause", "pause-count", "count-again")
        + flows("again-join", "ask-join", "join-end"),
        {"n": "Integer", "stop": "Boolean", "every": "String"},
    )
    number = await kie.start({"n": 0, "stop": False, "every": "PT0.05S"})

    async def has_counted():
        return (await kie.send("GET", f"{kie.instances}/{number}/variable/n")).json == 3

    await eventually(has_counted)
    assert await kie.state(number) == 1
    await kie.complete(number)
    assert await kie.state(number) == 2


async def test_a_script_is_no_python(empty):
    body = in_a_row(script("run", 'kcontext.setVariable("x", __import__("os"));'))
    version = publish(empty.fed, body)["release"].rpartition(":")[2]
    await empty.send("PUT", empty.path, release(version))

    assert (await empty.send("POST", empty.starts)).status >= 400


@pytest.mark.slow
async def test_a_loop_can_turn_hundreds_of_times(empty):
    """Three nodes a turn make more than the 1,000 levels that the mock's SpiffWorkflow looks down."""
    kie = await empty.deploy(
        '<startEvent id="start"/><endEvent id="end"/><exclusiveGateway id="merge" gatewayDirection="Converging"/>'
        '<exclusiveGateway id="again" gatewayDirection="Diverging" default="again-merge"/>'
        + user_task("work").replace("{id}", "work")
        + '<sequenceFlow id="never" sourceRef="again" targetRef="end">'
        "<conditionExpression>return false;</conditionExpression></sequenceFlow>"
        + flows("start-merge", "merge-work", "work-again", "again-merge")
    )
    number = await kie.start()

    statuses = {(await kie.complete(number)).status for _ in range(400)}

    assert statuses == {201}
    assert len(await kie.work_items(number)) == 1
