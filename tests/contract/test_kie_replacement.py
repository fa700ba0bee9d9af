"""A real KIE Server is replaced by a new one on the same database. The mock keeps nothing, so it has no part here."""

import asyncio

import pytest

from tests.bpmn import in_a_row, publish, signal, timer, user_task
from tests.federation import eventually
from tests.gateway.driving import Job


@pytest.fixture
def engine(request):
    if not request.config.option.real_engines:
        pytest.skip("run by make test-engines")
    return "jbpm"


async def test_activations_survive_the_replacement_of_their_server(live):
    given, handed = {"invoice": {"Date": "2026-01-31", "rate": 0.0005}}, live.issue("ruote-engine")
    sample = await Job(live, "jbpm").start(given, vouchers=[handed])
    await sample.complete(parcels=20)
    worked = await Job(live, "jbpm").start(
        definition=publish(live, in_a_row(user_task("work", x="x")), {"x": "Object"})
    )
    aborted = await Job(live, "jbpm").start(definition=publish(live, in_a_row(signal("x")), {"x": "Object"}))
    timed = await Job(live, "jbpm").start(given, definition=publish(live, in_a_row(timer("PT4S"))))

    await asyncio.to_thread(live.kie_server.replace)

    containers = (await live.native("jbpm", "GET", "/containers")).json["result"]["kie-containers"]["kie-container"]
    assert containers == []
    assert (await aborted.client.abort(aborted.voucher, aborted.id)).state == "aborted"
    row = await live.native("jbpm", "GET", f"/queries/processes/instances/{aborted.ref.split('/')[1]}")
    assert row.json["process-instance-state"] == 3
    assert (await worked.complete(x=[1])).state == "completed"
    assert (await sample.progress()).variables == {**given, "parcels": 20, "freight": True}
    await sample.client.signal(sample.voucher, sample.id, "delivered", "Zoë")
    assert (await sample.reach("completed")).variables == {**given, "parcels": 20, "freight": True, "signedBy": "Zoë"}

    await live.start_gateway(sweep_interval="1s")  # nobody asks about this one

    async def has_ended():
        return live.sql("gateway", f"SELECT state FROM activations WHERE id = '{timed.id}'") == [("completed",)]

    await eventually(has_ended)
    assert (await timed.progress()).variables == given
