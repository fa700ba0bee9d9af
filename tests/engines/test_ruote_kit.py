"""The mock keeps ruote-kit's quirks, because they are what an adapter has to get right."""

import functools
import json
import re

import pytest

from perpro_engines.ruote.dollar import StepError, holds, substitute
from tests.federation import eventually

CHARSET = {"Content-Type": "application/json; charset=utf-8"}


def leaf(name, **attributes):
    return [name, attributes, []]


class Kit:
    def __init__(self, fed):
        self.send = functools.partial(fed.native, "ruote")

    async def launch(self, *children, **fields):
        body = {"definition": json.dumps(["define", {"name": "test"}, list(children)]), "fields": fields}
        return (await self.send("POST", "/processes", body)).json["launched"]

    async def process(self, wfid):
        return (await self.send("GET", f"/processes/{wfid}")).json.get("process")

    async def until(self, wfid, test):
        async def look():
            return test(await self.process(wfid))

        await eventually(look)

    async def workitem(self, wfid, name):
        async def look():
            items = (await self.send("GET", f"/workitems/{wfid}")).json["workitems"]
            return [item for item in items if item["participant_name"] == name]

        return (await eventually(look))[0]

    async def proceed(self, wfid, name, **fields):
        item = await self.workitem(wfid, name)
        await self.send("PUT", f"/workitems/{item['fei']}", {"fields": {**item["fields"], **fields}, "_proceed": "1"})

    async def fields_at(self, wfid, name):
        fields = (await self.workitem(wfid, name))["fields"]
        return {key: value for key, value in fields.items() if key not in ("params", "dispatched_at")}


@pytest.fixture
async def kit(fed):
    await fed.start_engine("ruote")
    return Kit(fed)


@pytest.mark.parametrize(
    ("path", "accept", "kind"),
    [
        ("", "application/json", "application/json"),
        ("", "application/json, */*;q=0.1", "text/html"),
        ("/processes", "*/*", "text/html"),
        ("/processes.json", "*/*", "application/json"),
        ("/processes?format=json", "*/*", "application/json"),
    ],
)
async def test_json_comes_only_when_asked_for_exactly(kit, path, accept, kind):
    assert (await kit.send("GET", path, headers={"Accept": accept})).headers["Content-Type"].startswith(kind)


async def test_a_launch_takes_the_tree_as_a_string_and_the_type_without_a_charset(kit):
    tree = ["define", {}, [leaf("alice")]]
    refused = [
        await kit.send("POST", "/processes", {"definition": tree}),
        await kit.send("POST", "/processes", {"definition": json.dumps(tree)}, CHARSET),
        await kit.send("POST", "/processes", data=b"{"),
    ]

    launched = await kit.send("POST", "/processes", {"definition": json.dumps(tree)})

    assert {(answer.status, answer.json["http_error"]["message"]) for answer in refused} == {(400, "bad request")}
    assert (launched.status, "Location" in launched.headers) == (201, False)
    assert re.fullmatch(r"\d{8}-\d{4}-[a-z]+-[a-z]+", launched.json["launched"])


async def test_everything_is_queued_and_nothing_is_remembered(kit, held_worker):
    with held_worker():
        wfid = await kit.launch(leaf("alice"))
        before = await kit.send("GET", f"/processes/{wfid}")
    await kit.workitem(wfid, "alice")

    with held_worker():
        paused = await kit.send("PUT", f"/processes/{wfid}", {"state": "paused"})
        await kit.send("DELETE", f"/processes/{wfid}")
        assert paused.json["process"]["root_expression_state"] is None
        assert await kit.process(wfid)
    await kit.until(wfid, lambda process: process is None)

    assert (before.status, before.json["http_error"]) == (
        404,
        {"code": 404, "message": "resource not found", "cause": ""},
    )
    assert (await kit.send("GET", f"/processes/{wfid}")).text == before.text
    assert [
        (await kit.send("GET", path)).status for path in (f"/expressions/{wfid}", f"/errors/{wfid}", "/history")
    ] == [404] * 3
    assert (await kit.send("GET", f"/workitems/{wfid}")).json["workitems"] == []
    assert (await kit.send("DELETE", f"/processes/{wfid}")).json["status"] == "ok"


async def test_a_workitem_proceeds_only_when_asked_in_just_the_right_way(kit):
    wfid = await kit.launch(leaf("alice"), leaf("bob"), kept=1)
    path = f"/workitems/{(await kit.workitem(wfid, 'alice'))['fei']}"

    assert (await kit.send("PUT", path, {"_proceed": "1"}, CHARSET)).status == 200
    assert (await kit.send("PUT", path, {"_proceed": True})).status == 500
    assert (await kit.send("PUT", path, {"fields": {"new": 2}})).status == 200
    stale = await kit.send("PUT", path, {"_proceed": "1"}, {"If-Match": '"0"'})
    assert (stale.status, stale.text) == (412, "")
    assert (await kit.send("PUT", path.replace("!", "%21"), {"_proceed": "1"})).status == 200

    assert (await kit.send("PUT", path, {"_proceed": "1"})).status == 404
    assert await kit.fields_at(wfid, "bob") == {"new": 2}


async def test_proceeding_while_paused_succeeds_and_the_flow_waits(kit):
    wfid = await kit.launch(leaf("alice"), leaf("bob"))
    await kit.workitem(wfid, "alice")
    await kit.send("PUT", f"/processes/{wfid}", {"state": "paused"})
    await kit.until(wfid, lambda process: process["root_expression_state"] == "paused")

    await kit.proceed(wfid, "alice")
    await kit.workitem(await kit.launch(leaf("noop"), leaf("later")), "later")

    assert (await kit.process(wfid))["stored_workitems"] == 0
    await kit.send("PUT", f"/processes/{wfid}", {"state": "anything"})
    assert await kit.workitem(wfid, "bob")


async def test_only_live_expressions_show(kit):
    wfid = await kit.launch(leaf("noop"), ["sequence", {"tag": "inner"}, [leaf("alice")]], leaf("bob"), n=1)
    await kit.workitem(wfid, "alice")

    live, process = (await kit.send("GET", f"/expressions/{wfid}")).json["expressions"], await kit.process(wfid)

    assert [(e["fei"].split("!")[0], e["name"]) for e in live] == [
        ("0", "sequence"),
        ("0_1", "sequence"),
        ("0_1_0", "participant"),
    ]
    assert live[2]["parent"] == live[1]["fei"]
    assert process["current_tree"][2][1:] == [
        ["sequence", {"tag": "inner"}, [leaf("participant", ref="alice")]],
        leaf("bob"),
    ]
    assert process["variables"].keys() == {"test", "inner"}
    assert (await kit.send("GET", f"/expressions/{live[1]['fei']}")).json["expression"]["applied_workitem"] == {"n": 1}
    await kit.send("DELETE", f"/expressions/{live[1]['fei']}")
    assert await kit.fields_at(wfid, "bob") == {"n": 1}


@pytest.mark.parametrize(
    ("attributes", "merged"),
    [
        ({}, {"by": "b", "b": 1}),
        ({"merge": "highest"}, {"by": "a", "a": 1}),
        ({"merge_type": "mix"}, {"by": "b", "a": 1, "b": 1}),
    ],
)
async def test_a_concurrence_waits_for_all_and_merges(kit, attributes, merged):
    wfid = await kit.launch(["concurrence", attributes, [leaf("a"), leaf("b")]], leaf("end"))

    await kit.proceed(wfid, "b", by="b", b=1)
    await kit.until(wfid, lambda process: process["workitems"] == 1)
    await kit.proceed(wfid, "a", by="a", a=1)

    assert await kit.fields_at(wfid, "end") == merged


async def test_loops_conditions_and_waits_run(kit):
    body = [leaf("inc", field="n"), ["if", {"test": "${n} == 3"}, [leaf("break"), leaf("wait", **{"for": "0.01s"})]]]
    again = ["cursor", {}, [leaf("inc", field="m", val=2), leaf("rewind", unless="${m} >= 4")]]

    wfid = await kit.launch(["repeat", {}, body], again, leaf("set", **{"f:text": "n is ${n}"}), leaf("end"))

    assert await kit.fields_at(wfid, "end") == {"n": 3, "m": 4, "text": "n is 3"}


async def test_a_timer_shows_among_the_schedules(kit):
    wfid = await kit.launch(["wait", {"2d": None}, []])
    await kit.until(wfid, lambda process: process and process["expressions"] == 2)

    async def schedules():
        return (await kit.send("GET", f"/schedules/{wfid}")).json["schedules"]

    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{6} UTC", (await eventually(schedules))[0]["at"])


async def test_a_failed_step_shows_only_in_the_error_count_and_can_be_replayed(kit):
    wfid = await kit.launch(leaf("error", msg="jam"))
    await kit.until(wfid, lambda process: process and process["errors"])
    (error,) = (await kit.send("GET", f"/errors/{wfid}")).json["errors"]

    assert ((await kit.process(wfid))["root_expression_state"], "jam" in error["message"]) == (None, True)
    assert (await kit.send("DELETE", "/errors/{expid}!{subid}!{wfid}".format(**error["fei"]))).status == 200
    assert (await kit.send("DELETE", "/errors/0!x!unknown")).status == 500


async def test_cancel_waits_for_its_handler_and_kill_does_not(kit):
    wfid = await kit.launch(leaf("alice", on_cancel="cleaner"))
    await kit.workitem(wfid, "alice")

    await kit.send("DELETE", f"/processes/{wfid}")
    await kit.workitem(wfid, "cleaner")
    assert (await kit.process(wfid))["root_expression_state"] == "cancelling"

    await kit.send("DELETE", f"/processes/{wfid}?_kill=1")
    await kit.until(wfid, lambda process: process is None)


async def test_paging_never_ends(kit):
    wfids = [await kit.launch(leaf("alice")) for _ in range(3)]
    await kit.workitem(wfids[-1], "alice")

    beyond = (await kit.send("GET", "/processes?skip=10&limit=2")).json

    assert [process["wfid"] for process in beyond["processes"]] == sorted(wfids, reverse=True)[1:]
    assert "next" in [link["rel"] for link in beyond["links"]]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("${n} > 9", True),
        ("${n} > 9 and ${name} == Bob", False),
        ("${n} < 9 or ${'name} == 'Ann Lee'", True),
        ("${missing} > 9", False),
        ("${missing}", False),
        ("${no}", False),
        ("${name} is set", True),
        ("${missing} is not set", True),
        ("${deep.list.1} != 2", False),
    ],
)
def test_conditions(condition, expected):
    fields = {"n": 10, "name": "Ann Lee", "no": False, "deep": {"list": [1, 2]}}

    assert holds(substitute(condition, fields, {})) is expected


def test_substituted_text_is_scanned_again_and_ruby_is_off():
    with pytest.raises(StepError, match="ruby_eval_allowed"):
        substitute("${a}", {"a": "${r:1}"}, {})
