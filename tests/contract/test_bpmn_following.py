"""Following jBPM and Operaton: what they have in common beyond test_following.py, and what each has alone."""

import asyncio
from dataclasses import replace
from datetime import timedelta
from email.utils import parsedate_to_datetime

import pytest

from perpro import State
from perpro._service.ids import new_id
from perpro_gateway.adapters import event_log
from perpro_gateway.adapters.contract import Glance
from perpro_gateway.adapters.engine_http import Answer, EngineError
from perpro_gateway.adapters.jbpm import container_watch
from perpro_gateway.adapters.operaton import queries
from tests import operaton_bpmn
from tests.bpmn import in_a_row, publish, timer, user_task
from tests.contract.following import Reader, complete, start
from tests.contract.processes import two_tasks
from tests.federation import eventually

on_both = pytest.mark.parametrize("engine", ["jbpm", "operaton"], indirect=True)
on_jbpm = pytest.mark.parametrize("engine", ["jbpm"], indirect=True)
on_operaton = pytest.mark.parametrize("engine", ["operaton"], indirect=True)


@pytest.fixture
def engine(request):
    if request.param == "operaton" and not request.config.option.real_engines:
        pytest.skip("run by make test-engines")
    return request.param


@on_both
async def test_ends_are_read_page_by_page_even_after_hours_away(adapter, fed, engine, monkeypatch):
    definition, reader = two_tasks(fed, engine), Reader(adapter)
    await reader.read()
    away = Reader(adapter, reader.cursor)
    monkeypatch.setattr(event_log, "_PAGE", 3)
    instances = [await start(adapter, definition) for _ in range(8)]
    await asyncio.gather(*map(adapter.abort, instances))
    refs = {instance.ref for instance in instances}
    assert refs <= set(await reader.read())

    monkeypatch.undo()
    monkeypatch.setattr(
        event_log, "parsedate_to_datetime", lambda date: parsedate_to_datetime(date) + timedelta(hours=5)
    )
    assert refs <= set(await away.read())


@on_both
async def test_an_instance_of_another_activation_counts_as_gone(adapter, fed, engine):
    ours = await start(adapter, two_tasks(fed, engine))
    before_a_reset = replace(ours, id=new_id())

    found = await adapter.glance([ours, before_a_reset])

    assert (found[ours.id].state, found[before_a_reset.id]) == (State.ACTIVE, Glance(State.ABORTED))
    assert await adapter.look(before_a_reset) == (State.ABORTED, None)


@on_both
async def test_an_engine_that_refuses_the_queries_is_still_asked_one_by_one(adapter, fed, engine, monkeypatch):
    instance, send = await start(adapter, two_tasks(fed, engine)), adapter.http.send
    whole = await adapter.look(instance)

    async def refusing(method, *path, **options):
        return Answer(status, "no") if method == "POST" else await send(method, *path, **options)

    monkeypatch.setattr(adapter.http, "send", refusing)
    for status in (403, 404):  # noqa: B007 (`refusing` reads it)
        assert (await adapter.news(""), await adapter.glance([instance])) == (None, None)
        assert await adapter.look(instance) == whole
    status = 500
    assert (await adapter.glance([instance]), await adapter.look(instance)) == (None, whole)
    with pytest.raises(EngineError, match="HTTP 500"):
        await adapter.news("")


@on_jbpm
async def test_news_makes_a_lost_container_again_unless_it_has_no_live_instance(adapter, fed, monkeypatch):
    monkeypatch.setattr(container_watch, "_PAUSE", 0)
    timed = await start(adapter, publish(fed, in_a_row(user_task("arm"), timer("PT0.5S"))))
    retired = await start(adapter, publish(fed, in_a_row(user_task("retire"))))
    await adapter.glance([timed, retired])
    await complete(adapter, retired, "retire")
    containers = [instance.ref.partition("/")[0] for instance in (timed, retired)]
    for container in containers:
        await fed.native("jbpm", "DELETE", f"/containers/{container}?abortProcessInstances=false")

    await (reader := Reader(adapter)).read()

    found = [(await fed.native("jbpm", "GET", f"/containers/{container}")).json["type"] for container in containers]
    assert found == ["SUCCESS", "FAILURE"]
    await complete(adapter, timed, "arm")
    await reader.until_named(timed)


@on_jbpm
async def test_an_ad_hoc_process_is_left_out_of_a_glance_since_the_news_misses_it(adapter, fed):
    if not fed.kie_server:
        pytest.skip("the mock has no ad hoc processes")
    instance = await start(adapter, publish(fed, in_a_row(user_task("plan")), ad_hoc=True))

    assert await adapter.glance([instance]) == {}
    assert (await adapter.look(instance))[0] is State.ACTIVE


@on_operaton
async def test_a_step_and_an_incident_are_news_and_a_pause_shows_at_a_glance(adapter, fed):
    failing = operaton_bpmn.expression("fuse", "${execution.noSuchMethod()}", later=True)
    fed.operaton.deploy(operaton_bpmn.document(in_a_row(failing), "fusing"))
    await (reader := Reader(adapter)).read()
    failed, both = [await start(adapter, fed.publish(operaton_bpmn.call("fusing"))) for _ in range(2)]
    paused = await start(adapter, fed.publish(operaton_bpmn.user_task("wait")))

    await reader.until_named(failed, both, paused)

    async def have_failed():
        return {await adapter.state(failed), await adapter.state(both)} == {State.FAILED}

    await eventually(have_failed)
    assert {failed.ref, both.ref} <= {ref for _, ref in await queries.incidents(adapter.http, 0)}
    for instance in (both, paused):
        await adapter.pause(instance)

    states = {failed.id: State.FAILED, both.id: State.PAUSED, paused.id: State.PAUSED}
    assert await adapter.glance([failed, both, paused]) == {name: Glance(state) for name, state in states.items()}
    for instance in (failed, both, paused):
        assert await adapter.look(instance) == (states[instance.id], await adapter.report(instance))
