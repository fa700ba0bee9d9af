import pytest

from perpro import ServiceError
from tests.bpmn import in_a_row, publish, script, timer, user_task
from tests.federation import listed
from tests.gateway.driving import Job


@pytest.fixture
async def job(live):
    return Job(live, "jbpm")


async def containers(live):
    return (await live.native("jbpm", "GET", "/containers")).json["result"]["kie-containers"]["kie-container"]


async def test_a_process_runs_through_task_and_signal_and_keeps_its_typed_result(job):
    given = {"note": "x" * 300, "to": {"city": "Liège", "floors": [1, True, None]}, "zip": "4000", "none": None}
    await job.start(given)
    assert await job.steps() == {"Pack the parcels": "active"}

    await job.complete(parcels=20)
    assert [signal.name for signal in await listed(job.client.signals(job.voucher, job.id))] == ["delivered"]
    assert (await job.client.signal(job.voucher, job.id, "delivered", {"by": "Zoë"})).state == "completed"

    assert (await job.progress()).variables == {**given, "parcels": 20, "freight": True, "signedBy": {"by": "Zoë"}}
    assert await job.steps() == dict.fromkeys(["Pack the parcels", "Book freight", "Await the signature"], "completed")


async def test_a_process_that_ends_within_its_start_is_completed_at_once(live, job):
    declared = '<property id="n" itemSubjectRef="int"/>' + in_a_row(script("add", 'kcontext.setVariable("n", n + 1);'))
    definition = publish(live, declared)
    file = next(live.folder.glob("engines/jbpm/repository/**/2.0.0/*.bpmn"))
    file.write_text(
        file.read_text().replace("<process", '<itemDefinition id="int" structureRef="java.lang.Integer"/><process')
    )
    await job.client.deploy(job.voucher, definition)

    started = await job.client.start(job.voucher, {"n": 41})

    assert started.state == "completed"
    assert (await job.client.inspect(job.voucher, started.id)).variables == {"n": 42}


async def test_a_result_under_another_name_survives_an_end_that_nobody_saw(live, job):
    await job.start(definition=publish(live, in_a_row(user_task("enter", lines="invoice"), timer("PT0.2S"))))

    await job.complete(lines=[{"amount": 5}], unmapped=1)

    assert (await job.reach("completed")).variables == {"invoice": [{"amount": 5}]}


async def test_more_than_ten_steps_all_show(live, job):
    steps = [script(f"step {number}", "") for number in range(12)]

    await job.start(definition=publish(live, in_a_row(*steps, user_task("last"))))

    assert list(await job.steps()) == [*(f"step {number}" for number in range(12)), "last"]


async def test_a_work_item_is_a_task_too(live, job):
    await job.start(definition=publish(live, in_a_row('<task id="{id}" name="mail" drools:taskName="Email"/>')))

    assert (await job.complete("Email")).state == "completed"


async def test_a_signal_that_nothing_awaits_is_not_a_silent_success(job):
    await job.start()

    for name in ("delivered", "a/../b"):
        with pytest.raises(ServiceError, match="no such awaited signal"):
            await job.client.signal(job.voucher, job.id, name)


async def test_an_unlisted_signal_is_sent_when_the_caller_insists(job, proxy):
    await job.start()

    await job.client.signal(job.voucher, job.id, "Message-paid", 5, unlisted=True)

    assert [body for _, path, _, body in proxy.seen if path.endswith("/signal/Message-paid")] == [b"5"]


async def test_pause_is_unsupported_whatever_the_voucher_says(job):
    await job.start()

    with pytest.raises(ServiceError, match="unsupported: This kind of engine cannot pause"):
        await job.client.pause(job.voucher, job.id)


async def test_a_start_that_fails_in_the_engine_leaves_no_record(live, job):
    definition = publish(live, in_a_row(script("divide", 'kcontext.setVariable("n", 1 / n);')))

    with pytest.raises(ServiceError, match="failed as it started"):
        await job.start({"n": 0}, definition=definition, idempotency_key="k")

    assert await (await job.start({"n": 1}, idempotency_key="k")).state() == "completed"


async def test_undeploying_aborts_nobodys_instances(live, job):
    definition = publish(live, in_a_row(user_task("new")))
    other = await Job(live, "jbpm", "globex-manager").start(definition=definition)
    await job.start(definition=definition)

    await job.client.undeploy(job.voucher, (await listed(job.client.deployments(job.voucher)))[0].id)

    assert (await job.state(), await other.state()) == ("active", "active")
    assert (await (await job.start()).task()).name == "Pack the parcels"


async def test_an_unpublished_version_leaves_no_failed_container_and_works_once_published(live, job):
    definition = {"release": "com.example:delivery:2.0.0", "process": "delivery"}
    with pytest.raises(ServiceError, match="check that this version is published"):
        await job.start(definition=definition)
    assert await containers(live) == []

    publish(live, in_a_row(user_task("new")))

    assert (await (await job.start(definition=definition)).task()).name == "new"


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        ({"release": "org.evil:code:1.0", "process": "delivery"}, "only the version is yours"),
        ({"release": "com.example:delivery:1.0.0", "process": "payroll"}, "only the version is yours"),
        ({"release": "com.example:delivery:../1", "process": "delivery"}, "GROUP:ARTIFACT:VERSION"),
        ({"release": "com.example:delivery:2.0.0", "process": "delivery"}, "has no process 'delivery'"),
        ("<definitions/>", "GROUP:ARTIFACT:VERSION"),
    ],
)
async def test_a_tenant_chooses_the_version_and_nothing_else(live, job, definition, cause):
    publish(live, in_a_row(), process="payroll")

    with pytest.raises(ServiceError, match=cause):
        await job.client.deploy(job.voucher, definition)


async def test_a_variable_cannot_name_a_java_class(job):
    with pytest.raises(ServiceError, match="reads as a Java class"):
        await job.start({"x": [{"com.sun.rowset.JdbcRowSetImpl": {}}]})

    assert await (await job.start({"due": {"java.util.Date": 0}, "site": {"example.com": 1}})).state() == "active"
