import json

import pytest
from aiohttp import web

from perpro import InputError, ServiceError
from perpro_gateway.adapters._ruote_trees import checked_tree, launch_text
from tests.federation import eventually, listed
from tests.gateway.driving import Job, step, tree


async def is_gone(live, job):
    return (await live.native("ruote", "GET", f"/processes/{job.ref}")).status == 404


async def test_not_visible_yet_is_pending_and_can_be_aborted(live, held_worker):
    with held_worker():
        kept, dropped = await Job(live).start(), await Job(live).start()

        assert (await is_gone(live, kept), await kept.state()) == (True, "pending")
        assert (await dropped.client.abort(dropped.voucher, dropped.id)).state == "aborted"

    await kept.task()
    await eventually(lambda: is_gone(live, dropped))
    assert (await kept.state(), await dropped.state()) == ("active", "aborted")


async def test_a_completed_process_keeps_its_result_when_ruote_and_the_gateway_restart(live):
    job = await Job(live).start({"bills": 3, "to": {"name": "Zoë", "tags": [1.5, None]}})
    await job.complete("print", pages=6)
    await job.complete("ship", posted=True)
    await job.complete("archive", box="B7")
    await job.reach("completed")

    await eventually(lambda: is_gone(live, job))
    await live.stop("ruote")
    await live.start_gateway()

    progress = await live.client().inspect(job.voucher, job.id)
    given = {"bills": 3, "to": {"name": "Zoë", "tags": [1.5, None]}}
    assert (progress.state, progress.variables) == (
        "completed",
        {**given, "pages": 6, "posted": True, "box": "B7", "billed": True},
    )
    assert [(s.name, s.state) for s in progress.steps] == [(name, "completed") for name in ("print", "ship", "archive")]


async def test_a_process_too_short_to_be_seen_completes_with_nobody_watching(live):
    await live.start_gateway(sweep_interval="1s")
    job = await Job(live).start(definition=tree(["set", {"field": "answer", "value": 42}, []]))

    async def is_released():
        return live.sql("gateway", "SELECT state, released FROM activations") == [("completed", 1)]

    await eventually(is_released)
    await eventually(lambda: is_gone(live, job))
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


async def test_a_launch_that_never_shows_is_given_up(live):
    await live.start_engine("ruote", worker_delay_ms=600_000)
    await live.start_gateway(launch_timeout="1s")

    assert (await (await Job(live).start()).reach("aborted")).steps == []


async def test_pause_right_after_start_waits_for_the_engine(live):
    await live.start_engine("ruote", worker_delay_ms=200)
    job = await Job(live).start()

    paused = await job.client.pause(job.voucher, job.id)
    assert (paused.state, "process:resume" in paused.links) == ("paused", True)
    assert (await live.native("ruote", "GET", f"/processes/{job.ref}")).json["process"][
        "root_expression_state"
    ] == "paused"

    assert (await job.client.resume(job.voucher, job.id)).state == "active"


async def test_the_last_participant_is_no_task_and_is_released_even_if_paused(live):
    job = await Job(live).start(definition=tree(step("only")))
    await job.task()
    (workitem,) = (await live.native("ruote", "GET", "/workitems")).json["workitems"]
    await live.native("ruote", "PUT", f"/workitems/{workitem['fei']}", {"_proceed": "1"})

    async def waiting():
        return (await live.native("ruote", "GET", "/workitems")).json["workitems"]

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


@pytest.mark.parametrize(
    ("test", "variables", "taken"),
    [
        ("${urgent}", {"urgent": True}, "yes"),
        ("${urgent}", {"urgent": False}, "no"),
        ("${urgent}", {"urgent": "$100"}, "no"),
        ("${urgent}", {}, "no"),
        ("${a} or ${b} and ${c}", {"a": True}, "yes"),
        ("${'name} == 'Tom and Jerry' and ${n} < 2", {"name": "Tom and Jerry", "n": 1}, "yes"),
        ("${'name} == set or ${a}", {"name": "x"}, "no"),
    ],
)
async def test_an_if_takes_exactly_one_branch(live, test, variables, taken):
    choice = ["if", {"test": test}, [step("yes"), step("no")]]
    job = await Job(live).start(variables, definition=tree(choice))

    await job.complete(taken)

    assert [step.name for step in (await job.reach("completed")).steps] == [taken]


async def test_a_copied_field_keeps_its_value_whatever_it_looks_like(live):
    copies = [["set", {"field": f"{name}2", "field_value": name}, []] for name in "ab"]
    job = await Job(live).start(
        {"a": "$100", "b": "$v:perpro_vouchers"}, definition=tree(*copies), vouchers=[live.issue()]
    )

    result = (await job.reach("completed")).variables

    assert (result["a2"], result["b2"]) == ("$100", "$v:perpro_vouchers")


async def test_a_definition_cannot_hold_a_voucher(live):
    job = Job(live)

    with pytest.raises(ServiceError, match="holds a voucher"):
        await job.start(definition=tree(step("x", task=job.voucher.token)))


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


@pytest.mark.parametrize(
    "variables",
    [
        {"__command__": ["break"]},
        {"params": 1},
        {"t": 1},
        {"a": "${r:exit}"},
        {"a": [{"${v:x}": 1}]},
        {"a": "x\n$v:perpro_vouchers"},
        {"a": "$v:perpro_vouchers\nx"},
    ],
    ids=str,
)
async def test_variables_that_ruote_would_act_on_or_drop_are_refused(live, variables):
    job = await Job(live).start({"price": "US$ 5 {net}"})

    with pytest.raises(ServiceError, match=r"bad_request.*Ruote"):
        await job.client.start(job.voucher, variables)
    with pytest.raises(ServiceError, match=r"bad_request.*Ruote"):
        await job.complete(**variables)


UNSAFE = [
    "/etc/passwd",
    "file:///etc/passwd",
    "|id",
    "Ruote.define { system 'id' }",
    json.dumps(tree(step("x"))),
    "<define><participant ref='x'/></define>",
    None,
    ["sequence", {}, [step("x")]],
    tree(),
    tree("x"),
    tree(["subprocess", {"ref": "/etc/passwd"}, []]),
    tree(["/etc/passwd", {}, []]),
    tree(["read", {"from": "/etc/passwd", "to": "x"}, []]),
    tree(["ref", {"ref": "x"}, []]),
    tree(["registerp", {"name": "x", "class": "Ruote::CodeParticipant"}, []]),
    tree(["listen", {"to": "/.*/"}, []]),
    tree(["apply", {"tree_f": "x"}, []]),
    tree(["define", {"name": "inner"}, [step("x")]]),
    tree(step("/etc/passwd")),
    tree(step("${who}")),
    tree(step("perpro_result")),
    tree(step("x\n")),
    tree(step("x", on_error=["read", {}, []])),
    tree(step("x", on_cancel="/etc/passwd")),
    tree(step("x", filter="x")),
    tree(step("x", forget="true")),
    tree(step("x", task="${r:`id`}")),
    tree(step("x", task="${ruby:`id`}")),
    tree(step("x", task="${'r:`id`}")),
    tree(step("x", task="${${a}:`id`}")),
    tree(step("x", task="${a}${b}")),
    tree(step("x", task="$${a}")),
    tree(["set", {"field": "x", "value": "${dollar}v:perpro_vouchers"}, []]),
    tree(["set", {"field": "x", "field_value": "perpro_vouchers"}, []]),
    tree(["set", {"field": "x"}, []]),
    tree(step("x", **{"if": "${a}v:x"})),
    ["define", {"name": "perpro_vouchers"}, [step("x")]],
    tree(step("x", task="#{`id`}")),
    tree(step("x", task="${v:perpro_vouchers}")),
    tree(step("x", task="$v:perpro_vouchers")),
    tree(step("x", **{"if": "system('id')"})),
    tree(step("x", **{"if": "`id`"})),
    tree(step("x", **{"${r:1}": None})),
    tree(["participant", {"ref": "x"}, [step("y")]]),
    tree(["set", {"variable": "x", "value": "y"}, []]),
    tree(["set", {"field": "x", "value": ["Ruote::CodeParticipant", {}]}, []]),
    tree(["set", {"field": "__command__", "value": "break"}, []]),
    tree(["wait", {"for": "${x}"}, []]),
    ["define", {"name": "${r:1}"}, [step("x")]],
    ["define", {"on_terminate": "x"}, [step("x")]],
    tree(*[step("x")] * 999, ["sequence", {}, [step("x")]]),
]


async def test_a_definition_cannot_name_a_file_or_carry_ruby(live):
    voucher = live.issue()

    answers = [await live.call("POST", "/deployments", voucher, json={"definition": unsafe}) for unsafe in UNSAFE]

    assert [unsafe for unsafe, answer in zip(UNSAFE, answers, strict=True) if answer.status != 400] == []
    assert live.sql("gateway", "SELECT * FROM deployments") == []


def test_a_refusal_names_the_expression_and_what_is_allowed():
    with pytest.raises(InputError, match=r"expression 0_1_0: 'alice' is not allowed; these are: .*participant"):
        checked_tree(tree(step("x"), ["sequence", {}, [["alice", {}, []]]]), None)


def test_the_launched_text_triggers_none_of_ruotes_other_readers():
    task = "Ruote.define <define>x</define> # no. 1"

    text = launch_text(checked_tree(tree(step("x", task=task)), None), "mark")

    assert not any(trigger in text for trigger in ("Ruote.", "<", ">", "#"))
    assert task in json.dumps(json.loads(text))


async def test_the_operator_can_limit_the_participants(live):
    job = Job(live)
    await job.client.deploy(job.voucher, tree(step("wire-money")))
    await live.start_gateway(engines={"ruote": {"participants": ["print", "ship", "archive"]}})

    for attempt in (job.client.deploy(job.voucher, tree(step("wire-money"))), job.start()):
        with pytest.raises(ServiceError, match="participants are archive, print, ship"):
            await attempt


async def test_the_newest_deployment_runs_and_removing_it_falls_back(live):
    job = Job(live)

    async def first_task():
        return (await (await job.start()).task()).name

    old, new = [await job.client.deploy(job.voucher, tree(step(name))) for name in ("old", "new")]
    assert await first_task() == "new"
    await job.client.deploy(job.voucher, tree(step("newer")), replacing=new.id)
    assert await first_task() == "newer"
    await job.client.undeploy(job.voucher, new.id)
    assert (await job.task()).name == "newer"
    assert await first_task() == "old"
    await job.client.undeploy(job.voucher, old.id)
    assert await first_task() == "print"
