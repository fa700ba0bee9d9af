"""Ruote tests that need the mock's controls or both databases. The others are in `tests/contract`."""

import pytest

from perpro import ServiceError
from tests.contract.ruote_kit import is_gone
from tests.federation import eventually
from tests.gateway.driving import Job, step, tree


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


async def test_a_definition_cannot_hold_a_voucher(live):
    job = Job(live)

    with pytest.raises(ServiceError, match="holds a voucher"):
        await job.start(definition=tree(step("x", task=job.voucher.token)))


async def test_the_operator_can_limit_the_participants(live):
    job = Job(live)
    await job.client.deploy(job.voucher, tree(step("print", on_error="wire-money")))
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
