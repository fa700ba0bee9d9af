import pytest

from perpro import OwnInstances, ServiceError
from tests.federation import listed
from tests.gateway.driving import Job, step, tree

ON_ONE = [
    ("GET", "/activations/{id}"),
    ("GET", "/progress/{id}"),
    ("GET", "/activations/{id}/tasks"),
    ("POST", "/activations/{id}/tasks/{task}"),
    ("GET", "/progress/{id}/observers"),
    ("POST", "/progress/{id}/observers"),
    ("PUT", "/activations/{id}/pause"),
    ("PUT", "/activations/{id}/resume"),
    ("DELETE", "/activations/{id}"),
]


@pytest.mark.parametrize("engine", ["ruote", "jbpm"])
async def test_another_tenants_instance_is_exactly_like_a_missing_one(live, engine):
    job, stranger = (
        await Job(live, engine).start(),
        live.issue("globex-manager", issuer="globex-manager", engine=engine),
    )
    task = await job.task()

    for method, path in ON_ONE:
        theirs = await live.call(method, path.format(id=job.id, task=task.id), stranger)
        missing = await live.call(method, path.format(id="0" * 32, task=task.id), stranger)
        assert (theirs.status, theirs.text) == (404, missing.text)

    assert await listed(live.client("globex-manager").activations(stranger)) == []
    assert (await job.state(), await job.task()) == ("active", task)


@pytest.mark.parametrize("engine", ["ruote", "jbpm"])
async def test_another_tenants_task_cannot_be_completed_through_ones_own_instance(live, engine):
    theirs, own = await Job(live, engine).start(), await Job(live, engine, "globex-manager").start()
    task = await theirs.task()
    await own.task()

    with pytest.raises(ServiceError, match="no such open task"):
        await own.client.complete(own.voucher, own.id, task.id)

    assert await theirs.task() == task


async def test_the_tenant_is_the_roots_not_the_holders(live):
    job = await Job(live).start()
    lent = live.issue("globex-manager")
    borrowed = live.delegate(live.issue("accountant", issuer="globex-manager"), "manager")

    assert (await live.call("GET", f"/activations/{job.id}", lent)).status == 200
    assert (await live.call("GET", f"/activations/{job.id}", borrowed)).status == 404


async def test_a_voucher_for_another_workflow_of_the_same_tenant_finds_nothing(fed):
    fed.edit_trust(
        {"engines": {"ruote": {"workflows": {"payroll": {"owners": ["manager"], "actions": fed.actions()}}}}}
    )
    await fed.start_all()
    job, payroll = await Job(fed).start(), fed.issue(workflow="payroll")

    assert (await fed.call("DELETE", f"/activations/{job.id}", payroll)).status == 404
    assert await listed(job.client.activations(payroll)) == []
    with pytest.raises(ServiceError, match="not_deployed"):
        await job.client.start(payroll)


async def test_a_tenants_definition_is_its_own(live):
    acme, globex = Job(live), Job(live, owner="globex-manager")
    deployed = await acme.client.deploy(acme.voucher, tree(step("acme-way")))

    for method in ("GET", "PUT", "DELETE"):
        answer = await live.call(
            method, f"/deployments/{deployed.id}", globex.voucher, json={"definition": tree(step("x"))}
        )
        assert answer.problem == (404, "not_found")
    assert await listed(globex.client.deployments(globex.voucher)) == []
    assert (await (await globex.start()).task()).name == "print"
    assert (await (await globex.start(definition=tree(step("globex-way")))).task()).name == "globex-way"
    assert (await (await acme.start()).task()).name == "acme-way"


async def test_an_idempotency_key_is_not_shared_between_callers(live):
    vouchers = [live.issue(), live.issue("clerk"), live.issue("manager", issuer="globex-manager")]

    started = [await live.client(v.unverified.subject).start(v, idempotency_key="same") for v in vouchers]

    assert len({activation.id for activation in started}) == 3


async def test_an_instance_number_that_a_reset_jbpm_hands_out_again_is_not_ours(live):
    old = await Job(live, "jbpm").start({"secret": "acme"})
    await live.start_engine("jbpm")
    new = await Job(live, "jbpm", "globex-manager").start({"secret": "globex"})
    assert old.ref == new.ref

    progress = await old.progress()

    assert (progress.state, progress.variables) == ("aborted", {"secret": "acme"})
    assert await new.state() == "active"


async def test_no_reply_names_the_tenant_or_an_ancestor(live):
    voucher = live.delegate(live.issue("accountant"), "clerk")
    job = await Job(live).start(definition=tree(step("x")))

    paths = [
        "/activations",
        f"/activations/{job.id}",
        f"/progress/{job.id}",
        f"/activations/{job.id}/tasks",
        "/deployments",
    ]
    answers = [await live.call("GET", path, voucher) for path in paths]

    assert {answer.status for answer in answers} == {200}
    assert not any(name in answer.text for answer in answers for name in ("manager", "acme"))


async def test_a_start_under_own_instances_offers_the_links_of_its_activation(live):
    plain, limited = live.issue(), live.delegate(live.issue(), "clerk", caveats=[OwnInstances()])

    started = [await live.client(one.unverified.subject).start(one) for one in (plain, limited)]

    assert "self" in started[1].links
    assert started[0].links.keys() == started[1].links.keys()
