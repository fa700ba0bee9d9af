"""An activation's life on Ruote."""

import json

import pytest
from aiohttp import web

from perpro import ServiceError
from tests.contract.ruote_kit import Kit, is_gone, is_released, leaf
from tests.federation import eventually, listed
from tests.gateway.driving import Job, step, tree


@pytest.fixture
def engine():
    return "ruote"


async def test_a_process_too_short_to_be_seen_completes_with_nobody_watching(live):
    await live.start_gateway(sweep_interval="1s")
    job = await Job(live).start(definition=tree(["set", {"field": "answer", "value": 42}, []]))

    await eventually(lambda: is_released(live))
    assert await is_gone(live, job)
    assert (await job.progress()).variables == {"answer": 42}


async def test_an_abort_keeps_the_last_progress(live):
    job = await Job(live).start({"bills": 3})
    await job.task()

    await job.client.abort(job.voucher, job.id)

    await eventually(lambda: is_gone(live, job))
    assert (await job.state(), await job.steps(), (await job.progress()).variables) == (
        "aborted",
        {"print": "aborted"},
        {"bills": 3},
    )


async def test_a_process_cancelled_at_the_engine_is_aborted_though_no_caller_saw_it_run(live):
    job = await Job(live).start()

    async def was_seen():
        return live.sql("gateway", "SELECT state FROM activations") == [("active",)]

    await eventually(was_seen)
    await live.native("ruote", "DELETE", f"/processes/{job.ref}")

    await eventually(lambda: is_gone(live, job))
    assert await job.state() == "aborted"


async def test_the_last_participant_is_no_task_and_is_released_even_if_paused(live):
    job = await Job(live).start(definition=tree(step("only")))
    await job.task()
    (workitem,) = (await live.native("ruote", "GET", f"/workitems/{job.ref}")).json["workitems"]
    await live.native("ruote", "PUT", f"/workitems/{workitem['fei']}", {"_proceed": "1"})

    async def waiting():
        return (await live.native("ruote", "GET", f"/workitems/{job.ref}")).json["workitems"]

    await eventually(waiting)
    await live.native("ruote", "PUT", f"/processes/{job.ref}", {"state": "paused"})

    with pytest.raises(ServiceError, match="is completed"):
        await listed(job.client.tasks(job.voucher, job.id))
    await eventually(lambda: is_gone(live, job))


async def test_steps_show_what_really_ran(live):
    review = ["repeat", {"break_if": "${'verdict} == 'fine'"}, [step("review"), ["inc", {"field": "rounds"}, []]]]
    choice = ["if", {"test": "${total} > 100 and ${rounds} >= 2"}, [step("large"), step("small")]]
    definition = tree(
        step("skipped", unless="${total} is set"),
        step("late", timeout="0.01s"),
        review,
        choice,
        ["wait", {"1h": None}, []],
    )
    job = await Job(live).start({"total": 500}, definition=definition)

    await job.complete("review", verdict="again")
    await job.complete("review", verdict="fine", rounds=2)
    await job.complete("large")

    async def waiting():
        return (steps := await job.steps()).get("wait 1h") and steps

    assert await eventually(waiting) == {"review": "completed", "large": "completed", "wait 1h": "active"}
    assert (await job.progress()).variables == {"total": 500, "verdict": "fine", "rounds": 2}


async def test_one_unreadable_instance_spoils_no_list_and_can_be_aborted(live, proxy):
    sound, broken = await Job(live).start(), await Job(live).start()
    await sound.task()
    await broken.task()

    async def fail(request, forward):
        return web.Response(status=500) if request.method == "GET" and broken.ref in request.path else await forward()

    proxy.tamper = fail

    assert [found.state for found in await listed(sound.client.activations(sound.voucher))] == ["active", "active"]
    assert (await broken.client.abort(broken.voucher, broken.id)).state == "aborted"
    await eventually(lambda: is_gone(live, broken))


async def test_a_read_that_crosses_with_the_worker_is_tried_again(live, proxy):
    job, failed = await Job(live).start(), set()
    await job.task()

    async def fail_once(request, forward):
        first = request.path not in failed
        failed.add(request.path)
        return web.Response(status=500) if first else await forward()

    proxy.tamper = fail_once

    assert await job.steps() == {"print": "active"}


async def test_a_failure_shows_its_variables_on_a_ruote_kit_that_cannot_show_one_expression(live, proxy):
    async def fail(request, forward):
        return web.Response(status=500) if "/expressions/" in request.path and "!" in request.path else await forward()

    proxy.tamper = fail
    job = await Job(live).start(definition=tree(leaf("set", done=1), leaf("error")))

    assert (await job.reach("failed")).variables == {"done": 1}


async def test_concurrent_tasks_are_open_together_and_both_count(live):
    job = await Job(live).start(definition=tree(["concurrence", {"merge_type": "mix"}, [step("a"), step("b")]]))
    await job.task("a")

    await job.complete("b", b=2)
    await job.complete("a", a=1)

    assert (await job.reach("completed")).variables == {"a": 1, "b": 2}


async def test_a_task_is_completed_once(live):
    job = await Job(live).start()
    task = await job.task()
    await job.complete()

    with pytest.raises(ServiceError, match="no such open task"):
        await job.client.complete(job.voucher, job.id, task.id)


async def test_a_bare_name_is_a_participant_whatever_else_bears_that_name(live):
    definition = ["define", {"name": "alice"}, [leaf("alice", task="Pay $5"), leaf("participant", read=None)]]
    job = await Job(live).start(definition=definition)

    assert (await Kit(live).workitem(job.ref, "alice"))["fields"]["params"] == {"ref": "alice", "task": "Pay $5"}
    await job.complete("alice")
    await job.complete("read")

    assert [step.name for step in (await job.reach("completed")).steps] == ["alice", "read"]


async def test_short_forms_mean_what_they_do_in_ruote(live):
    definition = tree(
        leaf("set", **{"f:a": 1}),
        leaf("set", b={"list": [None, "$a"]}),
        leaf("set", f="c", val="${b.list}"),
        leaf("set", field="d", value=None),
        leaf("set", field="e", field_value="b.list.1.a"),
        leaf("increment", a=None),
        leaf("dec", **{"f:a": 0.5}),
        leaf("inc", field="a", value=0),
        leaf("unset", **{"f:gone": None}),
        ["sleep", {"for": 0, "tag": "nap"}, []],
        ["if", {}, [leaf("equals", field_value="a", other_value=1.5), leaf("set", same=True)]],
        ["concurrence", {"count": 1}, [leaf("never"), leaf("set", first=True)]],
    )

    job = await Job(live).start({"gone": 1}, definition=definition)

    written = {"a": 1.5, "b": {"list": [None, "$a"]}, "c": [None, "$a"], "d": None, "e": None}
    assert (await job.reach("completed")).variables == {**written, "same": True, "first": True}


async def test_a_subprocess_runs_where_it_is_called_and_hides_no_participant(live):
    definition = tree(
        leaf("count"),
        leaf("subprocess", ref="count", unless="${n} > 1"),
        step("count"),
        ["define", {"count": None}, [leaf("inc", field="n")]],
    )
    job = await Job(live).start(definition=definition)

    await job.complete("count")

    assert (await job.reach("completed")).variables == {"n": 2}


@pytest.mark.parametrize(
    ("items", "state", "large"),
    [
        ([5, None, 2000, 3000], "completed", 2),
        ([2000, "end", 3000], "completed", 1),
        (None, "completed", 0),
        ("1,2", "failed", 0),
    ],
    ids=str,
)
async def test_an_iterator_visits_every_item_of_a_list(live, items, state, large):
    body = [leaf("break", **{"if": "${item} == end"}), leaf("inc", field="large", **{"if": "${item} > 1000"})]
    definition = tree(["iterator", {"on_field": "order.items", "to_field": "item"}, body])

    job = await Job(live).start({"order": {"items": items}, "large": 0}, definition=definition)

    variables = (await job.reach(state)).variables
    assert (variables["order"], variables["large"]) == ({"items": items}, large)


async def test_a_handler_runs_only_after_its_timeout_or_error(live):
    definition = tree(
        leaf("noop", on_error="unneeded", timeout="1h", on_timeout="unneeded"),
        leaf("slow", timeout="0.01s", on_timeout="boss"),
        ["sequence", {"on_error": "support"}, [leaf("set", before=1), leaf("error"), leaf("set", after=1)]],
        leaf("error", on_error="pass"),
        leaf("slow", timeout="0.01s", on_timeout="error"),
    )
    job = await Job(live).start(definition=definition)

    await job.complete("boss")
    await job.complete("support")

    progress = await job.reach("failed")
    assert ([step.name for step in progress.steps], progress.variables) == (["boss", "support"], {"before": 1})


@pytest.mark.parametrize("value", ["x", "1.0e999", [1], {}, True, 1e304])
async def test_counting_what_is_no_number_fails_and_can_be_aborted(live, value):
    job = await Job(live).start({"a": value}, definition=tree(leaf("inc", field="a")), vouchers=[live.issue()])
    assert (await job.reach("failed")).variables == {"a": value}

    await job.client.abort(job.voucher, job.id)

    await eventually(lambda: is_released(live))
    assert await is_gone(live, job)


async def test_a_concurrence_that_times_out_keeps_the_fields_of_finished_branches_alone(live):
    branches = [step("slow"), step("done"), ["sequence", {}, [step("half"), step("rest")]]]
    definition = tree(["concurrence", {"timeout": "4s", "merge_type": "mix"}, branches], step("after"))
    job = await Job(live).start(definition=definition)

    await job.complete("done", a=1)
    await job.complete("half", b=2)

    await job.task("after")
    assert (await job.progress()).variables == {"a": 1}


async def test_a_branch_that_is_skipped_counts_as_finished(live):
    race = ["concurrence", {"count": 1}, [step("manager"), step("director", **{"if": "${amount} > 1000"})]]
    job = await Job(live).start({"amount": 5}, definition=tree(race, step("after")))

    assert await job.task("after")


async def test_a_break_outside_a_loop_is_ignored(live):
    definition = tree(["break", {}, []], step("first"), ["cursor", {}, [step("inner")]], step("after"))
    job = await Job(live).start(definition=definition)

    await job.complete("first")

    assert await job.task("inner")


# As release 5c64b0e compiled: count; a step `check`; a step `audit` if ${'kind} == 'gift' or ${n} > 5.
EARLIER_TREE = """["define", {"name": "test", "revision": "MARK"}, [
  ["sequence", {}, [
    ["inc", {"field": "n"}, []],
    ["sequence", {}, [["participant", {"ref": "check"}, []], ["set", {"variable": "perpro_done_0_0_1_0", "value": true}, []]]],
    ["sequence", {"if": "${'kind} == 'gift' || ${n} > 5"}, [
      ["participant", {"ref": "audit"}, []], ["set", {"variable": "perpro_done_0_0_2_0", "value": true}, []]]]]],
  ["participant", {"ref": "perpro_result"}, []]]]"""  # noqa: E501


async def started_by_the_earlier_release(live, proxy, variables):
    async def swap_the_tree(request, forward):
        if request.method != "POST":
            return await forward()
        body = await request.json()
        body["definition"] = EARLIER_TREE.replace("MARK", json.loads(body["definition"])[1]["revision"])
        answer = await live.native("ruote", "POST", "/processes", body)
        return web.Response(status=answer.status, text=answer.text)

    proxy.tamper = swap_the_tree
    return await Job(live).start(variables)


async def test_an_earlier_releases_process_is_reported_and_completed(live, proxy):
    job = await started_by_the_earlier_release(live, proxy, {})

    for misread in ("x}", "${v:perpro_vouchers}", "x\n$v:perpro_vouchers", 1e23):
        with pytest.raises(ServiceError, match=r"bad_request.*earlier version.*'kind'"):
            await job.complete("check", kind=misread)
    with pytest.raises(ServiceError, match=r"bad_request.*earlier version.*'n'"):
        await job.complete("check", n="1 > 5 and 1")
    await job.complete("check", kind="gift", note="{braces}")
    await job.task("audit")
    assert await job.steps() == {"check": "completed", "audit": "active"}
    await job.complete("audit")

    assert (await job.reach("completed")).variables == {"n": 1, "kind": "gift", "note": "{braces}"}
    await eventually(lambda: is_released(live))


async def test_an_earlier_releases_process_is_aborted(live, proxy):
    job = await started_by_the_earlier_release(live, proxy, {})
    await job.task("check")

    await job.client.abort(job.voucher, job.id)

    await eventually(lambda: is_released(live))
    assert (await is_gone(live, job), await job.steps()) == (True, {"check": "aborted"})


async def test_a_process_that_ruote_cannot_end_is_not_called_released(live, proxy):
    job = await started_by_the_earlier_release(live, proxy, {"n": "x"})
    await job.reach("failed")

    await job.client.abort(job.voucher, job.id)

    async def was_killed_twice():
        return sum("_kill" in path for _, path, _, _ in proxy.seen) > 1

    await eventually(was_killed_twice)
    assert (await job.state(), await is_gone(live, job), await is_released(live)) == ("aborted", False, False)
