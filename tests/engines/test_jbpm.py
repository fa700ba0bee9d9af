"""The mock jBPM with many waiting instances. tests/contract compares its answers with a real server's."""

from types import SimpleNamespace

from perpro_engines.jbpm.engine import Engine
from perpro_engines.jbpm.instance import COMPLETED, Instance
from tests.bpmn import in_a_row, publish, timer, user_task
from tests.federation import eventually


async def test_waiting_instances_are_left_alone_until_their_timer_is_due(tmp_path, monkeypatch):
    repository = tmp_path / "engines/jbpm/repository"
    (repository / "com.example/delivery").mkdir(parents=True)
    engine, started = Engine(repository), []
    for version, node in enumerate((user_task("wait"), timer("P1D"), timer("PT0.05S"))):
        publish(SimpleNamespace(kie_server=None, folder=tmp_path), in_a_row(node), version=f"{version}")
        release = {"group-id": "com.example", "artifact-id": "delivery", "version": f"{version}"}
        container = engine.deploy(f"c{version}", None, release)
        started.append(engine.start(container, container.definitions["delivery"], {}, "kieserver", None))
    touched, visits = set(), Instance.active_visits
    monkeypatch.setattr(Instance, "active_visits", lambda instance: touched.add(instance) or visits(instance))

    async def has_fired():
        await engine.fire_timers()
        return started[-1].state == COMPLETED

    await eventually(has_fired)

    assert touched <= {started[-1]}
    assert engine.ended_between(0) == started[-1:]
