"""The mock keeps ruote-kit's quirks and faults, because they are what an adapter has to get right."""

import json
import re

import pytest

from tests.contract.ruote_kit import Kit, leaf
from tests.federation import eventually

CHARSET = {"Content-Type": "application/json; charset=utf-8"}


@pytest.fixture
def engine():
    return "ruote"


@pytest.fixture
async def kit(fed):
    await fed.start_engine("ruote")
    async with Kit(fed) as kit:
        yield kit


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
    inner = (await kit.send("GET", f"/expressions/{live[1]['fei']}")).json["expression"]
    assert inner["applied_workitem"] == {"n": 1, "__tags__": ["inner"]}
    await kit.send("DELETE", f"/expressions/{live[1]['fei']}")
    assert await kit.fields_at(wfid, "bob") == {"n": 1, "__tags__": [], "__left_tag__": "inner"}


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


CONDITIONS = [
    ("${n} > 9", {"n": 10}, "yes"),
    ("${n} > 9 and ${name} == Bob", {"n": 10, "name": "Ann"}, "no"),
    ("${n} < 9 or ${'name} == 'Ann Lee'", {"n": 10, "name": "Ann Lee"}, "yes"),
    ("1 < 2 or 1 == 2 and 1 == 2", {}, "no"),
    ("1 < 2 || 1 == 2 && 1 == 2", {}, "yes"),
    ("${missing}", {}, "no"),
    ("${no}", {"no": False}, "no"),
    ("${word}", {"word": "anything"}, "yes"),
    ("${name} is set", {"name": "Ann"}, "yes"),
    ("${missing} is not set", {}, "yes"),
    ("${n} in [1, 2]", {"n": 2}, "yes"),
    ("${list} is empty", {"list": []}, "yes"),
    ("${deep.list.1} != 2", {"deep": {"list": [1, 2]}}, "no"),
    ("${n} > 9", {"n": "x"}, "error"),
    ("${n} > 9", {"n": [10]}, "error"),
    # Substitution stops at a brace, an unset field leaves a hole, and what does not parse is false.
    ("${'kind} == 'gift' or ${amount} > 1000", {"kind": "x}", "amount": 5000}, "no"),
    ("${'kind} == 'gift' or ${amount} > 1000", {"kind": "x{", "amount": 5000}, "yes"),
    ("${amount} > 1000 or ${risk} > 5", {"amount": 5000}, "no"),
    ("${x} != null", {"x": 1}, "no"),
    # A value is read as part of the condition, and is scanned again.
    ("${n} > 9", {"n": "1 == 1 or 1"}, "yes"),
    ("${'a} == 'x'", {"a": "${b}", "b": "x"}, "yes"),
    ("${a}", {"a": "${r:1}"}, "error"),
    ("${'a} == '<'", {"a": "&lt;"}, "yes"),
    # Ruote's own names hide fields, and a path also finds substrings and bits.
    ("${'tag} == 'urgent'", {"tag": "urgent"}, "no"),
    ("${'f:tag} == 'urgent'", {"tag": "urgent"}, "yes"),
    ("${'wfid} == 'x'", {"wfid": "x"}, "no"),
    ("${user.admin} is set", {"user": "not an admin"}, "yes"),
    ("${n.0} == 1", {"n": 5}, "yes"),
]


async def test_a_condition_is_pasted_together_and_then_parsed(kit):
    wfids = [await kit.launch(leaf("yes", **{"if": text}), leaf("no"), **fields) for text, fields, _ in CONDITIONS]

    stops = [await kit.first_stop(wfid) for wfid in wfids]

    assert [(text, fields, stop) for (text, fields, _), stop in zip(CONDITIONS, stops, strict=True)] == CONDITIONS


async def test_unless_is_ignored_beside_an_if(kit):
    wfid = await kit.launch(leaf("yes", **{"if": "true", "unless": "true"}), leaf("no"))

    assert await kit.first_stop(wfid) == "yes"


async def test_a_timeout_keeps_what_was_done_before_it(kit):
    wfid = await kit.launch(["sequence", {"timeout": "1s"}, [leaf("set", field="a", value=1), leaf("x")]], leaf("end"))

    fields = await kit.fields_at(wfid, "end")

    assert (fields["a"], "__timed_out__" in fields) == (1, True)


async def test_numbers_are_rubys(kit):
    body = b'{"definition": "[\\"define\\", {}, [[\\"end\\", {}, []]]]", "fields": {"n": 1.123456789012345678}}'
    rounded = (await kit.send("POST", "/processes", data=body)).json["launched"]
    counted = await kit.launch(leaf("inc", field="n", value=0), leaf("dec", field="m"), leaf("end"), n=5)

    await kit.workitem(rounded, "end")

    assert (
        re.search(r'"n": ?([\d.]+)', (await kit.send("GET", f"/workitems/{rounded}")).text)[1] == "1.1234567890123457"
    )
    assert await kit.fields_at(counted, "end") == {"n": 5, "m": -1}


async def test_a_failed_inc_survives_a_cancel_and_a_kill(kit):
    wfid = await kit.launch(leaf("inc", field="a"), a="x")
    await kit.until(wfid, lambda process: process and process["errors"])

    for query, state in (("", "cancelling"), ("?_kill=1", "dying")):
        await kit.send("DELETE", f"/processes/{wfid}{query}")
        await kit.workitem(await kit.launch(*[leaf("noop")] * 5, leaf("later")), "later")

        assert (await kit.process(wfid))["root_expression_state"] == state


async def test_with_a_plain_text_body_the_query_pauses_and_resumes_and_the_reply_shows_variables(kit):
    wfid = await kit.launch(leaf("alice"))
    await kit.workitem(wfid, "alice")
    plain = {"Content-Type": "text/plain"}

    paused = await kit.send("PUT", f"/processes/{wfid}?state=paused", headers=plain, data="state=resuming")
    await kit.until(wfid, lambda process: process["root_expression_state"] == "paused")
    await kit.send("PUT", f"/processes/{wfid}?state=resuming", {"state": "paused"}, plain)
    await kit.until(wfid, lambda process: process["root_expression_state"] is None)

    assert "variables" in paused.json["process"]
