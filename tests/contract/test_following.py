"""What `news`, `glance` and `look` must do on every kind of engine."""

from dataclasses import replace

from perpro import State
from perpro._service.ids import new_id
from perpro_gateway.adapters.engine_http import counting_requests
from tests.contract.following import Reader, complete, start, task_of
from tests.contract.processes import two_tasks
from tests.federation import eventually


async def test_news_names_each_completion_and_then_falls_silent(adapter, fed, engine):
    definition = two_tasks(fed, engine)
    waiting, *others = [await start(adapter, definition) for _ in range(4)]
    await task_of(adapter, waiting, "first")
    readers = [Reader(adapter, cursor) for cursor in ("", '{"of": "another engine"}', "[7")]
    for reader in readers:
        await reader.read()
    prompt, *slow = readers

    for instance in others:
        await complete(adapter, instance, "first", "second")
        await prompt.until_named(instance)
        assert await adapter.state(instance) is State.COMPLETED
    for reader in slow:
        await Reader(adapter, reader.cursor).until_named(*others)  # as a replica that died before it stored the cursor
        await reader.until_named(*others)
    for instance in others:
        await adapter.release(replace(instance, state=State.COMPLETED))

    async def is_silent():
        before = prompt.cursor
        with counting_requests() as tally:
            named = await prompt.read()
        is_ours = not {instance.ref for instance in (waiting, *others)}.isdisjoint(named)
        return not is_ours and prompt.cursor == before and tally.requests <= 4

    await eventually(is_silent)


async def test_a_glance_and_a_look_agree_with_state_and_report(adapter, fed, engine):
    definition = two_tasks(fed, engine)
    waiting, moved, done, aborted = ours = [await start(adapter, definition, {"kept": "secret"}) for _ in range(4)]
    for instance in ours:
        await task_of(adapter, instance, "first")
    before = await adapter.glance(ours)
    await complete(adapter, moved, "first")
    await task_of(adapter, moved, "second")
    await complete(adapter, done, "first", "second")
    assert await adapter.abort(aborted)
    gone = [replace(waiting, id=new_id(), ref=f"{waiting.ref}{number:09}") for number in range(196)]
    states = {waiting.id: State.ACTIVE, moved.id: State.ACTIVE, done.id: State.COMPLETED, aborted.id: State.ABORTED}

    async def has_settled():
        return {instance.id: await adapter.state(instance) for instance in ours} == states

    await eventually(has_settled)
    with counting_requests() as tally:
        after = await adapter.glance([*ours, *gone])

    assert tally.requests <= 3
    assert {name: after[name].state for name in states} == (dict.fromkeys(states) if engine == "ruote" else states)
    assert {after[instance.id].state for instance in gone if instance.id in after} <= {State.ABORTED, None}
    assert after[waiting.id] == before[waiting.id]
    assert after[moved.id].mark != before[moved.id].mark or engine == "operaton"  # which has nothing for a mark
    assert all(after[instance.id] != before[instance.id] for instance in (done, aborted))
    assert all(len(glance.mark) <= 64 and "secret" not in glance.mark for glance in after.values())
    for instance in (waiting, moved):
        with counting_requests() as tally:
            state, report = await adapter.look(instance)
        assert tally.requests <= 4
        assert (state, report) == (State.ACTIVE, await adapter.report(instance))
        assert report.variables["kept"] == "secret"
    assert [await adapter.look(each) for each in (done, aborted, gone[0])] == [
        (state, None) for state in (State.COMPLETED, State.ABORTED, State.ABORTED)
    ]
